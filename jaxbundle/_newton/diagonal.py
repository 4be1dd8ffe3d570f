"""The diagonal of the Hessian, for a sum of terms that each bend one affine function of x.

That Hessian is J' D J, whose diagonal is D times the squared entries of J. A pass backwards with
squared coefficients gives it (Becker and LeCun 1989), unless two paths lead to one entry of J.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import counter
from .._kinks import smoothed
from .._kinks.composite import Composite
from .duals import Duals
from .systems import signs

# D counts as diagonal if two products with it agree to this share.
_AGREEMENT = 1e-3


def estimate(composite: Composite, duals: Duals, x: Array) -> Array:
    """NaN if the terms are not separate."""
    reading = composite.source.reading
    values, back = jax.vjp(lambda x: smoothed.squared(reading, [*composite.data, x]), x)
    slopes = jax.grad(lambda shifts: composite(x, duals.cautious_sites(), shifts=shifts)[0])
    bend = jax.linearize(slopes, [jnp.zeros_like(z) for z in values])[1]
    probes = [signs(counter(k), z) for k, z in enumerate(values)]
    each = bend([jnp.ones_like(z) for z in values])
    separate = jnp.asarray(True)
    for d, s, image in zip(each, probes, bend(probes), strict=True):
        separate &= (jnp.abs(image - d * s) <= _AGREEMENT * jnp.abs(d)).all()
    return jnp.where(separate, back([jnp.abs(d) for d in each])[0], jnp.nan)
