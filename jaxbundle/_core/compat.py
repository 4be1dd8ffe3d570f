"""What differs between versions of JAX, or between its flags: the form of traced programs.

Under `jax_remat3`, `jax_custom_jvp3` and `jax_custom_vjp3`, a checkpoint and the custom rules are
objects inside one primitive. Here they keep their old names.
"""

import functools
import os
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn, Primitive

# In the newest JAX a jaxpr holds its constants, and the closed kind is on its way out.
_CLOSED: Any = getattr(core, "ClosedJaxpr", Jaxpr)
_OBJECT = "call_hi_primitive"
_OBJECTS = {
    "RematTraced": "remat2",
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
}
# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# The derivative rules in these parts of JAX read nothing but their arguments. Only its file tells
# whose a rule is. If the files move, such functions are traced more often, and stay right.
_SELF_CONTAINED = tuple(
    os.path.join(os.path.dirname(jax.__file__), "_src", part)
    for part in ("numpy", "nn", "scipy", os.path.join("lax", "other.py"))
)


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | _CLOSED)


def is_closed(value: Any) -> bool:
    return isinstance(value, _CLOSED)


def bare(jaxpr: Any) -> Jaxpr:
    """The equations and variables of a jaxpr, closed or not."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr


def consts(jaxpr: Any) -> Sequence[Any]:
    return getattr(jaxpr, "consts", ())


def opened(closed: Any) -> Jaxpr:
    """The jaxpr with its constants as the first inputs."""
    jaxpr = bare(closed)
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def name(equation: JaxprEqn) -> str:
    """Of the primitive."""
    if not is_object(equation):
        return equation.primitive.name
    return _OBJECTS.get(type(equation.params["_prim"]).__name__, _OBJECT)


def is_object(equation: JaxprEqn) -> bool:
    """Whether a Python object stands for the operation, with rules that run later."""
    return equation.primitive.name == _OBJECT


def params(equation: JaxprEqn) -> dict[str, Any]:
    return equation.params["_prim"].params if is_object(equation) else equation.params


def called(equation: JaxprEqn) -> Any:
    """The jaxpr that gives the equation's values from its operands, if it is a call; or None."""
    if name(equation) not in _CALLS:
        return None
    found = params(equation)
    return found["traced"].jaxpr if "traced" in found else found[_CALLS[name(equation)]]


def inner(equation: JaxprEqn) -> Iterator[Jaxpr]:
    if is_object(equation) and called(equation) is not None:
        return iter([bare(called(equation))])
    return core.jaxprs_in_params(equation.params)


def bind(primitive: Primitive, operands: list[Any], params: dict[str, Any]) -> Sequence[Any]:
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def evaluate(closed: Any, *operands: Any) -> list[Any]:
    return jax.core.eval_jaxpr(bare(closed), consts(closed), *operands)


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are carried.

    JAX's versions store these counts differently, but slices have one axis less in all.
    """
    body = equation.params["jaxpr"]

    def whole(atoms: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.shape for a, b in zip(atoms, inner, strict=True))

    carried = whole(equation.outvars, body.out_avals)
    return whole(equation.invars, body.in_avals) - carried, carried


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Every equation, at any depth."""
    for equation in bare(jaxpr).eqns:
        yield equation
        for nested in inner(equation):
            yield from equations(nested)


def calls(equation: JaxprEqn, function: str, primitive: str = "custom_jvp_call") -> bool:
    """Whether this is the call of that primitive which a function of `jax.nn` or `jnp` makes."""
    if name(equation) != primitive:
        return False
    origin = _origin(equation)
    if origin not in _origins(function, primitive, is_object(equation)):
        return False
    # A user's rule around the function takes over its origin.
    return all(name(e) != primitive or _origin(e) != origin for e in equations(called(equation)))


def _origin(equation: JaxprEqn) -> str | None:
    return bare(called(equation)).debug_info.func_src_info


@functools.cache
def _origins(function: str, primitive: str, _: bool) -> frozenset[str | None]:
    """As a trace of the function itself shows them."""
    unary = hasattr(jax.nn, function)
    fun, example = getattr(jax.nn if unary else jnp, function), jax.ShapeDtypeStruct((), "float32")
    traced = jax.make_jaxpr(lambda a: fun(a) if unary else fun(a, a))(example)
    return frozenset(_origin(e) for e in equations(traced) if name(e) == primitive)


def own_rule(equation: JaxprEqn) -> str | None:
    """What identifies the rule of a `custom_jvp_call`, if it is JAX's and reads nothing else."""
    source = equation.params["jvp_jaxpr_fun"].debug_info.func_src_info or ""
    own = source.partition(" at ")[2].startswith(_SELF_CONTAINED) or calls(equation, "relu")
    return source if own else None


def shard_map_options(equation: JaxprEqn) -> dict[str, Any]:
    """The keywords of the `jax.shard_map` that made this equation."""
    found = equation.params
    return {
        "mesh": found["mesh"],
        "in_specs": tuple(found["in_specs"]),
        "out_specs": tuple(found["out_specs"]),
        "axis_names": found.get("newly_manual_axes") or found["manual_axes"],
        "check_vma": found["check_vma"],
    }
