"""A Hessian, known by its products, as a linear system: banded, dense, or only scaled."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, images, norm
from .._kinks.reading import Reading

Linear = Callable[[Array], Array]

# Diagonals on each side that count as banded: enough for differences of the fourth order.
BAND = 4
# The bands are right if a product with them is within this many eps of the true one.
_ROUNDING = 100
# Products that estimate the lengths of the rows.
PROBES = 10
# Multiplications of a matrix product in the time of one entry from memory.
_IN_A_BATCH = 8
# A factorization that fails is tried again with a shift this much larger, this many times. The
# first few failures are put down to rounding, and the others to negative curvature.
_RAISE, _ATTEMPTS, _ROUNDED = 10, 30, 2


class System(NamedTuple):
    product: Linear
    # From the free variables, a shift and a diagonal: a shift that makes the matrix positive
    # definite, and a rough inverse.
    factor: Callable[[Array, Array, Array], tuple[Array, Linear]]


def signs(seed: Array, like: Array) -> Array:
    """Irregular but reproducible signs, of the type and on the devices of `like`."""
    size = like.size
    bits = (lax.iota(jnp.uint32, size) + seed.astype(jnp.uint32) * jnp.uint32(size)) + jnp.uint32(1)
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(factor)
    found = jnp.where(bits >> 31 == 0, 1, -1).astype(like.dtype)
    return jnp.ones_like(like) * found.reshape(like.shape)


def _shifted(v: Array, by: int) -> Array:
    """v[i - by], and 0 where there is none."""
    return lax.pad(v, jnp.zeros((), v.dtype), [(by, -by, 0)]) if abs(by) < len(v) else 0 * v


class Stencil(NamedTuple):
    """The diagonals of a symmetric matrix that may hold entries, beside the main one.

    Its bands are the main diagonal, and then the entries H[i, i - k] for each offset k.
    """

    offsets: tuple[int, ...] = tuple(range(1, BAND + 1))

    @property
    def colours(self) -> int:
        """The least m such that no row has two entries whose columns are equal modulo m."""
        both = {0, *self.offsets, *(-k for k in self.offsets)}
        return next(m for m in itertools.count(1) if len({k % m for k in both}) == len(both))

    def bands(self, product: Linear, like: Array, seed: Array) -> tuple[Array, Array]:
        """From a product for each colour; and whether one more product bears them out."""
        size, count = len(like), self.colours
        colours, irregular = lax.iota(jnp.int32, size) % count, signs(seed, like)
        offsets = jnp.asarray([0, *self.offsets], jnp.int32)[:, None]

        def one(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            image = product(jnp.where(k < count, (colours == k).astype(like.dtype), irregular))
            own = (colours[None] == (k + offsets) % count) & (k < count)
            return jnp.where(own, image[None], carry[0]), image

        blank = jnp.zeros_like(like)
        start = jnp.stack([blank] * len(offsets)), blank
        bands, image = lax.fori_loop(counter(), counter(count + 1), one, start)
        bands = jnp.where(lax.iota(jnp.int32, size)[None] >= offsets, bands, 0)
        missed = self.product(bands)(irregular) - image
        return bands, norm(missed) <= _ROUNDING * jnp.finfo(like.dtype).eps * norm(bands.ravel())

    def scaled(self, bands: Array, scale: Array) -> list[Array]:
        """The bands beside the main one, with the rows and the columns multiplied by `scale`."""
        return [bands[1 + j] * scale * _shifted(scale, k) for j, k in enumerate(self.offsets)]

    def neighbours(self, sides: Sequence[Array]) -> Linear:
        """The product with those bands alone."""
        size, halo = len(sides[0]), max(self.offsets)
        padded = [jnp.pad(side, (0, halo)) for side in sides]

        def product(v: Array) -> Array:
            # Fused with the slices, the padding would cost a test of the bounds at each entry.
            v = lax.optimization_barrier(jnp.pad(v, halo))
            terms = (
                side[:size] * v[halo - k :][:size] + side[k:][:size] * v[halo + k :][:size]
                for side, k in zip(padded, self.offsets, strict=True)
            )
            return functools.reduce(jnp.add, terms)

        return product

    def product(self, bands: Array) -> Linear:
        diagonal, neighbours = bands[0], self.neighbours(list(bands[1:]))
        return lambda v: diagonal * v + neighbours(v)


def row_lengths(image: Callable[[Array], Array], like: Array, count: Array) -> Array:
    """Estimate them without overflow. `image(k)` is the k-th product with irregular signs."""

    def one(k: Array, lengths: Array) -> Array:
        return jnp.hypot(lengths, image(k) / PROBES**0.5)

    return lax.fori_loop(counter(), count, one, jnp.zeros_like(like))


def _definite(factor: Linear, shift: Array, size: Array, largest: Array) -> tuple[Array, Array]:
    """The shift that a matrix needs, and a finite factor, from its diagonal and largest entry.

    The factor's own shift also covers the rounding of each row, which products do not suffer from.
    """
    eps = jnp.finfo(shift.dtype).eps

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        last, _, tried = carry
        cover = eps * _RAISE ** jnp.minimum(tried, _ROUNDED).astype(shift.dtype)
        more = jnp.where(tried > _ROUNDED, _RAISE * jnp.maximum(last, eps * largest), shift)
        return more, factor(more + cover * size), tried + 1

    blank = jax.eval_shape(factor, size)
    start = shift, jnp.full(blank.shape, jnp.nan, blank.dtype) + shift, counter()
    return lax.while_loop(
        lambda carry: ~jnp.isfinite(carry[1]).all() & (carry[2] < _ATTEMPTS), attempt, start
    )[:2]


def _banded_cholesky(rows: Array) -> Array:
    """From the rows H[i, i - k], the rows L[i, i - k], with 1 / L[i, i] in the first place."""

    def row(earlier: list[Array], h: Array) -> tuple[list[Array], Array]:
        found: dict[int, Array] = {}
        for k in range(BAND, 0, -1):
            known = sum(found[j] * earlier[k - 1][j - k] for j in found)
            found[k] = (h[k] - known) * earlier[k - 1][0]
        pivot = lax.rsqrt(h[0] - sum(entry**2 for entry in found.values()))
        new = jnp.stack([pivot, *(found[k] for k in range(1, BAND + 1))])
        return [new, *earlier[:-1]], new

    return lax.scan(row, [jnp.zeros_like(rows[0])] * BAND, rows)[1]


def _substituted(rows: Array, v: Array, reverse: bool) -> Array:
    def one(last: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        new = (pair[1] - (pair[0][1:] * last).sum()) * pair[0][0]
        return jnp.concatenate([new[None], last[:-1]]), new

    return lax.scan(one, jnp.zeros(BAND, v.dtype) * v[0], (rows, v), reverse=reverse)[1]


def banded(bands: Array) -> System:
    def factor(free: Array, shift: Array, walls: Array) -> tuple[Array, Linear]:
        sides = Stencil().scaled(bands, free.astype(bands.dtype))

        def cholesky(shift: Array) -> Array:
            return _banded_cholesky(
                jnp.stack([jnp.where(free, bands[0] + walls + shift, 1), *sides], 1)
            )

        shift, lower = _definite(cholesky, shift, jnp.abs(bands[0]), jnp.abs(bands).max())
        upper = jnp.stack([_shifted(lower[:, k], -k) for k in range(BAND + 1)], 1)
        return shift, lambda v: _substituted(upper, _substituted(lower, v, False), True)

    return System(Stencil().product(bands), factor)


def column_cost(reading: Reading) -> float:
    """What a column of the whole Hessian costs, in single products.

    A product of a matrix with a vector waits for memory, and so is far cheaper in a batch.
    """
    waiting = working = 1
    for node, operands, *_ in reading.all_steps():
        result, fixed = node.outputs[0].aval.size, [v.aval.size for v in operands if not v.varies]
        if node.name == "dot_general":
            axes = node.params["dimension_numbers"][0][0]
            terms = result * math.prod(operands[0].shape[axis] for axis in axes)
            working += terms // _IN_A_BATCH
            waiting += sum(fixed)
        working += result
    return working / (working + waiting)


def dense(product: Linear, like: Array, wanted: Array | None = None) -> System:
    """The free variables must be among those `wanted`."""
    matrix, eye = images(product, like, wanted), jnp.eye(len(like), dtype=bool)

    def factor(free: Array, shift: Array, walls: Array) -> tuple[Array, Linear]:
        def cholesky(shift: Array) -> Array:
            inside = free[:, None] & free[None]
            return jnp.linalg.cholesky(
                jnp.where(
                    inside,
                    matrix + jnp.where(eye, (walls + shift)[None], 0),
                    eye.astype(like.dtype),
                )
            )

        shift, lower = _definite(
            cholesky, shift, jnp.abs(jnp.diagonal(matrix)), jnp.abs(matrix).max()
        )
        return shift, lambda v: jax.scipy.linalg.cho_solve((lower, True), v)

    return System(product, factor)


def scaled(product: Linear, diagonal: Array) -> System:
    def factor(_: Array, shift: Array, walls: Array) -> tuple[Array, Linear]:
        whole = diagonal + walls + shift
        return shift, lambda v: v / whole

    return System(product, factor)
