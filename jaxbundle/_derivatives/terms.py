"""The tangent of the value, from cuts that each belong to some terms of a sum.

It is the change of the Lagrangian: of each cut's piece at x, under the cut's multiplier. The
minimizer's tangent is not known, since the refinement works on pieces of the whole sum.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import dot
from .._core.problem import Problem
from .._methods.parts.base import Report
from .._model.terms import members
from .._result import Result
from . import solution as solutions
from .calculus import Calculus, Tangents
from .change import Change
from .guards import vouched
from .solution import Solution


def tangents(
    calculus: Calculus, problem: Problem, result: Result, report: Report, change: Change
) -> Tangents:
    solution, groups = _find(calculus, problem, result, report)
    x, points = solution.x, solution.points

    def height(data: list[Any], groups: Array, y: Array) -> tuple[Array, Array]:
        part = calculus.of_groups(groups)
        value, slope = (
            part.first_order(data, y) if part.twice else (part.value(data, y), part.slope(y))
        )
        return value + dot(slope, x - y), slope

    def pieces(data: list[Any]) -> tuple[Array, Array]:
        heights, slopes = calculus.each(lambda *cut: height(data, *cut), groups, points)
        return dot(solution.weights, heights), slopes

    d_value, slopes = calculus.jvp(pieces, calculus.data, change.data)
    shift = change.shift(problem)
    d_excess = jax.jvp(lambda problem: solutions.excess(problem, x), (problem,), (shift,))[1]
    return Tangents(
        vouched(jnp.asarray(False), jnp.zeros_like(x), change.causes),
        d_value + dot(solution.multipliers, d_excess),
        x,
        solution.converged & solutions.steady(problem, solution, slopes),
    )


def _find(
    calculus: Calculus, problem: Problem, result: Result, report: Report
) -> tuple[Solution, Array]:
    """The pieces that have weight, and for each the groups that it is a piece of."""
    bundle, x = report.bundle, problem.layout.flatten(result.x)
    assert bundle is not None
    converged = solutions.converged(problem, result, bundle)
    # The QP's support is independent, which bounds its size.
    weights, slots = lax.top_k(
        bundle.weights, min(bundle.capacity, x.size + bundle.groups.count + 1)
    )
    near, groups = converged & (weights > 0), members(bundle)[slots]
    points, slopes = calculus.each(
        lambda groups, *cut: solutions.closer(calculus.of_groups(groups), problem, x, *cut),
        groups,
        jnp.where(near[:, None], bundle.cuts.point[slots], x[None, :]),
        bundle.cuts.slope[slots],
    )
    converged &= weights.sum() >= (1 - problem.eps**0.5) * bundle.weights.sum()
    scale, weights = (
        solutions.size_of(bundle, x, result.fun.astype(x.dtype)),
        jnp.where(near, weights, 0),
    )
    multipliers = solutions.multipliers(problem, report)
    return Solution(x, scale, weights, points, slopes, near, multipliers, converged), groups
