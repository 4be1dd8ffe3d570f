"""What is constant, diagonal or separable in a marked graph. That decides the cost of a step."""

import math
from typing import NamedTuple

from .._kinks import curvature
from .._kinks.graph import Node, Value
from .._oracle.kinks import CURVED
from .marking import is_mark

_ELEMENTWISE = {
    *CURVED,
    *("add", "add_any", "sub", "neg", "abs", "max", "min", "select_n", "convert_element_type"),
    *("copy", "stop_gradient"),
}
_MOVES = {
    *("reshape", "squeeze", "transpose", "broadcast_in_dim", "slice", "rev", "split", "unstack"),
    *("concatenate", "stack", "pad", "gather", "dynamic_slice", "reshard", "sharding_constraint"),
}


class Facts(NamedTuple):
    degree: float = 0  # as a polynomial in the variables and the marked values
    marks: frozenset[Value] = frozenset()  # that it takes in, not counting those behind others
    base: Value | None = None  # the affine value of which it is an elementwise function
    picks: bool = False  # each entry is affine in one variable


class Structure:
    """Facts about each value.

    Attributes:
        bent: The marked values that pass through something nonlinear.
        coupled: Whether a nonlinear operation joins different entries.
        inner: If none does, the affine values in whose entries the Hessian is diagonal. They are
            listed by whether each entry depends on one variable.
    """

    def __init__(self, x: Value, nodes: list[Node], outputs: list[Value]) -> None:
        self._facts = {x: Facts(1, frozenset(), x, True)}
        self.bent: frozenset[Value] = frozenset()
        self.coupled = False
        # What only gives a marked value its number is no part of the smooth problem.
        used = set(outputs)
        for node in reversed(nodes):
            if not used.isdisjoint(node.outputs) and not is_mark(node):
                used.update(value for value in node.inputs if value.inexact)
        bases: dict[Value | None, None] = {}
        for node in nodes:
            varying = [self._facts[value] for value in node.inputs if value in self._facts]
            if is_mark(node):
                (mark,) = node.outputs
                self._facts[mark] = Facts(1, frozenset([mark]), mark, True)
            elif varying and not used.isdisjoint(node.outputs):
                bases.update(dict.fromkeys(self._add(node, varying)))
        self.inner: dict[bool, list[Value]] = {}
        for base in () if self.coupled else filter(None, bases):
            self.inner.setdefault(self.of(base).picks, []).append(base)

    def of(self, value: Value) -> Facts:
        return self._facts.get(value, Facts())

    def _add(self, node: Node, varying: list[Facts]) -> list[Value | None]:
        """Note the node's outputs, and return the base of what it bends."""
        first, marks = varying[0], frozenset().union(*(facts.marks for facts in varying))
        shapes = {value.shape for value in node.inputs if value in self._facts}
        alike = first.base is not None and all(facts.base is first.base for facts in varying)
        elementwise = alike and node.name in _ELEMENTWISE and shapes == {node.outputs[0].shape}
        degree, linear = max(facts.degree for facts in varying), _is_linear(node, len(varying))
        if not linear:
            degree = _degree(node, [facts.degree for facts in varying])
            self.bent |= marks
            self.coupled |= not (elementwise or (alike and _is_inner_product(node)))
        picks = linear and (elementwise or node.name in _MOVES) and all(f.picks for f in varying)
        for output in node.outputs:
            base = first.base if elementwise else output if degree == 1 else None
            self._facts[output] = Facts(degree, marks, base, picks)
        return [] if linear else [first.base]


def _is_linear(node: Node, count: int) -> bool:
    """The only conditions that vary are those of the rules, whose two sides agree."""
    if node.name in ("select_n", "stop_gradient") or (node.name == "mul" and count == 1):
        return True
    return curvature.of(node) == curvature.LINEAR


def _is_inner_product(node: Node) -> bool:
    if node.name != "dot_general":
        return False
    (left, right), batch = node.params["dimension_numbers"]
    whole = len(left) + len(batch[0]) == len(node.inputs[0].shape)
    return whole and (left, batch[0]) == (right, batch[1])


def _degree(node: Node, degrees: list[float]) -> float:
    power = {"square": 2, "integer_pow": node.params.get("y")}.get(node.name)
    if node.name == "pow" and len(degrees) == 1:
        power = node.inputs[1].number()
    total = sum(degrees) if node.name in ("mul", "dot_general") else 2 * degrees[0]
    return 2 if total == 2 and (power == 2 or node.name in ("mul", "dot_general")) else math.inf
