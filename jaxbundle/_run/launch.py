"""Run a call: step by step from Python, or under a transformation as one compiled loop."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_batching import custom_vmap

from .._core.tracing import is_eager, is_traced
from .._oracle.objective import Oracle
from .._result import Result
from . import migration, solve, stepping
from . import state as states
from .cache import cached
from .call import Call
from .plan import Plan
from .progress import Bar, require_tqdm


# The guard is for transfers by mistake. A solve reads its status and sends its limits on purpose.
@jax.transfer_guard("allow")
def launch(call: Call, limit: Any, resume: Any, progress: bool) -> Result:
    """Go on from `resume`, or from x0, until the method stops or `limit` calls are made in all."""
    if progress:
        require_tqdm()
    oracle, data = call.oracle()
    state = None if resume is None else _checked(call, oracle, data, resume)
    return run(call, oracle, data, state, limit, progress)


def run(
    call: Call, oracle: Oracle, data: list[Any], state: Any, limit: Any, progress: bool
) -> Result:
    """`launch`, from a state that is known to fit."""
    leaves = jax.tree.leaves((call.inputs, data, state))
    if is_eager() and all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves):
        return stepping.run(call, oracle, data, state, limit, Bar() if progress else None)
    try:
        result = _at_once(call, oracle, data, state, limit, progress)
        if oracle.line is not None and oracle.line.host is None:
            _await(result.nfev)
        return result
    except (ValueError, jax.errors.JaxRuntimeError):
        if call.host is not None and (error := call.host.error) is not None:
            raise error from error.__cause__
        raise


def _at_once(
    call: Call, oracle: Oracle, data: list[Any], state: Any, limit: Any, progress: bool
) -> Result:
    arrays = call.inputs, data, call.given, state, limit
    if oracle.answer is call.objective:
        return _compiled(solve.solve, call, oracle, progress)(*arrays)
    # The loop is shared, but derivatives must come from the rules that `fun` has now.
    end = _compiled(solve.constant, call, oracle, progress)(*arrays)
    return solve.attach(end, call.objective, [*call.data, *(call.host.arrays if call.host else ())])


def _compiled(fun: Callable[..., Any], call: Call, oracle: Oracle, *progress: bool) -> Any:
    keep = oracle.reusable and call.inputs.reusable
    # Options that are equal, as 1 and 1.0 are, may be spelled differently in the state.
    return cached(_jit, fun, call.plan, call.plan.settings(), oracle, *progress, keep=keep)


def _jit(fun: Callable[..., Any], plan: Plan, _: str, oracle: Oracle, *progress: bool) -> Any:
    bar = [Bar() if wanted else None for wanted in progress]
    return jax.jit(functools.partial(fun, plan, oracle, *bar))


def state_shapes(call: Call, oracle: Oracle, data: list[Any]) -> dict[str, Any]:
    return _compiled(solve.blank_state, call, oracle).eval_shape(call.inputs, data)


def _checked(call: Call, oracle: Oracle, data: list[Any], resume: Any) -> dict[str, Any]:
    """A state that is safe to go on from. Traced values cannot raise, and so start afresh."""
    migration.format_of(resume, "resume")
    state = states.fitted(dict(resume), state_shapes(call, oracle, data))
    belongs = _compiled(solve.belongs, call, oracle)(call.inputs, data, call.given, state)
    if is_traced(belongs):
        return states.discarded(state, keep=belongs)
    if not belongs:
        raise ValueError(
            "resume is the state of another fun, or of other args, bounds or constraints. "
            "To start a new problem from an old solution, pass it as x0."
        )
    return state


def _await(nfev: Array) -> None:
    """Wait for a solve, or for all of a batch."""

    @custom_vmap
    def total(count: Array) -> Array:
        return count

    total.def_vmap(lambda size, batched, count: (total(count.sum()), False))
    jax.block_until_ready(total(nfev))
