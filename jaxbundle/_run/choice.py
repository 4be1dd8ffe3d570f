"""Which methods run, and in which order. docs/methods.md has the same table."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from .. import _constraints
from .._interior import costs, lifting
from .._interior.lifting import Lifted
from .._kinks import landscape
from .._kinks.reading import Reading, Unreadable
from .._methods.interior_point import Exacting, InteriorPoint
from .._methods.parts.base import Method
from .._methods.parts.penalty import ExactPenalty
from .._methods.proximal_bundle import ProximalBundle
from .._methods.semismooth_newton import SemismoothNewton
from .._store import state as states
from .call import Call
from .plan import Plan, source

# This very object stands for `method=None`, also inside a method that wraps it.
DEFAULT = ProximalBundle()
# From here Newton wins on every family measured, by enough to pay for compiling each function.
_MANY = 64
# Each array of kinks is compiled apart, so a long Python loop over terms would take minutes.
_MOST_KINKS = 64
# Beyond this many variables a bundle proves no stop, and its derivatives need too large a matrix.
_VERTEX = 2048
# A step of `InteriorPoint` saves about this many evaluations of f for each variable, and at most
# the second number. An evaluation costs the entries that it touches, and this many more.
_SAVED_EACH, _SAVED, _OVERHEAD = 30, 2000, 100_000
# Under linear constraints every step of the other methods solves a QP, and is this much slower.
_CONSTRAINED = 100
# A sum of hinges that nothing curves takes `SemismoothNewton` this many times its usual products.
_POLYHEDRAL = 10


class Leg(NamedTuple):
    """A method that goes on where the one before it stalls."""

    method: Method
    compiled: bool = True  # also under `jit`, where it is not known whether it will be needed
    differentiable: bool = True


def legs(call: Call, free: bool, resume: Any) -> list[Leg]:
    """The methods for this call. If it is not `free` to choose, that is the one that it names."""
    named = call.plan.method
    if named._reads() and call.objective.supplied:
        raise refusal(named, Unreadable("it is an oracle, which shows no kinks"))
    chosen = _default(call, _saver(resume)) if free else [Leg(_innermost(named))]
    return [leg._replace(method=_dressed(call, leg.method)) for leg in chosen]


def _default(call: Call, saver: Any) -> list[Leg]:
    reading, size, convex = _reading(call), call.plan.layout.size, call.plan.convex
    if reading is None:
        return [Leg(DEFAULT)]
    hidden, few = reading.branches, size <= _VERTEX
    all_hidden = hidden and reading.kinks == 0
    # Among many local minima, the long trial steps of a bundle tend to find lower ones.
    rugged = not convex and (landscape.is_layered(reading) or landscape.has_choices(reading))
    # With every kink in sight a stall is rare, and the derivative of cuts would burden each solve.
    newton = [Leg(SemismoothNewton()), Leg(DEFAULT, hidden or few, hidden and few)]
    plain = size < _MANY or all_hidden or rugged or reading.kinks > _MOST_KINKS
    first, *rest = usual = [Leg(DEFAULT)] if plain else newton

    lifted = None if hidden or reading.kinks > _MOST_KINKS else _lifted(call)
    spelled = lifted is not None and lifted.is_convex
    suits = lifted is not None and (convex or spelled) and _suits(call, lifted)
    # Only a penalty has no derivative, and one that is never needed must not refuse it.
    first = Leg(first.method, not (convex and spelled), not call.objective.nonlinear)
    interior = [Leg(InteriorPoint()), first, *(leg._replace(compiled=False) for leg in rest)]
    table = [
        (isinstance(saver, SemismoothNewton), newton),
        (isinstance(saver, InteriorPoint) or suits, interior),
        (True, usual),
    ]
    return next(row for applies, row in table if applies)


def _lifted(call: Call) -> Lifted | None:
    try:
        return lifting.of(source(call.objective.traced))
    except Unreadable:
        return None


def _suits(call: Call, lifted: Lifted) -> bool:
    """Whether the constraints are convex, and a factorization costs less than what it saves."""
    if not lifted.has_convex_constraints:
        return False
    spans = _constraints.spans(call.inputs.linear)
    hinged = lifted.degree == 1 and not any(group.components for group in lifted.groups)
    slower = _CONSTRAINED if spans else _POLYHEDRAL if hinged else 1
    saved = min(_SAVED_EACH * call.plan.layout.size, _SAVED) * slower
    return costs.multiplications(lifted, spans) <= saved * (lifted.work + _OVERHEAD)


def _reading(call: Call) -> Reading | None:
    objective = call.objective
    if objective.supplied or objective.recover_primal or objective.terms:
        return None
    try:
        return source(objective.traced).reading
    except Unreadable:
        return None


def refusal(method: Method, reason: Unreadable) -> ValueError:
    return ValueError(f"{name(method)} cannot read fun: {reason}. Use method=ProximalBundle()")


def name(method: Method) -> str:
    """The name under which the user knows the method, whatever wraps it."""
    inner = _innermost(method)
    return (InteriorPoint if isinstance(inner, Exacting) else type(inner)).__name__


def _innermost(method: Any) -> Any:
    return _innermost(method.method) if hasattr(method, "method") else method


def _around(method: Any, inner: Method) -> Method:
    """The wrappers of `method`, around another one."""
    if not hasattr(method, "method"):
        return inner
    return dataclasses.replace(method, method=_around(method.method, inner))


def _dressed(call: Call, method: Method) -> Method:
    if isinstance(method, InteriorPoint):  # which needs neither a penalty nor a second solve
        return Exacting(method.dtype) if hasattr(call.plan.method, "method") else method
    method = _around(call.plan.method, method)
    return ExactPenalty(method) if call.objective.nonlinear else method


def _kinds(base: Any) -> Iterator[type]:
    for kind in base.__subclasses__():
        yield from (kind, *_kinds(kind))


def _saver(resume: Any) -> Any:
    if not isinstance(resume, Mapping):
        return None
    return _innermost(states.saved_method(resume, {k.__name__: k for k in _kinds(Method)}))


def resolved(method: Method, resume: Any) -> tuple[Method, bool]:
    """The method to trace `fun` for, and whether the default is free to choose another."""
    if _innermost(method) is not DEFAULT:
        return method, False
    saver = _saver(resume)
    if isinstance(saver, Method) and not saver._reads():
        return _around(method, saver), False
    return method, True


def takes_over(plan: Plan, resume: Any) -> bool:
    """Whether a state that the method cannot open goes on from its best point.

    That holds among the default's methods: for a state of one that reads `fun`, whose entries
    depend on the kinks that its release could find.
    """
    saver, method = _saver(resume), _innermost(plan.method)
    same_promise = "".join(states.saved_settings(resume)).endswith(f"convex={plan.convex}")
    chosen = method._reads() or method == DEFAULT
    return isinstance(saver, Method) and saver._reads() and chosen and same_promise
