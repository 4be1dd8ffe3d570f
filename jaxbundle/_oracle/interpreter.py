"""Evaluate a traced function again, with the rules of `kinks` in place of JAX's."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, jaxprs_in_params

from . import kinks

# Primitives that JAX differentiates through their inner jaxprs. Those with a custom rule are not
# among them: the user's rule stands.
_TRANSPARENT = {"jit", "closed_call", "scan", "while", "cond", "remat2", "checkpoint", "shard_map"}
_JAX = os.path.dirname(jax.__file__) + os.sep


def evaluate(jaxpr: Jaxpr, consts: Sequence[Any], *args: Any) -> list[Any]:
    """Like `jax.core.eval_jaxpr`, and safe to differentiate at kinks."""
    return walk(apply, jaxpr, consts, *args)


def walk(
    apply: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
    jaxpr: Jaxpr,
    consts: Sequence[Any],
    *args: Any,
) -> list[Any]:
    """The outputs of a jaxpr, if `apply(equation, operands)` gives those of each equation."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        with equation.ctx.manager:
            results = apply(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def is_jaxs_own(equation: JaxprEqn, function: str) -> bool:
    """Whether this calls that function of JAX, under JAX's custom derivative rule."""
    if equation.primitive.name != "custom_jvp_call":
        return False
    return is_from_jax(equation.params["call_jaxpr"], function)


def is_from_jax(closed: ClosedJaxpr, function: str) -> bool:
    source = closed.jaxpr.debug_info.func_src_info or ""
    return source.startswith(f"{function} at {_JAX}")


def _rule(equation: JaxprEqn) -> Callable[..., Any] | None:
    name = equation.primitive.name
    rule: Callable[..., Any]
    if is_jaxs_own(equation, "relu"):
        rule = kinks.relu
    elif name in kinks.RULES:
        rule = functools.partial(kinks.RULES[name], **equation.params)
    else:
        return None
    operand: Any = equation.invars[0].aval
    return rule if jnp.issubdtype(operand.dtype, jnp.floating) and operand.size else None


def apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    primitive, params = equation.primitive, equation.params
    if rule := _rule(equation):
        return [rule(*map(jnp.asarray, operands))]
    if is_jaxs_own(equation, "hypot"):  # its rule is NaN at 0
        return evaluate(params["call_jaxpr"].jaxpr, params["call_jaxpr"].consts, *operands)
    if primitive.name in _TRANSPARENT and any(
        _rule(inner) for jaxpr in jaxprs_in_params(params) for inner in equations(jaxpr)
    ):
        if primitive.name == "jit":
            return evaluate(params["jaxpr"].jaxpr, params["jaxpr"].consts, *operands)
        if primitive.name == "shard_map":
            return _in_shards(params, operands)
        params = {key: _rewritten(value) for key, value in params.items()}
    return bind(primitive, operands, params)


def bind(primitive: Primitive, operands: list[Any], params: dict[str, Any]) -> Sequence[Any]:
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def _rewritten(param: Any) -> Any:
    if type(param) is tuple:
        return tuple(map(_rewritten, param))
    if isinstance(param, ClosedJaxpr):
        rerun = functools.partial(evaluate, param.jaxpr, param.consts)
        return jax.make_jaxpr(rerun)(*param.in_avals)
    if isinstance(param, Jaxpr):
        return _rewritten(ClosedJaxpr(param, ())).jaxpr
    return param


def _in_shards(params: dict[str, Any], operands: list[Any]) -> Sequence[Any]:
    return jax.shard_map(
        lambda *shards: tuple(evaluate(params["jaxpr"], (), *shards)),
        mesh=params["mesh"],
        in_specs=tuple(params["in_specs"]),
        out_specs=tuple(params["out_specs"]),
        axis_names=params.get("newly_manual_axes") or params["manual_axes"],
        check_vma=params["check_vma"],
    )(*operands)
