"""Whether rounding can hide a lower value from the cuts that passed the stopping test.

Cuts whose slopes cancel prove nothing along a direction in which those slopes are lost in rounding.
In float32 that happens in ordinary fits, so there the cuts must resolve every direction.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core import platforms
from .._core.arrays import counter, dot, dot_of_sizes, entry, indicator, outer, ratio
from .._core.branches import either
from .._core.problem import Minorant, Problem
from . import gauge as gauges
from .bundle import Bundle
from .dual import Step
from .gauge import Accuracy, Gauge

# The error that rounding may add to a success, in `tol`. A success is false from 100 on.
_TOLERATED = 30
# In units of eps times the steepness: the rounding of a slope, and the least resolved slope.
_ROUNDING, _RESOLVED = 2, 20
# Along every direction the aggregate may keep this share of the slopes seen. What a parabola can
# then still fall is the square of that, as a share of f.
_UNCANCELLED = 0.01
# Directions are resolved one by one, by a call each at worst, in up to this many variables.
_MOST_VARIABLES = 250
# With an eps below this, a slope that is lost in rounding is too small to need that.
_FINE = 1e-10
# A cut whose error exceeds this many times the size of f says nothing of the slopes nearby.
_FAR = 10
# Smaller entries of a flat direction, as a share of its largest, are taken for 0.
_NEGLIGIBLE = 3e-3
# An exploring step could change f by this share of its size.
_EXPLORED = 0.25


class Finding(NamedTuple):
    sound: Array  # a stop may rest on these cuts
    exploring: Array  # if not, a call along `direction` may mend that
    direction: Array | None  # None where directions are not examined


def examine(
    problem: Problem,
    bundle: Bundle,
    centre: Minorant,
    gauge: Gauge,
    errors: Array,
    step: Step,
    levels: Accuracy,
    due: Array,
) -> Finding:
    """Examine the cuts, which have these errors, if that is `due`. Otherwise they are sound."""
    tolerated, value = _TOLERATED * levels.acceptable, centre.value
    # f would not come down to 0 by chance, so that value is taken for the minimum.
    due &= (jnp.abs(value) > tolerated) | (gauge.first_value <= 0)
    directed = problem.eps > _FINE and problem.size < min(bundle.capacity, _MOST_VARIABLES + 1)
    no, zeros = jnp.asarray(False), jnp.zeros_like(centre.point)

    def find() -> Finding:
        x, sizes = jnp.abs(centre.point), dot_of_sizes(step.weights, bundle.cuts.slope)
        nearby = jnp.maximum(_nearby(bundle, errors, levels), sizes + jnp.abs(centre.slope))
        steepness = gauges.steepness(gauge, value, nearby, lax.rsqrt(problem.tol))
        # Whether the rounding of the values is below what is to be proved.
        sharp = (ratio(problem.eps * steepness * x, tolerated) ** 2).sum() <= 1
        # A point that f cannot tell from the origin says nothing of the size of a minimizer.
        # Then f is taken to vary as it would over a unit, also if x has never gone that far.
        unit = indicator(dot(sizes, x) <= levels.magnitude, x)
        extent, varied = x + unit, gauges.magnitude(value, unit * sizes.sum())
        lost = problem.eps * sizes * extent
        allowed = jnp.maximum(tolerated, _TOLERATED * problem.tol * varied)
        if not directed:
            hidden = ratio(jnp.abs(step.slope) * extent + lost, allowed)
            return Finding(sharp & (dot(hidden, hidden) <= 1), no, None)
        harmless = problem.needs(due) & (lost <= allowed)
        found = _by_direction(problem, bundle, centre, step, steepness, harmless, levels)
        return Finding(sharp & found.sound, sharp & found.exploring, found.direction)

    return either(due, find, lambda: Finding(~no, no, zeros if directed else None))


def _nearby(bundle: Bundle, errors: Array, levels: Accuracy) -> Array:
    """The slopes where f is one aim up. On a parabola they grow as the root of the error."""
    telling = bundle.used & (errors <= _FAR * levels.magnitude)
    shares = jnp.where(telling, jnp.sqrt(ratio(levels.aim, errors + levels.aim)), 0)
    return (shares[:, None] * jnp.abs(bundle.cuts.slope)).max(0)


def _by_direction(
    problem: Problem,
    bundle: Bundle,
    centre: Minorant,
    step: Step,
    steepness: Array,
    harmless: Array,
    levels: Accuracy,
) -> Finding:
    """Whether the cuts resolve every direction, and if not, a step along the flattest."""
    units, slopes = ratio(1, steepness), jnp.where(bundle.used[:, None], bundle.cuts.slope, 0)
    factor = _ellipsoid(problem, centre.point, slopes, step, steepness, levels.magnitude)
    factor = _without_symmetries(factor, slopes * units[None, :], steepness, harmless, problem.eps)
    left, resolved = dot(step.slope * units, factor), _resolved(factor, problem.eps)
    widths = (factor**2).sum(1)
    axis = dot(indicator(widths == widths.max(), units), factor)
    flattest = ratio(_EXPLORED * levels.magnitude, widths.max()) * dot(factor, axis) * units
    return Finding(resolved & (dot(left, left) <= _UNCANCELLED**2), ~resolved, flattest)


def _ellipsoid(
    problem: Problem, x: Array, slopes: Array, step: Step, steepness: Array, magnitude: Array
) -> Array:
    """The factor B of the steps B u, |u| <= 1, over which no slope seen changes f by its size.

    The unit of each coordinate is magnitude / steepness. Constraints count as steep cuts.
    """
    widths = jnp.where(steepness > 0, 1 / (_ROUNDING * problem.eps), 0).astype(x.dtype)
    normal = step.slope - dot(step.weights, slopes)
    if problem.rows is not None:
        normals, limits = problem.rows
        normal -= dot(step.normals[: limits.size], normals)
        slack = jnp.abs(limits - dot(normals, x)) + problem.eps * dot(jnp.abs(normals), jnp.abs(x))
        slack += problem.eps * magnitude * dot(jnp.abs(normals), ratio(1, steepness))
        slopes = jnp.concatenate([slopes, normals * ratio(magnitude, slack)[:, None]])
    if problem.box is not None:
        lower, upper = problem.box
        # A variable is held on a bound only by a multiplier that is no rounding.
        held = jnp.abs(normal) > problem.eps**0.5 * steepness
        held &= jnp.minimum(x - lower, upper - x) * jnp.abs(normal) <= _UNCANCELLED * magnitude
        widths = jnp.fmin(jnp.where(held, 0, widths), (upper - lower) * steepness / magnitude)
    rows = slopes * ratio(1, steepness)[None, :]
    # The rounding of a steeper cut is larger in proportion.
    rows /= jnp.maximum(jnp.abs(rows).max(1), 1)[:, None]
    unit = jnp.eye(x.size, dtype=x.dtype)
    first = unit * widths[None, :]
    if platforms.target().fuses:
        return lax.scan(lambda factor, row: (_narrowed(factor, row), None), first, rows)[0]
    upper = jnp.linalg.qr(jnp.concatenate([rows * widths[None, :], unit]), mode="r")
    return lax.linalg.triangular_solve(upper, first)


def _narrowed(factor: Array, row: Array) -> Array:
    """The factor after the square of the row is added to the inverse of B B'."""
    image = dot(row, factor)
    root = jnp.sqrt(1 + dot(image, image))
    return factor - outer(dot(factor, image / root), image / (1 + root))


def _resolved(factor: Array, eps: float) -> Array:
    return (factor**2).sum() * (_RESOLVED * eps) ** 2 <= 1


def _without_symmetries(
    factor: Array, rows: Array, steepness: Array, harmless: Array, eps: float
) -> Array:
    """The ellipsoid, closed along the flat directions whose entries are 0, 1 and -1.

    Those come from the form of f: a function of differences, a softmax, an intercept beside all
    its dummies. Columns that are only nearly dependent give no such round numbers.
    """

    def close(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, index = carry
        direction = dot(factor, entry(factor, index))
        moving = jnp.abs(direction) > _NEGLIGIBLE * jnp.abs(direction).max()
        pattern = jnp.where(moving, jnp.sign(direction) * steepness, 0)
        rounding = _RESOLVED * eps * dot(jnp.abs(rows) + 1 / rows.shape[1], jnp.abs(pattern))
        flat = (jnp.abs(dot(rows, pattern)) <= rounding).all() & (harmless | ~moving).all()
        row = jnp.where(flat, ratio(pattern, jnp.abs(pattern).max()), 0)
        return _narrowed(factor, row), index + 1

    return lax.while_loop(
        lambda carry: (carry[1] < len(factor)) & ~_resolved(carry[0], eps) & harmless.any(),
        close,
        (factor, counter()),
    )[0]
