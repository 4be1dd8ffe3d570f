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

from .._core import compat, platforms, sharding

T = TypeVar("T")

SEQUENTIAL_PLATFORMS = ("cpu",)


def takes_lanes_in_step() -> bool:
    return platforms.target().kind not in SEQUENTIAL_PLATFORMS


def batchable(
    alone: Callable[..., T], lane: Callable[..., T], vectorized: Callable[..., T] | None
) -> Callable[..., T]:
    """`alone`, a function of arrays. A batch maps `lane` in sequence or `vectorized` in step."""

    @custom_vmap
    def run(*leaves: Any) -> T:
        return alone(*leaves)

    @run.def_vmap
    @compat.settings()
    def rule(size: int, batched: list[bool], *leaves: Any) -> tuple[T, Any]:
        def merged(lanes: Sequence[Any], shared: Sequence[Any]) -> list[Any]:
            own, common = iter(lanes), iter(shared)
            return [next(own if flag else common) for flag in batched]

        def in_sequence(lanes: Sequence[Any], shared: Sequence[Any]) -> T:
            return lax.map(lambda own: lane(*merged(own, shared)), lanes)

        def in_step(lanes: Sequence[Any], shared: Sequence[Any]) -> T:
            assert vectorized is not None
            one = platforms.in_step(vectorized)
            return jax.vmap(lambda own: one(*merged(own, shared)))(lanes)

        def suited(lanes: Sequence[Any], shared: Sequence[Any]) -> T:
            sequential = vectorized is None or not takes_lanes_in_step()
            return (in_sequence if sequential else in_step)(lanes, shared)

        def spread(way: Callable[..., T], *leaves: Any) -> T:
            lanes = [leaf for leaf, flag in zip(leaves, batched, strict=True) if flag]
            shared = [leaf for leaf, flag in zip(leaves, batched, strict=True) if not flag]
            return sharding.by_device(way, lanes, shared)

        # An outer vmap meets this rule again, with the whole batch as its lane.
        end = batchable(
            functools.partial(spread, functools.partial(platforms.per_platform, suited)),
            functools.partial(spread, in_sequence),
            None if vectorized is None else functools.partial(spread, in_step),
        )(*leaves)
        return end, jax.tree.map(lambda _: True, end)

    return run
