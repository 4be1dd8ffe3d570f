"""Meet nonlinear constraints by an exact penalty around another method."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.arrays import counter, dot, norm, ratio, select
from ..._core.branches import either
from ..._core.problem import Answer, Problem, shortfall
from ..._core.stored import stored
from ..._model.gauge import magnitude
from ..._status import RUNNING, Status, first_status
from .base import Manner, Method, Proposal, Report, overtaken

# The most times that the weight may fall, and the most calls that one restoration may take.
_FALLS, _RESTORATION = 4, 40
# The largest factor of one raise. Where the violation is flat, the balance has no limit.
_LEAP = 100
# A violation that has fallen by less than this share has not changed.
_LEVEL = 1e-3
# The calls of a survey, and the factor by which its steps shrink: from the size of x to 1e-6 of it.
_SURVEY, _SHRINKING = 22, 0.5


@stored("value floor falls fruitless excess steepness")
class Weight(NamedTuple):
    value: Array  # 0 until a constraint is first violated
    floor: Array  # any less has proved too little
    falls: Array
    fruitless: Array  # raises in a row that brought feasibility no nearer
    excess: Array  # at the last raise
    steepness: Array  # of that excess


@stored(
    "inner weight lowest last first_value feasible_value restart verdict restoring",
    "earlier_descents descents",
)
class State(NamedTuple):
    inner: Any
    weight: Weight
    lowest: Answer  # where the penalized value is least
    last: Answer
    first_value: Array
    feasible_value: Array  # the least value at a feasible point
    restart: Array  # the next answer starts the inner method afresh
    # The status of the inner method, which rests once it has stopped; or INFEASIBLE in a survey.
    verdict: Array
    restoring: Array  # calls since then, to restore feasibility or for a survey
    earlier_descents: Array
    descents: Array


def _excess(answer: Answer) -> tuple[Array, Array]:
    assert answer.excess is not None and answer.excess_slope is not None
    return answer.excess, answer.excess_slope


def _penalized(answer: Answer, weight: Array) -> Answer:
    excess, normal = _excess(answer)
    value, slope = answer.value + weight * excess, answer.slope + weight * normal
    finite = answer.finite & jnp.isfinite(value) & jnp.isfinite((slope * slope).sum())
    terms = answer.terms and answer.terms._replace(
        value=answer.terms.value.at[-1].add(weight * excess),
        slope=answer.terms.slope.at[-1].add(weight * normal),
    )
    return answer._replace(value=value, slope=slope, finite=finite, terms=terms)


def _balance(answer: Answer) -> Array:
    """Return the weight at which the violation is as steep as the objective."""
    steepness = norm(answer.slope)
    return ratio(jnp.where(steepness > 0, steepness, 1), norm(_excess(answer)[1]), 1)


def _restored(answer: Answer) -> Array:
    """Return the nearest point that meets the linearization of the most violated constraint."""
    excess, normal = _excess(answer)
    return answer.point - ratio(excess, norm(normal)) * ratio(normal, norm(normal))


def _adapted(
    problem: Problem, weight: Weight, lowest: Answer, failed: Array, running: Array
) -> Weight:
    """Return the next weight. `failed` says that the penalty's minimizer is infeasible."""
    (excess, normal), balance = _excess(lowest), _balance(lowest)
    steepness, stuck = norm(normal), excess > weight.excess / 2
    # With a weight below the balance the penalty may have no minimum, so do not wait for one.
    sliding = weight.value < jnp.where(stuck, balance, balance / 10)
    sliding &= running & (shortfall(problem, lowest) > 0)
    # Far above it, the steps along a curved constraint become tiny.
    lower = jnp.maximum(3 * balance, weight.floor)
    falls = running & (steepness > 0) & (weight.value > 30 * lower) & (weight.falls < _FALLS)
    levelling = (excess > (1 - _LEVEL) * weight.excess) & (steepness < weight.steepness / 2)
    fruitless = jnp.where(stuck, weight.fruitless + (failed | levelling).astype(jnp.int32), 0)
    higher = jnp.where(failed, 10 * weight.value, jnp.minimum(3 * balance, _LEAP * weight.value))
    floor = jnp.where(failed, higher, weight.floor)
    return select(
        failed | sliding,
        Weight(higher, floor, weight.falls, fruitless, excess, steepness),
        select(falls, weight._replace(value=lower, falls=weight.falls + 1), weight),
    )


def _surveyed(x: Array, call: Array) -> Array:
    """Return a point in an irregular direction from x, which is nearer at each call."""
    turns = jnp.arange(1, x.size + 1, dtype=x.dtype) * (call + 1).astype(x.dtype)
    return x + _SHRINKING ** (call - 1).astype(x.dtype) * (1 + jnp.abs(x)) * jnp.sin(turns**2)


def _escaped(old: Answer, new: Answer) -> Weight:
    """Return the weight with which to start again from a less violated point, never to return."""
    (excess, normal), gain = _excess(new), _excess(old)[0] - _excess(new)[0]
    floor = 3 * ratio(jnp.maximum(new.value - old.value, 0), gain)
    value = jnp.maximum(3 * _balance(new), floor)
    return Weight(value, floor, counter(), counter(), excess, norm(normal))


@dataclasses.dataclass(frozen=True)
class ExactPenalty(Method[State]):
    """Minimize f + weight * (the largest violation), and raise the weight until that is feasible.

    Beyond the sum of the Lagrange multipliers the penalty has the constrained minimizers. Whatever
    the weight, a feasible point whose value is the least of the penalty is optimal. The inner
    method ends near such a point, and Newton steps on the violation restore the last digits of
    feasibility.

    No weight moves the inner method off a maximum or a saddle of the violation. So a survey comes
    before the verdict INFEASIBLE: it calls at the least violated point seen, and then at points all
    around. The solve starts again from the first one that is clearly less violated.
    """

    method: Method

    def _needs(self) -> Collection[str]:
        return self.method._needs()

    def _reads(self) -> bool:
        return self.method._reads()

    def _manner(self) -> Manner:
        return self.method._manner()

    def _check(self, problem: Problem) -> None:
        self.method._check(self._inner(problem, None))

    def _inner(self, problem: Problem, weight: Array | None) -> Problem:
        objective = problem.objective and dataclasses.replace(problem.objective, penalty=weight)
        # The promise of convexity is about the objective; a constraint may break it.
        return dataclasses.replace(problem, convex=False, objective=objective)

    def _init(self, problem: Problem, answer: Answer) -> State:
        weight = jnp.where(_excess(answer)[0] > 0, 3 * _balance(answer), 0)
        zero, infinity = jnp.zeros_like(weight), jnp.full_like(weight, jnp.inf)
        return State(
            inner=self.method._init(self._inner(problem, weight), _penalized(answer, weight)),
            weight=Weight(weight, zero, counter(), counter(), infinity, zero),
            lowest=answer,
            last=answer,
            first_value=answer.value,
            feasible_value=jnp.where(shortfall(problem, answer) == 0, answer.value, infinity),
            restart=jnp.asarray(False),
            verdict=first_status(),
            restoring=counter(),
            earlier_descents=counter(),
            descents=counter(),
        )

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        lowest, resting = state.lowest, state.verdict != RUNNING
        inner_problem = self._inner(problem, state.weight.value)
        rest = Proposal(lowest.point, state.verdict, state.descents - state.earlier_descents)
        rest = rest._replace(last=lowest.point if self._manner().last_call else None)
        inner, proposal = either(
            resting,
            lambda inner: (inner, rest),
            lambda inner: self.method._propose(inner_problem, inner),
            state.inner,
        )
        last = select(resting, state.last, lowest)
        least, reached = (_penalized(a, state.weight.value).value for a in (lowest, last))
        proof = self.method._report(inner_problem, inner).minorant
        afresh = ~resting & overtaken(problem, proposal, proof, least, state.first_value)
        running = (proposal.status == RUNNING) | afresh
        margin = problem.tol * magnitude(least, state.first_value - least)
        attained = (shortfall(problem, lowest) == 0) | (state.feasible_value <= least + 2 * margin)
        surveying = state.verdict == Status.INFEASIBLE
        restores = ~running & last.finite & (shortfall(problem, last) > 0)
        restores &= (reached <= least + 10 * margin) & (state.restoring < _RESTORATION)
        failed = ~running & ~attained & ~restores & ~surveying
        weight = _adapted(problem, state.weight, lowest, failed, running)

        hopeless = weight.fruitless > int(-math.log10(problem.eps) / 2)
        excess, normal = _excess(lowest)
        slight = excess <= problem.eps**0.6 * dot(jnp.abs(normal), jnp.abs(lowest.point))
        surveys = hopeless & ~slight & ~jnp.isfinite(state.feasible_value)
        status = first_status(
            (~running & attained & ~surveying, proposal.status),
            (hopeless & ~surveys, Status.PRECISION_LIMIT),
            (surveying & (state.restoring >= _SURVEY), Status.INFEASIBLE),
        )
        restart = (afresh | failed | (weight.value != state.weight.value)) & ~surveys
        verdict = first_status((surveys, Status.INFEASIBLE), (~restart, proposal.status))
        calls = jnp.where(surveying | (restores & ~surveys), state.restoring + 1, 0)
        descents = state.earlier_descents + proposal.descents
        state = state._replace(
            inner=inner,
            weight=weight,
            restart=restart,
            verdict=verdict,
            restoring=calls,
            descents=descents,
        )
        point = jnp.where(running, proposal.point, _restored(last))
        point = jnp.where(restart, lowest.point, point)
        point = jnp.where(surveys, _surveyed(lowest.point, calls), point)
        return state, Proposal(point, status, descents, proposal.last, surveys & ~surveying)

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        surveying = state.verdict == Status.INFEASIBLE
        escapes = surveying & _penalized(answer, state.weight.value).finite
        escapes &= _excess(answer)[0] < (1 - _LEVEL) * state.weight.excess
        state = state._replace(
            weight=select(escapes, _escaped(state.lowest, answer), state.weight),
            restart=state.restart | escapes,
            verdict=jnp.where(escapes, RUNNING, state.verdict),
            restoring=jnp.where(escapes, 0, state.restoring),
        )
        first = (state.weight.value == 0) & answer.finite & (_excess(answer)[0] > 0)
        # No cut or value so far has a penalty in it, so the first weight needs no restart.
        weight = jnp.where(first, 3 * _balance(answer), state.weight.value)
        penalized, before = _penalized(answer, weight), _penalized(state.lowest, weight)
        inner_problem = self._inner(problem, weight)
        inner = lax.switch(
            jnp.where(state.restart, 0, jnp.where(state.verdict == RUNNING, 1, 2)),
            [
                lambda: self.method._init(
                    inner_problem, select(penalized.finite, penalized, before)
                ),
                lambda: self.method._observe(inner_problem, state.inner, penalized),
                lambda: state.inner,
            ],
        )
        lower = penalized.finite & (state.restart | (penalized.value < before.value))
        feasible = answer.finite & (shortfall(problem, answer) == 0)
        return state._replace(
            inner=inner,
            weight=state.weight._replace(value=weight),
            lowest=select(lower, answer, state.lowest),
            last=answer,
            feasible_value=jnp.minimum(
                state.feasible_value, jnp.where(feasible, answer.value, jnp.inf)
            ),
            earlier_descents=jnp.where(state.restart, state.descents, state.earlier_descents),
        )

    def _report(self, problem: Problem, state: State) -> Report:
        # The penalty vanishes on the feasible set, so its minorant is one of f there.
        report = self.method._report(self._inner(problem, state.weight.value), state.inner)
        return report._replace(penalty=state.weight.value)
