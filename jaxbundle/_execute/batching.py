"""What `vmap` does to a long loop.

Vectorized lanes advance in step, and each pays for the slowest at every trip. That suits an
accelerator. A CPU is ten times faster taking the lanes one after another.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from .._core import compat, sharding
from .deferral import deferred

T = TypeVar("T")

SEQUENTIAL_PLATFORMS = ("cpu",)


def batchable(
    alone: Callable[..., T], lane: Callable[..., T], vectorized: Callable[..., T] | None
) -> Callable[..., T]:
    """`alone`, a function of arrays. A batch maps `lane` in sequence or `vectorized` in step."""

    @custom_vmap
    def run(*leaves: Any) -> T:
        return alone(*leaves)

    @run.def_vmap
    @compat.plain_scans()
    def rule(size: int, batched: list[bool], *leaves: Any) -> tuple[T, Any]:
        def merged(lanes: Sequence[Any], shared: Sequence[Any]) -> list[Any]:
            own, common = iter(lanes), iter(shared)
            return [next(own if flag else common) for flag in batched]

        def in_sequence(lanes: Sequence[Any], shared: Sequence[Any]) -> T:
            return lax.map(lambda own: lane(*merged(own, shared)), lanes)

        def in_step(lanes: Sequence[Any], shared: Sequence[Any]) -> T:
            assert vectorized is not None
            return jax.vmap(lambda own: vectorized(*merged(own, shared)))(lanes)

        def on_platform(lanes: Sequence[Any], shared: Sequence[Any]) -> T:
            if vectorized is None:
                return in_sequence(lanes, shared)
            here = jax.jit(in_sequence)
            elsewhere = in_step
            if jax.default_backend() in SEQUENTIAL_PLATFORMS:
                elsewhere = functools.partial(deferred, in_step, here.trace(lanes, shared))
            ways = dict.fromkeys(SEQUENTIAL_PLATFORMS, here)
            return lax.platform_dependent(lanes, shared, default=elsewhere, **ways)

        def spread(way: Callable[..., T], *leaves: Any) -> T:
            lanes = [leaf for leaf, flag in zip(leaves, batched, strict=True) if flag]
            shared = [leaf for leaf, flag in zip(leaves, batched, strict=True) if not flag]
            return sharding.by_device(way, lanes, shared)

        # An outer vmap meets this rule again, with the whole batch as its lane.
        end = batchable(
            functools.partial(spread, on_platform),
            functools.partial(spread, in_sequence),
            None if vectorized is None else functools.partial(spread, in_step),
        )(*leaves)
        return end, jax.tree.map(lambda _: True, end)

    return run
