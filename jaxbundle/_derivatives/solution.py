"""The smooth pieces of f that meet at a solution."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, indicator, ratio, select
from .._core.problem import Problem
from .._methods.parts.base import Report
from .._model.bundle import Bundle
from .._result import Result

# The share of its distance from the solution that is left to a cut's point, if it can be moved.
_CLOSER = 1 / 32


class Solution(NamedTuple):
    x: Array
    scale: Array  # the size of f about x
    weights: Array  # the multipliers of the pieces
    points: Array  # one in each piece; x for the cuts that do not matter
    slopes: Array  # of the pieces at those points
    turns: Array  # the changes of the slopes on the way from there to x
    gaps: Array  # between f and the pieces at x; infinite for the cuts that do not matter
    rows: Array | None  # the multipliers of the linear constraints
    push: Array  # minus those of the bounds: positive on a lower bound, negative on an upper one
    residual: Array  # the gradient of the Lagrangian at x
    converged: Array  # with multipliers that all belong to pieces


def find(
    slope_at: Callable[[Array], Array], problem: Problem, result: Result, report: Report
) -> Solution:
    bundle, minorant = report.bundle, report.minorant
    assert bundle is not None and minorant is not None
    cuts, x = bundle.cuts, problem.layout.flatten(result.x)
    value = result.fun.astype(x.dtype)
    gradient, rows = dot(bundle.weights, cuts.slope), None
    if problem.rows is not None and report.normals is not None:
        rows = report.normals[: problem.rows.limits.size]
        gradient += dot(rows, problem.rows.normals)
    push = gradient - minorant.slope
    merged = dot(bundle.weights, indicator(cuts.spread > 0, x)) > problem.tol
    converged = result.success & ~merged

    scale = _scale(bundle, x, value)
    gaps = value - cuts.value - (cuts.slope * (x[None, :] - cuts.point)).sum(1)
    tight = (jnp.abs(gaps) <= problem.tol * scale) & (cuts.doubt == 0)
    near = converged & bundle.used & (cuts.spread == 0) & ((bundle.weights > 0) | tight)
    # The other cuts may lie where derivatives overflow.
    points = jnp.where(near[:, None], cuts.point, x)
    points, slopes, turns, bends = jax.vmap(functools.partial(_closer, slope_at, problem, x))(
        points, cuts.slope
    )
    gaps = jnp.where(near, jnp.abs(gaps - bends), jnp.inf)
    weights = jnp.where(near, bundle.weights, 0)
    residual = minorant.slope + dot(weights, slopes + turns - cuts.slope)
    residual = jnp.where(converged, residual, 0)
    return Solution(x, scale, weights, points, slopes, turns, gaps, rows, push, residual, converged)


def _scale(bundle: Bundle, x: Array, value: Array) -> Array:
    rise = jnp.where(bundle.used, jnp.abs(bundle.cuts.value - value), 0).max()
    terms = dot(dot(bundle.weights, jnp.abs(bundle.cuts.slope)), jnp.abs(x))
    scale = jnp.abs(value) + jnp.minimum(rise + terms, 1)
    return jnp.where(scale > 0, scale, 1)


def _closer(
    slope_at: Callable[[Array], Array], problem: Problem, x: Array, point: Array, slope: Array
) -> tuple[Array, Array, Array, Array]:
    """A better point in a cut's piece, its slope and turn, and the piece's rise over the cut at x.

    A flat piece has cuts far from x, where it may depend on the data in another way. And on a
    kink, rounding may pick the neighbouring piece this time, so such a point is moved off it.
    """
    again, turn = jax.jvp(slope_at, (point,), (x - point,))
    inward = jnp.sign(slope - again) * 16 * problem.eps * (jnp.abs(point) + jnp.abs(point).mean())
    share = jnp.where(_agree(problem, again, slope, 0), 1 - _CLOSER, 0)
    moved = point + jnp.where(share > 0, share * (x - point), inward)
    moved = moved if problem.box is None else jnp.clip(moved, *problem.box)
    found, rest = jax.jvp(slope_at, (moved,), (x - moved,))
    same = _agree(problem, found, slope + share * turn, jnp.abs(share * turn) / 10)
    return *select(same, (moved, found, rest), (point, slope, turn)), dot(turn, x - point) / 2


def _agree(problem: Problem, a: Array, b: Array, slack: Array | float) -> Array:
    size = jnp.abs(b) + jnp.abs(b).mean()
    return (jnp.abs(a - b) <= problem.eps**0.6 * size + slack).all()


def steady(problem: Problem, solution: Solution, slopes: Array) -> Array:
    """Whether slopes taken again at the points are those of the same pieces."""
    drift = dot(solution.weights, jnp.abs(slopes - solution.slopes))
    size = dot(solution.weights, jnp.abs(solution.slopes))
    # At a smooth minimum the slopes vanish, and their rounding does not.
    size += size.max() + ratio(solution.scale, 1 + jnp.abs(solution.x)) * problem.eps**0.3
    return (drift <= problem.eps**0.4 * size).all()
