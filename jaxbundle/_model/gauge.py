"""The scales of a problem, as the oracle reveals them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, norm, ratio
from .._core.problem import Answer, Problem
from .._core.stored import stored

# The aim counts only this share of f's variation, which a distant start inflates.
FINE = 1e-3


@stored("first_value lowest variation steepest")
class Gauge(NamedTuple):
    first_value: Array
    lowest: Array
    variation: Array  # the fall from f(x0), or a larger rise seen before the first fall
    steepest: Array  # the largest size of each entry of the subgradients seen


class Accuracy(NamedTuple):
    """Levels of the value's error at one point."""

    aim: Array  # what `tol` asks for
    acceptable: Array  # what still counts as success where rounding forbids the aim
    rounding: Array  # the rounding error of the value itself
    magnitude: Array  # the 1 + |f| of the relative error


def start(answer: Answer) -> Gauge:
    return Gauge(answer.value, answer.value, jnp.zeros_like(answer.value), jnp.abs(answer.slope))


def update(gauge: Gauge, answer: Answer) -> Gauge:
    """A wild trial point says nothing about f near the solution, and must not loosen the test."""
    rise, fallen = answer.value - gauge.first_value, gauge.lowest < gauge.first_value
    tame = answer.finite & ((rise <= 10 * gauge.variation) | ~fallen)
    change = jnp.where(tame, jnp.where(fallen, -rise, jnp.abs(rise)), 0)
    return gauge._replace(
        lowest=jnp.where(tame, jnp.minimum(gauge.lowest, answer.value), gauge.lowest),
        variation=jnp.maximum(gauge.variation, change),
        steepest=jnp.maximum(gauge.steepest, jnp.where(tame, jnp.abs(answer.slope), 0)),
    )


def magnitude(value: Array, variation: Array) -> Array:
    """The 1 + |f| of the relative error.

    The 1 shrinks with the variation of f, so that a function multiplied by 1e-8 is solved as well
    as the function itself.
    """
    return jnp.abs(value) + jnp.minimum(jnp.abs(variation), 1)


def accuracy(problem: Problem, gauge: Gauge, point: Array, value: Array, slope: Array) -> Accuracy:
    """The tolerance in absolute terms."""
    rounding = problem.eps * (jnp.abs(value) + dot(jnp.abs(slope), jnp.abs(point)))
    size = magnitude(value, gauge.variation)
    acceptable, wanted = problem.tol * size, problem.tol * magnitude(value, FINE * gauge.variation)
    aim = jnp.maximum(wanted, jnp.minimum(acceptable, 100 * rounding))
    return Accuracy(aim, acceptable, rounding, size)


def reach(problem: Problem, gauge: Gauge, point: Array, magnitude: Array, slopes: Array) -> Array:
    """How far a minimizer may plausibly lie, along each coordinate.

    That is the way travelled, plus the distance over which the steepest slope seen would change f
    by its whole size. Neither depends on the units of x or f, nor on a step size that may have
    collapsed. A valley may run across the coordinates, so each is granted the longest way of any,
    measured in f. There a wall counts only as far as the `slopes` around the point bear it out.
    """
    way, limit = jnp.abs(point - problem.x0), _extent(problem, point) / problem.eps
    longest = (way * jnp.minimum(gauge.steepest, problem.eps**-0.4 * slopes)).max()
    far = ratio(magnitude + longest, gauge.steepest)
    return jnp.maximum(way, jnp.minimum(far, limit))


def steepness(gauge: Gauge, value: Array, nearby: Array, most: Array | float) -> Array:
    """How large the terms of a subgradient may be: from the slopes `nearby` to `most` times those.

    Near a minimizer the terms may cancel, but their rounding stays.
    """
    # Where f has varied by less than its size, a parabola is steeper than any slope seen.
    unseen = jnp.sqrt(jnp.maximum(ratio(jnp.abs(value), gauge.variation), 1))
    return jnp.maximum(nearby, jnp.minimum(gauge.steepest * unseen, most * nearby))


def least_reach(
    problem: Problem, point: Array, magnitude: Array, local: Array, slopes: Array
) -> Array:
    """A reach over which `slopes` of these sizes must cancel to pass, unless they are negligible.

    A wall seen once, as of a root at 0, must not hide a slope that is still there. A `local`
    test asks only about the slope at the point, so the way to it does not count.
    """
    cancelling = ratio(1e3 * problem.tol * magnitude, slopes)
    return jnp.minimum(
        cancelling, jnp.where(local, 1 + jnp.abs(point), _extent(problem, point)) / 100
    )


def _extent(problem: Problem, point: Array) -> Array:
    return 1 + (jnp.abs(point - problem.x0) + jnp.abs(point)).max()


def first_length(problem: Problem, answer: Answer) -> Array:
    """A length for the first step: the way to f = 0, kept within reason."""
    size = norm(answer.point)
    guess = ratio(jnp.abs(answer.value), norm(answer.slope))
    unit = jnp.where(size > 0, size, 1)
    guess = jnp.where(guess > 0, guess, unit / 10)
    guess = jnp.clip(guess, size / 100, jnp.maximum(size, 1) * (100 if problem.convex else 1))
    return guess if problem.convex else guess / 2
