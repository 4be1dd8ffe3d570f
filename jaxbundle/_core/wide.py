"""Arithmetic in float64 inside a float32 program.

`jax.enable_x64` holds only while a function is traced, but JAX batches, transposes and lowers it
later. So such a function becomes one operation, whose rules enter that context again. Only types of
32 bits pass in and out: `narrowed` stores a float64 as two integers.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import JaxprEqn, Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from . import compat

T = TypeVar("T")

# The exponents of float64 and float32 are stored with offsets that differ by this.
_BIAS = 1023 - 127

_WIDE = Primitive("with_float64")
_WIDE.multiple_results = True


def is_enabled() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def with_float64(fun: Callable[..., T], *args: Any) -> T:
    """`fun(*args)`, with float64 enabled inside. `fun` must close over no traced value."""
    if is_enabled():
        return fun(*args)
    leaves, structure = jax.tree.flatten(args)
    types = jax.tree.unflatten(structure, map(jax.typeof, leaves))
    with jax.enable_x64(True):
        closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*types)
    return jax.tree.unflatten(jax.tree.structure(shapes), _WIDE.bind(*leaves, jaxpr=closed))


def narrowed(tree: T) -> T:
    """The tree with each float64 as a pair of uint32."""
    return jax.tree.map(lambda a: _bits(a, jnp.float64, jnp.uint32), tree)


def widened(tree: T) -> T:
    """The inverse of `narrowed`, for a tree that had no uint32 of its own."""
    return jax.tree.map(lambda a: _bits(a, jnp.uint32, jnp.float64), tree)


def split(a: Any) -> Any:
    """`narrowed` for one array, by shifts. A cast that adds an axis would end a GPU's kernel."""
    if a.dtype != jnp.float64:
        return a
    shifts = 32 * lax.broadcasted_iota(jnp.uint64, (*a.shape, 2), a.ndim)
    return (lax.bitcast_convert_type(a, jnp.uint64)[..., None] >> shifts).astype(jnp.uint32)


def joined(a: Any) -> Any:
    """The inverse of `split`."""
    if a.dtype != jnp.uint32:
        return a
    low, high = (a.astype(jnp.uint64)[..., k] for k in range(2))
    return lax.bitcast_convert_type(low | high << 32, jnp.float64)


def paired(a: Any) -> Any:
    """The pairs that `narrowed` gives for these float32 numbers, found without any float64."""
    bits = lax.bitcast_convert_type(a, jnp.uint32)
    exponent = (bits >> 23) & 0xFF
    fraction = jnp.where(exponent == 0, 0, bits & 0x7FFFFF)
    exponent = jnp.where(exponent == 0xFF, 0x7FF, jnp.where(exponent == 0, 0, exponent + _BIAS))
    return jnp.stack([fraction << 29, (bits >> 31 << 31) | exponent << 20 | fraction >> 3], -1)


def unpaired(pairs: Any) -> Any:
    """The inverse of `paired`. It drops the digits that float32 lacks."""
    low, high = pairs[..., 0], pairs[..., 1]
    given = (high >> 20) & 0x7FF
    exponent = jnp.clip(given, _BIAS, _BIAS + 0xFF) - _BIAS
    kept = ((exponent > 0) & (exponent < 0xFF)) | (given == 0x7FF)
    fraction = jnp.where(kept, (high & 0xFFFFF) << 3 | low >> 29, 0)
    return lax.bitcast_convert_type((high >> 31 << 31) | exponent << 23 | fraction, jnp.float32)


def _bits(a: Any, old: Any, new: Any) -> Any:
    return lax.bitcast_convert_type(a, new) if a.dtype == old else a


def called(equation: JaxprEqn) -> Any:
    """The jaxpr inside the equation, if `with_float64` made it; or None."""
    return equation.params["jaxpr"] if equation.primitive is _WIDE else None


def is_needed(equations: Iterable[JaxprEqn]) -> bool:
    """Whether float64 is enabled, or must be for these equations to run."""
    atoms = (atom for equation in equations for atom in (*equation.invars, *equation.outvars))
    return is_enabled() or any("64" in str(getattr(atom.aval, "dtype", "")) for atom in atoms)


@_WIDE.def_impl
def _evaluate(*operands: Any, jaxpr: Any) -> list[Any]:
    with jax.enable_x64(True):
        return compat.evaluate(jaxpr, *operands)


def _lowered(context: Any, *operands: Any, jaxpr: Any) -> Any:
    # An export for several platforms passes an index around, whose type follows the flag too.
    long = ir.RankedTensorType.get([], ir.IntegerType.get_signless(64))
    indices = [stablehlo.convert(long, index) for index in context.dim_var_values]
    context = context.replace(dim_var_values=indices)
    with jax.enable_x64(True):
        return mlir.lower_fun(functools.partial(compat.evaluate, jaxpr))(context, *operands)


def _batched(axis: Any, operands: Sequence[Any], places: Sequence[Any], jaxpr: Any) -> Any:
    if all(place is None for place in places):
        return _WIDE.bind(*operands, jaxpr=jaxpr), [None] * len(jaxpr.out_avals)
    varies: list[bool] = [False] * len(jaxpr.out_avals)
    probe = custom_vmap(lambda *_: ())

    @probe.def_vmap
    def _(size: int, batched: list[bool], *_: Any) -> Any:
        varies[:] = batched
        return (), ()

    def by_kind(*operands: Any) -> list[dict[int, Any]]:
        """`vmap` would copy to each lane the outputs that they all share."""
        outputs = compat.evaluate(jaxpr, *operands)
        probe(*outputs)
        return [{k: a for k, a in enumerate(outputs) if varies[k] == own} for own in (True, False)]

    own, shared = with_float64(jax.vmap(by_kind, tuple(places), [0, None]), *operands)
    return jax.tree.leaves(own | shared), [0 if flag else None for flag in varies]


def _transposed(cotangents: Sequence[Any], *operands: Any, jaxpr: Any) -> list[Any]:
    types, known = parted(operands)
    reverse = functools.partial(transposed, functools.partial(compat.evaluate, jaxpr), types)
    return with_float64(reverse, known, [*map(ad.instantiate_zeros, cotangents)])


def parted(operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The types of the operands of a transposition that are linear, and the others' values."""
    types = [a.aval if ad.is_undefined_primal(a) else None for a in operands]
    return types, [None if ad.is_undefined_primal(a) else a for a in operands]


def transposed(fun: Any, types: list[Any], known: list[Any], cotangents: list[Any]) -> list[Any]:
    def linear(unknown: list[Any]) -> list[Any]:
        return fun(*(b if a is None else a for a, b in zip(known, unknown, strict=True)))

    return jax.linear_transpose(linear, types)(cotangents)[0]


_WIDE.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
mlir.register_lowering(_WIDE, _lowered)
batching.fancy_primitive_batchers[_WIDE] = _batched
ad.primitive_transposes[_WIDE] = _transposed
