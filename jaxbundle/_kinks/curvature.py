"""Which operations are linear, convex or concave in what varies with x.

Linearize a function at x operation by operation. What it exceeds that tangent by, anywhere, is the
sum over the operations of their own excess times their adjoint at x. So the tangent is a cut if
each convex operation has an adjoint of at least 0, and each concave one of at most 0.
"""

from . import squares
from .graph import Node, Value

LINEAR, CONVEX, CONCAVE = 0, 1, -1

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "reduce_window_sum", "fft"),
    *("reshape", "squeeze", "expand_dims", "transpose", "broadcast_in_dim", "rev", "slice", "tile"),
    *("concatenate", "stack", "unstack", "split", "pad", "copy", "copy_p", "name", "device_put"),
    *("real", "imag", "complex", "conj", "sharding_constraint", "reshard"),
    *("select_n", "gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"),
}
PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
_CURVED = {
    **dict.fromkeys(("exp", "exp2", "expm1", "cosh", "logaddexp", "square", "hypot"), CONVEX),
    **dict.fromkeys(("abs", "max", "reduce_max", "cummax", "cumlogsumexp"), CONVEX),
    **dict.fromkeys(("log", "log1p", "sqrt", "min", "reduce_min", "cummin"), CONCAVE),
}


def _of_power(base: Value, power: float | None) -> int | None:
    if power is None:
        return None
    # A fractional power is NaN below 0, where no cut need hold.
    one_sided = power % 1 != 0 or bool(base.made_by("abs"))
    if power in (0, 1):
        return LINEAR
    if power > 1 and (power % 2 == 0 or one_sided):
        return CONVEX
    return (CONCAVE if power > 0 else CONVEX) if power % 1 != 0 else None


def factor_of_square(node: Node) -> Value | None:
    """The scalar c, if the node is `(c * z) * z` or `(c * z) @ z`."""
    if node.name == "mul" or (node.name == "dot_general" and len(node.inputs[0].shape) == 1):
        for scaled, z in (node.inputs, node.inputs[::-1]):
            product = scaled.made_by("mul")
            for factor, same in (product.inputs, product.inputs[::-1]) if product else ():
                inner = node.name == "mul" or not node.outputs[0].shape
                if same is z and z.real and inner and not factor.varies and not factor.shape:
                    return factor
    return None


def is_bilinear(node: Node) -> bool:
    """Whether the node multiplies two different things that vary."""
    if node.name not in PRODUCTS or sum(value.varies for value in node.inputs) < 2:
        return False
    return node.inputs[0] is not node.inputs[1] and factor_of_square(node) is None


def of(node: Node) -> int | None:
    """The curvature of a node that varies, or None if it is not known."""
    varying = [value for value in node.inputs if value.varies]
    if not all(value.inexact for value in (*varying, *node.outputs)):
        return None
    if node.name in _LINEAR or node.name == "convert_element_type":
        return LINEAR
    if node.name in PRODUCTS and len(varying) == 1:
        return LINEAR
    if node.name in ("div", "triangular_solve"):
        return None if node.inputs[node.name == "div"].varies else LINEAR
    if not node.outputs[0].real:
        return None
    if node.name in ("integer_pow", "pow"):
        exponent = node.params["y"] if node.name == "integer_pow" else node.inputs[1].number()
        return _of_power(node.inputs[0], exponent)
    if node.name in PRODUCTS:
        same = node.inputs[0] is node.inputs[1]
        return CONVEX if same and squares.components(node.outputs[0]) else None
    return _CURVED.get(node.name)
