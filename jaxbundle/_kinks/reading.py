"""Read a traced function: what its value needs, and which of those nodes are kinks."""

import collections
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from .._core import compat
from .._core.operations import LINEAR, Kind
from . import curvature, obstacles, squares
from .graph import Graph, Node, Unreadable, Value
from .rules import Rewrite

Rules = Callable[[Node], Rewrite | None]


class Loop(NamedTuple):
    """The body of a scan. Its inputs are constants, then the carry, then slices."""

    body: "Reading"
    constants: int
    carried: int


class Step(NamedTuple):
    """A node as the methods evaluate it. If it is rewritten, its `inputs` are not the node's."""

    node: Node
    inputs: list[Value]
    uses: set[str]  # of its outputs, as `_use` names them
    how: Rewrite | Loop | None = None  # None for the node as it is
    pins: bool = False  # its kinks are where variables themselves are 0

    @property
    def outputs(self) -> list[Value]:
        return self.node.outputs

    @property
    def kinked(self) -> bool:
        """Whether a kink was found in it."""
        how = self.how
        return bool(how.body.kinks if isinstance(how, Loop) else how and how.kinked)


class Reading:
    """The steps that lead from the inputs of a graph to these outputs, rewritten by the `rules`."""

    def __init__(
        self, graph: Graph, outputs: Sequence[Value], rules: Rules, outermost: bool = True
    ) -> None:
        self.graph, self.inputs, self.outputs = graph, graph.inputs, outputs
        self.steps: list[Step] = []
        uses: dict[Value, set[str]] = collections.defaultdict(set)
        uses.update({output: {"kinked"} for output in self.outputs})
        for node in reversed(graph.nodes):
            used = set().union(*(uses.get(output, ()) for output in node.outputs))
            if used:
                alone = not any(output in uses for output in node.outputs[1:])
                try:
                    self.steps.append(step := _step(node, used, alone, rules, outermost))
                except RecursionError:
                    raise Unreadable(squares.TOO_DEEP, node, squares.SHALLOWER) from None
                for operand in step.inputs:
                    uses[operand].add(_use(step, operand, used))
        self.steps.reverse()

    @property
    def classified(self) -> bool:
        """Whether every step is known to be linear, convex or concave."""
        return all(map(_classified, self.all_steps()))

    @functools.cached_property
    def after_kinks(self) -> set[Node]:
        """The nodes that take in what has passed a kink, and the scans that hold one."""
        found: set[Node] = set()
        kinked: set[Value] = set()
        for step in self.steps:
            if not kinked.isdisjoint(step.inputs) or (isinstance(step.how, Loop) and step.kinked):
                found.add(step.node)
            if step.node in found or step.kinked:
                kinked.update(step.outputs)
        return found

    @property
    def classified_after_kinks(self) -> bool:
        """Whether those steps are known to be linear, convex or concave."""
        steps = (step for step in self.steps if step.node in self.after_kinks)
        return all(
            s.how.body.classified if isinstance(s.how, Loop) else _classified(s) for s in steps
        )

    @functools.cached_property
    def affine(self) -> set[Node]:
        """The nodes whose results are sums of x's entries with real coefficients, or constants."""
        found: set[Node] = set()
        for node, operands, _, how, _ in self.steps:
            linear = how is None and curvature.of(node) == LINEAR
            plain = node.name != "triangular_solve" and all(v.real for v in node.outputs)
            known = all(v.node is None or v.node in found for v in operands)
            if not node.varies or (linear and plain and known):
                found.add(node)
        return found

    @functools.cached_property
    def frontier(self) -> list[Value]:
        """The affine values that go into any other node."""
        bent = (v for s in self.steps if s.node not in self.affine for v in s.inputs if v.varies)
        return [v for v in dict.fromkeys(bent) if v.node is None or v.node in self.affine]

    def below_masks(self, masked: bool) -> set[Node]:
        """The nodes from whose results a mask may drop entries, or the caller if `masked`."""
        found: set[Node] = set()
        values = set(self.outputs if masked else ())
        for node, operands, _, how, _ in reversed(self.steps):
            if not values.isdisjoint(node.outputs):
                found.add(node)
            if node in found or node.name == "scan" or (node.row.masks and how is None):
                values.update(operands)
        return found

    def all_steps(self) -> Iterator[Step]:
        """The steps that vary with x, also within scans."""
        for step in self.steps:
            if isinstance(step.how, Loop):
                yield from step.how.body.all_steps()
            elif step.node.varies:
                yield step

    @property
    def kinks(self) -> int:
        """The number of operations whose kinks were found."""
        return sum(step.kinked for step in self.all_steps())

    @functools.cached_property
    def partial(self) -> set[Value]:
        """The values that may be finite for some x, and not for others."""
        found: set[Value] = set()
        for step in self.steps:
            node, how = step.node, step.how
            limited = node.row.partial and not node.scales
            if isinstance(how, Rewrite):
                limited = not how.linear and how.smooth_if is None  # as an entropy is
            elif isinstance(how, Loop):
                limited = bool(how.body.partial)
            if (node.varies and limited) or not found.isdisjoint(step.inputs):
                found.update(step.outputs)
        return found

    @functools.cached_property
    def hidden(self) -> list[Node]:
        """The nodes that may hold more kinks than were found, also within scans."""
        found = []
        for step in self.steps:
            if isinstance(step.how, Loop):
                found += step.how.body.hidden
            elif step.how is None and self._hides(step.node, step.uses):
                found.append(step.node)
        return found

    def _hides(self, node: Node, used: set[str]) -> bool:
        if not any(value.inexact for value in node.varying):
            return False  # if its integers jump, the node that made them is to blame
        if tests_for_missing(node):
            # Where x can leave a domain, the test is a branch. It could also switch a kink off.
            matters = "kinked" in used or ("masking" in used and node in self.after_kinks)
            return matters and node.varying[0] in self.partial
        if node.row.kind is Kind.KINK:
            sizes = node.inputs[0].aval.size, node.outputs[0].aval.size
            trivial = not sizes[1] or (node.name.startswith("reduce") and sizes[0] == sizes[1])
            return _is_felt(node, used) and not trivial
        return not (node.row.smooth and node.outputs[0].inexact)


def _classified(step: Step) -> bool:
    node, how = step.node, step.how
    if isinstance(how, Rewrite):
        return how.linear
    return curvature.of(node) is not None or curvature.factor_of_square(node) is not None


def _step(node: Node, used: set[str], alone: bool, rules: Rules, outermost: bool) -> Step:
    obstacles.check_devices(node)
    if node.varies and node.name != "scan":
        obstacles.check_known(node)
    obstacles.check_effects(node)
    if not node.varies:
        return Step(node, node.inputs, used)
    if node.name == "scan":
        return Step(node, node.inputs, used, _loop(node, rules))
    # A kink in a condition must stay exact, or the branches would not meet.
    rewrite = rules(node) if _is_felt(node, used) and alone and "compared" not in used else None
    if rewrite is None:
        if not used <= {"frozen", "compared"}:
            obstacles.check_second_derivative(node)
        return Step(node, node.inputs, used)
    arguments = [value for value in rewrite.arguments or rewrite.operands if value.varies]
    pins = rewrite.at_zero and outermost and all(map(_selects, arguments))
    return Step(node, rewrite.operands, used, rewrite, pins)


def _is_felt(node: Node, used: set[str]) -> bool:
    """Whether a kink in the node would be one of the outputs."""
    return "kinked" in used or ("powered" in used and not _kinks_at_zero(node))


def tests_for_missing(node: Node) -> bool:
    """Whether the node is `isnan`, `isinf` or `isfinite`."""
    if node.name in ("eq", "ne"):
        a, b = node.inputs
        return a is b or b.number() in (math.inf, -math.inf)
    return node.name == "is_finite"


def _selects(value: Value) -> bool:
    """Whether each entry is a multiple of one variable, or of two that mirror each other."""
    if (node := value.node) is None:
        return True
    varying, data = node.varying, [operand for operand in node.inputs if operand.inexact]
    if node.name in ("mul", "div"):
        return node.scales and _selects(*varying)
    if node.name in ("add", "sub"):
        return varying == node.inputs and _symmetrizes(node) and all(map(_selects, varying))
    if node.name in ("scatter", "select_n"):  # into zeros, as for a triangle
        rest = node.inputs[:1] if node.name == "scatter" else node.inputs[1:]
        blank = any(operand.number() == 0 for operand in rest)
        return blank and len(varying) == 1 and varying[0].real and _selects(*varying)
    moves = node.row.moves or node.name in ("neg", "convert_element_type")
    return moves and varying == data and all(map(_selects, varying))


def _symmetrizes(node: Node) -> bool:
    """Whether the node is `a + a.T`, or that with a further term, as for the diagonal."""
    for one, other in (node.inputs, node.inputs[::-1]):
        mirror, inner = one.made_by("transpose"), one.made_by("add")
        if (mirror and mirror.inputs == [other]) or (inner and _symmetrizes(inner)):
            return True
    return False


def _kinks_at_zero(node: Node) -> bool:
    if node.name in ("max", "min"):
        return any(value.number() == 0 for value in node.inputs)
    return node.name in ("abs", "sqrt", "hypot")


def _use(step: Step, operand: Value, used: set[str]) -> str:
    """How the step passes on a kink of its operand.

    It is "kinked" by it, or it smooths one at 0 as "powered". Or else the operand is "compared",
    is "frozen" for derivatives, or is a bit for "masking" the very value that it finds missing.
    """
    node = step.node
    if step.how is None and node.row.kind is Kind.COMPARISON and not tests_for_missing(node):
        return "compared"
    test = operand.node if operand.varies and node.name == "select_n" else None
    unfelt = used <= {"frozen", "compared"}
    if test and tests_for_missing(test) and test.varying[0] in node.inputs and not unfelt:
        return "masking"
    to_bits = not node.outputs[0].inexact and operand.inexact and len(node.outputs) == 1
    frozen = node.name == "stop_gradient" or to_bits
    if frozen or unfelt:
        return "frozen"
    return "powered" if step.how is None and (curvature.exponent(node) or 0) > 1 else "kinked"


def _loop(node: Node, rules: Rules) -> Loop:
    constants, carried = compat.scan_counts(node.equation)
    varying = [value.varies for value in node.inputs]
    while True:
        graph, before = Graph(node.params["jaxpr"], varying, node), list(varying)
        for place, output in enumerate(graph.outputs[:carried], constants):
            varying[place] |= output.varies
        if varying == before:
            return Loop(Reading(graph, graph.outputs, rules, outermost=False), constants, carried)
