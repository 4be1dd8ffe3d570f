"""JAX's primitives in NumPy.

`translate` gives a Python expression or a function for an equation, or None to leave it to JAX.
Arrays are never changed in place, and an array without axes is a NumPy scalar.

The results are XLA's, except that floats are rounded differently and that subnormal numbers are not
flushed to 0. XLA itself leaves open the sign of a sum that is 0, and how far a NaN spreads in a
Cholesky factor.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

_DTYPES = frozenset(map(np.dtype, "bool int32 int64 uint32 uint64 float32 float64".split()))  # noqa: SIM905

_EXPRESSIONS = {
    **dict.fromkeys(("stop_gradient", "copy", "name"), "{0}"),
    **{"add": "{0} + {1}", "add_any": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}"},
    **{"eq": "{0} == {1}", "ne": "{0} != {1}", "lt": "{0} < {1}", "le": "{0} <= {1}"},
    **{"gt": "{0} > {1}", "ge": "{0} >= {1}", "and": "{0} & {1}", "or": "{0} | {1}"},
    **{"xor": "{0} ^ {1}", "not": "~{0}", "neg": "-{0}", "abs": "abs({0})", "square": "{0} * {0}"},
    **{"rsqrt": "1 / np.sqrt({0})", "logistic": "1 / (1 + np.exp(-{0}))"},
    **{n: f"np.{n}({{0}})" for n in ("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tanh")},
    **{"is_finite": "np.isfinite({0})", "floor": "np.floor({0})"},
}
_REDUCTIONS = {
    **{"reduce_sum": np.add, "reduce_prod": np.multiply},
    **{"reduce_and": np.bitwise_and, "reduce_or": np.bitwise_or},
}
# BLAS makes about this many multiplications in the time of one between sparse matrices.
_SPARSE = 300
# Each takes the types of the operands and of the first result, and the equation's parameters.
_RULES: dict[str, Callable[..., Any]] = {}


def translate(equation: JaxprEqn) -> str | Callable[..., Any] | None:
    name, params = equation.primitive.name, equation.params
    types: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    known = all(isinstance(getattr(a, "dtype", None), np.dtype) for a in types)
    if not known or not all(a.dtype in _DTYPES and a.size for a in types):
        return None
    if params.get("out_dtype") is not None:
        return None
    if name in _REDUCTIONS:
        return functools.partial(
            _REDUCTIONS[name].reduce, axis=params["axes"], dtype=types[0].dtype
        )
    if name == "dot_general" and _is_large_gram(equation, types[0], types[2]):
        return _gram
    if name in _RULES:
        return _RULES[name](types[: len(equation.invars)], types[len(equation.invars)], **params)
    return _EXPRESSIONS.get(name)


def _rule(*names: str) -> Callable[[Any], Any]:
    def register(rule: Any) -> Any:
        _RULES.update(dict.fromkeys(names, rule))
        return rule

    return register


def _whole(out: Any) -> str:
    """The subscript that turns an array without axes into a scalar."""
    return "" if out.shape else "[()]"


def _ordering_zeros(extreme: Callable[..., Any], out: Any) -> Callable[..., Any]:
    """A maximum or minimum in which -0 is less than 0. NumPy would return either."""

    def exact(*operands: Any) -> Any:
        found = extreme(*operands)
        no_zero = np.count_nonzero(found) == found.size if found.ndim else found != 0
        if no_zero:
            return found
        return np.copysign(found, extreme(*[np.copysign(1, a) for a in operands]))

    return exact if out.dtype.kind == "f" else extreme


@_rule("max")
def _maximum(types: Any, out: Any) -> Any:
    exact = _ordering_zeros(np.maximum, out)
    # Python compares two scalars several times faster than NumPy does.
    return exact if out.shape else lambda a, b: a if a > b else b if b > a else exact(a, b)


@_rule("min")
def _minimum(types: Any, out: Any) -> Any:
    exact = _ordering_zeros(np.minimum, out)
    return exact if out.shape else lambda a, b: a if a < b else b if b < a else exact(a, b)


@_rule("clamp")
def _clamp(types: Any, out: Any) -> Any:
    return _ordering_zeros(lambda low, a, high: np.minimum(np.maximum(a, low), high), out)


@_rule("reduce_max")
def _largest(types: Any, out: Any, axes: Any, **_: Any) -> Any:
    return _ordering_zeros(functools.partial(np.maximum.reduce, axis=axes), out)


@_rule("reduce_min")
def _least(types: Any, out: Any, axes: Any, **_: Any) -> Any:
    return _ordering_zeros(functools.partial(np.minimum.reduce, axis=axes), out)


@_rule("sign")
def _sign(types: Any, out: Any) -> Any:
    return "np.copysign(np.sign({0}), {0})" if out.dtype.kind == "f" else "np.sign({0})"


@_rule("div")
def _divide(types: Any, out: Any) -> Any:
    """Integers are rounded toward 0, and division by 0 sets every bit."""
    if out.dtype.kind == "f":
        return "{0} / {1}"
    every_bit = ~out.dtype.type(0)
    return lambda a, b: np.where(b == 0, every_bit, (a - np.fmod(a, b)) // b)[()]


@_rule("rem")
def _remainder(types: Any, out: Any) -> Any:
    """The division of an integer by 0 leaves all of it."""
    if out.dtype.kind == "f":
        return "np.fmod({0}, {1})"
    return f"np.where({{1}} == 0, {{0}}, np.fmod({{0}}, {{1}})){_whole(out)}"


@_rule("integer_pow")
def _integer_power(types: Any, out: Any, y: int) -> Any:
    return "{0} * {0}" if y == 2 else f"{{0}} ** {y}"


@_rule("pow")
def _power(types: Any, out: Any) -> Any:
    # `np.power` takes a root for the exponent 0.5, which differs at -0 and at minus infinity.
    same = types[0].dtype == types[1].dtype
    return f"np.float_power({{0}}, {{1}}).astype(np.{out.dtype})" if same else None


@_rule("shift_right_logical")
def _shift(types: Any, out: Any) -> Any:
    return "{0} >> {1}" if out.dtype.kind == "u" else None


@_rule("select_n")
def _select(types: Any, out: Any) -> Any:
    if len(types) != 3 or types[0].dtype != bool:
        return None
    return "np.where({0}, {2}, {1})" if types[0].shape else "{2} if {0} else {1}"


@_rule("convert_element_type")
def _convert(types: Any, out: Any, **_: Any) -> Any:
    if types[0].dtype.kind == "f" and out.dtype.kind in "iu":  # XLA saturates
        return None
    return "{0}" if types[0].dtype == out.dtype else f"{{0}}.astype(np.{out.dtype})"


@_rule("bitcast_convert_type")
def _bitcast(types: Any, out: Any, **_: Any) -> Any:
    return f"np.ravel({{0}}).view(np.{out.dtype}).reshape({out.shape}){_whole(out)}"


@_rule("reshape", "squeeze")
def _reshape(types: Any, out: Any, **params: Any) -> Any:
    permutes = "new_sizes" in params and params["dimensions"] is not None
    return None if permutes else f"{{0}}.reshape({out.shape}){_whole(out)}"


@_rule("transpose")
def _transpose(types: Any, out: Any, permutation: Any) -> Any:
    return f"{{0}}.transpose({tuple(map(int, permutation))})"


@_rule("broadcast_in_dim")
def _broadcast(types: Any, out: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    if types[0].size == out.size:
        return f"{{0}}.reshape({out.shape}){_whole(out)}"
    sizes = dict(zip(broadcast_dimensions, types[0].shape, strict=True))
    aligned = tuple(sizes.get(axis, 1) for axis in range(out.ndim))
    shape, dtype = out.shape, out.dtype

    def broadcast(a: Any) -> Any:
        full = np.empty(shape, dtype)
        full[...] = a.reshape(aligned) if a.ndim else a
        return full

    return broadcast


@_rule("iota")
def _iota(types: Any, out: Any, dimension: int, **_: Any) -> Any:
    return lambda: np.indices(out.shape, out.dtype)[dimension]


@_rule("concatenate")
def _concatenate(types: Any, out: Any, dimension: int) -> Any:
    return lambda *parts: np.concatenate(parts, dimension)


@_rule("stack")
def _stack(types: Any, out: Any, axis: int) -> Any:
    return lambda *parts: np.stack(parts, axis) if axis else np.array(parts)


@_rule("unstack")
def _unstack(types: Any, out: Any, axis: int) -> Any:
    return lambda a: list(np.moveaxis(a, axis, 0))


@_rule("split")
def _split(types: Any, out: Any, sizes: Any, axis: int) -> Any:
    ends = np.cumsum([0, *sizes]).tolist()
    parts = [(*[slice(None)] * axis, slice(*ends[k : k + 2])) for k in range(len(sizes))]
    return lambda a: [a[part] for part in parts]


@_rule("slice")
def _slice(types: Any, out: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    ranges = zip(start_indices, limit_indices, strides or [1] * out.ndim, strict=True)
    return f"{{0}}[({''.join(f'slice({a}, {b}, {c}),' for a, b, c in ranges)})]"


@_rule("rev")
def _reverse(types: Any, out: Any, dimensions: Any) -> Any:
    return lambda a: np.flip(a, dimensions)


def _window(shape: Any, sizes: Any, starts: Any) -> tuple[slice, ...]:
    """A window that would stick out is moved inside."""
    firsts = [max(min(int(a), n - k), 0) for a, n, k in zip(starts, shape, sizes, strict=True)]
    return tuple(slice(a, a + k) for a, k in zip(firsts, sizes, strict=True))


@_rule("dynamic_slice")
def _dynamic_slice(types: Any, out: Any, slice_sizes: Any) -> Any:
    return lambda a, *starts: a[_window(a.shape, slice_sizes, starts)]


@_rule("dynamic_update_slice")
def _dynamic_update(types: Any, out: Any) -> Any:
    def update(a: Any, new: Any, *starts: Any) -> Any:
        a = np.array(a)
        a[_window(a.shape, new.shape, starts)] = new
        return a[()]

    return update


@_rule("pad")
def _pad(types: Any, out: Any, padding_config: Any) -> Any:
    if any(interior for *_, interior in padding_config):
        return None
    sides = list(zip(padding_config, types[0].shape, out.shape, strict=True))
    kept = tuple(slice(max(-low, 0), max(n + min(high, 0), 0)) for (low, high, _), n, _ in sides)
    place = tuple(slice(max(low, 0), max(n - max(high, 0), 0)) for (low, high, _), _, n in sides)

    def pad(a: Any, value: Any) -> Any:
        full = np.empty(out.shape, out.dtype)
        full[...] = value
        full[place] = a[kept]
        return full[()]

    return pad


@_rule("argmax")
def _argmax(types: Any, out: Any, axes: Any, **_: Any) -> Any:
    return f"{{0}}.argmax({axes[0]}).astype(np.{out.dtype})"


@_rule("argmin")
def _argmin(types: Any, out: Any, axes: Any, **_: Any) -> Any:
    return f"{{0}}.argmin({axes[0]}).astype(np.{out.dtype})"


@_rule("dot_general")
def _dot(types: Any, out: Any, dimension_numbers: Any, **_: Any) -> Any:
    if not types[0].dtype == types[1].dtype == out.dtype:
        return None
    (inner, batch), layouts = dimension_numbers, []
    for side, aval in enumerate(types):
        free = [k for k in range(aval.ndim) if k not in (*inner[side], *batch[side])]
        groups = [batch[side], *((free, inner[0]), (inner[1], free))[side]]
        shape = [math.prod(aval.shape[k] for k in group) for group in groups]
        order = tuple(int(k) for group in groups for k in group)
        moved = "" if order == tuple(range(aval.ndim)) else f".transpose({order})"
        layouts.append(f"{{{side}}}{moved}.reshape({shape[not batch[side] :]})")
    return f"({layouts[0]} @ {layouts[1]}).reshape({out.shape}){_whole(out)}"


def _is_large_gram(equation: JaxprEqn, a: Any, out: Any) -> bool:
    across = equation.params["dimension_numbers"] == (((1,), (1,)), ((), ()))
    same = equation.invars[0] is equation.invars[1] and a.dtype == out.dtype
    return across and same and a.ndim == 2 and a.shape[0] > _SPARSE


def _gram(a: Any, _: Any) -> Any:
    """Compute `a @ a.T`. An incidence matrix is mostly zeros, although its type is dense."""
    from scipy.sparse import csr_array  # which JAX depends on

    pattern = a != 0
    if np.count_nonzero(pattern) ** 2 * _SPARSE <= a.size**2:
        rows, columns = np.divmod(np.flatnonzero(pattern), a.shape[1])
        entries = a[rows, columns]
        cheaper = (np.bincount(columns) ** 2).sum() * _SPARSE <= a.size * len(a)
        if cheaper and np.isfinite(entries).all():  # 0 times infinity is not 0
            sparse = csr_array((entries, (rows, columns)), a.shape)
            return (sparse @ sparse.T).toarray()
    return a @ a.T


def _or_nan(fun: Callable[..., Any], out: Any) -> Callable[..., Any]:
    def guarded(*matrices: Any) -> Any:
        try:
            return fun(*matrices)
        except np.linalg.LinAlgError:
            return np.full(out.shape, np.nan, out.dtype)

    return guarded


@_rule("cholesky")
def _cholesky(types: Any, out: Any) -> Any:
    return _or_nan(np.linalg.cholesky, out) if out.ndim == 2 else None


@_rule("triangular_solve")
def _triangular_solve(
    types: Any,
    out: Any,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Any:
    from scipy.linalg import get_blas_funcs  # which JAX depends on

    solve = get_blas_funcs("trsm", dtype=out.dtype)
    # BLAS reads the transposes without a copy.
    options = {"side": left_side, "lower": not lower, "trans_a": transpose_a, "diag": unit_diagonal}
    return (lambda a, b: solve(1, a.T, b.T, **options).T) if out.ndim == 2 else None
