"""The factor Z of the working face, kept through all that happens to the program.

The *members* are the weights that may move. The rows of Z are directions that move members only and
keep the sum of each group. They span the face, and are orthonormal under the Gram matrix
Q = (<g_i, W g_j>). So the Newton step on the face is -Z'Z times the gradient.

Z depends neither on the linear term, nor on a vector added to all g_j of a group. Each update is a
few products with vectors, which XLA fuses; a call to LAPACK at each pivot would split the loop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._core import platforms
from .._core.arrays import (
    LARGE,
    LIBRARY,
    counter,
    diagonal,
    dot,
    entry,
    indicator,
    outer,
    plus_outers,
    ratio,
    with_entry,
)
from .._core.branches import either, when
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

    @property
    def columns(self) -> Array:
        """The weight that each column of the matrix belongs to."""
        return positions(self.members)

    def column_of(self, member: Array) -> Array:
        return member

    def gather(self, vector: Array) -> Array:
        """From an entry for each weight to one for each column."""
        return vector

    def scatter(self, vector: Array) -> Array:
        """From an entry for each column to one for each weight."""
        return vector

    def marking(self, member: Array, present: bool) -> "Factor":
        """With this weight as a member or not, and the same matrix. A negative one is ignored."""
        return self._replace(members=_marked(self.members, member, present))

    def over(self, members: Array) -> "Factor":
        """With these members, for a matrix that is yet to be set."""
        return self._replace(members=members)


@stored("matrix members rank fits columns")
class Narrow(NamedTuple):
    """A `Factor` with columns for its members alone.

    Each variable has two bounds, but at most one of them or one cut is a member for it. So two
    thirds of a bounded problem's factor are zeros, which every pivot would read several times.
    """

    matrix: Array
    members: Array
    rank: Array
    fits: Array
    columns: Array  # a free one has the number of weights

    @property
    def large(self) -> bool:
        return True

    def column_of(self, member: Array) -> Array:
        return jnp.where(self.columns == member, positions(self.columns), 0).max()

    def gather(self, vector: Array) -> Array:
        return vector.at[self.columns].get(mode="fill", fill_value=0)

    def scatter(self, vector: Array) -> Array:
        return jnp.zeros(self.members.size, vector.dtype).at[self.columns].set(vector, mode="drop")

    def marking(self, member: Array, present: bool) -> "Narrow":
        free = counter(self.members.size)
        old, new = (free, member) if present else (member, free)
        changed = (positions(self.columns) == self.column_of(old)) & (member >= 0)
        members = _marked(self.members, member, present)
        return self._replace(members=members, columns=jnp.where(changed, new, self.columns))

    def over(self, members: Array) -> "Narrow":
        (columns,) = jnp.nonzero(members, size=self.columns.size, fill_value=members.size)
        return self._replace(members=members, columns=counter(columns))


AnyFactor = Factor | Narrow


def _marked(members: Array, member: Array, present: bool) -> Array:
    here = positions(members) == member
    return members | here if present else members & ~here


def blank(count: int, dimension: int, dtype: jnp.dtype, groups: int | None = None) -> AnyFactor:
    """For `count` vectors. There is room for one dependent direction.

    With the number of `groups` it is narrow, if that saves half of a large matrix.
    """
    rows = min(count, dimension + 1)
    others = jnp.zeros(count, bool), counter(), jnp.asarray(False)
    if groups is None or count < 2 * (rows + groups) or rows**2 < LARGE:
        return Factor(jnp.zeros((rows, count), dtype), *others)
    columns = jnp.full(rows + groups, count, jnp.int32)
    return Narrow(jnp.zeros((rows, columns.size), dtype), *others, columns)


def clear(share: Array) -> Array:
    """Whether a pivot keeps enough digits of the square that it is this share of."""
    return share > jnp.finfo(share.dtype).eps ** 0.5


def row_for(program: Program, factor: AnyFactor, weights: Array, new: Array) -> tuple[Array, Array]:
    """The row with which a weight joins the face, and the share of its square that is new, or 0.

    This is Gram-Schmidt, repeated if the first pass cancels. A dependent vector gets a huge row,
    which must be removed again before any other is added.
    """
    vectors, info = program.vectors, jnp.finfo(weights.dtype)
    givers = jnp.where(factor.members & program.groups.fellows(new), weights + info.eps**2, 0)
    edge = indicator(positions(weights) == new, weights) - givers * ratio(1, givers.sum())

    def orthogonalize(row: Array) -> tuple[Array, Array, Array]:
        total, image = vectors.combine(row)
        square = dot(total, image)
        overlap = dot(factor.matrix, factor.gather(vectors.products(image, factor.members)))
        return (
            row - factor.scatter(dot(overlap, factor.matrix)),
            square - dot(overlap, overlap),
            square,
        )

    def sweep(carry: Any, first: Array) -> tuple[Any, Array]:
        row, pivot, square = carry
        again = first | (~clear(ratio(pivot, square)) & (factor.rank < vectors.dimension))
        carry = either(again, lambda: orthogonalize(row), lambda: carry)
        return carry, carry[2]

    if platforms.target().fuses:  # where the time to compile matters most
        (row, pivot, _), (square, _) = lax.scan(sweep, (edge, edge[0], edge[0]), jnp.arange(2) == 0)
    else:
        *_, square = once = orthogonalize(edge)
        row, pivot, _ = sweep(once, jnp.asarray(False))[0]
    least = vectors.resolution(square, entry(vectors.lengths, new)) + info.tiny**0.5
    new = (factor.rank < vectors.dimension) & (pivot > least)
    return row * lax.rsqrt(jnp.where(new, pivot, info.eps * least)), jnp.where(
        new, pivot / square, 0
    )


def bordered(factor: AnyFactor, new: Array, row: Array) -> AnyFactor:
    """With one more member; unchanged if `new` is negative."""
    factor = factor.marking(new, True)
    row = jnp.where(new >= 0, factor.gather(row), entry(factor.matrix, factor.rank))
    rank = factor.rank + (new >= 0).astype(jnp.int32)
    return factor._replace(matrix=with_entry(factor.matrix, factor.rank, row), rank=rank)


def without(factor: AnyFactor, member: Array, step: Array | None) -> tuple[AnyFactor, Array | None]:
    """With one member less, and with the Newton `step` to match; unchanged if that is negative."""
    # Read inside the update, the column would keep XLA from making that in place.
    place = factor.column_of(member)
    column = lax.dynamic_index_in_dim(factor.matrix, place, 1, False, allow_negative_indices=False)
    newest = entry(factor.matrix, jnp.maximum(factor.rank - 1, 0))
    return when(member >= 0, lambda both: _reflected(*both, member, column, newest), (factor, step))


def _reflected(
    factor: AnyFactor, step: Array | None, member: Array, column: Array, newest: Array
) -> tuple[AnyFactor, Array | None]:
    """Reflect the rows until only the last one moves this member, and drop that.

    The last row is the newest. If it is huge, none of its rounding stays behind.
    """
    matrix, last = factor.matrix, factor.rank - 1
    is_last, is_member = positions(matrix) == last, factor.columns == member
    length, own = jnp.sqrt(dot(column, column)), entry(column, last)
    column *= ratio(1, length)
    sign = jnp.where(own < 0, -1, 1).astype(own.dtype)
    along = dot(column + jnp.where(is_last, sign, 0), matrix)
    if step is not None:
        dropped = factor.scatter(along - sign * newest)
        step -= ratio(entry(step, member), entry(dropped, member)) * dropped
        step = jnp.where(positions(step) == member, 0, step)
    matrix -= outer(column * ratio(length, length + jnp.abs(own)), along)
    matrix = jnp.where(is_last[:, None] | is_member[None, :], 0, matrix)
    return factor.marking(member, False)._replace(matrix=matrix, rank=last), step


def revised(factor: AnyFactor, p: Array, q: Array) -> AnyFactor:
    """For the Gram matrix Q + p q' + q p'.

    Under it the rows have the products I + x x' - y y' with x and y orthogonal, and the inverse
    square root of that makes them orthonormal again.
    """
    a, b = dot(factor.matrix, factor.gather(p)), dot(factor.matrix, factor.gather(q))
    balance = jnp.sqrt(ratio(jnp.sqrt(dot(b, b)), jnp.sqrt(dot(a, a))))
    a, b = a * balance * 0.5**0.5, b * ratio(0.5**0.5, balance)
    x, y = a + b, a - b
    longer = jnp.sqrt(1 + dot(x, x))
    shorter = jnp.sqrt(jnp.maximum(1 - dot(y, y), jnp.finfo(p.dtype).eps))
    along_x, along_y = dot(x, factor.matrix), dot(y, factor.matrix)
    x, y = x / (longer * (1 + longer)), y / (shorter * (1 + shorter))
    matrix = plus_outers(factor.fits, factor.matrix, (-x, along_x), (y, along_y))
    return factor._replace(matrix=matrix)


def anchored(program: Program, weights: Array, like: AnyFactor) -> AnyFactor:
    """The factor of a vertex: the heaviest weight of each group."""
    anchors = program.groups.leaders(jnp.where(weights > 0, jnp.abs(2 - weights), jnp.inf))
    matrix = jnp.zeros_like(like.matrix)
    return like.over(anchors)._replace(matrix=matrix, rank=counter(), fits=jnp.asarray(True))


def by_cholesky(program: Program, weights: Array, like: AnyFactor) -> AnyFactor:
    """The factor of the weights' support, as far as that is clearly independent. This is cubic."""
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
    factor = like.over(anchors | jnp.zeros_like(anchors).at[chosen].set(order < rank))
    matrix = solve_triangular(lower, scales[:, None] * jax.vmap(factor.gather)(edges), lower=True)
    matrix = jnp.where((order < rank)[:, None], matrix, 0)
    return factor._replace(matrix=matrix, rank=rank, fits=jnp.asarray(True))
