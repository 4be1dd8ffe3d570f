"""A backtracking search along a Newton step, and the radius that follows it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, ratio
from .._core.problem import Problem
from .._core.stored import stored
from .face import Face

# The share of the predicted fall that a step must achieve (Armijo 1966).
_ARMIJO = 1e-4
# A step is cut to between these shares of its length.
SHORTEST, _LONGEST = 0.1, 0.5
# The search is lost at this share of the step.
_LOST = 1e-8
# Two values may differ by this many of their rounding errors.
NOISE = 8
# The radius grows by this factor after a whole step, up to this many times its length. After a
# shortened one it is this many times the share that was taken, which counts as at least this.
_GROWTH = 10
_AHEAD = 1e3
_SLACK = 3
_LEAST = 0.003


@stored("point value gradient face noise")
class Centre(NamedTuple):
    """Where a search starts, on the smoothed function."""

    point: Array
    value: Array
    gradient: Array
    face: Face
    noise: Array  # the rounding error of the value


class Trial(NamedTuple):
    accepted: Array
    predicted: Array  # the fall by the gradient at the centre
    shorter: Array  # the share of the step to try next


def judge(centre: Centre, point: Array, value: Array, gradient: Array, finite: Array) -> Trial:
    step, rise = point - centre.point, value - centre.value
    predicted = -dot(centre.gradient, step)
    before = dot(centre.face.gradient, step)
    after = before + dot(gradient - centre.gradient, step)
    falls = (predicted > 0) & (rise <= -_ARMIJO * predicted)
    # Below the rounding of the values, slopes decide (Hager and Zhang 2005, (4.1)).
    blurred = jnp.abs(rise) <= centre.noise
    accepted = finite & jnp.where(blurred, (before < 0) & (after <= -0.8 * before), falls)
    parabola = ratio(predicted, 2 * (rise + predicted))
    shorter = jnp.where(blurred, ratio(before, before - after), parabola)
    shorter = jnp.where(finite, jnp.clip(shorter, SHORTEST, _LONGEST), SHORTEST)
    return Trial(accepted, predicted, shorter)


def lost(problem: Problem, centre: Centre, step: Array, share: Array) -> Array:
    """Whether a step is too short to try."""
    return ~(share >= _LOST) | (jnp.abs(step) <= problem.eps * jnp.abs(centre.point)).all()


def radius(last: Array, share: Array, taken: Array) -> Array:
    """The radius after this share of a step, which had the length `taken`."""
    longer = jnp.clip(_AHEAD * taken, last, _GROWTH * last)
    return jnp.where(share == 1, longer, _SLACK * jnp.maximum(share, _LEAST) * last)
