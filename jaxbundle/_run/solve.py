"""A whole solve as a pure function of arrays, for `jit`, `vmap` and `grad`."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .. import _derivatives
from .._core import sharding
from .._core.arrays import blank
from .._core.problem import Problem
from .._methods.parts.base import Report
from .._model import trial
from .._model.gauge import magnitude
from .._oracle.objective import Objective, Oracle
from .._result import Result
from . import batching, driver, outcome
from . import state as states
from .driver import Driver, Run
from .plan import Inputs, Plan, pose
from .progress import Bar


def _posed(plan: Plan, inputs: Inputs) -> Problem:
    return sharding.vary(pose(plan.layout, plan.convex, plan.eps, inputs), plan.axes)


def _start(plan: Plan, oracle: Oracle, problem: Problem, inputs: Inputs, data: list[Any]) -> Run:
    method, problem = plan.equipped(problem, inputs.functions)
    method._check(problem)
    reply = blank(oracle, data, problem.x0)
    return driver.start(method, problem, reply, plan.history, plan.history_length)


def blank_state(plan: Plan, oracle: Oracle, inputs: Inputs, data: list[Any]) -> dict[str, Array]:
    """A state of the shapes that `solve` returns."""
    with sharding.on_mesh(inputs, data):
        problem = _posed(plan, inputs)
        run = _start(plan, oracle, problem, inputs, data)
        return states.pack(plan.settings(), problem, run, states.checksum(()))


def belongs(
    plan: Plan, oracle: Oracle, inputs: Inputs, data: list[Any], given: Any, state: dict[str, Any]
) -> Array:
    """Whether the state's cuts are cuts of this problem.

    The checksum misses the code of `fun` and what it closes over, so the saved value is tested too.
    A host oracle is spared that call.
    """
    with sharding.on_mesh(inputs, data, given):
        inputs, data, given = lax.stop_gradient((inputs, data, given))
        state, problem = lax.stop_gradient(sharding.replicated(state)), _posed(plan, inputs)
        same = state["checksum"] == checksum(given, inputs)
        if oracle.hosted:
            return same
        point = trial.clip(problem, state["progress.best.point"])
        value = oracle(data, sharding.vary(point, plan.axes))[1]
        saved = state["progress.best.value"]
        size = magnitude(saved, state["progress.first_value"])
        return same & ((jnp.abs(value - saved) <= problem.eps**0.5 * size) | ~jnp.isfinite(saved))


def checksum(given: Any, inputs: Inputs) -> Array:
    with sharding.on_mesh(inputs, given):
        return states.checksum((given, inputs.sides, inputs.linear))


def constant(
    plan: Plan,
    oracle: Oracle,
    bar: Bar | None,
    inputs: Inputs,
    data: list[Any],
    given: Any,
    state: dict[str, Any] | None,
    limit: Array,
) -> tuple[Result, Problem, Report]:
    """Go on from `state`, or from x0, until the method stops or `limit` calls are made in all.

    Of the outputs only the problem has derivatives.
    """
    with sharding.on_mesh(inputs, data, given):
        problem = _posed(plan, inputs)
        fixed, inputs, data, given, state = lax.stop_gradient(
            (problem, inputs, data, given, sharding.replicated(state))
        )
        run = _start(plan, oracle, fixed, inputs, data)
        if state is not None:
            fixed, run = states.unpack(state, fixed, run)
        run = sharding.vary(run, plan.axes)
        loop, limit = Driver(plan.equipped, oracle), jnp.asarray(limit, jnp.int32)
        run = batching.run(loop, bar, fixed, [inputs.functions, data], run, limit)
        state = states.pack(plan.settings(), fixed, run, checksum(given, inputs))
        method, fixed = plan.equipped(fixed, inputs.functions)
        report = method._report(fixed, run.progress.method)
        return outcome.result(fixed, run, report, state, plan.terms), problem, report


def solve(
    plan: Plan, oracle: Oracle, bar: Bar | None, inputs: Inputs, data: list[Any], *rest: Any
) -> Result:
    """The result of `constant`, with its derivatives."""
    assert isinstance(oracle.answer, Objective)
    return attach(constant(plan, oracle, bar, inputs, data, *rest), oracle.answer, data)


def attach(end: tuple[Result, Problem, Report], objective: Objective, data: list[Any]) -> Result:
    result, problem, report = end
    with sharding.on_mesh(problem, data):
        return _derivatives.attach(result, objective, problem, data, report)
