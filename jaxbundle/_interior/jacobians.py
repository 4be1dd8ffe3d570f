"""The three forms in which a Jacobian is held.

Each has `times` for its product with a vector, `back` for that of its transpose, and `sizes` for
the matrix of a power of its entries' sizes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import platforms
from .._core.arrays import dot, images, ratio
from .._core.problem import Entries
from .._execute.hosted import Hosted, Shelf, digest
from . import sparsity

# Up to this many variables all algebra is plain JAX, since a call to LAPACK would split the kernel.
SMALL = 32
# A solve uses a few matrices at every step, and threads may run several solves.
_MATRICES = Shelf(24)


def _powered(entries: Any, power: int) -> Any:
    if power == 0:
        return (entries != 0).astype(entries.dtype)
    return abs(entries) if power == 1 else entries**power


class Dense(NamedTuple):
    """A Jacobian with a row of `columns` for each variable."""

    columns: Array

    def times(self, v: Array) -> Array:
        return dot(v, self.columns)

    def back(self, y: Array, size: int) -> Array:
        return dot(self.columns, y)

    def sizes(self, power: int = 1) -> "Dense":
        return Dense(_powered(self.columns, power))


class Picks(NamedTuple):
    """A Jacobian with one entry in each row. Without `places` that is on the diagonal.

    The places are indices. For few variables they are a matrix of zeros and ones, since a scatter
    would split the kernel.
    """

    entries: Array
    places: Array | None

    def times(self, v: Array) -> Array:
        if self.places is None:
            return self.entries * v[: len(self.entries)]
        return self.entries * (v[self.places] if self.places.ndim == 1 else dot(v, self.places))

    def back(self, y: Array, size: int) -> Array:
        if self.places is None:
            return lax.pad(self.entries * y, y.dtype.type(0), [(0, size - len(y), 0)])
        if self.places.ndim == 2:
            return dot(self.places, self.entries * y)
        return jnp.zeros(size, y.dtype).at[self.places].add(self.entries * y)

    def sizes(self, power: int = 1) -> "Picks":
        return Picks(_powered(self.entries, power), self.places)


class Matrix:
    """A sparse matrix on the host, with the forms of it that the steps ask for again and again."""

    def __init__(self, csr: Any) -> None:
        self.csr, self.rows = csr, np.repeat(np.arange(csr.shape[0]), np.diff(csr.indptr))
        self.pattern = digest([csr.indptr, csr.indices])
        self.is_semidefinite: bool | None = None  # once that has been asked of a Hessian
        self._forms: dict[tuple[int | None, bool], Any] = {}

    def form(self, power: int | None, transposed: bool) -> Any:
        if (power, transposed) not in self._forms:
            found = self.csr.copy()
            found.data = found.data if power is None else _powered(found.data, power)
            self._forms[power, transposed] = found.T if transposed else found
        return self._forms[power, transposed]


@functools.cache
def _product(power: int | None, transposed: bool) -> Callable[[Matrix, np.ndarray], np.ndarray]:
    return lambda matrix, vector: matrix.form(power, transposed) @ vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sparse:
    """A Jacobian that is a `Matrix` on the host, and has `count` rows."""

    matrix: Hosted
    count: int = dataclasses.field(metadata={"static": True})
    power: int | None = dataclasses.field(default=None, metadata={"static": True})

    def times(self, v: Array) -> Array:
        maps = _product(self.power, False), _product(self.power, True)
        return self.matrix.apply(*maps, v, self.count)

    def back(self, y: Array, size: int) -> Array:
        return self.matrix.apply(_product(self.power, True), _product(self.power, False), y, size)

    def sizes(self, power: int = 1) -> "Sparse":
        return dataclasses.replace(self, power=power)


Jacobian = Dense | Picks | Sparse


def of_function(fun: Callable[[Array], Array], v: Array, picks: bool, sparse: bool) -> Jacobian:
    """The Jacobian of a function's flattened output. Missing data that are masked give zeros."""
    output, linear = jax.linearize(lambda v: fun(v).ravel(), v)
    if picks and len(v) > SMALL:
        entries, ranked = jax.vmap(linear)(jnp.stack([jnp.ones_like(v), lax.iota(v.dtype, len(v))]))
        entries = jnp.where(entries == entries, entries, 0)
        return Picks(entries, jnp.floor(ratio(ranked, entries) + 0.5).astype(jnp.int32))
    if sparse and not picks:
        stages, arrays = sparsity.stages(linear, v)
        build = functools.partial(_assembled, stages, len(v))
        return Sparse(Hosted.of(build, _MATRICES, arrays), len(output))
    if len(v) <= 2 * len(output):
        columns = _by_columns(linear, v)
    else:
        columns = _by_columns(lambda y: jax.linear_transpose(linear, v)(y)[0], output).T
    columns = jnp.where(columns == columns, columns, 0)
    return Picks(columns.sum(0), _powered(columns, 0)) if picks else Dense(columns)


def of_matrix(matrix: Array | Entries, v: Array, sparse: bool) -> Jacobian:
    """The Jacobian of `matrix @ x`, where x is the first part of v."""
    if sparse:
        build = functools.partial(converted, (matrix.shape[0], len(v)))
        return Sparse(Hosted.of(build, _MATRICES, matrix), matrix.shape[0])
    columns = (matrix.dense() if isinstance(matrix, Entries) else matrix).T.astype(v.dtype)
    return Dense(jnp.pad(columns, [(0, len(v) - len(columns)), (0, 0)]))


def _assembled(
    stages: list[sparsity.Stage], size: int, arrays: Any, most: float = math.inf
) -> Matrix:
    return Matrix(sparsity.assembled(stages, size, arrays, most))


def converted(shape: tuple[int, int], matrix: Any) -> Matrix:
    if isinstance(matrix, Entries):
        return Matrix(sparsity.from_entries(shape, matrix.rows, matrix.columns, matrix.values))
    rows, columns = np.nonzero(matrix)
    return Matrix(sparsity.from_entries(shape, rows, columns, matrix[rows, columns]))


def _by_columns(linear: Callable[[Array], Array], like: Array) -> Array:
    if len(like) > SMALL:
        return images(linear, like)
    units = jnp.eye(len(like), dtype=like.dtype)
    return lax.map(linear, units) if platforms.target().fuses else jax.vmap(linear)(units)
