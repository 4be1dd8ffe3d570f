"""Solves inside `shard_map`, and on arrays that arrive sharded."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Literal
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from . import compat, wide

T = TypeVar("T")


def on_mesh(*trees: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which new arrays belong to the explicit mesh of these, if they have one."""
    if jax.sharding.get_abstract_mesh().empty:
        for mesh in map(_mesh, jax.tree.leaves(trees)):
            if mesh is not None and mesh.explicit_axes:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def _mesh(leaf: Any) -> Any:
    """Of an array or of its type."""
    if isinstance(leaf, jax.Array):
        leaf = jax.typeof(leaf)
    return getattr(getattr(leaf, "sharding", None), "mesh", None)


def replicated(tree: T) -> T:
    """The same arrays, whole on each device of an explicit mesh, as the methods need them."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return jax.tree.map(lambda a: jax.sharding.reshard(a, PartitionSpec()), tree)


def placed(array: Any, aval: Any) -> Any:
    """The array, sharded on an explicit mesh as this type is."""
    if not any(aval.sharding.spec):
        return array
    return jax.sharding.reshard(array, aval.sharding.spec)


def _axes(leaf: Any) -> frozenset[Any]:
    aval = leaf.aval if hasattr(leaf, "aval") else jax.typeof(leaf)
    return aval.manual_axis_type.varying


def varying(*trees: Any) -> frozenset[Any]:
    """The axes of `shard_map` along which any of these arrays differs between devices."""
    return frozenset().union(*map(_axes, jax.tree.leaves(trees)))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """The same arrays, typed as differing along those axes."""

    def cast(leaf: Any) -> Any:
        missing = tuple(axes - _axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def uniformly(fun: Callable[..., T]) -> Callable[..., T]:
    """`fun`, with every value in it typed as varying if any argument is.

    Under `shard_map` a loop may not start from a constant and go on with a varying value. This
    keeps that concern out of the methods. `fun` must not communicate between devices.
    """

    def wrapped(*args: Any) -> T:
        axes = varying(args)
        if not axes:
            return fun(*args)
        plain = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), args)
        return portable(fun, *plain, axes=axes)(*args)

    return wrapped


def portable(
    fun: Callable[..., T], *examples: Any, axes: frozenset[Any] = frozenset()
) -> Callable[..., T]:
    """`fun`, traced here to run in a `shard_map`, where its arrays and its mesh have other types.

    Custom derivative rules are dropped, so any differentiation must happen inside `fun`.
    """
    closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*examples)
    structure = jax.tree.structure(shapes)
    return lambda *args: jax.tree.unflatten(
        structure, _evaluate(closed, axes, *jax.tree.leaves(args))
    )


def _evaluate(closed: Any, axes: frozenset[Any], *args: Any) -> list[Any]:
    jaxpr, consts = compat.bare(closed), compat.consts(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(atom: Any) -> Any:
        return vary(atom.val if isinstance(atom, Literal) else values[atom], axes)

    def retyped(param: Any) -> Any:
        if type(param) is tuple:
            return tuple(map(retyped, param))
        if isinstance(param, tuple) and any(map(compat.is_closed, param)):  # of a linear solve
            return type(param)(*map(retyped, param))
        if isinstance(param, NamedSharding):
            return NamedSharding(jax.sharding.get_abstract_mesh(), param.spec)
        if not compat.is_closed(param):
            return param
        examples = [
            vary(lax.full(a.shape, 0, a.dtype, sharding=retyped(a.sharding)), axes)
            for a in param.in_avals
        ]
        return jax.make_jaxpr(functools.partial(_evaluate, param, axes))(*examples)

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, [read(atom) for atom in equation.invars]
        results: Any
        if (inner := compat.called(equation)) is not None:
            results = _evaluate(inner, axes, *operands)
        else:
            with jax.enable_x64(wide.is_enabled() or wide.called(equation) is not None):
                params = {key: retyped(value) for key, value in equation.params.items()}
            results = primitive.bind(*operands, **primitive.get_bind_params(params))
            results = results if primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def by_device(
    fun: Callable[[Sequence[Any], Sequence[Any]], T], lanes: list[Any], shared: list[Any]
) -> T:
    """`fun(lanes, shared)`, with each device given only its share of the batch's first axis.

    The compiler cannot partition a loop over the lanes, and would run all of it on every device.
    """
    size = len(lanes[0])
    for sharding in (jax.typeof(leaf).sharding for leaf in lanes):
        mesh = sharding.mesh
        # An automatic axis does not say what it shards, so it is taken to be the batch.
        kinds = zip(mesh.axis_names, mesh.axis_types or (), strict=True)
        axes = tuple(name for name, kind in kinds if kind == AxisType.Auto)
        if sharding.spec[0] is not None:
            axes = (sharding.spec[0],) if isinstance(sharding.spec[0], str) else sharding.spec[0]
        count = math.prod(mesh.shape[name] for name in axes)
        if count > 1 and size % count == 0:
            split = PartitionSpec(axes)
            if sharding.spec[0] is not None:
                lanes = jax.sharding.reshard(lanes, NamedSharding(mesh, split))
            return jax.shard_map(
                fun,
                mesh=mesh,
                in_specs=(split, PartitionSpec()),
                out_specs=split,
                axis_names=set(axes),
                check_vma=False,
            )(lanes, shared)
    return fun(lanes, shared)
