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
from .calculus import Calculus

# The share of its distance from the solution that is left to a cut's point, if it can be moved.
_CLOSER = 1 / 32


class Solution(NamedTuple):
    x: Array
    scale: Array  # the size of f about x
    weights: Array  # the multipliers of the pieces
    points: Array  # one in each piece; any harmless one for the cuts that do not matter
    slopes: Array  # of the pieces at those points
    near: Array  # which cuts matter
    multipliers: Array  # of the `inequalities`
    converged: Array  # with multipliers that all belong to pieces

    def map(self, fun: Callable[[Array], Array]) -> "Solution":
        """With `fun` applied to each field that has one entry for each piece."""
        fields = ("weights", "points", "slopes", "near")
        return self._replace(**{name: fun(getattr(self, name)) for name in fields})


def excess(problem: Problem, x: Array) -> Array:
    """By how much x exceeds each linear constraint, each lower bound and each upper bound."""
    parts = [x[:0]]
    if problem.rows is not None:
        parts.append(dot(problem.rows.normals, x) - problem.rows.limits)
    if problem.box is not None:
        parts += [problem.box.lower - x, x - problem.box.upper]
    return jnp.concatenate(parts)


def inequalities(problem: Problem, x: Array) -> tuple[Array, Array, int]:
    """The normals of those, the room that they leave at x, and how many of them are bounds."""
    sides = 0 if problem.box is None else 2 * x.size
    return jax.jacfwd(excess, 1)(problem, x), -excess(problem, x), sides


def multipliers(problem: Problem, report: Report) -> Array:
    """Of the `inequalities`."""
    bundle, minorant = report.bundle, report.minorant
    assert bundle is not None and minorant is not None
    gradient, multipliers = dot(bundle.weights, bundle.cuts.slope), minorant.slope[:0]
    if problem.rows is not None and report.normals is not None:
        multipliers = report.normals[: problem.rows.limits.size]
        gradient += dot(multipliers, problem.rows.normals)
    if problem.box is not None:
        push = gradient - minorant.slope
        multipliers = jnp.concatenate([multipliers, jnp.maximum(push, 0), jnp.maximum(-push, 0)])
    return multipliers


def converged(problem: Problem, result: Result, bundle: Bundle) -> Array:
    """Whether the solve succeeded with multipliers that all belong to pieces."""
    merged = dot(bundle.weights, indicator(bundle.cuts.spread > 0, bundle.weights)) > problem.tol
    return result.success & ~merged


def find(calculus: Calculus, problem: Problem, result: Result, report: Report) -> Solution:
    bundle = report.bundle
    assert bundle is not None
    cuts, x = bundle.cuts, problem.layout.flatten(result.x)
    value, sound = result.fun.astype(x.dtype), converged(problem, result, bundle)
    scale = size_of(bundle, x, value)
    gaps = value - cuts.value - (cuts.slope * (x[None, :] - cuts.point)).sum(1)
    tight = (jnp.abs(gaps) <= problem.tol * scale) & (cuts.doubt == 0)
    near = sound & bundle.used & (cuts.spread == 0) & ((bundle.weights > 0) | tight)
    # The other cuts may lie where derivatives overflow.
    points = jnp.where(near[:, None], cuts.point, x[None, :])
    move = functools.partial(closer, calculus, problem, x)
    points, slopes = calculus.each(move, points, cuts.slope)
    weights = jnp.where(near, bundle.weights, 0)
    return Solution(x, scale, weights, points, slopes, near, multipliers(problem, report), sound)


def size_of(bundle: Bundle, x: Array, value: Array) -> Array:
    rise = jnp.where(bundle.used, jnp.abs(bundle.cuts.value - value), 0).max()
    terms = dot(dot(bundle.weights, jnp.abs(bundle.cuts.slope)), jnp.abs(x))
    scale = jnp.abs(value) + jnp.minimum(rise + terms, 1)
    return jnp.where(scale > 0, scale, 1)


def closer(
    calculus: Calculus, problem: Problem, x: Array, point: Array, slope: Array
) -> tuple[Array, Array]:
    """A better point in a cut's piece, and its slope.

    A flat piece has cuts far from x, where it may depend on the data in another way. And on a
    kink, rounding may pick the neighbouring piece this time, so such a point is moved off it.
    """
    _, again, turn = calculus.expand(point, x - point)
    inward = jnp.sign(slope - again) * 16 * problem.eps * (jnp.abs(point) + jnp.abs(point).mean())
    share = jnp.where(agree(problem, again, slope, 0), 1 - _CLOSER, 0)
    moved = point + jnp.where(share > 0, share * (x - point), inward)
    moved = moved if problem.box is None else jnp.clip(moved, *problem.box)
    found = calculus.slope(moved)
    same = agree(problem, found, slope + share * turn, jnp.abs(share * turn) / 10)
    return select(same, (moved, found), (point, slope))


def agree(problem: Problem, a: Array, b: Array, slack: Array | float) -> Array:
    size = jnp.abs(b) + jnp.abs(b).mean()
    return (jnp.abs(a - b) <= problem.eps**0.6 * size + slack).all()


def steady(problem: Problem, solution: Solution, slopes: Array) -> Array:
    """Whether slopes taken again at the points are those of the same pieces."""
    drift = dot(solution.weights, jnp.abs(slopes - solution.slopes))
    size = dot(solution.weights, jnp.abs(solution.slopes))
    # At a smooth minimum the slopes vanish, and their rounding does not.
    size += size.max() + ratio(solution.scale, 1 + jnp.abs(solution.x)) * problem.eps**0.3
    return (drift <= problem.eps**0.4 * size).all()
