"""A cutting-plane model around a centre: it proposes candidates and knows when to stop.

A bundle method is three calls: `start`, then `candidate` and `observe` in turn. The method chooses
the metric, the step size t and which steps move the centre.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, dot, norm, ratio, select
from .._core.problem import Answer, Minorant, Problem
from .._core.stored import stored
from .._metrics.base import Metric
from .._status import Status, first_status
from . import bundle as bundles
from . import gauge as gauges
from . import planes as pieces
from . import stopping, subproblem
from . import vicinity as vicinities
from .bundle import Bundle
from .gauge import Accuracy, Gauge
from .subproblem import Planes, Step
from .vicinity import Vicinity


@stored("point decrease slope error t fraction recheck status")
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


@stored("bundle centre gauge normals eta radius unwanted probing probes futile vicinity descents")
class Model(NamedTuple):
    bundle: Bundle
    centre: Minorant  # the cut at the centre
    gauge: Gauge
    normals: Array  # the multipliers of the constraints
    eta: Array  # the concavity seen lately
    radius: Array  # a cap on the step's length, set by values that are not finite
    unwanted: Array  # cuts to drop when the next one arrives
    probing: Array  # the stopping test has lengthened t since the last real descent
    probes: Array  # calls since then that could have refuted a stop
    futile: Array  # calls since then that were lost in rounding
    vicinity: Vicinity
    descents: Array

    @property
    def local(self) -> Array:
        return self.vicinity.confirming


def default_capacity(size: int, bounded: bool = False) -> int:
    """Room for the n + 1 cuts that prove a vertex optimal, while the QP stays cheap."""
    if size <= 250:
        return 8 * -(-(size + min(size // 4, 24) + 4) // 8)
    # Bounds fix many variables, so that a vertex is within reach of fewer cuts.
    return 128 if bounded and size <= 2000 else max(16, min(48, 1_000_000 // size))


def start(problem: Problem, answer: Answer, metric: Metric, capacity: int | None = None) -> Model:
    bundle = bundles.start(
        answer, capacity or default_capacity(problem.size, problem.box is not None)
    )
    zero, no = jnp.zeros_like(answer.value), jnp.asarray(False)
    return Model(
        bundle=bundle,
        centre=answer.cut,
        gauge=gauges.start(answer),
        normals=jnp.zeros(subproblem.count_rows(problem, metric), zero.dtype),
        eta=zero,
        radius=jnp.full_like(zero, jnp.inf),
        unwanted=jnp.zeros_like(bundle.used),
        probing=no,
        probes=counter(),
        futile=counter(),
        vicinity=vicinities.start(answer.cut),
        descents=counter(),
    )


def first_step_size(problem: Problem, answer: Answer, metric: Metric) -> Array:
    """The t of a good first step; 0 at a zero slope, to be asked again at the next call."""
    return ratio(gauges.first_length(problem, answer), norm(metric.apply(answer.slope)))


def accuracy(problem: Problem, model: Model) -> Accuracy:
    return gauges.accuracy(problem, model.gauge, *model.centre)


def reach(problem: Problem, model: Model) -> Array:
    magnitude, slopes = (
        accuracy(problem, model).magnitude,
        bundles.sizes(model.bundle, model.centre),
    )
    return gauges.reach(problem, model.gauge, model.centre.point, magnitude, slopes)


def planes(problem: Problem, model: Model, noise: float = 0.0) -> Planes:
    """The cuts relative to the centre, convexified unless f is known to be convex."""
    levels = accuracy(problem, model)
    # The last term stands for cancellation inside f, which a value near 0 does not show.
    slack = 2 * noise + 4 * (levels.rounding + problem.eps * levels.magnitude)
    return pieces.linear(model.bundle, model.centre, slack, None if problem.convex else model.eta)


def _patience(problem: Problem) -> int:
    """The futile calls after which a solve gives up."""
    return 20 + 2 * min(problem.size, 50)


def _test(problem: Problem, model: Model, cuts: Planes, noise: float) -> stopping.Test:
    point, levels = model.centre.point, accuracy(problem, model)
    aim, way = levels.aim, reach(problem, model)
    if vicinities.needed(problem, noise):
        # A point that is nearly optimal for a convexified or noisy function is less so for f.
        finer = jnp.maximum(aim / 10, jnp.minimum(aim, 100 * levels.rounding))
        aim = jnp.where((model.eta > 0) | (noise > 0), finer, aim)
        # The test has held with all cuts, so only the slope right here is in question.
        way = jnp.where(model.local, jnp.minimum(way, 10 * model.vicinity.radius), way)
    if noise > 0:
        # Noise attenuation: a step that promises less than the noise may teach nothing. If such
        # steps go on, the aim is raised, and t with it.
        share = jnp.maximum(1.5 * model.futile.astype(aim.dtype) / _patience(problem), 0.25)
        aim = jnp.maximum(aim, share * noise)
    least = functools.partial(gauges.least_reach, problem, point, levels.magnitude, model.local)
    return stopping.Test(cuts, aim, way, least, problem.eps, model.probes >= 2)


def candidate(
    problem: Problem,
    model: Model,
    metric: Metric,
    t: Array,
    noise: float = 0.0,
    guesses: tuple[Array, Planes] | None = None,
) -> tuple[Model, Candidate]:
    """Solve the subproblem, and test for optimality.

    `guesses` is a flag and other planes, to be used while it is set. They never prove anything.
    """
    centre, levels = model.centre, accuracy(problem, model)
    cuts, wary = planes(problem, model, noise), vicinities.needed(problem, noise)
    if guesses is not None:
        cuts = select(*guesses, cuts)

    def solve(t: Array, last: Step) -> Step:
        return subproblem.solve(problem, centre.point, cuts, metric, t, last.weights, last.normals)

    test, zero = _test(problem, model, cuts, noise), jnp.zeros_like(t)
    guess = Step(centre.point, centre.slope, zero, zero, zero, model.bundle.weights, model.normals)
    step, used_t, (bound, certified) = stopping.worthwhile_step(
        solve, guess, jnp.where(t > 0, t, 1), test, model.probing, model.futile
    )
    model = model._replace(bundle=model.bundle._replace(weights=step.weights), normals=step.normals)

    aim, length = test.aim, jnp.sqrt(dot(step.direction, step.direction))
    fraction, probe = _fraction(problem, model, length, wary), jnp.asarray(False)
    if wary:
        # Steps that crawl take turns with probes.
        negligible = jnp.where(model.futile % 2 == 1, aim / 10, -jnp.inf)
        fraction, probe = vicinities.shorten(
            model.vicinity, step, fraction, bound <= aim, negligible
        )
    direction = fraction * step.direction
    lost = (
        (step.decrease < 16 * step.rounding)
        | (fraction * step.decrease < jnp.where(model.local, aim / 10, 0) + levels.rounding)
        | (fraction * step.decrease < 3 * noise)
        | (step.decrease < stopping.FLAT * aim)
        | probe
        | (jnp.abs(direction) <= 2 * problem.eps * jnp.abs(centre.point)).all()
    )
    # Where rounding forbids the aim, settle for what `tol` strictly promises.
    fallback = jnp.maximum(aim, jnp.where(model.futile >= 5, 6, 1.5) * levels.acceptable)
    optimal = certified | ((model.futile >= 3) & (bound <= fallback))
    if guesses is not None:
        optimal &= ~guesses[0]

    recheck = optimal & bundles.doubted(model.bundle, problem.tol)
    model = model._replace(unwanted=recheck & (model.bundle.cuts.doubt > 0))
    if wary:
        radius = vicinities.natural_radius(problem, model.bundle, centre, levels.magnitude, noise)
        vicinity, distant = vicinities.confine(
            model.vicinity, model.bundle, centre, radius, optimal, stall=model.futile >= 12
        )
        model = model._replace(vicinity=vicinity, unwanted=model.unwanted | distant)
        recheck |= distant.any()
    stalled = ~recheck & (model.futile >= _patience(problem))
    status = first_status(
        (optimal & ~recheck, Status.CONVERGED),
        (stalled & (model.radius < length), Status.NOT_FINITE),
        (stalled, Status.PRECISION_LIMIT),
    )
    model = model._replace(
        probing=(model.probing | (used_t > t)) & (t > 0) & ~recheck,
        probes=jnp.where(recheck & model.local, 1, model.probes + (bound <= aim).astype(jnp.int32)),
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


def _fraction(problem: Problem, model: Model, length: Array, wary: bool) -> Array:
    """The share of the step that may be taken.

    A nonconvex f may fall without limit beyond a local minimum, and a noisy slope may promise
    that on a plateau. There x at most doubles.
    """
    x = model.centre.point
    size = jnp.sqrt(jnp.maximum(jnp.maximum(dot(x, x), dot(problem.x0, problem.x0)), 1))
    radius = jnp.minimum(model.radius, (1 if wary else 1000) * size)
    return jnp.minimum(ratio(radius, length, 1), 1)


def descends(model: Model, candidate: Candidate, answer: Answer, m: float) -> Array:
    """The descent test: f fell by the share m of the predicted decrease."""
    gain = model.centre.value - answer.value
    return answer.finite & ~candidate.recheck & (gain > 0) & (gain >= m * candidate.decrease)


def observe(
    problem: Problem, model: Model, answer: Answer, descent: Array, noise: float = 0.0
) -> Model:
    """Add the answer's cut, and move the centre to it on a descent step."""
    old, levels = model.centre, accuracy(problem, model)
    step, aim = answer.point - old.point, jnp.maximum(levels.aim, noise)
    gain = jnp.where(descent, old.value - answer.value, 0)
    wider = model.radius * jnp.where(descent, 4, 1.5)
    model = model._replace(
        centre=select(descent, answer.cut, old),
        gauge=gauges.update(model.gauge, answer),
        radius=jnp.where(answer.finite, wider, jnp.sqrt(dot(step, step)) / 4),
        probing=model.probing & (gain <= aim),
        probes=jnp.where(gain > aim, 0, model.probes),
        futile=jnp.where(gain > jnp.maximum(4 * levels.rounding, aim / 4), 0, model.futile),
        descents=model.descents + descent.astype(jnp.int32),
    )
    unwanted, wanted = model.unwanted, answer.finite
    if vicinities.needed(problem, noise):
        radius = model.vicinity.radius
        model = model._replace(vicinity=vicinities.follow(model.vicinity, old, model.centre, aim))
        near = (jnp.abs(step) <= radius).all()
        wanted &= ~model.local | descent | near | model.unwanted.any()
        squares = vicinities.squared_distances(model.bundle, model.centre, radius)
        unwanted |= model.local & (squares > 1)
    if not problem.convex:
        slack = levels.aim / 10 + 4 * noise + 4 * problem.eps * levels.magnitude
        seen = pieces.concavity(model.bundle, answer, slack, problem.eps)
        eta, cuts = jnp.maximum(seen, 0.8 * model.eta), model.bundle.cuts
        bundle = model.bundle._replace(cuts=cuts._replace(eta=jnp.maximum(cuts.eta, eta)))
        model = model._replace(bundle=bundle, eta=eta)
    bundle = lax.cond(
        wanted,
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
    zero, no = jnp.zeros_like(answer.value), jnp.asarray(False)
    return Candidate(
        answer.point, zero, answer.slope, zero + jnp.inf, zero, zero, no, first_status()
    )
