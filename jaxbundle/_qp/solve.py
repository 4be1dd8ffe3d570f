"""A primal active-set method, warm-started, with projected gradient as its fallback."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, dot, entry, nearly_argmin
from . import factor as factors
from .factor import Factor
from .gradient import descend
from .program import Program, feasible, normalized, reduced_costs

_ROUNDS = 4
# Full Newton steps on one face after which the factor is held to be worn.
_REFINEMENTS = 3


class Solution(NamedTuple):
    weights: Array
    optimal: Array


class _Pivoting(NamedTuple):
    weights: Array
    factor: Factor
    optimal: Array
    refinements: Array
    pivots: Array


def solve(program: Program, guess: Array) -> Solution:
    """Solve the program from the weights `guess`.

    The weights returned are always feasible, and optimal to rounding unless `optimal` is false.
    """
    lengths = program.lengths()

    def attempt(carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
        (weights, _), attempts = carry
        # A first failure is mended by a fresh factor; a second calls for the fallback.
        steps = jnp.where(attempts >= 2, 8, 0)
        weights = lax.fori_loop(0, steps, lambda _, w: descend(program, lengths, w), weights)
        return _pivot(program, lengths, weights), attempts + 1

    start = Solution(feasible(program, guess), jnp.asarray(False)), counter()
    return lax.while_loop(lambda c: ~c[0].optimal & (c[1] < _ROUNDS), attempt, start)[0]


def _pivot(program: Program, lengths: Array, weights: Array) -> Solution:
    """Add the best weight, take the Newton step on the face, and drop a weight that blocks it."""
    ones, rho = program.ones(), factors.natural_rho(lengths, weights)
    indices = jnp.arange(weights.size, dtype=jnp.int32)
    scales = lengths + jnp.sqrt(rho)

    def iterate(state: _Pivoting) -> _Pivoting:
        costs, noise = reduced_costs(program, lengths, state.weights)
        noise += rho * jnp.finfo(rho.dtype).eps ** 1.75  # for an optimum at a zero vector
        support = state.factor.members | (state.weights > 0)
        on_face = ~(support & (jnp.abs(costs) > 2 * noise)).any()
        prices = jnp.where(program.used & ~support & (costs < -2 * noise), scales, jnp.inf)
        best = nearly_argmin(prices / costs)
        wanted = entry(prices, best) < jnp.inf
        # After a warm start the newest vector nearly always enters, so do not wait for the face.
        entering = jnp.where(wanted & (on_face | (state.pivots == 0)), best, -1)
        return lax.cond(
            on_face & ~wanted,
            lambda: state._replace(optimal=jnp.asarray(True)),
            lambda: step(state, costs, support | (indices == entering), entering),
        )

    def step(state: _Pivoting, costs: Array, members: Array, entering: Array) -> _Pivoting:
        weights, factor = state.weights, factors.extend(program, state.factor, members)
        # The step starts from the present residual, so earlier errors correct themselves.
        residual, normal = dot(factor.matrix, costs), dot(factor.matrix, ones)
        level = dot(residual, normal) / dot(normal, normal)
        newton = dot(level * normal - residual, factor.matrix)
        room = jnp.where(newton < 0, weights, jnp.inf) / jnp.abs(newton)
        leaving = nearly_argmin(room)
        length = entry(room, leaving)
        blocked = length <= 1
        moved = jnp.maximum(weights + jnp.minimum(length, 1) * newton, 0)
        moved = normalized(program, jnp.where(blocked & (indices == leaving), 0, moved))
        factor = lax.cond(blocked, lambda: factors.remove(factor, leaving), lambda: factor)
        sound = jnp.isfinite(moved).all()
        bounced = blocked & (leaving == entering) & (state.pivots > 0)
        changed = (factor.members != state.factor.members).any()
        refinements = jnp.where(blocked | changed, 0, state.refinements + 1)
        refinements = jnp.where(sound & ~bounced, refinements, _REFINEMENTS + 1)
        weights = jnp.where(sound, moved, weights)
        return _Pivoting(weights, factor, state.optimal, refinements, state.pivots + 1)

    def going(state: _Pivoting) -> Array:
        fresh = (state.refinements <= _REFINEMENTS) & (state.pivots < 4 * weights.size + 16)
        return ~state.optimal & fresh

    empty = Factor(jnp.zeros_like(program.gram), jnp.zeros_like(program.used), rho)
    start = _Pivoting(weights, empty, jnp.asarray(False), counter(), counter())
    end = lax.while_loop(going, iterate, start)
    return Solution(end.weights, end.optimal)
