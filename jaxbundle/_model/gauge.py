"""Measure the scales of a problem, as the oracle reveals them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, norm, ratio
from .._core.problem import Answer, Minorant, Problem
from .._core.stored import stored

# The aim counts only this share of f's variation, which a distant start inflates.
FINE = 1e-3
# A rise of f is tame up to this many times the scale of f that is known without it.
_TAME = 10
# Coordinates count alike in a distance while their lengths differ by less than this factor, since
# a length is known only roughly.
_ALIKE = 10


@stored("first_value lowest variation steepest")
class Gauge(NamedTuple):
    first_value: Array
    lowest: Array
    variation: Array  # the fall from f(x0), or a larger rise seen before the first fall
    steepest: Array  # the largest size of each entry of the subgradients seen


class Accuracy(NamedTuple):
    """These are the levels of the value's error at one point."""

    aim: Array  # what `tol` asks for
    acceptable: Array  # what still counts as success where rounding forbids the aim
    rounding: Array  # the rounding error of the value itself
    magnitude: Array  # the 1 + |f| of the relative error


class Axes(NamedTuple):
    """These say how much each coordinate counts in the distance from a cut to the centre."""

    weights: Array  # from 0 to 1
    felt: Array  # whether f has shown a slope along it


def start(answer: Answer) -> Gauge:
    return Gauge(answer.value, answer.value, jnp.zeros_like(answer.value), jnp.abs(answer.slope))


def credible_rise(problem: Problem, centre: Minorant, answer: Answer) -> Array:
    """Return the most that the step to this answer can show of the variation of f.

    A start near a minimum of 0 leaves only a rise to measure f by. But a step that multiplies a
    variable, such as an amplitude of 1e-9, makes any f look large. Then f is measured at the
    centre: by its value, or by the rounding of the parabola that has its value and its slope.
    """
    x, size = jnp.abs(centre.point), jnp.abs(centre.value)
    modest = (jnp.abs(answer.point - centre.point) <= x).all()
    linear = dot(jnp.abs(centre.slope), x)
    rounding = problem.eps * linear * ratio(linear, size)
    return jnp.where(modest | (size == 0), jnp.inf, _TAME * (size + rounding / problem.tol))


def update(gauge: Gauge, answer: Answer, credible: Array | float = jnp.inf) -> Gauge:
    """Take in an answer. Until f first falls, a rise counts as far as it is `credible`.

    A wild trial point says nothing about f near the solution, and must not loosen the test.
    """
    rise, fallen = answer.value - gauge.first_value, gauge.lowest < gauge.first_value
    tame = answer.finite & ((rise <= _TAME * gauge.variation) | (~fallen & (rise <= credible)))
    change = jnp.where(fallen | (rise < 0), -rise, jnp.minimum(rise, credible))
    return gauge._replace(
        lowest=jnp.where(tame, jnp.minimum(gauge.lowest, answer.value), gauge.lowest),
        variation=jnp.maximum(gauge.variation, jnp.where(answer.finite, change, 0)),
        steepest=jnp.maximum(gauge.steepest, jnp.where(tame, jnp.abs(answer.slope), 0)),
    )


def magnitude(value: Array, variation: Array) -> Array:
    """Return the 1 + |f| of the relative error.

    The 1 shrinks with the variation of f, so that a function multiplied by 1e-8 is solved as well
    as the function itself.
    """
    return jnp.abs(value) + jnp.minimum(jnp.abs(variation), 1)


def accuracy(problem: Problem, gauge: Gauge, point: Array, value: Array, slope: Array) -> Accuracy:
    """Return the tolerance in absolute terms."""
    rounding = problem.eps * (jnp.abs(value) + dot(jnp.abs(slope), jnp.abs(point)))
    size = magnitude(value, gauge.variation)
    acceptable, wanted = problem.tol * size, problem.tol * magnitude(value, FINE * gauge.variation)
    aim = jnp.maximum(wanted, jnp.minimum(acceptable, 100 * rounding))
    return Accuracy(aim, acceptable, rounding, size)


def reach(problem: Problem, gauge: Gauge, point: Array, magnitude: Array, slopes: Array) -> Array:
    """Return how far a minimizer may plausibly lie, along each coordinate.

    That is the way travelled, plus the distance over which the steepest slope seen would change f
    by its whole size. Neither depends on the units of x or f, nor on a step size that may have
    collapsed. A valley may run across the coordinates, so each is granted the longest way of any,
    measured in f. There a wall counts only as far as the `slopes` around the point bear it out.
    """
    way, limit = jnp.abs(point - problem.x0), _extent(problem, point) / problem.eps
    longest = (way * jnp.minimum(gauge.steepest, problem.eps**-0.4 * slopes)).max()
    far = ratio(magnitude + longest, gauge.steepest)
    return jnp.maximum(way, jnp.minimum(far, limit))


def axes(problem: Problem, gauge: Gauge, point: Array) -> Axes:
    """Weigh each coordinate by its length, relative to the shortest.

    The length of a coordinate is the way over which it changes f by its size, and at most its own
    size. Unweighted, a long coordinate would look far from every cut, however little f changed.
    """
    size = jnp.abs(gauge.first_value) + gauge.variation
    lengths = 1 + jnp.maximum(jnp.abs(problem.x0), jnp.abs(point))
    lengths = jnp.minimum(lengths, ratio(size, jnp.where(size > 0, gauge.steepest, 0), jnp.inf))
    felt = gauge.steepest > 0
    return Axes(jnp.where(felt, jnp.minimum(ratio(_ALIKE * lengths.min(), lengths, 1), 1), 1), felt)


def steepness(gauge: Gauge, value: Array, nearby: Array, most: Array | float) -> Array:
    """Return how large the terms of a subgradient may be: 1 to `most` times the slopes `nearby`.

    Near a minimizer the terms may cancel, but their rounding stays.
    """
    # Where f has varied by less than its size, a parabola is steeper than any slope seen.
    unseen = jnp.sqrt(jnp.maximum(ratio(jnp.abs(value), gauge.variation), 1))
    return jnp.maximum(nearby, jnp.minimum(gauge.steepest * unseen, most * nearby))


def least_reach(
    problem: Problem, point: Array, magnitude: Array, local: Array, slopes: Array
) -> Array:
    """Return a reach over which `slopes` of these sizes must cancel, unless they are negligible.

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
    """Return a length for the first step: the way to f = 0, kept within reason."""
    size, steepness = norm(answer.point), norm(answer.slope)
    # A large variable that the step hardly moves is no reason for a long step.
    moved = dot(jnp.abs(answer.point), ratio(jnp.abs(answer.slope), steepness, 1))
    moved = jnp.minimum(moved, size)
    guess = ratio(jnp.abs(answer.value), steepness)
    guess = jnp.where(guess > 0, guess, jnp.where(moved > 0, moved, 1) / 10)
    guess = jnp.clip(guess, moved / 100, jnp.maximum(size, 1) * (100 if problem.convex else 1))
    return guess if problem.convex else guess / 2
