"""Compile a solve once, and run it so that Ctrl-C and the oracle's exceptions get through."""

import functools
import gc
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .._oracle.host import Bridge
from .._oracle.supplied import Supplied
from .._result import Result
from .._status import Status
from . import migration
from . import solve as solves
from . import state as states
from .progress import Bar
from .solve import Inputs, Plan

# A compiled loop cannot be interrupted, so outside `jit` it runs in stretches of about this long.
_STRETCH = 0.25
# A blank state up to this many bytes is kept for the next solve.
_KEPT = 1 << 20


def launch(plan: Plan, inputs: Inputs, limit: int, resume: Any) -> Result:
    # A program that closes over traced values is of no use later, and keeping it would leak them.
    program = _Program(plan) if plan.static.holds_tracers() else _program(plan)
    state = None
    if resume is not None:
        migration.format_of(resume, "resume")
        state = dict(resume)
    if program.bridge is not None:
        fun, args, _ = plan.static.merge(inputs.traced)
        program.bridge.prepare(fun, args, start=lambda: _first_point(plan, inputs))
    try:
        if state is not None:
            state = program.checked(inputs, state)
        if _interruptible(inputs):
            return program.in_stretches(inputs, limit, state)
        return program.at_once(inputs, limit, state)
    except (ValueError, jax.errors.JaxRuntimeError):
        program.raise_from_oracle()
        raise


def _interruptible(inputs: Inputs) -> bool:
    """Not while tracing; nor over several processes, whose clocks would cut other stretches."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() == outside and all(
        getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(inputs)
    )


def _first_point(plan: Plan, inputs: Inputs) -> Any:
    """Where the oracle is called first, as far as that is known while tracing."""

    def known(tree: Any) -> bool:
        return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))

    x0 = jax.tree.map(lambda a: a if known(a) else np.zeros(a.shape, a.dtype), inputs.x0)
    sides = inputs.sides if known(inputs.sides) else None
    inputs = Inputs(x0, [], sides, inputs.linear if known(inputs.linear) else [], None)
    with jax.core.eval_context():
        return plan.layout.unflatten(solves.start_point(plan.layout, inputs, plan.layout.eps).x0)


class _Program:
    """The compiled solves of one plan, with what they need on the host."""

    def __init__(self, plan: Plan) -> None:
        fun = plan.static.leaves[0] if plan.static.leaves else None
        hosted = isinstance(fun, Supplied) and fun.host
        self.plan = plan
        self.bridge = Bridge(plan.layout, plan.has_aux) if hosted else None
        bar = Bar() if plan.progress else None
        self.solve = jax.jit(functools.partial(solves.solve, plan, self.bridge, None))
        self.at_once = self.solve
        if bar is not None:
            self.at_once = jax.jit(functools.partial(solves.solve, plan, self.bridge, bar))
        self.shapes = jax.jit(functools.partial(solves.blank_state, plan, self.bridge))
        self.belongs = jax.jit(functools.partial(solves.belongs, plan, self.bridge))
        # Both are by the shapes of the inputs.
        self.blanks: dict[Any, Any] = {}
        self.stretches: dict[Any, int] = {}

    def raise_from_oracle(self) -> None:
        if self.bridge is not None:
            self.bridge.raise_pending()

    def checked(self, inputs: Inputs, state: dict[str, Any]) -> dict[str, Any]:
        """A state that is safe to go on from. Traced values cannot raise, and so start afresh."""
        state = states.fitted(state, self.shapes.eval_shape(inputs))
        belongs = self.belongs(inputs, state)
        if isinstance(belongs, jax.core.Tracer):
            return states.discarded(state, keep=belongs)
        if not belongs:
            raise ValueError(
                "resume is the state of another fun, or of other args, bounds or constraints. "
                "To start a new problem from an old solution, pass it as x0."
            )
        return state

    def in_stretches(self, inputs: Inputs, limit: int, state: Any) -> Result:
        leaves, structure = jax.tree.flatten(inputs)
        key = structure, tuple(map(jax.typeof, leaves)), jax.dtypes.canonicalize_dtype(float)
        nfev, stretch = (
            0 if state is None else int(state["progress.nfev"]),
            self.stretches.get(key, 1),
        )
        state = state or self.blanks.get(key) or self._blank(key, inputs)
        if any(isinstance(leaf, np.ndarray) and leaf.nbytes > _KEPT for leaf in leaves):
            inputs = jax.device_put(inputs)
        bar = Bar() if self.plan.progress else None
        try:
            while True:
                began, goal = time.perf_counter(), min(nfev + stretch, limit)
                if self.bridge is None:
                    result = self.solve(inputs, goal, state)
                else:
                    result = self.bridge.quietly(self.solve, inputs, goal, state)
                calls = int(result.nfev) - nfev
                nfev += calls
                if bar is not None:
                    bar.advance(calls, result.fun)
                # A host oracle's time per call says nothing about its next call.
                if self.bridge is None and calls > 0:
                    pace = calls * _STRETCH / (time.perf_counter() - began)
                    # Early calls may be the cheap ones, so a stretch grows step by step.
                    stretch = self.stretches[key] = max(1, min(int(pace), 8 * stretch))
                status = int(result.status)
                # A converged solve may still owe its last call, on the bounds.
                going = status == Status.MAX_EVALS or (status == Status.CONVERGED and nfev == goal)
                if nfev >= limit or not going:
                    return result
                state = result.state
        finally:
            if bar is not None:
                bar.close()

    def _blank(self, key: Any, inputs: Inputs) -> Any:
        """Zeros in place of a state, so that first and later stretches share one compilation."""
        shapes = self.shapes.eval_shape(inputs)
        blank = {name: np.zeros(s.shape, s.dtype) for name, s in shapes.items()}
        if sum(array.nbytes for array in blank.values()) <= _KEPT:
            blank = self.blanks[key] = jax.device_put(blank)
        return blank


@functools.lru_cache(maxsize=128)
def _program(plan: Plan) -> _Program:
    if _short_of_memory_maps():
        _program.cache_clear()
        gc.collect()
    return _Program(plan)


def _short_of_memory_maps() -> bool:
    """A solve that is not fused holds a thousand, and XLA crashes when Linux allows no more."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > allowed // 2
    except OSError:
        return False
