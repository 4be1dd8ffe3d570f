"""What `vmap` does to a solve.

Vectorized lanes advance in step, and each pays for the slowest QP at every call. That suits an
accelerator. A CPU is ten times faster taking the lanes one after another.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .._core import sharding
from .._core.arrays import blank
from .._core.problem import Problem
from . import fusion
from .driver import Driver, Run
from .plan import OBJECTIVE
from .progress import Bar

SEQUENTIAL_PLATFORMS = ("cpu",)


def run(
    driver: Driver, bar: Bar | None, problem: Problem, data: list[Any], start: Run, limit: Array
) -> Run:
    """`driver.run`, with its rule for `vmap`."""
    leaves, structure = jax.tree.flatten((problem, data, start, limit))
    hosted, mesh = driver.objective.hosted, jax.sharding.get_abstract_mesh()
    checks = driver.objective.checks
    if not mesh.empty and not mesh.manual_axes:
        # The objective was traced on this mesh, and `by_device` may run it in a shard_map.
        oracle: Any = sharding.portable(driver.objective, data[1], problem.x0)
        driver = dataclasses.replace(driver, objective=oracle)
        if OBJECTIVE in data[0]:
            reply = blank(oracle, data[1], problem.x0)
            ported = sharding.portable(driver.advanced, problem, data[0], start, reply)
            driver = dataclasses.replace(driver, ported=ported)

    def arguments(leaves: Sequence[Any]) -> tuple[Problem, list[Any], Run, Array]:
        return jax.tree.unflatten(structure, leaves)

    @jax.jit
    def quiet(*leaves: Any) -> Run:
        return driver.run(*arguments(leaves))

    def reporting(*leaves: Any) -> Run:
        if bar is None:
            return quiet(*leaves)
        return driver.run(*arguments(leaves), notify=bar.report)

    def lane(*leaves: Any) -> Run:
        end = fusion.fused(quiet, *leaves)
        if bar is not None:
            before = arguments(leaves)[2].progress
            bar.report(end.progress.nfev - before.nfev, end.progress.best.value)
        return end

    # Finished lanes of a vectorized batch go on calling the oracle, which a host would notice.
    vectorized = None if hosted else reporting
    if checks:  # `checkify` does not look inside a rule for `vmap`
        end = reporting(*leaves)
    else:
        end = _batchable(lane if bar is None else reporting, lane, vectorized)(*leaves)
    if bar is not None:
        bar.finish(end.progress.nfev)
    return end


def _batchable(
    alone: Callable[..., Run], lane: Callable[..., Run], vectorized: Callable[..., Run] | None
) -> Callable[..., Run]:
    @custom_vmap
    def solve(*leaves: Any) -> Run:
        return alone(*leaves)

    @solve.def_vmap
    def rule(size: int, batched: list[bool], *leaves: Any) -> tuple[Run, Any]:
        def merged(lanes: Sequence[Any], shared: Sequence[Any]) -> list[Any]:
            own, common = iter(lanes), iter(shared)
            return [next(own if flag else common) for flag in batched]

        def in_sequence(lanes: Sequence[Any], shared: Sequence[Any]) -> Run:
            return lax.map(lambda own: lane(*merged(own, shared)), lanes)

        def in_step(lanes: Sequence[Any], shared: Sequence[Any]) -> Run:
            assert vectorized is not None
            return jax.vmap(lambda own: vectorized(*merged(own, shared)))(lanes)

        def on_platform(lanes: Sequence[Any], shared: Sequence[Any]) -> Run:
            if vectorized is None:
                return in_sequence(lanes, shared)
            ways = dict.fromkeys(SEQUENTIAL_PLATFORMS, in_sequence)
            return lax.platform_dependent(lanes, shared, default=in_step, **ways)

        def spread(way: Callable[..., Run], *leaves: Any) -> Run:
            lanes = [leaf for leaf, flag in zip(leaves, batched, strict=True) if flag]
            shared = [leaf for leaf, flag in zip(leaves, batched, strict=True) if not flag]
            return sharding.by_device(way, lanes, shared)

        # An outer vmap meets this rule again, with the whole batch as its lane.
        end = _batchable(
            functools.partial(spread, on_platform),
            functools.partial(spread, in_sequence),
            None if vectorized is None else functools.partial(spread, in_step),
        )(*leaves)
        return end, jax.tree.map(lambda _: True, end)

    return solve
