"""Ask XLA to compile a small solve into one CPU kernel.

Otherwise each of the hundreds of tiny operations in an iteration is dispatched on its own, which
takes ten times as long as the arithmetic. The hint is experimental, and compilation fails if the
code holds anything that XLA hands to a library. So it is given only for small arrays and for
primitives known to be plain loops. Results do not depend on it, and JAXBUNDLE_FUSION=0 in the
environment turns it off.
"""

import functools
import math
import os
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn

from .._core import compat, operations, platforms
from .._core.arrays import LIBRARY

ENABLED = os.environ.get("JAXBUNDLE_FUSION") != "0"
_DTYPES = frozenset(["bool", "int32", "int64", "uint32", "float32", "float64"])
# Beyond this size of a matrix, dispatch is no longer the cost.
_LARGEST = 160_000


def _plain(equation: JaxprEqn) -> bool:
    name = compat.name(equation)
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if not operations.row(name).fusible or any(str(a.dtype) not in _DTYPES for a in avals):
        return False
    if name == "dot_general":
        (inner, _), (batch, _) = equation.params["dimension_numbers"]
        terms = math.prod(avals[0].shape[axis] for axis in inner)
        by_vector = not batch and terms in (1, avals[0].size, avals[1].size)
        small = max(terms, avals[2].size) < LIBRARY and max(a.size for a in avals) <= _LARGEST
        return by_vector and small
    return not name.startswith("reduce") or avals[0].size < LIBRARY


def fused(jitted: Any, *args: Any) -> Any:
    """`jitted(*args)`, with the hint where it is safe. The last argument limits its loop."""
    partitioned = any(
        len(mesh.manual_axes) < len(mesh.axis_names)
        for mesh in (jax.typeof(leaf).sharding.mesh for leaf in args)
    )
    if not ENABLED or partitioned or not platforms.target().fuses:
        return jitted(*args)
    if not all(map(_plain, compat.equations(jitted.trace(*args).jaxpr))):
        return jitted(*args)
    return lax.platform_dependent(*args, cpu=functools.partial(_hinted, jitted), default=jitted)


def _hinted(jitted: Any, *args: Any) -> Any:
    # XLA aborts the process if its optimizer leaves an argument of the kernel unused. So empty
    # arrays are made inside, all others enter the limit by a test that it cannot see through, and
    # a barrier keeps it from copying constants in.
    @jax.jit
    def kernel(*arrays: Array) -> Any:
        given = iter(arrays)
        *others, limit = (next(given) if a.size else jnp.zeros_like(a) for a in args)
        firsts = [lax.slice(a, (0,) * a.ndim, (1,) * a.ndim).reshape(()) for a in arrays]
        never = jnp.sin(functools.reduce(jnp.add, map(jnp.float32, firsts))) > 2
        return jitted(*others, limit + never.astype(limit.dtype))

    output = kernel(*(lax.optimization_barrier(a) for a in args if a.size))
    return set_xla_metadata(output, xla_cpu_small_call="true", inlineable="false")
