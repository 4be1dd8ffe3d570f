"""The limited-memory BFGS metric: work and memory linear in the number of variables."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import dot, gram, ratio, select, with_entry
from .._core.stored import stored
from .updates import bounded_share

MEMORY = 7


@stored("factor moves changes")
class Limited(NamedTuple):
    """The BFGS updates of diag(factor)^2 by the last few pairs, newest first.

    Each pair is scaled to <u, v> = 1; an empty one is zero.
    """

    factor: Array
    moves: Array
    changes: Array

    def _peel(self, slopes: Array) -> tuple[Array, Array]:
        """The first of the two loops, for all rows at once. W sums the squares of its results."""
        products, coupling = dot(self.moves, slopes.T), dot(self.moves, self.changes.T)

        def substitute(j: Array, shares: Array) -> Array:
            return with_entry(shares, j, products[j] - dot(coupling[j], shares))

        shares = lax.fori_loop(0, MEMORY, substitute, jnp.zeros_like(products)).T
        return shares, (slopes - dot(shares, self.changes)) * self.factor[None, :]

    def apply(self, slope: Array) -> Array:
        shares, rest = (part[0] for part in self._peel(slope[None, :]))
        rest = rest * self.factor
        products, coupling = shares - dot(self.changes, rest), dot(self.changes, self.moves.T)

        def substitute(k: Array, amounts: Array) -> Array:
            j = MEMORY - 1 - k
            return with_entry(amounts, j, products[j] - dot(coupling[j], amounts))

        return rest + dot(lax.fori_loop(0, MEMORY, substitute, jnp.zeros_like(shares)), self.moves)

    def gram(self, slopes: Array) -> Array:
        shares, rest = self._peel(slopes)
        return gram(shares.T) + gram(rest.T)

    def diagonal(self) -> Array:
        return self.factor**2


def without_pairs(factor: Array) -> Limited:
    empty = jnp.zeros((MEMORY, factor.size), factor.dtype)
    return Limited(factor, empty, empty)


def bfgs(metric: Limited, u: Array, v: Array) -> Limited:
    """The update after which W v = u; skipped unless <u, v> > 0."""
    curvature = dot(u, v)
    scale = ratio(1, jnp.sqrt(jnp.abs(curvature)))
    moves = jnp.concatenate([scale * u[None, :], metric.moves[:-1]])
    changes = jnp.concatenate([scale * v[None, :], metric.changes[:-1]])
    return select(curvature > 0, Limited(metric.factor, moves, changes), metric)


def bounded_bfgs(metric: Limited, image: Array, v: Array, least: Array, most: float) -> Limited:
    """The update for a share of the move W `image`, as `updates.bounded_bfgs`."""
    pull = metric.apply(v)
    share, valid = bounded_share(dot(image, pull), dot(v, pull), least, most)
    return bfgs(metric, jnp.where(valid, pull + share * (metric.apply(image) - pull), 0), v)
