"""The parts of `logsumexp` and `log_softmax`, which take the largest entry out and put it back."""

from .graph import Node, Value


def _unmoved(value: Value) -> Value:
    while node := value.made_by("broadcast_in_dim", "reshape", "convert_element_type"):
        value = node.inputs[0]
    return value


def _exponents(total: Value) -> Value | None:
    """The z of `exp(z).sum(axes)`, from which a fixed mask may drop entries."""
    node = _unmoved(total).made_by("reduce_sum")
    terms = node.inputs[0] if node else total
    mask = terms.made_by("select_n")
    if mask and mask.varying == mask.inputs[2:] and mask.inputs[1].number() == 0:
        terms = mask.inputs[2]
    power = terms.made_by("exp")
    return power.inputs[0] if node and power and terms.real else None


def is_size_of_sum(node: Node) -> bool:
    """Whether this is the `abs` inside `logsumexp`, whose kink is never met."""
    return node.name == "abs" and _exponents(node.inputs[0]) is not None


def _centring(value: Value) -> Node | None:
    """The node `z - shift`, if the value is `log(exp(z - shift).sum(axes))` with a frozen shift."""
    if (logarithm := _unmoved(value).made_by("log")) is None:
        return None
    size = logarithm.inputs[0].made_by("abs")
    exponents = _exponents(size.inputs[0] if size else logarithm.inputs[0])
    node = exponents.made_by("sub") if exponents else None
    return node if node and _unmoved(node.inputs[1]).made_by("stop_gradient") else None


def of_logsumexp(node: Node) -> Value | None:
    """The z of `logsumexp(z)`, if that is what the node gives."""
    for logarithm, shift in (node.inputs, node.inputs[::-1]) if node.name == "add" else ():
        centring = _centring(logarithm)
        if centring and _unmoved(centring.inputs[1]) is _unmoved(shift):
            return centring.inputs[0]
    return None


def of_log_softmax(node: Node) -> Value | None:
    """The z of `log_softmax(z)`, if that is what the node gives."""
    centring = _centring(node.inputs[1]) if node.name == "sub" else None
    return centring.inputs[0] if centring and centring.outputs == node.inputs[:1] else None
