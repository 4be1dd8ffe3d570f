"""What is constant, diagonal or separable in a marked graph. That decides the cost of a step."""

import math
from typing import NamedTuple

from .._core.operations import LINEAR
from .._kinks import curvature
from .._kinks.graph import Node, Value
from .marking import is_in_pieces, is_mark


class Dependence(NamedTuple):
    degree: float = 0  # as a polynomial in the variables and the marked values
    marks: frozenset[Value] = frozenset()  # that it takes in, not counting those behind others
    base: Value | None = None  # the affine value of which it is an elementwise function
    picks: bool = False  # each entry is affine in one variable


class Structure:
    """How each value depends on the variables.

    Attributes:
        nonlinear: The nodes that are not linear in what varies.
        bent: The marked values that pass through something nonlinear.
        coupled: Whether a nonlinear operation joins different entries.
        inner: If none does, the affine values in whose entries the Hessian is diagonal. They are
            listed by whether each entry depends on one variable.
    """

    def __init__(self, x: Value, nodes: list[Node], outputs: list[Value]) -> None:
        self._dependence = {x: Dependence(1, frozenset(), x, True)}
        self.bent: frozenset[Value] = frozenset()
        self.coupled = False
        self.nonlinear: set[Node] = set()
        # What only gives a marked value its number is no part of the smooth problem.
        used = set(outputs)
        for node in reversed(nodes):
            if not used.isdisjoint(node.outputs) and not is_mark(node):
                used.update(value for value in node.inputs if value.inexact)
        bases: dict[Value | None, None] = {}
        for node in nodes:
            varying = [
                self._dependence[value] for value in node.inputs if value in self._dependence
            ]
            if is_mark(node):
                (mark,) = node.outputs
                self._dependence[mark] = Dependence(1, frozenset([mark]), mark, True)
            elif varying and not used.isdisjoint(node.outputs):
                bases.update(dict.fromkeys(self._add(node, varying)))
        self.inner: dict[bool, list[Value]] = {}
        for base in () if self.coupled else filter(None, bases):
            self.inner.setdefault(self.of(base).picks, []).append(base)

    def of(self, value: Value) -> Dependence:
        return self._dependence.get(value, Dependence())

    def _add(self, node: Node, varying: list[Dependence]) -> list[Value | None]:
        """Note the node's outputs, and return the base of what it bends."""
        first, marks = varying[0], frozenset().union(*(each.marks for each in varying))
        shapes = {value.shape for value in node.inputs if value in self._dependence}
        alike = first.base is not None and all(each.base is first.base for each in varying)
        elementwise = alike and node.row.elementwise and shapes == {node.outputs[0].shape}
        degree, linear = max(each.degree for each in varying), _is_linear(node, len(varying))
        if not linear:
            degree = _degree(node, [each.degree for each in varying])
            self.nonlinear.add(node)
            self.bent |= marks
            self.coupled |= not (elementwise or (alike and _is_inner_product(node)))
        picks = linear and (elementwise or node.row.moves) and all(each.picks for each in varying)
        for output in node.outputs:
            base = first.base if elementwise else output if degree == 1 else None
            self._dependence[output] = Dependence(degree, marks, base, picks)
        return [] if linear else [first.base]


def _is_linear(node: Node, count: int) -> bool:
    """A condition that varies is a rule's, whose sides agree, or ends in a label for pieces."""
    if is_in_pieces(node):
        return False
    if node.name in ("select_n", "stop_gradient") or (node.name == "mul" and count == 1):
        return True
    return curvature.of(node) == LINEAR


def _is_inner_product(node: Node) -> bool:
    if node.name != "dot_general":
        return False
    (left, right), batch = node.params["dimension_numbers"]
    whole = len(left) + len(batch[0]) == len(node.inputs[0].shape)
    return whole and (left, batch[0]) == (right, batch[1])


def _degree(node: Node, degrees: list[float]) -> float:
    """The degree of a node that is not linear: 2, or infinite."""
    return 2 if not node.row.linear and curvature.degree(node, degrees) == 2 else math.inf
