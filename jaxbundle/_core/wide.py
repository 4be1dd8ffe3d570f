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
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from . import compat

T = TypeVar("T")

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
    with jax.enable_x64(True):
        return mlir.lower_fun(functools.partial(compat.evaluate, jaxpr))(context, *operands)


def _batched(axis: Any, operands: Sequence[Any], places: Sequence[Any], jaxpr: Any) -> Any:
    if all(place is None for place in places):
        return _WIDE.bind(*operands, jaxpr=jaxpr), [None] * len(jaxpr.out_avals)
    mapped = jax.vmap(functools.partial(compat.evaluate, jaxpr), tuple(places))
    return with_float64(mapped, *operands), [0] * len(jaxpr.out_avals)


def _transposed(cotangents: Sequence[Any], *operands: Any, jaxpr: Any) -> list[Any]:
    types = [a.aval if ad.is_undefined_primal(a) else None for a in operands]

    def transpose(known: list[Any], cotangents: list[Any]) -> Any:
        def linear(unknown: list[Any]) -> list[Any]:
            both = zip(known, unknown, strict=True)
            return compat.evaluate(jaxpr, *(b if a is None else a for a, b in both))

        zeros = [a and ad.instantiate_zeros(ad.Zero(a)) for a in types]
        return jax.vjp(linear, zeros)[1](cotangents)[0]

    known = [None if ad.is_undefined_primal(a) else a for a in operands]
    return with_float64(transpose, known, [*map(ad.instantiate_zeros, cotangents)])


_WIDE.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
mlir.register_lowering(_WIDE, _lowered)
batching.fancy_primitive_batchers[_WIDE] = _batched
ad.primitive_transposes[_WIDE] = _transposed
