"""A sound stop for methods whose own test is a heuristic, or rests on a promise.

While the method runs, its cuts are only stored. Once it has no more to gain, proximal bundle steps
from the best point put the shared stopping test to it. They either confirm the point, or find a
clearly lower one, from which the method starts again.
"""

import abc
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import norm, select
from ..._core.branches import either
from ..._core.problem import Answer, Minorant, Problem
from ..._core.stored import stored
from ..._metrics.base import Diagonal
from ..._model import model as models
from ..._model.model import Candidate, Model
from ..._status import Status, first_status
from .base import Method, Proposal, Report

Inner = TypeVar("Inner")

# A gain of this many tolerances refutes the method's stop.
_REFUTED = 20


class Move(NamedTuple):
    """What the method wants next."""

    point: Array
    exhausted: Array  # it has no more to gain, so `point` is void
    certified: Array | bool = False  # a sound test of its own holds
    minorant: Minorant | None = None
    weights: Array | None = None  # its multipliers, if it uses the stored cuts


@stored("inner model confirming claim metric t candidate minorant")
class State(NamedTuple):
    inner: Any
    model: Model  # centred at the best point
    confirming: Array
    claim: Array  # the value at which the method stopped
    metric: Diagonal
    t: Array
    candidate: Candidate
    minorant: Minorant


class Confirmed(Method[State], Generic[Inner]):
    """Subclasses write `_start`, `_move` and `_learn` on a state of their own."""

    @abc.abstractmethod
    def _start(self, problem: Problem, answer: Answer, model: Model, last: Inner | None) -> Inner:
        """Begin at x0, or again after the run `last` stopped too early."""

    @abc.abstractmethod
    def _move(self, problem: Problem, inner: Inner, model: Model) -> tuple[Inner, Move]: ...

    @abc.abstractmethod
    def _learn(self, problem: Problem, inner: Inner, answer: Answer, model: Model) -> Inner:
        """Take in the answer, which `model` holds already."""

    def _capacity(self, problem: Problem) -> int | None:
        return None

    def _init(self, problem: Problem, answer: Answer) -> State:
        metric = Diagonal(jnp.ones_like(answer.point))
        model = models.start(problem, answer, metric, self._capacity(problem))
        candidate = models.no_candidate(answer)
        return State(
            inner=self._start(problem, answer, model, None),
            model=model,
            confirming=jnp.asarray(False),
            claim=answer.value,
            metric=metric,
            t=jnp.zeros_like(answer.value),
            candidate=candidate,
            minorant=models.minorant(model, candidate),
        )

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        def own(state: State) -> tuple[State, Array, Array]:
            inner, move = self._move(problem, state.inner, state.model)
            bundle = state.model.bundle
            # Without multipliers the oldest cut is the one to be evicted.
            weights = jnp.zeros_like(bundle.weights) if move.weights is None else move.weights
            certified = jnp.asarray(move.certified)
            metric, t = _first_trial(problem, state.model)
            state = state._replace(
                inner=inner,
                model=state.model._replace(bundle=bundle._replace(weights=weights)),
                confirming=(move.exhausted | ~jnp.isfinite(move.point).all()) & ~certified,
                claim=state.model.centre.value,
                metric=metric,
                t=t,
                minorant=state.minorant if move.minorant is None else move.minorant,
            )
            point = jnp.where(certified, state.model.centre.point, move.point)
            return state, point, first_status((certified, Status.CONVERGED))

        def confirm(state: State) -> tuple[State, Array, Array]:
            model, candidate = models.candidate(problem, state.model, state.metric, state.t)
            minorant = models.minorant(model, candidate)
            state = state._replace(
                model=model, t=candidate.t, candidate=candidate, minorant=minorant
            )
            return state, candidate.point, candidate.status

        state, point, status = either(
            state.confirming, lambda s: (s, s.model.centre.point, first_status()), own, state
        )
        state, point, status = either(
            state.confirming, confirm, lambda s: (s, point, status), state
        )
        return state, Proposal(point, status, state.model.descents)

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        descent = answer.finite & (answer.value < state.model.centre.value)
        model = models.observe(problem, state.model, answer, descent)
        gain = state.claim - model.centre.value
        refuted = descent & (gain > _REFUTED * models.accuracy(problem, model).aim)
        inner = select(
            state.confirming,
            select(refuted, self._start(problem, answer, model, state.inner), state.inner),
            self._learn(problem, state.inner, answer, model),
        )
        bolder = models.descends(state.model, state.candidate, answer, 0.5)
        return state._replace(
            inner=inner,
            model=model,
            confirming=state.confirming & ~refuted,
            t=jnp.where(bolder, 4 * state.t, state.t),
        )

    def _report(self, problem: Problem, state: State) -> Report:
        return Report(state.minorant, state.model.bundle)


def _first_trial(problem: Problem, model: Model) -> tuple[Diagonal, Array]:
    """A scalar metric in the units of the slopes, and a t that predicts a few tolerances."""
    point, _, slope = model.centre
    steepest = norm(model.gauge.steepest)
    size = jnp.where(norm(slope) > 0, norm(slope), jnp.where(steepest > 0, steepest, 1))
    t = jnp.maximum(
        _REFUTED * models.accuracy(problem, model).aim, problem.eps * size * norm(point)
    )
    return Diagonal(jnp.full_like(point, 1 / size)), jnp.where(t > 0, t, problem.tol * size)


def lost(problem: Problem, step: Array, point: Array) -> Array:
    """Whether rounding swallows a step from the point."""
    return (jnp.abs(step) <= 2 * problem.eps * jnp.abs(point)).all()
