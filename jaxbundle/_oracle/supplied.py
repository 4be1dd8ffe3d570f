"""Oracles whose subgradient the user writes."""

import dataclasses
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass(frozen=True)
class Supplied:
    """A function that returns its own subgradient; made by `oracle`."""

    fn: Callable[..., Any]
    host: bool

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fn(x, *args)


def oracle(fn: Callable[..., Any], host: bool = False) -> Supplied:
    """Wrap a function that returns its own subgradient, to pass as `fun`.

    Args:
        fn: `fn(x, *args)` returns `(value, subgradient)`, or `((value, aux), subgradient)` for a
            solve with `has_aux`. The subgradient has the structure of x.
        host: `fn` is plain Python on NumPy arrays, and is not traced.
    """
    if not callable(fn):
        raise TypeError(f"fn must be callable, not a {type(fn).__name__}")
    return Supplied(fn, bool(host))
