"""The entropies of `jax.scipy.special`, whose branches only guard the edge of their domain.

Each is rewritten by `xlogy`. That is NaN outside the domain, and as steep as the entropy at its
edge, where the branches would report a slope of 0.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import compat, operations
from .._core.operations import CONCAVE, CONVEX, Curve
from .graph import Node, Value
from .rules import Rewrite


def rewrite(node: Node) -> Rewrite | None:
    if node.name == "_xlogx":
        return _smooth(node.inputs, _xlogx, CONVEX)
    if node.name == "_rel_entr":
        return _one_call(node)
    if node.name == "select_n" and len(node.inputs) == 3:
        return _entr(*node.inputs) or _rel_entr(*node.inputs)
    return None


def _smooth(operands: list[Value], function: Any, curvature: int) -> Rewrite:
    return Rewrite(operands, lambda _, *a: function(*a), Curve(curvature), False, kinked=False)


def _xlogx(z: Array) -> Array:
    return jax.scipy.special.xlogy(z, z)


def _relative(p: Array, q: Array) -> Array:
    # Where q is 0 the term is 0 or infinite, and 0 times an infinite slope would spoil the others.
    p, q = (jnp.where(q == 0, lax.stop_gradient(a), a) for a in jnp.broadcast_arrays(p, q))
    return _xlogx(p) - jax.scipy.special.xlogy(p, jnp.where(q < 0, jnp.nan, q))


def _divergence(p: Array, q: Array) -> Array:
    return _relative(p, q) - p + q


def _against_zero(condition: Value, comparison: str) -> Value | None:
    """The z of a condition such as `z > 0`."""
    node = condition.made_by(comparison)
    return node.inputs[0] if node and node.inputs[1].number() == 0 else None


def _entr(condition: Value, inside: Value, outside: Value) -> Rewrite | None:
    """`where(z < 0, -inf, -xlogx(z))`."""
    z, negated = _against_zero(condition, "lt"), inside.made_by("neg")
    product = negated and negated.inputs[0].made_by("_xlogx")
    if z is None or not product or product.inputs != [z] or outside.number() != -math.inf:
        return None
    return _smooth([z], lambda z: -_xlogx(z), CONCAVE)


def _rel_entr(condition: Value, outside: Value, inside: Value) -> Rewrite | None:
    """`where((p > 0) & (q > 0), xlogx(p) - xlogy(p, q), where(..., 0, inf))`, as in JAX 0.10."""
    both, difference = condition.made_by("and"), inside.made_by("sub")
    edge = outside.made_by("select_n")
    if not (both and difference and edge):
        return None
    if [case.number() for case in edge.inputs[1:]] != [math.inf, 0]:
        return None
    first, second = difference.inputs[0].made_by("_xlogx"), difference.inputs[1].made_by("xlogy")
    if not (first and second) or first.inputs[0] is not second.inputs[0]:
        return None
    guards = [operand.made_by("select_n") for operand in second.inputs]
    operands = [guard.inputs[2] for guard in guards if guard and guard.inputs[0] is condition]
    return _smooth(operands, _relative, CONVEX) if len(operands) == 2 else None


def _one_call(node: Node) -> Rewrite | None:
    """Newer versions of JAX have one function for both, and only its code tells which is meant."""

    def code(jaxpr: Any) -> list[str]:
        """The names of the operations that compute, which `vmap` leaves as they are."""
        names = map(compat.name, compat.equations(jaxpr))
        return [name for name in names if not operations.row(name).linear]

    special, types = jax.scipy.special, [jax.ShapeDtypeStruct((), node.outputs[0].aval.dtype)] * 2
    for original, function in ((special.rel_entr, _relative), (special.kl_div, _divergence)):
        call = jax.make_jaxpr(original)(*types).eqns[-1]
        if code(compat.called(call)) == code(compat.called(node.equation)):
            return _smooth(node.inputs, function, CONVEX)
    return None
