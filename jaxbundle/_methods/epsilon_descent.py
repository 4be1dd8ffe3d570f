"""The epsilon-descent method and its conjugate-subgradient form (Lemarechal 1989, section 6)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _qp
from .._core.arrays import counter, dot, norm, ratio, select
from .._core.branches import either
from .._core.problem import Answer, Minorant, Problem
from .._core.stored import stored
from .._metrics.base import Diagonal
from .._model import gauge as gauges
from .._model import model as models
from .._model.model import Model
from .._model.subproblem import Planes
from .parts.base import check_choice, check_count, check_real
from .parts.confirmed import Confirmed, Move, lost

# Trials after which a line search settles for what it has.
_TRIALS = 20


@stored("weights slope error rate multiplier negligible")
class Projection(NamedTuple):
    """The shortest vector of the polytope that stands for the epsilon-subdifferential."""

    weights: Array
    slope: Array
    error: Array
    rate: Array  # -v / |d|: how fast f should fall along the unit direction
    multiplier: Array  # the s of (6.18), for slopes scaled to about 1
    negligible: Array  # whether `slope` is lost in the rounding of the QP


@stored("t left right at_left trials")
class DirectionSearch(NamedTuple):
    """A line search along a unit direction. Steps up to `left` are too short."""

    t: Array
    left: Array
    right: Array
    at_left: Minorant
    trials: Array  # 0 when a new direction is due


@stored("centre epsilon projection search nulls")
class State(NamedTuple):
    centre: Minorant
    epsilon: Array
    projection: Projection
    search: DirectionSearch
    nulls: Array  # null steps in a row, at this epsilon


@dataclasses.dataclass(frozen=True, kw_only=True)
class EpsilonDescent(Confirmed[State]):
    """Search along minus the shortest known epsilon-subgradient, for a descent or a null step.

    Epsilon follows the decrease of f, and falls whenever the shortest vector is negligible. Once
    it is down to the tolerance, the bundle's test confirms the stop.

    Attributes:
        conjugate: False bounds the mean error of the cuts by epsilon, (6.17). True takes the hull
            of the cuts whose own error is at most epsilon, (6.21).
        capacity: The number of cuts kept, at least 2. The default follows the number of variables.
        m1: The share of the predicted decrease that a descent step must achieve.
        m2: A search ends only where the slope has risen to this share of the predicted one;
            0 < m1 < m2 < 1.
        locality: The weight p_j of a cut: its linearization "error", (6.14), or the "distance" of
            its point from the centre, as section 6.3 has it for a nonconvex f.
    """

    conjugate: bool = False
    capacity: int | None = None
    m1: float = 0.1
    m2: float = 0.7
    locality: str = "error"

    def __post_init__(self) -> None:
        check_choice("conjugate", self.conjugate, (False, True))
        check_count("capacity", self.capacity, 2)
        check_real("m1", self.m1, below=1)
        check_real("m2", self.m2, above=self.m1, below=1)
        check_choice("locality", self.locality, ("error", "distance"))

    def _capacity(self, problem: Problem) -> int | None:
        return self.capacity

    def _measure(self, of_value: Array, of_length: Array) -> Array:
        """The one that is in the units of epsilon."""
        return of_value if self.locality == "error" else of_length

    def _start(self, problem: Problem, answer: Answer, model: Model, last: State | None) -> State:
        centre, zero = answer.cut, jnp.zeros_like(answer.value)
        length = gauges.first_length(problem, answer)
        epsilon = self._measure(length * norm(answer.slope), length) / 10
        if last is not None:
            way = norm(answer.point - last.centre.point)
            epsilon = jnp.maximum(
                self._measure(last.centre.value - answer.value, way), last.epsilon
            )
        weights = jnp.zeros(model.bundle.capacity + 1, zero.dtype)
        projection = Projection(weights, answer.slope, zero, zero, zero, zero > 0)
        return State(centre, epsilon, projection, _search(centre, length), counter())

    def _move(self, problem: Problem, inner: State, model: Model) -> tuple[State, Move]:
        # The bundle's weights have followed its cuts through eviction and merging.
        weights = jnp.append(model.bundle.weights, inner.projection.weights[-1])
        inner = inner._replace(projection=inner.projection._replace(weights=weights))
        inner, optimal = either(
            inner.search.trials == 0,
            lambda inner: self._direction(problem, inner, model),
            lambda inner: (inner, jnp.asarray(False)),
            inner,
        )
        x, value, _ = inner.centre
        slope = inner.projection.slope
        step = -inner.search.t * ratio(slope, norm(slope))
        return inner, Move(
            x + step,
            optimal | lost(problem, step, x),
            minorant=Minorant(x, value - inner.projection.error, slope),
            weights=inner.projection.weights[:-1],
        )

    def _direction(self, problem: Problem, state: State, model: Model) -> tuple[State, Array]:
        """Steps a and b: project, and lower epsilon while the projection is negligible."""
        centre, levels = state.centre, models.accuracy(problem, model)
        slopes, errors, used = models.planes(problem, model._replace(centre=centre))
        cuts = model.bundle.cuts
        distances = jnp.sqrt(((cuts.point - centre.point[None]) ** 2).sum(1) + cuts.spread)
        # The centre's cut may have been evicted, and without it the polytope could be empty.
        planes = Planes(
            jnp.vstack([self._measure(slopes, cuts.slope), centre.slope]),
            jnp.pad(self._measure(errors, distances), (0, 1)),
            jnp.append(used, True),
        )
        # What a unit of epsilon can cost in f.
        price = self._measure(jnp.ones_like(centre.value), norm(centre.slope))
        least = ratio(levels.aim, price, state.epsilon)
        reach = gauges.reach(
            problem, model.gauge, centre.point, levels.magnitude, model.gauge.steepest
        )
        patience = 50 + 10 * problem.size

        def lower(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state, _, rounds = carry
            epsilon = jnp.where(rounds > 0, state.epsilon / 10, state.epsilon)
            epsilon = jnp.maximum(epsilon, least)
            nulls = jnp.where(rounds > 0, 0, state.nulls)
            found = project(planes, epsilon, state.projection, self.conjugate)
            small = found.negligible | (dot(jnp.abs(found.slope), reach) <= price * epsilon)
            state = state._replace(epsilon=epsilon, projection=found, nulls=nulls)
            return state, small | (nulls > patience), rounds + 1

        def going(carry: tuple[State, Array, Array]) -> Array:
            state, small, rounds = carry
            return (rounds == 0) | (small & (state.epsilon > least) & (rounds < 40))

        state, small, _ = lax.while_loop(going, lower, (state, jnp.asarray(False), counter()))
        # Aim at twice epsilon, but stay near the length at which the last search ended.
        found = state.projection
        t = self._measure(ratio(2 * state.epsilon, found.rate), state.epsilon)
        return state._replace(
            projection=found._replace(error=dot(found.weights[:-1], errors)),
            search=_search(centre, jnp.minimum(t, 4 * state.search.t)),
        ), small

    def _learn(self, problem: Problem, inner: State, answer: Answer, model: Model) -> State:
        """Step c: one trial of the line search."""
        centre, epsilon, projection, (t, left, right, at_left, trials), nulls = inner
        here = answer.cut
        gain, rate = centre.value - answer.value, projection.rate
        derivative = -dot(answer.slope, ratio(projection.slope, norm(projection.slope)))
        error = self._measure(jnp.abs(answer.cut.error_at(centre)), t)
        falls = answer.finite & (gain >= float(self.m1) * t * rate) & (gain > 0)
        turns = answer.finite & (derivative >= -float(self.m2) * rate)

        left, right = jnp.where(falls, t, left), jnp.where(falls, right, t)
        at_left = select(falls, here, at_left)
        # On a smooth piece the error of a cut grows with the square of the step.
        shorter = jnp.where(answer.finite, jnp.sqrt(ratio(epsilon, error, 1)) / 2, 0.25)
        inside = jnp.where(left > 0, (left + right) / 2, t * jnp.clip(shorter, 0.01, 0.5))
        search = DirectionSearch(
            jnp.where(right < jnp.inf, inside, 4 * t), left, right, at_left, trials + 1
        )

        overdue = trials + 1 >= _TRIALS
        descent = (falls & turns) | (overdue & (left > 0))
        null = (left == 0) & ((turns & (error <= epsilon)) | overdue)
        gain = self._measure(centre.value - at_left.value, left)
        # (6.21) sees no cut beyond epsilon. If that followed short steps down, only steepest
        # descent would be left.
        least = epsilon if self.conjugate else epsilon / 2
        descended = inner._replace(
            centre=at_left,
            epsilon=jnp.clip(2 * gain, least, epsilon * 10),
            search=_search(at_left, left),
            nulls=counter(),
        )
        stayed = inner._replace(search=_search(centre, t), nulls=nulls + 1)
        return select(descent, descended, select(null, stayed, inner._replace(search=search)))


def _search(centre: Minorant, t: Array) -> DirectionSearch:
    return DirectionSearch(t, jnp.zeros_like(t), jnp.full_like(t, jnp.inf), centre, counter())


def project(planes: Planes, epsilon: Array, guess: Projection, conjugate: bool) -> Projection:
    """Solve (6.21), or (6.17) as (6.18) with a search for s. The last plane is the centre's."""
    unit = norm(planes.slopes[-1])
    unit = jnp.where(unit > 0, unit, 1)
    gram = Diagonal(jnp.full_like(guess.slope, 1 / unit)).gram(planes.slopes)
    vectors, simplex = _qp.Gram.of(gram, guess.slope.size), _qp.Groups.one(len(gram))
    eps = jnp.finfo(gram.dtype).eps
    if conjugate:
        near = planes.used & (planes.errors <= epsilon)
        program = _qp.Program(vectors, jnp.zeros_like(planes.errors), simplex, near)
        weights, s = _qp.minimize(program, guess.weights).weights(program), jnp.zeros_like(epsilon)
    else:
        errors = jnp.pad(
            jnp.minimum(ratio(planes.errors[:-1], epsilon, 1 / eps**2), 1 / eps**2), (0, 1)
        )
        program = _qp.Program(vectors, errors, simplex, planes.used)
        weights, s = _within_budget(program, guess.weights, guess.multiplier)
    slope = dot(weights, planes.slopes)
    length = norm(slope) / unit
    return Projection(
        weights=weights,
        slope=slope,
        error=dot(weights, planes.errors),
        rate=unit * (length + ratio(s, length)),
        multiplier=s,
        negligible=length <= jnp.sqrt(4 * eps) * dot(weights, vectors.lengths),
    )


class _End(NamedTuple):
    """One end of a bracket on the multiplier s."""

    s: Array
    excess: Array  # <c, w> - 1
    weights: Array


# The low end, the high end, the next trial, whether to stop, and the count.
_Bracket = tuple[_End, _End, _End, Array, Array]


def _within_budget(program: _qp.Program, weights: Array, s: Array) -> tuple[Array, Array]:
    """Minimize w'Qw / 2 over the simplex with <c, w> <= 1: the weights and the multiplier.

    The last plane has c = 0 and a length of at most 1, so s = 1 is high enough. The weights are
    piecewise linear in s, so interpolation is exact once both ends lie on one piece.
    """
    zero = jnp.zeros_like(s)
    floor = jnp.finfo(s.dtype).eps

    def between(low: _End, high: _End) -> _End:
        share = jnp.where(low.s > 0, high.excess / (high.excess - low.excess), 0)
        weights = high.weights + share * (low.weights - high.weights)
        return _End(high.s + share * (low.s - high.s), zero, weights)

    def narrow(carry: _Bracket) -> _Bracket:
        low, high, trial, _, count = carry
        weights = _qp.minimize(
            program._replace(linear=trial.s * program.linear), trial.weights
        ).weights(program)
        end = _End(trial.s, dot(weights, program.linear) - 1, weights)
        low, high = select(end.excess > 0, (end, high), (low, end))
        # Secant steps alternate with bisection, which bounds the work.
        s = jnp.where(count % 2 == 1, between(low, high).s, jnp.sqrt(low.s * high.s))
        s = jnp.where(high.s > 16 * low.s, 8 * low.s, s)
        s = jnp.where(low.s > 0, s, jnp.maximum(high.s / 4.0 ** (count + 1).astype(s.dtype), floor))
        done = (jnp.abs(end.excess) <= 1e-3) | (high.s <= jnp.maximum(1.001 * low.s, floor))
        return low, high, end._replace(s=s), done, count + 1

    low = _End(zero, zero + 1, weights)
    high = _End(zero + 1, zero - 1, jnp.append(jnp.zeros_like(weights[1:]), zero + 1))
    trial = _End(jnp.clip(s, floor, 0.5), zero, weights)
    low, high, *_ = lax.while_loop(
        lambda carry: ~carry[3] & (carry[4] < 50),
        narrow,
        (low, high, trial, jnp.asarray(False), counter()),
    )
    end = between(low, high)
    return end.weights, jnp.where(end.s > floor, end.s, 0)
