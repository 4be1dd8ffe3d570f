"""Signs in the code of a function that it has many local minima, for the choice of method."""

from . import curvature
from .graph import Value
from .reading import Loop, Reading

_SIDES = {"max": 1, "reduce_max": 1, "min": -1, "reduce_min": -1}
# These rise with some values of their operands, and fall with others.
_EVEN = {"abs", "square", "integer_pow", "hypot"}


def is_layered(reading: Reading) -> bool:
    """Whether variables multiply what has passed a kink, as in a neural network."""
    kinked: set[Value] = set()
    for node, operands, how, _ in reading.steps:
        after = not kinked.isdisjoint(operands)
        if (after and curvature.is_bilinear(node)) or (
            isinstance(how, Loop) and is_layered(how.body)
        ):
            return True
        if after or how is not None:
            kinked.update(node.outputs)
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
        if node is None or node.name in (*_EVEN, "stop_gradient") or not value.real:
            continue
        if _SIDES.get(node.name) == -sign and all(operand.varies for operand in node.inputs):
            return True
        for place, operand in enumerate(node.inputs):
            falls = node.name == "neg" or (node.name in ("sub", "div") and place == 1)
            if operand.varies and (step := (operand, -sign if falls else sign)) not in seen:
                seen.add(step)
                pending.append(step)
    return False
