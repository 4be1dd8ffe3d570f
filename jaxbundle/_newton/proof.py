"""The stopping test: how far the value may lie above the least one, by the smoothed function.

The gap is measured at every centre, and trusts that a minimizer lies within a plausible reach. A
narrow valley belies that. So a gap that is small enough must be confirmed by a probe: a Newton step
that is solved to the last digits, and may go as far as a slope can be told from rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import counter, dot
from .._core.problem import Minorant, Problem
from .._core.stored import stored
from . import systems
from .duals import Local
from .face import Face

# However steep f has been, a minimizer may lie this share of 1 + |x| away.
_LEAST_REACH = 0.01
# A slope within this many of its estimated rounding errors cannot be brought nearer to 0.
_BLUR = 4
# A slope below this many eps of the steepest one is taken for a direction that f ignores.
_FLAT = 0.25


@stored("minorant gap cuts")
class Proof(NamedTuple):
    minorant: Minorant
    gap: Array
    cuts: Array  # whether the minorant is sure to be one


class Gap(NamedTuple):
    """The two parts of the gap. New multipliers lower the first, and Newton steps the second."""

    error: Array  # E, by how much the smoothed function passes below f
    sloping: Array  # how far its tangent falls within reach
    blurred: Array  # how much further, by slopes as small as rounding. Only a probe can judge them.
    rounding: Array  # by how much the rounding of x moves f across the kinks that are met
    reach: Array
    proof: Proof


def _reach(problem: Problem, x: Array, units: Array, magnitude: Array) -> Array:
    """How far a minimizer may plausibly lie, along each coordinate.

    That is the way travelled by it or by the average coordinate, or as far as all must go together
    to change f by its whole size.
    """
    way = jnp.abs(x - problem.x0)
    common = jnp.maximum((way * units).mean(), magnitude / problem.size)
    return jnp.maximum(jnp.maximum(way, common / units), _LEAST_REACH * (1 + jnp.abs(x)))


def horizon(problem: Problem, gap: Gap, units: Array, aim: Array) -> Array:
    """How far a probe looks along each coordinate: until a slope of rounding would gain the aim."""
    return jnp.maximum(aim / (_FLAT * problem.eps * units), gap.reach * problem.size**0.5)


def measure(
    problem: Problem, x: Array, value: Array, local: Local, face: Face, units: Array, size: Array
) -> Gap:
    """Measure the gap at x, where f has this `value` and the magnitude `size`."""
    reach, steepness = _reach(problem, x, units, size), jnp.abs(face.residual)
    jitter, rounding = local.jitter(problem.eps * x * systems.signs(x.size, counter(), x))
    # The signs may cancel in some entries, so each is granted the mean as well.
    noise = _BLUR * (jitter + units * ((jitter / units).mean() + problem.eps))
    way = jnp.minimum(face.room, reach)
    sloping = dot(jnp.maximum(steepness - noise, 0), way) + face.error
    blurred = dot(jnp.minimum(steepness, noise), way)
    # Kinks with weights of both signs must not hide each other's gaps, and no misreading of f
    # may pass.
    error = jnp.maximum(jnp.abs(value - local.value), local.gaps.sum()) + local.doubt
    walls = face.room < reach
    dropped = jnp.where(walls, steepness * face.room, 0).sum() + face.error
    minorant = Minorant(x, local.value - dropped, jnp.where(walls, 0, face.residual))
    proof = Proof(minorant, error + sloping + blurred, local.cuts)
    return Gap(error, sloping, blurred, rounding, reach, proof)
