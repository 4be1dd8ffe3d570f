"""Derivative rules that hold at kinks.

JAX's rule for a maximum finds the winner by comparing the result with each operand. Under `jit`
two copies of an operand can be rounded differently, so that nobody wins and the gradient is zero
at a smooth point. Roots have an infinite derivative at 0. Each function here has the value of the
primitive that it replaces, and a derivative free of those faults.

An exact tie takes the mean of the two sides. Kinks that cancel, as in relu(x) - relu(-x), then
cancel in the derivative too.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive, primitives


def _pick(first: Array, second: Array, a: Array, b: Array) -> Array:
    return jnp.where(first, a, jnp.where(second, b, a / 2 + b / 2))


def maximum(a: Array, b: Array) -> Array:
    return _pick(a > b, a < b, a, b)


def minimum(a: Array, b: Array) -> Array:
    return _pick(a < b, a > b, a, b)


def relu(x: Array) -> Array:
    return maximum(x, jnp.zeros_like(x))


def _reduce(winner: Callable[..., Array], x: Array, *, axes: tuple[int, ...], **_: Any) -> Array:
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    shape = [x.shape[axis] for axis in kept]
    rows = x.transpose(*kept, *axes).reshape(*shape, math.prod(x.shape[axis] for axis in axes))
    index = winner(lax.stop_gradient(rows), len(kept), jnp.int32)
    wins = lax.broadcasted_iota(jnp.int32, rows.shape, len(kept)) == index[..., None]
    return jnp.where(wins, rows, 0).sum(-1)


def _accumulate(combine: Callable[..., Array], x: Array, *, axis: int, reverse: bool) -> Array:
    return lax.associative_scan(combine, x, reverse=reverse, axis=axis)


def _guard(primitive: Primitive, singular: Callable[..., Array]) -> Callable[..., Array]:
    """The primitive, with a zero derivative wherever its own is not finite."""

    def rule(x: Array, *others: Array, **params: Any) -> Array:
        bad = singular(x, *others)
        safe = primitive.bind(jnp.where(bad, 0.5, x), *others, **params)
        return jnp.where(bad, primitive.bind(*lax.stop_gradient((x, *others)), **params), safe)

    return rule


def sparing_missing(operands: list[Any]) -> list[Any]:
    """The operands of an elementwise operation, without a derivative where one of them is NaN.

    A mask that drops such an entry later sends back 0, and 0 times NaN would spoil the slope.
    """
    missing = functools.reduce(jnp.logical_or, jnp.broadcast_arrays(*map(jnp.isnan, operands)))
    return [jnp.where(missing, lax.stop_gradient(a), a) for a in operands]


def mirrored(matrix: Array, lower: bool) -> Array:
    """The matrix that `eigh` reads. JAX's derivative would be that of both triangles' mean."""
    half = matrix if lower else matrix.mT.conj()
    return jnp.tril(half) + jnp.tril(half, -1).mT.conj()


def _singular_power(x: Array, power: Array) -> Array:
    return ((x == 0) & (power < 1)) | ((x < 0) & (power % 1 != 0))


RULES: dict[str, Callable[..., Array]] = {
    "max": maximum,
    "min": minimum,
    # A NaN that is masked afterwards, as missing data are, must not reach the slope.
    "abs": lambda x: x * lax.sign(lax.stop_gradient(jnp.where(x == x, x, 0))),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "reduce_max": functools.partial(_reduce, lax.argmax),
    "reduce_min": functools.partial(_reduce, lax.argmin),
    "cummax": functools.partial(_accumulate, maximum),
    "cummin": functools.partial(_accumulate, minimum),
    "sqrt": _guard(primitives.sqrt_p, lambda x: x <= 0),
    "rsqrt": _guard(primitives.rsqrt_p, lambda x: x <= 0),
    "cbrt": _guard(primitives.cbrt_p, lambda x: x == 0),
    "log": _guard(primitives.log_p, lambda x: x <= 0),
    "pow": _guard(primitives.pow_p, _singular_power),
    "acos": _guard(primitives.acos_p, lambda x: jnp.abs(x) >= 1),
    "asin": _guard(primitives.asin_p, lambda x: jnp.abs(x) >= 1),
}
