"""The stopping test: how far the value may lie above the least one, by the smoothed function."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot
from .._core.problem import Minorant, Problem
from .._core.stored import stored
from .duals import Local
from .face import Face


@stored("minorant gap cuts")
class Proof(NamedTuple):
    minorant: Minorant
    gap: Array
    cuts: Array  # whether the minorant is sure to be one


class Gap(NamedTuple):
    """The two parts of the gap. New multipliers lower the first, and Newton steps the second."""

    error: Array  # E, by how much the smoothed function passes below f
    sloping: Array  # how far its tangent falls within reach
    proof: Proof


def _reach(problem: Problem, x: Array, units: Array, magnitude: Array) -> Array:
    """How far a minimizer may plausibly lie, along each coordinate.

    That is the way travelled by it or by the average coordinate, or as far as all must go together
    to change f by its whole size.
    """
    way = jnp.abs(x - problem.x0)
    common = jnp.maximum((way * units).mean(), magnitude / problem.size)
    return jnp.maximum(jnp.maximum(way, common / units), jnp.abs(x) / 100)


def measure(
    problem: Problem, x: Array, value: Array, local: Local, face: Face, units: Array, size: Array
) -> Gap:
    """`value` is that of f at x, and `size` its magnitude."""
    reach, steepness = _reach(problem, x, units, size), jnp.abs(face.residual)
    sloping = dot(steepness, jnp.minimum(face.room, reach)) + face.error
    # Kinks with weights of both signs must not hide each other's gaps, and no misreading of f
    # may pass.
    error = jnp.maximum(jnp.abs(value - local.value), local.gaps.sum()) + local.doubt
    walls = face.room < reach
    dropped = jnp.where(walls, steepness * face.room, 0).sum() + face.error
    minorant = Minorant(x, local.value - dropped, jnp.where(walls, 0, face.residual))
    return Gap(error, sloping, Proof(minorant, error + sloping, local.cuts))
