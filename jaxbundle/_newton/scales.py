"""The units of the variables, from the steepest slopes that f has shown (More 1978)."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import counter, ratio
from .._kinks.composite import Composite
from .._kinks.smoothed import entries
from .systems import PROBES, row_lengths, signs

# No variable's unit is less than this share of the mean, lest its steps be unbounded.
_LEAST_UNIT = 1e-6


def units(steepest: Array) -> Array:
    """Of each variable, such that none of them matters more to f than another."""
    seen = steepest > 0
    typical = ratio(steepest.sum(), seen.sum().astype(steepest.dtype), 1)
    return jnp.maximum(jnp.where(seen, steepest, typical), _LEAST_UNIT * typical)


def faded(slopes: Array, way: Array, before: Array, variation: Array) -> Array:
    """Earlier slopes. A wall that is left behind, as that of a root at 0, must not freeze x.

    They fall as the `way` from x0 grows, until f has varied enough to bear them out along it.
    """
    fading = jnp.where((way > 2 * before) & (before > 0), ratio(before, way), 1)
    return jnp.clip(ratio(variation / len(way), way), fading * slopes, slopes)


def spectral_slopes(composite: Composite, x: Array, weights: list[Array | None]) -> Array:
    """About the most that eigenvalues and singular values can give to the slope of each variable.

    That is the length of its column in the Jacobians of the matrices, which have these `weights`.
    """
    if all(weight is None for weight in weights):
        return jnp.zeros_like(x)

    def matrices(x: Array) -> list[Array]:
        pairs = zip(weights, entries(composite(x, None)[1]), strict=True)
        return [w[..., None, None] * record.argument for w, record in pairs if w is not None]

    outputs, back = jax.vjp(matrices, x)

    def image(k: Array) -> Array:
        return back([signs(k + PROBES * place, z) for place, z in enumerate(outputs)])[0]

    lengths = row_lengths(image, x, counter(PROBES))
    return jnp.where(jnp.isfinite(lengths), lengths, 0)


def shared(slopes: Array, most: Array) -> Array:
    """Eigenvectors turn, so the share of the `most` that one variable has seen may come to all."""
    return jnp.maximum(slopes, jnp.minimum(ratio(slopes, most).max(), 1) * most)
