"""Run one method: step by step from Python, or under a transformation as one compiled loop."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from .._core.tracing import is_eager
from .._execute.cache import cached
from .._oracle.objective import Oracle
from .._result import Result
from . import solve, stepping
from .call import Call
from .driver import Saved
from .plan import Inputs, Plan
from .progress import Bar


class Launch:
    """A call with its method, ready to run."""

    def __init__(self, call: Call) -> None:
        self.call = call
        self._oracle, self._data = call.oracle()

    def run(self, saved: Saved | None, limit: Any, progress: bool) -> Result:
        """Go on from `saved`, or from x0, until the method stops or `limit` calls are made in all.

        The state of the result is a `Saved`.
        """
        call, oracle, data = self.call, self._oracle, self._data
        leaves = jax.tree.leaves((call.inputs, data, saved))
        if is_eager() and all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves):
            if call.host is not None:  # which is called directly, and needs no ticket
                data = data[: len(data) - len(call.host.arrays) - 1]
            bar, arrays = Bar() if progress else None, (call.inputs, data, call.given, saved, limit)
            traced = call.objective, call.data
            return stepping.run(call.plan, oracle.answer, call.host, bar, *arrays, traced)
        try:
            result = self._at_once(saved, limit, progress)
            if oracle.line is not None and oracle.line.host is None:
                _await(result.nfev)
            return result
        except (ValueError, jax.errors.JaxRuntimeError):
            if call.host is not None and (error := call.host.error) is not None:
                raise error from error.__cause__
            raise

    def _at_once(self, saved: Saved | None, limit: Any, progress: bool) -> Result:
        call = self.call
        arrays = call.inputs, self._data, call.given, saved, limit
        if self._oracle.answer is call.objective:
            return self._compiled(solve.solve, progress)(*arrays)
        # The loop is shared, but derivatives must come from the rules that `fun` has now.
        end = self._compiled(solve.constant, progress)(*arrays)
        hosted = call.host.arrays if call.host else ()
        return solve.attach(end, call.objective, [*call.data, *hosted])

    def shapes(self) -> Saved:
        """The shapes of the state, which most methods share between all functions."""
        plan, inputs, oracle = self.call.plan, self.call.inputs, self._oracle
        reply = cached(_tracer, solve.blank_reply, oracle, keep=oracle.reusable)
        state = cached(_tracer, solve.blank_state, plan, _key(inputs), keep=inputs.reusable)
        return state.eval_shape(inputs, reply.eval_shape(self._data, self.call.flat_type))

    def belongs(self, saved: Saved) -> Array:
        """Whether the state is one of this problem."""
        return self._compiled(solve.belongs)(self.call.inputs, self._data, self.call.given, saved)

    def _compiled(self, fun: Callable[..., Any], *progress: bool) -> Any:
        plan, oracle, inputs = self.call.plan, self._oracle, self.call.inputs
        # Options that are equal, as 1 and 1.0 are, may be spelled differently in the state.
        key = fun, plan, oracle, progress, plan.settings(), _key(inputs)
        return cached(_jit, *key, keep=oracle.reusable and inputs.reusable)


def _key(inputs: Inputs) -> Hashable:
    """`jit` would keep the code for every program and shape that it has met."""
    leaves, structure = jax.tree.flatten(inputs)
    return structure, tuple(map(np.shape, leaves))


def _tracer(fun: Callable[..., Any], first: Any, *_: Any) -> Any:
    return jax.jit(functools.partial(fun, first))


def _jit(fun: Callable[..., Any], plan: Plan, oracle: Oracle, progress: Any, *_: Any) -> Any:
    bar = [Bar() if wanted else None for wanted in progress]
    return jax.jit(functools.partial(fun, plan, oracle, *bar))


def _await(nfev: Array) -> None:
    """Wait for a solve, or for all of a batch."""

    @custom_vmap
    def total(count: Array) -> Array:
        return count

    total.def_vmap(lambda size, batched, count: (total(count.sum()), False))
    jax.block_until_ready(total(nfev))
