"""The vectors g_j of a program and their metric W, in two forms.

The solver needs only the sum s of weighted vectors, its image W s, and the products <g_j, W s>.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import blank, by_rows, counter, diagonal, dot, entry, ratio, with_entry
from .._metrics.base import Metric

# From this many entries on, the vectors, the metric and the factor outgrow a CPU's cache.
_UNCACHED = 400_000


class Vectors(Protocol):
    @property
    def dimension(self) -> int:
        """A bound on the number of independent vectors."""

    @property
    def lengths(self) -> Array:
        """The size of each vector in the metric."""

    def combine(self, weights: Array) -> tuple[Array, Array]:
        """s and W s."""

    def products(self, image: Array, wanted: Array) -> Array:
        """<g_j, image> for each j that is `wanted`, and any finite number for the others."""

    def gram(self, weights: Array) -> Array:
        """The products <s, W s'> of the sums that the rows of a matrix give."""

    def blur(self, weights: Array, image: Array) -> Array:
        """The rounding error of `products`, for a vector of length 1."""

    def resolution(self, square: Array, length: Array) -> Array:
        """The rounding left after projecting an edge of this square, to a vector of this length."""


class Rows(NamedTuple):
    """The rows of a matrix; with `axes`, they are followed by those of -I and of I.

    No product of two vectors is ever stored, so none of their digits is lost to squaring.
    """

    matrix: Array
    metric: Metric
    axes: bool
    units: Array  # the lengths of the axes
    lengths: Array

    @classmethod
    def of(cls, matrix: Array, metric: Metric, axes: bool = False) -> "Rows":
        units = jnp.sqrt(metric.diagonal())
        lengths = jnp.sqrt(((matrix * units[None, :]) ** 2).sum(1))
        return cls(matrix, metric, axes, units, jnp.concatenate([lengths] + 2 * axes * [units]))

    @property
    def dimension(self) -> int:
        return self.units.size

    def total(self, weights: Array) -> Array:
        if not self.axes:
            return dot(weights, self.matrix)
        count = len(self.matrix)
        own, lower, upper = jnp.split(weights, [count, count + self.dimension], axis=-1)

        def add(j: Array, total: Array) -> Array:
            return total + entry(own, j) * entry(self.matrix, j)

        return self._sparing(lambda: dot(own, self.matrix), add, own != 0) + (upper - lower)

    def combine(self, weights: Array) -> tuple[Array, Array]:
        total = self.total(weights)
        return total, self.metric.apply(total)

    def products(self, image: Array, wanted: Array) -> Array:
        def put(j: Array, own: Array) -> Array:
            return with_entry(own, j, dot(entry(self.matrix, j), image))

        own = self._sparing(lambda: dot(self.matrix, image), put, wanted[: len(self.matrix)])
        return jnp.concatenate([own] + self.axes * [-image, image])

    def _sparing(
        self, whole: Callable[[], Array], step: Callable[[Array, Array], Array], marked: Array
    ) -> Array:
        """`whole()`; or if at most half of the rows are marked, a `step` for each, from zeros.

        Each active bound leaves room for one cut less, so under bounds few rows may matter.
        """
        large = by_rows(self.matrix) and self.matrix.size >= _UNCACHED
        if not (self.axes and large and marked.ndim == 1):
            return whole()
        count = counter(marked.sum())

        def some() -> Array:
            (rows,) = jnp.nonzero(marked, size=marked.size)
            return lax.fori_loop(
                counter(), count, lambda k, a: step(entry(rows, k), a), blank(whole)
            )

        return lax.cond(2 * count > marked.size, whole, some)

    def gram(self, weights: Array) -> Array:
        return self.metric.gram(self.total(weights))

    def blur(self, weights: Array, image: Array) -> Array:
        eps, scaled = float(jnp.finfo(image.dtype).eps), ratio(image, self.units)
        # The second term ends the pursuit of an s that is exactly 0.
        return eps * (jnp.sqrt(dot(scaled, scaled)) + eps**0.75 * dot(weights, self.lengths))

    def resolution(self, square: Array, length: Array) -> Array:
        eps = float(jnp.finfo(square.dtype).eps)
        return eps**1.5 * square + (8 * eps * length) ** 2


class Whitened(NamedTuple):
    """The rows of G B, for `Rows` in the metric B B'. B' s stands for a sum s and its image.

    That costs a product of matrices, and saves each pivot six products with B. No row is squared.
    """

    matrix: Array
    factor: Array  # B
    rows: Rows

    @classmethod
    def of(cls, rows: Rows, factor: Array) -> "Whitened":
        own = dot(rows.matrix, factor)
        return cls(jnp.concatenate([own] + rows.axes * [-factor, factor]), factor, rows)

    @property
    def dimension(self) -> int:
        return self.rows.dimension

    @property
    def lengths(self) -> Array:
        return self.rows.lengths

    def combine(self, weights: Array) -> tuple[Array, Array]:
        total = dot(weights, self.matrix)
        return total, total

    def products(self, image: Array, wanted: Array) -> Array:
        return dot(self.matrix, image)

    def gram(self, weights: Array) -> Array:
        return self.rows.gram(weights)

    def blur(self, weights: Array, image: Array) -> Array:
        return self.rows.blur(weights, image * self.rows.units)

    def resolution(self, square: Array, length: Array) -> Array:
        return self.rows.resolution(square, length)


class Gram(NamedTuple):
    """Vectors known by their products, which is cheaper when they are few and long.

    A sum is then represented by its weights, and its image by its products.
    """

    matrix: Array
    dimension: int
    lengths: Array

    @classmethod
    def of(cls, matrix: Array, dimension: int) -> "Gram":
        return cls(matrix, dimension, jnp.sqrt(jnp.maximum(diagonal(matrix), 0)))

    def combine(self, weights: Array) -> tuple[Array, Array]:
        return weights, dot(weights, self.matrix)

    def products(self, image: Array, wanted: Array) -> Array:
        return image

    def gram(self, weights: Array) -> Array:
        return dot(dot(weights, self.matrix), weights.T)

    def blur(self, weights: Array, image: Array) -> Array:
        return jnp.finfo(image.dtype).eps * dot(weights, self.lengths)

    def resolution(self, square: Array, length: Array) -> Array:
        return 2 * jnp.finfo(square.dtype).eps * (square + length**2)
