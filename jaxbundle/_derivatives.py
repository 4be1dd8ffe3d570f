"""Derivatives of a solve, from the final bundle.

Each active cut stands for one smooth piece of f. The optimal value moves as the multiplier-weighted
mean of the pieces does. The minimizer moves so that the pieces stay equal and their weighted
gradients stay in balance.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.linalg import lu_factor, lu_solve

from ._arrays import dot, indicator, ratio
from ._methods.base import Report
from ._model.bundle import Bundle
from ._oracle.objective import Objective
from ._problem import Problem
from ._result import Result


class _Solution(NamedTuple):
    x: Array
    value: Array
    bundle: Bundle
    rows: Array | None  # the multipliers of the linear constraints
    push: Array  # minus those of the bounds: positive on a lower bound, negative on an upper one
    trusted: Array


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
        problem, data, result, report = last_order(primals)
        moving = [not isinstance(t, SymbolicZero) for t in tangents[1]]
        change = [t for t, flag in zip(tangents[1], moving, strict=True) if flag]
        shift = jax.tree.map(_filled, tangents[0], problem)

        def along(fun: Callable[[list[Any]], Any]) -> tuple[Any, Any]:
            """A function of the data, and its derivative."""

            def merged(own: list[Any]) -> Any:
                rest = iter(own)
                return fun([next(rest) if f else a for a, f in zip(data, moving, strict=True)])

            own = [a for a, flag in zip(data, moving, strict=True) if flag]
            return jax.jvp(merged, (own,), (change,))

        tangent = _tangent(objective, problem, data, result, report, along, shift)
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


@jax.custom_jvp
def last_order(tree: Any) -> Any:
    """The same arrays, which refuse to be differentiated."""
    return tree


@last_order.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise ValueError("a solve has first derivatives only; the cuts do not determine higher ones")


def _filled(tangent: Any, primal: Any) -> Any:
    return jnp.zeros_like(primal) if isinstance(tangent, SymbolicZero) else tangent


def _tangent(
    objective: Objective,
    problem: Problem,
    data: list[Any],
    result: Result,
    report: Report,
    along: Callable[..., Any],
    shift: Problem,
) -> Result:
    solution = _solution(problem, result, report)
    x, cuts, weights = solution.x, solution.bundle.cuts, solution.bundle.weights
    # An idle cut may lie where derivatives overflow.
    points = jnp.where(
        solution.bundle.used[:, None] & _near(problem, solution)[:, None], cuts.point, x
    )

    def pieces(data: list[Any]) -> tuple[Array, Array]:
        return jax.vmap(lambda y: objective.first_order(data, y))(points)

    (_, slopes), (d_values, d_slopes) = along(pieces)
    # On a kink, rounding may have picked another piece this time.
    drift = jnp.abs(dot(weights, slopes - cuts.slope))
    size = dot(weights, jnp.abs(cuts.slope))
    steady = (drift <= problem.eps**0.4 * (size + size.max())).all()
    trust = jnp.where(solution.trusted & steady, 1, jnp.nan).astype(x.dtype)

    d_value = dot(weights, d_values)
    d_gradient = dot(weights, d_slopes)
    d_gaps = d_values + (d_slopes * (x[None, :] - points)).sum(1) - d_value
    d_bounds = jnp.zeros_like(x)
    if shift.box is not None:
        d_bounds = jnp.where(solution.push > 0, shift.box.lower, shift.box.upper)
        d_value += dot(solution.push, d_bounds)
    if shift.rows is not None and solution.rows is not None:
        d_rows = dot(shift.rows.normals, x) - shift.rows.limits
        d_value += dot(solution.rows, d_rows)
        d_gradient += dot(solution.rows, shift.rows.normals)
        d_gaps = jnp.concatenate([d_gaps, d_rows])

    # Recomputed in the backward pass, so that a gradient of the value alone never builds it.
    @jax.checkpoint
    def move(d_gradient: Array, d_gaps: Array, d_bounds: Array) -> Array:
        return _minimizer(objective, problem, data, solution, points)(d_gradient, d_gaps, d_bounds)

    d_x, d_value = trust * move(d_gradient, d_gaps, d_bounds), trust * d_value

    def unknown(leaf: Any) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return jnp.zeros(leaf.shape, jax.dtypes.float0)
        return jnp.broadcast_to(jnp.nan * d_value, leaf.shape).astype(leaf.dtype)

    tangent = dataclasses.replace(
        jax.tree.map(unknown, result),
        x=problem.layout.unflatten(d_x),
        fun=d_value.astype(result.fun.dtype),
        violation=0 * d_value,
    )
    if result.aux is None:
        return tangent
    direct = along(lambda data: objective.traced(data, x)["aux"])[1]
    through_x = jax.jvp(lambda x: objective.traced(data, x)["aux"], (x,), (d_x,))[1]
    aux = jax.tree.map(lambda a, b: a if a.dtype == jax.dtypes.float0 else a + b, direct, through_x)
    return dataclasses.replace(tangent, aux=aux)


def _solution(problem: Problem, result: Result, report: Report) -> _Solution:
    bundle, minorant = report.bundle, report.minorant
    assert bundle is not None and minorant is not None
    gradient, rows = dot(bundle.weights, bundle.cuts.slope), None
    if problem.rows is not None and report.normals is not None:
        rows = report.normals[: problem.rows.limits.size]
        gradient += dot(rows, problem.rows.normals)
    merged = dot(bundle.weights, indicator(bundle.cuts.spread > 0, gradient)) > problem.tol
    x = problem.layout.flatten(result.x)
    push = gradient - minorant.slope
    return _Solution(x, result.fun.astype(x.dtype), bundle, rows, push, result.success & ~merged)


def _scale(solution: _Solution) -> Array:
    """The size of f about the solution."""
    cuts = solution.bundle.cuts
    rise = jnp.where(solution.bundle.used, jnp.abs(cuts.value - solution.value), 0).max()
    terms = dot(dot(solution.bundle.weights, jnp.abs(cuts.slope)), jnp.abs(solution.x))
    scale = jnp.abs(solution.value) + jnp.minimum(rise + terms, 1)
    return jnp.where(scale > 0, scale, 1)


def _near(problem: Problem, solution: _Solution) -> Array:
    """The cuts that have weight, or are tight at the solution without it."""
    cuts = solution.bundle.cuts
    heights = cuts.value + (cuts.slope * (solution.x[None, :] - cuts.point)).sum(1)
    tight = jnp.abs(solution.value - heights) <= problem.tol * _scale(solution)
    return (solution.bundle.weights > 0) | (tight & (cuts.spread == 0) & (cuts.doubt == 0))


def _minimizer(
    objective: Objective, problem: Problem, data: list[Any], solution: _Solution, points: Array
) -> Callable[[Array, Array, Array], Array]:
    """The linear map from the changes of gradient, gaps and bounds to that of the minimizer.

    Each active piece or row is a spring of stiffness 1 / tol that holds its gap at zero. Cuts of
    one piece have equal gradients once expanded to x, and so need no decision about rank.
    """
    x, bundle, scale = solution.x, solution.bundle, _scale(solution)
    cuts, n = bundle.cuts, x.size
    offsets = x[None, :] - points

    def bend(y: Array, direction: Array) -> Array:
        return jax.jvp(lambda y: objective.first_order(data, y)[1], (y,), (direction,))[1]

    turns = jax.vmap(bend)(points, offsets)
    gaps = jnp.abs(solution.value - cuts.value - ((cuts.slope + turns / 2) * offsets).sum(1))
    # As in an interior-point method, a piece is active if its multiplier outweighs its gap.
    active = bundle.used & _near(problem, solution) & (cuts.spread == 0)
    active &= gaps <= scale * jnp.maximum(bundle.weights, problem.tol)
    weights = jnp.where(active, bundle.weights, 0)
    weights /= weights.sum()
    slopes = jnp.where(active[:, None], cuts.slope + turns, 0)
    normals = jnp.where(active[:, None], slopes - dot(weights, slopes)[None, :], 0) / scale

    def curvature(direction: Array) -> Array:
        turns = jax.vmap(bend, (0, None))(points, direction)
        return dot(weights, jnp.where(weights[:, None] > 0, turns, 0)) / scale

    hessian = jax.vmap(curvature)(jnp.eye(n, dtype=x.dtype))
    steepness = dot(weights, jnp.abs(slopes)) / scale
    inverse = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)) + (normals**2).sum(0) + steepness**2)
    lengths = ratio(1, inverse, 1 + jnp.abs(x))
    units = jnp.where(active, 1 / scale, 0)
    if problem.rows is not None and solution.rows is not None:
        rows, limits = problem.rows
        sizes = jnp.sqrt(((rows * lengths[None, :]) ** 2).sum(1))
        held = ratio(limits - dot(rows, x), sizes, jnp.inf)
        held = held <= jnp.maximum(solution.rows * sizes / scale, problem.tol)
        units = jnp.concatenate([units, jnp.where(held, ratio(1, sizes), 0)])
        normals = jnp.concatenate([normals, rows * units[len(active) :, None]])
    fixed = jnp.zeros(n, bool)
    if problem.box is not None:
        slack = jnp.where(solution.push > 0, x - problem.box.lower, problem.box.upper - x)
        fixed = slack / lengths <= jnp.abs(solution.push) * lengths / scale

    normals, hessian = normals * lengths[None, :], hessian * lengths[None, :] * lengths[:, None]
    softness = jnp.diag(jnp.where(units > 0, problem.tol, 1))
    balance = jnp.concatenate([hessian, normals.T], 1)
    balance = jnp.where(fixed[:, None], jnp.eye(*balance.shape, dtype=x.dtype), balance)
    factors = lu_factor(jnp.concatenate([balance, jnp.concatenate([normals, -softness], 1)]))

    def respond(force: Array, stretch: Array) -> Array:
        return lu_solve(factors, jnp.concatenate([force, stretch]))[:n]

    # A direction that nothing resists means that the minimizer is not unique.
    force = jnp.where(fixed, 0, jnp.sin(jnp.arange(1, n + 1, dtype=x.dtype) ** 2))
    give = respond(force, 0 * units)
    sound = jnp.abs(give).max() < 1e-3 / problem.eps
    sound &= _smooth_along(objective, problem, data, solution, give, lengths, hessian, force)
    trust = jnp.where(sound, lengths, jnp.nan)

    def move(d_gradient: Array, d_gaps: Array, d_bounds: Array) -> Array:
        force = jnp.where(fixed, d_bounds / lengths, -d_gradient * lengths / scale)
        return trust * respond(force, -units * d_gaps)

    return move


def _smooth_along(
    objective: Objective,
    problem: Problem,
    data: list[Any],
    solution: _Solution,
    give: Array,
    lengths: Array,
    hessian: Array,
    force: Array,
) -> Array:
    """Whether f has no kink at x along a direction that the cuts leave free.

    In a symmetric problem few cuts can prove optimality and still miss a kink.
    """
    size, radius = jnp.abs(give).max(), 10 * problem.tol
    direction = ratio(give, size)
    sides = solution.x[None, :] + jnp.outer(
        jnp.array([1, -1], give.dtype), radius * lengths * direction
    )
    if problem.box is not None:
        sides = jnp.clip(sides, problem.box.lower[None, :], problem.box.upper[None, :])
    slopes = jax.vmap(lambda y: objective.first_order(data, y)[1])(sides)
    jump = dot(slopes[0] - slopes[1], lengths * direction) / _scale(solution)
    free = jnp.abs(dot(give, dot(hessian, give))) > jnp.abs(dot(give, force)) / 2
    return ~free | (jnp.abs(jump) < problem.tol**0.5)
