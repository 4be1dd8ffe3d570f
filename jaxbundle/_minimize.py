"""The entry: check the arguments, flatten the variables, run the driver, build the Result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from . import _arguments, _bounds, _trial
from ._arrays import dot
from ._driver import Driver, Run
from ._methods.base import Method, check_choice, check_count, check_real
from ._methods.proximal_bundle import ProximalBundle
from ._model import bundle as bundles
from ._oracle import objective as objectives
from ._problem import Problem
from ._result import Result
from ._status import RUNNING, Status
from ._variables import Layout, as_arrays


@dataclasses.dataclass(frozen=True)
class _Plan:
    """Everything that selects a compiled program."""

    static: _arguments.Static
    layout: Layout
    method: Method
    convex: bool
    has_aux: bool
    recover_primal: bool
    history: bool | str
    history_length: int


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Method | None = None,
    convex: bool = False,
    bounds: Any = None,
    tol: float | Array | None = None,
    max_evals: int | None = None,
    has_aux: bool = False,
    recover_primal: bool = False,
    history: bool | str = False,
) -> Result:
    method = ProximalBundle() if method is None else method
    x0 = as_arrays(x0)
    layout = Layout.of(x0)
    sides = _bounds.as_sides(bounds, layout)
    if sides is not None and "bounds" not in method._honours():
        raise ValueError(f"{type(method).__name__} cannot honour bounds")
    max_evals = max_evals or min(2000 + 200 * layout.size, 50_000)
    static, traced = _arguments.split((fun, args if isinstance(args, tuple) else (args,)))
    plan = _Plan(
        static,
        layout,
        method,
        convex,
        has_aux,
        recover_primal,
        history,
        max_evals if history else 0,
    )
    return _compiled(plan)(x0, traced, sides, tol, max_evals)


@functools.lru_cache(maxsize=128)
def _compiled(plan: _Plan) -> Callable[..., Result]:
    return jax.jit(functools.partial(_solve, plan))


def _solve(plan: _Plan, x0: Any, traced: list[Any], sides: Any, tol: Any, limit: Array) -> Result:
    layout, method = plan.layout, plan.method
    fun, args = plan.static.merge(traced)
    x0 = layout.flatten(x0)
    objective, data = objectives.build(
        fun,
        args,
        layout,
        x0,
        has_aux=plan.has_aux,
        recover_primal=plan.recover_primal,
        needs=method._needs(),
        excess=None,
    )
    eps = max(layout.eps, float(jnp.finfo(objective.value_dtype).eps))
    tol = jnp.asarray((1e-7 if eps < 1e-10 else 1e-5) if tol is None else tol, x0.dtype)
    problem = Problem(x0, tol, _bounds.as_box(sides, layout), None, plan.convex, eps, layout)
    problem = dataclasses.replace(problem, x0=layout.round(_trial.project(problem, x0)))
    method._check(problem)
    driver = Driver(method, objective, plan.history, plan.history_length, None)
    run = driver.run(problem, data, driver.start(problem, data), jnp.asarray(limit, jnp.int32))
    return _result(plan, problem, run)


def _result(plan: _Plan, problem: Problem, run: Run) -> Result:
    progress, history = run
    best, layout = progress.best, plan.layout
    minorant, bundle = plan.method._report(problem, progress.method)
    slope, error = jnp.zeros_like(best.point), jnp.full_like(best.value, jnp.inf)
    if minorant is not None:
        gap = (
            best.value.astype(slope.dtype)
            - minorant.value
            - dot(minorant.slope, best.point - minorant.point)
        )
        known = jnp.isfinite(gap)
        slope = jnp.where(known, minorant.slope, 0)
        error = jnp.where(known, jnp.maximum(gap, 0).astype(error.dtype), error)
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
        violation=jnp.maximum(best.excess, _trial.violation(problem, best.point)),
        primal=None if bundle is None else bundles.average(bundle, bundle.cuts.primal),
        history=history,
        state={},
    )
