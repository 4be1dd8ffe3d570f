"""Which method runs where the user names none."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from .._kinks import landscape
from .._kinks.reading import Reading, Unreadable
from .._methods.parts.base import Method
from .._methods.proximal_bundle import ProximalBundle
from .._methods.semismooth_newton import SemismoothNewton
from . import state as states
from .call import Call
from .plan import source

# This very object stands for `method=None`, also inside a method that wraps it.
DEFAULT = ProximalBundle()
# From here Newton wins on every family measured, by enough to pay for compiling each function.
_MANY = 64
# Each array of kinks is compiled apart, so a long Python loop over terms would take minutes.
_MOST_KINKS = 64


def _innermost(method: Any) -> Any:
    return _innermost(method.method) if hasattr(method, "method") else method


def _around(method: Any, inner: Method) -> Method:
    """The wrappers of `method`, around another one."""
    if not hasattr(method, "method"):
        return inner
    return dataclasses.replace(method, method=_around(method.method, inner))


def _kinds(base: Any) -> Iterator[type]:
    for kind in base.__subclasses__():
        yield from (kind, *_kinds(kind))


def _saver(resume: Any) -> Any:
    if not isinstance(resume, Mapping):
        return None
    return _innermost(states.saved_method(resume, {k.__name__: k for k in _kinds(Method)}))


def resolved(method: Method, resume: Any) -> tuple[Method, bool]:
    """The method to trace `fun` for, and whether `SemismoothNewton` may take its place."""
    if _innermost(method) is not DEFAULT:
        return method, False
    saver = _saver(resume)
    if isinstance(saver, Method) and not isinstance(saver, SemismoothNewton):
        return _around(method, saver), False
    return method, True


def reading(call: Call) -> Reading:
    """Of the objective. It raises `Unreadable`, with the reason."""
    objective = call.objective
    if objective.supplied:
        raise Unreadable("it is an oracle, which shows values and subgradients but no kinks")
    return source(objective.traced).reading


def check_readable(call: Call) -> None:
    try:
        if call.plan.method._reads():
            reading(call)
    except Unreadable as error:
        message = f"SemismoothNewton cannot read fun: {error}. Use method=ProximalBundle()"
        raise ValueError(message) from None


def prefers_newton(call: Call, resume: Any) -> bool:
    objective, resumed = call.objective, _saver(resume) is not None
    if objective.recover_primal or objective.terms:
        return False
    if call.plan.layout.size < _MANY and not resumed:
        return False
    try:
        found = reading(call)
    except Unreadable:
        return False
    all_hidden = found.kinks == 0 and found.branches
    # Among many local minima, the long trial steps of a bundle tend to find lower ones.
    rugged = not call.plan.convex and (landscape.is_layered(found) or landscape.has_choices(found))
    return resumed or not (all_hidden or rugged or found.kinks > _MOST_KINKS)


def with_newton(call: Call) -> Call:
    return call.using(_around(call.plan.method, SemismoothNewton()))
