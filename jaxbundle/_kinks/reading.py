"""Read a traced function: what its value needs, and which of those nodes are kinks."""

import collections
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from .._core import compat, sharding
from . import curvature, rules, squares
from .graph import Graph, Node, Value

_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
_SELECTIONS = {
    *squares.MOVES,
    *("split", "unstack", "gather", "dynamic_slice", "neg", "convert_element_type"),
}
# Operations that may hold a kink which no rule has taken.
_BRANCHES = {
    *("lt", "le", "gt", "ge", "argmax", "argmin", "sign", "floor", "ceil", "round", "rem", "cond"),
    *("sort", "top_k", "cummax", "cummin", "reduce_window_max", "reduce_window_min", "eigh", "svd"),
    *("scatter-max", "scatter-min", "eig", "shard_map", "custom_jvp_call"),
}
_OBSTACLES = {
    "while": "a while_loop, which has no reverse mode; write it as a scan",
    "custom_vjp_call": "a custom_vjp, which has no forward mode",
    "pure_callback": "a callback, whose inside cannot be traced",
    "io_callback": "a callback, whose inside cannot be traced",
}


class Unreadable(ValueError):
    """The function has no Hessian products."""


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
                self.steps.append(step := _step(node, used, alone, outermost))
                for operand in step.operands:
                    uses[operand].add(_use(step, used))
        self.steps.reverse()

    @property
    def classified(self) -> bool:
        """Whether every step is known to be linear, convex or concave."""
        return all(map(_classified, self.all_steps()))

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


def _step(node: Node, used: set[str], alone: bool, outermost: bool) -> Step:
    _check_devices(node)
    if not node.varies:
        return Step(node, node.inputs, None)
    if node.name == "scan":
        return Step(node, node.inputs, _loop(node))
    _check(node)
    # A kink in a condition must stay exact, or the branches would not meet.
    wanted = "kinked" in used or ("powered" in used and not _kinks_at_zero(node))
    rewrite = rules.rewrite(node) if wanted and alone and "compared" not in used else None
    if rewrite is None:
        return Step(node, node.inputs, None)
    own = outermost and all(_selects(value) for value in rewrite.operands if value.varies)
    return Step(node, rewrite.operands, rewrite, rewrite.at_zero and own)


def _selects(value: Value) -> bool:
    """Whether each entry is a multiple of one variable."""
    if (node := value.node) is None:
        return True
    varying = [operand for operand in node.inputs if operand.varies]
    if node.name in ("mul", "div"):
        return len(varying) == 1 and curvature.of(node) == curvature.LINEAR and _selects(*varying)
    if node.name in ("concatenate", "stack"):
        return varying == node.inputs and all(map(_selects, varying))
    return node.name in _SELECTIONS and varying == node.inputs[:1] and _selects(*varying)


def _kinks_at_zero(node: Node) -> bool:
    if node.name in ("max", "min"):
        return any(value.number() == 0 for value in node.inputs)
    return node.name in ("abs", "sqrt", "hypot")


def _use(step: Step, used: set[str]) -> str:
    node = step.node
    if node.name in _COMPARISONS and node.inputs[0] is not node.inputs[1]:  # else it is `isnan`
        return "compared"
    frozen = node.name == "stop_gradient" or node.outputs[0].aval.dtype.kind in "biu"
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


def _check(node: Node) -> None:
    inside = (e for jaxpr in compat.inner(node.equation) for e in compat.equations(jaxpr))
    for equation in (node.equation, *inside):
        if (name := compat.name(equation)) in _OBSTACLES:
            raise Unreadable(f"it passes x through {_OBSTACLES[name]}")


def _check_devices(node: Node) -> None:
    """Inside a `shard_map`, each device must be able to run the node by itself, without types."""
    if "axis_name" in node.params or node.name.startswith(("psum", "pmax", "pmin")):
        raise Unreadable(f"it calls {node.name} across a shard_map around the solve")
    rebuilt = node.name in ("logaddexp", "hypot") or (node.name == "scan" and node.varies)
    if any(compat.inner(node.equation)) and not rebuilt and sharding.varying(node.equation.outvars):
        raise Unreadable(f"it has a {node.name} inside a shard_map around the solve")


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
