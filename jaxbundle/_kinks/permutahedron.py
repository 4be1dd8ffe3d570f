"""The set whose support function is a weighted sum of sorted entries."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import indicator, ratio
from .sets import Caution, Linear, Set, Shape, Simplex

# A partial sum of the multipliers meets that of the weights within this many eps of it.
_TIGHT = 64


def _block_means(starts: Array) -> Linear:
    """The map that gives each entry the mean of its block. Blocks run down from the `starts`."""
    rows, columns = starts.shape
    blocks = jnp.cumsum(starts, 0, jnp.int32) - 1 + rows * lax.iota(jnp.int32, columns)[None]

    def sums(v: Array) -> Array:
        return jax.ops.segment_sum(v.ravel(), blocks.ravel(), starts.size)[blocks]

    counts = sums(jnp.ones_like(blocks))
    return lambda v: sums(v) / counts.astype(v.dtype)


def _falling_blocks(v: Array) -> Array:
    """The blocks of the nearest falling columns, by pooling all adjacent violators at once."""

    def pool(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        starts, means = carry[0], _block_means(carry[0])(v)
        fewer = starts.at[1:].set(starts[1:] & ~(means[1:] > means[:-1]))
        return fewer, (fewer != starts).any()

    every = (v == v) | True
    return lax.while_loop(lambda carry: carry[1], pool, (every, every.any()))[0]


def _secants(caution: Caution, distance: Array, half: Array, guess: Array) -> Array:
    """The slopes of distant kinks with multipliers in [-half, half]: a tie of two blocks, or 0."""
    caution = caution._replace(guess=0.5 + ratio(guess, 2 * half))
    return jnp.where(half > 0, caution.slopes(1 + ratio(distance, 2 * half), 1), 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Permutahedron(Set):
    """The hull of the permutations of `weights`, which fall along the first of two axes.

    If it is `signed`, their signs may change too. Its support function is then the sorted L1 norm.
    The projection is an isotonic regression (Bogdan et al. 2015).
    """

    weights: Array
    signed: bool
    moves = True

    def inner(self, p: Array, z: Array) -> Array:
        return (p * z).sum(0)

    def _sorted(self, z: Array) -> tuple[Linear, Linear]:
        """The linear map that sorts z, or its sizes, from the largest down; and its inverse."""
        signs = jnp.where((z < 0) & self.signed, -1, 1).astype(z.dtype)
        order = jnp.argsort(-signs * z, 0)
        back = jnp.argsort(order, 0)
        return (
            lambda v: jnp.take_along_axis(signs * v, order, 0),
            lambda v: signs * jnp.take_along_axis(v, back, 0),
        )

    def project(self, y: Array, caution: Caution | None = None) -> tuple[Array, Linear]:
        sort, unsort = self._sorted(y)
        y, weights = sort(y), self.weights.astype(y.dtype)
        excess = lax.stop_gradient(y - weights)
        starts = _falling_blocks(excess)
        means = _block_means(starts)
        level = means(excess)
        inside = (level < 0) & self.signed
        # The second mean takes out the rounding of a large y.
        p = y - means(y)
        p = jnp.where(inside, y, p + means(weights - p))
        lost, links = indicator(~inside, y), jnp.zeros_like(y[1:])
        if caution is not None:
            pooled, guess = means(lax.stop_gradient(weights)), means(sort(caution.guess))
            if self.signed:
                lost *= 1 - _secants(caution, level, pooled, guess)
            shares = means(indicator(starts, y))
            between = _secants(caution, *(a[:-1] - a[1:] for a in (level, pooled, guess)))
            links = jnp.where(starts[1:] & ~inside[1:], between / (shares[:-1] + shares[1:]), 0)

        def derivative(dy: Array) -> Array:
            moves = means(sort(dy))
            flows = jnp.pad(links * jnp.diff(moves, axis=0), ((1, 1), (0, 0)))
            return dy - unsort(lost * moves + means(jnp.diff(flows, axis=0)))

        return unsort(p), derivative

    def shape(self, z: Array) -> Shape:
        falling, weights = self._sorted(z)[0](z), lax.stop_gradient(self.weights).astype(z.dtype)
        spread = falling.mean() if self.signed else Simplex().shape(z).spread
        ends = jnp.zeros_like(z[: int(self.signed)])
        gaps, drops = (-jnp.diff(a, axis=0, append=ends) for a in (falling, weights))
        margin = jnp.where(drops > 0, gaps, jnp.inf).min(0)
        return Shape(self.inner(weights, falling), margin, spread)

    def pinned(self, p: Array) -> Array:
        sort, unsort = self._sorted(p)
        limits = jnp.cumsum(self.weights.astype(p.dtype), 0)
        tight = jnp.cumsum(sort(p), 0) >= (1 - _TIGHT * jnp.finfo(p.dtype).eps) * limits
        beyond = 1 - lax.cummax(tight.astype(p.dtype), 0, reverse=True)
        return (unsort(beyond) != 0) & self.signed
