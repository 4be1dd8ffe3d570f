"""The tangents of the minimizer and the value, from the cuts of the final bundle."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import compat, memory
from .._core.arrays import dot
from .._core.problem import Problem
from .._methods.parts.base import Report
from .._result import Result
from . import solution as solutions
from .calculus import Calculus, Tangents
from .change import Change
from .guards import refused, vouched
from .lanes import one_by_one
from .refinement import refine
from .solution import Solution

# Up to this many variables, the value's derivative can afford the minimizer's n x n system.
_SMALL = 200


def tangents(
    calculus: Calculus, problem: Problem, result: Result, report: Report, change: Change
) -> Tangents:
    solution, causes = solutions.find(calculus, problem, result, report), change.causes

    def probed(found: Solution) -> tuple[Array, Array, Array]:
        return _changes(calculus, problem, found, change.arbitrary(problem, calculus.data))[:3]

    def refined(causes: list[Array]) -> Tangents:
        found, response, sound, valued = one_by_one(
            lambda: refine(calculus, problem, solution, probed)
        )
        moving = change.with_causes(causes)
        d_value, d_gradient, d_gaps, steady = _changes(calculus, problem, found, moving)
        d_x = vouched(sound & steady, response(d_gradient, d_gaps), causes)
        return Tangents(d_x, d_value, found.x, valued & steady)

    if calculus.rough(problem) and calculus.twice and problem.size <= _SMALL:
        return refined(causes)
    system, remedy = (problem.size,) * 2, "Differentiate res.fun alone, or use SemismoothNewton()"
    if message := memory.objection("the derivative of res.x", system, solution.x.dtype, remedy):
        d_x = refused(message, solution.x, causes)
    elif calculus.twice:
        # Recomputed in the backward pass, so that a gradient of the value alone never builds it.
        d_x = compat.recomputed(lambda causes: refined(causes).x, causes)
    else:
        d_x = vouched(jnp.asarray(False), jnp.zeros_like(solution.x), causes)
    d_value, _, _, steady = _changes(calculus, problem, solution, change)
    return Tangents(d_x, d_value, solution.x, solution.converged & steady)


class _Changes(NamedTuple):
    """What a change of the data does while x stands still."""

    value: Array
    gradient: Array
    gaps: Array  # of the pieces, then of the inequalities
    steady: Array  # whether the points were found in the same pieces again


def _changes(calculus: Calculus, problem: Problem, solution: Solution, change: Change) -> _Changes:
    x, points, weights = solution.x, solution.points, solution.weights

    def pieces(data: list[Any]) -> tuple[tuple[Array, Array], Array]:
        if calculus.twice:
            values, slopes = calculus.each(lambda y: calculus.first_order(data, y), points)
        else:
            values = calculus.each(lambda y: calculus.value(data, y), points)
            slopes = calculus.each(calculus.slope, points)
        return (values + (slopes * (x[None, :] - points)).sum(1), dot(weights, slopes)), slopes

    (d_heights, d_gradient), slopes = calculus.jvp(pieces, calculus.data, change.data)
    d_value, shift = dot(weights, d_heights), change.shift(problem)
    d_excess = jax.jvp(lambda problem: solutions.excess(problem, x), (problem,), (shift,))[1]
    if shift.rows is not None:
        d_gradient += dot(solution.multipliers[: shift.rows.limits.size], shift.rows.normals)
    return _Changes(
        d_value + dot(solution.multipliers, d_excess),
        d_gradient,
        jnp.concatenate([d_heights - d_value, d_excess]),
        solutions.steady(problem, solution, slopes),
    )
