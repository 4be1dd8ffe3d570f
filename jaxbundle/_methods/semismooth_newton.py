"""The method of multipliers on the kinks of a traced function, with Newton steps inside."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import counter, dot, norm, ratio, select
from .._core.branches import either
from .._core.problem import Answer, Minorant, Problem
from .._core.stored import stored
from .._model import gauge as gauges
from .._newton import duals as dual
from .._newton import exact, scales, search, step
from .._newton import face as faces
from .._newton import proof as proofs
from .._newton.duals import Duals, Local
from .._newton.proof import Gap, Proof
from .._newton.search import Centre
from .._newton.smoothing import Smoothing
from .._status import RUNNING, Status, first_status
from .parts import base
from .parts.base import Method, Proposal, Report

# What the next evaluation is for: to probe again with the slopes already known, to see the centre
# under new multipliers, or to try a step.
_AGAIN, _FRESH, _SEARCH = -1, 0, 1
# The multipliers change once the gradient has fallen to this share of its first size, or its part
# of the gap to this share of the other part, or after this many steps.
_SOLVED = 0.003
_NEGLIGIBLE = 0.1
_STEPS = 40
# The widths shrink by the first factor after so few steps, and by the second after so many. They
# grow by the third if the steps ran out.
_EASY = 8
_HARD = 20
_AFTER_EASY = 0.15
_AFTER_HARD = 0.4
_AFTER_FAILURE = 3
# Envelopes this many times the size of f below it have left the range that f was written for. They
# narrow by as much then, and when they lead uphill to the edge of its domain.
_WIDE = 10
# The most that conjugate gradients may leave of the residual, in a step and in a probe.
_ROUGH = 0.03
_FINE = 0.003
# A variable is on a bound within this share of a typical move of the last step.
_NEAR = 0.01
# The test passes at this many aims. Where the gap and f rest for so many evaluations, this many
# times `tol` will do, which is a third of what would be a false success.
_AIMS = 2
_RESTING = 30
_TOLERABLE = 32
# The solve gives up after this many evaluations in which neither the gap halved nor f fell by this
# share of its whole fall.
_PATIENCE = 300
_FALL = 0.05
# A probe confirms the test if it promises at most this many aims, and moves no multiplier by more
# than this. A larger move may take one out of its set, where the model's curvature ends.
_PROMISE = 16
_STEADY = 0.1


@stored("level idle")
class Watch(NamedTuple):
    """The last progress of one kind."""

    level: Array
    idle: Array  # evaluations since

    def reset(self, progress: Array, level: Array) -> "Watch":
        return select(progress, Watch(level, counter()), self)


@stored("closing falling creeping")
class Watches(NamedTuple):
    closing: Watch  # the gap halved
    falling: Watch  # f fell by a share of its whole fall
    creeping: Watch  # f fell by more than the aim


@stored(
    "phase latest centre direction share radius units duals effort steps first_residual gauge",
    "proof watches walled status descents",
)
class State(NamedTuple):
    phase: Array
    latest: Minorant  # the oracle's answer
    centre: Centre
    direction: Array  # from there to the next point
    share: Array  # that this is of the first trial step
    radius: Array  # the length of a step that meets no curvature
    units: Array  # of the variables in that length
    duals: Duals
    effort: step.Effort
    steps: Array  # since the multipliers changed
    first_residual: Array  # then
    gauge: gauges.Gauge
    proof: Proof
    watches: Watches
    walled: Array  # the last point that was refused was not finite
    status: Array
    descents: Array


@dataclasses.dataclass(frozen=True)
class SemismoothNewton(Method[State]):
    """The method of multipliers on the kinks that tracing finds in `fun`, for many variables.

    Each kink gets a multiplier and is replaced by a smooth envelope. Newton steps, from products
    with the Hessian, minimize the result; then the multipliers move (Li, Sun and Toh 2018). A `fun`
    that cannot be read, such as a host oracle, raises ValueError.

    >>> import jax.numpy as jnp, jaxbundle as jb
    >>> y = jnp.array([3.0, 0.5, -2.0])
    >>> def lasso(x):
    ...     return jnp.sum((x - y) ** 2) / 2 + jnp.abs(x).sum()
    >>> jb.minimize(lasso, y, method=jb.SemismoothNewton()).x.round(3).tolist()
    [2.0, 0.0, -1.0]
    """

    def _honours(self) -> Collection[str]:
        return ("bounds", "constraints")

    def _reads(self) -> bool:
        return True

    def _manner(self) -> base.Manner:
        return base.Manner(clear_of_kinks=False, last_call=True)

    def _check(self, problem: Problem) -> None:
        if problem.objective is None:
            raise ValueError("method SemismoothNewton reads fun itself, so it needs minimize")

    def _init(self, problem: Problem, answer: Answer) -> State:
        x, zero, no = answer.point, jnp.zeros_like(answer.value), jnp.asarray(False)
        gauge, length = gauges.start(answer), gauges.first_length(problem, answer)
        units = scales.units(gauge.steepest)
        return State(
            phase=counter(_FRESH),
            latest=answer.cut,
            centre=Centre(x, answer.value, answer.slope, faces.blank(problem), zero),
            direction=jnp.zeros_like(x),
            share=zero + 1,
            radius=length * ratio(norm(answer.slope), norm(answer.slope / units), 1),
            units=units,
            duals=dual.start(problem.objective, x),
            effort=step.Effort(counter(step.BANDED), counter()),
            steps=counter(),
            first_residual=zero,
            gauge=gauge,
            proof=Proof(answer.cut, zero + jnp.inf, no),
            watches=Watches(*[Watch(zero + jnp.inf, counter())] * 3),
            walled=no,
            status=counter(RUNNING),
            descents=counter(),
        )

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        return state._replace(
            latest=answer.cut._replace(value=jnp.where(answer.finite, answer.value, jnp.nan)),
            gauge=gauges.update(state.gauge, answer),
            watches=Watches(*(watch._replace(idle=watch.idle + 1) for watch in state.watches)),
        )

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        latest = state.latest
        local = dual.expand(problem.objective, state.duals, latest.point, problem.convex)
        zeros = exact.zeros(problem.objective, local, latest.point)
        finite = jnp.isfinite(local.value + latest.value + dot(local.gradient, local.gradient))
        trial = search.judge(state.centre, latest.point, local.value, local.gradient, finite)
        state = either(
            finite & (trial.accepted | (state.phase <= _FRESH)),
            lambda: _at_centre(problem, state, local, zeros),
            lambda: _shortened(problem, state, trial.shorter, finite),
        )
        x = state.centre.point
        last = either(
            state.status == Status.CONVERGED,
            lambda: exact.point(problem, zeros, x),
            lambda: x,
        )
        return state, Proposal(x + state.direction, state.status, state.descents, last)

    def _report(self, problem: Problem, state: State) -> Report:
        proof, centre, duals = state.proof, state.centre, state.duals
        return Report(
            proof.minorant,
            noise=jnp.where(proof.cuts, jnp.zeros_like(proof.gap), jnp.inf),
            smoothing=Smoothing(centre.point, duals.multipliers, duals.widths, centre.face),
        )


def _at_start(state: State) -> Array:
    """Whether only x0 has been seen. On a bound or a kink, autodiff may give any slope there."""
    return jnp.isinf(state.proof.gap) & (state.watches.closing.idle == 0)


def _shortened(problem: Problem, state: State, shorter: Array, finite: Array) -> State:
    """Try this share of the step that was refused, or look at the centre again."""
    direction, share = shorter * (state.latest.point - state.centre.point), shorter * state.share
    lost = search.lost(problem, state.centre, direction, share)
    hopeless = (state.phase <= _FRESH) & ~_at_start(state)
    return state._replace(
        phase=jnp.where(lost, _FRESH, state.phase),
        direction=jnp.where(lost, 0, direction),
        share=jnp.where(state.phase <= _FRESH, state.share, share),
        walled=~finite,
        status=first_status(
            (hopeless & jnp.isnan(state.latest.value), Status.NOT_FINITE),
            (hopeless, Status.PRECISION_LIMIT),
        ),
    )


class _Arrival(NamedTuple):
    """How the latest point became the centre."""

    moved: Array  # by a step; otherwise it is the last centre again
    lost: Array  # a search found nothing
    shortened: Array
    levels: gauges.Accuracy


def _at_centre(problem: Problem, state: State, local: Local, zeros: Array) -> State:
    """Make the latest point the centre and test it. Then move the multipliers, or take a step."""
    first = _at_start(state)
    state, arrival = _recentred(problem, state, local)
    state, gap, passes = _tested(problem, state, local, arrival.levels)
    # The driver would drop the exact zeros if they cost more than `tol`.
    affordable = exact.cost(local, zeros, state.centre.point) <= arrival.levels.acceptable
    passes &= affordable | _resting(state)
    due, factors = _update_due(state, local, arrival, gap, passes)
    state = either(
        due,
        lambda: _new_multipliers(state, local, factors),
        lambda: _newton_step(problem, state, local, arrival, gap, passes & ~first),
    )
    # The driver moves the next point a hair off x0.
    again = state._replace(phase=counter(_FRESH), direction=jnp.zeros_like(state.direction))
    state = select(first & passes, again, state)
    largest = jnp.full_like(gap.error, jnp.finfo(gap.error.dtype).max)
    unproved = state.proof._replace(gap=largest, cuts=jnp.asarray(False))
    state = state._replace(proof=select(first, unproved, state.proof))
    stalled = jnp.minimum(state.watches.closing.idle, state.watches.falling.idle) > _PATIENCE
    return state._replace(
        status=first_status(
            (state.status != RUNNING, state.status),
            (stalled & state.walled, Status.NOT_FINITE),
            (stalled, Status.PRECISION_LIMIT),
        )
    )


def _recentred(problem: Problem, state: State, local: Local) -> tuple[State, _Arrival]:
    """The state with the latest point as its centre, and with the scales that hold there."""
    (x, value, slope), last = state.latest, state.centre.point
    moved, shortened = state.phase > _FRESH, state.share < 1
    history = jnp.abs(x - problem.x0), jnp.abs(last - problem.x0), state.gauge.variation
    steepest = jnp.maximum(jnp.abs(slope), jnp.abs(local.gradient))
    steepest = jnp.maximum(scales.faded(state.gauge.steepest, *history), steepest)
    most = scales.spectral_slopes(problem.objective, x, local.spectra)
    gauge = state.gauge._replace(steepest=scales.shared(steepest, most))
    units = scales.shared(jnp.maximum(scales.faded(state.units, *history), steepest), most)
    levels = gauges.accuracy(problem, gauge, x, value, local.gradient)
    taken = norm(units * (x - last))
    radius = search.radius(state.radius, state.share, taken)
    face = faces.find(problem, x, local.gradient, units, _NEAR * taken / problem.size**0.5)
    face = select(state.phase == _AGAIN, state.centre.face, face)
    residual = norm(face.gradient / units)
    # A step that lowers the smoothed function may raise f.
    fell = moved & (value <= gauge.lowest) & (value < gauge.first_value)
    state = state._replace(
        centre=Centre(x, local.value, local.gradient, face, state.centre.noise),
        share=jnp.ones_like(state.share),
        radius=jnp.where(moved | shortened, radius, state.radius),
        units=units,
        first_residual=jnp.where(state.steps == 0, residual, state.first_residual),
        gauge=gauge,
        walled=state.walled & (~moved | shortened),
        status=counter(RUNNING),
        descents=state.descents + fell.astype(jnp.int32),
    )
    return state, _Arrival(moved, ~moved & shortened, shortened, levels)


def _tested(
    problem: Problem, state: State, local: Local, levels: gauges.Accuracy
) -> tuple[State, Gap, Array]:
    """The state with the best proof so far, the gap at the centre, and whether it is small."""
    value, units = state.latest.value, scales.units(state.gauge.steepest)
    gap = proofs.measure(problem, state.latest, local, state.centre.face, units, levels.magnitude)
    outdated = value < state.proof.minorant.value - state.proof.gap
    proof = select(outdated | (gap.proof.gap < state.proof.gap), gap.proof, state.proof)
    watches = _watched(state.watches, gap.proof.gap, state.gauge, levels)
    centre = state.centre._replace(noise=search.NOISE * (levels.rounding + gap.noise))
    state = state._replace(centre=centre, proof=proof, watches=watches)
    passes = gap.error + gap.sloping <= _allowed(state, levels)
    passes &= gap.rounding <= _TOLERABLE * levels.acceptable
    # The point with the lowest value is returned, and it may owe that to the noise of f.
    lowest = value <= state.gauge.lowest + levels.acceptable
    return state, gap, passes & (lowest | (gap.noise <= _TOLERABLE * levels.acceptable))


def _resting(state: State) -> Array:
    return jnp.minimum(state.watches.closing.idle, state.watches.creeping.idle) > _RESTING


def _allowed(state: State, levels: gauges.Accuracy) -> Array:
    """The largest gap that passes."""
    return jnp.where(_resting(state), _TOLERABLE * levels.acceptable, _AIMS * levels.aim)


def _update_due(
    state: State, local: Local, arrival: _Arrival, gap: Gap, passes: Array
) -> tuple[Array, Array]:
    """Whether the multipliers should move now, and the factors for the widths if they do."""
    value, gauge, moved = state.latest.value, state.gauge, arrival.moved
    residual = norm(state.centre.face.gradient / state.units)
    solved = (residual <= _SOLVED * state.first_residual) | (gap.sloping <= _NEGLIGIBLE * gap.error)
    failed = arrival.lost | (moved & (state.steps >= _STEPS))
    size = jnp.abs(value) + jnp.abs(gauge.first_value) + gauge.variation
    blocked = state.walled & arrival.shortened & (value > gauge.lowest + arrival.levels.aim)
    wide = blocked | (moved & (local.gaps.sum() > _WIDE * size))
    due = ~passes & ((moved & solved) | wide | dual.outgrown(state.duals, local))
    factors = jnp.where(wide, 1 / _WIDE, _factors(state.steps, failed, gap, local, passes))
    return (due | failed) & (len(local.gaps) > 0), factors


def _new_multipliers(state: State, local: Local, factors: Array) -> State:
    return state._replace(
        phase=counter(_FRESH),
        direction=jnp.zeros_like(state.direction),
        duals=dual.updated(state.duals, local, factors),
        steps=counter(),
    )


def _newton_step(
    problem: Problem, state: State, local: Local, arrival: _Arrival, gap: Gap, probing: Array
) -> State:
    """Propose a Newton step. As a probe it ends the solve if it finds nothing to gain."""
    face, levels = state.centre.face, arrival.levels
    model = _model(problem, state, gap, levels.aim, probing)
    found, effort = step.newton(problem, state.duals, local, model, state.effort)
    guesses, held = local.predict(found.direction)
    duals = dual.guessed(state.duals, guesses, ~arrival.shortened)

    allowed = _allowed(state, levels)
    modest = found.promised <= jnp.maximum(_PROMISE * levels.aim, allowed)
    # What is left of a symmetry after it was taken out is rounding, which no solve gets below.
    solved = found.solved | (state.phase == _AGAIN)
    # In float32 a valley stays unsolved, and hides from the gap, at condition numbers that data
    # have. A large problem may merely have run out of products.
    if problem.size > step.DENSE_LIMIT or problem.eps < jnp.finfo(jnp.float32).eps:
        solved |= gap.proof.gap <= allowed
    # Kinks hold the probe back only until their multipliers have crossed their sets.
    move = dual.largest_move(duals, local)
    held = jnp.minimum(held, found.promised)
    further = ratio(held * ratio(held, found.promised), move)
    steady = (move <= _STEADY) & (further <= _TOLERABLE * levels.acceptable)
    proved = probing & modest & solved & steady
    symmetric, rest = either(
        probing & ~proved,
        lambda: proofs.without_symmetry(
            problem, local, face, found.direction, model.units, levels.magnitude
        ),
        lambda: (probing & ~probing, face),
    )
    # No step need go further than it takes to change f by its whole size.
    share = jnp.where(probing, jnp.minimum(ratio(levels.magnitude, found.promised), 1), 1)
    return state._replace(
        phase=jnp.where(proved, _FRESH, jnp.where(symmetric, _AGAIN, _SEARCH)).astype(jnp.int32),
        centre=state.centre._replace(face=select(symmetric, rest, face)),
        direction=jnp.where(proved | symmetric, 0, share * found.direction),
        duals=duals,
        effort=effort,
        steps=state.steps + 1,
        status=first_status((proved, Status.CONVERGED)),
    )


def _model(problem: Problem, state: State, gap: Gap, aim: Array, probing: Array) -> step.Quadratic:
    """The quadratic of a step within the radius, or of a probe that looks as far as the horizon."""
    x, face = state.centre.point, state.centre.face
    horizon = proofs.horizon(problem, gap, scales.units(state.gauge.steepest), aim)
    units = jnp.where(probing, aim / horizon, state.units)
    residual = norm(face.gradient / units)
    # In a probe's units, a slope of 1 gains the aim at the horizon.
    shift = jnp.where(probing, 1 / aim, residual / state.radius)
    shift = jnp.maximum(shift, jnp.finfo(x.dtype).tiny ** 0.5)
    accuracy = jnp.where(probing, jnp.clip(ratio(1.0, residual), problem.eps, _FINE), _ROUGH)
    return step.Quadratic(x, units, face, shift, accuracy, probing, gap.blur / units)


def _watched(watches: Watches, gap: Array, gauge: gauges.Gauge, levels: gauges.Accuracy) -> Watches:
    (closing, falling, creeping), lowest = watches, gauge.lowest
    fell = falling.level - lowest > _FALL * (gauge.first_value - lowest)
    return Watches(
        closing.reset((gap < closing.level / 2) | fell, gap),
        falling.reset(fell, lowest),
        creeping.reset(creeping.level - lowest > levels.aim, lowest),
    )


def _factors(steps: Array, failed: Array, gap: Gap, local: Local, passes: Array) -> Array:
    """For the widths. Narrow ones speed the multipliers, and make the Newton steps harder.

    So only those shrink that hold up the test, and only while the steps come easily.
    """
    shrink = jnp.where(steps <= _EASY, _AFTER_EASY, jnp.where(steps < _HARD, _AFTER_HARD, 1))
    matter = local.gaps >= _NEGLIGIBLE * local.gaps.max(initial=0)
    grow = jnp.where(failed, _AFTER_FAILURE, 1)
    factors = jnp.where(
        ~passes & (gap.error > _NEGLIGIBLE * (gap.sloping + gap.doubtful)),
        jnp.where(matter, shrink, 1),
        grow,
    )
    return factors.astype(local.gaps.dtype)
