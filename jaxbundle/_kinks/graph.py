"""A traced function as a flat graph, in which equal expressions are one node; and its evaluator."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from .._core import compat, operations
from .._core.operations import Kind
from .._oracle import interpreter
from . import library

AnyStep = TypeVar("AnyStep", bound=Any)


class Unreadable(ValueError):
    """The stated reason why a method cannot take a function.

    Attributes:
        node: The operation that is to blame, if there is one.
        advice: What to write instead, as a sentence.
    """

    def __init__(self, reason: str, node: "Node | None" = None, advice: str = "") -> None:
        super().__init__(reason)
        self.node, self.advice = node, advice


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

    def unbroadcast(self) -> "Value":
        """The scalar of which each entry is a copy, or else the value itself."""
        node = self.made_by("broadcast_in_dim", "convert_element_type")
        source = node.inputs[0].unbroadcast() if node else self
        return self if source.shape else source

    def number(self) -> float | None:
        """The number that every entry equals, if that is known when tracing."""
        source = self.unbroadcast()
        known = source.constant is not None and not source.shape and np.isrealobj(source.constant)
        return float(source.constant) if known else None


@dataclasses.dataclass(eq=False)
class Node:
    name: str  # of the primitive, or of JAX's function if that has a rule of its own
    equation: JaxprEqn
    inputs: list[Value]
    outputs: list[Value]
    callers: tuple[JaxprEqn, ...]  # the calls and scans that it stands in, from the outermost one

    @property
    def params(self) -> dict[str, Any]:
        return compat.params(self.equation)

    @property
    def row(self) -> operations.Operation:
        return operations.row(self.name)

    @property
    def varying(self) -> list[Value]:
        """The inputs that vary with x."""
        return [value for value in self.inputs if value.varies]

    @property
    def varies(self) -> bool:
        return any(value.varies for value in self.inputs)

    @property
    def scales(self) -> bool:
        """Whether it is linear in one operand, by a product with the others or their inverse."""
        if self.name in ("div", "triangular_solve"):
            return self.varies and not self.inputs[self.name == "div"].varies
        return self.row.kind is Kind.PRODUCT and len(self.varying) == 1

    def __call__(self, *operands: Any) -> Sequence[Any]:
        with self.equation.ctx.manager:
            return compat.bind(self.equation.primitive, list(operands), self.equation.params)


class Graph:
    """The nodes of a jaxpr in order. `varying` says which of its inputs depend on x."""

    def __init__(self, jaxpr: Any, varying: Sequence[bool], caller: Node | None = None) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Any, Any] = {}
        variables = compat.bare(jaxpr).invars
        self.inputs = [Value(var.aval, flag) for var, flag in zip(variables, varying, strict=True)]
        callers = (*caller.callers, caller.equation) if caller else ()
        self.outputs = self._add(jaxpr, self.inputs, callers)

    def _add(self, jaxpr: Any, inputs: list[Value], callers: tuple[JaxprEqn, ...]) -> list[Value]:
        def apply(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
            return self._outputs(Node(library.name(equation), equation, operands, [], callers))

        bare, consts = compat.bare(jaxpr), compat.consts(jaxpr)
        pairs = zip(bare.constvars, consts, strict=True)
        constants = [Value(var.aval, False, constant=const) for var, const in pairs]
        return interpreter.walk(apply, bare, constants, *inputs, literal=self._literal)

    def _literal(self, aval: Any, number: Any) -> Value:
        value = Value(aval, False, constant=number)
        key = None if value.shape else (aval, np.asarray(number).tobytes())
        return value if key is None else self._known.setdefault(key, value)

    def _outputs(self, node: Node) -> list[Value]:
        """Add the node, unless it is a call or an equal node is there."""
        equation = node.equation
        if node.name == "pvary":  # the method's step is traced without the types of `shard_map`
            return node.inputs
        if (jaxpr := library.opened(equation, node.name)) is not None:
            inputs = node.inputs[len(node.inputs) - len(compat.bare(jaxpr).invars) :]
            return self._add(jaxpr, inputs, (*node.callers, equation))
        try:
            key: Any = node.name, *node.inputs, *equation.params.items()
            if not equation.effects and key in self._known:
                return self._known[key]
        except TypeError:  # a parameter without a hash
            key = object()
        node.outputs = [Value(var.aval, node.varies, node) for var in equation.outvars]
        self.nodes.append(node)
        return self._known.setdefault(key, node.outputs) if not equation.effects else node.outputs

    def needed(self, outputs: Iterable[Value]) -> list[Node]:
        """The nodes on which these values depend, in order."""
        wanted, nodes = set(outputs), []
        for node in reversed(self.nodes):
            if not wanted.isdisjoint(node.outputs):
                wanted.update(node.inputs)
                nodes.append(node)
        return nodes[::-1]


class Arrays(dict[Value, Any]):
    """The array of each value that has been evaluated, or is a constant of the program."""

    def __missing__(self, value: Value) -> Any:
        return value.constant


def evaluate(
    steps: Iterable[AnyStep], arrays: Arrays, apply: Callable[[AnyStep, list[Any]], Sequence[Any]]
) -> Arrays:
    """Add the outputs of these nodes or steps, which `apply(step, operands)` gives, to `arrays`."""
    for step in steps:
        outputs = apply(step, [arrays[value] for value in step.inputs])
        arrays.update(zip(step.outputs, outputs, strict=False))
    return arrays
