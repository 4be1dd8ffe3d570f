"""The plain formulas of JAX 0.10.2, for functions that later versions guard against rounding.

A guard is a custom rule or a branch, and the reader must assume that either hides a kink.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Var, primitives

from . import compat


def _squareplus(x: Array, smoothness: Any = 4) -> Array:
    return (x + jnp.sqrt(jnp.square(x) + jnp.asarray(smoothness, x.dtype))) / 2


# These are known by the names that JAX gives to the functions inside its guards.
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "_ndtr": lambda x: lax.erfc(-x / math.sqrt(2)) / 2,
    "i0_impl": lambda x: lax.exp(abs(x)) * lax.bessel_i0e(x),
    "_i1": lambda x: lax.exp(abs(x)) * lax.bessel_i1e(x),
    "_soft_sign_and_scale": lambda x: (x / (abs(x) + 1), 1 / (abs(x) + 1)),
    "squareplus": _squareplus,
}
_DETERMINANTS: dict[str, Callable[..., Any]] = {
    "_det_2x2": lambda a: a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0],
    "_det_3x3": lambda a: (a[0] * jnp.cross(a[1], a[2])).sum(),
}


def plain(equation: JaxprEqn) -> Any:
    """The jaxpr to read in place of the equation, if it calls such a function; or None."""
    kind = compat.name(equation)
    if kind not in ("jit", "custom_jvp_call"):
        return None
    guarded = compat.called(equation)
    function = compat.bare(guarded).debug_info.func_name
    if kind == "jit":
        if function == "_interp":
            return _without_repairs(guarded)
        if function != "squareplus" or not compat.calls(equation, function, kind):
            return None
    elif not compat.library_rule(equation):
        return None
    if function == "_softmax":
        return _with_frozen_maxima(guarded)
    if function in _ELEMENTWISE and keeps_axes(equation):
        return _traced(_ELEMENTWISE[function], equation)
    # In a stack of matrices, `vmap` may have put the batch on any axis.
    if function in _DETERMINANTS and guarded.in_avals[0].ndim == 2:
        return _traced(_DETERMINANTS[function], equation)
    return None


def keeps_axes(equation: JaxprEqn) -> bool:
    """Whether the call of an elementwise function still is one. `vmap` may move axes inside it."""
    for each in compat.equations(compat.called(equation)):
        if each.primitive.name == "transpose":
            return False
        if each.primitive.name == "broadcast_in_dim":  # which must add leading axes, as NumPy does
            axes, rank = each.params["broadcast_dimensions"], len(each.params["shape"])
            if [*axes] != [*range(rank - len(axes), rank)]:
                return False
    return True


def _traced(formula: Callable[..., Any], equation: JaxprEqn) -> Any:
    avals: list[Any] = [atom.aval for atom in equation.invars]
    x, *options = avals
    if not jnp.issubdtype(x.dtype, jnp.floating) or any(aval.shape for aval in options):
        return None
    return jax.make_jaxpr(formula)(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals))


def _with_frozen_maxima(closed: Any) -> Any:
    """Stop the derivative of the largest entry, which cancels in a softmax."""
    equations = []
    for equation in compat.bare(closed).eqns:
        if equation.primitive.name in ("reduce_max", "max"):
            moving = Var(equation.outvars[0].aval)
            equations.append(equation.replace(outvars=[moving]))
            equation = equation.replace(
                primitive=primitives.stop_gradient_p, invars=[moving], params={}
            )
        equations.append(equation)
    return compat.with_equations(closed, equations)


def _without_repairs(closed: Any) -> Any:
    """Replace a `where` by its last operand f, if the two are equal wherever f is a number."""
    originals = compat.bare(closed).eqns
    makers = {id(var): equation for equation in originals for var in equation.outvars}

    def operands(atom: Any, primitive: str) -> list[Any]:
        maker = makers.get(id(atom))
        return [*maker.invars] if maker and maker.primitive.name == primitive else []

    def is_repair(equation: JaxprEqn) -> bool:
        if compat.name(equation) != "jit" or equation.params["name"] != "_where":
            return False
        condition, other, value = equation.invars
        while conjuncts := operands(condition, "and"):
            condition = conjuncts[0]
        only_at_nan = operands(condition, "ne") == [value, value]
        only_frozen = operands(other, "stop_gradient") == [value]
        return (only_at_nan or only_frozen) and value.aval == equation.outvars[0].aval

    def copy(equation: JaxprEqn) -> JaxprEqn:
        return equation.replace(primitive=primitives.copy_p, invars=equation.invars[2:], params={})

    return compat.with_equations(closed, [copy(e) if is_repair(e) else e for e in originals])
