"""The terms of a sum: their checks, their grouping, and a subgradient of each group."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import in_groups
from .._core.variables import Layout
from .autodiff import either

_MUST = "with sum_terms=True, fun must return a vector of terms"


def checked(values: Any, xp: Any = jnp) -> Array:
    """What `fun` returned, as a vector. `xp` is NumPy for a host oracle."""
    if isinstance(values, tuple) and any(map(np.ndim, jax.tree.leaves(values))):
        raise TypeError(f"{_MUST}, not a tuple; pass has_aux=True if it returns (terms, aux)")
    try:
        values = xp.asarray(values, float if xp is np else None)
    except (TypeError, ValueError):
        raise TypeError(f"{_MUST}, not this {type(values).__name__}") from None
    if values.ndim != 1 or not values.size:
        found = f"an array of shape {values.shape}" if values.ndim else "a scalar"
        raise ValueError(f"{_MUST}, not {found}")
    if not jnp.issubdtype(values.dtype, jnp.floating):
        raise TypeError(f"{_MUST} that are real floats, not {values.dtype}")
    return values


def checked_on_host(values: Any, slopes: Any, layout: Layout) -> tuple[int]:
    """The leading axis of a host oracle's answer."""
    count = len(checked(values, np))
    flat_slopes(slopes, layout, count, np)
    return (count,)


def check_aux(aux: Any, count: int) -> None:
    for shape in map(jnp.shape, jax.tree.leaves(aux)):
        if shape[:1] != (count,):
            raise ValueError(
                "with sum_terms=True and recover_primal=True, each array in the aux of fun needs "
                f"a leading axis of {count}, with a row for each term; one has shape {shape}"
            )


def flat_slopes(slopes: Any, layout: Layout, count: int, xp: Any = jnp) -> Array:
    """Supplied subgradients, as a matrix with a row for each term."""
    wanted = tuple((count, *shape) for shape in layout.shapes)
    try:
        leaves = [xp.asarray(leaf) for leaf in layout.structure.flatten_up_to(slopes)]
        if (shapes := tuple(leaf.shape for leaf in leaves)) != wanted:
            raise ValueError(f"they have shapes {shapes}, and not {wanted}")
    except (TypeError, ValueError) as error:
        raise ValueError(
            "with sum_terms=True, the subgradients from fun must be like x0 with a leading axis "
            f"of {count}: {error}"
        ) from None
    return xp.concatenate([leaf.reshape(count, -1).astype(layout.dtype) for leaf in leaves], 1)


def grouped(rows: Array, most: int) -> Array:
    """The sums of neighbouring rows, in at most this many groups."""
    return rows if len(rows) <= most else in_groups(rows, most).sum(1)


def jacobian(fun: Callable[[Array], tuple[Array, Any]], x: Array, count: int) -> tuple[Array, Any]:
    """With aux. `fun` runs once; its linear part runs for each variable or for each of its `count`
    outputs, whichever are fewer, unless a loop or a custom rule leaves only one mode.
    """
    first, second = (jax.jacfwd, jax.jacrev) if x.size < count else (jax.jacrev, jax.jacfwd)
    return either(lambda: first(fun, has_aux=True)(x), lambda: second(fun, has_aux=True)(x))
