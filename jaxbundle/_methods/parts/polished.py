"""Go on after success, for a more accurate point."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import counter, select
from ..._core.problem import Answer, Problem
from ..._core.stored import stored
from ..._status import RUNNING, Status, first_status
from .base import Manner, Method, Proposal, Report


@stored("inner proof tol calls budget")
class State(NamedTuple):
    inner: Any
    proof: Report  # from the last success
    tol: Array
    calls: Array
    budget: Array  # of calls in all; 0 before the first success


@dataclasses.dataclass(frozen=True)
class Polished(Method[State]):
    """Where f curves, the point's error is about the square root of the value's.

    So after each success the tolerance falls, until rounding or a budget of calls ends that. The
    first success stands whatever follows.
    """

    method: Method

    def _honours(self) -> Collection[str]:
        return self.method._honours()

    def _needs(self) -> Collection[str]:
        return self.method._needs()

    def _reads(self) -> bool:
        return self.method._reads()

    def _manner(self) -> Manner:
        return self.method._manner()

    def _check_bounds(self, sides: Any) -> None:
        self.method._check_bounds(sides)

    def _check(self, problem: Problem) -> None:
        self.method._check(problem)

    def _init(self, problem: Problem, answer: Answer) -> State:
        inner = self.method._init(problem, answer)
        return State(inner, self.method._report(problem, inner), problem.tol, counter(1), counter())

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        inner, proposal = self.method._propose(
            dataclasses.replace(problem, tol=state.tol), state.inner
        )
        success = proposal.status == Status.CONVERGED
        budget = jnp.where(success & (state.budget == 0), 3 * state.calls + 10, state.budget)
        tol = jnp.where(success, state.tol * problem.eps**0.15, state.tol)
        stopped = (proposal.status != RUNNING) & ~success
        spent = stopped | (state.calls >= budget) | (tol < problem.eps**0.9)
        status = first_status(((budget > 0) & spent, Status.CONVERGED), (stopped, proposal.status))
        proof = select(success, self.method._report(problem, inner), state.proof)
        return State(inner, proof, tol, state.calls, budget), proposal._replace(status=status)

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        inner = self.method._observe(
            dataclasses.replace(problem, tol=state.tol), state.inner, answer
        )
        return state._replace(inner=inner, calls=state.calls + 1)

    def _report(self, problem: Problem, state: State) -> Report:
        return state.proof
