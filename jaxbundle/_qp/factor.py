"""The factor Z of the working face, kept through all that happens to the program.

The *members* are the weights that may move. The rows of Z are directions that move members only and
keep the sum of each group. They span the face, and are orthonormal under the Gram matrix
Q = (<g_i, W g_j>). So the Newton step on the face is -Z'Z times the gradient.

Z depends neither on the linear term, nor on a vector added to all g_j of a group. Each update is a
few products with vectors, which XLA fuses; a call to LAPACK at each pivot would split the loop.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._core.arrays import (
    LIBRARY,
    counter,
    diagonal,
    dot,
    entry,
    indicator,
    outer,
    ratio,
    when,
    with_entry,
)
from .._core.stored import stored
from .program import Program, positions


@stored("matrix members rank fits")
class Factor(NamedTuple):
    matrix: Array  # Z; zero beyond its rank, and outside the members
    members: Array
    rank: Array
    fits: Array  # if false, the other fields mean nothing

    @property
    def large(self) -> bool:
        """Whether a rebuild is dear enough to be left to a library, and to be avoided."""
        return self.matrix.size >= LIBRARY


def blank(count: int, dimension: int, dtype: jnp.dtype) -> Factor:
    """For `count` vectors. There is room for one dependent direction."""
    matrix = jnp.zeros((min(count, dimension + 1), count), dtype)
    return Factor(matrix, jnp.zeros(count, bool), counter(), jnp.asarray(False))


def clear(share: Array) -> Array:
    """Whether a pivot keeps enough digits of the square that it is this share of."""
    return share > jnp.finfo(share.dtype).eps ** 0.5


def row_for(program: Program, factor: Factor, weights: Array, new: Array) -> tuple[Array, Array]:
    """The row with which a weight joins the face, and the share of its square that is new, or 0.

    This is Gram-Schmidt, repeated if the first pass cancels. A dependent vector gets a huge row,
    which must be removed again before any other is added.
    """
    vectors, info = program.vectors, jnp.finfo(weights.dtype)
    givers = jnp.where(factor.members & program.groups.fellows(new), weights + info.eps**2, 0)
    edge = indicator(positions(weights) == new, weights) - givers * ratio(1, givers.sum())

    def orthogonalize(row: Array) -> tuple[Array, Array, Array]:
        total, image = vectors.combine(row)
        square, overlap = dot(total, image), dot(factor.matrix, vectors.products(image))
        return row - dot(overlap, factor.matrix), square - dot(overlap, overlap), square

    def sweep(carry: Any, first: Array) -> tuple[Any, Array]:
        row, pivot, square = carry
        again = first | (~clear(ratio(pivot, square)) & (factor.rank < vectors.dimension))
        carry = lax.cond(again, lambda: orthogonalize(row), lambda: carry)
        return carry, carry[2]

    (row, pivot, _), squares = lax.scan(sweep, (edge, edge[0], edge[0]), jnp.arange(2) == 0)
    least = vectors.resolution(squares[0], entry(vectors.lengths, new)) + info.tiny**0.5
    new = (factor.rank < vectors.dimension) & (pivot > least)
    return row * lax.rsqrt(jnp.where(new, pivot, info.eps * least)), jnp.where(
        new, pivot / squares[0], 0
    )


def bordered(factor: Factor, new: Array, row: Array) -> Factor:
    """With one more member; unchanged if `new` is negative."""
    row = jnp.where(new >= 0, row, entry(factor.matrix, factor.rank))
    members = factor.members | (positions(row) == new)
    rank = factor.rank + (new >= 0).astype(jnp.int32)
    return Factor(with_entry(factor.matrix, factor.rank, row), members, rank, factor.fits)


def without(factor: Factor, member: Array) -> Factor:
    """With one member less; unchanged if that is negative."""
    # Read inside the update, the column would keep XLA from making that in place.
    column = lax.dynamic_index_in_dim(factor.matrix, member, 1, False, allow_negative_indices=False)
    return when(member >= 0, lambda factor: _reflected(factor, member, column), factor)


def _reflected(factor: Factor, member: Array, column: Array) -> Factor:
    """Reflect the rows until only the last one moves this member, and drop that.

    The last row is the newest. If it is huge, none of its rounding stays behind.
    """
    matrix, last = factor.matrix, factor.rank - 1
    is_last = positions(matrix) == last
    is_member = positions(factor.members) == member
    length, own = jnp.sqrt(dot(column, column)), entry(column, last)
    column *= ratio(1, length)
    normal = column + jnp.where(is_last, jnp.where(own < 0, -1, 1).astype(own.dtype), 0)
    matrix -= outer(column * ratio(length, length + jnp.abs(own)), dot(normal, matrix))
    matrix = jnp.where(is_last[:, None] | is_member[None, :], 0, matrix)
    return Factor(matrix, factor.members & ~is_member, last, factor.fits)


def revised(factor: Factor, p: Array, q: Array) -> Factor:
    """For the Gram matrix Q + p q' + q p'.

    Under it the rows have the products I + x x' - y y' with x and y orthogonal, and the inverse
    square root of that makes them orthonormal again.
    """
    a, b = dot(factor.matrix, p), dot(factor.matrix, q)
    balance = jnp.sqrt(ratio(jnp.sqrt(dot(b, b)), jnp.sqrt(dot(a, a))))
    a, b = a * balance * 0.5**0.5, b * ratio(0.5**0.5, balance)
    x, y = a + b, a - b
    longer = jnp.sqrt(1 + dot(x, x))
    shorter = jnp.sqrt(jnp.maximum(1 - dot(y, y), jnp.finfo(p.dtype).eps))
    shrunk = outer(x / (longer * (1 + longer)), dot(x, factor.matrix))
    stretched = outer(y / (shorter * (1 + shorter)), dot(y, factor.matrix))
    return factor._replace(matrix=factor.matrix - shrunk + stretched)


def anchored(program: Program, weights: Array, like: Factor) -> Factor:
    """The factor of a vertex: the heaviest weight of each group."""
    anchors = program.groups.leaders(jnp.where(weights > 0, jnp.abs(2 - weights), jnp.inf))
    return Factor(jnp.zeros_like(like.matrix), anchors, counter(), jnp.asarray(True))


def by_cholesky(program: Program, weights: Array, like: Factor) -> Factor:
    """The factor of the weights' support, as far as that is clearly independent. This is cubic."""
    # Unless this reads the old factor, XLA lifts it out of the loop of `when`, and always runs it.
    weights = jnp.where(like.rank >= 0, weights, 0)
    groups, anchors = program.groups, anchored(program, weights, like).members
    rows, eps = len(like.matrix), jnp.finfo(weights.dtype).eps
    held, chosen = lax.top_k(jnp.where(anchors, 0, weights), rows)
    givers = anchors[None, :] & (groups.index[chosen][:, None] == groups.index[None, :])
    edges = indicator(chosen[:, None] == positions(weights)[None, :], held) - indicator(
        givers, held
    )
    gram = program.vectors.gram(edges)
    wanted = (held > 0) & (diagonal(gram) > 0)
    scales = jnp.where(wanted, lax.rsqrt(diagonal(gram)), 0)
    # The shift lets the factorization pass a dependent vector, where the rows then end.
    shift = jnp.diag(jnp.where(wanted, 2 * rows**0.5 * eps, 1))
    lower = lax.linalg.cholesky(gram * outer(scales, scales) + shift, symmetrize_input=False)
    order = positions(held)
    rank = jnp.where(wanted & (diagonal(lower) ** 2 > eps**0.75), rows - 1, order).min()
    matrix = solve_triangular(lower, scales[:, None] * edges, lower=True)
    members = anchors | jnp.zeros_like(anchors).at[chosen].set(order < rank)
    return Factor(jnp.where((order < rank)[:, None], matrix, 0), members, rank, jnp.asarray(True))
