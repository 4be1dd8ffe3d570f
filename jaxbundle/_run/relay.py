"""The default for many variables: `SemismoothNewton`, and where that stalls a bundle after it.

The two legs share the best point, the counts and the history. The state is that of the first, with
the bundle's own entries under a prefix.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.tracing import is_eager, is_traced
from .._result import Result
from .._status import RUNNING, Status
from . import choice
from . import launch as launching
from . import state as states
from .call import Call

_OWN, _SECOND = "progress.method.", "then."
# Beyond this many variables a bundle proves no stop, and its derivatives need too large a matrix.
_VERTEX = 2048
# In single precision, a stall with every kink in sight is nearly always rounding, which a bundle
# meets too. It gets this many calls.
_TRIAL = 1000
_NEVER = np.int32(np.iinfo(np.int32).max)


def first_leg(resume: Any) -> Any:
    """The state without the bundle's entries."""
    if not isinstance(resume, Mapping):
        return resume
    return {key: entry for key, entry in resume.items() if not key.startswith(_SECOND)}


def launch(newton: Call, bundle: Call, limit: int, resume: Any, progress: bool) -> Result:
    """Outside a transformation the second leg is compiled only if it is needed."""
    hidden, few = choice.reading(newton).branches, newton.plan.layout.size <= _VERTEX
    saved = {k.removeprefix(_SECOND): v for k, v in (resume or {}).items() if k.startswith(_SECOND)}
    if not (hidden or few or saved or is_eager()):
        return launching.launch(newton, limit, resume, progress)
    begun, until = saved.pop("begun", np.False_), saved.pop("until", _NEVER)
    first = launching.launch(newton, _where(begun, 0, limit), first_leg(resume), progress)
    stalled = _stalled(first) & ~begun
    handed = stalled | begun
    if not is_traced(handed) and not handed:
        return _with(first, saved, handed, until) if saved else first

    # Elsewhere a stall is rare, and the dense derivative of cuts would burden every other solve.
    differentiable = hidden and few
    if not differentiable:
        bundle = bundle._replace(inputs=_constant(bundle.inputs), data=_constant(bundle.data))
    oracle, data = bundle.oracle()
    like = launching.state_shapes(bundle, oracle, data)
    blank = {key: jnp.zeros(a.shape, a.dtype) for key, a in like.items() if key.startswith(_OWN)}
    state = _handed_over(first.state, like, saved or blank, stalled)
    if newton.plan.eps > np.finfo(np.float64).eps:
        until = jnp.where(stalled & jnp.isfinite(first.error), first.nfev + _TRIAL, until)
    cap = jnp.where(handed, jnp.minimum(until, limit), 0)
    second = launching.run(bundle, oracle, data, state, cap, progress)
    spent = (second.status == int(Status.MAX_EVALS)) & (second.nfev >= until)
    status = jnp.where(spent, int(Status.PRECISION_LIMIT), second.status)
    second = dataclasses.replace(second, status=status)

    shared = {k: v for k, v in second.state.items() if k in first.state and not k.startswith(_OWN)}
    bare = [dataclasses.replace(result, state={}) for result in (first, second)]
    result = jax.tree.map(lambda a, b: jnp.where(handed, b, a), *bare)
    if not differentiable:
        result = _with_tangents(bare[0], lax.stop_gradient(result))
    result = dataclasses.replace(result, state=first.state | shared)
    # A state that a loop carries must keep its entries. The bundle then starts anew each time.
    if resume is not None and not saved and is_traced(resume):
        stays = {key: first.state[key] for key in ("progress.status", "progress.afresh")}
        return dataclasses.replace(result, state=result.state | stays)
    return _with(result, {key: second.state[key] for key in blank}, handed, until)


def _constant(tree: Any) -> Any:
    return jax.tree.map(lambda a: lax.stop_gradient(a) if is_traced(a) else a, tree)


def _where(condition: Any, yes: int, no: int) -> Any:
    return jnp.where(condition, yes, no) if is_traced(condition) else yes if condition else no


def _stalled(result: Result) -> Any:
    status, nfev = (a if is_traced(a) else np.asarray(a) for a in (result.status, result.nfev))
    walled = (status == int(Status.NOT_FINITE)) & (nfev > 1)
    return (status == int(Status.PRECISION_LIMIT)) | walled


def _handed_over(state: Any, like: Any, own: dict[str, Any], stalled: Any) -> dict[str, Any]:
    """The bundle's state. After a stall its next call is at the best point, and starts it."""
    start = {
        "progress.status": RUNNING,
        "progress.afresh": True,
        "progress.point": state["progress.best.point"],
        "progress.on_bounds": state["progress.best.on_bounds"],
        "progress.earlier_nit": state["progress.nit"],
    }
    state = state | {key: jnp.where(stalled, new, state[key]) for key, new in start.items()}
    (settings,) = states.saved_settings(like)
    shared = {key: state[key] for key in like if key in state and not key.startswith(_OWN)}
    return states.fitted(shared | own | {settings: state[states.saved_settings(state)[0]]}, like)


def _with(result: Result, own: dict[str, Any], begun: Any, until: Any) -> Result:
    own = own | {"begun": jnp.asarray(begun), "until": jnp.asarray(until)}
    entries = {_SECOND + key: entry for key, entry in own.items()}
    return dataclasses.replace(result, state=result.state | entries)


@jax.custom_jvp
def _with_tangents(carrier: Result, result: Result) -> Result:
    return result


@_with_tangents.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return primals[1], tangents[0]
