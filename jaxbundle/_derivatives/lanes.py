"""What `vmap` does to the loops of a derivative."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from .._core import compat

T = TypeVar("T")


def one_by_one(fun: Callable[[], T]) -> T:
    """`fun()`, whose lanes a single CPU takes in sequence, as it does those of the solve.

    In step they would all pay for the slowest. And XLA can hang when two batched factorizations
    wait for the same threads.
    """
    closed, shapes = jax.make_jaxpr(fun, return_shape=True)()
    jaxpr = compat.opened(closed)  # the rule below must hold no tracers

    @custom_vmap
    def run(arrays: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, (), *arrays)

    @run.def_vmap
    def _(size: int, batched: list[list[bool]], arrays: list[Any]) -> tuple[Any, Any]:
        def lane(own: list[Any]) -> list[Any]:
            return run([shared if a is None else a for a, shared in zip(own, arrays, strict=True)])

        def in_step(own: list[Any]) -> list[Any]:
            merged = [shared if a is None else a for a, shared in zip(own, arrays, strict=True)]
            return jax.core.eval_jaxpr(jaxpr, (), *merged)

        lanes = [a if flag else None for a, flag in zip(arrays, batched[0], strict=True)]
        alone = all(jax.typeof(a).sharding.mesh.empty for a in arrays)
        if alone and jax.default_backend() == "cpu":
            found = lax.map(lane, lanes)
        else:
            found = jax.vmap(in_step)(lanes)
        return found, [True] * len(found)

    return jax.tree.unflatten(jax.tree.structure(shapes), run(list(closed.consts)))
