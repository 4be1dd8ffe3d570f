"""Jacobians, and the Newton matrix that is a weighted sum of their squares."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import diagonal, dot, images, noise, ratio

# Up to this size a factorization is plain JAX, since a call to LAPACK would split the kernel.
SMALL = 32
# The smaller side is factored if the larger has this many times its size. It is less accurate.
_WIDE = 3
# Steps of iterative refinement for that, after which one more must add less than this share.
_REFINEMENTS, _SETTLED = 2, 1e-3
# An eigenvalue that is this many times the ridge is not distorted by it.
_CLEAR = 100


class Dense(NamedTuple):
    """A Jacobian, with a row of `columns` for each variable."""

    columns: Array

    def times(self, v: Array) -> Array:
        return dot(v, self.columns)

    def back(self, y: Array, size: int) -> Array:
        """The product with the transpose."""
        return dot(self.columns, y)

    def mapped(self, fun: Callable[[Array], Array]) -> "Dense":
        """With a function of each entry, which must keep zeros."""
        return Dense(fun(self.columns))


class Picks(NamedTuple):
    """A Jacobian with one entry in each row. Without `places` that is on the diagonal."""

    entries: Array
    places: Array | None

    def times(self, v: Array) -> Array:
        return self.entries * (v[: len(self.entries)] if self.places is None else v[self.places])

    def back(self, y: Array, size: int) -> Array:
        if self.places is None:
            return lax.pad(self.entries * y, y.dtype.type(0), [(0, size - len(y), 0)])
        return jnp.zeros(size, y.dtype).at[self.places].add(self.entries * y)

    def mapped(self, fun: Callable[[Array], Array]) -> "Picks":
        return Picks(fun(self.entries), self.places)


Jacobian = Dense | Picks


class Factor(NamedTuple):
    solve: Callable[[Array], Array]
    singular: Array  # some direction is flat to the last digits
    diagonal: Array  # of the matrix
    # For a gradient: a direction whose slope `solve` would not undo, and that slope.
    hidden: Callable[[Array], tuple[Array, Array]]


def jacobian(fun: Callable[[Array], Array], v: Array, picks: bool) -> Jacobian:
    """Of a function's flattened output. Missing data that are masked later give zeros."""
    output, linear = jax.linearize(lambda v: fun(v).ravel(), v)
    if picks and len(v) > SMALL:
        entries, ranked = jax.vmap(linear)(jnp.stack([jnp.ones_like(v), lax.iota(v.dtype, len(v))]))
        entries = jnp.where(entries == entries, entries, 0)
        return Picks(entries, jnp.floor(ratio(ranked, entries) + 0.5).astype(jnp.int32))
    if len(v) <= 2 * len(output):
        columns = _by_columns(linear, v)
    else:
        columns = _by_columns(lambda y: jax.linear_transpose(linear, v)(y)[0], output).T
    return Dense(jnp.where(columns == columns, columns, 0))


def _by_columns(linear: Callable[[Array], Array], like: Array) -> Array:
    small = len(like) <= SMALL
    return lax.map(linear, jnp.eye(len(like), dtype=like.dtype)) if small else images(linear, like)


def is_wide(size: int, rows: int) -> bool:
    return size > _WIDE * max(rows, SMALL)


def factor(terms: Sequence[tuple[Jacobian, Array]], hessian: Array | None, like: Array) -> Factor:
    """Solves with the Hessian plus the sum of J' diag(d) J, and gives NaN if that is indefinite."""
    size, own = len(like), jnp.zeros_like(like)
    for part, weights in terms:
        own += part.back(part.entries * weights, size) if isinstance(part, Picks) else 0
    dense = [(part.columns, weights) for part, weights in terms if isinstance(part, Dense)]
    if hessian is None and is_wide(size, sum(len(weights) for _, weights in dense)):
        return _wide(own, dense)
    return _tall(own, len(dense) < len(terms), dense, hessian)


def _gram(dense: Sequence[tuple[Array, Array]], start: Array) -> Array:
    def square(columns: Array, weights: Array) -> Array:
        if len(columns) <= SMALL:
            return lax.map(lambda row: dot(columns, row * weights), columns)

        def symmetric() -> Array:  # for which BLAS needs half the work
            root = columns * jnp.sqrt(weights)[None]
            return lax.dot_general(root, root, (((1,), (1,)), ((), ())), lax.Precision.HIGHEST)

        signed = (weights < 0).any()
        return lax.cond(signed, lambda: dot(columns * weights[None], columns.T), symmetric)

    return sum((square(*term) for term in dense), start)


def _embedded(entries: Array) -> Array:
    return jnp.where(jnp.eye(len(entries), dtype=bool), entries[None], 0)


def _tall(
    own: Array, picked: bool, dense: Sequence[tuple[Array, Array]], hessian: Array | None
) -> Factor:
    """A Cholesky factor, with a ridge that covers the rounding of the matrix.

    That ridge would hide a valley. So if an eigenvalue is small, the Jacobians are squared once
    more in the basis that the factor gives, as in shifted CholeskyQR (Fukaya et al. 2020). A
    direction that is flat even there is taken for an exact symmetry, and keeps the ridge.
    """
    eps = float(jnp.finfo(own.dtype).eps)
    matrix = _gram(dense, _embedded(own) + (0 if hessian is None else hessian))
    whole = diagonal(matrix)
    scale = lax.rsqrt(jnp.where(whole == 0, 1, whole))
    ridge = 16 * eps * len(own) ** 0.5
    first = _cholesky(matrix * scale[None] * scale[:, None], ridge)

    def again() -> tuple[Array, Array]:
        basis = _forward(first, _embedded(scale))
        terms = [(dot(basis, columns), weights) for columns, weights in dense]
        matrix = _gram(terms + [(basis, own)] * picked, jnp.zeros_like(basis))
        if hessian is not None:  # which has no root, and so keeps its rounding
            matrix += dot(dot(basis, hessian + _embedded(ridge * diagonal(hessian))), basis.T)

        def attempt(found: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            second = _cholesky(matrix, jnp.where(found[1], 1, ridge))
            return (second, found[1] | (_pivots(second) < eps ** (2 / 3))), None

        (second, flat), _ = lax.scan(attempt, (first, own != own), length=2)
        return _composed(first, second), flat

    clear = _least_eigenvalue(first) > _CLEAR * ridge
    root, flat = lax.cond(clear, lambda: (first, own != own), again)

    def hidden(b: Array) -> tuple[Array, Array]:
        along = jnp.where(flat, _forward(root, scale * b), 0)
        return scale * _backward(root, along), dot(along, along)

    def solve(b: Array) -> Array:
        return scale * _backward(root, _forward(root, scale * b))

    return Factor(solve, flat.any(), whole, hidden)


def _wide(own: Array, dense: Sequence[tuple[Array, Array]]) -> Factor:
    """By Woodbury's identity, which divides by the diagonal part and so needs a floor under it."""
    eps = float(jnp.finfo(own.dtype).eps)
    if not dense:
        dense = [(jnp.zeros_like(own)[:, None], own[:1])]
    columns = jnp.concatenate([part * jnp.sqrt(weights)[None] for part, weights in dense], 1)
    whole = own + (columns * columns).sum(1)
    floor = eps**0.75 * whole
    inverse = 1 / jnp.where(whole == 0, eps, jnp.maximum(own, floor))
    ones = jnp.ones_like(columns[0])
    inner = _cholesky(_gram([(columns.T, inverse)], _embedded(ones)), 0.0)

    def rough(b: Array) -> Array:
        y = _backward(inner, _forward(inner, dot(inverse * b, columns)))
        return inverse * (b - dot(columns, y))

    def missed(b: Array, x: Array) -> Array:
        return rough(b - own * x - dot(columns, dot(x, columns)))

    def solve(b: Array) -> Array:
        x = rough(b)
        for _ in range(_REFINEMENTS):
            x += missed(b, x)
        return x

    def hidden(b: Array) -> tuple[Array, Array]:
        along = missed(b, x := solve(b))
        return along, jnp.abs(dot(along, b)) - _SETTLED * jnp.abs(dot(x, b))

    singular = (whole == 0).any() | ((own < floor).sum() > len(ones))
    return Factor(solve, singular, whole, hidden)


def is_semidefinite(matrix: Array) -> Array:
    whole = diagonal(matrix)
    scale = lax.rsqrt(jnp.where(whole == 0, 1, whole))
    ridge = float(jnp.finfo(jnp.float32).eps) * len(matrix)  # the data may have been rounded
    return jnp.isfinite(_pivots(_cholesky(matrix * scale[None] * scale[:, None], ridge))).all()


# A factor L is held as it is, or as its inverse if it is small.


def _cholesky(matrix: Array, ridge: Array | float) -> Array:
    size = len(matrix)
    matrix += _embedded(jnp.full(size, ridge, matrix.dtype))
    if size > SMALL:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    index = lax.iota(jnp.int32, size)

    def eliminate(both: Array, k: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(both, k, keepdims=False, allow_negative_indices=False)
        row /= lax.sqrt(lax.dynamic_index_in_dim(row, k, allow_negative_indices=False))
        return both - row[:size, None] * row[None], row[size:]

    return lax.scan(eliminate, jnp.concatenate([matrix, _embedded(0 * matrix[0] + 1)], 1), index)[1]


def _pivots(root: Array) -> Array:
    return diagonal(root) ** (2 if len(root) > SMALL else -2)


def _least_eigenvalue(root: Array) -> Array:
    """Roughly, of L L'. The pivots can all be far larger, as for a Vandermonde matrix."""
    if len(root) <= SMALL:
        return 1 / (root * root).sum()
    u = _backward(root, _forward(root, noise((len(root),), 0, root.dtype)))
    return dot(u, u) / (_forward(root, u) ** 2).sum()


def _composed(first: Array, second: Array) -> Array:
    return dot(first, second) if len(first) > SMALL else dot(second, first)


def _forward(root: Array, b: Array, transposed: bool = False) -> Array:
    if len(root) <= SMALL:
        return dot(b, root) if transposed else dot(root, b)
    options = {"left_side": True, "lower": True, "transpose_a": transposed}
    return lax.linalg.triangular_solve(root, b.reshape(len(b), -1), **options).reshape(b.shape)


def _backward(root: Array, b: Array) -> Array:
    return _forward(root, b, transposed=True)
