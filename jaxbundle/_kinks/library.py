"""Functions of JAX and optax whose code hides what they are, behind a derivative rule or guards.

They are known by what `compat` can tell of them. If a version of JAX renames one, it counts as a
hidden kink, and `tests/test_spellings.py` fails.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .._core import compat, operations
from .._oracle import interpreter

# Each of these is one node, under its own name.
_NAMED = ("logaddexp", "xlogy", "xlog1py", "_xlogx", "_rel_entr")
# The code of their values is all there is to these.
_OPENED = ("relu", "relu6", "_logsumexp_impl", "weighted_logsoftmax")
# Newer versions of JAX compute these with branches, for their last digits.
_FORMULAS: dict[str, Callable[..., Any]] = {
    "_ndtr": lambda z: lax.erfc(-z / math.sqrt(2)) / 2,
    "_soft_sign_and_scale": lambda z: (z / (1 + abs(z)), 1 / (1 + abs(z))),
}


def name(equation: JaxprEqn) -> str:
    """The name of the primitive, or of the library's function that it calls."""
    primitive = compat.name(equation)
    if primitive == "jit" and equation.params["name"] == "hypot":
        return "hypot" if compat.calls(equation, "hypot", "jit") else primitive
    function = _with_rule(equation)
    return function if function in _NAMED else primitive


def _with_rule(equation: JaxprEqn) -> str:
    """The name of the library's function that has this derivative rule, or an empty string."""
    if compat.name(equation) != "custom_jvp_call" or not compat.library_rule(equation):
        return ""
    return compat.bare(compat.called(equation)).debug_info.func_name


def plain(equation: JaxprEqn, varying: Sequence[bool]) -> Any:
    """A jaxpr to read in the place of the equation, or None if it is to be one node."""
    function, called = _with_rule(equation), compat.called(equation)
    if function == "_softmax":
        return _traced(functools.partial(_with_frozen_shift, called), equation)
    if function in _FORMULAS:
        return _traced(_FORMULAS[function], equation)
    if [*varying] == [place == 2 for place in range(len(varying))] and _is_interp(equation):
        return _traced(functools.partial(_affine_in_values, called), equation) or called
    if platforms := equation.params.get("branches_platforms"):  # which all compute the same
        branches = zip(platforms, equation.params["branches"], strict=True)
        default = next((branch for names, branch in branches if names is None), None)
        return default and _traced(lambda _, *a: compat.evaluate(default, *a), equation)
    is_call = operations.row(name(equation)).kind is operations.Kind.CALL
    return called if is_call or function in _OPENED else None


def _traced(function: Callable[..., Any], equation: JaxprEqn) -> Any:
    avals: list[Any] = [atom.aval for atom in equation.invars]
    # Types that speak of devices cannot be made up here.
    if not all(aval.sharding.mesh.empty for aval in avals):
        return None
    return jax.make_jaxpr(lambda *operands: function(*operands))(*avals)


def _with_frozen_shift(softmax: Any, *operands: Array) -> list[Any]:
    """The largest entry that `softmax` takes out cancels, and so is no kink."""

    def apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        outputs = compat.bind(equation.primitive, operands, equation.params)
        return lax.stop_gradient(outputs) if compat.name(equation) == "max" else outputs

    return interpreter.walk(apply, compat.bare(softmax), compat.consts(softmax), *operands)


def _is_interp(equation: JaxprEqn) -> bool:
    if compat.name(equation) != "jit" or equation.params["name"] != "_interp":
        return False
    knots = jax.ShapeDtypeStruct((2,), "float32")
    calls = equation, jax.make_jaxpr(jnp.interp)(knots, knots, knots).eqns[-1]
    return len({compat.bare(compat.called(call)).debug_info.func_src_info for call in calls}) == 1


def _affine_in_values(interp: Any, points: Array, knots: Array, values: Array, *rest: Any) -> Array:
    """Its tangent at 0 is the same function, without the guards that look at the values."""

    def of(values: Array) -> Array:
        return compat.evaluate(interp, points, knots, values, *rest)[0]

    return jnp.add(*jax.jvp(of, (jnp.zeros_like(values),), (values,)))
