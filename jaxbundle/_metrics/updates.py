"""Quasi-Newton updates. Each takes a move u and the change v of a gradient along it."""

import jax.numpy as jnp
from jax import Array

from .._arrays import dot, outer, ratio
from .base import Dense


def bfgs(metric: Dense, u: Array, v: Array, image: Array) -> Dense:
    """The BFGS update, after which W v = u; skipped unless <u, v> > 0.

    `image` is M u. In the product form B + u z' the update keeps W definite.
    """
    curvature = dot(u, v)
    predicted = dot(image, metric.factor)
    length = jnp.sqrt(dot(predicted, predicted))
    valid = (curvature > 0) & (length > 0)
    curvature = jnp.where(valid, curvature, 0)
    row = predicted * ratio(1, length * jnp.sqrt(curvature))
    row -= dot(v, metric.factor) * ratio(1, curvature)
    return Dense(metric.factor + outer(u, row))
