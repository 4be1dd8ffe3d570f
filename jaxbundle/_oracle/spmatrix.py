"""A sparse matrix of JAX's that multiplies as SciPy's `csr_matrix` and its kin do."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO

# A matrix that comes from one of these methods multiplies in the same way, as it does in SciPy.
_DERIVING = (
    *("astype", "reshape", "sort_indices", "sum", "sum_duplicates", "transpose"),
    *("__abs__", "__neg__", "__pos__", "__getitem__", "__truediv__"),
    *("__add__", "__radd__", "__sub__", "__rsub__", "__matmul__", "__rmatmul__"),
)


@jax.tree_util.register_pytree_node_class
class SparseMatrix(BCOO):
    """A `BCOO` whose `*` is the matrix product, where that of `BCOO` acts on each entry."""

    def __mul__(self, other: Any) -> Any:
        return _as_matrix(super().__mul__(other)) if _is_scalar(other) else self @ other

    def __rmul__(self, other: Any) -> Any:
        return self * other if _is_scalar(other) else self.__rmatmul__(other)

    def __pow__(self, exponent: Any) -> Any:
        raise TypeError(
            "** on a SciPy sparse matrix is a matrix power, which is not supported in args. "
            "Write S @ (S @ x), or pass scipy.sparse.csr_array(S) for a power of each entry."
        )


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, BCOO) and jnp.ndim(value) == 0


def _as_matrix(value: Any) -> Any:
    if not isinstance(value, BCOO):
        return value
    arrays, layout = value.tree_flatten()
    return SparseMatrix.tree_unflatten(layout, arrays)


def _deriving(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def derive(*args: Any, **options: Any) -> Any:
        return _as_matrix(method(*args, **options))

    return derive


for _name in _DERIVING:
    setattr(SparseMatrix, _name, _deriving(getattr(BCOO, _name)))
