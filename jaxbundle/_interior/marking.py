"""Trace a function that has been read once more, with a mark on the value of each kink."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import compat
from .._kinks.graph import Graph, Node, Unreadable, Value
from .._kinks.reading import Loop, Reading, Step, is_sum_of_exps
from .._kinks.sets import Ball, Set, Simplex, clipped
from .._oracle import interpreter
from .precision import bound, plain, reader

# A scan with kinks is written out, so it may have at most this many steps.
_UNROLLED = 64
_MARK = "kink"


class Mark(NamedTuple):
    kind: str  # "hinge", "maximum", "norm", or "free" for a variable without a cone
    value: Value
    argument: Value  # with the components of each kink along the first axis, but for a hinge


def marked(reading: Reading) -> tuple[Graph, list[Mark]]:
    """A graph whose first outputs are the reading's, and its kinks."""
    _check(reading)
    kinds: list[str] = []

    def run(*inputs: Any) -> list[Any]:
        tape = _Tape(kinds)
        return [*tape.evaluate(reading, inputs, False), *tape.arguments]

    closed = jax.make_jaxpr(run)(*(plain(value.aval) for value in reading.inputs))
    graph = Graph(closed, [value.varies for value in reading.inputs])
    values = [node.outputs[0] for node in graph.nodes if is_mark(node)]
    marks = zip(kinds, values, graph.outputs[len(reading.outputs) :], strict=True)
    return graph, [Mark(*mark) for mark in marks]


def is_mark(node: Node) -> bool:
    return node.name == "name" and node.params["name"].startswith(_MARK)


def _check(reading: Reading) -> None:
    for node, _, how, *_ in reading.all_steps():
        if how is None and node.name in ("eq", "ne") and node.inputs[0] is not node.inputs[1]:
            raise Unreadable("it compares x with something, and so may jump or have a hidden kink")
    if reading.branches:
        raise Unreadable("it has a branch, a sort or a custom rule that may hide a kink")


class _Tape:
    """The kinks of `rules`, each exact and marked."""

    def __init__(self, kinds: list[str]) -> None:
        self.kinds = kinds
        self.arguments: list[Array] = []
        self._hinges: dict[tuple[int, int], tuple[Array, Any]] = {}

    def evaluate(self, reading: Reading, inputs: Sequence[Any], masked: bool) -> list[Any]:
        read = reader(values := dict(zip(reading.inputs, inputs, strict=True)))
        below_masks = reading.below_masks(masked)
        for step in reading.steps:
            outputs = self._apply(step, [*map(read, step.operands)], step.node in below_masks)
            values.update(zip(step.node.outputs, outputs, strict=False))
        return [read(value) for value in reading.outputs]

    def _apply(self, step: Step, operands: list[Any], masked: bool) -> Sequence[Any]:
        node, how = step.node, step.how
        if isinstance(how, Loop):
            if not (how.body.kinks and node.params["length"]):
                return bound(node, operands)
            if node.params["length"] > _UNROLLED:
                raise Unreadable(f"it has kinks inside a scan of more than {_UNROLLED} steps")
            return self._unrolled(how, node.params, operands, masked)
        if how is None:
            spare = masked and node.varies
            return bound(node, interpreter.spared(node.equation, operands) if spare else operands)
        if is_sum_of_exps(node):
            return operands
        aval, output = node.outputs[0].aval, how.function(self, *map(jnp.asarray, operands))
        # An untouched array keeps its identity, by which hinges know their twins.
        same = (output.shape, output.dtype) == (aval.shape, aval.dtype)
        return [output if same else jnp.broadcast_to(output, aval.shape).astype(aval.dtype)]

    def _unrolled(self, loop: Loop, params: Any, operands: list[Any], masked: bool) -> list[Any]:
        whole, order = loop.constants + loop.carried, -1 if params["reverse"] else 1
        carry, slices = operands[loop.constants : whole], []
        for k in range(params["length"])[::order]:
            own = [lax.index_in_dim(a, k, keepdims=False) for a in operands[whole:]]
            outputs = self.evaluate(loop.body, [*operands[: loop.constants], *carry, *own], masked)
            carry = outputs[: loop.carried]
            slices.append(outputs[loop.carried :])
        return [*carry, *(jnp.stack(stack[::order]) for stack in zip(*slices, strict=True))]

    def _marked(self, kind: str, value: Array, argument: Array) -> Array:
        self.kinds.append(kind)
        self.arguments.append(argument)
        return compat.named(value, f"{_MARK} {len(self.kinds)}")

    def hinge(self, a: Array, b: Array | None = None) -> Array:
        if (key := (id(a), id(b))) not in self._hinges:
            z = jnp.asarray(a if b is None else a - b)
            # An infinite operand masks the other. The rules cancel it against this value.
            value = jnp.maximum(z if b is None else clipped(z), 0)
            self._hinges[key] = self._marked("hinge", value, z), (a, b)
        return self._hinges[key][0]

    def support(self, set: Set, z: Array) -> Array:
        if type(set) is Ball:
            return self._marked("norm", jnp.sqrt((z * z).sum(0)), z)
        if type(set) is not Simplex or set.at_most:
            raise Unreadable(f"it has a kink of the kind {type(set).__name__}")
        if set.count == 1:
            return self._marked("maximum", z.max(0), z)
        # The sum of the k largest is the least over t of k t + sum max(z - t, 0).
        level = self._marked("free", z.max(0), z)
        return set.count * level + self.hinge(z - level[None]).sum(0)
