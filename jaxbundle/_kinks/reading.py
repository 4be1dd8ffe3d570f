"""Read a traced function: what its value needs, and which of those nodes are kinks."""

import collections
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from .._oracle.kinks import MASKS
from . import chains, curvature, obstacles, rules, squares
from .graph import Graph, Node, Value
from .graph import Unreadable as Unreadable

_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
_SELECTIONS = {
    *chains.MOVES,
    *("split", "unstack", "gather", "dynamic_slice", "neg", "convert_element_type"),
}
# Operations that may hold a kink which no rule has taken.
_BRANCHES = {
    *("lt", "le", "gt", "ge", "argmax", "argmin", "sign", "floor", "ceil", "round", "rem", "cond"),
    *("sort", "top_k", "cummax", "cummin", "reduce_window_max", "reduce_window_min", "eigh", "svd"),
    *("scatter-max", "scatter-min", "eig", "shard_map", "custom_jvp_call"),
}


class Loop(NamedTuple):
    """The body of a scan. Its inputs are constants, then the carry, then slices."""

    body: "Reading"
    constants: int
    carried: int


class Step(NamedTuple):
    node: Node
    operands: list[Value]
    how: rules.Rewrite | Loop | None  # None for the node as it is
    pins: bool = False  # its kinks are where variables themselves are 0


class Reading:
    """The steps that lead from the inputs of a jaxpr to the outputs at these `places`."""

    def __init__(
        self, jaxpr: Any, varying: Sequence[bool], places: Sequence[int], outermost: bool = True
    ) -> None:
        obstacles.check_state(jaxpr)
        graph = Graph(jaxpr, varying)
        self.inputs, self.outputs = graph.inputs, [graph.outputs[place] for place in places]
        self.steps: list[Step] = []
        # How the value uses each node: "kinked", "compared", or else with no kink of its own.
        uses: dict[Value, set[str]] = collections.defaultdict(set)
        uses.update({output: {"kinked"} for output in self.outputs})
        for node in reversed(graph.nodes):
            used = set().union(*(uses.get(output, ()) for output in node.outputs))
            if used:
                alone = not any(output in uses for output in node.outputs[1:])
                try:
                    self.steps.append(step := _step(node, used, alone, outermost))
                except RecursionError:
                    raise Unreadable(squares.TOO_DEEP) from None
                for operand in step.operands:
                    uses[operand].add(_use(step, used))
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
        for node, operands, how, _ in self.steps:
            if not kinked.isdisjoint(operands) or (isinstance(how, Loop) and how.body.kinks):
                found.add(node)
            if node in found or (isinstance(how, rules.Rewrite) and not is_sum_of_exps(node)):
                kinked.update(node.outputs)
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
        for node, operands, how, _ in self.steps:
            linear = how is None and curvature.of(node) == curvature.LINEAR
            plain = node.name != "triangular_solve" and all(v.real for v in node.outputs)
            known = all(v.node is None or v.node in found for v in operands)
            if not node.varies or (linear and plain and known):
                found.add(node)
        return found

    @functools.cached_property
    def frontier(self) -> list[Value]:
        """The affine values that go into any other node."""
        bent = (v for s in self.steps if s.node not in self.affine for v in s.operands if v.varies)
        return [v for v in dict.fromkeys(bent) if v.node is None or v.node in self.affine]

    def below_masks(self, masked: bool) -> set[Node]:
        """The nodes from whose results a mask may drop entries, or the caller if `masked`."""
        found: set[Node] = set()
        values = set(self.outputs if masked else ())
        for node, operands, how, _ in reversed(self.steps):
            if not values.isdisjoint(node.outputs):
                found.add(node)
            if node in found or (
                node.name in (*MASKS, "scan") and not isinstance(how, rules.Rewrite)
            ):
                values.update(operands)
        return found

    def all_steps(self) -> Iterator[Step]:
        """Those that vary with x, also within scans."""
        for step in self.steps:
            if isinstance(step.how, Loop):
                yield from step.how.body.all_steps()
            elif step.node.varies:
                yield step

    @property
    def kinks(self) -> int:
        """The number of operations whose kinks were found."""
        return sum(step.how is not None for step in self.all_steps())

    @property
    def branches(self) -> bool:
        """Whether there may be more kinks than were found."""
        return any(step.how is None and step.node.name in _BRANCHES for step in self.all_steps())


def _classified(step: Step) -> bool:
    node, how = step.node, step.how
    if isinstance(how, rules.Rewrite):
        return how.linear
    return curvature.of(node) is not None or curvature.factor_of_square(node) is not None


def is_sum_of_exps(node: Node) -> bool:
    """Whether this is the `abs` inside `logsumexp`, whose kink is never met."""
    total = node.inputs[0].made_by("reduce_sum") if node.name == "abs" else None
    return bool(total and total.inputs[0].real and total.inputs[0].made_by("exp"))


def _step(node: Node, used: set[str], alone: bool, outermost: bool) -> Step:
    obstacles.check_devices(node)
    if node.varies and node.name != "scan":
        obstacles.check_known(node)
    obstacles.check_effects(node)
    if not node.varies:
        return Step(node, node.inputs, None)
    if node.name == "scan":
        return Step(node, node.inputs, _loop(node))
    # A kink in a condition must stay exact, or the branches would not meet.
    wanted = "kinked" in used or ("powered" in used and not _kinks_at_zero(node))
    rewrite = rules.rewrite(node) if wanted and alone and "compared" not in used else None
    if rewrite is None:
        if not used <= {"frozen", "compared"}:
            obstacles.check_second_derivative(node)
        return Step(node, node.inputs, None)
    # The root of a quadratic form also keeps the form itself, which is no argument of the kink.
    kept = node.inputs if node.name in ("sqrt", "pow") else []
    own = outermost and all(_selects(v) for v in rewrite.operands if v.varies and v not in kept)
    return Step(node, rewrite.operands, rewrite, rewrite.at_zero and own)


def _selects(value: Value) -> bool:
    """Whether each entry is a multiple of one variable, or of two that mirror each other."""
    if (node := value.node) is None:
        return True
    varying = [operand for operand in node.inputs if operand.varies]
    if node.name in ("mul", "div"):
        return len(varying) == 1 and curvature.of(node) == curvature.LINEAR and _selects(*varying)
    if node.name in ("concatenate", "stack"):
        return varying == node.inputs and all(map(_selects, varying))
    if node.name in ("add", "sub"):
        return varying == node.inputs and _symmetrizes(node) and all(map(_selects, varying))
    if node.name in ("scatter", "select_n"):  # into zeros, as for a triangle
        rest = node.inputs[:1] if node.name == "scatter" else node.inputs[1:]
        blank = any(operand.number() == 0 for operand in rest)
        return blank and len(varying) == 1 and varying[0].real and _selects(*varying)
    return node.name in _SELECTIONS and varying == node.inputs[:1] and _selects(*varying)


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


def _use(step: Step, used: set[str]) -> str:
    node = step.node
    if node.name in _COMPARISONS and node.inputs[0] is not node.inputs[1]:  # else it is `isnan`
        return "compared"
    frozen = node.name == "stop_gradient" or not node.outputs[0].inexact
    if (frozen and len(node.outputs) == 1) or used <= {"frozen", "compared"}:
        return "frozen"
    if step.how is None and _is_power(node):
        return "powered"
    return "kinked"


def _is_power(node: Node) -> bool:
    """Whether the node raises to a power above 1, which smooths a kink at 0."""
    if node.name == "pow":
        return (node.inputs[1].number() or 0) > 1
    return node.params["y"] > 1 if node.name == "integer_pow" else squares.base(node) is not None


def _loop(node: Node) -> Loop:
    # JAX's versions store the counts differently, but slices have one axis less in all.
    body = node.params["jaxpr"]
    whole = sum(a.shape == b.shape for a, b in zip(node.inputs, body.in_avals, strict=True))
    carried = sum(a.shape == b.shape for a, b in zip(node.outputs, body.out_avals, strict=True))
    varying = [value.varies for value in node.inputs]
    while True:
        reading = Reading(body, varying, range(len(node.outputs)), outermost=False)
        before = list(varying)
        for place, output in enumerate(reading.outputs[:carried], whole - carried):
            varying[place] |= output.varies
        if varying == before:
            return Loop(reading, whole - carried, carried)
