"""Read the `bounds` argument."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .problem import Box
from .tracing import is_traced
from .variables import Layout, is_plain_vector


def as_sides(bounds: Any, layout: Layout) -> tuple[Any, Any] | None:
    """Any accepted form as `(lower, upper)`, each None or a pytree that `jit` accepts."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        lb, ub = (np.squeeze(np.asarray(side, float)) for side in (bounds.lb, bounds.ub))
        return _checked(lb, ub, layout)
    if hasattr(bounds, "iloc") and bounds.shape[1:] == (2,):  # a DataFrame of lows and highs
        return _checked(bounds.iloc[:, 0], bounds.iloc[:, 1], layout)
    if (
        not isinstance(bounds, list | tuple | np.ndarray | jax.Array)
        or getattr(bounds, "ndim", 1) == 0
    ):
        raise TypeError(f"bounds must be a pair (lower, upper), not a {type(bounds).__name__}")
    if _reads_as_pairs(bounds, layout):
        lower = [-np.inf if pair[0] is None else pair[0] for pair in bounds]
        upper = [np.inf if pair[1] is None else pair[1] for pair in bounds]
        return _checked(_stacked(lower), _stacked(upper), layout)
    if len(bounds) != 2:
        raise ValueError(
            f"bounds must be (lower, upper) or one (low, high) pair for each of the {layout.size} "
            f"variables, but has {len(bounds)} entries"
        )
    return _checked(bounds[0], bounds[1], layout)


def _stacked(values: list[Any]) -> Any:
    return (jnp if is_traced(values) else np).asarray(values, float)


def _reads_as_pairs(bounds: Any, layout: Layout) -> bool:
    def is_pair(entry: Any) -> bool:
        return type(entry) in (list, tuple) and len(entry) == 2 and all(map(is_limit, entry))

    def is_limit(value: Any) -> bool:
        return value is None or isinstance(value, numbers.Real) or getattr(value, "ndim", 1) == 0

    if len(bounds) != layout.size:
        return False
    if isinstance(bounds, list | tuple):
        # Two arrays for two variables are the two sides.
        arrays = len(bounds) != 2 and all(getattr(e, "shape", None) == (2,) for e in bounds)
        pairs = arrays or all(map(is_pair, bounds))
    else:
        pairs = bounds.shape[1:] == (2,)
    if pairs and layout.size == 2:
        raise ValueError(
            "bounds is ambiguous: two pairs for two variables could be (lower, upper) or one "
            "(low, high) pair per variable. Write (jnp.array(lower), jnp.array(upper))."
        )
    return pairs


def _checked(lower: Any, upper: Any, layout: Layout) -> tuple[Any, Any]:
    sides = _leaves(lower, -np.inf, layout), _leaves(upper, np.inf, layout)
    for low, high in zip(*sides, strict=True):
        if is_traced((low, high)):
            continue
        low, high = np.asarray(low), np.asarray(high)
        if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
            raise ValueError("bounds are crossed or NaN: each lower must be at most its upper")
    return sides


def _leaves(side: Any, default: float, layout: Layout) -> list[Any]:
    """One side as a list of limits, each of which broadcasts to its leaf of x0."""

    def limit(value: Any, shape: tuple[int, ...]) -> Any:
        if isinstance(value, list | tuple):
            value = _stacked([default if v is None else v for v in value])
        if not isinstance(value, jax.Array):
            value = np.asarray(default if value is None else value, float)
        if np.broadcast_shapes(value.shape, shape) != shape:
            raise ValueError(f"shape {value.shape} does not fit {shape}")
        return value

    try:
        if hasattr(side, "to_numpy"):
            side = _from_table(side, layout)
        if side is None or isinstance(side, numbers.Real) or getattr(side, "ndim", 1) == 0:
            values = [side] * len(layout.shapes)
        elif (hasattr(side, "ndim") or is_plain_vector(side)) and np.shape(side) == (layout.size,):
            ends = np.cumsum([0, *(int(np.prod(shape)) for shape in layout.shapes)])
            side = side if hasattr(side, "ndim") else np.asarray(side)
            parts = zip(ends, ends[1:], layout.shapes, strict=False)
            values = [side[start:end].reshape(shape) for start, end, shape in parts]
        else:
            values = layout.structure.flatten_up_to(side)
        return [limit(value, shape) for value, shape in zip(values, layout.shapes, strict=True)]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"each side of bounds must be None, a scalar or like x0: {error}"
        ) from None


def _from_table(side: Any, layout: Layout) -> Any:
    """A Series by position; by its labels if x0 is a dict with just those keys."""
    if isinstance(x0 := layout.example, dict) and set(getattr(side, "index", ())) == set(x0):
        return type(x0)((key, side[key]) for key in x0)
    return np.asarray(side, float)


def as_box(sides: tuple[Any, Any] | None, layout: Layout) -> Box | None:
    """The sides as flat vectors, rounded inwards to what the variables can hold."""
    if sides is None:
        return None

    def flat(side: list[Any]) -> Array:
        limits = zip(side, layout.shapes, strict=True)
        return jnp.concatenate(
            [jnp.broadcast_to(jnp.asarray(limit, float), shape).ravel() for limit, shape in limits]
        )

    lower, upper = map(flat, sides)
    low, high = map(jax.lax.stop_gradient, (lower, upper))
    above, below = layout.round_towards(low, 1), layout.round_towards(high, -1)
    # A variable fixed at a value that its dtype lacks takes the nearest one.
    squeezed = (above > below) & (low <= high)
    above, below = (jnp.where(squeezed, layout.round(low), side) for side in (above, below))
    # The shifts are constants, so that derivatives in the bounds pass through.
    return Box(
        (lower + jnp.where(jnp.isfinite(low), above - low, 0)).astype(layout.dtype),
        (upper + jnp.where(jnp.isfinite(high), below - high, 0)).astype(layout.dtype),
    )
