"""Chains of linear operations, each of which has one operand that varies."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from .graph import Node, Value

# Primitives that only move the entries of their first operand.
MOVES = ("reshape", "squeeze", "transpose", "broadcast_in_dim", "slice", "rev", "copy")
_OF_THE_FIRST = (*MOVES, "neg", "div", "cumsum", "reduce_sum", "convert_element_type")
_OF_EITHER = ("mul", "dot_general", "bcoo_dot_general", "bcsr_dot_general")


class Chain(NamedTuple):
    """A linear function of `source`. Its nodes are in the order in which they run."""

    source: Value
    nodes: tuple[Node, ...] = ()

    @property
    def constants(self) -> list[Value]:
        return [value for node in self.nodes for value in node.inputs if not value.varies]

    def __call__(self, z: Any, *constants: Any) -> Any:
        given = iter(constants)
        for node in self.nodes:
            z = node(*(z if value.varies else next(given) for value in node.inputs))[0]
        return z


def ending_in(value: Value) -> Iterator[Chain]:
    """The chains whose result is this value, from the empty one to the longest."""
    chain = Chain(value)
    while chain.source.real and chain.source.varies:
        yield chain
        node = chain.source.made_by(*_OF_THE_FIRST, *_OF_EITHER)
        varying = [operand for operand in node.inputs if operand.varies] if node else []
        if node is None or len(varying) != 1:
            return
        if node.name in _OF_THE_FIRST and not node.inputs[0].varies:
            return
        chain = Chain(varying[0], (node, *chain.nodes))
