"""The driver's steps as one compiled loop, with its rule for `vmap`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core import branches, platforms, sharding
from .._core.arrays import blank
from .._core.problem import Problem
from .._execute import fusion
from .._execute.batching import batchable, takes_lanes_in_step
from .._oracle.objective import Oracle
from . import driver
from .driver import Reply, Run
from .plan import OBJECTIVE, Plan
from .progress import Bar

# The oracle, and the plan's `prepared` and `step`.
_Parts = tuple[Callable[..., Reply], Callable[..., Any], Callable[..., Run]]


def run(
    plan: Plan,
    oracle: Oracle,
    bar: Bar | None,
    problem: Problem,
    functions: Any,
    data: list[Any],
    start: Run,
    limit: Array,
) -> Run:
    """Go on until the method stops, or until `limit` calls are made."""
    leaves, structure = jax.tree.flatten((problem, functions, data, start, limit))
    ways: dict[bool, _Parts] = dict.fromkeys([False, True], (oracle, plan.prepared, plan.step))
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty and not mesh.manual_axes:
        # The objective was traced on this mesh, and `by_device` may run it in a shard_map.
        portable = functools.partial(_portable, plan, oracle, problem, functions, data, start)
        ways[False] = portable()
        if takes_lanes_in_step():
            ways[True] = platforms.in_step(portable)()

    def loop(notify: Callable[[Array, Array], None] | None, *leaves: Any) -> Run:
        problem, functions, data, start, limit = jax.tree.unflatten(structure, leaves)
        ask, prepare, step = ways[platforms.target().in_step]
        prepared = prepare(problem, functions)

        def trip(run: Run, idle: Array | None) -> Run:
            point = driver.next_point(run.progress)
            called = driver.shown(plan.method, problem, run.progress)
            if problem.ranges is None:  # A call that is not counted then does no harm.
                reply = ask(data, point)
            else:
                nothing = sharding.vary(blank(ask, data, point), sharding.varying(point))
                answer = lambda: sharding.vary(ask(data, point), sharding.varying(point))  # noqa: E731
                reply = branches.either(called, answer, lambda: nothing)
            posed = dataclasses.replace(problem, idle=idle)
            after = step(posed, functions, prepared, run, reply, called)
            if notify is not None:
                calls = driver.due(run.progress, limit) & called
                notify(calls.astype(jnp.int32), after.progress.best.value)
            return after

        return branches.loop(lambda run: driver.due(run.progress, limit), trip, start)

    quiet = jax.jit(functools.partial(loop, None))
    reporting = quiet if bar is None else functools.partial(loop, bar.report)

    def lane(*leaves: Any) -> Run:
        end = fusion.fused(quiet, *leaves)
        if bar is not None:
            before = jax.tree.unflatten(structure, leaves)[3].progress
            bar.report(end.progress.nfev - before.nfev, end.progress.best.value)
        return end

    # Finished lanes of a vectorized batch go on calling the oracle, which a host would notice.
    vectorized = None if oracle.hosted else reporting
    if oracle.checks:  # `checkify` does not look inside a rule for `vmap`
        end = reporting(*leaves)
    else:
        alone = functools.partial(platforms.per_platform, lane) if bar is None else reporting
        end = batchable(alone, lane, vectorized)(*leaves)
    if bar is not None:
        bar.finish(end.progress.nfev)
    return end


def _portable(
    plan: Plan, oracle: Oracle, problem: Problem, functions: Any, data: list[Any], start: Run
) -> _Parts:
    ask, flag = sharding.portable(oracle, data, problem.x0), jnp.asarray(True)
    if OBJECTIVE not in functions:
        return ask, plan.prepared, plan.step
    prepare = sharding.portable(plan.prepared, problem, functions)
    others = blank(prepare, problem, functions), start, blank(ask, data, problem.x0), flag
    posed = dataclasses.replace(problem, idle=flag if platforms.target().in_step else None)
    return ask, prepare, sharding.portable(plan.step, posed, functions, *others)
