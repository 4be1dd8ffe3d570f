"""The subgradient method (Lemarechal 1989, section 5.1)."""

import dataclasses
import math
from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import counter, norm, ratio, select
from .._core.problem import Answer, Minorant, Problem
from .._core.stored import stored
from .._model import bundle as bundles
from .._model import gauge as gauges
from .._model import trial
from .._model.bundle import Bundle
from .._model.gauge import Gauge
from .._status import Status, first_status
from .parts.base import Method, Proposal, Report, check_choice, check_real


@stored("bundle total")
class Average(NamedTuple):
    """The running mean of the aux outputs: one merged cut and the newest."""

    bundle: Bundle
    total: Array  # of the weights


@stored("iterate best proposal gauge scale k damping descents average")
class State(NamedTuple):
    iterate: Minorant  # the last finite answer; its slope lacks what the bounds block
    best: Minorant
    proposal: Array
    gauge: Gauge
    scale: Array  # t_0
    k: Array
    damping: Array  # below 1 after values that are not finite
    descents: Array
    average: Average | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Subgradient(Method[State]):
    """Steps of length t_k against the subgradient, projected on the bounds.

    Only the rule "polyak" has an optimality test. The others always end with `MAX_EVALS`.

    Attributes:
        rule: "diminishing" is t_k = step / (k + 1)^(3/4), an instance of (5.9), and the only rule
            that can recover a primal. "geometric" is t_k = step decay^k, (5.10). "polyak" is
            t_k = relaxation (f - optimum) / |g|, (5.12).
        step: The first length. By default it is guessed from the first call, and then raised to
            the distance from x0 to the best point.
        decay: The ratio of the geometric rule, between 0 and 1.
        optimum: The minimal value, which "polyak" needs. Success means that it was reached. A
            value clearly below it refutes it, and the diminishing rule takes over.
        relaxation: The factor of "polyak", between 0 and 2.
    """

    rule: str = "diminishing"
    step: float | None = None
    decay: float = 0.995
    optimum: float | None = None
    relaxation: float = 1.0

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, ("diminishing", "geometric", "polyak"))
        if self.step is not None:
            check_real("step", self.step)
        check_real("decay", self.decay, below=1)
        check_real("relaxation", self.relaxation, below=2)
        if (self.optimum is None) == (self.rule == "polyak"):
            raise ValueError('optimum is needed by rule="polyak", and used by no other rule')
        if self.optimum is not None:
            check_real("optimum", self.optimum, above=-math.inf)

    def _honours(self) -> Collection[str]:
        return ("bounds", "recover_primal") if self.rule == "diminishing" else ("bounds",)

    def _init(self, problem: Problem, answer: Answer) -> State:
        iterate = _iterate(problem, answer.point, answer)
        zero = jnp.zeros_like(answer.value)
        guess = gauges.first_length(problem, answer._replace(slope=iterate.slope))
        return State(
            iterate=iterate,
            best=iterate,
            proposal=answer.point,
            gauge=gauges.start(answer),
            scale=guess if self.step is None else zero + float(self.step),
            k=counter(),
            damping=zero + 1,
            descents=counter(),
            average=None if answer.primal is None else Average(bundles.start(answer, 2), zero),
        )

    def _length(self, problem: Problem, state: State) -> Array:
        k = state.k.astype(state.scale.dtype)
        if self.rule == "geometric":
            return state.scale * float(self.decay) ** k
        diminishing = state.scale / (k + 1) ** 0.75
        if self.optimum is None:
            return diminishing
        gap = state.iterate.value - float(self.optimum)
        polyak = float(self.relaxation) * ratio(gap, norm(state.iterate.slope))
        return jnp.where(self._against_optimum(problem, state)[1], diminishing, polyak)

    def _against_optimum(self, problem: Problem, state: State) -> tuple[Array, Array]:
        """Whether the best value meets `optimum`, and whether it refutes it."""
        if self.optimum is None:
            return jnp.asarray(False), jnp.asarray(False)
        levels = gauges.accuracy(problem, state.gauge, *state.best)
        gap = state.best.value - float(self.optimum)
        refuted = gap < -10 * levels.acceptable
        return (gap <= levels.aim) & ~refuted, refuted

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        point, _, slope = state.iterate
        length = state.damping * self._length(problem, state)
        point = trial.clip(problem, point - length * ratio(slope, norm(slope)))
        status = first_status(
            (self._against_optimum(problem, state)[0], Status.CONVERGED),
            (state.damping < problem.eps**2, Status.NOT_FINITE),
        )
        return state._replace(proposal=point), Proposal(point, status, state.descents)

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        iterate = _iterate(problem, state.proposal, answer)
        better = answer.value < state.best.value
        best = select(better, iterate, state.best)
        travel = norm(best.point - problem.x0)
        moved = state._replace(
            iterate=iterate,
            best=best,
            gauge=gauges.update(state.gauge, answer),
            scale=jnp.maximum(state.scale, travel) if self.step is None else state.scale,
            k=state.k + 1,
            damping=jnp.minimum(2 * state.damping, 1),
            descents=state.descents + better.astype(jnp.int32),
        )
        if state.average is not None:
            # Under the weights t_k / |g_k| the slopes telescope to the way travelled, so their
            # mean tends to zero. The factor k keeps that, and forgets the poor start.
            weight = moved.k.astype(travel.dtype) * self._length(problem, moved)
            weight = ratio(weight, norm(iterate.slope), jnp.inf)
            moved = moved._replace(average=_include(state.average, answer, weight))
        return select(answer.finite, moved, state._replace(damping=state.damping / 4))

    def _report(self, problem: Problem, state: State) -> Report:
        return Report(bundle=None if state.average is None else state.average.bundle)


def _iterate(problem: Problem, proposal: Array, answer: Answer) -> Minorant:
    """The cut, less the entries of its slope that push against a bound and would shorten steps."""
    slope = answer.slope
    if problem.box is not None:
        blocked = jnp.where(slope > 0, proposal <= problem.box.lower, proposal >= problem.box.upper)
        slope = jnp.where(blocked, 0, slope)
    return Minorant(answer.point, answer.value, slope)


def _include(average: Average, answer: Answer, weight: Array) -> Average:
    """Add an answer to the mean. One of infinite weight is optimal by itself and replaces it."""
    exact = jnp.isinf(weight)
    total = average.total + jnp.where(exact, 0, weight)
    share = jnp.where(exact, 1, ratio(weight, total, 1))
    bundle = bundles.add(average.bundle, answer)
    weights = jnp.where(bundle.weights > 0, 1 - share, share)
    return Average(bundle._replace(weights=weights), total)
