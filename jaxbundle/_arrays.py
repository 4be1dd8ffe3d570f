"""Small array helpers that every layer shares."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

# Up to this many multiplications a product is written elementwise, so that XLA fuses it with its
# neighbours. Beyond it a library call is faster.
_SMALL = 16384


def dot(a: Array, b: Array) -> Array:
    """`a @ b` for vectors and matrices, at full precision (a GPU would otherwise use TF32)."""
    columns = b.shape[1] if b.ndim == 2 else 1
    if a.size * columns > _SMALL:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    if b.ndim == 1:
        return (a * (b[None, :] if a.ndim == 2 else b)).sum(-1)
    return (a[..., None] * (b[None] if a.ndim == 2 else b)).sum(-2)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def norm(a: Array) -> Array:
    """The Euclidean length of a vector, without overflow or underflow in the squares."""
    largest = jnp.abs(a).max()
    return largest * jnp.sqrt((ratio(a, largest) ** 2).sum())


def ratio(a: Array | float, b: Array, otherwise: Array | float = 0.0) -> Array:
    """`a / b`, or `otherwise` where b is zero."""
    return jnp.where(b != 0, a / jnp.where(b != 0, b, 1), otherwise)


def select(condition: Array, yes: T, no: T) -> T:
    """`jnp.where` on two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def indicator(mask: Array, like: Array) -> Array:
    """A mask as zeros and ones of the dtype of `like`."""
    return mask.astype(like.dtype)


def counter(value: int = 0) -> Array:
    """An integer whose dtype does not depend on the x64 flag."""
    return jnp.asarray(value, jnp.int32)


def blank(fun: Callable[..., T], *args: Any) -> T:
    """Zeros of the shapes that `fun(*args)` returns, without running it."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(fun, *args))
