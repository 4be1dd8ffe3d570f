"""The proximal term Q + I / t, for a Q made of Hessians."""

import jax.numpy as jnp
from jax import Array

from .base import Dense


def usable(hessian: Array) -> Array:
    """A Hessian as it may enter a weighted mean: symmetric, and zero if it is not finite."""
    return jnp.where(jnp.isfinite((hessian * hessian).sum()), (hessian + hessian.T) / 2, 0)


def metric(hessian: Array, t: Array) -> Dense:
    """The metric Q + I / t, where Q is the Hessian made semidefinite and bounded."""
    sizes, axes = jnp.linalg.eigh(hessian, symmetrize_input=False)
    sizes = jnp.minimum(jnp.abs(sizes), 1 / (t * jnp.finfo(t.dtype).eps))
    return Dense(axes / jnp.sqrt(sizes + 1 / t)[None, :])
