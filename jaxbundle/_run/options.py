"""The functions among a method's options, such as a regularizer, are traced like the objective."""

import dataclasses
from collections.abc import Callable
from typing import Any

from .._core.variables import Layout
from .._methods.parts.base import Method
from .._oracle import program as programs
from .._oracle.program import Function


def _taken_out(*_: Any) -> Any:
    raise AssertionError("this option is among the inputs of the solve")


def traced(method: Method, layout: Layout) -> tuple[Method, dict[str, Function]]:
    """The method without its functions, and those by their names."""
    functions: dict[str, Function] = {}

    def take(owner: Any, name: str) -> Callable[..., Any]:
        fun, examples = getattr(owner, name), owner._arguments_of(name, layout)
        functions[name] = programs.trace(lambda _, *args: fun(*args), [], *examples)[0]
        return _taken_out

    return _replaced(method, take), functions


def restored(method: Method, functions: dict[str, Function]) -> Method:
    return _replaced(method, lambda _, name: functions[name])


def _replaced(method: Any, new: Callable[[Any, str], Any]) -> Any:
    changes = {}
    for name, value in vars(method).items():
        if isinstance(value, Method):
            changes[name] = _replaced(value, new)
        elif callable(value):
            changes[name] = new(method, name)
    return dataclasses.replace(method, **changes) if changes else method
