"""A whole solve as a pure function of arrays: trace `fun`, run the driver, build the Result."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _constraints, _derivatives
from .._core import bounds as boxes
from .._core import sharding
from .._core.arrays import dot, select
from .._core.problem import Problem, default_tol
from .._core.variables import Layout
from .._methods.parts.base import Method, Report
from .._model import bundle as bundles
from .._model import trial
from .._oracle import objective as objectives
from .._oracle.arguments import Static
from .._oracle.host import Bridge
from .._oracle.objective import Objective
from .._result import Result
from .._status import RUNNING, Status
from . import batching
from . import state as states
from .driver import Best, Driver, Run
from .progress import Bar


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that selects a compiled program."""

    static: Static  # of (fun, args, nonlinear constraints)
    callables: Static  # among the method's options, with the arrays that they read
    layout: Layout
    method: Method
    convex: bool
    has_aux: bool
    recover_primal: bool
    history: bool | str
    history_length: int
    progress: bool

    def settings(self) -> str:
        """What a saved state must agree with."""
        return states.settings(self.method, self.convex)


class Inputs(NamedTuple):
    """The arrays of a call, as the user gave them."""

    x0: Any
    traced: list[Any]
    sides: Any
    linear: list[Any]
    tol: Any


def start_point(layout: Layout, inputs: Inputs, eps: float, convex: bool = False) -> Problem:
    """The problem, with x0 projected onto the bounds and the linear constraints."""
    x0 = layout.flatten(inputs.x0)
    tol = jnp.asarray(default_tol(eps) if inputs.tol is None else inputs.tol, x0.dtype)
    box, rows = boxes.as_box(inputs.sides, layout), _constraints.as_rows(inputs.linear, layout)
    problem = Problem(x0, tol, box, rows, convex, eps, layout)
    projected = sharding.uniformly(lambda problem: trial.project(problem, problem.x0))
    start = layout.round(projected(lax.stop_gradient(problem)))
    # The tangent of x0 stays attached, since a solve that stops early depends on it.
    return problem.starting_at(start + jnp.nan_to_num(x0 - lax.stop_gradient(x0)))


@contextlib.contextmanager
def _prepared(
    plan: Plan, bridge: Bridge | None, inputs: Inputs
) -> Iterator[tuple[Objective, list[Any], Problem]]:
    """The objective, its data and the problem, in the context of their mesh."""
    fun, args, nonlinear = plan.static.merge(inputs.traced)

    def build(x0: Array) -> tuple[Objective, list[Any]]:
        return objectives.build(
            fun if bridge is None else bridge.oracle(),
            args,
            plan.layout,
            x0,
            has_aux=plan.has_aux,
            recover_primal=plan.recover_primal,
            needs=plan.method._needs(),
            excess=functools.partial(_constraints.excess, nonlinear) if nonlinear else None,
        )

    with sharding.on_mesh(inputs):
        x0 = plan.layout.flatten(sharding.replicated(inputs.x0))
        objective, data = build(x0)
    with sharding.on_mesh(inputs, data):
        own = sharding.replicated(inputs._replace(traced=[]))
        # Under shard_map, a gradient in a replicated x would be summed over the devices.
        axes = sharding.varying(objective.traced.jaxpr.outvars, own)
        typed = sharding.vary(plan.layout.flatten(own.x0), axes)
        if jax.typeof(typed) != jax.typeof(x0):
            objective, data = build(typed)
        eps = max(plan.layout.eps, float(jnp.finfo(objective.value_dtype).eps))
        problem = sharding.vary(start_point(plan.layout, own, eps, plan.convex), axes)
        plan.method._check(problem)
        yield objective, data, problem


def blank_state(plan: Plan, bridge: Bridge | None, inputs: Inputs) -> dict[str, Array]:
    """A state of the shapes that `solve` returns."""
    with _prepared(plan, bridge, inputs) as (objective, data, problem):
        run = Driver(plan.method, objective, plan.history, plan.history_length).start(problem, data)
        return states.pack(plan.settings(), problem, run, _checksum(inputs))


def belongs(plan: Plan, bridge: Bridge | None, inputs: Inputs, state: dict[str, Any]) -> Array:
    """Whether the state's cuts are cuts of this problem.

    The checksum misses the code of `fun` and what it closes over, so the saved value is tested too.
    A host oracle is spared that call.
    """
    with _prepared(plan, bridge, inputs) as (objective, data, problem):
        state, data, problem = lax.stop_gradient((sharding.replicated(state), data, problem))
        same = state["checksum"] == _checksum(lax.stop_gradient(inputs))
        if objective.hosted:
            return same
        point = trial.clip(problem, state["progress.best.point"])
        value = objective.traced(data, sharding.vary(point, sharding.varying(problem)))["value"]
        saved = state["progress.best.value"]
        size = jnp.abs(saved) + jnp.minimum(jnp.abs(state["progress.first_value"]), 1)
        return same & ((jnp.abs(value - saved) <= problem.eps**0.5 * size) | ~jnp.isfinite(saved))


def _checksum(inputs: Inputs) -> Array:
    return states.checksum((inputs.traced, inputs.sides, inputs.linear))


def solve(
    plan: Plan,
    bridge: Bridge | None,
    bar: Bar | None,
    inputs: Inputs,
    limit: Array,
    state: dict[str, Any] | None,
) -> Result:
    """Go on from `state`, or from x0, until the method stops or `limit` calls are made in all."""
    with _prepared(plan, bridge, inputs) as (objective, data, problem):
        driver = Driver(plan.method, objective, plan.history, plan.history_length)
        fixed, fixed_data, state, checksum = lax.stop_gradient(
            (problem, data, sharding.replicated(state), _checksum(inputs))
        )
        run = driver.start(fixed, fixed_data)
        if state is not None:
            fixed, run = states.unpack(state, fixed, run)
        run = sharding.vary(run, sharding.varying(fixed.x0))
        limit = jnp.asarray(limit, jnp.int32)
        run = batching.run(driver, bar, fixed, fixed_data, run, limit)
        state = states.pack(plan.settings(), fixed, run, checksum)
        report = plan.method._report(fixed, run.progress.method)
        result = _result(fixed, run, report, state)
        return _derivatives.attach(result, objective, problem, data, report)


def _certificate(problem: Problem, best: Best, report: Report) -> tuple[Array, Array, Any]:
    """The subgradient, the error and the primal. The cut at x0 may be false, so it is left out."""
    minorant, bundle, known = report.minorant, report.bundle, jnp.asarray(True)
    value = best.value.astype(best.point.dtype)
    if minorant is not None and bundle is not None:
        doubted, others = bundles.doubted(bundle, problem.tol), bundles.without_doubt(bundle)
        minorant = select(doubted, bundles.aggregate(others, best.point, value), minorant)
        bundle = select(doubted, others, bundle)
        known = ~bundles.doubted(bundle, problem.tol)
    primal = None if bundle is None else bundles.average(bundle, bundle.cuts.primal)
    if minorant is None:
        return jnp.zeros_like(best.point), jnp.full_like(best.value, jnp.inf), primal
    gap = value - minorant.value - dot(minorant.slope, best.point - minorant.point)
    if report.noise is not None:
        # A cut's value may be too high by the noise, and the best value too low.
        gap += 2 * report.noise
    error = jnp.where(known & jnp.isfinite(gap), jnp.maximum(gap, 0), jnp.inf)
    return jnp.where(jnp.isfinite(gap), minorant.slope, 0), error.astype(best.value.dtype), primal


def _result(problem: Problem, run: Run, report: Report, state: Any) -> Result:
    progress, history = run
    best, layout = progress.best, problem.layout
    slope, error, primal = _certificate(problem, best, report)
    if history is not None and history.x is not None:
        stacked = jax.vmap(layout.unflatten)
        history = history._replace(x=stacked(history.x), subgradient=stacked(history.subgradient))
    return Result(
        x=layout.unflatten(best.point),
        fun=best.value,
        aux=best.aux,
        status=jnp.where(progress.status == RUNNING, int(Status.MAX_EVALS), progress.status),
        nfev=progress.nfev,
        nit=progress.nit,
        subgradient=layout.unflatten(slope),
        error=error,
        violation=jnp.maximum(best.excess, trial.violation(problem, best.point)),
        primal=primal,
        history=history,
        state=state,
    )
