"""Functions of one value that are spelled in pieces, such as Huber's loss.

Where the pieces meet with one slope there is no kink. Whether they do depends on the constants,
which are data. So the rewrite comes with a test, which evaluates both sides of each joint.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.operations import CONVEX, Curve, Kind
from .._oracle import interpreter
from . import curvature
from .graph import Arrays, Node, Value, evaluate
from .rules import Kinks, Rewrite
from .sets import Simplex

# The search for pieces starts at every sum and product, so it looks at this many nodes at most.
_LARGEST = 48
# The sides of a joint are evaluated this many roundings away from it, and may differ by this many.
_APART, _ROUNDED = 4, 64
_ORDERINGS = ("lt", "le", "gt", "ge")


class Pieces(NamedTuple):
    """The last of the `nodes` is an elementwise function of `base` and the `constants`."""

    base: Value
    nodes: list[Node]
    constants: list[Value]

    def __call__(self, z: Array, constants: tuple[Any, ...], spared: bool = False) -> Array:
        """The function at z, which may have any shape that suits the constants."""

        def apply(node: Node, operands: list[Any]) -> Any:
            operands = jnp.broadcast_arrays(*operands)
            if node.name == "abs":  # whose square must keep its curvature at 0
                return node(*operands)
            return interpreter.apply(node.equation, operands, spared)

        pairs = zip(self.constants, constants, strict=True)
        arrays = Arrays({value: jnp.asarray(a, value.aval.dtype) for value, a in pairs})
        arrays[self.base] = z
        return evaluate(self.nodes, arrays, apply)[self.nodes[-1].outputs[0]]

    def _beside_joints(self, constants: tuple[Any, ...]) -> tuple[Array, Array]:
        """Points below, at and above each place where pieces may meet; and their scale."""
        dtype = self.base.aval.dtype
        given = dict(zip(self.constants, jnp.broadcast_arrays(*constants), strict=True))
        limits = [v for node in self.nodes if _is_joint(node) for v in node.inputs if not v.varies]
        places = jnp.stack([given[limit] for limit in limits], dtype=dtype)
        places = jnp.concatenate([places, -places, jnp.zeros_like(places[:1])])
        places = jnp.where(jnp.isfinite(places), places, 0)
        # Near 0 the squares of the distances must not underflow.
        scale = jnp.abs(places) + float(jnp.finfo(dtype).tiny) ** 0.25
        apart = _APART * float(jnp.finfo(dtype).eps) * scale
        return jnp.stack([places - apart, places, places + apart]), scale

    def _tangents(self, z: Array, constants: tuple[Any, ...]) -> tuple[Array, Array]:
        return jax.jvp(lambda z: self(z, constants), (z,), (jnp.ones_like(z),))

    def examine(self, constants: tuple[Any, ...]) -> tuple[Array, Array, Array]:
        """For each entry, whether the pieces meet with one slope; bend up; and bend down.

        A constant that is NaN passes. It is missing data, which a mask drops later.
        """
        z, scale = self._beside_joints(constants)
        tangents = functools.partial(self._tangents, constants=constants)
        (values, slopes), (_, bends) = jax.jvp(tangents, (z,), (jnp.ones_like(z),))
        # At the joint itself the derivatives are those of one side, or arbitrary.
        slopes, bends = slopes[::2], bends[::2]
        steepness = jnp.abs(slopes).max(0) + scale * jnp.abs(bends).max(0)
        height = jnp.abs(values).max(0) + scale * steepness
        rounding = _ROUNDED * float(jnp.finfo(z.dtype).eps)
        jumps = (jnp.ptp(values, 0) > rounding * height) | jnp.isinf(values).any(0)
        kinks = jnp.ptp(slopes, 0) > rounding * steepness
        return ~(jumps | kinks).any(0), ~(bends < 0).any((0, 1)), ~(bends > 0).any((0, 1))

    def with_tails(self, kinks: Kinks, z: Array, constants: tuple[Any, ...]) -> Array:
        """A convex or concave function as the extreme of itself and its two outermost tangents.

        That changes no value. But on a linear tail Newton's method sees no curvature, and
        overshoots. The barrier of the other tangent tells it how far away the bend is.
        """
        points = self._beside_joints(constants)[0]
        ends = jnp.stack([points.min((0, 1)), points.max((0, 1))])
        values, slopes = self._tangents(ends, constants)
        side = jnp.where(slopes[1] < slopes[0], -1, 1).astype(values.dtype)
        lines = [values[k] + slopes[k] * (z - ends[k]) for k in range(2)]
        pieces = [side * piece for piece in (self(z, constants, spared=True), *lines)]
        return side * kinks.support(Simplex(), jnp.stack(pieces))


def rewrite(node: Node) -> Rewrite | None:
    if (pieces := _pieces(node)) is None:
        return None
    degrees = _degrees(pieces.nodes, pieces.base)
    degree = degrees[node.outputs[0]]
    if degree < 2:  # straight pieces with one slope would be one line
        return None
    cases = [v for n in pieces.nodes if n.name == "select_n" for v in n.inputs[1:]]
    saturates = any(n.name == "min" for n in pieces.nodes)
    tailed = degree == 2 and (saturates or any(degrees.get(case) == 1 for case in cases))

    def function(kinks: Kinks, z: Array, *constants: Any) -> Array:
        return pieces.with_tails(kinks, z, constants) if tailed else pieces(z, constants, True)

    def smooth_if(_: Array, *constants: Any) -> Array:
        meet, convex, concave = pieces.examine(constants)
        return (meet & (convex | concave) if tailed else meet).all()

    def curved_if(_: Array, *constants: Any) -> Array:
        meet, convex, _ = pieces.examine(constants)
        return (meet & convex).all()

    # Only a quadratic has between its joints the curvature that it has beside them.
    curve = Curve(CONVEX) if degree == 2 else Curve()
    operands = [pieces.base, *(constant.unbroadcast() for constant in pieces.constants)]
    tests = {"curved_if": curved_if, "smooth_if": smooth_if}
    return Rewrite(operands, function, curve, linear=False, kinked=tailed, **tests)  # type: ignore[arg-type]


def _pieces(node: Node) -> Pieces | None:
    """The pieces that the node puts together, if all their joints are at constants."""
    joint = _first_joint(node) if node.outputs[0].real and node.outputs[0].aval.size else None
    if joint is None:
        return None
    base = _unclipped(joint.varying[0])
    nodes = _cone(node.outputs[0], base)
    inside = {base, *(n.outputs[0] for n in nodes)}
    alike = all(v in inside and v.shape == base.shape for n in nodes for v in n.varying)
    if not (base.real and alike and node.outputs[0].shape == base.shape):
        return None
    if not all(_is_allowed(n, base) for n in nodes):
        return None
    constants = dict.fromkeys(v for n in nodes for v in n.inputs if not v.varies)
    return Pieces(base, nodes, [*constants])


def _first_joint(node: Node) -> Node | None:
    """The comparison or the cap by which the node tells its pieces apart."""
    if node.name == "select_n":
        return next((n for n in _cone(node.inputs[0])[::-1] if _compares(n)), None)
    if node.name not in ("add", "sub", "mul") or len(node.varying) != 2:
        return None
    left, right = map(_cone, node.inputs)
    # A weight that steps, as in `where(r > 0, a, b) * r ** 2`.
    for weight, cone in zip(node.inputs, (left, right), strict=True):
        joint = next((n for n in cone[::-1] if _compares(n)), None) if node.name == "mul" else None
        if joint and _degrees(cone, None).get(weight) == 0:
            return joint
    # A size with a cap and what exceeds it, as in `m ** 2 / 2 + (abs(r) - m)`.
    for cap in (n for n in left[::-1] if n in right and n.name == "min" and _is_joint(n)):
        capped = cap.varying[0]
        beside = (v for n in _cone(node.outputs[0], cap.outputs[0]) for v in n.varying)
        if _unclipped(capped) is not capped and {capped, _unclipped(capped)} & {*beside}:
            return cap
    return None


def _cone(value: Value, base: Value | None = None) -> list[Node]:
    """The elementwise nodes that lead to the value from `base` or from other nodes, in order."""
    seen: set[Node] = set()
    nodes: list[Node] = []

    def visit(value: Value) -> None:
        node = value.node
        if value is base or node is None or node in seen or len(seen) >= _LARGEST:
            return
        if node.varies and node.row.elementwise:
            seen.add(node)
            for operand in node.inputs:
                visit(operand)
            nodes.append(node)

    visit(value)
    return nodes


def _is_joint(node: Node) -> bool:
    """Whether the node changes its formula where its one varying operand passes a constant."""
    return node.name in (*_ORDERINGS, "max", "min") and len(node.varying) == 1


def _compares(node: Node) -> bool:
    return node.name in _ORDERINGS and _is_joint(node)


def _unclipped(value: Value) -> Value:
    """The z of `abs(z)`, `clip(z, a, b)` and the like."""
    while (node := value.made_by("abs", "max", "min")) and len(node.varying) == 1:
        if not node.varying[0].real:
            break
        value = node.varying[0]
    return value


def _is_allowed(node: Node, base: Value) -> bool:
    """Whether the node is smooth everywhere, or has its joints where `Pieces` looks for them."""
    if _is_joint(node) or node.name in ("abs", "sign"):
        return _unclipped(node.varying[0]) is base
    if node.row.kind is Kind.LOGIC:
        return True
    whole = not node.row.partial or curvature.degree(node, [1]) < float("inf")
    return node.row.smooth and whole and node.outputs[0].real and node.name != "stop_gradient"


def _degrees(nodes: list[Node], base: Value | None) -> dict[Value, float]:
    """The degree of each value between its joints, in the values that the nodes start from."""
    degrees: dict[Any, float] = {base: 1}
    for node in nodes:
        given = [degrees.get(value, 1) for value in node.varying]
        if not node.outputs[0].real or node.name == "sign" or not any(given):
            degrees[node.outputs[0]] = 0
        else:
            kinked = node.row.kind is Kind.KINK
            degrees[node.outputs[0]] = max(given) if kinked else curvature.degree(node, given)
    return degrees
