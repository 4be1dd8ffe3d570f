"""The method of multipliers on the kinks of a traced function, with Newton steps inside."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, dot, norm, ratio, select
from .._core.problem import Answer, Minorant, Problem
from .._core.stored import stored
from .._model import gauge as gauges
from .._newton import duals as dual
from .._newton import exact, search, step
from .._newton import face as faces
from .._newton import proof as proofs
from .._newton.duals import Duals, Local
from .._newton.proof import Gap, Proof
from .._newton.search import Centre
from .._newton.smoothing import Smoothing
from .._status import RUNNING, Status, first_status
from .parts import base
from .parts.base import Method, Proposal, Report

# What the next evaluation is for: to see the centre under new multipliers, to try a Newton step,
# or to try a long one that could disprove a passed test.
_FRESH, _SEARCH, _PROBE = range(3)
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
# The share of the residual that conjugate gradients may leave, in a step and in a probe.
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
# A probe disproves the test if it gains this many gaps.
_DISPROOF = 8
# No variable's unit is less than this share of the mean, lest its steps be unbounded.
_LEAST_UNIT = 1e-6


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
    units: Array  # of the variables in that length. They never fall (More 1978).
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


def _units(steepest: Array) -> Array:
    """Of each variable, such that none of them matters more to f than another."""
    seen = steepest > 0
    typical = ratio(steepest.sum(), seen.sum().astype(steepest.dtype), 1)
    return jnp.maximum(jnp.where(seen, steepest, typical), _LEAST_UNIT * typical)


def _disproof(aim: Array, proof: Proof, noise: Array) -> Array:
    return _DISPROOF * jnp.maximum(aim, proof.gap) + noise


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
        units = _units(gauge.steepest)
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
        latest, centre, probing = state.latest, state.centre, state.phase == _PROBE
        local = dual.expand(problem.objective, state.duals, latest.point)
        finite = jnp.isfinite(local.value + latest.value + dot(local.gradient, local.gradient))
        trial = search.judge(centre, latest.point, local.value, local.gradient, finite)
        levels = gauges.accuracy(problem, state.gauge, centre.point, centre.value, centre.gradient)
        enough = _disproof(levels.aim, state.proof, centre.noise)
        accepted = jnp.where(probing, centre.value - local.value > enough, trial.accepted)

        def shorten() -> State:
            shorter = jnp.where(probing, search.SHORTEST, trial.shorter)
            direction, share = shorter * (latest.point - centre.point), shorter * state.share
            spent = probing & (shorter * jnp.abs(trial.predicted) <= enough)
            # The tolerance may have changed since the test passed.
            proved = spent & (state.proof.gap <= _TOLERABLE * levels.acceptable)
            again = spent | search.lost(problem, centre, direction, share)
            return state._replace(
                phase=jnp.where(again, _FRESH, state.phase),
                direction=jnp.where(again, 0, direction),
                share=jnp.where(spent, 1, share),
                walled=~finite,
                status=first_status(
                    (proved, Status.CONVERGED),
                    ((state.phase == _FRESH) & jnp.isnan(latest.value), Status.NOT_FINITE),
                    (state.phase == _FRESH, Status.PRECISION_LIMIT),
                ),
            )

        state = lax.cond(
            finite & (accepted | (state.phase == _FRESH)),
            lambda: _at_centre(problem, state, local),
            shorten,
        )
        x = state.centre.point
        last = lax.cond(
            state.status == Status.CONVERGED,
            lambda: exact.point(problem, state.duals.sites(), x),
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


def _at_centre(problem: Problem, state: State, local: Local) -> State:
    """Make the latest point the centre and test it. Then move the multipliers, or take a step."""
    x, value, _ = state.latest
    moved, disproved = state.phase != _FRESH, state.phase == _PROBE
    lost = ~moved & (state.share < 1)
    steepest = jnp.maximum(state.gauge.steepest, jnp.abs(local.gradient))
    gauge, units = state.gauge._replace(steepest=steepest), jnp.maximum(state.units, steepest)
    levels = gauges.accuracy(problem, gauge, x, value, local.gradient)
    taken = norm(units * (x - state.centre.point))
    radius = jnp.where(moved | lost, search.radius(state.radius, state.share, taken), state.radius)
    radius = jnp.where(disproved, jnp.maximum(taken, state.radius), radius)
    face = faces.find(problem, x, local.gradient, units, _NEAR * taken / problem.size**0.5)
    gap = proofs.measure(problem, x, value, local, face, _units(steepest), levels.magnitude)

    outdated = disproved | (value < state.proof.minorant.value - state.proof.gap)
    proof = select(outdated | (gap.proof.gap < state.proof.gap), gap.proof, state.proof)
    closing, falling, creeping = _watched(state.watches, gap.proof.gap, gauge, levels, disproved)
    resting = jnp.minimum(closing.idle, creeping.idle) > _RESTING
    passes = gap.proof.gap <= jnp.where(resting, _TOLERABLE * levels.acceptable, _AIMS * levels.aim)
    stalled = ~passes & (jnp.minimum(closing.idle, falling.idle) > _PATIENCE)

    residual = norm(face.gradient / units)
    first_residual = jnp.where(state.steps == 0, residual, state.first_residual)
    solved = (residual <= _SOLVED * first_residual) | (gap.sloping <= _NEGLIGIBLE * gap.error)
    failed = lost | (moved & (state.steps >= _STEPS))
    size = jnp.abs(value) + jnp.abs(gauge.first_value) + gauge.variation
    blocked = state.walled & (state.share < 1) & (value > gauge.lowest + levels.aim)
    wide = blocked | (moved & (local.gaps.sum() > _WIDE * size))
    update = (moved & solved) | failed | wide | dual.outgrown(state.duals, local)
    update &= ~passes & (len(local.gaps) > 0)

    def new_multipliers() -> tuple[Duals, Array, step.Effort]:
        factors = jnp.where(wide, 1 / _WIDE, _factors(state.steps, failed, gap, local))
        return dual.updated(state.duals, local, factors), jnp.zeros_like(x), state.effort

    def newton_step() -> tuple[Duals, Array, step.Effort]:
        # A probe may go as far as it takes to change f by its whole size.
        far = jnp.where(passes, jnp.maximum(radius, ratio(levels.magnitude, residual)), radius)
        shift = jnp.maximum(residual / far, jnp.finfo(x.dtype).tiny ** 0.5)
        accuracy = jnp.where(passes, _FINE, _ROUGH).astype(x.dtype)
        model = step.Quadratic(x, units, face, shift, accuracy)
        direction, effort = step.newton(problem, local.product, model, state.effort)
        return dual.guessed(state.duals, local, direction, state.share == 1), direction, effort

    duals, direction, effort = lax.cond(update, new_multipliers, newton_step)
    noise = search.NOISE * levels.rounding
    promised = jnp.abs(dot(face.residual, direction))
    proved = passes & (promised <= _disproof(levels.aim, proof, noise))
    walled = state.walled & (~moved | (state.share < 1))
    phase = jnp.where(update | proved, _FRESH, jnp.where(passes, _PROBE, _SEARCH))
    return State(
        phase=phase.astype(jnp.int32),
        latest=state.latest,
        centre=Centre(x, local.value, local.gradient, face, noise),
        direction=jnp.where(proved, 0, direction),
        share=jnp.ones_like(state.share),
        radius=radius,
        units=units,
        duals=duals,
        effort=effort,
        steps=jnp.where(update, 0, state.steps + 1),
        first_residual=first_residual,
        gauge=gauge,
        proof=proof,
        watches=Watches(closing, falling, creeping),
        walled=walled,
        status=first_status(
            (proved, Status.CONVERGED),
            (stalled & walled, Status.NOT_FINITE),
            (stalled, Status.PRECISION_LIMIT),
        ),
        descents=state.descents + moved.astype(jnp.int32),
    )


def _watched(
    watches: Watches, gap: Array, gauge: gauges.Gauge, levels: gauges.Accuracy, disproved: Array
) -> Watches:
    (closing, falling, creeping), lowest = watches, gauge.lowest
    fell = falling.level - lowest > _FALL * (gauge.first_value - lowest)
    return Watches(
        closing.reset((gap < closing.level / 2) | fell | disproved, gap),
        falling.reset(fell, lowest),
        creeping.reset(creeping.level - lowest > levels.aim, lowest),
    )


def _factors(steps: Array, failed: Array, gap: Gap, local: Local) -> Array:
    """For the widths. Narrow ones speed the multipliers, and make the Newton steps harder.

    So only those shrink that hold up the test, and only while the steps come easily.
    """
    shrink = jnp.where(steps <= _EASY, _AFTER_EASY, jnp.where(steps < _HARD, _AFTER_HARD, 1))
    matter = local.gaps >= _NEGLIGIBLE * local.gaps.max(initial=0)
    grow = jnp.where(failed, _AFTER_FAILURE, 1)
    factors = jnp.where(gap.error > _NEGLIGIBLE * gap.sloping, jnp.where(matter, shrink, 1), grow)
    return factors.astype(local.gaps.dtype)
