"""Newton steps on the conditions of the method of multipliers, before they are differentiated.

`tol` leaves open which kinks, bounds and rows are met. If the guess is right, one step meets them
and breaks no other. If not, the step shows which to add or to drop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core import sharding
from .._core.arrays import counter, dot, norm, ratio
from .._core.problem import Problem, default_tol
from .._model import trial
from .._newton import face as faces
from .._newton.face import Face
from .linearized import Conditions, Forcing, Solution, newton_step

# A slack, or a slope away from a row, counts as 0 below eps to this power of its terms.
MET = 0.6
# The most steps. One or two do, unless the solve was far from its end or a kink is undecided.
_ROUNDS = 10
# Multipliers are of size 1, and may miss their conditions by this much beyond their rounding.
_MISSED = 1e-8
# Multipliers that x does not respond to move this many times further in each round.
_STRETCH = 4
# After this many steps that leave x in place, the kinks that still change are too near to tell.
_RESTS = 3
# A search ends once the slope is within this share of its first size, or after so many halvings.
_LEVEL, _HALVINGS = 0.5, 60


class _Round(NamedTuple):
    at: Solution
    found: Array  # P there
    met: Array  # whether the conditions hold
    length: Array  # of the last step
    rests: Array  # the steps in a row that left x in place
    number: Array


def polished(problem: Problem, conditions: Conditions, start: Solution) -> tuple[Solution, Array]:
    """Return the solution after the steps, and whether it has settled."""
    # A third of the share to which the default tolerance fixes x where f curves.
    near = default_tol(problem.eps) ** 0.5 / 3

    def improve(last: _Round) -> _Round:
        at, face = last.at, last.at.face
        to_bounds = jnp.where(face.fixed, -jnp.sign(face.residual) * face.room, 0)
        forcing = Forcing(face.residual, last.found - at.multipliers, face.slack, to_bounds)
        step = newton_step(problem, conditions, at, forcing)
        rounding = jnp.maximum(step.rounding, problem.eps**0.75 + _MISSED)
        # A kink that x cannot keep, or whose weight is tiny, leaves once its multiplier is extreme.
        stretch = _STRETCH ** last.number.astype(rounding.dtype)
        stretch = jnp.where(jnp.abs(step.unmet).max(initial=0) > rounding, stretch, 0)
        # The length of a flat step means nothing, and nor does what it predicts.
        d_l = jnp.where(step.flat, 0, step.multipliers + stretch * step.unmet)
        multipliers = at.multipliers + d_l

        def slope_at(share: Array) -> Array:
            return dot(conditions(at.x + share * step.x, multipliers)[0], step.within)

        whole = jnp.where(step.flat, _reach(problem, at, step.x), 1)
        share = _search(slope_at, whole) if multipliers.size else whole
        x = at.x + share * step.x
        slope, found = conditions(trial.clip(problem, x), multipliers)
        new = Solution(trial.clip(problem, x), multipliers, *_held(problem, at, x, slope))
        same = (new.face.fixed == face.fixed).all() & (new.held == at.held).all()
        missed = jnp.abs(found - multipliers).max(initial=0) + 0 * norm(x)
        length = jnp.abs(step.x).max()
        rests = ~step.flat & (length <= near * jnp.abs(x).max())
        # Where x is 0, only the end of their shrinking shows that the steps are rounding.
        spent = ~step.flat & (share == 1) & (2 * length >= last.length)
        met = same & (missed <= rounding) & (rests | spent)
        return _Round(new, found, met, length, jnp.where(rests, last.rests + 1, 0), last.number + 1)

    def unfinished(last: _Round) -> Array:
        return ~last.met & jnp.isfinite(last.at.x).all() & (last.number < _ROUNDS)

    found = conditions(start.x, start.multipliers)[1]
    first = _Round(
        start, found, jnp.asarray(False), jnp.full_like(start.x[0], jnp.inf), counter(), counter()
    )
    axes = sharding.varying((first, problem))
    end = lax.while_loop(
        unfinished, lambda last: sharding.vary(improve(last), axes), sharding.vary(first, axes)
    )
    return end.at, end.met | (end.rests >= _RESTS)


def _hair(problem: Problem, x: Array) -> Array:
    """Return the distance within which x counts as on a bound."""
    return problem.eps**0.75 * jnp.abs(x).max()


def _reach(problem: Problem, at: Solution, step: Array) -> Array:
    """Return the share of a step, at most 1, that just crosses the first bound or row."""
    rates, beyond = [jnp.ones_like(step[:1])], 2 * _hair(problem, at.x)
    if problem.box is not None:
        room = jnp.where(step < 0, at.x - problem.box.lower, problem.box.upper - at.x)
        rates.append(jnp.where(at.face.fixed, 0, ratio(jnp.abs(step), room + beyond)))
    if problem.rows is not None:
        normals = problem.rows.normals
        room = jnp.maximum(at.face.slack, 0) + beyond * jnp.abs(normals).sum(1)
        rates.append(jnp.where(at.held, 0, ratio(dot(normals, step), room)))
    return 1 / jnp.concatenate(rates).max()


def _search(slope_at: Callable[[Array], Array], whole: Array) -> Array:
    """Return the share of a step to take: the whole, unless that runs well past a new kink."""
    first = slope_at(0 * whole)

    def halve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        share, low, high, _, count = carry
        slope = slope_at(share)
        past = slope > -_LEVEL * first
        done = ~past & ((slope >= _LEVEL * first) | (count == 0))
        low, high = jnp.where(past, low, share), jnp.where(past, share, high)
        return jnp.where(done, share, (low + high) / 2), low, high, done, count + 1

    start: tuple[Array, ...] = whole, 0 * whole, whole, ~(first < 0), counter()
    start = sharding.vary(start, sharding.varying(first))
    return lax.while_loop(lambda carry: ~carry[3] & (carry[4] < _HALVINGS), halve, start)[0]


def _held(problem: Problem, last: Solution, x: Array, slope: Array) -> tuple[Face, Array]:
    """Return the face and the held rows after a step to x: those that it crossed, or that press."""
    inside, near = trial.clip(problem, x), _hair(problem, x)
    face = faces.find(problem, inside, slope, jnp.ones_like(x), near, last.held)
    crossed = jnp.abs(x - inside) > near
    face = face._replace(fixed=face.fixed | crossed, room=jnp.where(crossed, 0, face.room))
    if problem.rows is None:
        return face, last.held
    normals, limits = problem.rows
    sizes = jnp.abs(normals).sum(1)
    leaves = dot(normals, face.gradient) > problem.eps**MET * sizes * jnp.abs(slope).max()
    stays = (face.multipliers > 0) | (last.held & ~leaves)
    return face, stays | (dot(normals, x) - limits > sizes * near)
