"""Signs in the code of a function that it has many local minima, for the choice of method."""

from .._core.operations import EVEN, RISES, Kind
from . import curvature
from .graph import Value
from .reading import Loop, Reading


def is_layered(reading: Reading) -> bool:
    """Whether variables multiply what has passed a kink, as in a neural network."""
    kinked: set[Value] = set()
    for step in reading.steps:
        after = not kinked.isdisjoint(step.inputs)
        if after and curvature.is_bilinear(step.node):
            return True
        if isinstance(step.how, Loop) and is_layered(step.how.body):
            return True
        if after or step.how is not None:
            kinked.update(step.outputs)
    return False


def has_choices(reading: Reading) -> bool:
    """Whether the value rises with the least of several terms, as in clustering.

    Constant factors are taken to be positive, since their values may not be known yet.
    """
    pending = [(output, 1) for output in reading.outputs]
    seen = set(pending)
    while pending:
        value, sign = pending.pop()
        node = value.node
        if node is None or not value.real or node.name in ("integer_pow", "stop_gradient"):
            continue
        curve = node.row.curve
        if curve.trend == EVEN:
            continue
        extreme = node.row.kind is Kind.KINK and curve.trend == RISES
        if extreme and curve.curvature == -sign and node.varying == node.inputs:
            return True
        for place, operand in enumerate(node.inputs):
            falls = node.name == "neg" or (node.name in ("sub", "div") and place == 1)
            if operand.varies and (step := (operand, -sign if falls else sign)) not in seen:
                seen.add(step)
                pending.append(step)
    return False
