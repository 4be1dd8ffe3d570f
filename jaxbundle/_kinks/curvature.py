"""Which operations are linear, convex or concave in what varies with x.

Linearize a function at x operation by operation. What it exceeds that tangent by, anywhere, is the
sum over the operations of their own excess times their adjoint at x. So the tangent is a cut if
each convex operation has an adjoint of at least 0, and each concave one of at most 0.
"""

import math
from collections.abc import Sequence

from .._core.operations import CONCAVE, CONVEX, FALLS, IDENTITY, LINEAR, NORM, RISES, Curve, Kind
from . import squares
from .graph import Node, Value


def curve(node: Node) -> Curve:
    """The node's row of the table, as far as it holds for the operands that vary."""
    if not all(value.inexact for value in (*node.varying, *node.outputs)):
        return Curve()
    if node.row.linear:
        return node.row.curve
    if node.scales:
        return Curve(LINEAR)
    if not node.outputs[0].real:
        return Curve()
    if (power := exponent(node)) is not None:
        return _of_power(node.inputs[0], power)
    if node.row.kind is Kind.PRODUCT and node.inputs[0] is node.inputs[1]:
        return NORM if squares.components(node.outputs[0]) else Curve()
    return node.row.curve


def of(node: Node) -> int | None:
    """The curvature of a node that varies, or None if it is not known."""
    return curve(node).curvature


def exponent(node: Node) -> float | None:
    """The fixed power to which the node raises its first operand, if it does."""
    if node.name == "pow":
        return node.inputs[1].number()
    if node.name == "integer_pow":
        return node.params["y"]
    return 2 if squares.base(node) is not None else None


def _of_power(base: Value, power: float) -> Curve:
    if power in (0, 1):
        return IDENTITY if power else Curve(LINEAR)
    # A fractional power is NaN below 0, where no cut need hold.
    fractional, top = power % 1 != 0, base.made_by("max")
    if power < 1 and fractional:
        return Curve(CONCAVE, RISES, 1) if power > 0 else Curve(CONVEX, FALLS, 1)
    unsigned = base.made_by("abs") or (top and any(v.number() == 0 for v in top.inputs))
    return NORM if power > 1 and (power % 2 == 0 or fractional or unsigned) else Curve()


def degree(node: Node, degrees: Sequence[float]) -> float:
    """The degree of a polynomial in x, if the operands that vary have these degrees."""
    if node.row.linear or node.scales:
        return max(degrees)
    if (power := exponent(node)) is not None:
        return power * degrees[0] if power >= 1 and power % 1 == 0 else math.inf
    return sum(degrees) if node.row.kind is Kind.PRODUCT else math.inf


def factor_of_square(node: Node) -> Value | None:
    """The constant c, if the node is `(c * z) * z` or `(c * z) @ z`. In the second it is scalar."""
    if node.name == "mul" or (node.name == "dot_general" and len(node.inputs[0].shape) == 1):
        for scaled, z in (node.inputs, node.inputs[::-1]):
            product = scaled.made_by("mul")
            for factor, same in (product.inputs, product.inputs[::-1]) if product else ():
                inner = node.name == "mul" or not (node.outputs[0].shape or factor.shape)
                if same is z and z.real and inner and not factor.varies:
                    return factor
    return None


def is_bilinear(node: Node) -> bool:
    """Whether the node multiplies two different things that vary."""
    if node.row.kind is not Kind.PRODUCT or len(node.varying) < 2:
        return False
    return node.inputs[0] is not node.inputs[1] and factor_of_square(node) is None
