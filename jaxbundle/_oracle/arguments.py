"""Split the user's arguments into what is traced and what selects the compiled program."""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .supplied import Supplied

_TRACED = (jax.Array, np.ndarray, np.generic, float, complex)


class _Same:
    """Compares by identity, and keeps its object alive so that the identity stays unique."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _is_traced(leaf: Any) -> bool:
    text = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "OSU"
    return isinstance(leaf, _TRACED) and not text


def _key(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return _Same(leaf)
    return type(leaf), leaf, _captured(leaf) if callable(leaf) else ()


def _captured(fun: Callable[..., Any], depth: int = 2) -> tuple[Any, ...]:
    """The arrays and floats that a function reads from its closure and its globals.

    A notebook that rebinds `y` and solves again must not get the program compiled for the old `y`.
    """
    if isinstance(fun, Supplied):
        fun = fun.fn
    if isinstance(fun, functools.partial):
        fun = fun.func
    if not isinstance(fun, types.FunctionType):
        return ()
    values = [fun.__globals__.get(name) for name in _names(fun.__code__)]
    for cell in fun.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            continue
    found: list[Any] = []
    for value in values:
        if isinstance(value, _TRACED):
            found.append(value if type(value) is float else _Same(value))
        elif depth and isinstance(value, types.FunctionType) and value.__module__ == fun.__module__:
            found += [value.__code__, *_captured(value, depth - 1)]
    return tuple(found)


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = [_names(const) for const in code.co_consts if isinstance(const, types.CodeType)]
    return sum(inner, code.co_names)


@dataclasses.dataclass(frozen=True)
class Static:
    """A pytree without its arrays and floats. It is hashable."""

    structure: Any
    keys: tuple[Any, ...]
    leaves: tuple[Any, ...] = dataclasses.field(compare=False)

    def holds_tracers(self) -> bool:
        def holds(key: Any) -> bool:
            if isinstance(key, _Same):
                return isinstance(key.value, jax.core.Tracer)
            return type(key) is tuple and any(map(holds, key))

        return holds(self.keys)

    def merge(self, traced: list[Any]) -> Any:
        values = iter(traced)
        pairs = zip(self.keys, self.leaves, strict=True)
        return self.structure.unflatten([next(values) if k is None else v for k, v in pairs])


def split(tree: Any) -> tuple[Static, list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    keys = tuple(None if _is_traced(leaf) else _key(leaf) for leaf in leaves)
    static = tuple(None if key is None else leaf for key, leaf in zip(keys, leaves, strict=True))
    traced = [leaf for key, leaf in zip(keys, leaves, strict=True) if key is None]
    return Static(structure, keys, static), traced
