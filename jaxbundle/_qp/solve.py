"""A primal active-set method, warm-started, with projected gradient as its fallback."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._arrays import counter, dot, ratio
from . import factor as factors
from .factor import Factor
from .gradient import descend
from .program import Program, feasible, normalized, reduced_costs

_ROUNDS = 4
# Full Newton steps on one face after which the factor is held to be worn.
_REFINEMENTS = 3


class Solution(NamedTuple):
    weights: Array
    factor: Factor
    optimal: Array
    pivots: Array


class _Pivoting(NamedTuple):
    weights: Array
    factor: Factor
    costs: Array
    entering: Array  # the index to add, or -1 while the present face is not solved
    optimal: Array
    refinements: Array
    pivots: Array


def solve(program: Program, guess: Array, factor: Factor | None = None) -> Solution:
    """Solve the program from the weights `guess`.

    `factor` is that of an earlier solve; it is used if its members are the support of the guess,
    and the caller vouches that their block of Q is unchanged. The weights returned are always
    feasible, and optimal to rounding unless `optimal` is false.
    """
    lengths = program.lengths()
    weights = feasible(program, guess)

    def rebuilt(weights: Array) -> Factor:
        return factors.build(program, weights > 0, factors.natural_rho(program, lengths, weights))

    def attempt(carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
        (weights, factor, _, pivots), attempts = carry
        # A first failure is mended by a fresh factor; a second calls for the fallback.
        weights = lax.fori_loop(
            0, jnp.where(attempts >= 2, 8, 0), lambda _, w: descend(program, lengths, w), weights
        )
        drift = factor.rho / factors.natural_rho(program, lengths, weights)
        fits = (factor.members == (weights > 0)).all() & (drift > 1e-2) & (drift < 1e2)
        factor = lax.cond(fits & (attempts == 0), lambda: factor, lambda: rebuilt(weights))
        end = _pivot(program, lengths, weights, factor)
        return Solution(end.weights, end.factor, end.optimal, pivots + end.pivots), attempts + 1

    if factor is None:
        factor = Factor(jnp.zeros_like(program.gram), jnp.zeros_like(program.used), weights[0])
    start = Solution(weights, factor, jnp.asarray(False), counter())
    return lax.while_loop(
        lambda carry: ~carry[0].optimal & (carry[1] < _ROUNDS), attempt, (start, counter())
    )[0]


def _pivot(program: Program, lengths: Array, weights: Array, factor: Factor) -> _Pivoting:
    """Add the best weight, take the Newton step on the face, and drop a weight that blocks it."""
    ones = program.ones()
    indices = jnp.arange(weights.size, dtype=jnp.int32)

    def priced(weights: Array, factor: Factor, refinements: Array, pivots: Array) -> _Pivoting:
        costs, noise = reduced_costs(program, lengths, weights)
        on_face = ~(factor.members & (jnp.abs(costs) > 2 * noise)).any()
        wanted = program.used & ~factor.members & (costs < -2 * noise)
        gains = jnp.where(wanted, costs / (lengths + jnp.sqrt(factor.rho)), 0)
        entering = jnp.where(on_face & wanted.any(), lax.argmin(gains, 0, jnp.int32), -1)
        optimal = on_face & ~wanted.any()
        return _Pivoting(weights, factor, costs, entering, optimal, refinements, pivots)

    def step(state: _Pivoting) -> _Pivoting:
        weights, entering = state.weights, state.entering
        factor = lax.cond(
            entering >= 0,
            lambda: factors.add(program, state.factor, entering),
            lambda: state.factor,
        )
        # The step starts from the present residual, so earlier errors correct themselves.
        residual, normal = dot(state.costs, factor.matrix), dot(ones, factor.matrix)
        level = dot(residual, normal) / dot(normal, normal)
        newton = dot(factor.matrix, level * normal - residual)
        room = jnp.where(newton < 0, ratio(weights, -newton), jnp.inf)
        leaving = lax.argmin(room, 0, jnp.int32)
        blocked = room[leaving] <= 1
        moved = jnp.maximum(weights + jnp.minimum(room[leaving], 1) * newton, 0)
        moved = normalized(program, jnp.where(blocked & (indices == leaving), 0, moved))
        factor = lax.cond(blocked, lambda: factors.remove(factor, leaving), lambda: factor)
        sound = jnp.isfinite(moved).all()
        refinements = jnp.where(blocked | (entering >= 0), 0, state.refinements + 1)
        refinements = jnp.where(
            sound & ~(blocked & (leaving == entering)), refinements, _REFINEMENTS
        )
        return priced(jnp.where(sound, moved, weights), factor, refinements, state.pivots + 1)

    def going(state: _Pivoting) -> Array:
        fresh = (state.refinements < _REFINEMENTS) & (state.pivots < 4 * weights.size + 16)
        return ~state.optimal & fresh

    return lax.while_loop(going, step, priced(weights, factor, counter(), counter()))
