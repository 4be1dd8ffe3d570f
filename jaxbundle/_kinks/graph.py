"""A traced function as a flat graph, in which equal expressions are one node."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from .._core import compat
from .._oracle import interpreter

# Calls whose inner function is all there is to them.
_CALLS = ("jit", "closed_call", "remat2")
# JAX's own functions with a derivative rule that hides a kink, or a sum of known functions.
_OPENED = ("relu", "relu6", "logsumexp")


class Unreadable(ValueError):
    """The function holds something that the reader does not understand, or cannot differentiate."""


@dataclasses.dataclass(eq=False)
class Value:
    aval: Any
    varies: bool  # with x
    node: "Node | None" = None  # that makes it
    constant: Any = None  # if it is known when tracing

    @property
    def shape(self) -> tuple[int, ...]:
        return self.aval.shape

    @property
    def real(self) -> bool:
        return bool(jnp.issubdtype(self.aval.dtype, jnp.floating))

    @property
    def inexact(self) -> bool:
        return bool(jnp.issubdtype(self.aval.dtype, jnp.inexact))

    def made_by(self, *names: str) -> "Node | None":
        return self.node if self.node is not None and self.node.name in names else None

    def number(self) -> float | None:
        """The number that every entry equals, if that is known when tracing."""
        if node := self.made_by("broadcast_in_dim", "convert_element_type"):
            return node.inputs[0].number()
        known = self.constant is not None and not self.shape and np.isrealobj(self.constant)
        return float(self.constant) if known else None


@dataclasses.dataclass(eq=False)
class Node:
    name: str  # of the primitive, or of JAX's function if that has a rule of its own
    equation: JaxprEqn
    inputs: list[Value]
    outputs: list[Value]

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def varies(self) -> bool:
        return any(value.varies for value in self.inputs)

    def __call__(self, *operands: Any) -> Sequence[Any]:
        with self.equation.ctx.manager:
            return interpreter.bind(self.equation.primitive, list(operands), self.params)


class Graph:
    """The nodes of a jaxpr in order. `varying` says which of its inputs depend on x."""

    def __init__(self, jaxpr: Any, varying: Sequence[bool]) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Any, Any] = {}
        variables = compat.bare(jaxpr).invars
        self.inputs = [Value(var.aval, flag) for var, flag in zip(variables, varying, strict=True)]
        self.outputs = self._add(jaxpr, self.inputs)

    def _add(self, jaxpr: Any, inputs: list[Value]) -> list[Value]:
        bare = compat.bare(jaxpr)
        values = dict(zip(bare.invars, inputs, strict=True))
        for var, const in zip(bare.constvars, compat.consts(jaxpr), strict=True):
            values[var] = Value(var.aval, False, constant=const)

        def read(atom: Any) -> Value:
            if not isinstance(atom, Literal):
                return values[atom]
            value = Value(atom.aval, False, constant=atom.val)
            return value if value.shape else self._known.setdefault((atom.aval, repr(atom)), value)

        for equation in bare.eqns:
            outputs = self._apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in bare.outvars]

    def _apply(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, params = _name(equation), equation.params
        if name == "pvary":  # the method's step is traced without the types of `shard_map`
            return inputs
        if name in (*_CALLS, *_OPENED):
            return self._add(compat.called(equation), inputs)
        try:
            key: Any = name, *inputs, *params.items()
            if not equation.effects and key in self._known:
                return self._known[key]
        except TypeError:  # a parameter without a hash
            key = object()
        node = Node(name, equation, inputs, [])
        node.outputs = [Value(var.aval, node.varies, node) for var in equation.outvars]
        self.nodes.append(node)
        return self._known.setdefault(key, node.outputs) if not equation.effects else node.outputs


def _name(equation: JaxprEqn) -> str:
    name = compat.name(equation)
    if name == "jit" and equation.params["name"] == "hypot":
        return "hypot" if compat.calls(equation, "hypot", "jit") else name
    return next((f for f in (*_OPENED, "logaddexp") if compat.calls(equation, f)), name)
