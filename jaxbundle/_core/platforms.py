"""The platform that code is traced for, and the choice of it where a program is lowered.

A CPU is fastest with small algebra written as loops, which XLA fuses into one kernel. An
accelerator would launch kernels for each trip of such a loop, and wants the library's batched
products and factors. So a solve is traced for the default device, and again only if it is lowered
for another kind of platform.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from . import compat, devices, wide

T = TypeVar("T")

# Any other platform is taken to be like a TPU.
_KINDS = {"cpu": "cpu", "gpu": "gpu", "cuda": "gpu", "rocm": "gpu"}


class Target(NamedTuple):
    kind: str  # "cpu", "gpu" or "tpu"
    in_step: bool = False  # the code is that of a lane, which advances with the others of a batch

    @property
    def fuses(self) -> bool:
        """Whether loops over rows are cheaper than calls to a library."""
        return self.kind == "cpu" and not self.in_step

    @property
    def has_float64(self) -> bool:
        return self.kind != "tpu"


# `jit` keeps the traces for different values of this apart.
_CHOSEN = jax.make_user_context()


def target(*arrays: Any) -> Target:
    """The one that was chosen; or else that of the arrays' mesh, or of the default device."""
    if _CHOSEN.value is not None:
        return _CHOSEN.value
    named = [mesh.abstract_device for mesh in _meshes(arrays)]
    device = next(filter(None, named), devices.chosen()) or jax.default_backend()
    return Target(_KINDS.get(getattr(device, "platform", device), "tpu"))


def _meshes(arrays: Sequence[Any]) -> list[Any]:
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)
    return [mesh for mesh in meshes if not mesh.empty]


def traced_for(chosen: Target, fun: Callable[..., T]) -> Callable[..., T]:
    def pinned(*args: Any) -> T:
        with _CHOSEN(chosen):
            return fun(*args)

    return pinned


def in_step(fun: Callable[..., T]) -> Callable[..., T]:
    """`fun` as the code of a lane, on the present target."""
    return traced_for(target()._replace(in_step=True), fun)


def per_platform(fun: Callable[..., T], *args: Any) -> T:
    """`fun(*args)`, traced for the platform that it is lowered for.

    `fun` must close over no traced value, and return the same types for each platform. A mesh
    names its platform. Code with effects cannot wait to be traced, and keeps the default device's.
    """
    leaves, structure = jax.tree.flatten(args)
    home = target(*leaves)
    if _CHOSEN.value is not None or _meshes(leaves):
        return fun(*args) if home == target() else traced_for(home, fun)(*args)
    here = jax.jit(lambda *args: fun(*args))
    twin, double = here.trace(*args), wide.is_enabled()
    if twin.jaxpr.effects:
        return here(*args)

    def flat(*leaves: Any) -> list[Any]:
        with jax.enable_x64(double), compat.settings():
            return jax.tree.leaves(fun(*jax.tree.unflatten(structure, leaves)))

    def elsewhere(kind: str, *args: Any) -> T:
        late, types = traced_for(Target(kind), flat), tuple(twin.jaxpr.out_avals)
        outputs = _DEFERRED.bind(*jax.tree.leaves(args), fun=late, types=types)
        return jax.tree.unflatten(jax.tree.structure(twin.out_info), outputs)

    cpu, gpu, tpu = (
        here if kind == home.kind else functools.partial(elsewhere, kind)
        for kind in ("cpu", "gpu", "tpu")
    )
    return lax.platform_dependent(*args, cpu=cpu, cuda=gpu, rocm=gpu, default=tpu)


# A call of a Python function, which is traced only when it is lowered. Its rules wrap the function.
_DEFERRED = Primitive("deferred")
_DEFERRED.multiple_results = True


def _evaluated(*operands: Any, fun: Any, types: Any) -> Any:
    return fun(*operands)


def _differentiated(primals: Any, tangents: Any, fun: Any, types: Any) -> Any:
    return jax.jvp(fun, [*primals], [*map(ad.instantiate_zeros, tangents)])


def _batched(axis: Any, operands: Any, places: Any, fun: Any, types: Any) -> Any:
    if all(place is None for place in places):
        return _DEFERRED.bind(*operands, fun=fun, types=types), [None] * len(types)
    mapped = jax.vmap(fun, tuple(places), axis_size=axis.size)
    if axis.explicit_mesh_axis or _meshes(operands):
        return mapped(*operands), [0] * len(types)
    types = tuple(jax.core.ShapedArray((axis.size, *a.shape), a.dtype, a.weak_type) for a in types)
    return _DEFERRED.bind(*operands, fun=mapped, types=types), [0] * len(types)


def _transposed(cotangents: Any, *operands: Any, fun: Any, types: Any) -> list[Any]:
    unknown, known = wide.parted(operands)
    leaves, structure = jax.tree.flatten((known, [*map(ad.instantiate_zeros, cotangents)]))

    def reverse(*leaves: Any) -> list[Any]:
        given = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(wide.transposed(fun, unknown, *given))

    types = tuple(jax.tree.leaves(unknown))
    found = _DEFERRED.bind(*leaves, fun=reverse, types=types)
    return jax.tree.unflatten(jax.tree.structure(unknown), found)


_DEFERRED.def_impl(_evaluated)
_DEFERRED.def_abstract_eval(lambda *_, fun, types: types)
mlir.register_lowering(_DEFERRED, mlir.lower_fun(_evaluated))
ad.primitive_jvps[_DEFERRED] = _differentiated
ad.primitive_transposes[_DEFERRED] = _transposed
batching.fancy_primitive_batchers[_DEFERRED] = _batched
