"""Kelley's cutting-plane method on a box (Lemarechal 1989, (5.19))."""

import abc
import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from .._core.arrays import counter, dot, ratio, select
from .._core.problem import Answer, Box, Minorant, Problem
from .._core.stored import stored
from .._model import bundle as bundles
from .._model import gauge as gauges
from .._model import lowest
from .._model.bundle import Bundle
from .._model.gauge import Gauge
from .._model.subproblem import Planes
from .._status import Status, first_status
from .parts.base import Method, Proposal, Report, check_count


@stored("bundle basis basic trusted best lower gauge last trust gap idle descents")
class State(NamedTuple):
    bundle: Bundle
    basis: Array
    basic: Array
    trusted: Array  # false while the only cut is that of x0, where autodiff may have lied
    best: Minorant
    lower: Array  # bounds f on the box from below
    gauge: Gauge
    last: Array  # the point of the last call
    trust: Array  # the share of the box, around the best point, left by values that are not finite
    gap: Array  # when it last fell noticeably
    idle: Array  # calls since then
    descents: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Localization(Method[State]):
    """The methods that cut a box down, and stop when the model's minimum meets the best value.

    They differ in where they call the oracle next.
    """

    capacity: int | None = None

    def __post_init__(self) -> None:
        check_count("capacity", self.capacity, 3)

    @abc.abstractmethod
    def _place(self, planes: Planes, room: Box, vertex: Array, last: Array) -> Array:
        """The next point, given the model's minimizer and the last point; all less the best."""

    def _honours(self) -> Collection[str]:
        return ("bounds", "recover_primal")

    def _check_bounds(self, sides: Any) -> None:
        """Refuse an infinite side that is known before the solve. A traced one is NOT_FINITE."""
        known = (side for side in jax.tree.leaves(sides) if not isinstance(side, Tracer))
        if not all(np.isfinite(side).all() for side in known):
            raise ValueError(f"{type(self).__name__} needs bounds that are finite on every side")

    def _check(self, problem: Problem) -> None:
        name = type(self).__name__
        if problem.box is None:
            raise ValueError(f"{name} needs bounds: a box with finite sides")
        if not problem.convex:
            raise ValueError(f"{name} needs convex=True: its lower bound holds for no other f")
        if self.capacity is not None and self.capacity < problem.size + 2:
            raise ValueError(
                f"capacity must be at least {problem.size + 2}, the number of variables plus 2"
            )

    def _init(self, problem: Problem, answer: Answer) -> State:
        n, one = problem.size, jnp.ones_like(answer.value)
        bundle = bundles.start(answer, self.capacity or min(32 + 16 * n, 512 + 2 * n))
        return State(
            bundle=bundle,
            basis=lowest.first_basis(answer.slope, 0),
            basic=bundle.used,
            trusted=jnp.asarray(False),
            best=answer.cut,
            lower=-jnp.inf * one,
            gauge=gauges.start(answer),
            last=answer.point,
            trust=one,
            gap=jnp.inf * one,
            idle=counter(),
            descents=counter(),
        )

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        assert problem.box is not None
        bundle, (x, value, _) = state.bundle, state.best
        errors, rounding = bundles.errors(bundle, x, value)
        # A cut above f shows noise in the oracle, and is lowered by as much again.
        planes = Planes(bundle.cuts.slope, jnp.abs(errors) + rounding, bundle.used)
        box = Box(problem.box.lower - x, problem.box.upper - x)
        span = state.trust * (box.upper - box.lower)
        room = Box(jnp.maximum(box.lower, -span), jnp.minimum(box.upper, span))
        vertex = lowest.solve(planes, room, state.basis)

        # Any mean of cuts bounds f from below, so the bound does not rely on an exact solve.
        slope = dot(vertex.weights, planes.slopes)
        fall = dot(vertex.weights, planes.errors) - dot(slope, jnp.where(slope > 0, *box))
        lower = jnp.where(state.trusted, value - fall, -jnp.inf)
        gap, levels = value - lower, gauges.accuracy(problem, state.gauge, *state.best)
        fell = gap < state.gap - jnp.maximum(levels.rounding, levels.aim / 100)
        idle = jnp.where(fell, 0, state.idle + 1)
        stalled = idle > 100 + 20 * problem.size
        status = first_status(
            (~jnp.isfinite(span).all(), Status.NOT_FINITE),
            (gap <= jnp.where(stalled, 10 * levels.acceptable, levels.aim), Status.CONVERGED),
            ((stalled & (state.trust < 1)) | (state.trust < problem.eps**2), Status.NOT_FINITE),
            (stalled, Status.PRECISION_LIMIT),
        )
        state = state._replace(
            bundle=bundle._replace(weights=vertex.weights),
            basis=vertex.basis,
            basic=vertex.basic,
            lower=lower,
            gap=jnp.where(fell, gap, state.gap),
            idle=idle,
        )
        point = x + self._place(planes, room, vertex.step, state.last - x)
        return state, Proposal(point, status, state.descents)

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        assert problem.box is not None
        # A plane of the basis must not be evicted, even where its multiplier is zero.
        kept = state.bundle._replace(weights=state.basic.astype(answer.value.dtype))
        bundle, basis = select(
            state.trusted,
            (bundles.add(kept, answer), state.basis),
            (bundles.start(answer, kept.capacity, doubt=0), lowest.first_basis(answer.slope, 0)),
        )
        better = answer.value < state.best.value
        moved = state._replace(
            bundle=bundle,
            basis=basis,
            trusted=jnp.asarray(True),
            best=select(better, answer.cut, state.best),
            gauge=gauges.update(state.gauge, answer),
            last=answer.point,
            trust=jnp.minimum(1.25 * state.trust, 1),
            idle=jnp.where(better & (state.trust < 1), 0, state.idle),
            descents=state.descents + better.astype(jnp.int32),
        )
        width = problem.box.upper - problem.box.lower
        extent = ratio(jnp.abs(answer.point - state.best.point), width).max()
        return select(
            answer.finite, moved, state._replace(trust=jnp.minimum(extent, state.trust) / 2)
        )

    def _report(self, problem: Problem, state: State) -> Report:
        x = state.best.point
        return Report(Minorant(x, state.lower, jnp.zeros_like(x)), state.bundle)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CuttingPlane(Localization):
    """Call the oracle where the model of all cuts is lowest.

    It needs `convex=True` and finite `bounds`. At any exit, `fun - error` of the result is a
    lower bound on the minimum.

    Attributes:
        capacity: The number of cuts kept, at least n + 2. The default is about 16 n.
    """

    def _place(self, planes: Planes, room: Box, vertex: Array, last: Array) -> Array:
        return vertex
