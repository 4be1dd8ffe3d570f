"""Seeded random convex problems whose optima are known by construction."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Family(NamedTuple):
    """Each field has one entry per instance; `data` is the argument of `piecewise`."""

    x0: np.ndarray
    data: tuple[np.ndarray, ...]
    optimum: np.ndarray
    scale: np.ndarray  # of f


def piecewise(x: Array, data: tuple[Array, ...]) -> Array:
    """A maximum of linear or quadratic pieces, plus a sum of absolute values."""
    centre, units, slopes, gaps, bends, rows, offset, scale = data
    z = (x - centre) / units
    pieces = slopes @ z - gaps + ((bends @ z) ** 2).sum(1)
    return scale * (offset + pieces.max() + jnp.abs(rows @ z).sum())


def draw(seed: int, count: int, n: int, orders: float = 1.0) -> Family:
    """Half are polyhedral. With `orders` = 1, f is scaled by up to 1e8 either way, x by up to 1e4,
    and single variables by a further 1e2.

    The pieces that are tight at the centre have 0 in the hull of their slopes, so it is optimal.
    """
    rng, m = np.random.default_rng(seed), 3 * n

    def spread(limit: float, *shape: int) -> np.ndarray:
        return 10 ** (orders * rng.uniform(-limit, limit, (count, *shape)))

    def sometimes(share: float, *shape: int) -> np.ndarray:
        return rng.random((count, *shape)) < share

    tight = np.arange(m) < rng.integers(1, n + 3, count)[:, None]
    weights = tight * rng.uniform(0.1, 1, (count, m))
    slopes = rng.normal(size=(count, m, n)) * spread(0.5, m, 1)
    slopes -= ((weights[:, :, None] * slopes).sum(1) / weights.sum(1, keepdims=True))[:, None]
    slopes[tight.sum(1) == 1, 0] = 0
    gaps = ~tight * rng.exponential(size=(count, m))
    bends = rng.normal(size=(count, m, 2, n)) * sometimes(0.5, 1, 1, 1) * spread(1, 1, 1, 1) / n
    rows = rng.normal(size=(count, n, n)) * sometimes(0.5, 1, 1) * sometimes(0.5, n, 1)
    units = spread(4, 1) * np.where(sometimes(0.3, 1), spread(2, n), 1)
    centre = units * rng.normal(size=(count, n)) * sometimes(0.8, 1)
    x0 = np.where(sometimes(0.5, 1), 0, centre + units * spread(1, 1) * rng.normal(size=(count, n)))
    offset, scale = rng.normal(size=count) * sometimes(0.7), spread(8)
    data = centre, units, slopes, gaps, bends, rows, offset, scale
    return Family(x0, data, scale * offset, scale)
