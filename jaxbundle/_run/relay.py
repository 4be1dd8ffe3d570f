"""Run the chosen methods in turn: where one stalls, the next goes on from the best point.

They share that point, the counts and the history. Where the stall is known at once, as outside
`jit`, the next method is traced and compiled only if it is needed.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arrays import select
from .._core.tracing import is_eager, is_traced
from .._kinks.graph import Unreadable
from .._result import Result
from .._status import RUNNING, Status
from .._store import migration
from .._store import state as states
from .._store.state import Second
from . import choice
from .call import Call
from .choice import Leg
from .driver import Saved
from .launch import Launch
from .progress import require_tqdm
from .stepping import on_device

# In single precision, a stall with a certificate is nearly always rounding, which the next method
# meets too. It gets this many calls.
_TRIAL = 1000
_NEVER = np.int32(np.iinfo(np.int32).max)


def run(call: Call, legs: Sequence[Leg], limit: int, resume: Any, progress: bool) -> Result:
    """Go on from `resume`, or from x0, until a method stops or `limit` calls are made in all."""
    if progress:
        require_tqdm()
    # The guards are for mistakes. A solve transfers its status, and holds NaN, on purpose.
    with jax.transfer_guard("allow"), jax.debug_nans(False), jax.debug_infs(False):
        try:
            return _in_turn(call, legs, limit, resume, progress)
        except Unreadable as error:
            if len(legs) == 1:
                raise choice.refusal(legs[0].method, error) from error
            choice.warn_of_failure(choice.name(legs[0].method), error)
    return run(call, legs[1:], limit, resume, progress)


def _in_turn(call: Call, legs: Sequence[Leg], limit: int, resume: Any, progress: bool) -> Result:
    first, others = Launch(call.using(legs[0].method)), legs[1:]
    saved: Any
    saved, belongs = (None, True) if resume is None else _opened(first, resume)
    # A state that a loop carries must keep its entries, so it never gains those of a second method.
    keeps = others and others[0].compiled and not is_traced(resume)
    second = None
    if others and resume is not None and states.has_second(resume):
        try:
            second = states.second(resume, _shapes(call, others[0]))
        except ValueError:
            if not others[0].method._reads():
                raise
            # Its release found other kinks, so the solve goes on from the best point.
            second, saved = _unbegun(call, others[0]), _restarted(saved, True)
        second = second._replace(begun=second.begun & belongs)
    elif keeps:
        second = _unbegun(call, others[0])
    result = first.run(saved, limit if second is None else _pick(second.begun, 0, limit), progress)
    for place, leg in enumerate(others):
        own = second if place == 0 else None
        result, own = _handed_on(call, leg, result, own, limit, progress)
        second = own if place == 0 else second
    state = states.flatten(result.state, first.call.plan.settings(), second)
    return on_device(dataclasses.replace(result, state=state, method=choice.name(legs[0].method)))


def _opened(launch: Launch, resume: Any) -> tuple[Any, Any]:
    """A state that is safe to go on from. Traced values cannot raise, and so start afresh."""
    migration.format_of(resume, "resume")
    plan, like = launch.call.plan, launch.shapes()
    try:
        saved = states.opened(resume, like, plan.settings())
    except ValueError:
        if not choice.takes_over(plan, resume):
            raise
        saved = _restarted(states.opened_without_method(resume, like, plan.settings()), True)
    belongs = launch.belongs(saved)
    if is_traced(belongs):
        nfev = jnp.where(belongs, saved.progress.nfev, 0)
        return saved._replace(progress=saved.progress._replace(nfev=nfev)), belongs
    if not belongs:
        raise ValueError(
            "resume is the state of another fun, or of other args, bounds or constraints. "
            "To start a new problem from an old solution, pass it as x0."
        )
    return saved, True


def _shapes(call: Call, leg: Leg) -> Any:
    return Launch(call.using(leg.method)).shapes().progress.method


def _unbegun(call: Call, leg: Leg) -> Second:
    zeros: Any = np.zeros if is_eager() else jnp.zeros
    state = jax.tree.map(lambda a: zeros(a.shape, a.dtype), _shapes(call, leg))
    return Second(state, np.False_, _NEVER)


def _handed_on(
    call: Call, leg: Leg, before: Result, own: Second | None, limit: int, progress: bool
) -> tuple[Result, Second | None]:
    """The result after this leg, and the leg's own state if that is kept."""
    ends = before.status, before.nfev, before.fun
    status, nfev, value = (a if is_traced(a) else np.asarray(a) for a in ends)
    begun = np.False_ if own is None else own.begun
    # The next method may cope with an infinite derivative at x0, but not with such a value.
    blocked = (status == int(Status.NOT_FINITE)) & (
        (nfev > 1) | ((value > -np.inf) & (value < np.inf))
    )
    stalled = ((status == int(Status.PRECISION_LIMIT)) | blocked) & ~begun
    handed = stalled | begun
    runs = (leg.compiled or own) and not (leg.idle and not is_traced(begun) and not begun)
    if not (runs if is_traced(handed) else handed):
        return before, own

    earlier: Any = before.state
    state, _, until = own or _unbegun(call, leg)
    if call.plan.eps > np.finfo(np.float64).eps:
        until = _pick(stalled & (before.error < np.inf), nfev + np.int32(_TRIAL), until)
    if not leg.differentiable:
        call = call._replace(inputs=_constant(call.inputs), data=_constant(call.data))
    start = _with_method(_restarted(earlier, stalled), state)
    cap = _pick(handed, _pick(until < limit, until, limit), 0)
    after = Launch(call.using(leg.method)).run(start, cap, progress)
    later: Any = after.state
    spent = (after.status == int(Status.MAX_EVALS)) & (after.nfev >= until)
    status = _pick(spent, np.int32(Status.PRECISION_LIMIT), after.status)

    bare = dataclasses.replace(before, state={})
    result = _pick(handed, dataclasses.replace(after, status=status, state={}), bare)
    if not leg.differentiable and is_traced(result):
        result = _with_tangents(bare, lax.stop_gradient(result))
    saved = _with_method(later, earlier.progress.method)
    if own is None:  # a solve that is resumed finds the stall again, and starts this leg anew
        stall = {"status": earlier.progress.status, "afresh": earlier.progress.afresh}
        saved = saved._replace(progress=saved.progress._replace(**stall))
        return dataclasses.replace(result, state=saved), None
    return dataclasses.replace(result, state=saved), Second(later.progress.method, handed, until)


def _restarted(saved: Saved, condition: Any) -> Saved:
    """The run whose next call is at the best point, and starts its method."""
    now, best = saved.progress._replace(method=None), saved.progress.best
    anew: Any = now._replace(point=best.point, on_bounds=best.on_bounds, earlier_nit=now.nit)
    anew = anew._replace(status=np.int32(RUNNING), afresh=np.True_)
    return _with_method(saved._replace(progress=_pick(condition, anew, now)), saved.progress.method)


def _with_method(saved: Saved, state: Any) -> Saved:
    return saved._replace(progress=saved.progress._replace(method=state))


def _pick(condition: Any, yes: Any, no: Any) -> Any:
    return select(condition, yes, no) if is_traced(condition) else yes if condition else no


def _constant(tree: Any) -> Any:
    return jax.tree.map(lambda a: lax.stop_gradient(a) if is_traced(a) else a, tree)


@jax.custom_jvp
def _with_tangents(carrier: Result, result: Result) -> Result:
    return result


@_with_tangents.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return primals[1], tangents[0]
