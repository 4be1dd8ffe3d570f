"""The quasi-Newton proximal methods of Bonnans, Gilbert, Lemarechal and Sagastizabal 1995."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import counter, dot, ratio, select
from .._core.branches import either
from .._core.problem import Answer, Minorant, Problem
from .._core.stored import stored
from .._metrics import updates
from .._metrics.base import Dense, Diagonal, Metric
from .._model import model as models
from .._model.model import Candidate, Model
from .._status import first_status
from .parts import envelope
from .parts.base import Method, Proposal, Report, check_choice, check_count
from .parts.envelope import DESCENT

# The most trials of the line searches of patterns 1 and 3.
_BACKTRACKS = 2
_TRIALS = 10


@stored("point gradient t target")
class Iterate(NamedTuple):
    """x_n, once its proximal point is known."""

    point: Array
    gradient: Array  # of the envelope; of f in pattern 3
    t: Array  # of that envelope; 0 if there is no gradient to compare with
    target: Array  # the right side of (18)


@stored("direction step low high trials")
class OuterSearch(NamedTuple):
    """The line search from x_n. The model's centre is the point to settle for."""

    direction: Array
    step: Array  # the next to try; 0 between searches
    low: Array
    high: Array
    trials: Array


@stored("model fixed metric t candidate minorant iterate search inner largest steps idle")
class State(NamedTuple):
    model: Model
    fixed: Diagonal  # the M of pattern 1
    metric: Dense  # M_n
    t: Array  # divides the metric of the proximal term
    candidate: Candidate
    minorant: Minorant
    iterate: Iterate
    search: OuterSearch
    inner: Array  # calls spent on the present proximal point
    largest: Array  # the largest decrease predicted at a proximal point
    steps: Array  # n
    idle: Array  # see `envelope.worn`


@dataclasses.dataclass(frozen=True, kw_only=True)
class QuasiNewtonProximal(Method[State]):
    """Proximal points, found by the bundle, under an n x n quasi-Newton matrix.

    These are the three algorithmic patterns of Bonnans et al. 1995.

    Attributes:
        pattern: 1 takes quasi-Newton steps on the Moreau-Yosida envelope of a fixed metric.
            2 steps to the proximal point, in a metric that learns from the envelope's gradients.
            3 is for a differentiable f: the metric learns from the gradients of f, and a line
            search first tries twice the step to the proximal point.
        update: "bfgs", "dfp" or "psb".
        capacity: The number of cuts kept, at least 2. The default follows the number of variables.
    """

    pattern: int = 2
    update: str = "bfgs"
    capacity: int | None = None

    def __post_init__(self) -> None:
        check_choice("pattern", self.pattern, (1, 2, 3))
        check_choice("update", self.update, ("bfgs", "dfp", "psb"))
        check_count("capacity", self.capacity, 2)

    def _honours(self) -> Collection[str]:
        return ("bounds", "constraints", "recover_primal")

    def _init(self, problem: Problem, answer: Answer) -> State:
        fixed = envelope.first_metric(answer)
        metric = Dense(jnp.diag(fixed.factor))
        model = models.start(problem, answer, fixed if self.pattern == 1 else metric, self.capacity)
        candidate, zero = models.no_candidate(answer), jnp.zeros_like(answer.value)
        return State(
            model=model,
            fixed=fixed,
            metric=metric,
            t=models.first_step_size(problem, answer, metric),
            candidate=candidate,
            minorant=models.minorant(model, candidate),
            iterate=Iterate(answer.point, answer.slope, zero, zero),
            search=OuterSearch(answer.slope, zero, zero, zero, counter()),
            inner=counter(),
            largest=zero,
            steps=counter(),
            idle=counter(),
        )

    def _proximal(self, state: State) -> Metric:
        return state.fixed if self.pattern == 1 else state.metric

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        def inner() -> tuple[State, Proposal]:
            model, new = models.candidate(problem, state.model, self._proximal(state), state.t)
            t, minorant = envelope.kept_step_size(new, state.t), models.minorant(model, new)
            after = state._replace(model=model, t=t, candidate=new, minorant=minorant)
            return after, Proposal(new.point, new.status, state.steps)

        def searching() -> tuple[State, Proposal]:
            point = state.iterate.point + state.search.step * state.search.direction
            return state, Proposal(point, first_status(), state.steps)

        return inner() if self.pattern == 2 else either(state.search.step > 0, searching, inner)

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        model, candidate, searching = state.model, state.candidate, state.search.step > 0
        found = ~searching & self._is_proximal(problem, state, answer)
        passes = searching & answer.finite & (answer.value <= state.iterate.target)

        lower = models.descends(model, candidate, answer, DESCENT)
        long = ~searching & ~lower & envelope.remote(model, candidate, answer)
        t = state.t * jnp.where(long, envelope.shortening(model, candidate, answer), 1)
        state = state._replace(
            t=envelope.known_step_size(problem, answer, self._proximal(state), t),
            inner=jnp.where(found | searching, 0, state.inner + 1),
            largest=jnp.maximum(state.largest, jnp.where(found, candidate.decrease, 0)),
        )
        pattern = (self._pattern_1, self._pattern_2, self._pattern_3)[self.pattern - 1]
        state, moves, ends = pattern(problem, state, answer, found, passes)
        if self.pattern != 1:
            due, idle = envelope.worn(problem, model, candidate, state.idle)
            metric = select(due, envelope.isotropic(state.metric), state.metric)
            state = state._replace(metric=metric, idle=idle)
        model = models.observe(problem, model, answer, moves)
        return state._replace(model=model, steps=state.steps + ends.astype(jnp.int32))

    def _is_proximal(self, problem: Problem, state: State, answer: Answer) -> Array:
        """Test (21), with 1 - m falling to 0 as the run converges, so that the rate is kept."""
        model, candidate = state.model, state.candidate
        gap = candidate.decrease - (model.centre.value - answer.value)
        progress = jnp.minimum(ratio(candidate.decrease, state.largest, 1), 1)
        # Only pattern 3 has a superlinear rate to repay accurate proximal points.
        share = 0.3 * progress**0.25 if self.pattern == 3 else 0.5 * progress**0.1
        tight = gap <= jnp.maximum(share * candidate.decrease, models.accuracy(problem, model).aim)
        # A small bundle may take very long to pass that test, and convergence does not need it.
        enough = (state.inner >= 2 * problem.size + 10) | ~_is_free(state)
        return models.descends(model, candidate, answer, DESCENT) & (tight | enough)

    # Each pattern is told whether the answer is the proximal point, or a trial of the line search
    # that passes (18). It says whether the centre moves there, and whether the iteration ends.

    def _pattern_1(
        self, problem: Problem, state: State, answer: Answer, found: Array, passes: Array
    ) -> tuple[State, Array, Array]:
        t, old, search = state.t, state.iterate, state.search
        new = _iterate(state, state.candidate.slope)
        learns = found & _comparable(old, new)
        # M_n, like M, is held relative to t.
        s, y = new.point - old.point, t * (new.gradient - old.gradient)
        metric = either(learns, lambda: self._updated(state.metric, s, y), lambda: state.metric)

        starts = found & _is_free(state) & (state.steps > 0)
        goes_on = (search.step > 0) & ~passes & (search.trials + 1 < _BACKTRACKS)
        search = search._replace(
            direction=jnp.where(found, -t * metric.apply(new.gradient), search.direction),
            step=jnp.where(starts, 1, jnp.where(goes_on, search.step / 4, 0)),
            trials=jnp.where(goes_on, search.trials + 1, 0),
        )
        ends = (found | (state.search.step > 0)) & (search.step == 0)
        # After a failed search only the proximal step makes progress: restart with a weaker M.
        failed = ends & ~found & ~passes
        metric = select(failed, Dense(jnp.diag(state.fixed.factor)), metric)
        t = jnp.where(failed, 4 * t, t)
        state = state._replace(metric=metric, t=t, iterate=select(found, new, old), search=search)
        return state, found | passes, ends

    def _pattern_2(
        self, problem: Problem, state: State, answer: Answer, found: Array, passes: Array
    ) -> tuple[State, Array, Array]:
        old, new = state.iterate, _iterate(state, state.candidate.slope)
        # (8) needs the proximal point of x_{n+1} under M_n. The step waits for that under M_{n+1}.
        learns = found & _comparable(old, new) & _is_free(state)
        iterate = select(found, new._replace(t=jnp.where(learns, 0, new.t)), old)
        state = self._learn(state, learns, new.point - old.point, new.gradient - old.gradient)
        return state._replace(iterate=iterate), found & ~learns, found & ~learns

    def _pattern_3(
        self, problem: Problem, state: State, answer: Answer, found: Array, passes: Array
    ) -> tuple[State, Array, Array]:
        centre, search, moves = state.model.centre, state.search, found | passes
        iterate = select(found, _iterate(state, centre.slope), state.iterate)
        s = jnp.where(moves, answer.point, centre.point) - iterate.point
        y = jnp.where(moves, answer.slope, centre.slope) - iterate.gradient
        curved = dot(s, y) > 100 * problem.eps * dot(jnp.abs(s), jnp.abs(iterate.gradient))  # (72)

        goes_on = (search.step > 0) & ~curved & (search.trials + 1 < _TRIALS)
        low = jnp.where(found, 1, jnp.where(passes, search.step, search.low))
        high = jnp.where(found, jnp.inf, jnp.where(passes, search.high, search.step))
        step = jnp.where(goes_on, jnp.minimum((low + high) / 2, 4 * low), 0)
        step = jnp.where(found & _is_free(state), 2, step)
        ends = (found | (search.step > 0)) & (step == 0)
        direction = jnp.where(found, s, search.direction)
        search = OuterSearch(direction, step, low, high, jnp.where(goes_on, search.trials + 1, 0))
        state = self._learn(state, ends & (iterate.t > 0), s, y)
        return state._replace(iterate=iterate, search=search), moves, ends

    def _learn(self, state: State, learns: Array, s: Array, y: Array) -> State:
        """Update the metric of the proximal term, which takes t into itself."""

        def updated() -> Dense:
            return self._updated(updates.scaled(state.metric, state.t), s, y)

        metric = either(learns, updated, lambda: state.metric)
        return state._replace(metric=metric, t=jnp.where(learns, 1, state.t))

    def _updated(self, old: Dense, s: Array, y: Array) -> Dense:
        metric, image = old, updates.image_of(old, s)
        y = updates.damped(s, y, image, envelope.FLAT)
        # An update is slow to weaken a metric that is too strong, so scale that down first.
        # BFGS copes where the function is fixed. Near a smooth minimum no factor 2 arises.
        if self.pattern == 2 or self.update != "bfgs":
            t = updates.fitted_scale(metric, s, y)
            t = jnp.where(t > (1 if self.pattern == 2 else 2), t, 1)
            metric, image = updates.scaled(metric, t), image / t
        if self.update == "dfp":
            metric = updates.dfp(metric, s, y)
        else:
            metric = (updates.bfgs if self.update == "bfgs" else updates.psb)(metric, s, y, image)
        return select(jnp.isfinite(metric.factor).all(), metric, old)

    def _report(self, problem: Problem, state: State) -> Report:
        return Report(state.minorant, state.model.bundle, state.model.normals)


def _iterate(state: State, gradient: Array) -> Iterate:
    centre, candidate = state.model.centre, state.candidate
    target = centre.value - DESCENT * envelope.nominal_decrease(candidate)
    return Iterate(centre.point, gradient, candidate.t, target)


def _comparable(old: Iterate, new: Iterate) -> Array:
    """Whether the two gradients belong to one envelope."""
    return (old.t > 0) & (old.t == new.t)


def _is_free(state: State) -> Array:
    """False while the model caps the step or confirms a stop. Then steps are plain bundle steps."""
    return (state.candidate.fraction == 1) & ~envelope.confirming(state.model)
