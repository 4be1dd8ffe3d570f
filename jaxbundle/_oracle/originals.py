"""The NumPy arrays behind JAX's copies of them.

Without float64, a trace holds a copy in 32 bits of each NumPy array that the function closes over.
JAX hands out that copy for as long as anything keeps it alive, whatever happens to the original.
Nothing leads from the copy back to the original but JAX's weak reference, so that is searched for.
`tests/test_compat.py` fails on a version of JAX where the search does not find it.
"""

import gc
import weakref
from typing import Any

import jax
import numpy as np

_KNOWN: dict[int, Any] = {}


def of(copy: np.ndarray | None) -> np.ndarray | None:
    """The array of 64 bits for which a trace now gives this copy, if there is one."""
    if copy is None:
        return None
    if id(copy) not in _KNOWN:
        _KNOWN[id(copy)] = _search(copy)
        weakref.finalize(copy, _KNOWN.pop, id(copy), None)
    return (reference := _KNOWN[id(copy)]) and reference()


def _search(copy: np.ndarray) -> Any:
    """To remember a copy without keeping the original alive, JAX must refer to that weakly."""
    for reference in [r for r in gc.get_objects() if type(r) is weakref.ref]:
        array: Any = reference()
        alike = isinstance(array, np.ndarray) and array.shape == copy.shape
        if alike and array.itemsize > copy.itemsize and _is_copied_to(array, copy):
            return weakref.ref(array)
    return None


def _is_copied_to(array: np.ndarray, copy: np.ndarray) -> bool:
    if array.dtype.kind != copy.dtype.kind:
        return False
    return any(const is copy for const in jax.make_jaxpr(lambda: array)().consts)
