"""Evaluate a traced function again, with the rules of `kinks` in place of JAX's."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.extend.source_info_util import user_context

from .._core import compat, operations
from .._core.operations import Kind
from . import kinks


def evaluate(jaxpr: Jaxpr, consts: Sequence[Any], *args: Any, masked: bool = False) -> list[Any]:
    """Like `jax.core.eval_jaxpr`, and safe to differentiate at kinks and at missing data.

    `masked` says that the caller may drop entries of the outputs.
    """
    below = _below_masks(jaxpr, masked)
    return walk(lambda e, operands: apply(e, operands, id(e) in below), jaxpr, consts, *args)


def _nested(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    return (e for jaxpr in compat.inner(equation) for e in compat.equations(jaxpr))


def _below_masks(jaxpr: Jaxpr, masked: bool) -> set[int]:
    """The ids of the equations from whose results a mask may drop entries."""
    found, atoms = set(), set(map(id, jaxpr.outvars if masked else ()))
    for equation in reversed(jaxpr.eqns):
        if not atoms.isdisjoint(map(id, equation.outvars)):
            found.add(id(equation))
        if id(equation) in found or _masks(equation):
            atoms.update(map(id, equation.invars))
    return found


def _masks(equation: JaxprEqn) -> bool:
    return any(operations.row(e.primitive.name).masks for e in (equation, *_nested(equation)))


def _is_curved(equation: JaxprEqn) -> bool:
    """Whether the equation is elementwise, with a derivative that a NaN would spoil."""
    name = "logaddexp" if compat.calls(equation, "logaddexp") else equation.primitive.name
    avals: list[Any] = [atom.aval for atom in equation.invars]
    row = operations.row(name)
    if not row.elementwise or not row.smooth or row.linear or name == "stop_gradient":
        return False
    return all(jnp.issubdtype(a.dtype, jnp.floating) for a in avals) and any(
        aval.shape for aval in avals
    )


def walk(
    apply: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
    jaxpr: Jaxpr,
    consts: Sequence[Any],
    *args: Any,
    literal: Callable[[Any, Any], Any] = lambda aval, number: number,
) -> list[Any]:
    """The outputs of a jaxpr, if `apply(equation, operands)` gives those of each equation."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(atom: Any) -> Any:
        return literal(atom.aval, atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        with equation.ctx.manager, user_context(equation.source_info.traceback):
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


def spared(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """The operands of an equation below a mask."""
    if not _is_curved(equation):
        return operands
    pairs = zip(kinks.sparing_missing(operands), operands, strict=True)
    typed = compat.calls(equation, "logaddexp")  # a call takes no operand in another shape
    return [old if typed and new.shape != jnp.shape(old) else new for new, old in pairs]


def apply(equation: JaxprEqn, operands: list[Any], masked: bool = False) -> Sequence[Any]:
    name, params, called = compat.name(equation), equation.params, compat.called(equation)
    call = functools.partial(_call, masked)
    if masked:
        operands = spared(equation, operands)
    if rule := _rule(equation):
        return [rule(*map(jnp.asarray, operands))]
    if name == "eigh":
        operands = [kinks.mirrored(operands[0], params["lower"])]
    if compat.calls(equation, "hypot"):  # its rule is NaN at 0
        return call(called, *operands)
    # A call with a custom rule is of neither kind: the user's rule stands.
    if operations.row(name).kind in (Kind.CALL, Kind.CONTROL) and _needs_rules(equation, masked):
        if name in ("jit", "closed_call"):
            return call(called, *operands)
        if name == "shard_map":
            options = compat.shard_map_options(equation)
            return jax.shard_map(lambda *a: tuple(call(params["jaxpr"], *a)), **options)(*operands)
        if compat.is_object(equation):
            options = {k: value for k, value in compat.params(equation).items() if k != "jaxpr"}
            return jax.checkpoint(functools.partial(call, called), **options)(*operands)
        params = {key: retraced(value, call) for key, value in params.items()}
    return compat.bind(equation.primitive, operands, params)


def _needs_rules(equation: JaxprEqn, masked: bool) -> bool:
    if any(_rule(e) or compat.name(e) == "eigh" for e in _nested(equation)):
        return True
    return (masked or _masks(equation)) and any(map(_is_curved, _nested(equation)))


def _call(masked: bool, jaxpr: Any, *operands: Any) -> list[Any]:
    return evaluate(compat.bare(jaxpr), compat.consts(jaxpr), *operands, masked=masked)


def retraced(
    param: Any, call: Callable[..., list[Any]], retyped: Callable[[Any], Any] = lambda aval: aval
) -> Any:
    """An equation's parameter, with each jaxpr in it traced anew as `call(jaxpr, *operands)`."""
    if isinstance(param, tuple) and any(map(compat.is_jaxpr, param)):
        parts = [retraced(part, call, retyped) for part in param]
        return tuple(parts) if type(param) is tuple else type(param)(*parts)
    if not compat.is_jaxpr(param):
        return param
    types = [retyped(var.aval) for var in compat.bare(param).invars]
    closed = jax.make_jaxpr(functools.partial(call, param))(*types)
    return closed if compat.is_closed(param) else compat.bare(closed)
