"""Evaluate a traced function again, with the rules of `kinks` in place of JAX's."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive

from .._core import compat
from . import kinks

# Primitives that JAX differentiates through their inner jaxprs. Those with a custom rule are not
# among them: the user's rule stands.
_TRANSPARENT = {"jit", "closed_call", "scan", "while", "cond", "remat2", "shard_map"}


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


def _rule(equation: JaxprEqn) -> Callable[..., Any] | None:
    name = equation.primitive.name
    rule: Callable[..., Any]
    if compat.calls(equation, "relu"):
        rule = kinks.relu
    elif name in kinks.RULES:
        rule = functools.partial(kinks.RULES[name], **equation.params)
    else:
        return None
    operand: Any = equation.invars[0].aval
    return rule if jnp.issubdtype(operand.dtype, jnp.floating) and operand.size else None


def apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    name, params, called = compat.name(equation), equation.params, compat.called(equation)
    if rule := _rule(equation):
        return [rule(*map(jnp.asarray, operands))]
    if name == "eigh":
        operands = [kinks.mirrored(operands[0], params["lower"])]
    if compat.calls(equation, "hypot"):  # its rule is NaN at 0
        return _call(called, *operands)
    nested = (e for jaxpr in compat.inner(equation) for e in compat.equations(jaxpr))
    if name in _TRANSPARENT and any(_rule(e) or compat.name(e) == "eigh" for e in nested):
        if name == "jit":
            return _call(called, *operands)
        if name == "shard_map":
            options = compat.shard_map_options(equation)
            return jax.shard_map(lambda *a: tuple(_call(params["jaxpr"], *a)), **options)(*operands)
        if compat.is_object(equation):
            options = {key: compat.params(equation)[key] for key in ("policy", "prevent_cse")}
            return jax.checkpoint(functools.partial(_call, called), **options)(*operands)
        params = {key: _rewritten(value) for key, value in params.items()}
    return bind(equation.primitive, operands, params)


def _call(jaxpr: Any, *operands: Any) -> list[Any]:
    return evaluate(compat.bare(jaxpr), compat.consts(jaxpr), *operands)


def bind(primitive: Primitive, operands: list[Any], params: dict[str, Any]) -> Sequence[Any]:
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def _rewritten(param: Any) -> Any:
    if type(param) is tuple:
        return tuple(map(_rewritten, param))
    if not compat.is_jaxpr(param):
        return param
    types = [var.aval for var in compat.bare(param).invars]
    closed = jax.make_jaxpr(functools.partial(_call, param))(*types)
    return closed if compat.is_closed(param) else compat.bare(closed)
