"""The rule that JAX applies to a solve. It is linear in the tangents, so JAX can reverse it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._core import sharding
from .._core.arrays import dot
from .._core.problem import Problem
from .._methods.parts.base import Report
from .._oracle.interpreter import equations
from .._oracle.objective import Objective
from .._result import Result
from . import minimizer
from . import solution as solutions
from .guards import first_order_only, vouched

# Up to this many variables, the value's derivative can afford the minimizer's n x n system.
_SMALL = 200


def attach(
    result: Result, objective: Objective, problem: Problem, data: list[Any], report: Report
) -> Result:
    """The result, which was computed from constants, with its derivatives in problem and data."""
    refusal = _refusal(objective, problem, report)

    @jax.custom_jvp
    def solved(problem: Problem, data: list[Any], result: Result, report: Report) -> Result:
        return result

    def rule(primals: Any, tangents: Any) -> tuple[Result, Result]:
        if refusal is not None:
            raise ValueError(f"this solve cannot be differentiated: {refusal}")
        with sharding.on_mesh(primals):
            tangent = _tangent(objective, *first_order_only(primals), *tangents[:2])
            return solved(*primals), tangent

    solved.defjvp(rule, symbolic_zeros=True)
    problem = dataclasses.replace(problem, tol=lax.stop_gradient(problem.tol))
    bare = dataclasses.replace(result, state={})
    return dataclasses.replace(solved(problem, data, bare, report), state=result.state)


def _refusal(objective: Objective, problem: Problem, report: Report) -> str | None:
    if objective.hosted:
        return "fun is a host oracle"
    if objective.constrained:
        return "its constraints are nonlinear"
    if report.bundle is None or report.minorant is None:
        return "its method has no multipliers of cuts. Use ProximalBundle"
    if problem.rows is not None and report.normals is None:
        return "its method has no multipliers of the constraints. Use ProximalBundle"
    return None


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _jvp(fun: Callable[[Any], Any], data: list[Any], d_data: list[Any]) -> tuple[Any, Any]:
    """`jax.jvp`, which spends nothing on the arrays that stand still."""
    moving = [i for i, tangent in enumerate(d_data) if _moves(tangent)]

    def merged(*own: Any) -> Any:
        changed = dict(zip(moving, own, strict=True))
        return fun([changed.get(i, a) for i, a in enumerate(data)])

    return jax.jvp(merged, [data[i] for i in moving], [d_data[i] for i in moving])


def _unbranched(objective: Objective, fun: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`fun`, with a `cond` turned into a select by a batch of one.

    JAX cannot reverse a derivative rule whose `cond` is batched only afterwards.
    """
    if not any(equation.primitive.name == "cond" for equation in equations(objective.traced.jaxpr)):
        return fun
    return lambda data: jax.tree.map(
        lambda a: a[0], jax.vmap(fun, axis_size=1)([jnp.asarray(a)[None] for a in data])
    )


def _curves(slope_at: Callable[[Array], Array], x: Array) -> bool:
    """False if the code shows that f is piecewise linear."""
    jaxpr = jax.make_jaxpr(lambda v: jax.jvp(slope_at, (x,), (v,))[1])(x).jaxpr
    reached = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return id(jaxpr.outvars[0]) in reached


def _tangent(
    objective: Objective,
    problem: Problem,
    data: list[Any],
    result: Result,
    report: Report,
    d_problem: Problem,
    d_data: list[Any],
) -> Result:
    causes = [tangent for tangent in jax.tree.leaves((d_problem, d_data)) if _moves(tangent)]
    shift = jax.tree.map(lambda t, a: t if _moves(t) else jnp.zeros_like(a), d_problem, problem)
    first_order = jax.jit(objective.first_order)  # traced once for its many uses

    def slope_at(y: Array) -> Array:
        return first_order(data, y)[1]

    solution = solutions.find(slope_at, problem, result, report)
    x, points, weights = solution.x, solution.points, solution.weights

    def pieces(data: list[Any]) -> tuple[Array, Array]:
        return jax.vmap(lambda y: first_order(data, y))(points)

    (_, slopes), (d_values, d_slopes) = _jvp(_unbranched(objective, pieces), data, d_data)
    trusted = solution.converged & solutions.steady(problem, solution, slopes)
    d_heights = d_values + (d_slopes * (x[None, :] - points)).sum(1)
    d_value, d_gradient = dot(weights, d_heights), dot(weights, d_slopes)
    d_gaps, d_bounds = d_heights - d_value, jnp.zeros_like(x)
    if shift.box is not None:
        d_bounds = jnp.where(solution.push > 0, shift.box.lower, shift.box.upper)
        d_value += dot(solution.push, d_bounds)
    if shift.rows is not None and solution.rows is not None:
        d_rows = dot(shift.rows.normals, x) - shift.rows.limits
        d_value += dot(solution.rows, d_rows)
        d_gradient += dot(solution.rows, shift.rows.normals)
        d_gaps = jnp.concatenate([d_gaps, d_rows])

    def moved(changes: tuple[Array, Array, Array], causes: list[Array]) -> tuple[Array, Array]:
        move, sound = minimizer.response(slope_at, problem, solution)
        d_x = jnp.where(sound, move(*changes), 0)
        return d_x, vouched(trusted & sound, d_x, causes)

    if x.size <= _SMALL:
        step, d_x = moved((d_gradient, d_gaps, d_bounds), causes)
        # Where f curves, x is off by the square root of tol. This takes that error out.
        if _curves(slope_at, x):
            d_value += dot(solution.residual, step)
    else:
        # Recomputed in the backward pass, so that a gradient of the value alone never builds it.
        d_x = jax.checkpoint(moved)((d_gradient, d_gaps, d_bounds), causes)[1]
    d_aux = None
    if result.aux is not None:
        aux = _unbranched(objective, lambda a: objective.traced(a[1:], a[0])["aux"])
        d_aux = _jvp(aux, [x, *data], [d_x, *d_data])[1]
    left_out: dict[str, Any] = dict.fromkeys(["x", "fun", "aux"])
    others = jax.tree.map(_zero_tangent, dataclasses.replace(result, **left_out))
    return dataclasses.replace(
        vouched(jnp.asarray(False), others, causes),
        x=problem.layout.unflatten(d_x),
        fun=vouched(trusted, d_value.astype(result.fun.dtype), causes),
        aux=vouched(trusted, d_aux, causes),
        violation=vouched(trusted, others.violation, causes),
    )


def _zero_tangent(leaf: Array) -> Array:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.zeros_like(leaf)
    return jnp.zeros(leaf.shape, jax.dtypes.float0)
