"""The precision of products.

Unless told otherwise, a GPU rounds the operands of a float32 product to 10 bits, and a TPU to 7.
That is a hundred times the default `tol`, and no method could then prove a stop.
"""

from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

_PRODUCTS = ("dot_general", "conv_general_dilated", "ragged_dot_general")


def chosen() -> str | None:
    """The value of `jax.default_matmul_precision`."""
    flags: Any = jax.config
    return flags.jax_default_matmul_precision


def precision() -> str:
    """That of each product in a solve which names none."""
    return chosen() or "highest"


def is_unset(equation: JaxprEqn) -> bool:
    """Whether this is a product whose precision is left to the platform."""
    return equation.primitive.name in _PRODUCTS and equation.params["precision"] is None


def settled(equation: JaxprEqn) -> JaxprEqn:
    """The product with the precision of a solve, spelled as a trace spells it."""
    vector = jax.ShapeDtypeStruct((1,), np.float32)
    (model,) = jax.make_jaxpr(lambda a: lax.dot(a, a, precision=precision()))(vector).eqns
    return equation.replace(params=equation.params | {"precision": model.params["precision"]})
