"""The variable metric bundle methods of Lemarechal and Sagastizabal 1993."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import counter, dot, norm, ratio, select
from .._core.branches import either
from .._core.problem import Answer, Problem
from .._core.stored import stored
from .._metrics import updates
from .._metrics.base import Dense, Metric
from .._model import model as models
from .._model import subproblem
from .._model.model import Candidate, Model
from .parts import envelope
from .parts.base import Method, Proposal, Report, check_choice, check_count
from .parts.envelope import DESCENT

# m' of (29).
_WOLFE = 0.5
# Trials after which the curved search takes any point that passes the descent test.
_TRIALS = 8
# Shor's coefficient of dilation, under the curved search.
_BETA = 1.5


@stored("low high trials")
class Bracket(NamedTuple):
    """The bracket of Algorithm 6.4."""

    low: Array
    high: Array
    trials: Array  # since t_L first became positive, at this centre


@stored("model metric t candidate search depth idle")
class State(NamedTuple):
    model: Model
    metric: Any  # the proximal term is <M d, d> / (2 t)
    t: Array
    candidate: Candidate
    search: Bracket
    depth: Array  # f(x_n) less the level of (17)
    idle: Array  # see `envelope.worn`


@dataclasses.dataclass(frozen=True, kw_only=True)
class VariableMetricBundle(Method[State]):
    """A bundle method whose metric follows the curvature of the Moreau-Yosida envelope.

    These are Algorithms 3.1 and 6.3 of Lemarechal and Sagastizabal 1993.

    Attributes:
        update: "diagonal" keeps the metric a multiple of I. "bfgs", "sr1" and "shor" (a space
            dilation) keep an n x n matrix.
        pair: Whose envelope gives the secant pair: that of the "objective", by the reversal
            formula (19), or that of the cutting-plane "model", at the price of one more QP.
        curved_search: Whether to adjust the step size by Algorithm 6.4. Without it nothing but
            the update changes the scale of the metric.
        capacity: The number of cuts kept, at least 2. The default follows the number of variables.
    """

    update: str = "bfgs"
    pair: str = "objective"
    curved_search: bool = True
    capacity: int | None = None

    def __post_init__(self) -> None:
        check_choice("update", self.update, ("diagonal", "bfgs", "sr1", "shor"))
        check_choice("pair", self.pair, ("objective", "model"))
        check_choice("curved_search", self.curved_search, (True, False))
        check_count("capacity", self.capacity, 2)

    def _honours(self) -> Collection[str]:
        return ("bounds", "constraints", "recover_primal")

    def _init(self, problem: Problem, answer: Answer) -> State:
        scalar = envelope.first_metric(answer)
        metric = scalar if self.update == "diagonal" else Dense(jnp.diag(scalar.factor))
        model = models.start(problem, answer, metric, self.capacity)
        t = models.first_step_size(problem, answer, metric)
        depth = jnp.full_like(t, jnp.inf)
        return State(
            model, metric, t, models.no_candidate(answer), _new_search(t), depth, counter()
        )

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        t = state.t
        # By Lemma 10 the curved search keeps the objective's pair from degenerating.
        if not (self.curved_search and self.pair == "objective"):
            t = either(
                (state.depth < jnp.inf) & (state.search.trials == 0) & (t > 0),
                lambda: _safeguarded(problem, state.model, state.metric, state.t, state.depth),
                lambda: state.t,
            )
        model, candidate = models.candidate(problem, state.model, state.metric, t)
        # The safeguard is temporary: it leaves the state's t alone.
        changed = candidate.fraction * candidate.t != t
        t = jnp.where(changed, envelope.kept_step_size(candidate, state.t), state.t)
        state = state._replace(model=model, candidate=candidate, t=t)
        return state, Proposal(candidate.point, candidate.status, model.descents)

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        model, metric, t, candidate, search, depth, idle = state
        delta = envelope.nominal_decrease(candidate)
        descent = models.descends(model, candidate._replace(decrease=delta), answer, DESCENT)
        if self.curved_search:
            descent, t, search = _curved_search(state, answer, descent)
        learns = descent & (t > 0)
        metric = either(learns, lambda: self._updated(problem, state, answer), lambda: metric)
        t = envelope.known_step_size(problem, answer, metric, jnp.where(learns, 1, t))
        depth = jnp.where(learns, (model.centre.value - answer.value) / DESCENT, depth)
        if self.update != "diagonal":
            due, idle = envelope.worn(problem, model, candidate, idle)
            metric = select(due, envelope.isotropic(metric), metric)
        model = models.observe(problem, model, answer, descent)
        return State(model, metric, t, candidate, search, depth, idle)

    def _updated(self, problem: Problem, state: State, answer: Answer) -> Any:
        """Up(M / t, u, v) after a descent step."""
        model, candidate = state.model, state.candidate
        t = state.t
        metric = updates.scaled(state.metric, t)
        # This is M (y - x), and minus the gradient at x of the model's envelope.
        pull = -candidate.fraction * candidate.t / t * candidate.slope
        if self.pair == "objective":
            v = answer.slope - model.centre.slope
        else:
            depth = jnp.where(state.search.trials == 0, state.depth, jnp.inf)
            v = _model_gradient(problem, model, metric, depth, answer.point) + pull
            # Where the model is linear this is rounding, and no axis for a dilation.
            v = jnp.where(norm(v) > problem.eps**0.5 * norm(pull), v, 0)
        if self.update == "shor" and self.curved_search:
            return updates.shor(metric, v, _BETA)
        u, image = metric.apply(pull), pull
        if (self.update, self.pair) == ("sr1", "model"):
            v = _short_of_singular(metric, v, image)
        v = updates.damped(u, v, image, envelope.FLAT)
        if self.pair == "objective":  # (19)
            u, image = u + metric.apply(v), image + v
        if self.update == "diagonal":
            return updates.diagonal(metric, u, v)
        if self.update == "shor":
            # A dilation only shortens steps. Refit the scale, and let M grow no faster than n.
            beta = jnp.sqrt(1 + 1 / (model.descents + 1).astype(v.dtype))
            return updates.shor(updates.diagonal(metric, u, v), v, beta)
        formula = updates.bfgs if self.update == "bfgs" else updates.sr1
        return formula(metric, u, v, image)

    def _report(self, problem: Problem, state: State) -> Report:
        model = state.model
        return Report(models.minorant(model, state.candidate), model.bundle, model.normals)


def _short_of_singular(metric: Metric, v: Array, image: Array) -> Array:
    """v moved toward `image` = M u, until SR1 leaves at least FLAT of M in every direction.

    The envelope of a polyhedral model is flat in some direction, which SR1 would learn exactly.
    """
    miss = image - v
    r = metric.apply(miss)
    curvature = ratio(dot(r, v), dot(r, miss))
    return v + jnp.maximum(envelope.FLAT * (1 + curvature) - curvature, 0) * miss


def _step_size(state: State) -> Array:
    """The t of the last trial, with the safeguard and without a passing rise for a stop."""
    return jnp.minimum(state.t, state.candidate.fraction * state.candidate.t)


def _new_search(like: Array) -> Bracket:
    return Bracket(jnp.zeros_like(like), jnp.full_like(like, jnp.inf), counter())


def _curved_search(state: State, answer: Answer, lower: Array) -> tuple[Array, Array, Bracket]:
    """Steps 2 to 4 of Algorithm 6.4: whether this is a descent step, the next t and the bracket.

    `lower` says that the trial passed the descent test.
    """
    model, candidate, search = state.model, state.candidate, state.search
    t, delta = _step_size(state), envelope.nominal_decrease(candidate)
    steep = dot(answer.slope, answer.point - model.centre.point) < -_WOLFE * delta
    # Near a minimizer of the model, or under a cap on the step, a larger t moves nothing.
    free = (candidate.error < 0.9 * candidate.decrease) & (candidate.fraction == 1)
    searching = (search.trials < _TRIALS) & (t > 0) & ~candidate.recheck
    short = lower & steep & free & searching & ~envelope.confirming(model)
    bracketed = searching & (search.low > 0)
    long = ~lower & (bracketed | (envelope.remote(model, candidate, answer) & ~candidate.recheck))

    low, high = jnp.where(short, t, search.low), jnp.where(long, t, search.high)
    between = jnp.where(high < jnp.inf, jnp.sqrt(low) * jnp.sqrt(high), 4 * low)
    shorter = t * envelope.shortening(model, candidate, answer)
    t = jnp.where(short | (long & bracketed), between, jnp.where(long, shorter, state.t))
    descent = lower & ~short
    trials = jnp.where(descent, 0, search.trials + (low > 0).astype(jnp.int32))
    fresh = _new_search(t)._replace(trials=trials)
    return descent, t, select(short | long, Bracket(low, high, trials), fresh)


def _floored(problem: Problem, model: Model, depth: Array) -> tuple[subproblem.Planes, Array]:
    """The model with the constant piece (17), if its depth is finite, and multipliers to try."""
    slopes, errors, used = models.planes(problem, model)
    planes = subproblem.Planes(
        jnp.concatenate([slopes, jnp.zeros_like(slopes[:1])]),
        jnp.append(errors, jnp.where(depth < jnp.inf, depth, 0)),
        jnp.append(used, depth < jnp.inf),
    )
    return planes, jnp.pad(model.bundle.weights, (0, 1))


def _safeguarded(problem: Problem, model: Model, metric: Metric, t: Array, depth: Array) -> Array:
    """The step size at which the model has the candidate of the model cut off at the level (17).

    The constant piece takes a share of the multipliers and adds no slope, so it shrinks t to the
    share of the true cuts. The stopping test then never sees a piece that may lie above f.
    """
    planes, guess = _floored(problem, model, depth)
    step = subproblem.solve(problem, model.centre.point, planes, metric, t, guess, model.normals)
    share = step.weights[:-1].sum()
    return jnp.where((step.weights[-1] > 0) & (share > 0), share * t, t)


def _model_gradient(
    problem: Problem, model: Model, metric: Metric, depth: Array, point: Array
) -> Array:
    """The gradient (8) at `point` of the model's envelope."""
    planes, weights = _floored(problem, model, depth)
    errors = planes.errors - dot(planes.slopes, point - model.centre.point)
    planes = planes._replace(errors=errors - jnp.where(planes.used, errors, jnp.inf).min())
    one = jnp.ones_like(errors[0])
    return subproblem.solve(problem, point, planes, metric, one, weights, model.normals).slope
