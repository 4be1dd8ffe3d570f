"""The linear system by Cholesky factors, in plain JAX.

Most rows are squared into the matrix M of the variables. The others are kept, and enter by their
Schur complement. Those are the equalities; or all rows, if there are few and M is then diagonal.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core import platforms
from .._core.arrays import counter, diagonal, dot, noise, ratio
from .._core.branches import either, loop, repeated
from . import grams
from .equations import Equations, Factor, Term, natural_stiffness
from .jacobians import SMALL, Dense

# All rows are kept if there are this many times as many variables. That is less accurate.
_WIDE = 3
# The ridge that lets a Cholesky factor exist is this many roundings, times the root of its size.
_RIDGE = 16
# An eigenvalue that is this many times the ridge is not distorted by it.
_CLEAR = 100


class _Root(NamedTuple):
    """A matrix R with R' R = 1 / M. Both maps take vectors, and `times` also takes matrices."""

    times: Callable[[Array], Array]
    back: Callable[[Array], Array]
    singular: Array


class _Attempt(NamedTuple):
    """The state of `_sharpened`. It makes a second attempt if the first finds flat directions."""

    root: Array
    flat: Array
    left: Array


def is_wide(size: int, rows: int) -> bool:
    return size > _WIDE * max(rows, SMALL)


def factor(equations: Equations, own: Array, valleys: Array | bool) -> Factor:
    """The solves are NaN if M is indefinite. `own` is added to its diagonal."""
    terms, hessian = equations.terms, equations.hessian
    wide = hessian is None and is_wide(len(own), sum(len(term.stiffness) for term in terms))
    rows = [_Rows(term, equations, wide) for term in terms]
    if wide:
        root = _diagonal_root(own, [(r.columns, r.squared) for r in rows])
    else:
        matrix = hessian.columns if isinstance(hessian, Dense) else None
        root = _root(own, [(r.columns, r.squared) for r in rows], matrix, valleys)
    kept = [r for r in rows if r.kept is not None]
    if kept:
        rooted = jnp.concatenate([r.picked(r.columns * r.kept[None]) for r in kept], 1)
        rooted = root.times(rooted)
        ones = jnp.ones_like(rooted[0])
        schur = _root(ones, [(rooted.T, jnp.ones_like(own))], None, valleys=False)

    def rough(force: Array, misses: list[Array | None]) -> tuple[Array, list[Array]]:
        each = list(zip(rows, misses, strict=True))
        for r, miss in each:
            force += 0 if miss is None or wide else dot(r.columns, r.squared * miss)
        half, shares = root.times(-force), list[Array]()
        if kept:
            right = [r.kept_miss(miss) for r, miss in each if r.kept is not None]
            found = schur.back(schur.times(dot(half, rooted) + jnp.concatenate(right)))
            half -= dot(rooted, found)
            shares += lax.split(found, [len(part) for part in right])
        step, given = root.back(half), iter(shares)
        return step, [
            r.pull(step, miss, None if r.kept is None else next(given)) for r, miss in each
        ]

    def refined(force: Array, misses: list[Array | None]) -> tuple[Array, list[Array]]:
        """A Schur complement loses digits, which a second solve for the residual brings back."""
        step, pulls = rough(force, misses)
        left = force + own * step + (0 if hessian is None else hessian.times(step))
        left += sum(dot(r.columns, pull) for r, pull in zip(rows, pulls, strict=True))
        each = zip(rows, misses, pulls, strict=True)
        more, extra = rough(left, [r.left(step, miss, pull) for r, miss, pull in each])
        return step + more, [a + b for a, b in zip(pulls, extra, strict=True)]

    return Factor(refined if kept else rough, root.singular)


class _Rows:
    """A term, whose stiffness is split into the part that is `squared` and the square of `kept`.

    An equality is squared at its natural stiffness too (Golub and Greif 2003). So M is definite
    also where only the equalities hold a variable.
    """

    def __init__(self, term: Term, equations: Equations, wide: bool) -> None:
        assert isinstance(term.jacobian, Dense)
        self.columns, self._wide = term.jacobian.columns, wide
        self.squared = self._whole = term.stiffness
        self.kept: Any = None
        self._chosen: Array | None = None
        if term.equalities is not None:
            natural = natural_stiffness(term.jacobian, equations.natural)
            natural = jnp.where(term.equalities.mask, natural, 0)
            self.squared, rigid = term.stiffness + natural, natural / equations.softness
            self._whole, self.kept = self.squared + rigid, jnp.sqrt(rigid)
            self._chosen = term.equalities.chosen
        if wide:  # where what would be squared only sets a floor under the diagonal
            self.kept, self._chosen = jnp.sqrt(self._whole), None

    def picked(self, a: Array) -> Array:
        return a if self._chosen is None else dot(a, self._chosen)

    def kept_miss(self, miss: Array | None) -> Array:
        return self.picked(jnp.zeros_like(self.kept) if miss is None else self.kept * miss)

    def pull(self, step: Array, miss: Array | None, share: Array | None) -> Array:
        if self._wide:
            return self.kept * share
        found = self.squared * (dot(step, self.columns) + (0 if miss is None else miss))
        if share is None:
            return found
        return found + self.kept * (share if self._chosen is None else dot(self._chosen, share))

    def left(self, step: Array, miss: Array | None, pull: Array) -> Array | None:
        """What the kept rows still miss after this step."""
        if self.kept is None:
            return None
        found = dot(step, self.columns) + (0 if miss is None else miss) - ratio(pull, self._whole)
        return jnp.where(self.kept > 0, found, 0)


def _diagonal_root(own: Array, rows: Sequence[tuple[Array, Array]]) -> _Root:
    """Dividing by the diagonal needs a floor under it, which the refinement makes up for."""
    eps = float(jnp.finfo(own.dtype).eps)
    whole = own + sum(dot(columns * columns, stiffness) for columns, stiffness in rows)
    floor = eps**0.75 * whole
    scale = lax.rsqrt(jnp.where(whole == 0, eps, jnp.maximum(own, floor)))
    count = sum(len(stiffness) for _, stiffness in rows)
    singular = (whole == 0).any() | ((own < floor).sum() > count)
    return _Root(lambda b: _scaled(scale, b), lambda b: scale * b, singular)


def _root(
    own: Array, rows: Sequence[tuple[Array, Array]], hessian: Array | None, valleys: Array | bool
) -> _Root:
    """By a Cholesky factor, with a ridge that covers the rounding of the matrix.

    That ridge would hide `valleys`, as those of a polynomial fit. So if an eigenvalue is small, the
    rows are squared once more in the basis that the factor gives, as in shifted CholeskyQR (Fukaya
    et al. 2020). A direction that is flat even there is taken for a symmetry, and keeps the ridge.
    """
    eps = float(jnp.finfo(own.dtype).eps)
    matrix = _embedded(own) + (0 if hessian is None else hessian)
    matrix = sum((grams.weighted(*term) for term in rows), matrix)
    whole = diagonal(matrix)
    scale = lax.rsqrt(jnp.where(whole == 0, 1, whole))
    ridge = _RIDGE * eps * len(own) ** 0.5
    first = _cholesky(matrix * scale[None] * scale[:, None], ridge)

    def squared_again(root: Array) -> Array:
        basis = root * scale[None] if len(own) <= SMALL else _forward(root, _embedded(scale))
        matrix = grams.turned(basis, own, rows)
        if hessian is not None:  # which has no root, and so keeps its rounding
            matrix += dot(dot(basis, hessian + _embedded(ridge * diagonal(hessian))), basis.T)
        return matrix

    root, singular = first, jnp.asarray(False)
    if valleys is not False:
        due = valleys & ~(_least_eigenvalue(first) > _CLEAR * ridge)
        start = _Attempt(first, own != own, 2 * counter(due))
        root, flat, _ = _sharpened(start, squared_again, ridge, once=valleys is True)
        singular = flat.any()
    return _Root(
        lambda b: _forward(root, _scaled(scale, b)), lambda b: scale * _backward(root, b), singular
    )


def _sharpened(
    start: _Attempt, squared: Callable[[Array], Array], ridge: float, once: bool
) -> _Attempt:
    """The factor composed with a second one, that of the matrix which is `squared` in its basis.

    Lanes in step ask whether any needs it, unless this is done only `once`, for a derivative.
    """
    least = float(jnp.finfo(start.root.dtype).eps) ** (2 / 3)

    def attempt(matrix: Array, now: _Attempt) -> _Attempt:
        second = _cholesky(matrix, jnp.where(now.flat, 1, ridge))
        flat = now.flat | (_pivots(second) < least)
        again = flat.any() & (now.left > 1)
        root = either(again, lambda: now.root, lambda: _composed(now.root, second))
        return _Attempt(root, flat, counter(again))

    def is_due(now: _Attempt) -> Array:
        return now.left > 0

    def anew(now: _Attempt, _: Any = None) -> _Attempt:
        return attempt(squared(now.root), now)

    def with_one_matrix(start: _Attempt) -> _Attempt:
        return repeated(is_due, functools.partial(attempt, squared(start.root)), start, 2, 2)

    if once or not platforms.target().in_step:
        return either(is_due(start), with_one_matrix, lambda start: start, start)
    return loop(is_due, anew, start)


def _scaled(scale: Array, b: Array) -> Array:
    return b * (scale if b.ndim == 1 else scale[:, None])


def _embedded(entries: Array) -> Array:
    return jnp.where(jnp.eye(len(entries), dtype=bool), entries[None], 0)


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
    if not platforms.target().fuses:
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        unit = jnp.eye(size, dtype=matrix.dtype)
        return lax.linalg.triangular_solve(lower, unit, lower=True, transpose_a=True).T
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
