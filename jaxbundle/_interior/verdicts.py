"""The point to return, and the certificates that there is none."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, ratio
from .._model import trial
from .cones import across
from .model import diagonal_of, sizes, total
from .newton import Direction, System

# The share of its uncertainty by which a variable is moved to a bound or to 0.
_NEAR = 0.1
# A dual that must be 0 takes the whole way to its boundary, and up to this much with rounding.
_ON_BOUNDARY = 1.01
# A slope may be off by this many roundings of its terms. It must be well below the factor's ridge,
# since each step drifts along a lost direction by the slope over the ridge, and so adds to them.
_ROUNDINGS = 2
# Infeasibility is proved for every point within this many units.
_RADIUS = 1e8
# An unbounded ray is followed for this many units.
_FAR = 1e20
# A direction is a ray to this relative accuracy.
_STRAIGHT = 1e-9


def vertex(system: System, predictor: Direction) -> Array:
    """The end of the path: x after the whole predictor, exactly on its bounds and its zeros.

    The barrier leaves each variable uncertain by the root of mu over its curvature. It is taken to
    be at a bound or at 0 if it ends well within that distance.
    """
    problem = system.model.problem
    now = system.iterate.variables[: problem.size]
    x = now + predictor.variables[: problem.size]
    near, pinned = (
        _NEAR * jnp.sqrt(ratio(system.mu, diagonal[: problem.size]))
        for diagonal in (system.diagonal(), system.whole_diagonal)
    )
    # An equality may hold a variable close to 0, where no barrier feels it. That one stands still.
    x = jnp.where(jnp.abs(x) <= jnp.clip(_NEAR * jnp.abs(now), pinned, near), 0, x)
    for place in problem.box or ():
        x = jnp.where(jnp.abs(x - place) <= near, place, x)
    return x


def is_undecided(system: System, end: Array) -> Array:
    """Whether some variable falls toward 0 on the way to this `vertex`, but not all the way.

    A step or two more will tell where it belongs.
    """
    now = system.iterate.variables[: len(end)]
    return ((end != 0) & (jnp.abs(end) < (1 - _NEAR) * jnp.abs(now))).any()


def multipliers(system: System, predictor: Direction) -> list[Array]:
    """For each block, at the end of the path. A piece whose dual goes to 0 there has exactly 0."""
    found = []
    for part, s, y in zip(system.parts, predictor.slacks, predictor.duals, strict=True):
        dual = jnp.where(s < y, part.dual + part.scaling.over(y), 0)
        found.append(part.block.gathered(jnp.maximum(dual, 0)))
    each = zip(system.iterate.equalities, predictor.equalities, strict=True)
    for place, (y, change) in enumerate(each, len(system.model.lifted.groups)):
        found[place] += y + change
    return found


def is_dual_feasible(system: System) -> Array:
    """Whether the duals stay in their cones under the Newton correction that makes (1) exact."""
    zeros = jax.tree.map(jnp.zeros_like, system.residuals)
    step = system.direction(zeros._replace(dual=system.residuals.dual), zeros.primal)
    paces = [part.scaling.pace(y) for part, y in zip(system.parts, step.duals, strict=True)]
    return jnp.all(jnp.array([pace <= _ON_BOUNDARY for pace in paces], bool))


def _terms(system: System, scale: Array, drift: Array | float = 0.0) -> Array:
    """The sizes of what cancels in (1). Smooth terms are judged by their curvature."""
    v = system.iterate.variables
    bending = jnp.abs(diagonal_of(system.smooth, system.hessian, v))
    terms = abs(system.at.gradient) + jnp.sqrt(bending * (scale + (bending * drift**2).sum()))
    for part in system.parts:
        duals = across(part.dual) if part.block.signs else abs(part.dual).ravel()
        terms += part.jacobian.mapped(jnp.abs).back(duals, len(v))
    for block, y in zip(system.limits, system.iterate.equalities, strict=True):
        terms += block.jacobian.mapped(jnp.abs).back(abs(y), len(v))
    return terms


def lost_slopes(system: System, scale: Array) -> Array:
    """The rounding of (1)."""
    v = system.iterate.variables
    return jnp.finfo(v.dtype).eps * _terms(system, scale, v)


def hides_nothing(system: System, lost: Array) -> Array:
    """Whether f is level, but for the `lost` slopes, in any direction that the matrix has lost."""
    along, slope = system.hidden(system.residuals.dual)
    return slope <= _ROUNDINGS * dot(abs(along), lost)


def _grain(system: System, scale: Array) -> Array:
    """The slopes that the rounding of the data can cause."""
    return _ROUNDINGS * system.model.problem.eps * _terms(system, scale)


def tether(system: System, newton: Array, units: Array, scale: Array) -> Array:
    """0, unless the rounding of the data explains the slope along the Newton step.

    Weights that should sum to 1, say, then tilt a direction in which f is meant to be level.
    """
    grain = _grain(system, scale)
    tilted = jnp.abs(dot(system.residuals.dual, newton)) <= dot(grain, abs(newton))
    return jnp.where(tilted, grain / units, 0)


def is_infeasible(system: System, predictor: Direction, unit: Array) -> Array:
    """Farkas's lemma: a weighted sum of the constraints fails everywhere.

    If there is no feasible point the duals run away, and their direction gives the weights.
    """
    v, zero = system.iterate.variables, jnp.zeros((), unit.dtype)
    excess, rounding, slope = zero, zero, jnp.zeros_like(v)
    for part, z, y in zip(system.parts, system.at.pieces, predictor.duals, strict=True):
        if part.block.weight is None:
            y = part.scaling.over(y)
            y += part.unit * jnp.maximum(-part.cone.least(y), 0)
            excess, slope = excess + total([y * z]), slope + part.force(y, len(v))
            rounding += total([abs(y) * sizes(part.block, part.jacobian, v)])
    for block, y in zip(system.limits, predictor.equalities, strict=True):
        excess, slope = excess + dot(y, block.miss(v)), slope + block.jacobian.back(y, len(v))
        rounding += dot(abs(y), sizes(block, block.jacobian, v)[1])
    doubt = 4 * system.model.problem.eps * rounding + _RADIUS * dot(abs(slope), unit + abs(v))
    infeasible = excess > doubt
    for block in system.limits:  # nothing is below minus infinity
        infeasible |= jnp.isneginf(jnp.asarray(block.limits)).any()
    return infeasible


def diverges(step: Array, unit: Array) -> Array:
    return (jnp.abs(step) / unit).max() > _RADIUS


def far_along(system: System, step: Array, unit: Array) -> tuple[Array, Array]:
    """A point far along the step, and whether it meets the linear constraints."""
    problem, lengths = system.model.problem, jnp.abs(step) / unit
    ray = jnp.where(lengths > _STRAIGHT * lengths.max(), step, 0) * (_FAR / lengths.max())
    x = trial.clip(problem, (system.iterate.variables + ray)[: problem.size])
    if problem.rows is None:
        return x, jnp.asarray(True)
    normals, limits = (a.astype(x.dtype) for a in problem.rows)
    terms = dot(jnp.abs(normals), jnp.abs(x)) + jnp.abs(limits)
    return x, (dot(normals, x) - limits <= _STRAIGHT * terms).all()


def is_far_below(value: Array, far: Array, system: System, scale: Array) -> Array:
    """Whether the value at that point has kept falling all the way, by more than rounding."""
    rounding = dot(_grain(system, scale)[: len(far)], abs(far))
    return value < system.at.value - jnp.maximum(_STRAIGHT * _FAR * scale, rounding)
