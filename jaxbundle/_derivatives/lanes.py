"""What `vmap` does to the loops of a derivative."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array

from .._core import compat, platforms, sharding
from .._execute.batching import batchable

T = TypeVar("T")


def one_by_one(fun: Callable[[], T]) -> T:
    """`fun()`, whose lanes a single CPU takes in sequence, as it does those of the solve.

    In step they would all pay for the slowest. XLA can hang when two batched factorizations wait
    for the same threads. And JAX cannot batch a loop along an explicit axis of a mesh.
    """
    closed, shapes = jax.make_jaxpr(fun, return_shape=True)()
    jaxpr = compat.opened(closed)  # the rule below must hold no tracers

    def evaluate(*arrays: Any) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, (), *arrays)

    meshes = [
        jax.sharding.get_abstract_mesh(),
        *(jax.typeof(a).sharding.mesh for a in closed.consts),
    ]
    meshed = not all(mesh.empty for mesh in meshes)
    if platforms.target().in_step and not meshed:  # The rule would copy shared data to each lane.
        return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(*closed.consts))
    if meshed and not meshes[0].manual_axes:
        # It was traced on a mesh, and `by_device` may run it in a shard_map.
        evaluate = sharding.portable(evaluate, *closed.consts)
    found = batchable(evaluate, evaluate, evaluate)(*closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def prepared(make: Callable[[], Sequence[Callable[[Array], Array]]], like: Array) -> list[Any]:
    """The functions that `make` returns, with the arrays that they hold made `one_by_one`."""
    jaxprs: list[Any] = []

    def arrays() -> list[Any]:
        traced = [jax.make_jaxpr(fun)(like) for fun in make()]
        jaxprs.extend(map(compat.opened, traced))
        return [list(closed.consts) for closed in traced]

    def call(jaxpr: Any, held: list[Any], v: Array) -> Array:
        return jax.core.eval_jaxpr(jaxpr, (), *held, v)[0]

    found = one_by_one(arrays)
    return [functools.partial(call, *pair) for pair in zip(jaxprs, found, strict=True)]
