"""The generalized proximal bundle methods: Chretien and Hero (1998), Algorithms 1 and 2."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, dot, norm, select
from .._core.branches import either
from .._core.problem import Answer, Problem
from .._core.stored import stored
from .._metrics.base import Diagonal
from .._model import bundle as bundles
from .._model import model as models
from .._model import subproblem
from .._model.bundle import Bundle
from .._model.model import Candidate, Model
from .._model.subproblem import Planes, Step
from .._status import RUNNING
from .parts.base import Proposal, Report
from .parts.regularized import REAL_GAIN, RELIEF, Regularized, first_weight

# Table 1. M_L also serves as the m of Algorithm 1.
_M_L, _M_R, _M_ALPHA, _KAPPA = 0.1, 0.3, 0.15, 0.8
# The line search ends only if this lies between M_L and M_R - M_ALPHA.
_M = (_M_L + _M_R - _M_ALPHA) / 2
# The reset tolerance, for which the paper gives no value.
_M_A = 0.01
# Descent steps in a row that the regularizer outweighs, after which its weight falls.
_PATIENCE = 5
# What any other descent step leaves of the default weight. Among dense kinks the model predicts as
# poorly at every weight, so a weight that is far too heavy does not show.
_DRIFT = 0.8


@stored("t low high")
class StepSearch(NamedTuple):
    """Procedure 1: the next trial is at centre + t * direction, with low < t <= high."""

    t: Array
    low: Array
    high: Array


@stored(
    "model nominal relief stretch caution step search searching nulls calls outweighed",
    "checking candidate rest pinned",
)
class State(NamedTuple):
    model: Model  # of f alone
    nominal: Array  # the weight before any relief
    relief: Array  # the factor on the weight of the regularizer
    stretch: Array  # the divisor of the weight of the quadratic term
    caution: Array  # a passing factor on `stretch`, after values that were not finite
    step: Step
    search: StepSearch
    searching: Array  # the line search goes on along `step`
    nulls: Array  # null steps since the last descent
    calls: Array  # since the last descent
    outweighed: Array  # descent steps in a row that gained far less than their penalty
    checking: Array  # the steps are those of `candidate`, on f itself
    candidate: Candidate
    rest: Array  # the value at which the check began
    pinned: Array  # it began since no decrease was predicted, and not since rounding hid one

    @property
    def weight(self) -> Array:
        return self.relief * self.nominal

    @property
    def metric(self) -> Diagonal:
        factor = jnp.sqrt(self.stretch * self.caution / self.nominal)
        return Diagonal(jnp.full_like(self.model.centre.point, factor))


@dataclasses.dataclass(frozen=True, kw_only=True)
class GeneralizedBundle(Regularized[State]):
    """A bundle method whose cuts linearize f + weight * regularizer(centre, .).

    With `convex=True` this is Algorithm 1 of Chretien and Hero (1998). Otherwise it is their
    Algorithm 2, which adds a line search and drops distant cuts. Where the centre comes to rest at
    a point that is not stationary for f, the weight is lowered.

    Attributes:
        regularizer: A JAX function of the centre and the point, both like x0; see
            `jaxbundle.regularizers`. The default is `Quadratic()`.
        weight: A positive number, or a JAX function of the number of descent steps such as an
            optax schedule. It multiplies the regularizer and the quadratic term that stabilizes
            the model. By default it adapts to how well the model predicts f.
    """

    def _init(self, problem: Problem, answer: Answer) -> State:
        one, no = jnp.ones_like(answer.value), jnp.asarray(False)
        model = models.start(problem, answer, Diagonal(jnp.ones_like(answer.point)))
        zero, weights = jnp.zeros_like(one), model.bundle.weights
        return State(
            model=model,
            nominal=self._weight(model.descents, first_weight(problem, answer)),
            relief=one,
            stretch=one,
            caution=one,
            step=Step(answer.slope, answer.slope, zero, zero, zero, weights, weights[:0]),
            search=StepSearch(one, zero, one),
            searching=no,
            nulls=counter(),
            calls=counter(),
            outweighed=counter(),
            checking=no,
            candidate=models.no_candidate(answer),
            rest=answer.value,
            pinned=no,
        )

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        state = either(
            state.searching | state.checking, lambda: state, lambda: self._direct(problem, state)
        )
        centre, step, search = state.model.centre, state.step, state.search
        levels, one = models.accuracy(problem, state.model), jnp.ones_like(centre.value)
        pinned = step.decrease <= levels.aim
        useful = (
            (step.decrease > 16 * step.rounding)
            & ((search.high - search.low) * step.decrease > levels.rounding)
            & (state.calls < 100 + 20 * problem.size)
            & self._penalty(problem, centre.point, centre.point).finite
        )
        state = state._replace(
            checking=state.checking | pinned | ~useful,
            rest=jnp.where(state.checking, state.rest, centre.value),
            pinned=jnp.where(state.checking, state.pinned, pinned & (state.caution == 1)),
        )

        def check() -> State:
            model, candidate = models.candidate(problem, state.model, state.metric, one)
            return state._replace(model=model, candidate=candidate)

        state = either(state.checking, check, lambda: state)
        trial = centre.point + search.t * step.direction
        point = jnp.where(state.checking, state.candidate.point, trial)
        status = jnp.where(state.checking, state.candidate.status, RUNNING)
        return state, Proposal(point, status, state.model.descents)

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        after, descent = select(
            state.checking,
            self._after_check(problem, state, answer),
            self._after_trial(problem, state, answer),
        )
        model = models.observe(problem, state.model, answer, descent)
        return after._replace(
            model=model,
            nominal=self._weight(model.descents, after.nominal),
            calls=jnp.where(descent, 0, state.calls + 1),
        )

    def _report(self, problem: Problem, state: State) -> Report:
        model = state.model
        mean = bundles.aggregate(model.bundle, model.centre.point, model.centre.value)
        certificate = models.minorant(model, state.candidate)
        return Report(select(state.checking, certificate, mean), model.bundle)

    def _direct(self, problem: Problem, state: State) -> State:
        """Step 1, the proximal step; and for Algorithm 2 the resets of steps 3 and 4."""
        centre, bundle, metric = state.model.centre, state.model.bundle, state.metric
        one = jnp.ones_like(centre.value)
        penalties = self._penalties(problem, centre.point, bundle)
        errors, rounding = bundles.errors(bundle, centre.point, centre.value)
        errors = _error(problem, state, errors, penalties) + rounding
        slopes = bundle.cuts.slope + state.weight * penalties.slope
        offsets = bundle.cuts.point - centre.point[None, :]
        distances = jnp.sqrt((offsets**2).sum(1) + bundle.cuts.spread)
        # The epsilon_s of step 2: a step this short predicts a decrease within the tolerance.
        negligible = jnp.sqrt(models.accuracy(problem, state.model).aim) * metric.factor[0]

        def solve(carry: tuple[Bundle, Step, Array]) -> tuple[Bundle, Step, Array]:
            bundle, step, _ = carry
            planes = Planes(slopes, errors, bundle.used)
            step = subproblem.solve(
                problem, centre.point, planes, metric, one, bundle.weights, step.normals
            )
            bundle = bundle._replace(weights=step.weights)
            if problem.convex:
                return bundle, step, jnp.asarray(False)
            distant = _distant(bundle, distances, jnp.maximum(norm(step.direction), negligible))
            return bundles.drop(bundle, distant), step, (distant & (step.weights > 0)).any()

        # Each further round has dropped a cut, so the capacity bounds this loop.
        bundle, step, _ = lax.while_loop(
            lambda carry: carry[2], solve, (bundle, state.step, jnp.asarray(True))
        )
        return state._replace(
            model=state.model._replace(bundle=bundle),
            step=step,
            search=StepSearch(one, jnp.zeros_like(one), one),
        )

    def _after_trial(self, problem: Problem, state: State, answer: Answer) -> tuple[State, Array]:
        """Decide between a descent step, a null step and another trial on the line."""
        centre, step, (t, low, high) = state.model.centre, state.step, state.search
        penalty = self._penalty(problem, centre.point, answer.point)
        finite = answer.finite & penalty.finite
        gain = centre.value - answer.value
        error = _error(problem, state, answer.cut.error_at(centre), penalty)
        if problem.convex:
            delta = (step.decrease + step.error) / 2  # (34)
            descent = finite & (gain >= _M_L * delta)
            null, short = finite & ~descent, jnp.asarray(False)
        else:
            fall, v = gain - state.weight * penalty.value, -step.decrease
            threshold = _KAPPA ** state.nulls.astype(t.dtype)
            rate = dot(answer.slope + state.weight * penalty.slope, step.direction)
            telling = (t >= threshold) | (error > -_M_ALPHA * v)
            descent = finite & (fall > -_M_L * t * v) & telling
            null = finite & ~descent & (t <= threshold) & (rate - error >= _M_R * v)
            short = finite & (fall > -_M * t * v)
        low, high = jnp.where(short, t, low), jnp.where(short, high, t)

        # Algorithm 1 tests f alone, so a pinned centre does not rest: it creeps. The steps then
        # break (18) by a margin that a quadratic regularizer never reaches.
        outweighed = jnp.where(_M_L * state.weight * penalty.value > gain, state.outweighed + 1, 0)
        outweighed = jnp.where(descent, outweighed, state.outweighed)
        rash = (descent & (t < 1) & (state.nulls == 0)) | (null & (error > 10 * step.decrease))
        # Beyond the domain the quadratic term grows: bisection alone would jam at its edge.
        caution = state.caution * jnp.where(descent, 2, jnp.where(finite, 1, 0.25))
        return state._replace(
            caution=jnp.minimum(caution, 1),
            nominal=self._adapted(state, descent, (t == 1) & _timid(step, gain), rash),
            relief=jnp.where(outweighed == _PATIENCE, RELIEF, 1) * state.relief,
            search=StepSearch((low + high) / 2, low, high),
            searching=finite & ~descent & ~null,
            nulls=jnp.where(descent, 0, state.nulls + null.astype(jnp.int32)),
            outweighed=outweighed % _PATIENCE,
        ), descent

    def _after_check(self, problem: Problem, state: State, answer: Answer) -> tuple[State, Array]:
        """A plain step on f. A real gain ends the check, and lowers what pinned the centre."""
        model, candidate = state.model, state.candidate
        descent = models.descends(model, candidate, answer, _M_L)
        timid = descent & _timid(candidate, model.centre.value - answer.value)
        aim = models.accuracy(problem, model).aim
        freed = descent & (answer.value < state.rest - REAL_GAIN * aim)
        # The stopping test has changed t if the quadratic term was itself too heavy or too light.
        change = jnp.where(freed & (state.caution == 1), candidate.t, 1)
        return state._replace(
            nominal=self._adapted(state, freed, timid, jnp.asarray(False)),
            relief=jnp.where(freed & state.pinned, RELIEF, 1) * state.relief,
            stretch=jnp.clip(change, RELIEF, 1 / RELIEF) * state.stretch,
            caution=jnp.where(freed, jnp.minimum(2 * state.caution, 1), state.caution),
            searching=jnp.asarray(False),
            nulls=counter(),
            checking=~freed,
        ), descent

    def _adapted(self, state: State, descent: Array, timid: Array, rash: Array) -> Array:
        """The next weight, which the paper leaves open, where the options do so too."""
        if self.weight is not None:
            return state.nominal
        lower = jnp.where(timid, state.nominal / 2, _DRIFT * state.nominal)
        return jnp.where(rash, 2 * state.nominal, jnp.where(descent, lower, state.nominal))


def _timid(step: Step | Candidate, gain: Array) -> Array:
    """Whether the model was right, and it was the quadratic term that kept the step short."""
    return (gain >= step.decrease / 2) & (step.error <= step.decrease / 2)


def _error(problem: Problem, state: State, own: Array, penalty: Answer) -> Array:
    """The alpha of (22) or of section 6.1, from the error of f's cut and the regularizer's cut."""
    way = penalty.point - jnp.broadcast_to(state.model.centre.point, penalty.point.shape)
    other = (penalty.slope * way).sum(-1) - penalty.value
    # Algorithm 1 assumes a convex regularizer. The clipping lets its null steps work with others.
    other = jnp.maximum(other, 0) if problem.convex else jnp.abs(other)
    return jnp.abs(own) + state.weight * other


def _distant(bundle: Bundle, distances: Array, length: Array) -> Array:
    """The cuts that step 4 deletes, farthest first, up to the first whose loss changes the step."""
    active = jnp.where(bundle.weights > 0, distances, 0).max()
    nearest = jnp.where(bundle.used, distances, jnp.inf).min()
    return (
        bundle.used & (_M_A * distances >= length) & (distances >= active) & (distances > nearest)
    )
