"""A primal active-set method, which goes on from the weights and the factor of an earlier solve.

The sum s and its image W s follow the weights by increments, and the costs come from the vectors
themselves. So the factor only steers: each step corrects the rounding of those before it.

`advance` makes a fixed number of pivots. The caller owns the one loop around it, and may change
the linear term there. On a GPU each trip of such a loop waits for the host.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core import platforms
from .._core.arrays import blank, counter, dot, entry, nearly_argmin, ratio
from .._core.branches import either, seldom
from . import factor as factors
from .factor import AnyFactor
from .program import Program, feasible, normalized, positions, prices

# Full Newton steps on one face after which the factor is held to be worn.
_REFINEMENTS = 3
# Pivots in one `advance`.
_BLOCK = 6
# New factors after which a solve gives up.
_REBUILDS = 2
# The largest tolerance.
_ROUGHEST = 0.5
# A shortcut takes eps to this power of a cost or a step for nothing. That leaves most digits.
_MISSED = 0.25

# What comes next: take a weight of the support into the factor; price the weights; step on a
# smaller face; rebuild the factor; or nothing.
_GROW, _PRICE, _STEP, _WORN, _OPTIMAL, _FAILED = range(6)


class Point(NamedTuple):
    weights: Array  # always feasible
    total: Array  # s
    image: Array  # W s
    moved: Array  # the change of the weights that `total` and `image` have yet to follow
    costs: Array  # right on the members
    ahead: Array | None  # the next step, or 0 if it is not known; None without shortcuts
    rounding: Array  # of <s, W s> + <c, w>
    phase: Array
    refinements: Array
    pivots: Array  # since the last start or new factor


class Solution(NamedTuple):
    point: Point
    factor: AnyFactor
    rebuilds: Array

    @property
    def finished(self) -> Array:
        return self.point.phase >= _OPTIMAL

    @property
    def optimal(self) -> Array:
        return self.point.phase == _OPTIMAL

    def rounding(self, program: Program) -> Array:
        """Of <s, W s> + <c, w>. A vector much longer than the members feels more than they do."""
        costs = jnp.where(program.groups.pick(program.used, False), self.point.costs, 0)
        point, felt = self.point, -costs.min()
        if self.factor.large:
            # What the tolerance let pass is no rounding.
            value = dot(point.total, point.image) + dot(point.weights, program.linear)
            tolerance = _relaxed(program, point, self.factor).tolerance
            felt -= tolerance * jnp.abs(value) / program.groups.count
        return jnp.maximum(point.rounding, felt / 4)

    def weights(self, program: Program) -> Array:
        return normalized(program.groups, self.point.weights)


def start(program: Program, guess: Array, factor: AnyFactor | None = None) -> Solution:
    """Begin at any guess. A factor is trusted only if each of its members has kept some weight."""
    weights, groups = feasible(program, guess), program.groups
    if factor is None:
        factor = factors.blank(guess.size, program.vectors.dimension, guess.dtype)
    bare = groups.pick(groups.sums(jnp.where(factor.members, weights, 0)) == 0, False)
    fits = factor.fits & ~jnp.where(factor.members, weights == 0, bare & program.used).any()
    phase = jnp.where(fits, counter(_PRICE), _WORN)
    total, image = blank(program.vectors.combine, weights)
    # Shortcuts pay where many bounds make the factor large and the pivots many.
    ahead = jnp.zeros_like(weights) if isinstance(factor, factors.Narrow) else None
    point = Point(
        weights, total, image, weights, weights, ahead, total[0], phase, counter(), counter()
    )
    return Solution(point, factor, counter())


def reopened(solution: Solution, changed: Array) -> Solution:
    """A finished solution as the start for another linear term, if that has `changed`."""
    point = solution.point
    point = point._replace(
        phase=jnp.where(changed, jnp.where(solution.optimal, counter(_PRICE), _WORN), point.phase),
        refinements=jnp.where(changed, 0, point.refinements),
    )
    return Solution(point, solution.factor, jnp.where(changed, 0, solution.rebuilds))


def minimize(program: Program, guess: Array, factor: AnyFactor | None = None) -> Solution:
    return lax.while_loop(
        lambda solution: ~solution.finished,
        lambda solution: advance(program, solution),
        start(program, guess, factor),
    )


def advance(program: Program, solution: Solution) -> Solution:
    """Some pivots, after a new factor if one is due."""
    point, factor, rebuilds = solution
    worn, weights = point.phase == _WORN, point.weights
    # A small factor grows row by row in the pivots, which needs no further code and no library.
    rebuild = factors.by_cholesky if factor.large else factors.anchored
    factor = seldom(worn, lambda factor: rebuild(program, weights, factor), factor)
    weights = jnp.where(worn, normalized(program.groups, weights), weights)
    point = point._replace(
        weights=weights,
        total=jnp.where(worn, 0, point.total),
        image=jnp.where(worn, 0, point.image),
        moved=jnp.where(worn, weights, point.moved),
        phase=jnp.where(worn, _GROW, point.phase),
        refinements=jnp.where(worn, 0, point.refinements),
        pivots=jnp.where(worn, 0, point.pivots),
    )
    rebuilds += worn.astype(jnp.int32)
    # In step, a loop's counter and copies would be a third of a small pivot's launches.
    unroll = platforms.target().in_step and not factor.large
    point, factor = lax.fori_loop(
        0, _BLOCK, lambda _, c: _pivot(program, *c), (point, factor), unroll=unroll
    )
    failed = (point.phase == _WORN) & (rebuilds >= _REBUILDS)
    point = point._replace(phase=jnp.where(failed, _FAILED, point.phase))
    return Solution(point, factor._replace(fits=~failed), rebuilds)


def _pivot(program: Program, point: Point, factor: AnyFactor) -> tuple[Point, AnyFactor]:
    """Let the best weight enter; step on the face; drop a weight that blocks the step."""
    none = counter(-1)
    point, entering, row, flat = either(
        point.phase <= _PRICE,
        lambda: _enter(program, point, factor),
        lambda: (point, none, point.costs, jnp.asarray(False)),
    )
    factor = factors.bordered(factor, entering, row)
    point, leaving = either(
        point.phase == _STEP, lambda: _step(point, factor, entering, flat), lambda: (point, none)
    )
    factor, ahead = factors.without(factor, leaving, point.ahead)
    if point.ahead is not None and ahead is not None:
        # A step that has mostly cancelled is rounding, and would lead off the simplex.
        least = jnp.finfo(ahead.dtype).eps ** _MISSED * jnp.abs(point.ahead).max()
        ahead = jnp.where(jnp.abs(ahead).max() > least, ahead, 0)
    return point._replace(ahead=ahead), factor


def _enter(program: Program, point: Point, factor: AnyFactor) -> tuple[Point, Array, Array, Array]:
    """The weight that enters, or -1; its row of the factor; and whether that has no curvature."""
    growing = point.phase == _GROW
    point, entering = either(
        growing, lambda: (point, _lacking(point, factor)), lambda: _price(program, point, factor)
    )
    row, share = either(
        entering >= 0,
        lambda: factors.row_for(program, factor, point.weights, entering),
        lambda: (point.costs, jnp.zeros_like(point.rounding)),
    )
    # A dependent vector needs a step at once, and so the costs.
    grown = growing & ~factors.clear(share)
    point = point._replace(phase=jnp.where(grown, _PRICE, point.phase))
    entering = jnp.where(grown, -1, entering)
    if point.ahead is not None:
        # From the minimum of the old face, the step goes along the new row.
        alone = (entering >= 0) & ~(factor.members & (point.costs != 0)).any()
        point = point._replace(
            ahead=jnp.where(alone & factors.clear(share), -dot(row, point.costs) * row, 0)
        )
    return point, entering, row, (entering >= 0) & (share == 0)


def _lacking(point: Point, factor: AnyFactor) -> Array:
    """The heaviest weight of the support that is no member, or -1."""
    lacking = (point.weights > 0) & ~factor.members
    heaviest = nearly_argmin(jnp.where(lacking, 1 / (1 + point.weights), jnp.inf))
    return jnp.where(entry(lacking, heaviest), heaviest, -1)


def _relaxed(program: Program, point: Point, factor: AnyFactor) -> Program:
    """A long solve settles for less where pivots are dear, since the last ones gain least."""
    if not factor.large:
        return program
    grown = program.tolerance * (1 + point.pivots.astype(point.weights.dtype))
    return program._replace(tolerance=jnp.minimum(grown, _ROUGHEST))


def _price(program: Program, point: Point, factor: AnyFactor) -> tuple[Point, Array]:
    """Fresh costs, and the weight outside the face that should enter, or -1."""
    total, image = program.vectors.combine(point.moved)
    total, image = point.total + total, point.image + image
    costs, margins, rounding = prices(_relaxed(program, point, factor), point.weights, image)
    on_face = ~(factor.members & ~(jnp.abs(costs) <= margins)).any()
    held = point.weights > 0
    wanted = program.used & ~factor.members & (held | (costs < -margins))
    # What is left of the support comes first; then the steepest edge, with a guess at its length.
    edges = program.vectors.lengths + dot(point.weights, program.vectors.lengths)
    best = nearly_argmin(jnp.where(wanted, jnp.where(held, 0, ratio(edges, costs)), jnp.inf))
    settled = jnp.asarray(False)
    if point.ahead is not None:
        # What the steps have missed needs no step of its own until it could mislead.
        slopes = ratio(costs, edges)
        missed = jnp.where(factor.members, jnp.abs(slopes), 0).max()
        settled = missed < jnp.finfo(costs.dtype).eps ** _MISSED * -entry(slopes, best)
    # After a warm start the newest vector nearly always enters, so do not wait for the face.
    enters = entry(wanted, best) & (on_face | settled | entry(held, best) | (point.pivots == 0))
    refinements = jnp.where(enters, 0, point.refinements + 1)
    spent = (refinements > _REFINEMENTS) | (point.pivots > 4 * costs.size + 16)
    phase = jnp.where(on_face & ~enters, counter(_OPTIMAL), jnp.where(spent, _WORN, counter(_STEP)))
    # Rounding in very unequal rows may have led off the simplex.
    astray = jnp.abs(program.groups.pick(program.groups.sums(point.weights), 1) - 1).max()
    phase = jnp.where(astray > jnp.finfo(astray.dtype).eps ** 0.5, _WORN, phase)
    enters &= phase == _STEP
    if point.ahead is not None:
        costs = jnp.where(enters & settled & factor.members, 0, costs)
    point = point._replace(total=total, image=image, moved=jnp.zeros_like(costs), costs=costs)
    point = point._replace(rounding=rounding, phase=phase, refinements=refinements)
    return point, jnp.where(enters, best, -1)


def _step(point: Point, factor: AnyFactor, entering: Array, flat: Array) -> tuple[Point, Array]:
    """The Newton step on the face as far as the weights allow, and the one that leaves, or -1.

    If the newest row is `flat`, the step goes down along it until a weight leaves.
    """

    def by_factor() -> Array:
        slopes = dot(factor.matrix, factor.gather(point.costs))
        newest = positions(slopes) == factor.rank - 1
        slopes = jnp.where(flat, jnp.where(newest, jnp.where(slopes < 0, -1, 1), 0), slopes)
        return -factor.scatter(dot(slopes, factor.matrix))

    ahead = point.ahead
    newton = by_factor() if ahead is None else either(ahead.any(), lambda: ahead, by_factor)
    room = jnp.where(newton < 0, point.weights / newton, jnp.inf)
    leaving = nearly_argmin(room)
    room = jnp.abs(entry(room, leaving))
    blocked = flat | (room < 1)
    length = jnp.where(blocked, room, 1)
    bounced = (leaving == entering) & (length == 0) & (point.pivots > 0)
    sound = jnp.isfinite(length * newton.sum()) & ~bounced
    move, leaving = jnp.where(sound, length * newton, 0), jnp.where(sound & blocked, leaving, -1)
    point = point._replace(
        weights=jnp.where(positions(move) == leaving, 0, jnp.maximum(point.weights + move, 0)),
        moved=point.moved + move,
        costs=jnp.where(flat, 1, 1 - length) * point.costs,
        ahead=None if ahead is None else jnp.where((leaving >= 0) & ~flat, newton - move, 0),
        phase=jnp.where(sound, jnp.where(blocked, counter(_STEP), _PRICE), _WORN),
        pivots=point.pivots + 1,
    )
    return point, leaving
