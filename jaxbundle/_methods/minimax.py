"""Finite minimax problems by sequential quadratic programming (Lemarechal 1989, (4.17))."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, dot, norm, ratio, select
from .._core.branches import either
from .._core.problem import Answer, Minorant, Problem
from .._core.stored import stored
from .._metrics import updates
from .._metrics.base import Dense
from .._model import gauge as gauges
from .._model import model as models
from .._model import subproblem
from .._model.model import Model
from .._model.subproblem import Planes, Step
from .parts import confirmed
from .parts.base import Report
from .parts.confirmed import Confirmed, Move, lost


@stored("centre planes metric step correction correction_slope bent t trials moves futile")
class State(NamedTuple):
    """Trials lie on the arc centre + t d + t^2 c, for the direction d and a correction c."""

    centre: Minorant
    planes: Planes  # the pieces, linearized at the centre
    metric: Dense
    step: Step  # the solution of (4.17)
    correction: Array
    correction_slope: Array  # -H c
    bent: Array  # the errors of the planes that would have predicted the last trial
    t: Array
    trials: Array  # rejected, from this centre
    moves: Array
    futile: Array  # calls in a row that gained less than the tolerance


@dataclasses.dataclass(frozen=True)
class Minimax(Confirmed[State]):
    """The method of `minimax`. The bundle's test steps in only where rounding defeats its own."""

    def _honours(self) -> Collection[str]:
        return ("bounds", "constraints")

    def _needs(self) -> Collection[str]:
        return ("pieces",)

    def _start(self, problem: Problem, answer: Answer, model: Model, last: State | None) -> State:
        if answer.excess is not None:
            raise ValueError("minimax can honour linear constraints only")
        x, planes = answer.point, _planes(answer)
        zero, origin = jnp.zeros_like(answer.value), jnp.zeros_like(x)
        t = ratio(gauges.first_length(problem, answer), norm(answer.slope), 1)
        metric = Dense(jnp.sqrt(t) * jnp.eye(problem.size, dtype=x.dtype))
        normals = jnp.zeros(subproblem.count_rows(problem, metric), x.dtype)
        return State(
            centre=answer.cut,
            planes=planes,
            metric=metric,
            step=Step(origin, origin, zero, zero, zero, jnp.zeros_like(planes.errors), normals),
            correction=origin,
            correction_slope=origin,
            bent=planes.errors,
            t=zero + 1,
            trials=counter(),
            moves=counter(),
            futile=counter(),
        )

    def _move(self, problem: Problem, inner: State, model: Model) -> tuple[State, Move]:
        inner = either(inner.trials <= 1, lambda: _plan(problem, inner), lambda: inner)
        (x, value, _), step, t = inner.centre, inner.step, inner.t
        levels = models.accuracy(problem, model)
        reach = gauges.reach(problem, model.gauge, x, levels.magnitude, model.gauge.steepest)
        # No distant call backs this test, so steep walls must not shorten the reach of a valley.
        reach = jnp.maximum(reach, 1 + jnp.abs(x))
        slope, sizes = jnp.abs(step.slope), dot(step.weights, jnp.abs(inner.planes.slopes))
        stationary = (step.error <= levels.aim) & (dot(slope, reach) <= 5 * levels.aim)
        # A slope that is small without having cancelled may go on for any length.
        stationary &= (slope <= 10 * problem.tol * sizes).all()
        certified = stationary & (inner.moves > 0) & (value <= model.centre.value + levels.aim)
        move = t * step.direction + t**2 * inner.correction
        # Backtracking from a step that promises much may take longer.
        stalled = inner.futile > problem.size + jnp.where(t * step.decrease > levels.aim, 30, 10)
        # Near 0, x itself would set no limit to ever smaller steps.
        stalled |= lost(problem, move, jnp.maximum(jnp.abs(x), jnp.abs(x - problem.x0)))
        minorant = Minorant(x, value - step.error, step.slope)
        return inner, Move(x + move, stalled, certified, minorant)

    def _learn(self, problem: Problem, inner: State, answer: Answer, model: Model) -> State:
        step, t, planes = inner.step, inner.t, _planes(answer)
        levels = models.accuracy(problem, model)
        gain, predicted = inner.centre.value - answer.value, t * step.decrease
        futile = jnp.where(answer.finite & (gain > levels.aim), 0, inner.futile + 1)
        # Near the solution the values drown in rounding while the gradients still tell.
        accepted = answer.finite & (gain >= 0.01 * predicted - 4 * levels.rounding)

        u = t * step.direction + t**2 * inner.correction
        image = -t * step.slope - t**2 * inner.correction_slope
        v = dot(jnp.where(planes.used, step.weights, 0), planes.slopes - inner.planes.slopes)
        moved = inner._replace(
            centre=answer.cut,
            planes=planes,
            metric=_update(inner.metric, u, v, image, inner.moves == 0),
            t=jnp.ones_like(t),
            trials=counter(),
            moves=inner.moves + 1,
        )
        shorter = jnp.clip(ratio(predicted, 2 * (predicted - gain)), 0.1, 0.5)
        bent = planes.errors + gain + dot(inner.planes.slopes, u)
        stayed = inner._replace(
            bent=jnp.where(answer.finite & planes.used, bent, inner.planes.errors),
            t=t * jnp.where(answer.finite, shorter, 0.25),
            trials=inner.trials + 1,
        )
        return select(accepted, moved, stayed)._replace(futile=futile)

    def _report(self, problem: Problem, state: confirmed.State) -> Report:
        # The multipliers belong to pieces at one point, and not to cuts of their maximum.
        return Report(state.minorant)


def _planes(answer: Answer) -> Planes:
    assert answer.pieces is not None and answer.jacobian is not None
    used = jnp.isfinite(answer.pieces) & jnp.isfinite((answer.jacobian**2).sum(1))
    errors = jnp.where(used, answer.pieces.max() - answer.pieces, 0)
    return Planes(jnp.where(used[:, None], answer.jacobian, 0), errors, used)


def _plan(problem: Problem, state: State) -> State:
    """A new direction or, once the full step has failed, its second-order correction.

    Along a curved kink the full step can raise f however near the solution is (the Maratos
    effect). Solving again with the values found there bends the step back to the kink.
    """
    fresh, old = state.trials == 0, state.step
    errors = jnp.where(fresh, state.planes.errors, state.bent - state.bent.min())
    new = _solve(problem, state, state.planes._replace(errors=errors))
    correction = new.direction - old.direction
    size = norm(correction)
    bends = (
        ~fresh & (size < norm(old.direction) / 2) & (size > norm(old.direction) * problem.eps**0.5)
    )
    return state._replace(
        step=select(fresh, new, old),
        correction=jnp.where(bends, correction, 0),
        correction_slope=jnp.where(bends, new.slope - old.slope, 0),
        t=jnp.where(bends, 1, state.t),
    )


def _solve(problem: Problem, state: State, planes: Planes) -> Step:
    """Solve (4.17). Of many pieces the QP sees a working set, renewed until no other is higher."""
    x, one = state.centre.point, jnp.ones_like(state.t)
    size = 4 * problem.size + 16
    if planes.errors.size <= size:
        step = state.step
        return subproblem.solve(problem, x, planes, state.metric, one, step.weights, step.normals)

    def heights(step: Step) -> Array:
        return jnp.where(planes.used, dot(planes.slopes, step.direction) - planes.errors, -jnp.inf)

    def renew(carry: tuple[Step, Array, Array]) -> tuple[Step, Array, Array]:
        step, _, rounds = carry
        active = planes.used & (step.weights > 0)
        chosen = lax.top_k(jnp.where(active, jnp.inf, heights(step)), size)[1]
        working = Planes(*(field[chosen] for field in planes))
        step = subproblem.solve(
            problem, x, working, state.metric, one, step.weights[chosen], step.normals
        )
        step = step._replace(weights=jnp.zeros_like(planes.errors).at[chosen].set(step.weights))
        return step, heights(step).max() > heights(step)[chosen].max() + step.rounding, rounds + 1

    start = state.step._replace(direction=jnp.zeros_like(x)), jnp.asarray(True), counter()
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < 50), renew, start)[0]


def _update(metric: Dense, u: Array, v: Array, image: Array, first: Array) -> Dense:
    """BFGS with Powell's damping, since the Lagrangian need not curve upwards along u."""
    curvature, expected = dot(u, v), dot(u, image)
    # The first metric is a guess: give it the scale of the curvature found.
    scale = jnp.where(first & (curvature > 0), jnp.minimum(ratio(expected, curvature, 1), 100), 1)
    metric, image, expected = updates.scaled(metric, scale), image / scale, expected / scale
    share = jnp.where(curvature < 0.2 * expected, ratio(0.8 * expected, expected - curvature), 1)
    return updates.bfgs(metric, u, share * v + (1 - share) * image, image)
