"""One table of what each primitive is. An operation that has no row may hide a kink.

A few functions that JAX gives a derivative rule, such as `logaddexp`, have a row like a primitive.
"""

import enum
from typing import NamedTuple

LINEAR, CONVEX, CONCAVE = 0, 1, -1
EVEN, RISES, FALLS = 0, 1, -1


class Curve(NamedTuple):
    """How a function depends on its operands. None stands for what is not known."""

    curvature: int | None = None
    trend: int | None = None  # an EVEN function rises with the sizes of its operands
    sign: int | None = None  # 1 if no value is negative, and -1 if none is positive


IDENTITY, NORM = Curve(LINEAR, RISES), Curve(CONVEX, EVEN, 1)
LARGEST, LEAST = Curve(CONVEX, RISES), Curve(CONCAVE, RISES)


class Kind(enum.Enum):
    """What an operation does."""

    REARRANGEMENT = "Each entry of its result is one of its only operand."
    MOVE = "Each entry of its results is one of an operand. Indices may say which."
    SUM = "It is linear in all its floating-point operands together."
    PRODUCT = "It is linear in each of two operands."
    SMOOTH = "It has continuous derivatives wherever it is defined."
    KINK = "It is continuous, and has kinks."
    COMPARISON = "It makes a bit of its operands."
    LOGIC = "It combines bits or integers."
    CALL = "It only calls a jaxpr."
    CONTROL = "It runs jaxprs, and JAX differentiates it through them."
    OPAQUE = "It may jump, or hide a kink."


class Operation(NamedTuple):
    """A row of the table."""

    kind: Kind = Kind.OPAQUE
    curve: Curve = Curve()
    elementwise: bool = False
    partial: bool = False  # it is not finite for some finite operands
    masks: bool = False  # it may drop entries, and with them missing data
    indexed: bool = False  # it reaches entries by index, which is slow
    fusible: bool = False  # XLA compiles it to plain loops, and calls no library
    obstacle: str = ""  # why no method can expand a function that passes x through it

    @property
    def moves(self) -> bool:
        return self.kind in (Kind.REARRANGEMENT, Kind.MOVE)

    @property
    def linear(self) -> bool:
        return self.moves or self.kind is Kind.SUM

    @property
    def smooth(self) -> bool:
        return self.linear or self.kind in (Kind.PRODUCT, Kind.SMOOTH)


_TABLE: dict[str, Operation] = {}
_UNKNOWN = Operation()


def row(name: str) -> Operation:
    return _TABLE.get(name, _UNKNOWN)


def _add(operation: Operation, fusible: str = "", others: str = "") -> None:
    """Give this row to the primitives that are named: the fusible ones, and the others."""
    for name in (*fusible.split(), *others.split()):
        assert name not in _TABLE, name
        _TABLE[name] = operation._replace(fusible=name in fusible.split())


def _elementwise(kind: Kind, curve: Curve = _UNKNOWN.curve, partial: bool = False) -> Operation:
    return Operation(kind, curve, elementwise=True, partial=partial)


_MOVE, _SUM = Operation(Kind.MOVE, IDENTITY), Operation(Kind.SUM, IDENTITY)
_add(
    Operation(Kind.REARRANGEMENT, IDENTITY),
    "reshape squeeze transpose broadcast_in_dim slice rev",
    "tile broadcast_to",
)
_add(_elementwise(Kind.REARRANGEMENT, IDENTITY), "copy")
_add(_elementwise(Kind.MOVE, IDENTITY), "name pvary", "xla_metadata_value")
_add(_elementwise(Kind.MOVE, IDENTITY)._replace(masks=True), "select_n")
_add(_MOVE._replace(masks=True, indexed=True), "gather")
_add(_MOVE, "concatenate stack unstack split pad dynamic_slice dynamic_update_slice", "scatter")
_add(_MOVE, "reshard", "sharding_constraint device_put layout_constraint optimization_barrier")

_add(_elementwise(Kind.SUM, IDENTITY), "add add_any convert_element_type")
_add(_elementwise(Kind.SUM, Curve(LINEAR, FALLS)), "neg")
_add(_elementwise(Kind.SUM, Curve(LINEAR)), "sub")
_add(_SUM, "reduce_sum", "cumsum reduce_window_sum")
_add(_SUM._replace(indexed=True), others="scatter-add")
_add(Operation(Kind.SUM, Curve(LINEAR)), others="scatter-sub fft real imag complex conj")

_add(_elementwise(Kind.PRODUCT), "mul")
_add(Operation(Kind.PRODUCT), "dot_general", "conv_general_dilated bcsr_dot_general")
_add(Operation(Kind.PRODUCT, indexed=True), others="bcoo_dot_general")

_add(_elementwise(Kind.SMOOTH, NORM), "square", "cosh")
_add(_elementwise(Kind.SMOOTH, Curve(CONVEX, RISES, 1)), "exp", "exp2")
_add(_elementwise(Kind.SMOOTH, LARGEST), "expm1", "exp2m1 logaddexp")
_add(_elementwise(Kind.SMOOTH, LEAST, partial=True), "log log1p", "log2 log2p1")
_add(_elementwise(Kind.SMOOTH, Curve(CONCAVE, RISES, 1), partial=True), "sqrt")
_add(
    _elementwise(Kind.SMOOTH),
    "integer_pow sin cos tanh logistic stop_gradient reduce_precision",
    """sinh asinh atan erf erfc sinpi cospi atanpi one_minus_square fma fmuladd polynomial
    bessel_i0e bessel_i1e""",
)
_add(
    _elementwise(Kind.SMOOTH, partial=True),
    "div pow rsqrt",
    """cbrt tan asin acos atan2 acosh atanh tanpi asinpi acospi atan2pi erf_inv lgamma digamma
    polygamma zeta igamma igammac regularized_incomplete_beta xlogy xlog1py""",
)
_add(Operation(Kind.SMOOTH, LARGEST), others="cumlogsumexp")
_add(
    Operation(Kind.SMOOTH),
    "reduce_prod",
    """cumprod scatter-mul ragged_dot_general symmetric_product dot_general_ext
    bcoo_todense bcoo_extract bcoo_transpose bcoo_sort_indices bcoo_sum_duplicates
    bcoo_dot_general_sampled bcoo_spdot_general bcsr_todense bcsr_extract
    coo_matvec coo_matmat coo_todense csr_matvec csr_matmat csr_todense""",
)
_add(
    Operation(Kind.SMOOTH, partial=True),
    others="cholesky lu qr triangular_solve tridiagonal_solve custom_linear_solve spsolve",
)

_add(_elementwise(Kind.KINK, NORM), "abs", "hypot")
_add(_elementwise(Kind.KINK, LARGEST), "max")
_add(_elementwise(Kind.KINK, LEAST), "min")
_add(_elementwise(Kind.KINK), "clamp")
_add(Operation(Kind.KINK, LARGEST), "reduce_max", "cummax")
_add(Operation(Kind.KINK, LEAST), "reduce_min", "cummin")

_add(_elementwise(Kind.COMPARISON), "eq ne lt le gt ge is_finite")
_add(_elementwise(Kind.LOGIC), "and or not xor shift_left shift_right_logical")
_add(Operation(Kind.LOGIC), "reduce_and reduce_or")

_add(Operation(Kind.CALL), "jit", "closed_call remat2")
_add(Operation(Kind.CONTROL), "scan cond", "shard_map")
_add(Operation(Kind.CONTROL, obstacle="a while_loop, which has no reverse mode"), "while")
_add(Operation(obstacle="a custom_vjp, which has no forward mode"), "custom_vjp_call")
_add(
    Operation(obstacle="a callback, whose inside cannot be traced"),
    others="pure_callback io_callback",
)
_add(_elementwise(Kind.OPAQUE), "sign floor rem")
_add(
    _UNKNOWN,
    """argmax argmin bitcast_convert_type custom_jvp_call empty empty2 iota platform_index
    with_float64""",
)
