"""Code for another platform, which is traced only if it is lowered for that platform."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._core import compat, wide

T = TypeVar("T")

_DEFERRED = Primitive("deferred")
_DEFERRED.multiple_results = True


def deferred(fun: Callable[..., T], twin: Any, *args: Any) -> T:
    """`fun(*args)`, which must close over no traced value. `twin` is a trace with its types."""
    leaves, structure = jax.tree.flatten(args)
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in leaves)
    if twin.jaxpr.effects or not all(mesh.empty for mesh in meshes):
        return fun(*args)
    double = wide.is_enabled()

    def flat(*leaves: Any) -> list[Any]:
        with jax.enable_x64(double), compat.plain_scans():
            return jax.tree.leaves(fun(*jax.tree.unflatten(structure, leaves)))

    outputs = _DEFERRED.bind(*leaves, fun=flat, types=tuple(twin.jaxpr.out_avals))
    return jax.tree.unflatten(jax.tree.structure(twin.out_info), outputs)


def _differentiated(primals: Any, tangents: Any, fun: Any, types: Any) -> Any:
    return jax.jvp(fun, [*primals], [*map(ad.instantiate_zeros, tangents)])


def _batched(axis: Any, operands: Any, places: Any, fun: Any, types: Any) -> Any:
    return jax.vmap(fun, tuple(places), axis_size=axis.size)(*operands), [0] * len(types)


def _evaluated(*operands: Any, fun: Any, types: Any) -> Any:
    return fun(*operands)


_DEFERRED.def_impl(_evaluated)
_DEFERRED.def_abstract_eval(lambda *_, fun, types: types)
mlir.register_lowering(_DEFERRED, mlir.lower_fun(_evaluated))
ad.primitive_jvps[_DEFERRED] = _differentiated
batching.fancy_primitive_batchers[_DEFERRED] = _batched
