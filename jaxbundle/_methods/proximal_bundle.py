"""The proximal bundle method, the default."""

import dataclasses
from collections.abc import Collection

import jax.numpy as jnp

from .._core.arrays import counter, norm, ratio, select
from .._core.branches import either
from .._core.problem import Answer, Problem
from .._model import gauge as gauges
from .._model import model as models
from .._model import terms as sums
from .parts import step_size
from .parts.base import Method, Proposal, Report, check_choice, check_count, check_real
from .parts.proximal_terms import TERMS, Outcome, Scalar, State

# Up to this many variables the defaults are a full matrix, and a bundle that can hold a vertex.
_FULL = 2000
# The same where a call must be cheap: when free, and when constrained.
_FRUGAL, _FRUGAL_CONSTRAINED = 250, 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProximalBundle(Method[State]):
    """The proximal bundle method, for convex and nonconvex functions and for noisy oracles.

    It follows Hiriart-Urruty and Lemarechal (1993) and Hare, Sagastizabal and Solodov (2016).

    Args:
        capacity: The number of cuts kept, from 2 up. The default follows the number of variables.
        metric: The proximal term: "scalar"; "bfgs"; "lbfgs", whose cost per call is linear in the
            number of variables; "hessian", from second derivatives by autodiff; or "auto", which
            chooses by size among the first three.
        noise: A bound on the error in the values. The accuracy aimed at is then no finer.
    """

    capacity: int | None = None
    metric: str = "auto"
    noise: float = 0.0

    def __post_init__(self) -> None:
        check_count("capacity", self.capacity, 2)
        check_choice("metric", self.metric, ("auto", *TERMS))
        if self.noise != 0:
            check_real("noise", self.noise)

    def _honours(self) -> Collection[str]:
        apart = () if self.metric == "hessian" else ("sum_terms",)
        return ("bounds", "constraints", "recover_primal", *apart)

    def _most_groups(self, size: int) -> int:
        return sums.most_groups(size, self.capacity)

    def _needs(self) -> Collection[str]:
        return ("hessian",) if self.metric == "hessian" else ()

    def _term(self, problem: Problem) -> Scalar:
        if self.metric != "auto":
            return TERMS[self.metric]
        free = problem.box is None and problem.rows is None
        full = (_FRUGAL if free else _FRUGAL_CONSTRAINED) if problem.frugal else _FULL
        return TERMS["bfgs" if problem.size <= full else "lbfgs" if free else "scalar"]

    def _capacity(self, problem: Problem, answer: Answer) -> int:
        if self.capacity is not None:
            return self.capacity
        more = 0 if answer.terms is None else sums.SLOTS * (answer.terms.value.size - 1)
        if self.metric == "auto" and problem.size <= _FULL and not problem.frugal:
            return models.vertex_capacity(problem.size) + more
        return models.default_capacity(problem.size, problem.box is not None) + more

    def _init(self, problem: Problem, answer: Answer) -> State:
        term, capacity = self._term(problem), self._capacity(problem, answer)
        unit = term.unit(answer)
        metric = term.plain(jnp.full_like(answer.point, unit))
        model = models.start(problem, sums.presented(problem, answer), metric, capacity)
        return State(
            model=model,
            metric=metric,
            carried=term.carried(problem, metric, model),
            t=ratio(gauges.first_length(problem, answer), unit * (unit * norm(answer.slope))),
            stretch=jnp.ones_like(unit),
            candidate=models.no_candidate(answer),
            streak=counter(),
            closing=counter(),
        )

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        last, state = state.candidate, self._term(problem).propose(problem, state, self.noise)
        # Where rounding hides a null step's cut from the QP, the same step would come for ever.
        stuck = models.repeats(problem, state.model, state.candidate, last)
        model = state.model._replace(endgame=state.model.endgame.wasted(stuck))
        state = state._replace(model=model, t=jnp.where(stuck, state.t / 4, state.t))
        if state.model.parts is not None and not problem.convex:
            state = state._replace(candidate=sums.withheld(state.model, state.candidate))
        return state, Proposal(state.candidate.point, state.candidate.status, state.model.descents)

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        if state.model.parts is not None:
            state, answer = self._by_terms(problem, state, answer)
        term, model, candidate = self._term(problem), state.model, state.candidate
        gain, aim = model.centre.value - answer.value, models.accuracy(problem, model).aim
        descent = models.descends(model, candidate, answer, term.rule.descent)
        # Beside a wall, even the nudge of a recheck can gain.
        descent |= candidate.recheck & answer.finite & (gain > aim)
        telling = answer.finite & ~candidate.recheck & (candidate.decrease > 0) & (state.t > 0)
        outcome = Outcome(answer, descent, gain, answer.cut.error_at(model.centre), aim, telling)
        state = term.learn(problem, state, outcome)
        # After a start with a zero slope, t is still 0 and the metric is the identity.
        t = either(
            (state.t == 0) & answer.finite,
            lambda: ratio(gauges.first_length(problem, answer), norm(answer.slope)),
            lambda: state.t,
        )
        return state._replace(
            model=models.observe(problem, model, answer, descent, self.noise),
            t=t,
            streak=step_size.streak_after(state.streak, descent),
        )

    def _by_terms(self, problem: Problem, state: State, answer: Answer) -> tuple[State, Answer]:
        """Without convexity, the first recheck of the centre begins a model of the sum."""
        model = state.model
        if not problem.convex:
            due = state.candidate.recheck & answer.finite & ~model.bundle.collapsed
            model = select(due, sums.collapse(model), model)
        return state._replace(model=model), sums.presented(problem, answer, model.bundle.collapsed)

    def _report(self, problem: Problem, state: State) -> Report:
        model = state.model
        minorant = models.minorant(model, state.candidate)
        return Report(minorant, model.bundle, model.normals, jnp.full_like(state.t, self.noise))
