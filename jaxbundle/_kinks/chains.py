"""Chains of linear operations, each of which has one operand that varies."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from .graph import Node, Value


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
        node = chain.source.node
        if node is None or not _is_link(node):
            return
        chain = Chain(node.varying[0], (node, *chain.nodes))


def _is_link(node: Node) -> bool:
    """Whether the node is linear in one operand, adds no constant, and takes no index."""
    if node.scales:
        return node.name != "triangular_solve"
    return node.row.linear and len(node.inputs) == len(node.outputs) == 1
