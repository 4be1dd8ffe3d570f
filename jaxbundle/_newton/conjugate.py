"""Preconditioned conjugate gradients that stop at a curvature which is not positive."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, dot, ratio
from .systems import Linear

# A small residual may hide a long flat valley. So the products go on, to this share of the goal,
# for so many as cost no more than an evaluation, and while each gains this share of their mean
# gain (Nash and Sofer 1990).
DEEP = 1e-8
_FREE = 5
_WORTH = 0.1


class _Iterate(NamedTuple):
    u: Array
    residual: Array
    direction: Array
    size: Array  # of the residual, squared, in the preconditioner's metric
    products: Array
    convex: Array
    gain: Array  # of the last product
    total: Array


def conjugate_gradients(
    product: Linear,
    precondition: Linear,
    u: Array,
    residual: Array,
    goal: Array,
    limit: Array | int,
    deep: Array | float = DEEP,
) -> tuple[Array, Array, Array]:
    """Minimize from u until the squared residual is at `goal`.

    Returns the point, the number of products, and whether the goal was met.
    """

    def iterate(now: _Iterate) -> _Iterate:
        image = product(now.direction)
        curvature = dot(now.direction, image)
        convex = curvature > 0
        length = jnp.where(convex, now.size / curvature, 0)
        residual = now.residual + length * jnp.where(convex, image, 0)
        smoothed = precondition(residual)
        size, gain = dot(residual, smoothed), length * now.size
        direction = ratio(size, now.size) * now.direction - smoothed
        u, products = now.u + length * now.direction, now.products + 1
        return _Iterate(u, residual, direction, size, products, convex, gain, now.total + gain)

    def unfinished(now: _Iterate) -> Array:
        count = now.products.astype(u.dtype)
        worth = (count < _FREE) | (
            (count * now.gain > _WORTH * now.total) & (2 * now.products < limit)
        )
        above = now.size > jnp.where(worth, deep * goal, goal)
        return now.convex & above & (now.products < limit)

    smoothed = precondition(residual)
    size = dot(residual, smoothed)
    start = _Iterate(u, residual, -smoothed, size, counter(), size > 0, 0 * size, 0 * size)
    end = lax.while_loop(unfinished, iterate, start)
    return end.u, end.products, end.size <= goal
