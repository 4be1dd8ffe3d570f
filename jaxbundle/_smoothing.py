"""Smooth stand-ins for the absolute value and the maximum (Lemarechal 1989, section 4)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.typing import ArrayLike


def smooth_abs(x: ArrayLike, eps: ArrayLike) -> Array:
    """sqrt(x^2 + eps) for each entry, (4.3). It exceeds |x| by at most sqrt(eps).

    Args:
        x: A real array.
        eps: A positive scalar, in the units of x squared.
    """
    x, eps = _checked(x, eps)
    # The scale keeps the square from overflowing. It cancels, so it needs no derivative.
    scale = lax.stop_gradient(jnp.maximum(jnp.abs(x), jnp.sqrt(eps)))
    scale = jnp.where(jnp.isinf(x), 1, scale)
    return scale * jnp.sqrt((x / scale) ** 2 + eps / scale / scale)


def smooth_max(x: ArrayLike, eps: ArrayLike) -> Array:
    """The largest value of <u, x> - eps |u|^2 / 2 over the unit simplex, (4.4).

    It lies below max(x) by at most eps / 2. Its gradient is the maximizing u, which is exactly
    zero on entries more than eps below the largest.

    Args:
        x: A real array; all its entries take part.
        eps: A positive scalar, in the units of x.
    """
    x, eps = _checked(x, eps)
    if x.size == 0:
        raise ValueError("x is empty")
    x = x.ravel()
    top = lax.stop_gradient(x.max())
    # u projects x / eps on the simplex. Sorting finds its support, on which u is affine in x.
    scaled = lax.stop_gradient((x - top) / eps)
    counts = jnp.arange(1, x.size + 1, dtype=x.dtype)
    support = scaled > ((jnp.cumsum(jnp.sort(scaled, descending=True)) - 1) / counts).max()
    z = jnp.where(support, x - top, 0) / eps
    u = jnp.where(support, z - (z.sum() - 1) / jnp.maximum(support.sum(dtype=x.dtype), 1), 0)
    return top + eps * (u * (z - u / 2)).sum()


def _checked(x: ArrayLike, eps: ArrayLike) -> tuple[Array, Array]:
    x = jnp.asarray(x)
    if jnp.iscomplexobj(x):
        raise TypeError("x must be real")
    if np.ndim(eps) != 0:
        raise ValueError(f"eps must be a scalar, not an array of shape {np.shape(eps)}")
    if not isinstance(eps, Tracer) and not 0 < np.asarray(eps) < np.inf:
        raise ValueError(f"eps must be positive and finite, not {eps!r}")
    dtype = jnp.result_type(x, float)
    return x.astype(dtype), jnp.asarray(eps, dtype)
