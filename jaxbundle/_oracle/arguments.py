"""Split the user's arguments into the arrays and floats, which are traced, and the rest."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

_TRACED = (jax.Array, np.ndarray, np.generic, float, complex)


def _is_traced(leaf: Any) -> bool:
    text = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "OSU"
    return isinstance(leaf, _TRACED) and not text


def with_jax_sparse(args: Any) -> Any:
    """Replace each sparse matrix of SciPy's by one of JAX's, with the same meaning of `*`."""

    def convert(leaf: Any) -> Any:
        if not type(leaf).__module__.startswith("scipy.sparse"):
            return leaf
        from jax.experimental.sparse import BCOO
        from scipy.sparse import spmatrix

        from .spmatrix import SparseMatrix

        entries = leaf.tocoo()
        data = entries.data if entries.dtype.kind in "fc" else entries.data.astype(float)
        arrays: Any = data, np.stack(entries.coords, 1).astype(np.int32)
        kind = SparseMatrix if isinstance(leaf, spmatrix) else BCOO
        return kind(arrays, shape=entries.shape)

    return jax.tree.map(convert, args)


def split(tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """Return the traced leaves, and a function that builds the tree with others in their places."""
    leaves, structure = jax.tree.flatten(tree)
    count = len(leaves)
    static = {place: leaf for place, leaf in enumerate(leaves) if not _is_traced(leaf)}

    def merge(traced: Sequence[Any]) -> Any:
        given, places = iter(traced), range(count)
        return jax.tree.unflatten(
            structure, [static[k] if k in static else next(given) for k in places]
        )

    return [leaf for place, leaf in enumerate(leaves) if place not in static], merge
