"""Check the `constraints` argument, and bring its two kinds into their flat forms."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._core import memory
from ._core.advice import called
from ._core.problem import Entries, Ranges, Rows
from ._core.tracing import is_traced
from ._core.variables import Layout

# The upper limit of each type of SciPy's dicts. The lower limit is always 0.
_UPPER_LIMITS = {"eq": 0.0, "ineq": None}
_DICT_KEYS = ("type", "fun", "args", "jac")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LinearConstraint:
    """`lower <= A @ x <= upper`. A limit left out is infinite; equal limits make an equality.

    `A` has one column per variable. For a pytree these are its leaves, flattened and joined in the
    order of `jax.tree.leaves`. The objective is called only at points that meet the constraint.
    """

    A: Any
    lower: Any = None
    upper: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class NonlinearConstraint:
    """`lower <= fun(x) <= upper`, for a JAX function that returns a scalar or an array.

    It may have kinks. The objective may be called at points that violate the constraint.
    """

    fun: Callable[[Any], Any]
    lower: Any = None
    upper: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _WithArgs:
    """The function of a dict, bound to its `args`. As a pytree, it has those traced."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        return called(self.fun, x, self.args, "the fun of a dict in constraints")


def split(
    constraints: Any, layout: Layout
) -> tuple[list[LinearConstraint], list[NonlinearConstraint]]:
    """Return the constraints of each kind, checked and holding arrays. They may be SciPy's."""
    linear, nonlinear = [], []
    for entry in _entries(constraints):
        if isinstance(entry, Mapping):
            entry = _from_dict(entry)
        if isinstance(entry, LinearConstraint | NonlinearConstraint):
            limits = _limits(entry.lower, entry.upper)
        elif hasattr(entry, "lb") and (hasattr(entry, "A") or hasattr(entry, "fun")):
            limits = _limits(entry.lb, entry.ub)
        else:
            raise TypeError(
                "constraints must be LinearConstraint or NonlinearConstraint objects, or dicts "
                f"with a type and a fun, not a {type(entry).__name__}"
            )
        if hasattr(entry, "A"):
            matrix = _matrix(entry.A, layout)
            _check_fit(limits, matrix.shape[:1])
            linear.append(LinearConstraint(matrix, *limits))
        elif not callable(entry.fun):
            raise TypeError("in constraints, the fun of a NonlinearConstraint must be callable")
        else:
            nonlinear.append(NonlinearConstraint(entry.fun, *limits))
    return linear, nonlinear


def _from_dict(entry: Mapping[str, Any]) -> NonlinearConstraint:
    """Read `fun(x, *args) == 0` or `>= 0`, as SciPy spells them. Autodiff replaces the `jac`."""
    for key in entry:
        if key not in _DICT_KEYS:
            raise ValueError(f"in constraints, a dict has the key {key!r}, not one of {_DICT_KEYS}")
    kind, fun, args = entry.get("type"), entry.get("fun"), entry.get("args", ())
    if not isinstance(kind, str) or kind.lower() not in _UPPER_LIMITS:
        raise ValueError(f"in constraints, a dict needs the type 'eq' or 'ineq', not {kind!r}")
    if not callable(fun):
        raise TypeError(f"in constraints, a dict needs a callable fun, not {fun!r}")
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"in constraints, the args of a dict must be a tuple, not a {type(args).__name__}. "
            "Write (value,) for one argument."
        )
    return NonlinearConstraint(_WithArgs(fun, tuple(args)), 0.0, _UPPER_LIMITS[kind.lower()])


def in_order(constraints: Any, arrays: tuple[Array, ...]) -> tuple[Array, ...]:
    """Put the arrays, of which those of linear constraints come first, in the order as passed."""
    linear = [hasattr(entry, "A") for entry in _entries(constraints)]
    own, others = iter(arrays), iter(arrays[sum(linear) :])
    return tuple(next(own if flag else others) for flag in linear)


def _entries(constraints: Any) -> Any:
    several = isinstance(constraints, list | tuple)
    return constraints if several else [] if constraints is None else [constraints]


def _array(value: Any) -> Any:
    if isinstance(value, jax.Array):
        return value
    try:
        return (jnp if is_traced(value) else np).asarray(value, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"constraints must hold arrays of numbers: {error}") from None


def _limits(lower: Any, upper: Any) -> tuple[Any, Any]:
    """Return each limit as an array, or as None where it is infinite throughout."""

    def limit(value: Any, absent: float) -> Any:
        value = _array(absent if value is None else value)
        if is_traced(value):
            return value
        if np.isnan(value).any():
            raise ValueError("constraints have a NaN limit")
        return None if (np.asarray(value) == absent).all() else value

    return limit(lower, -np.inf), limit(upper, np.inf)


def _matrix(matrix: Any, layout: Layout) -> Any:
    matrix = _sparse(matrix) if hasattr(matrix, "todense") else _array(matrix)
    if len(matrix.shape) not in (1, 2) or matrix.shape[-1] != layout.size:
        raise ValueError(
            f"in constraints, A must have one column for each of the {layout.size} variables, "
            f"but has shape {matrix.shape}"
        )
    values = matrix.values if isinstance(matrix, Entries) else matrix
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError("in constraints, A has an entry that is NaN or infinite")
    return matrix if len(matrix.shape) == 2 else matrix[None]


def _sparse(matrix: Any) -> Any:
    """The entries of a sparse matrix of SciPy's or JAX's. Any other kind is made dense."""
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if hasattr(matrix, "tocoo") and matrix.ndim == 2:
        found = matrix.tocoo()
        rows, columns = (np.asarray(index, np.int32) for index in found.coords)
        return Entries(
            rows, columns, _array(found.data), (int(found.shape[0]), int(found.shape[1]))
        )
    if getattr(matrix, "n_sparse", 0) == 2 == matrix.ndim:
        indices = matrix.indices if is_traced(matrix.indices) else np.asarray(matrix.indices)
        rows, columns = indices.astype(np.int32).T
        return Entries(rows, columns, matrix.data, matrix.shape)
    return _array(matrix.todense())


def _dense(matrix: Any) -> Any:
    if not isinstance(matrix, Entries):
        return matrix
    remedy = "Only InteriorPoint keeps a sparse LinearConstraint sparse"
    memory.check("this method", matrix.shape, matrix.values.dtype, remedy)
    return matrix.dense()


def sparse_size(linear: list[LinearConstraint]) -> int:
    """How many entries the sparse matrices would have as dense ones."""
    return sum(math.prod(c.A.shape) for c in linear if isinstance(c.A, Entries))


def densified(linear: list[LinearConstraint]) -> list[LinearConstraint]:
    return [dataclasses.replace(constraint, A=_dense(constraint.A)) for constraint in linear]


def _check_fit(limits: tuple[Any, Any], shape: tuple[int, ...]) -> None:
    for limit in limits:
        if limit is not None and limit.size != 1 and limit.shape != shape[-limit.ndim :]:
            raise ValueError(f"in constraints, a limit of shape {limit.shape} does not fit {shape}")


def as_rows(linear: list[LinearConstraint], layout: Layout) -> Rows | None:
    parts = [
        (sign * jnp.asarray(c.A, layout.dtype), sign * jnp.asarray(limit, layout.dtype).ravel())
        for c in densified(linear)
        for sign, limit in ((-1, c.lower), (1, c.upper))
        if limit is not None and len(c.A)
    ]
    if not parts:
        return None
    limits = [jnp.broadcast_to(limit, len(normals)) for normals, limit in parts]
    return Rows(jnp.concatenate([normals for normals, _ in parts]), jnp.concatenate(limits))


def as_ranges(linear: list[LinearConstraint], layout: Layout) -> Ranges | None:
    """The constraints that have a limit, as one. It is sparse if any of them is."""
    given = [c for c in linear if len(c.A) and (c.lower is not None or c.upper is not None)]
    if not given:
        return None

    def side(name: str, absent: float) -> Array:
        limits = [absent if getattr(c, name) is None else getattr(c, name) for c in given]
        flat = [jnp.asarray(limit, layout.dtype).ravel() for limit in limits]
        return jnp.concatenate([*map(jnp.broadcast_to, flat, (len(c.A) for c in given))])

    matrix = _stacked([c.A for c in given], layout)
    return Ranges(matrix, side("lower", -np.inf), side("upper", np.inf))


def _stacked(matrices: list[Any], layout: Layout) -> Array | Entries:
    if not any(isinstance(matrix, Entries) for matrix in matrices):
        return jnp.concatenate([jnp.asarray(matrix, layout.dtype) for matrix in matrices])
    parts, count = [], 0
    for matrix in matrices:
        if not isinstance(matrix, Entries):
            rows, columns = jnp.indices(matrix.shape, np.int32).reshape(2, -1)
            matrix = Entries(rows, columns, jnp.ravel(matrix), matrix.shape)
        values = jnp.asarray(matrix.values, layout.dtype)
        parts.append((count + jnp.asarray(matrix.rows), jnp.asarray(matrix.columns), values))
        count += len(matrix)
    rows, columns, values = map(jnp.concatenate, zip(*parts, strict=True))
    return Entries(rows, columns, values, (count, layout.size))


def equalities(constraints: Sequence[Any], shapes: Sequence[tuple[int, ...]], size: int) -> int:
    """How many rows may be equalities. Where limits are traced, `size` of them are enough."""
    known, possible = 0, 0
    for constraint, shape in zip(constraints, shapes, strict=True):
        limits = constraint.lower, constraint.upper
        if any(limit is None for limit in limits):
            continue
        if is_traced(limits):
            possible += math.prod(shape)
        else:
            equal = np.equal(*(np.asarray(limit, np.float32) for limit in limits))
            known += int(equal.sum()) * math.prod(shape) // max(equal.size, 1)
    return known + min(possible, size)


def spans(linear: list[LinearConstraint]) -> tuple[tuple[int, bool, bool], ...]:
    return tuple((len(c.A), c.lower is not None, c.upper is not None) for c in linear)


def gaps(nonlinear: list[NonlinearConstraint], x: Any) -> list[tuple[Any, Any]]:
    """Return how far each constraint's values are below its lower limit and above its upper one.

    A side without a limit is None, unless both are.
    """
    found = []
    for constraint in nonlinear:
        values = jnp.asarray(called(constraint.fun, x, (), "the fun of a NonlinearConstraint"))
        lower, upper = constraint.lower, constraint.upper
        _check_fit((lower, upper), values.shape)

        def fitted(limit: Any, shape: tuple[int, ...] = values.shape) -> Any:
            return jnp.reshape(limit, ()) if jnp.ndim(limit) > len(shape) else limit

        # The limits are arrays of our making, which the user could not have cast or broadcast.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            below = None if lower is None else fitted(lower) - values
            upper = np.inf if lower is None and upper is None else upper
            found.append((below, None if upper is None else values - fitted(upper)))
    return found


def excess(gaps: list[tuple[Any, Any]]) -> Array:
    """Return the largest violation, or 0."""
    found = jnp.zeros(1, jnp.float32)
    with jax.numpy_dtype_promotion("standard"):
        for sides in gaps:
            found = jnp.concatenate([found, *map(jnp.ravel, jax.tree.leaves(sides))])
    return found.max()
