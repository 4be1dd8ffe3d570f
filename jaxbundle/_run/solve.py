"""A whole solve as a pure function of arrays, for `jit`, `vmap` and `grad`."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .. import _constraints, _derivatives
from .._core import sharding
from .._core.arrays import blank
from .._core.problem import Problem
from .._methods.parts.base import Report
from .._model import trial
from .._model.gauge import magnitude
from .._oracle.objective import Objective, Oracle
from .._result import Result
from . import driver, loop, multipliers
from .driver import Reply, Saved
from .plan import Inputs, Plan, checksum, pose
from .progress import Bar

# Up to format 3 the checksum took a sparse matrix as a dense one, which limited it to such a size.
_FORMERLY_DENSE = 2**25


def blank_reply(oracle: Oracle, data: list[Any], x: Array) -> Reply:
    with sharding.on_mesh(data):
        return blank(oracle, data, x)


def blank_state(plan: Plan, inputs: Inputs, reply: Reply) -> Saved:
    """A state of the shapes that `solve` returns."""
    with sharding.on_mesh(inputs):
        problem = sharding.vary(pose(plan, inputs, project=False), plan.axes)
        run = plan.start(problem, inputs.functions, reply)
        return Saved(*run, problem.x0, problem.tol, jnp.zeros((), jnp.uint32))


def belongs(
    plan: Plan, oracle: Oracle, inputs: Inputs, data: list[Any], given: Any, saved: Saved
) -> Array:
    """Whether the state's cuts are cuts of this problem.

    The checksum misses the code of `fun` and what it closes over, so the saved value is tested too.
    A host oracle is spared that call.
    """
    with sharding.on_mesh(inputs, data, given):
        inputs, data, given = lax.stop_gradient((inputs, data, given))
        saved = lax.stop_gradient(sharding.replicated(saved))
        problem = pose(plan, inputs, project=False)
        same, best = saved.checksum == checksum(given, inputs), saved.progress.best
        if 0 < _constraints.sparse_size(inputs.linear) <= _FORMERLY_DENSE:
            dense = inputs._replace(linear=_constraints.densified(inputs.linear))
            same |= saved.checksum == checksum(given, dense)
        if oracle.hosted:
            return same
        value = oracle(data, sharding.vary(trial.clip(problem, best.point), plan.axes))[1]
        margin = problem.eps**0.5 * magnitude(best.value, saved.progress.first_value)
        return same & ((jnp.abs(value - best.value) <= margin) | ~jnp.isfinite(best.value))


def constant(
    plan: Plan,
    oracle: Oracle,
    bar: Bar | None,
    inputs: Inputs,
    data: list[Any],
    given: Any,
    saved: Saved | None,
    limit: Array,
) -> tuple[Result, Problem, Report]:
    """Go on from `saved`, or from x0, until the method stops or `limit` calls are made in all.

    Of the outputs only the problem has derivatives.
    """
    with sharding.on_mesh(inputs, data, given):
        problem = pose(plan, inputs)
        if plan.method._manner().verbatim:
            asked = _derivatives.is_differentiated((problem.box, problem.ranges, data))
            problem = dataclasses.replace(problem, differentiated=asked)
        problem = sharding.vary(problem, plan.axes)
        fixed, inputs, data, given, saved = lax.stop_gradient(
            (problem, inputs, data, given, sharding.replicated(saved))
        )
        run = plan.start(fixed, inputs.functions, blank(oracle, data, fixed.x0))
        if saved is not None:
            fixed, run = driver.resumed(saved, fixed, run)
        run, limit = sharding.vary(run, plan.axes), jnp.asarray(limit, jnp.int32)
        run = loop.run(plan, oracle, bar, fixed, inputs.functions, data, run, limit)
        result, report = plan.finish(fixed, inputs.functions, run, checksum(given, inputs))
        return result, problem, report


def solve(
    plan: Plan, oracle: Oracle, bar: Bar | None, inputs: Inputs, data: list[Any], *rest: Any
) -> Result:
    """The result of `constant`, with its derivatives."""
    assert isinstance(oracle.answer, Objective)
    return attach(constant(plan, oracle, bar, inputs, data, *rest), oracle.answer, data)


def attach(end: tuple[Result, Problem, Report], objective: Objective, data: list[Any]) -> Result:
    result, problem, report = end
    if report.penalty is not None and not objective.hosted:
        given = problem, data, report, (result.multipliers, result.status, result.fun)
        found = multipliers.under_penalty(objective, *lax.stop_gradient(given))
        result = dataclasses.replace(result, multipliers=found)
    with sharding.on_mesh(problem, data):
        return _derivatives.attach(result, objective, problem, data, report)
