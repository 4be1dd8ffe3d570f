"""Nonlinear constraints, by an exact penalty around another method."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._arrays import counter, norm, ratio, select
from .._problem import Answer, Problem, shortfall
from .._status import RUNNING, Status, first_status
from .base import Method, Proposal, Report


class State(NamedTuple):
    inner: Any
    lowest: Answer  # where the penalized value is least
    feasible_value: Array  # the least value at a feasible point
    weight: Array  # 0 until a constraint is first violated
    tightening: Array  # of the inner method's tolerance
    last_excess: Array  # at the last raise of the weight
    fruitless: Array  # raises in a row that did not halve the violation
    restart: Array  # the next answer starts the inner method afresh
    solved: Array  # the inner method has converged with this weight
    earlier_descents: Array
    descents: Array


def _penalized(answer: Answer, weight: Array) -> Answer:
    assert answer.excess is not None and answer.excess_slope is not None
    value, slope = (
        answer.value + weight * answer.excess,
        answer.slope + weight * answer.excess_slope,
    )
    finite = answer.finite & jnp.isfinite(value) & jnp.isfinite((slope * slope).sum())
    return answer._replace(value=value, slope=slope, finite=finite)


def _balance(answer: Answer) -> Array:
    """The weight at which the violation is as steep as the objective."""
    assert answer.excess_slope is not None
    steepness = norm(answer.slope)
    return ratio(jnp.where(steepness > 0, steepness, 1), norm(answer.excess_slope), 1)


@dataclasses.dataclass(frozen=True)
class ExactPenalty(Method[State]):
    """Minimize f + weight * (the largest violation), and raise the weight until that is feasible.

    Beyond the sum of the Lagrange multipliers the penalty has the constrained minimizers
    (Lemarechal 1989, section 2). A feasible minimizer of it is optimal whatever the weight.
    """

    method: Method

    def _needs(self) -> Collection[str]:
        return self.method._needs()

    def _check(self, problem: Problem) -> None:
        self.method._check(problem)

    def _inner(self, problem: Problem, tightening: Array | float = 1.0) -> Problem:
        # The promise of convexity is about the objective; a constraint may break it.
        return dataclasses.replace(problem, convex=False, tol=problem.tol * tightening)

    def _init(self, problem: Problem, answer: Answer) -> State:
        assert answer.excess is not None
        weight = jnp.where(answer.excess > 0, 3 * _balance(answer), 0)
        infinity = jnp.full_like(weight, jnp.inf)
        return State(
            inner=self.method._init(self._inner(problem), _penalized(answer, weight)),
            lowest=answer,
            feasible_value=jnp.where(shortfall(problem, answer) == 0, answer.value, infinity),
            weight=weight,
            tightening=jnp.ones_like(weight),
            last_excess=infinity,
            fruitless=counter(),
            restart=jnp.asarray(False),
            solved=jnp.asarray(False),
            earlier_descents=counter(),
            descents=counter(),
        )

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        inner, proposal = self.method._propose(self._inner(problem, state.tightening), state.inner)
        lowest, weight = state.lowest, state.weight
        assert lowest.excess is not None
        bound = lowest.value + weight * lowest.excess
        margin = problem.tol * (1 + jnp.abs(bound))
        stopped = proposal.status != RUNNING
        solved = state.solved | (proposal.status == Status.CONVERGED)
        feasible = shortfall(problem, lowest) == 0
        attained = feasible | (state.feasible_value <= bound + problem.tol * jnp.abs(bound))
        # A violation that costs next to nothing calls for more accuracy, and not for more weight.
        sharpen = (proposal.status == Status.CONVERGED) & ~attained & (state.tightening > 1e-3)
        sharpen &= weight * lowest.excess <= 10 * margin
        # With a weight below the balance the penalty may have no minimum, so do not wait for one.
        sliding = ~feasible & (weight < _balance(lowest)) & (lowest.excess > state.last_excess / 2)
        sliding |= ~feasible & (weight < _balance(lowest) / 10)
        raised = sliding | (stopped & ~attained & ~sharpen)
        fruitless = jnp.where(lowest.excess > state.last_excess / 2, state.fruitless + 1, 0)
        fruitless = jnp.where(raised & ~sliding, fruitless, state.fruitless)
        hopeless = raised & (10.0**fruitless > problem.eps**-0.5)
        status = first_status(
            (stopped & attained & solved, Status.CONVERGED),
            (stopped & attained, proposal.status),
            (hopeless & jnp.isfinite(state.feasible_value), Status.PRECISION_LIMIT),
            (hopeless, Status.INFEASIBLE),
        )
        descents = state.earlier_descents + proposal.descents
        state = state._replace(
            inner=inner,
            weight=jnp.where(raised, jnp.where(sliding, 3 * _balance(lowest), 10 * weight), weight),
            tightening=jnp.where(sharpen, state.tightening / 10, state.tightening),
            last_excess=jnp.where(raised, lowest.excess, state.last_excess),
            fruitless=fruitless,
            restart=raised,
            solved=solved & ~raised,
            descents=descents,
        )
        point = jnp.where(raised, lowest.point, proposal.point)
        return state, Proposal(point, status, descents)

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        assert answer.excess is not None
        first = (state.weight == 0) & answer.finite & (answer.excess > 0)
        # No cut so far has a penalty in it, so the first weight needs no restart.
        weight = jnp.where(first, 3 * _balance(answer), state.weight)
        penalized, before = _penalized(answer, weight), _penalized(state.lowest, weight)
        inner_problem = self._inner(problem, state.tightening)
        inner = lax.cond(
            state.restart,
            lambda: self.method._init(inner_problem, select(penalized.finite, penalized, before)),
            lambda: self.method._observe(inner_problem, state.inner, penalized),
        )
        lower = penalized.finite & (state.restart | (penalized.value < before.value))
        feasible = answer.finite & (shortfall(problem, answer) == 0)
        return state._replace(
            inner=inner,
            lowest=select(lower, answer, state.lowest),
            feasible_value=jnp.minimum(
                state.feasible_value, jnp.where(feasible, answer.value, jnp.inf)
            ),
            weight=weight,
            earlier_descents=jnp.where(state.restart, state.descents, state.earlier_descents),
        )

    def _report(self, problem: Problem, state: State) -> Report:
        # The penalty vanishes on the feasible set, so its minorant is one of f there.
        return self.method._report(self._inner(problem), state.inner)
