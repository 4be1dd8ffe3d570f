"""Trace a function that has been read once more, with a mark on the value of each kink."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import compat
from .._kinks import graph, obstacles
from .._kinks.graph import Arrays, Graph, Node, Unreadable, Value
from .._kinks.reading import Loop, Reading, Step
from .._kinks.rules import Kinks, Rewrite
from .._kinks.sets import Ball, Set, Simplex, huge
from .._oracle import interpreter
from .precision import bound, plain

# A scan with kinks is written out, so it may have at most this many steps.
_UNROLLED = 64
_MARK, _PIECES = "jaxbundle kink", "jaxbundle pieces"
# Modelling languages write a missing limit as this number.
_MISSING = 1e20
_OTHER_SETS = {
    "Balls": ("norms by segment_sum", "Put the groups in rows, and write norm(z, axis=1)."),
    "Permutahedron": ("sorted entries with weights", "Write a few sums of lax.top_k."),
    "Eigenvalues": ("eigenvalues", ""),
    "SingularValues": ("singular values", ""),
}


class Mark(NamedTuple):
    kind: str  # "hinge", "maximum", "norm", or "free" for a variable without a cone
    value: Value
    argument: Value  # with the components of each kink along the first axis, but for a hinge


class Marked(NamedTuple):
    graph: Graph  # whose first outputs are the reading's
    marks: list[Mark]
    meetings: dict[Value, Node]  # whether pieces meet with one slope, and the node that has them


def marked(reading: Reading) -> Marked:
    if hidden := reading.hidden:
        raise obstacles.hidden_kink(hidden[0])
    kinds: list[str] = []
    in_pieces: list[Node] = []

    def run(*inputs: Any) -> list[Any]:
        tape = _Tape(kinds, in_pieces)  # which holds tracers, and so must not outlive the trace
        return [*tape.evaluate(reading, inputs, False), *tape.arguments, *tape.meetings]

    with jax.numpy_rank_promotion("allow"):  # as `vmap` does for the operands of an entropy
        closed = jax.make_jaxpr(run)(*(plain(value.aval) for value in reading.inputs))
    found = Graph(closed, [value.varies for value in reading.inputs])
    values = [node.outputs[0] for node in found.nodes if is_mark(node)]
    rest = found.outputs[len(reading.outputs) :]
    marks = [*map(Mark, kinds, values, rest)]
    return Marked(found, marks, dict(zip(rest[len(marks) :], in_pieces, strict=True)))


def is_mark(node: Node) -> bool:
    return node.name == "name" and node.params["name"].startswith(_MARK)


def is_in_pieces(node: Node) -> bool:
    """Whether the node labels a function that has another formula in each piece."""
    return node.name == "name" and node.params["name"] == _PIECES


def _must_unroll(loop: Loop) -> bool:
    rewrites = [step.how for step in loop.body.all_steps() if isinstance(step.how, Rewrite)]
    return any(how.kinked or not how.linear for how in rewrites)


class _Tape(Kinks):
    """The kinks of `rules`, each exact and marked."""

    def __init__(self, kinds: list[str], in_pieces: list[Node]) -> None:
        super().__init__()
        self.kinds, self.in_pieces = kinds, in_pieces
        self.arguments: list[Array] = []
        self.meetings: list[Array] = []
        self._node: Node | None = None  # that is being rewritten

    def evaluate(self, reading: Reading, inputs: Sequence[Any], masked: bool) -> list[Any]:
        below_masks = reading.below_masks(masked)
        arrays = graph.evaluate(
            reading.steps,
            Arrays(zip(reading.inputs, inputs, strict=True)),
            lambda step, operands: self._apply(step, operands, step.node in below_masks),
        )
        return [arrays[value] for value in reading.outputs]

    def _apply(self, step: Step, operands: list[Any], masked: bool) -> Sequence[Any]:
        node, how = step.node, step.how
        if isinstance(how, Rewrite):
            return [self._rewritten(node, how, [*map(jnp.asarray, operands)])]
        if how is None:
            spare = masked and node.varies
            return bound(node, interpreter.spared(node.equation, operands) if spare else operands)
        if not (_must_unroll(how) and node.params["length"]):
            return bound(node, operands)
        if node.params["length"] > _UNROLLED:
            reason = f"it has kinks inside a scan of more than {_UNROLLED} steps"
            raise Unreadable(reason, node, "Let the scan return their arguments, or use vmap.")
        return self._unrolled(how, node.params, operands, masked)

    def _rewritten(self, node: Node, how: Rewrite, operands: list[Array]) -> Array:
        self._node = node
        if node.name in ("max", "min") and not how.operands[-1].varies:
            side, limit = 1 if node.name == "max" else -1, operands[-1]
            far = min(max(_MISSING, huge(limit)), float(jnp.finfo(limit.dtype).max))
            operands[-1] = jnp.where(side * limit <= -far, -side * jnp.inf, limit)
        output = how(self, operands, node.outputs[0].aval)
        if how.smooth_if is None:
            return output
        self.meetings.append(how.smooth_if(*operands))
        self.in_pieces.append(node)
        return output if how.kinked else compat.named(output, _PIECES)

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

    def finite(self, z: Array) -> Array:
        return jnp.where(z == jnp.inf, huge(z), jnp.where(z == -jnp.inf, -huge(z), z))

    def _hinge(self, z: Array, of_pair: bool) -> Array:
        # An infinite operand masks the other. The rules cancel it against this value.
        return self._marked("hinge", jnp.maximum(self.finite(z) if of_pair else z, 0), z)

    def support(self, set: Set, z: Array) -> Array:
        if type(set) is Ball and not z.size:  # the norm of an empty group
            return jnp.zeros(z.shape[1:], z.dtype)
        if type(set) is Ball:
            return self._marked("norm", jnp.sqrt((z * z).sum(0)), z)
        if type(set) is not Simplex:
            what, advice = _OTHER_SETS[type(set).__name__]
            raise Unreadable(
                f"it has a kink of {what}, for which there is no cone", self._node, advice
            )
        if set.count == 1:
            return self._marked("maximum", z.max(0), z)
        # The sum of the k largest is the least over t of k t + sum max(z - t, 0).
        level = self._marked("free", z.max(0), z)
        return set.count * level + self.hinge(z - level[None]).sum(0)
