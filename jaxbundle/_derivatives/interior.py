"""The lowest point of a maximum of quadratics, by Mehrotra's (1992) interior-point method.

It starts from a near solution, and takes repeated and dependent pieces without deciding on a rank.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from .._core import sharding
from .._core.arrays import counter, dot, indicator, ratio, select

# Twice what most programs take.
_STEPS = 25
# The share of the way to the boundary that a step may go.
_SHARE = 0.99


class Expansions(NamedTuple):
    """Minimize t + <d, stiffness d> / 2 subject to one inequality for each used row.

    Those are <normal, d> <= room, with <d, H d> / 2 - t on the left for the `pieces` first rows.
    The `sides` last rows are bounds, with one entry each.
    """

    normals: Array
    room: Array
    used: Array
    stiffness: Array
    pieces: int
    sides: int
    turns: Callable[[Array], Array]  # H d for each piece
    hessian: Callable[[Array], Array]  # the sum of the H under weights


class Iterate(NamedTuple):
    point: Array  # d, then t
    multipliers: Array
    slacks: Array


def solve(expansions: Expansions, multipliers: Array, first: Array, last: Array) -> Iterate:
    """Lower the products of multipliers and slacks from `first` to `last`."""
    used, count = expansions.used, indicator(expansions.used, first).sum()
    multipliers = multipliers + first / jnp.maximum(expansions.room, 0).clip(first * count)
    slacks = jnp.maximum(expansions.room, 0) + first / multipliers
    point = jnp.zeros(expansions.normals.shape[1] + 1, first.dtype)
    start = Iterate(point, jnp.where(used, multipliers, 0), jnp.where(used, slacks, 1))

    def step(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        old, steps, _ = carry
        new, length = _step(expansions, old, count, last)
        finite = jnp.isfinite(sum(a.sum() for a in new))
        close = (dot(old.multipliers, old.slacks) <= 2 * last * count) & (length > _SHARE**2)
        return select(finite, new, old), steps + 1, close | ~finite

    carry = sharding.vary((start, counter(), jnp.asarray(False)), sharding.varying(expansions.room))
    return lax.while_loop(lambda carry: (carry[1] < _STEPS) & ~carry[2], step, carry)[0]


def _step(expansions: Expansions, old: Iterate, count: Array, last: Array) -> tuple[Iterate, Array]:
    (point, multipliers, slacks), used, pieces = old, expansions.used, expansions.pieces
    d, kept = point[:-1], len(used) - expansions.sides
    turns = jnp.pad(expansions.turns(d), ((0, len(used) - pieces), (0, 0)))
    level = -indicator(jnp.arange(len(used)) < pieces, d)
    jacobian = jnp.where(used[:, None], jnp.column_stack([expansions.normals + turns, level]), 0)
    excess = dot(expansions.normals + turns / 2, d) + level * point[-1] - expansions.room
    excess = jnp.where(used, excess + slacks, 0)
    imbalance = jnp.append(expansions.stiffness * d, 1) + dot(multipliers, jacobian)

    softness = ratio(slacks, multipliers, 1)
    rows, sides = jacobian[:kept], jacobian[kept:] / softness[kept:, None]
    hessian = jnp.pad(
        expansions.hessian(multipliers[:pieces]) + jnp.diag(expansions.stiffness), (0, 1)
    )
    hessian += jnp.diag((sides * jacobian[kept:]).sum(0))
    factors = lu_factor(jnp.block([[hessian, rows.T], [rows, -jnp.diag(softness[:kept])]]))

    def direction(products: Array) -> tuple[Iterate, Array]:
        """Newton's step toward these products, and how far it can go."""
        shift = ratio(products, multipliers) - jnp.where(used, slacks, 0)
        right = -excess - shift
        force = dot(right[kept:], sides) - imbalance
        found = lu_solve(factors, jnp.concatenate([force, right[:kept]]))
        move = found[: point.size]
        change = jnp.append(found[point.size :], dot(sides, move) - right[kept:] / softness[kept:])
        new = Iterate(move, change, shift - softness * change)
        rate = jnp.maximum(ratio(-new.multipliers, multipliers), -new.slacks / slacks).max()
        return new, _SHARE / jnp.maximum(rate, _SHARE)

    def advance(new: Iterate, length: Array) -> Iterate:
        return Iterate(*(a + length * b for a, b in zip(old, new, strict=True)))

    guess, length = direction(jnp.zeros_like(slacks))
    trial, total = advance(guess, length), dot(multipliers, slacks)
    target = jnp.maximum((dot(trial.multipliers, trial.slacks) / total) ** 3 * total / count, last)
    new, length = direction(target - length * guess.multipliers * guess.slacks)
    return advance(new, length), length
