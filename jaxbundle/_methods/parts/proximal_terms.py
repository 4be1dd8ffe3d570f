"""The four proximal terms of `ProximalBundle`. Each chooses its metric and t, and learns them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import counter, dot, norm, ratio, select
from ..._core.branches import seldom
from ..._core.problem import Answer, Problem
from ..._core.stored import stored
from ..._metrics import curvature, limited, updates
from ..._metrics.base import Dense, Diagonal
from ..._model import bundle as bundles
from ..._model import gauge as gauges
from ..._model import model as models
from ..._model import planes as pieces
from ..._model import subproblem
from ..._model.model import Candidate, Model
from ..._model.subproblem import Carried, Planes
from . import step_size
from .step_size import Rule

# A gain of this many aims shows that the solve is not yet closing.
_REAL_GAIN = 10
# The closing calls after which a learned metric is reset, and between further resets.
_RESET, _PERIOD = 5, 40
# One BFGS update multiplies <v, W v> by at least this after a descent step, or after a null step,
# and by at most this.
_LEAST_DESCENT, _LEAST_NULL, _MOST = 0.45, 0.1, 20
# A step that gains this share of the predicted decrease was not too long.
_BORNE_OUT = 0.3
# With a predicted decrease below this many aims, long steps find the cuts that a proof needs.
_ENDING = 1000
# A variable that moves f by less than this share of it was on its bound before, but for the nudge.
_STILL = 1e-4
# Null steps in a row, beyond the capacity, after which the metric stays fixed.
_LONG_RUN = 10
# Hessians no longer move the cuts after this many closing calls, or null steps in a row.
_UNMOVED, _UNMOVED_RUN = 2, 8


@stored("model metric carried t stretch candidate streak closing")
class State(NamedTuple):
    model: Model
    metric: Any
    carried: Carried | None
    t: Array
    stretch: Array  # of the whole "hessian" metric, by the stopping test
    candidate: Candidate
    streak: Array
    closing: Array  # probes and futile calls since the last real gain


class Outcome(NamedTuple):
    """A call, as seen from the centre that proposed it."""

    answer: Answer
    descent: Array
    gain: Array
    error: Array  # of the new cut
    aim: Array
    telling: Array  # it was a step, and so says something about t

    @property
    def real_gain(self) -> Array:
        return self.descent & (self.gain > _REAL_GAIN * self.aim)


class Scalar:
    """I / t."""

    rule = Rule(descent=0.03, most=10, run=2, far=10, least=0.1)
    # Whether a long run of null steps shrinks t even if the bundle can hold a vertex.
    wearies = False

    def plain(self, factor: Array) -> Any:
        """The metric of this kind with W = diag(factor)^2."""
        return Diagonal(factor)

    def unit(self, answer: Answer) -> Array:
        """The first factor. It keeps products of slopes near 1, whatever the scale of f."""
        return ratio(1, norm(answer.slope), 1)

    def carried(self, problem: Problem, metric: Any, model: Model) -> Carried | None:
        return subproblem.carried(problem, metric, model.bundle.groups)

    def propose(self, problem: Problem, state: State, noise: float) -> State:
        model, candidate, carried = models.propose(
            problem, state.model, state.metric, state.t, state.carried, noise
        )
        return state._replace(model=model, carried=carried, t=candidate.t, candidate=candidate)

    def learn(self, problem: Problem, state: State, outcome: Outcome) -> State:
        """The state with the next metric and t. Its model has not seen the answer yet."""
        return state._replace(t=self._next_t(problem, state, outcome, state.candidate.decrease))

    def _next_t(self, problem: Problem, state: State, outcome: Outcome, predicted: Array) -> Array:
        quality, error = ratio(outcome.gain, predicted), ratio(outcome.error, predicted)
        factor = step_size.factor(self.rule, quality, error, outcome.descent, state.streak)
        bundle = state.model.bundle
        weary = step_size.weary(outcome.descent, state.streak)
        if bundle.capacity < problem.size + 2 * bundle.groups.count:
            # Until half of its cuts are active, a small bundle still learns from null steps.
            factor *= jnp.where(2 * (bundle.weights > 0).sum() >= bundle.capacity, weary, 1)
        elif bundle.terms is None and self.wearies:
            # A proof needs its long runs.
            factor *= jnp.where(state.model.endgame.begun, 1, weary)
        if bundle.terms is not None:
            factor *= jnp.where(bundle.collapsed, 1, step_size.overshot(quality, state.streak))
        return jnp.where(outcome.telling, state.t * factor * state.candidate.fraction, state.t)

    def _test_metric(self, problem: Problem, state: State) -> tuple[Array, Array]:
        """The factor of the stopping test's metric, and its t. A metric that has shrunk across the
        kinks hardly sees the aggregate there, and so never brings it to zero.
        """
        model = state.model
        (point, _, slope), levels = model.centre, models.accuracy(problem, model)
        reach = gauges.reach(problem, model.gauge, point, levels.magnitude, jnp.abs(slope))
        reach = jnp.where(model.gauge.steepest > 0, reach, 1e-3 * reach.max())
        # In units of f the products of slopes are near 1 again.
        reach = ratio(reach, levels.magnitude, 1)
        size = jnp.maximum(((reach * state.candidate.slope) ** 2).sum(), problem.tol**2)
        return reach, levels.aim / size


def _closing(state: State, outcome: Outcome) -> Array:
    return jnp.where(outcome.real_gain, 0, state.closing + counter(state.model.endgame.begun))


def _free_change(model: Model, candidate: Candidate, outcome: Outcome) -> Array:
    """The change of slope that a metric under bounds learns from.

    An update is bounded, and would be spent on variables that their bounds hold anyway. After a
    null step it is spent on what the cuts have missed.
    """
    lower, upper = model.normals.reshape(2, -1)
    expected = jnp.where(outcome.descent, model.centre.slope, candidate.slope + lower - upper)
    change = outcome.answer.slope - expected
    still = jnp.abs(change * (candidate.point - model.centre.point)) < _STILL * candidate.decrease
    return jnp.where(still & (lower + upper > 0), 0, change)


class Bfgs(Scalar):
    """M / t, with a BFGS update after descent and null steps. That leaves less to t."""

    rule = Rule(descent=0.1, most=5, run=2, far=3, least=0.6)
    wearies = True

    def plain(self, factor: Array) -> Any:
        return Dense(jnp.eye(factor.size, dtype=factor.dtype) * factor[None, :])

    def learn(self, problem: Problem, state: State, outcome: Outcome) -> State:
        model, candidate, descent = state.model, state.candidate, outcome.descent
        whole = outcome.telling & (candidate.fraction == 1)
        # A long run of null steps is sure to end only under a fixed metric.
        fixed = ~descent & (state.streak <= -_LONG_RUN - model.bundle.capacity)
        t = self._next_t(problem, state, outcome, candidate.decrease)
        # Steps that only work off old errors show that the metric has shrunk too far.
        timid = whole & descent & (candidate.error > 0.9 * candidate.decrease)
        change = outcome.answer.slope - model.centre.slope
        if problem.box is not None and problem.rows is None and isinstance(state.metric, Dense):
            # Under active bounds a step can be mostly old errors although it is too long.
            ending = candidate.decrease < _ENDING * outcome.aim
            timid &= ending | (outcome.gain > _BORNE_OUT * candidate.decrease)
            change = _free_change(model, candidate, outcome)
        t *= jnp.where(timid, 1.5, 1)
        closing, least = _closing(state, outcome), jnp.where(descent, _LEAST_DESCENT, _LEAST_NULL)
        due = (closing % _PERIOD == _RESET) & (closing > state.closing) & (t > 0)

        def reset(_: tuple[Any, Array]) -> tuple[Any, Array]:
            factor, t = self._test_metric(problem, state)
            return self.plain(factor), t

        metric, t = seldom(due, reset, (state.metric, t))
        change = jnp.where(whole & ~fixed & ~due, change, 0)
        metric, carried = self._updated(
            state._replace(metric=metric), change, least.astype(t.dtype)
        )
        carried = carried and carried.unless(due)
        return state._replace(metric=metric, carried=carried, t=t, closing=closing)

    def _updated(self, state: State, change: Array, least: Array) -> tuple[Any, Carried | None]:
        image = -state.candidate.slope
        metric, move, partner = updates.bounded_bfgs(state.metric, image, change, least, _MOST)
        return metric, state.carried and state.carried._replace(move=move, partner=partner)


class LimitedBfgs(Bfgs):
    """The same from the last few pairs."""

    rule = Rule(descent=0.03, most=10, run=2, far=10, least=0.2)

    def plain(self, factor: Array) -> Any:
        return limited.without_pairs(factor)

    def _updated(self, state: State, change: Array, least: Array) -> tuple[Any, Carried | None]:
        image = -state.candidate.slope
        return limited.bounded_bfgs(state.metric, image, change, least, _MOST), None


class Hessian(Scalar):
    """Q + I / t, where Q is the mean of the cuts' Hessians, which also carry them to the centre."""

    rule = Rule(descent=0.02, most=25, run=1.25, far=25, least=0.2)

    def plain(self, factor: Array) -> Any:
        return Bfgs().plain(factor)

    def unit(self, answer: Answer) -> Array:
        return jnp.ones_like(answer.value)

    def carried(self, problem: Problem, metric: Any, model: Model) -> None:
        """Q is new at each call."""

    def propose(self, problem: Problem, state: State, noise: float) -> State:
        model, t = state.model, state.t
        mean = bundles.average(model.bundle, model.bundle.cuts.hessian)
        metric = curvature.metric(mean, jnp.where(t > 0, t, 1))
        metric = select(state.closing >= _RESET, state.metric, metric)
        # A long run of null steps needs true cuts to end.
        moved = (state.closing < _UNMOVED) & (state.streak > -_UNMOVED_RUN)
        model, candidate, _ = models.propose(
            problem, model, metric, state.stretch, None, noise, (moved, _moved_planes(model))
        )
        # Moved cuts are no certificate.
        candidate = candidate._replace(error=jnp.where(moved, jnp.inf, candidate.error))
        return state._replace(model=model, stretch=candidate.t, candidate=candidate)

    def learn(self, problem: Problem, state: State, outcome: Outcome) -> State:
        predicted, factor = _second_order(state, outcome)
        t = self._next_t(problem, state, outcome, predicted) * jnp.where(outcome.telling, factor, 1)
        flat = ~state.model.endgame.probing & (state.candidate.decrease < outcome.aim)
        closing, was_reset = _closing(state, outcome) + counter(flat), state.closing >= _RESET
        diagonal, first = self._test_metric(problem, state)
        metric, stretch = select(
            (closing >= _RESET) & ~was_reset,
            (self.plain(diagonal), first),
            (state.metric, jnp.where(outcome.real_gain, 1, state.stretch)),
        )
        t = jnp.where(was_reset, state.t, jnp.where(outcome.real_gain, t * state.stretch, t))
        return state._replace(metric=metric, t=t, stretch=stretch, closing=closing)


def _moved_planes(model: Model) -> Planes:
    bundle, centre = model.bundle, model.centre
    assert bundle.cuts.hessian is not None
    errors, rounding = bundles.errors(bundle, centre.point, centre.value)
    offsets = centre.point[None, :] - bundle.cuts.point
    slopes, errors = jax.vmap(pieces.moved)(bundle.cuts.slope, errors, bundle.cuts.hessian, offsets)
    return Planes(slopes, errors + rounding + 0.004 * model.eta * (offsets**2).sum(1), bundle.used)


def _second_order(state: State, outcome: Outcome) -> tuple[Array, Array]:
    """The decrease predicted with Q, and a factor for t.

    A null step on a known piece adds nothing to a model of moved cuts, so t must shrink instead,
    far enough for I / t to tell against Q.
    """
    answer, candidate = outcome.answer, state.candidate
    assert answer.hessian is not None
    step = answer.point - state.model.centre.point
    whole = -candidate.fraction * dot(candidate.slope, step)
    own = dot(step, step) / (state.stretch * state.t)
    slope, error = pieces.moved(answer.slope, outcome.error, answer.hessian, -step)
    known = ~outcome.descent & (dot(slope, step) - error < -candidate.decrease / 2)
    factor = jnp.where(known, 0.15 * jnp.minimum(6 * ratio(own, whole, 1), 1), 1)
    return candidate.decrease - jnp.maximum(whole - own, 0) / 2, factor


TERMS = {"scalar": Scalar(), "bfgs": Bfgs(), "lbfgs": LimitedBfgs(), "hessian": Hessian()}
