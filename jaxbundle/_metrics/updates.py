"""Quasi-Newton updates. Each takes a move u and the change v of a gradient along it.

The papers update M. Here the same updates act on the factor B of W = B B', the inverse of M.
"""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, norm, outer, plus_outers, ratio, select
from .base import Dense, Diagonal, Metric

Factored = TypeVar("Factored", Dense, Diagonal)


def scaled(metric: Factored, t: Array) -> Factored:
    """The metric M / t."""
    return type(metric)(metric.factor * jnp.sqrt(t))


def image_of(metric: Dense, u: Array) -> Array:
    """M u in O(n^3), for a move that is not known as W times a vector."""
    inverse = jnp.linalg.inv(metric.factor)
    return dot(dot(inverse, u), inverse)


def damped(u: Array, v: Array, image: Array, floor: float) -> Array:
    """v plus the least multiple of `image` = M u that makes <u, v> at least floor <u, M u>."""
    return v + jnp.maximum(floor - ratio(dot(u, v), dot(u, image)), 0) * image


def fitted_scale(metric: Metric, u: Array, v: Array) -> Array:
    """The t for which t W v is nearest to u, in the norm of M; 1 unless <u, v> > 0."""
    t = ratio(dot(u, v), dot(v, metric.apply(v)))
    return jnp.where(t > 0, t, 1)


def diagonal(metric: Factored, u: Array, v: Array) -> Factored:
    """The update of the scale alone. From a multiple of I it gives M = I |v|^2 / <u, v>."""
    return scaled(metric, fitted_scale(metric, u, v))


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


def bounded_share(product: Array, square: Array, least: Array, most: float) -> tuple[Array, Array]:
    """The share of a move u, mixed with W v, that changes <v, W v> by a factor within the limits;
    and whether there is one. `product` is <u, v>, and `square` is <v, W v>.

    Across a kink the plain update would collapse W, where the cuts already do the work.
    """
    factor = ratio(product, square)
    return ratio(jnp.clip(factor, least, most) - 1, factor - 1, 1), factor > 0


def bounded_bfgs(
    metric: Dense, image: Array, v: Array, least: Array, most: float
) -> tuple[Dense, Array, Array]:
    """The BFGS update for that share of the move W `image`; and u and a, for W + u a' + a u'."""
    move, change = dot(image, metric.factor), dot(v, metric.factor)
    share, valid = bounded_share(dot(move, change), dot(change, change), least, most)
    move = jnp.where(valid, change + share * (move - change), 0)
    curvature = dot(move, change)
    row = move * ratio(1, jnp.sqrt(dot(move, move)) * jnp.sqrt(curvature))
    row = jnp.where(valid, row - change * ratio(1, curvature), 0)
    u = dot(metric.factor, move)
    partner = dot(metric.factor, row + dot(row, row) / 2 * move)
    # The factor is updated in place only if that waits for the last product with it.
    valid &= (partner != 0).any()
    return Dense(plus_outers(valid, metric.factor, (u, row))), u, partner


def dfp(metric: Dense, u: Array, v: Array) -> Dense:
    """The DFP update, after which W v = u; skipped unless <u, v> > 0."""
    curvature = dot(u, v)
    axis = _unit(dot(v, metric.factor))
    column = ratio(u, jnp.sqrt(jnp.abs(curvature))) - dot(metric.factor, axis)
    return Dense(metric.factor + outer(jnp.where(curvature > 0, column, 0), axis))


def sr1(metric: Dense, u: Array, v: Array, image: Array) -> Dense:
    """The symmetric rank-one update W + r r' / <r, v> with r = u - W v. `image` is M u.

    It is skipped where W would not stay definite, and where r is mostly rounding.
    """
    move, change = dot(image, metric.factor), dot(v, metric.factor)
    residual = move - change
    square, curvature = dot(residual, residual), dot(residual, change)
    stretch = 1 + ratio(square, curvature)
    noise = jnp.sqrt(jnp.finfo(u.dtype).eps) * dot(move, move)
    valid = (square > noise) & (stretch > 0)
    return _stretched(metric, _unit(residual), jnp.where(valid, stretch, 1))


def psb(metric: Dense, u: Array, v: Array, image: Array) -> Dense:
    """The Powell symmetric Broyden update, after which W v = u. `image` is M u.

    Where M would lose definiteness, or all but lose it, the BFGS update is made instead.
    """
    along, miss = _unit(u), ratio(v - image, norm(u))
    # B' M B goes from I to I + a b' + b a', whose eigenvectors bisect a and b.
    a = dot(miss - dot(miss, along) / 2 * along, metric.factor)
    b = dot(along, metric.factor)
    size = norm(a) * norm(b)
    plus, minus = _unit(a) + _unit(b), _unit(a) - _unit(b)
    largest = 1 + size * dot(plus, plus) / 2
    least = 1 - size * dot(minus, minus) / 2
    definite = least > 1e-3
    updated = _stretched(metric, _unit(plus), 1 / largest)
    updated = _stretched(updated, _unit(minus), 1 / jnp.where(definite, least, 1))
    return select(definite, updated, bfgs(metric, u, v, image))


def shor(metric: Dense, v: Array, beta: Array | float) -> Dense:
    """The space dilation M + (beta^2 - 1) v v' / <v, W v>, which meets no secant equation."""
    return _stretched(metric, _unit(dot(v, metric.factor)), 1 / beta**2)


def _stretched(metric: Dense, axis: Array, stretch: Array | float) -> Dense:
    """W = B (I + (stretch - 1) axis axis') B', for an axis of length 1 or 0."""
    return Dense(metric.factor + (stretch**0.5 - 1) * outer(dot(metric.factor, axis), axis))


def _unit(a: Array) -> Array:
    return ratio(a, norm(a))
