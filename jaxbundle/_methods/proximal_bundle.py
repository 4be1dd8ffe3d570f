"""The proximal bundle method, the default."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, dot, norm, ratio, select
from .._core.problem import Answer, Problem
from .._core.stored import stored
from .._metrics import curvature, limited, updates
from .._metrics.base import Dense, Diagonal
from .._model import bundle as bundles
from .._model import gauge as gauges
from .._model import model as models
from .._model import planes as pieces
from .._model.model import Candidate, Model
from .._model.subproblem import Planes
from .parts import step_size
from .parts.base import Method, Proposal, Report, check_choice, check_count, check_real

# Up to this many variables "auto" keeps a full matrix: when free, and when constrained.
_DENSE, _DENSE_CONSTRAINED = 250, 100
# A metric that learns from each step leaves less to t.
_RULES = {
    "scalar": step_size.Rule(descent=0.03, most=10, run=2, far=10, least=0.1),
    "bfgs": step_size.Rule(descent=0.1, most=5, run=2, far=3, least=0.6),
    "lbfgs": step_size.Rule(descent=0.03, most=10, run=2, far=10, least=0.2),
    "hessian": step_size.Rule(descent=0.02, most=25, run=1.25, far=25, least=0.2),
}
# The probes after which a learned metric is reset, and between further resets.
_RESET, _PERIOD = 5, 40
# The probes after which Hessians no longer move the cuts.
_UNMOVED = 2


@stored("model metric t stretch candidate streak closing")
class State(NamedTuple):
    model: Model
    metric: Any
    t: Array
    stretch: Array  # of the whole "hessian" metric, by the stopping test
    candidate: Candidate
    streak: Array
    closing: Array  # probes and futile calls since the last real gain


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
        check_choice("metric", self.metric, ("auto", *_RULES))
        if self.noise != 0:
            check_real("noise", self.noise)

    def _honours(self) -> Collection[str]:
        return ("bounds", "constraints", "recover_primal")

    def _needs(self) -> Collection[str]:
        return ("hessian",) if self.metric == "hessian" else ()

    def _kind(self, problem: Problem) -> str:
        if self.metric != "auto":
            return self.metric
        if problem.box is None and problem.rows is None:
            return "bfgs" if problem.size <= _DENSE else "lbfgs"
        return "bfgs" if problem.size <= _DENSE_CONSTRAINED else "scalar"

    def _plain(self, problem: Problem, factor: Array) -> Any:
        """The metric of this method's kind with W = diag(factor)^2."""
        kind = self._kind(problem)
        if kind == "lbfgs":
            return limited.without_pairs(factor)
        if kind == "scalar":
            return Diagonal(factor)
        return Dense(jnp.eye(factor.size, dtype=factor.dtype) * factor[None, :])

    def _init(self, problem: Problem, answer: Answer) -> State:
        # The factor keeps the Gram matrix near 1, whatever the scale of f.
        steepness = norm(answer.slope)
        size = 1 if self.metric == "hessian" else ratio(1, steepness, 1)
        metric = self._plain(problem, jnp.full_like(answer.point, size))
        model = models.start(problem, answer, metric, self.capacity)
        t = ratio(gauges.first_length(problem, answer), size * (size * steepness))
        candidate = models.no_candidate(answer)
        return State(model, metric, t, jnp.ones_like(t), candidate, counter(), counter())

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        model, t = state.model, state.t
        if self.metric == "hessian":
            mean = bundles.average(model.bundle, model.bundle.cuts.hessian)
            metric = curvature.metric(mean, jnp.where(t > 0, t, 1))
            metric = select(state.closing >= _RESET, state.metric, metric)
            # A long run of null steps needs true cuts to end.
            guesses = (state.closing < _UNMOVED) & (state.streak > -8), _moved_planes(model)
            model, candidate = models.candidate(
                problem, model, metric, state.stretch, self.noise, guesses
            )
            # Moved cuts are no certificate.
            proof = select(guesses[0], jnp.full_like(t, jnp.inf), candidate.error)
            state = state._replace(stretch=candidate.t, candidate=candidate._replace(error=proof))
        else:
            model, candidate = models.candidate(problem, model, state.metric, t, self.noise)
            state = state._replace(t=candidate.t, candidate=candidate)
        return state._replace(model=model), Proposal(
            candidate.point, candidate.status, model.descents
        )

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        before, candidate, kind = state.model, state.candidate, self._kind(problem)
        rule, levels = _RULES[kind], models.accuracy(problem, before)
        descent = models.descends(before, candidate, answer, rule.descent)
        step, gain = answer.point - before.centre.point, before.centre.value - answer.value
        # Beside a wall, even the nudge of a recheck can gain.
        descent |= candidate.recheck & answer.finite & (gain > levels.aim)
        error = answer.cut.error_at(before.centre)
        predicted, factor = candidate.decrease, jnp.ones_like(gain)
        if kind == "hessian":
            predicted, factor = _second_order(state, answer, step, error, descent)
        quality, error = ratio(gain, predicted), ratio(error, predicted)
        factor *= step_size.factor(rule, quality, error, descent, state.streak)
        if before.bundle.capacity < problem.size + 2:
            factor *= step_size.crowded(descent, state.streak, before.bundle.weights)
        learns = answer.finite & ~candidate.recheck & (candidate.decrease > 0) & (state.t > 0)
        gained = descent & (gain > 10 * levels.aim)
        closing = jnp.where(
            gained, 0, state.closing + (before.probing | (before.futile > 0)).astype(jnp.int32)
        )
        metric, stretch = state.metric, state.stretch
        t = jnp.where(learns, state.t * factor * candidate.fraction, state.t)
        if kind == "hessian":
            closing += (~before.probing & (candidate.decrease < levels.aim)).astype(jnp.int32)
            was_reset = state.closing >= _RESET
            t = jnp.where(was_reset, state.t, jnp.where(gained, t * stretch, t))
            metric, stretch = select(
                (closing >= _RESET) & ~was_reset,
                self._reset(problem, before, candidate),
                (metric, jnp.where(gained, 1, stretch)),
            )
        elif kind != "scalar":
            whole = learns & (candidate.fraction == 1)
            # A long run of null steps is sure to end only under a fixed metric.
            fixed = ~descent & (state.streak <= -10 - before.bundle.capacity)
            change = jnp.where(whole & ~fixed, answer.slope - before.centre.slope, 0)
            metric = _learn(metric, -candidate.slope, change, jnp.where(descent, 0.45, 0.1))
            # Steps that only work off old errors show that the metric has shrunk too far.
            t *= jnp.where(whole & descent & (candidate.error > 0.9 * predicted), 1.5, 1)
            metric, t = lax.cond(
                (closing % _PERIOD == _RESET) & (closing > state.closing) & (t > 0),
                lambda: self._reset(problem, before, candidate),
                lambda: (metric, t),
            )
        return State(
            model=models.observe(problem, before, answer, descent, self.noise),
            metric=metric,
            t=lax.cond((t == 0) & answer.finite, lambda: _first_t(problem, answer), lambda: t),
            stretch=stretch,
            candidate=candidate,
            streak=step_size.streak_after(state.streak, descent),
            closing=closing,
        )

    def _reset(self, problem: Problem, model: Model, candidate: Candidate) -> tuple[Any, Array]:
        """The metric of the stopping test. One that has shrunk across the kinks hardly sees the
        aggregate there, and so never brings it to zero.
        """
        levels = models.accuracy(problem, model)
        reach = models.reach(problem, model)
        reach = jnp.where(model.gauge.steepest > 0, reach, 1e-3 * reach.max())
        # In units of f the Gram matrix is near 1 again.
        reach = ratio(reach, levels.magnitude, 1)
        size = jnp.maximum(((reach * candidate.slope) ** 2).sum(), problem.tol**2)
        return self._plain(problem, reach), levels.aim / size

    def _report(self, problem: Problem, state: State) -> Report:
        model = state.model
        minorant = models.minorant(model, state.candidate)
        return Report(minorant, model.bundle, model.normals, jnp.full_like(state.t, self.noise))


def _first_t(problem: Problem, answer: Answer) -> Array:
    """After a start with a zero slope, where the metric is the identity."""
    return ratio(gauges.first_length(problem, answer), norm(answer.slope))


def _learn(metric: Any, image: Array, v: Array, floor: Array) -> Any:
    """A BFGS update for the move W `image`, damped so that <v, W v> changes by a bounded factor.

    Across a kink the plain update would collapse W, where the cuts already do the work.
    """
    pull = metric.apply(v)
    factor = ratio(dot(image, pull), dot(v, pull))
    share = ratio(jnp.clip(factor, floor, 20) - 1, factor - 1, 1)
    image = jnp.where(factor > 0, v + share * (image - v), 0)
    if isinstance(metric, Dense):
        return updates.bfgs(metric, metric.apply(image), v, image)
    return limited.bfgs(metric, metric.apply(image), v)


def _moved_planes(model: Model) -> Planes:
    bundle, centre = model.bundle, model.centre
    assert bundle.cuts.hessian is not None
    errors, rounding = bundles.errors(bundle, centre.point, centre.value)
    offsets = centre.point[None, :] - bundle.cuts.point
    slopes, errors = jax.vmap(pieces.moved)(bundle.cuts.slope, errors, bundle.cuts.hessian, offsets)
    return Planes(slopes, errors + rounding + 0.004 * model.eta * (offsets**2).sum(1), bundle.used)


def _second_order(
    state: State, answer: Answer, step: Array, error: Array, descent: Array
) -> tuple[Array, Array]:
    """The decrease predicted with Q, and a factor for t.

    A null step on a known piece adds nothing to a model of moved cuts, so t must shrink instead,
    far enough for I / t to tell against Q.
    """
    assert answer.hessian is not None
    candidate = state.candidate
    whole = -candidate.fraction * dot(candidate.slope, step)
    own = dot(step, step) / (state.stretch * state.t)
    slope, error = pieces.moved(answer.slope, error, answer.hessian, -step)
    known = ~descent & (dot(slope, step) - error < -candidate.decrease / 2)
    factor = jnp.where(known, 0.15 * jnp.minimum(6 * ratio(own, whole, 1), 1), 1)
    return candidate.decrease - jnp.maximum(whole - own, 0) / 2, factor
