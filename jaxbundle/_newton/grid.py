"""The Hessian of a function on a grid, such as an image, which has only a few diagonals."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arrays import ratio
from .._kinks.reading import Reading
from .systems import BAND, Linear, Stencil, System

# The most axes of a grid: a volume, or an image with channels.
_AXES = 3
# The preconditioner is Chebyshev's polynomial of degree 2 ** _DOUBLINGS, for the eigenvalues down
# to this share of the largest. Each degree costs a fifth of a step of conjugate gradients.
_DOUBLINGS, _LOWEST = 4, 0.003
# Steps of the power method that tighten the bound on the largest eigenvalue.
_TIGHTENINGS = 4


def stencil(reading: Reading, size: int) -> Stencil | None:
    """That of neighbours, if the function takes differences across the rows of an array.

    It is a guess, which a product with the Hessian must confirm.
    """
    steps = list(reading.all_steps())
    for node, (operand, *_), *_ in steps:
        shape = operand.shape
        if node.name != "slice" or operand.aval.size != size or not 1 < len(shape) <= _AXES:
            continue
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape)) if shape[axis] > 1]
        if node.outputs[0].shape[0] == shape[0] - 1 and math.prod(shape[1:]) > BAND:
            offsets = {*strides}
            # A norm of differences also couples the neighbours with each other.
            if any(step.node.name in ("sqrt", "pow", "hypot") for step in steps):
                pairs = itertools.combinations(strides, 2)
                offsets.update(a + sign * b for a, b in pairs for sign in (-1, 1))
            return Stencil(tuple(sorted(offsets)))
    return None


def _roots() -> np.ndarray:
    """Of the polynomial, in an order that keeps rounding small (Lebedev and Finogenov 1971)."""
    order = [0]
    for _ in range(_DOUBLINGS):
        order = [k for first in order for k in (first, 2 * len(order) - 1 - first)]
    angles = np.pi * (np.array(order) + 0.5) / len(order)
    return _LOWEST + (1 - _LOWEST) * (1 + np.cos(angles)) / 2


def system(stencil: Stencil, bands: Array) -> System:
    def factor(free: Array, shift: Array, walls: Array) -> tuple[Array, Linear]:
        scale = jnp.where(free, lax.rsqrt(jnp.abs(bands[0]) + walls + shift), 0)
        # A preconditioner needs few digits, and its time is that of reading memory.
        sides = [side.astype(jnp.float32) for side in stencil.scaled(bands, scale)]
        neighbours, sizes = stencil.neighbours(sides), stencil.neighbours([*map(jnp.abs, sides)])
        ones = jnp.ones_like(sides[0])
        weights = lax.fori_loop(0, _TIGHTENINGS, lambda _, v: v + sizes(v), ones)
        largest = 1 + (sizes(weights) / weights).max()  # Collatz and Wielandt's bound
        lengths = 1 / (largest * jnp.asarray(_roots(), jnp.float32))

        def inverse(residual: Array) -> Array:
            unit = jnp.abs(scale * residual).max()
            b = (ratio(1.0, unit) * scale * residual).astype(jnp.float32)

            def relax(z: Array, length: Array) -> tuple[Array, None]:
                return z + length * (b - z - neighbours(z)), None

            z = lax.scan(relax, lengths[0] * b, lengths[1:])[0]
            return unit * scale * z.astype(scale.dtype)

        return shift, inverse

    return System(stencil.product(bands), factor)
