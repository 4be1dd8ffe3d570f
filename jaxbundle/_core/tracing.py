"""Whether values are known now, or only once a traced program runs."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_concrete(value: Any) -> bool:
    """Whether this is an array whose entries can be looked at."""
    if isinstance(value, jax.Array):
        return not isinstance(value, jax.core.Tracer) and value.is_fully_addressable
    return isinstance(value, np.ndarray | np.generic)


def is_eager() -> bool:
    """Whether no transformation, such as `jit`, `vmap` or `grad`, is under way."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() == outside


def is_staged() -> bool:
    """Whether operations are being recorded to run later, as under `jit` or in a `scan`."""
    return not is_eager() and is_traced(jax.lax.iota("int32", 1))
