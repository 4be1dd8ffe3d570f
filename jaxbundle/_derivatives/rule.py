"""The rule that JAX applies to a solve. It is linear in the tangents, so JAX can reverse it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .._core import compat, sharding
from .._core.problem import Problem
from .._methods.parts.base import Report
from .._oracle.objective import Objective
from .._result import Result, arranged
from .._status import Status
from . import central, cuts, handover, newton, terms
from .calculus import Calculus, Tangents, zero_tangent
from .change import Change
from .guards import first_order_only, vouched


def attach(
    result: Result, objective: Objective, problem: Problem, data: list[Any], report: Report
) -> Result:
    """The result, which was computed from constants, with its derivatives in problem and data."""
    refusal = _refusal(objective, problem, report)

    @jax.custom_jvp
    def solved(problem: Problem, data: list[Any], result: Result, report: Report) -> Result:
        return result

    @compat.settings()
    def rule(primals: Any, tangents: Any) -> tuple[Result, Result]:
        if refusal is not None:
            raise ValueError(f"this solve cannot be differentiated: {refusal}")
        with sharding.on_mesh(primals):
            tangent = _tangent(objective, *first_order_only(primals), *tangents[:2])
            result = solved(*primals)
            return result, jax.tree.map(_typed, tangent, result)

    solved.defjvp(rule, symbolic_zeros=True)
    tol, smoothing = lax.stop_gradient((problem.tol, problem.smoothing))
    problem = dataclasses.replace(problem, tol=tol, smoothing=smoothing)
    bare = dataclasses.replace(result, state={})
    return dataclasses.replace(solved(problem, data, bare, report), state=result.state)


def _typed(tangent: Any, primal: Any) -> Any:
    """Under `shard_map` a tangent must vary between the devices as its primal does."""
    if tangent.dtype == jax.dtypes.float0:
        return SymbolicZero(jax.typeof(primal).to_tangent_aval())
    return sharding.vary(tangent, sharding.varying(primal))


def _refusal(objective: Objective, problem: Problem, report: Report) -> str | None:
    if objective.hosted:
        return "fun is a host oracle"
    if report.path is not None:
        return None
    if report.smoothing is not None:
        return None
    if report.bundle is None or report.minorant is None:
        return "its method has no multipliers of cuts. Use ProximalBundle"
    if problem.rows is not None and report.normals is None:
        return "its method has no multipliers of the constraints. Use ProximalBundle"
    return None


def _source(
    objective: Objective, problem: Problem, data: list[Any], report: Report
) -> Callable[..., Tangents]:
    """What computes the tangents of x and of the value for the method that made this report."""
    if report.bundle is not None and report.bundle.terms is not None:
        return terms.tangents
    if report.smoothing is not None:
        return newton.tangents
    return handover.tangents if handover.suits(objective, problem, data) else cuts.tangents


def _tangent(
    objective: Objective,
    problem: Problem,
    data: list[Any],
    result: Result,
    report: Report,
    d_problem: Problem,
    d_data: list[Any],
) -> Result:
    change = Change(d_problem, d_data)
    causes = change.causes
    calculus = functools.cache(lambda: Calculus(objective, data, problem.x0, report.penalty))
    if report.path is not None:
        found = central.tangents(problem, data, result, report.path, change)
    else:
        own = report.speaks_for(problem, result.fun)
        status = jnp.where(own, result.status, int(Status.PRECISION_LIMIT))
        end = dataclasses.replace(result, status=status)
        found = _source(objective, problem, data, report)(calculus(), problem, end, report, change)
    d_x, d_value, x, trusted, d_prices = found
    d_aux = None
    if result.aux is not None:
        d_aux, _ = calculus().jvp(
            lambda a: (calculus().output(a[1:], a[0])["aux"], None), [x, *data], [d_x, *d_data]
        )
    left_out: dict[str, Any] = dict.fromkeys(["x", "fun", "aux"])
    others = jax.tree.map(zero_tangent, dataclasses.replace(result, **left_out))
    unknown = vouched(jnp.asarray(False), others, causes)
    if d_prices is not None and result.multipliers is not None:
        unknown = dataclasses.replace(unknown, multipliers=arranged(problem, d_prices, ()))
    return dataclasses.replace(
        unknown,
        x=problem.layout.unflatten(d_x),
        fun=vouched(trusted, d_value.astype(result.fun.dtype), causes),
        aux=vouched(trusted, d_aux, causes),
        violation=vouched(trusted, others.violation, causes),
    )
