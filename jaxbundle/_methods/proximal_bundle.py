"""The proximal bundle method, the default."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import blank, counter, dot, norm, ratio, select
from .._metrics import updates
from .._metrics.base import Dense, Diagonal
from .._model import model as models
from .._model.model import Candidate, Model, T
from .._problem import Answer, Problem
from .base import Method, Proposal, Report, check_choice, check_count, check_real


class State(NamedTuple):
    model: Model
    metric: Any
    t: Array
    candidate: Candidate
    streak: Array  # descent steps in a row, or minus the null steps in a row


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProximalBundle(Method[State]):
    capacity: int | None = None
    metric: str = "auto"
    noise: float = 0.0

    def __post_init__(self) -> None:
        check_count("capacity", self.capacity, 2)
        check_choice("metric", self.metric, ("auto", "scalar", "bfgs", "lbfgs", "hessian"))
        if self.noise != 0:
            check_real("noise", self.noise)

    def _honours(self) -> Collection[str]:
        return ("bounds", "constraints", "recover_primal")

    def _init(self, problem: Problem, answer: Answer) -> State:
        factor = jnp.full_like(answer.point, ratio(1, norm(answer.slope), 1))
        metric = Dense(jnp.diag(factor)) if self.metric == "bfgs" else Diagonal(factor)
        model = models.start(problem, answer, metric, self.capacity)
        t = models.first_step_size(problem, answer, metric)
        return State(model, metric, t, models.no_candidate(answer), counter())

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        model, candidate = models.candidate(problem, state.model, state.metric, state.t, self.noise)
        state = state._replace(model=model, candidate=candidate, t=candidate.t)
        return state, Proposal(candidate.point, candidate.status, model.descents)

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        model, metric, t, candidate, streak = state
        descent = models.descends(model, candidate, answer, T("M", 0.1))
        centre = model.centre
        s, v = answer.point - centre.point, answer.slope - centre.slope
        quality = (centre.value - answer.value) / candidate.decrease
        fit = 1 / (2 * jnp.maximum(1 - quality, 0.05))
        error = centre.value - answer.value + dot(answer.slope, s)
        up = jnp.where(quality >= 0.5, fit, jnp.where(streak >= 3, 2, 1))
        down = jnp.where(
            (error > 10 * candidate.decrease) & (streak < -2), jnp.maximum(fit, 0.1), 1
        )
        new_t = t * jnp.where(descent, up, down)
        learns = answer.finite & ~candidate.recheck & (candidate.decrease > 0)
        streak = jnp.where(descent, jnp.maximum(streak, 0) + 1, jnp.minimum(streak, 0) - 1)
        t = jnp.where(learns, new_t, t)
        t = jnp.where((t == 0) & answer.finite, models.first_step_size(problem, answer, metric), t)
        return State(models.observe(problem, model, answer, descent), metric, t, candidate, streak)

    def _report(self, problem: Problem, state: State) -> Report:
        return Report(
            models.minorant(state.model, state.candidate), state.model.bundle, state.model.normals
        )
