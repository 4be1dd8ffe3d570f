"""The stopping test: how far the value may lie above the least one, by the smoothed function.

The gap is measured at every centre, and trusts that a minimizer lies within a plausible reach. A
narrow valley belies that. So a gap that is small enough must be confirmed by a probe: a Newton step
that is solved to the last digits, and may go as far as a slope can be told from rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, dot, norm, ratio
from .._core.problem import Minorant, Problem
from .._core.stored import stored
from . import systems
from .duals import Local
from .face import Face

# However steep f has been, a minimizer may lie this share of 1 + |x| away.
_LEAST_REACH = 0.01
# A slope within this many of its estimated rounding errors cannot be brought nearer to 0.
_BLUR = 4
# An estimate of rounding may be too small by this factor.
_CANCELLED = 100
# A probe heeds slopes down to this many eps of the steepest, so that one which is lost in rounding
# proves nothing. Only float64 has room for a limit above rounding, for condition numbers to 1e9.
_FAINT, _FAINTEST = 0.02, 3e-12
# A symmetry of f is a direction of whole numbers up to this size.
_GRID = 64


@stored("minorant gap cuts")
class Proof(NamedTuple):
    minorant: Minorant
    gap: Array
    cuts: Array  # whether the minorant is sure to be one


class Gap(NamedTuple):
    """The two parts of the gap. New multipliers lower the first, and Newton steps the second."""

    error: Array  # E, by how much the smoothed function passes below f
    sloping: Array  # how far its tangent falls within reach
    doubtful: Array  # its further fall, far away or by slopes of rounding, which a probe must judge
    rounding: Array  # by how much the rounding of x may raise f
    noise: Array  # the rounding error inside f
    blur: Array  # that of its slopes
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
    """How far a probe looks along each coordinate: until the faintest slope would gain the aim."""
    faintest = max(_FAINT * problem.eps, _FAINTEST) * units
    return jnp.maximum(aim / faintest, gap.reach * problem.size**0.5)


def without_symmetry(
    problem: Problem, local: Local, face: Face, direction: Array, units: Array, size: Array
) -> tuple[Array, Face]:
    """Whether a probe has only followed the rounding along a symmetry of f; the face without that.

    A shift of all prices, or of an intercept against its dummies, leaves f as it is. Unlike a
    narrow valley, such a direction is still flat when it is rounded to a few digits.
    """
    whole = jnp.round(_GRID * ratio(direction, jnp.abs(direction).max()))
    other = whole * jnp.cos(lax.iota(whole.dtype, len(whole)))
    image, usual = local.product(whole), local.product(other)
    slope, blur = dot(face.residual, whole), _BLUR * problem.eps
    flat = norm(image / units) < blur * problem.size**0.5 * norm(usual / units)
    flat &= jnp.abs(slope) <= _BLUR * blur * jnp.sqrt(size * jnp.abs(dot(other, usual)))
    length = norm(units * whole)
    residual = face.residual - ratio(slope, length) * units * ratio(units * whole, length)
    return flat, face._replace(residual=residual)


def _noise(problem: Problem, exact: Minorant, jitter: Array, units: Array) -> Array:
    """The slopes that rounding accounts for. `jitter` is the effect of rounding x."""
    size = jnp.abs(jitter)
    # The signs of the jitter may cancel in some entries.
    size += jnp.minimum(units * (size / units).mean(), _CANCELLED * size)
    return _BLUR * (size + problem.eps * jnp.abs(exact.slope))


def measure(
    problem: Problem, exact: Minorant, local: Local, face: Face, units: Array, size: Array
) -> Gap:
    """Measure the gap where the oracle gave the answer `exact`, and f has the magnitude `size`."""
    x, value, _ = exact
    reach, steepness = _reach(problem, x, units, size), jnp.abs(face.residual)
    last_bits = problem.eps * x * systems.signs(counter(), x)
    jitter, at_kinks = local.jitter(last_bits)
    bend = jnp.abs(dot(jitter, last_bits))
    # The noise of the value has two bounds, for squares and for kinks.
    noise = jnp.minimum(jnp.sqrt(bend * size), problem.eps * dot(units, jnp.abs(x)))
    blur = _noise(problem, exact, jitter, units)
    clear = jnp.maximum(steepness - blur, 0)
    # After a start at the solution all slopes seen are tiny, and the reach is absurd.
    near = jnp.minimum(reach, jnp.maximum(jnp.abs(x - problem.x0), 1 + jnp.abs(x)))
    sloping = dot(clear, jnp.minimum(face.room, near)) + face.error
    doubtful = dot(steepness, jnp.minimum(face.room, reach)) + face.error - sloping
    # Kinks with weights of both signs must not hide each other's gaps, and no misreading of f
    # may pass.
    error = jnp.maximum(jnp.abs(value - local.value), local.gaps.sum()) + local.doubt
    walls = face.room < reach
    dropped = jnp.where(walls, steepness * face.room, 0).sum() + face.error
    minorant = Minorant(x, local.value - dropped, jnp.where(walls, 0, face.residual))
    proof = Proof(minorant, error + sloping + doubtful, local.cuts)
    return Gap(error, sloping, doubtful, at_kinks.sum() + bend, noise, blur, reach, proof)
