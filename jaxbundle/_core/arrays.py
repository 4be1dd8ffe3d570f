"""Small array helpers that every layer shares."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import platforms

T = TypeVar("T")

# On a CPU, XLA gives a product of matrices, or a sum of this many terms, to a library. A loop with
# such a call in it cannot be fused, so small products are written in other ways.
LIBRARY = 4096
# Up to this many multiplications, fusing the loop gains more than the library does.
_MEDIUM = 400_000
# From this many entries on, a copy of a matrix costs more than a loop over its rows.
LARGE = 50_000
# Images of unit vectors that are found at once. With more, those of a sparse map outgrow the cache.
IMAGES = 16


def dot(a: Array, b: Array) -> Array:
    """`a @ b` for vectors and matrices, at full precision (a GPU would otherwise use TF32)."""
    if a.ndim == b.ndim == 1:
        return (a * b).sum()
    if a.ndim == b.ndim == 2:
        if a.size * b.shape[1] < LIBRARY:
            return (a[:, :, None] * b[None, :, :]).sum(1)
        if a.size * b.shape[1] < _MEDIUM and platforms.target().fuses:
            return lax.map(lambda row: dot(row, b), a)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def by_rows(matrix: Array) -> bool:
    """Whether to go through this matrix in a loop over its rows, which needs no copy of it."""
    return matrix.size >= LARGE and platforms.target().fuses


def dot_of_sizes(weights: Array, matrix: Array) -> Array:
    """`weights @ abs(matrix)`."""
    if not by_rows(matrix):
        return dot(weights, jnp.abs(matrix))

    (rows,) = jnp.nonzero(weights, size=weights.size)

    def add(k: Array, total: Array) -> Array:
        return total + entry(weights, entry(rows, k)) * jnp.abs(entry(matrix, entry(rows, k)))

    return lax.fori_loop(counter(), counter((weights != 0).sum()), add, 0 * weights[0] * matrix[0])


def gram(columns: Array) -> Array:
    """The products of the columns of a matrix with each other."""
    if columns.size * columns.shape[1] < LIBRARY:
        return (columns[:, :, None] * columns[:, None, :]).sum(0)
    return dot(columns.T, columns)


def images(linear: Callable[[Array], Array], like: Array, wanted: Array | None = None) -> Array:
    """Those of the unit vectors, as rows. Any that are not `wanted` are 0, and cost nothing."""
    size = len(like)
    width = -(-size // -(-size // IMAGES))
    index = lax.iota(jnp.int32, size)
    ranks = index if wanted is None else jnp.where(wanted, jnp.cumsum(wanted, dtype="int32"), 0) - 1

    def some(first: Array) -> Array:
        return jax.vmap(linear)(indicator(first + index[:width, None] == ranks[None], like))

    def if_any(first: Array) -> Array:
        none = 0 * like[0] + blank(some, first)
        return lax.cond(first <= ranks.max(), some, lambda _: none, first)

    found = lax.map(some if wanted is None else if_any, index[::width])
    found = found.reshape(-1, found.shape[-1])[:size]
    return found if wanted is None else jnp.where(wanted[:, None], found[ranks], 0)


def entry(a: Array, index: Array) -> Array:
    """`a[index]` for an index known to be in range."""
    return lax.dynamic_index_in_dim(a, index, keepdims=False, allow_negative_indices=False)


def with_entry(a: Array, index: Array | int, new: Array | float) -> Array:
    """`a.at[index].set(new)` for an index known to be in range, without a scatter."""
    new = jnp.asarray(new, a.dtype)
    if platforms.target().in_step:  # where each lane's own index would make it one
        here = lax.broadcasted_iota(jnp.int32, a.shape, 0) == index
        return jnp.where(here, jnp.broadcast_to(new, a.shape), a)
    return lax.dynamic_update_index_in_dim(a, new, index, 0, allow_negative_indices=False)


def diagonal(a: Array) -> Array:
    return lax.slice(a.ravel(), (0,), (a.size,), (len(a) + 1,))


def nearly_argmin(a: Array) -> Array:
    """`argmin` of nonnegative floats, blind to their last few bits.

    They order as their bit patterns do. With the index in those bits, one integer minimum finds it,
    several times faster than `argmin` on a CPU.
    """
    bits = lax.bitcast_convert_type(jnp.abs(a), f"int{8 * a.dtype.itemsize}")
    mask = (1 << (a.size - 1).bit_length()) - 1
    return (((bits & ~mask) | lax.iota(bits.dtype, a.size)).min() & mask).astype(jnp.int32)


def in_groups(a: Array, most: int) -> Array:
    """The rows in at most this many groups of neighbours, along a new first axis; zeros pad."""
    size = -(-len(a) // most)
    padded = jnp.pad(a, [(0, -len(a) % size)] + (a.ndim - 1) * [(0, 0)])
    return padded.reshape(len(padded) // size, size, *a.shape[1:])


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def norm(a: Array) -> Array:
    """The Euclidean length of a vector, without overflow or underflow in the squares."""
    largest = jnp.abs(a).max()
    return largest * jnp.sqrt((ratio(a, largest) ** 2).sum())


def ratio(a: Array | float, b: Array, otherwise: Array | float = 0.0) -> Array:
    """`a / b`, or `otherwise` where b is zero."""
    defined = b != 0
    return jnp.where(defined, a / jnp.where(defined, b, 1), otherwise)


def select(condition: Array, yes: T, no: T) -> T:
    """`jnp.where` on two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def plus_outers(needed: Array, matrix: Array, *pairs: tuple[Array, Array]) -> Array:
    """The matrix plus outer products, which must be 0 unless `needed`. It needs no copy."""

    def added(flag: Array | bool, matrix: Array) -> Array:
        # Without the flag, XLA would lift each product out of the loop and store it.
        return sum((outer(a * jnp.asarray(flag, a.dtype), b) for a, b in pairs), matrix)

    if not by_rows(matrix):
        return added(True, matrix)
    return lax.while_loop(lambda c: c[0], lambda c: (~c[0], added(*c)), (needed, matrix))[1]


def indicator(mask: Array, like: Array) -> Array:
    """A mask as zeros and ones of the dtype of `like`."""
    return mask.astype(like.dtype)


def counter(value: Array | int = 0) -> Array:
    """An integer whose dtype does not depend on the x64 flag."""
    return jnp.asarray(value).astype(jnp.int32)


def noise(shape: tuple[int, ...], seed: Array | int, dtype: Any) -> Array:
    """Numbers between -1 and 1 without pattern, at less cost to compile than `jax.random`."""
    index = lax.iota(dtype, math.prod(shape)).reshape(shape)
    shift = jnp.asarray(seed).astype(dtype)
    return jnp.sin((1234 + 57 * shift) * jnp.sin(index + 0.3 * (1 + shift)))


def blank(fun: Callable[..., T], *args: Any) -> T:
    """Zeros of the shapes that `fun(*args)` returns, without running it."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(fun, *args))
