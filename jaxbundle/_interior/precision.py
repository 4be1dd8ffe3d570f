"""Evaluate a traced program in another precision than it was traced in."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._core import compat, platforms, sharding, wide
from .._core.problem import Problem
from .._kinks import graph as graphs
from .._kinks.graph import Arrays, Graph, Node, Value
from .._oracle.interpreter import retraced

T = TypeVar("T")

_DTYPES = ("new_dtype", "preferred_element_type", "out_dtype")
_SHARDINGS = ("sharding", "out_sharding")


def chosen(dtype: Any, problem: Problem) -> Any:
    """The precision of the method's arithmetic, from its option `dtype`."""
    return np.dtype(dtype or ("float64" if platforms.target().has_float64 else problem.x0.dtype))


def computed(dtype: Any, fun: Callable[..., Any], problem: Problem, *args: Any) -> Any:
    """`fun(problem, *args)` in the `chosen` precision. If x has 32 bits, so has what comes out.

    Such outputs may be passed in again, as arguments or as `problem.prepared`.
    """
    problem = sharding.replicated(problem)

    def promoting(problem: Problem, *args: Any) -> Any:
        # The user's data meet the method's precision in many places.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return fun(problem, *args)

    def in_pairs(problem: Problem, *args: Any) -> Any:
        problem = dataclasses.replace(problem, prepared=wide.widened(problem.prepared))
        if platforms.target().fuses:
            return wide.narrowed(promoting(problem, *wide.widened(args)))
        return jax.tree.map(wide.split, promoting(problem, *jax.tree.map(wide.joined, args)))

    if problem.x0.dtype == np.float64:
        return wide.with_float64(promoting, problem, *args)
    if chosen(dtype, problem) == np.float64 or platforms.target().has_float64:
        return wide.with_float64(in_pairs, problem, *args)
    args = jax.tree.map(lambda a: wide.unpaired(a) if a.dtype == np.uint32 else a, args)
    return promoting(problem, *args)


def stored_like(old: T, new: T) -> T:
    """The new state in the old one's form, which a platform without float64 has departed from."""

    def stored(old: Any, new: Any) -> Any:
        return wide.paired(new) if new.ndim < old.ndim else new

    return jax.tree.map(stored, old, new)


def zeros(shape: tuple[int, ...], real: Any, dtype: Any) -> Any:
    """Zeros of the precision `real`, as `computed` passes them if x has this dtype."""
    paired = real == np.float64 and dtype != np.float64
    return jnp.zeros((*shape, 2), jnp.uint32) if paired else jnp.zeros(shape, real)


def _like(dtype: Any, real: Any) -> Any:
    if dtype is None or not jnp.issubdtype(dtype, jnp.inexact):
        return dtype
    return np.result_type(
        real, np.complex64 if jnp.issubdtype(dtype, jnp.complexfloating) else real
    )


def cast(array: Any, real: Any) -> Any:
    array = jnp.asarray(array)
    return array.astype(_like(array.dtype, real))


def apply(node: Node, operands: Sequence[Any], real: Any) -> Sequence[Any]:
    """The node's outputs. What does not vary with x is data, and stays as `fun` computes it."""
    if not node.varies:
        return bound(node, operands)
    operands = [cast(operand, real) for operand in operands]
    # The derivative rules of these were traced in the old precision.
    if node.name in ("logaddexp", "hypot"):
        return [getattr(jnp, node.name)(*operands)]
    if node.name in ("xlogy", "xlog1py"):
        return [getattr(jax.scipy.special, node.name)(*operands)]

    def call(jaxpr: Any, *operands: Any) -> list[Any]:
        graph = Graph(jaxpr, [True] * len(operands))
        return evaluate(graph, operands, graph.outputs, real)

    retyped = functools.partial(plain, real=real)
    params = {
        key: _like(param, real) if key in _DTYPES else retraced(param, call, retyped)
        for key, param in node.equation.params.items()
    }
    return bound(node, operands, params)


def bound(node: Node, operands: Sequence[Any], params: Any = None) -> Sequence[Any]:
    """The node's outputs, for arrays that are whole on each device, like the method's matrices."""
    if node.name in ("reshard", "sharding_constraint"):
        return operands
    params = {
        k: None if k in _SHARDINGS else v for k, v in (params or node.equation.params).items()
    }
    return compat.bind(node.equation.primitive, list(operands), params)


def plain(aval: Any, real: Any = None) -> jax.ShapeDtypeStruct:
    """A type that says nothing about devices, with another precision if that is given."""
    if real is None:
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
    return jax.ShapeDtypeStruct(aval.shape, _like(aval.dtype, real))


def evaluate(graph: Graph, inputs: Sequence[Any], outputs: Sequence[Value], real: Any) -> list[Any]:
    """These values of the graph, computed in the precision `real`."""
    arrays = Arrays(zip(graph.inputs, inputs, strict=True))
    graphs.evaluate(graph.needed(outputs), arrays, functools.partial(apply, real=real))
    return [cast(arrays[output], real) for output in outputs]
