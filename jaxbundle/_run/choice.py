"""Which methods run, and in which order. docs/methods.md has the same table."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.tracing import is_eager
from .._interior import costs, lifting, precision
from .._interior.lifting import Lifted
from .._kinks import convexity, landscape, obstacles
from .._kinks.composite import Source
from .._kinks.graph import Unreadable
from .._kinks.reading import Reading
from .._methods.interior_point import Exacting, InteriorPoint
from .._methods.parts.base import Method
from .._methods.parts.penalty import ExactPenalty
from .._methods.proximal_bundle import ProximalBundle
from .._methods.semismooth_newton import SemismoothNewton
from .._store import state as states
from .call import Call
from .plan import Plan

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
# With more entries than this in a dense matrix of the constraints, no other method could take over.
_MOST_ENTRIES = 10**6


class Leg(NamedTuple):
    """A method that goes on where the one before it stalls."""

    method: Method
    compiled: bool = True  # also under `jit`, where it is not known whether it will be needed
    differentiable: bool = True
    idle: bool = False  # but for its place in the state, since the data at hand prove it needless


class Choice(NamedTuple):
    legs: list[Leg]
    passed_over: dict[str, Unreadable]  # the reason, by the name of each better method
    sparse: bool = False  # for `InteriorPoint`


def choose(call: Call, source: Source, free: bool, resume: Any) -> Choice:
    """The methods for this call. If it is not `free` to choose, that is the one that it names."""
    smoothed = call.inputs.smoothing is not None
    if free and not smoothed:
        found = _default(call, source, _saver(resume))
    else:
        method = InteriorPoint() if free else _innermost(call.plan.method)
        if smoothed and not isinstance(method, InteriorPoint):
            raise ValueError(f"{name(method)} cannot honour smoothing, which needs InteriorPoint")
        try:
            found = Choice([Leg(method)], {}, _check_named(call, source, method))
        except Unreadable as reason:
            if smoothed:
                raise ValueError(f"smoothing needs InteriorPoint, but {reason}") from reason
            raise refusal(method, reason) from reason
    for passed, objection in found.passed_over.items():
        warn_of_failure(passed, objection)
    return found._replace(
        legs=[leg._replace(method=_dressed(call, leg.method)) for leg in found.legs]
    )


def _check_named(call: Call, source: Source, method: Method) -> bool:
    """Raise if the method cannot read `fun`, and else tell whether its matrices are sparse."""
    if method._reads():
        _reading(call, source)
    if not isinstance(method, InteriorPoint):
        return False
    (lifted := lifting.of(source)).check_pieces(call.data)
    if call.inputs.smoothing is not None:
        _is_surely_convex(call, lifted)
    return _algebra(call, lifted, method.sparse).sparse


def _algebra(call: Call, lifted: Lifted, wanted: bool | None = None) -> costs.Algebra:
    limited = [c.A for c in call.inputs.linear if c.lower is not None or c.upper is not None]
    constraints = costs.Constraints(limited, sum(call.plan.equalities), _rows(call) > _MANY)
    with obstacles.as_failure():
        return costs.weigh(lifted, call.data, constraints, wanted)


def _default(call: Call, source: Source, saver: Any) -> Choice:
    try:
        reading = _reading(call, source)
    except Unreadable as reason:
        return Choice([Leg(DEFAULT)], dict.fromkeys(("InteriorPoint", "SemismoothNewton"), reason))
    resumed = saver if isinstance(saver, InteriorPoint) else None
    passed_over, lifted, certain, sparse = {}, None, False, False
    try:
        with obstacles.as_failure():
            lifted = _lifted(call, source)
            certain = _is_surely_convex(call, lifted)
        sparse, cost = _algebra(call, lifted, resumed.sparse if resumed else None)
        if not _suits(call, lifted, sparse, cost):
            raise Unreadable("its steps would cost more than they save at this size")
    except Unreadable as reason:
        passed_over["InteriorPoint"] = reason
    if objection := _objection_to_newton(call, reading, in_sight=lifted is not None):
        passed_over["SemismoothNewton"] = objection

    hidden, few = bool(reading.hidden), call.plan.layout.size <= _VERTEX
    # With every kink in sight a stall is rare, and the derivative of cuts would burden each solve.
    newton = [Leg(SemismoothNewton()), Leg(DEFAULT, hidden or few, hidden and few)]
    if isinstance(saver, SemismoothNewton):
        return Choice(newton, {})
    first, *rest = usual = [Leg(DEFAULT)] if objection else newton
    if "InteriorPoint" in passed_over and not resumed:
        return Choice(usual, passed_over)
    interior = Leg(resumed or InteriorPoint())
    # Among many sparse rows another method would crawl, or not even find a feasible point.
    huge = _rows(call) * call.plan.layout.size > _MOST_ENTRIES
    if sparse and (huge or (certain and _rows(call) > _MANY)):
        return Choice([interior], {}, sparse)
    idle = not (certain or lifted is None or is_eager()) and _is_proved_convex(call, lifted)
    first = Leg(first.method, not certain, idle=idle)
    return Choice([interior, first, *(r._replace(compiled=False) for r in rest)], {}, sparse)


def _reading(call: Call, source: Source) -> Reading:
    if call.objective.supplied:
        advice = "If fun is JAX code, pass the function that returns only the value."
        raise Unreadable("it is an oracle, which shows no kinks", advice=advice)
    if call.objective.recover_primal or call.objective.terms:
        raise Unreadable("only a bundle can honour recover_primal and sum_terms")
    return source.reading


def _too_many_kinks(reading: Reading) -> Unreadable | None:
    if reading.kinks <= _MOST_KINKS:
        return None
    last = [step.node for step in reading.all_steps() if step.kinked][-1]
    reason = f"it has kinks in {reading.kinks} operations, each of which would be compiled apart"
    return Unreadable(reason, last, "Use arrays or vmap in place of a Python loop.")


def _lifted(call: Call, source: Source) -> Lifted:
    if reason := _too_many_kinks(source.convex_reading):
        raise reason
    lifted = lifting.of(source)
    lifted.check_pieces(call.data)
    return lifted


def _is_surely_convex(call: Call, lifted: Lifted) -> bool:
    """Whether no method is needed in reserve. If nothing says that f is convex, this raises."""
    shown, fit = call.plan.convex or lifted.is_convex, lifted.has_convex_constraints
    if shown and fit:
        return call.plan.convex and lifted.is_convex and not lifted.has_pieces
    # Negative data may explain it, as in -0.5 * log(x).
    pairs = zip(lifted.reading.inputs, call.data, strict=False)
    guess = convexity.Guess({v: a for v, a in pairs if v.real and isinstance(a, np.ndarray)})
    analysis, (value, *gaps) = convexity.Analysis(lifted.reading, guess), lifted.reading.outputs
    if not (fit or analysis.are_convex(gaps)):
        gap = next(gap for gap in gaps if not analysis.of(gap).convex)
        advice = "Give a convex function an upper limit, or a concave one a lower limit."
        raise Unreadable("a constraint is not shown to be convex", analysis.culprit(gap), advice)
    if not (shown or analysis.of(value).convex):
        advice = "If it is convex, pass convex=True."
        raise Unreadable("fun is not shown to be convex", analysis.culprit(value), advice)
    return False


def _objection_to_newton(call: Call, reading: Reading, in_sight: bool) -> Unreadable | None:
    """`in_sight` says that what the reading takes for hidden kinks has proved to be none."""
    # A test for equality, as in a guard against 0, changes the function at single points only.
    hidden = [node for node in reading.hidden if node.name not in ("eq", "ne", "is_finite")]
    if hidden and not in_sight and not any(step.how for step in reading.all_steps()):
        return obstacles.hidden_kink(hidden[0])
    if call.plan.layout.size < _MANY:
        return Unreadable(f"a bundle is quicker in fewer than {_MANY} variables")
    if not call.plan.convex and (landscape.is_layered(reading) or landscape.has_choices(reading)):
        reason = "fun seems to have many local minima, of which a bundle tends to find lower ones"
        return Unreadable(reason, advice="If it is convex, pass convex=True.")
    return _too_many_kinks(reading)


def _is_proved_convex(call: Call, lifted: Lifted) -> bool:
    """Whether the data that are not traced are enough to show it."""
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        proof = convexity.AtHand(lifted.reading, call.data, precision.bound)
        shown = convexity.Analysis(lifted.reading, proof).are_convex(lifted.reading.outputs)
        return bool(shown) and not lifted.has_pieces


def _rows(call: Call) -> int:
    linear = sum(len(constraint.A) for constraint in call.inputs.linear)
    return linear + sum(map(math.prod, call.objective.nonlinear))


def _suits(call: Call, lifted: Lifted, sparse: bool, cost: float) -> bool:
    """Whether a factorization costs less than what it saves."""
    if sparse and _rows(call) > _MANY:  # which the other methods hold as dense rows, or penalize
        return True
    hinged = lifted.degree == 1 and not any(group.components for group in lifted.groups)
    ranged = call.inputs.linear or any(group.kind == "range" for group in lifted.groups)
    slower = _CONSTRAINED if ranged else _POLYHEDRAL if hinged else 1
    saved = min(_SAVED_EACH * call.plan.layout.size, _SAVED) * slower
    return cost <= saved * (lifted.work + _OVERHEAD)


def refusal(method: Method, reason: Unreadable) -> ValueError:
    return ValueError(
        f"{name(method)} cannot read fun: {reason}. Use method=ProximalBundle(). "
        "With the same arguments, jaxbundle.explain tells more."
    )


def warn_of_failure(method: str, reason: Unreadable) -> None:
    """Only a stated reason changes the method silently. Our tests make this warning an error."""
    if isinstance(reason, obstacles.Failure):
        warnings.warn(
            f"jaxbundle passes over {method}, and may be much slower, because {reason}\n"
            f"This is probably a bug in jaxbundle. Pass method={method}() to see the traceback.",
            RuntimeWarning,
            stacklevel=1,
        )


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
        return (
            Exacting(method.dtype, method.sparse) if hasattr(call.plan.method, "method") else method
        )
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
