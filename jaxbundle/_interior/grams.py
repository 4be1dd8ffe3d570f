"""The products C diag(w) C', which are most of a dense step's work, in each platform's best way."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .._core import platforms
from .._core.arrays import LIBRARY, dot, in_groups
from .jacobians import SMALL

# Lanes in step turn a large matrix in this many parts, so that each holds only a part of it.
_PARTS = 8


def weighted(columns: Array, weights: Array) -> Array:
    if platforms.target().in_step:
        return _of_a_lane(columns, weights)
    if not platforms.target().fuses:
        return _plain(columns, weights)
    if len(columns) <= SMALL:
        return lax.map(lambda row: dot(columns, row * weights), columns)

    def symmetric() -> Array:  # for which BLAS needs half the work
        root = columns * jnp.sqrt(weights)[None]
        return _times_transpose(root, root)

    signed = (weights < 0).any()
    return lax.cond(signed, lambda: dot(columns * weights[None], columns.T), symmetric)


def turned(basis: Array, own: Array, rows: Sequence[tuple[Array, Array]]) -> Array:
    """diag(own) plus the products of the rows, which are turned to this basis first."""
    if not platforms.target().in_step:
        return sum((weighted(dot(basis, c), w) for c, w in rows), weighted(basis, own))
    terms = zip((np.eye(len(own), dtype=own.dtype), own), *rows, strict=True)
    columns, weights = (jnp.concatenate(parts, -1) for parts in terms)
    if columns.size < LIBRARY:
        return _plain(_times_transpose(basis, columns.T), weights)

    def add(total: Array, part: tuple[Array, Array]) -> tuple[Array, None]:
        return total + _plain(_times_transpose(basis, part[0]), part[1]), None

    parts = in_groups(columns.T, _PARTS), in_groups(weights, _PARTS)
    return lax.scan(add, jnp.zeros_like(basis), parts)[0]


def _plain(columns: Array, weights: Array) -> Array:
    if columns.size * len(columns) < LIBRARY:
        return dot(columns * weights[None], columns.T)
    return _times_transpose(columns * weights[None], columns)


def _times_transpose(a: Array, b: Array) -> Array:
    return lax.dot_general(a, b, (((1,), (1,)), ((), ())), lax.Precision.HIGHEST)


_of_a_lane = custom_vmap(_plain)


@_of_a_lane.def_vmap
def _(size: int, batched: list[bool], columns: Array, weights: Array) -> tuple[Array, bool]:
    """Weighting shared columns would copy them to each lane. Their outer products are shared."""
    if batched[0] or min(size, columns.shape[1]) <= len(columns):
        return jax.vmap(_plain, [0 if flag else None for flag in batched])(columns, weights), True
    outers = columns[:, None, :] * columns[None, :, :]
    return jnp.einsum("bk,ijk->bij", weights, outers, precision=lax.Precision.HIGHEST), True
