"""A cutting-plane model around a centre: it proposes candidates and knows when to stop.

A bundle method is three calls: `start`, then `candidate` and `observe` in turn. The method chooses
the metric, the step size t and which steps move the centre.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._arrays import counter, dot, norm, ratio, select
from .._metrics.base import Metric
from .._problem import Answer, Minorant, Problem
from .._status import Status, first_status
from . import bundle as bundles
from . import gauge as gauges
from . import subproblem
from .bundle import Bundle
from .gauge import Accuracy, Gauge
from .subproblem import Planes, Step

import os

T = lambda k, v: float(os.environ.get(k, v))


class Candidate(NamedTuple):
    """The next trial point, with what the model predicts there."""

    point: Array
    decrease: Array  # predicted, at `point`
    slope: Array  # the aggregate subgradient, with the normal cone
    error: Array  # the aggregate error
    t: Array  # the step size used, which the stopping test may have changed
    fraction: Array  # point = centre - fraction t W slope
    recheck: Array  # the point is the centre again: no step, so nothing to learn about t or M
    status: Array


class Model(NamedTuple):
    bundle: Bundle
    centre: Minorant  # the cut at the centre
    gauge: Gauge
    normals: Array  # the multipliers of the constraints
    radius: Array  # a cap on the step's length, set by values that are not finite
    unwanted: Array  # cuts to drop when the next one arrives
    probes: Array  # calls made to refute a stop, at this centre
    futile: Array  # calls lost in rounding since the last real descent
    local: Array  # a nonconvex stop is being confirmed from nearby cuts alone
    local_value: Array  # the value when that began
    local_radius: Array  # what nearby means, along each coordinate
    descents: Array


def default_capacity(size: int) -> int:
    """Room for the n + 1 cuts that prove a vertex optimal, while the QP stays cheap."""
    if size <= 2000:
        return min(8 * -(-(size + size // 4 + 4) // 8), 160)
    return max(16, min(64, 1_000_000 // size))


def start(problem: Problem, answer: Answer, metric: Metric, capacity: int | None = None) -> Model:
    bundle = bundles.start(answer, capacity or default_capacity(problem.size))
    return Model(
        bundle=bundle,
        centre=Minorant(answer.point, answer.value, answer.slope),
        gauge=gauges.start(answer),
        normals=jnp.zeros(subproblem.count_rows(problem, metric), answer.value.dtype),
        radius=jnp.full_like(answer.value, jnp.inf),
        unwanted=jnp.zeros_like(bundle.used),
        probes=counter(),
        futile=counter(),
        local=jnp.asarray(False),
        local_value=answer.value,
        local_radius=jnp.ones_like(answer.point),
        descents=counter(),
    )


def first_step_size(problem: Problem, answer: Answer, metric: Metric) -> Array:
    """The t of a good first step; 0 at a zero slope, to be asked again at the next call."""
    return ratio(gauges.first_length(problem, answer), norm(metric.apply(answer.slope)))


def accuracy(problem: Problem, model: Model) -> Accuracy:
    return gauges.accuracy(problem, model.gauge, *model.centre)


def planes(problem: Problem, model: Model, noise: float = 0.0) -> Planes:
    """The cuts relative to the centre, convexified unless f is known to be convex."""
    cuts, centre = model.bundle.cuts, model.centre
    errors, rounding = bundles.errors(model.bundle, centre.point, centre.value)
    # An error that noise or rounding can explain is no sign of a wrong cut or of concavity.
    deficit = jnp.maximum(-errors - rounding - 2 * noise - 4 * accuracy(problem, model).rounding, 0)
    errors = jnp.maximum(errors, 0) + rounding
    if problem.convex:
        return Planes(cuts.slope, errors + deficit, model.bundle.used)
    offsets = cuts.point - centre.point[None, :]
    squares = (offsets**2).sum(1) + cuts.spread
    eta = jnp.where(model.bundle.used, ratio(2 * deficit, squares), 0)
    if T("ETA", 1) == 0:
        return Planes(cuts.slope, errors + deficit, model.bundle.used)
    eta = T("EM", 2) * (eta.max() + 0 * eta if T("ETA", 1) == 2 else eta)
    return Planes(
        cuts.slope + eta[:, None] * offsets, errors - deficit + eta * squares / 2, model.bundle.used
    )


def candidate(
    problem: Problem, model: Model, metric: Metric, t: Array, noise: float = 0.0
) -> tuple[Model, Candidate]:
    """Solve the subproblem, and test for optimality.

    A small t makes the predicted decrease small anywhere. So when that falls below the tolerance
    and the aggregate subgradient is not negligible over the problem's reach, t grows until the
    model predicts a decrease worth a call.
    """
    centre, levels = model.centre, accuracy(problem, model)
    pieces = planes(problem, model, noise)
    aim = jnp.maximum(levels.aim, noise / 2)
    reach = gauges.reach(problem, model.gauge, centre.point, levels.magnitude)

    def passes(step: Step, level: Array) -> Array:
        return (step.error <= 2 * level) & (dot(jnp.abs(step.slope), reach) <= 5 * level)

    def certified(step: Step) -> Array:
        exact = (
            jnp.abs(step.slope) <= 100 * problem.eps * dot(step.weights, jnp.abs(pieces.slopes))
        ).all()
        return passes(step, aim) & (exact | (model.probes >= T("PR", 2)))

    def attempt(carry: tuple[Step, Array, Array, Array]) -> tuple[Step, Array, Array, Array]:
        step, t, growth, tries = carry
        t = t * growth
        step = subproblem.solve(
            problem, centre.point, pieces, metric, t, step.weights, step.normals
        )
        quadratic = jnp.maximum(step.decrease - step.error, 0)
        growth = jnp.clip(ratio(T("BO", 2) * aim, quadratic, jnp.inf), 4, 1000)
        growth = jnp.minimum(growth, ratio(aim, 8 * step.rounding, jnp.inf))
        grows = (step.decrease < aim) & ~certified(step) & (growth > 2)
        drowned = (step.decrease < 8 * step.rounding) & (step.rounding > aim / 4) & ~certified(step)
        growth = jnp.where(
            drowned, jnp.maximum(aim / (8 * step.rounding), 0.01), jnp.where(grows, growth, 1)
        )
        return step, t, growth, tries + 1

    zero, one = jnp.zeros_like(t), jnp.ones_like(t)
    guess = Step(centre.point, centre.slope, zero, zero, zero, model.bundle.weights, model.normals)
    step, used_t, _, _ = lax.while_loop(
        lambda carry: (carry[3] == 0) | ((carry[2] != 1) & (carry[3] < 8)),
        attempt,
        (guess, jnp.where(t > 0, t, one), one, counter()),
    )
    model = model._replace(bundle=model.bundle._replace(weights=step.weights), normals=step.normals)

    fraction = jnp.minimum(ratio(model.radius, norm(step.direction), 1), 1)
    if not problem.convex:
        extent = (jnp.abs(step.direction) / model.local_radius).max()
        fraction = jnp.where(model.local, jnp.minimum(ratio(0.5, extent, 1), fraction), fraction)
    direction = fraction * step.direction
    lost = (
        (step.decrease < 16 * step.rounding)
        | (fraction * step.decrease < levels.rounding)
        | (step.decrease < aim / 2)
        | (jnp.abs(direction) <= 2 * problem.eps * jnp.abs(centre.point)).all()
    )
    stalled = model.futile >= 20 + 2 * min(problem.size, 50)
    optimal = certified(step) | (
        (model.futile >= 3) & passes(step, jnp.maximum(aim, 2 * levels.acceptable))
    )

    cuts = model.bundle.cuts
    doubtful = dot(step.weights, cuts.doubt) > problem.tol
    unwanted = optimal & doubtful & (cuts.doubt > 0)
    recheck = optimal & doubtful
    if not problem.convex and noise == 0:
        slopes = jnp.abs(centre.slope) + dot(step.weights, jnp.abs(cuts.slope))
        lengths = jnp.minimum(ratio(levels.magnitude, slopes, jnp.inf), 1 + jnp.abs(centre.point))
        radius = jnp.sqrt(problem.tol) * lengths + 100 * problem.eps * jnp.abs(centre.point)
        radius = jnp.maximum(radius, jnp.finfo(t.dtype).tiny ** 0.25)
        distant = (
            optimal & ~model.local & (dot(step.weights, _squared_distances(model, radius)) > 1)
        )
        recheck |= distant
        model = model._replace(
            local=model.local | distant,
            local_value=jnp.where(distant, centre.value, model.local_value),
            local_radius=jnp.where(distant, radius, model.local_radius),
        )
    status = first_status(
        (optimal & ~recheck, Status.CONVERGED),
        (stalled & ~recheck & (fraction < 1) & ~model.local, Status.NOT_FINITE),
        (stalled & ~recheck, Status.PRECISION_LIMIT),
    )
    model = model._replace(
        unwanted=unwanted,
        probes=model.probes + passes(step, aim).astype(jnp.int32),
        futile=jnp.where(recheck, 0, model.futile + lost.astype(jnp.int32)),
    )
    return model, Candidate(
        point=jnp.where(recheck, centre.point, centre.point + direction),
        decrease=fraction * step.decrease,
        slope=step.slope,
        error=step.error,
        t=jnp.where(t > 0, used_t, 0),
        fraction=fraction,
        recheck=recheck,
        status=status,
    )


def _squared_distances(model: Model, radius: Array) -> Array:
    cuts = model.bundle.cuts
    offsets = jnp.abs(cuts.point - model.centre.point[None, :]) / radius[None, :]
    return offsets.max(1) ** 2 + cuts.spread / (radius**2).sum()


def descends(model: Model, candidate: Candidate, answer: Answer, m: float) -> Array:
    """The descent test: f fell by the share m of the predicted decrease."""
    gain = model.centre.value - answer.value
    return answer.finite & ~candidate.recheck & (gain > 0) & (gain >= m * candidate.decrease)


def observe(problem: Problem, model: Model, answer: Answer, descent: Array) -> Model:
    """Add the answer's cut, and move the centre to it on a descent step."""
    old, levels = model.centre, accuracy(problem, model)
    length = norm(answer.point - old.point)
    gain = jnp.where(descent, old.value - answer.value, 0)
    model = model._replace(
        centre=select(descent, Minorant(answer.point, answer.value, answer.slope), old),
        gauge=gauges.update(model.gauge, answer),
        radius=jnp.where(answer.finite, model.radius * jnp.where(descent, 4, 1.5), length / 4),
        probes=jnp.where(gain > levels.aim, 0, model.probes),
        futile=jnp.where(gain > jnp.maximum(4 * levels.rounding, levels.aim / 4), 0, model.futile),
        descents=model.descents + descent.astype(jnp.int32),
    )
    unwanted = model.unwanted
    if not problem.convex:
        local = model.local & (model.local_value - model.centre.value <= T("LV", 10) * levels.aim)
        unwanted |= local & (_squared_distances(model, model.local_radius) > 1)
        model = model._replace(local=local)
    bundle = lax.cond(
        answer.finite,
        lambda bundle: bundles.add(bundles.drop(bundle, unwanted), answer),
        lambda bundle: bundle,
        model.bundle,
    )
    return model._replace(bundle=bundle)


def minorant(model: Model, candidate: Candidate) -> Minorant:
    """The aggregate cut."""
    return Minorant(model.centre.point, model.centre.value - candidate.error, candidate.slope)


def no_candidate(answer: Answer) -> Candidate:
    """A placeholder of the right shapes, which certifies nothing."""
    zero = jnp.zeros_like(answer.value)
    return Candidate(
        answer.point,
        zero,
        answer.slope,
        zero + jnp.inf,
        zero,
        zero,
        jnp.asarray(False),
        first_status(),
    )
