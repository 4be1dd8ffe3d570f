"""Nonlinear constraints, by an exact penalty around another method."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.arrays import counter, dot, norm, ratio, select
from ..._core.problem import Answer, Problem, shortfall
from ..._core.stored import stored
from ..._model.gauge import magnitude
from ..._status import RUNNING, Status, first_status
from .base import Manner, Method, Proposal, Report, overtaken

# The most times that the weight may fall, and the most calls that one restoration may take.
_FALLS, _RESTORATION = 4, 40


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
    verdict: Array  # the status of the inner method, which rests once it has stopped
    restoring: Array  # calls since then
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
    """The weight at which the violation is as steep as the objective."""
    steepness = norm(answer.slope)
    return ratio(jnp.where(steepness > 0, steepness, 1), norm(_excess(answer)[1]), 1)


def _restored(answer: Answer) -> Array:
    """The nearest point that meets the linearization of the most violated constraint."""
    excess, normal = _excess(answer)
    return answer.point - ratio(excess, norm(normal)) * ratio(normal, norm(normal))


def _adapted(
    problem: Problem, weight: Weight, lowest: Answer, failed: Array, running: Array
) -> Weight:
    """The next weight. `failed` says that the penalty's minimizer is infeasible."""
    (excess, normal), balance = _excess(lowest), _balance(lowest)
    steepness, stuck = norm(normal), excess > weight.excess / 2
    # With a weight below the balance the penalty may have no minimum, so do not wait for one.
    sliding = weight.value < jnp.where(stuck, balance, balance / 10)
    sliding &= running & (shortfall(problem, lowest) > 0)
    # Far above it, the steps along a curved constraint become tiny.
    lower = jnp.maximum(3 * balance, weight.floor)
    falls = running & (steepness > 0) & (weight.value > 30 * lower) & (weight.falls < _FALLS)
    levelling = (excess > 0.999 * weight.excess) & (steepness < weight.steepness / 2)
    fruitless = jnp.where(stuck, weight.fruitless + (failed | levelling).astype(jnp.int32), 0)
    higher = jnp.where(failed, 10 * weight.value, 3 * balance)
    floor = jnp.where(failed, higher, weight.floor)
    return select(
        failed | sliding,
        Weight(higher, floor, weight.falls, fruitless, excess, steepness),
        select(falls, weight._replace(value=lower, falls=weight.falls + 1), weight),
    )


@dataclasses.dataclass(frozen=True)
class ExactPenalty(Method[State]):
    """Minimize f + weight * (the largest violation), and raise the weight until that is feasible.

    Beyond the sum of the Lagrange multipliers the penalty has the constrained minimizers. Whatever
    the weight, a feasible point whose value is the least of the penalty is optimal. The inner
    method ends near such a point, and Newton steps on the violation restore the last digits of
    feasibility.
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
        inner, proposal = lax.cond(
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
        restores = ~running & last.finite & (shortfall(problem, last) > 0)
        restores &= (reached <= least + 10 * margin) & (state.restoring < _RESTORATION)
        failed = ~running & ~attained & ~restores
        weight = _adapted(problem, state.weight, lowest, failed, running)

        hopeless = weight.fruitless > int(-math.log10(problem.eps) / 2)
        excess, normal = _excess(lowest)
        slight = excess <= problem.eps**0.6 * dot(jnp.abs(normal), jnp.abs(lowest.point))
        status = first_status(
            (~running & attained, proposal.status),
            (hopeless & (slight | jnp.isfinite(state.feasible_value)), Status.PRECISION_LIMIT),
            (hopeless, Status.INFEASIBLE),
        )
        restart = afresh | failed | (weight.value != state.weight.value)
        descents = state.earlier_descents + proposal.descents
        state = state._replace(
            inner=inner,
            weight=weight,
            restart=restart,
            verdict=jnp.where(restart, RUNNING, proposal.status),
            restoring=jnp.where(restores, state.restoring + 1, 0),
            descents=descents,
        )
        point = jnp.where(running, proposal.point, _restored(last))
        return state, Proposal(
            jnp.where(restart, lowest.point, point), status, descents, proposal.last
        )

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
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
        return self.method._report(self._inner(problem, state.weight.value), state.inner)
