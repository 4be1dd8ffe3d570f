"""A cutting-plane model around a centre: it proposes candidates and knows when to stop.

A bundle method is three calls: `start`, then `candidate` and `observe` in turn. The method chooses
the metric, the step size t and which steps move the centre.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core import memory
from .._core.arrays import counter, dot, norm, ratio, select
from .._core.branches import when
from .._core.problem import Answer, Minorant, Problem
from .._core.stored import stored
from .._metrics.base import Metric
from .._status import Status, first_status
from . import bundle as bundles
from . import endgame as endgames
from . import gauge as gauges
from . import planes as pieces
from . import resolution, stopping, subproblem
from . import vicinity as vicinities
from .bundle import Bundle
from .endgame import Endgame
from .gauge import Accuracy, Gauge
from .subproblem import Carried, Planes, Step

# The share of the predicted decrease to which the QP is solved: for each term of a sum, and at
# most. Pivots on the cuts that matter least would be most of the solver's time.
_TOLERANCE, _ROUGHEST = 0.025, 0.5
# What is left after one call of the concavity seen before it.
_FADING = 0.8
# After failed probes, G may keep eps to this power of the slopes. That is less than a valley with a
# condition number of 1e8 leaves in float64.
_UNCANCELLED = 0.6
# A slope may once have been seen that is steeper than those nearby by up to eps to minus this
# power, and still count as a term inside f. A steeper one was a wall, as of a root at 0.
_WALL = 0.75


@stored("point decrease slope error t fraction recheck status")
class Candidate(NamedTuple):
    """A candidate is the next trial point, with what the model predicts there."""

    point: Array
    decrease: Array  # predicted, at `point`
    slope: Array  # the aggregate subgradient, with the normal cone
    error: Array  # the aggregate error
    t: Array  # the step size used, which the stopping test may have changed
    fraction: Array  # point = centre - fraction t W slope
    recheck: Array  # the point is the centre again: no step, so nothing to learn about t or M
    status: Array


@stored("bundle centre parts gauge normals eta radius unwanted endgame descents")
class Model(NamedTuple):
    bundle: Bundle
    centre: Minorant  # the cut at the centre
    parts: Array | None  # the values of the terms there, if they are modelled apart
    gauge: Gauge
    normals: Array  # the multipliers of the constraints
    eta: Array  # the concavity seen lately
    radius: Array  # a cap on the step's length, set by values that are not finite
    unwanted: Array  # cuts to drop when the next one arrives
    endgame: Endgame
    descents: Array

    @property
    def local(self) -> Array:
        return self.endgame.confirming

    @property
    def probes(self) -> Array:
        return self.endgame.probes


def vertex_capacity(size: int) -> int:
    """Make room for the n + 1 cuts that prove a vertex optimal, and for some that wait."""
    return 8 * -(-(size + min(size // 4, 24) + 4) // 8)


def default_capacity(size: int, bounded: bool = False) -> int:
    """Return as many cuts as a QP can afford whose factor is built anew at each call."""
    if size <= 250:
        return vertex_capacity(size)
    # Bounds fix many variables, so that a vertex is within reach of fewer cuts.
    return 128 if bounded and size <= 2000 else max(16, min(48, 1_000_000 // size))


def start(problem: Problem, answer: Answer, metric: Metric, capacity: int | None = None) -> Model:
    capacity = capacity or default_capacity(problem.size, problem.box is not None)
    largest = capacity, max(capacity, problem.size)
    memory.check(f"capacity={capacity}", largest, answer.point.dtype, "Pass a smaller capacity")
    bundle = bundles.start(answer, capacity)
    zero = jnp.zeros_like(answer.value)
    return Model(
        bundle=bundle,
        centre=answer.cut,
        parts=_parts(answer),
        gauge=gauges.start(answer),
        normals=jnp.zeros(subproblem.count_rows(problem, metric), zero.dtype),
        eta=zero,
        radius=jnp.full_like(zero, jnp.inf),
        unwanted=jnp.zeros_like(bundle.used),
        endgame=endgames.start(answer.cut),
        descents=counter(),
    )


def _parts(answer: Answer) -> Array | None:
    return None if answer.terms is None else answer.terms.value


def first_step_size(problem: Problem, answer: Answer, metric: Metric) -> Array:
    """Return the t of a good first step. At a zero slope it is 0: ask again at the next call."""
    return ratio(gauges.first_length(problem, answer), norm(metric.apply(answer.slope)))


def accuracy(problem: Problem, model: Model) -> Accuracy:
    return gauges.accuracy(problem, model.gauge, *model.centre)


class Scales(NamedTuple):
    """The stopping test measures by these sizes around the centre."""

    levels: Accuracy
    reach: Array  # how far a minimizer may lie, along each coordinate
    blur: Array  # how much of a value may be rounding


def scales(problem: Problem, model: Model) -> Scales:
    centre, levels = model.centre, accuracy(problem, model)
    sizes = bundles.sizes(model.bundle, centre)
    reach = gauges.reach(problem, model.gauge, centre.point, levels.magnitude, sizes)
    # Terms as large as the slopes times the reach may cancel inside f, and neither a small value
    # nor a small x shows that.
    steepness = gauges.steepness(model.gauge, centre.value, sizes, problem.eps**-_WALL)
    terms = (sizes * reach + steepness * jnp.abs(centre.point)).sum()
    return Scales(levels, reach, 2 * problem.eps * (levels.magnitude + terms))


def planes(problem: Problem, model: Model, noise: float = 0.0) -> Planes:
    """Return the cuts relative to the centre, convexified unless f is known to be convex."""
    return _convexified(problem, model, noise + scales(problem, model).blur)[0]


def _convexified(
    problem: Problem, model: Model, uncertainty: Array, held: Array | None = None
) -> tuple[Planes, Array | None]:
    value = model.centre.value if model.parts is None else model.parts
    eta = None if problem.convex else model.eta
    axes = gauges.axes(problem, model.gauge, model.centre.point)
    return pieces.linear(model.bundle, model.centre.point, value, 2 * uncertainty, eta, axes, held)


def candidate(
    problem: Problem, model: Model, metric: Metric, t: Array, noise: float = 0.0
) -> tuple[Model, Candidate]:
    """Solve the subproblem with a new factor, and test for optimality."""
    return propose(problem, model, metric, t, None, noise)[:2]


def propose(
    problem: Problem,
    model: Model,
    metric: Metric,
    t: Array,
    carried: Carried | None,
    noise: float = 0.0,
    guesses: tuple[Array, Planes] | None = None,
) -> tuple[Model, Candidate, Carried | None]:
    """Do what `candidate` does, for a method that carries the QP's factor.

    `guesses` is a flag and other planes, to be used while it is set. They never prove anything.
    """
    held = carried.eta if carried is not None and carried.factor.large else None
    levels, _, blur = around = scales(problem, model)
    cuts, eta = _convexified(problem, model, noise + blur, held)
    if guesses is not None:
        cuts = select(*guesses, cuts)
    if carried is not None and eta is not None:
        carried = carried.unless(eta != carried.eta)._replace(eta=eta)
    test = _test(problem, model, cuts, around, noise)
    attempt = _attempted(problem, model, cuts, metric, jnp.where(t > 0, t, 1), carried, test)
    step, verdict = attempt.found
    model = model._replace(bundle=model.bundle._replace(weights=step.weights), normals=step.normals)
    if carried is not None:
        carried = carried.after(attempt.work.factor)

    optimal = model.endgame.accepts(verdict, test.aim, levels)
    if guesses is not None:
        optimal &= ~guesses[0]
    holds = verdict.bound <= test.aim
    finding = _examined(problem, model, cuts, step, levels, optimal, noise)
    optimal &= finding.sound
    fraction, futile = _shortened(problem, model, step, holds, test.aim, levels, noise)
    futile, move = futile | ~finding.sound, fraction * step.direction
    if finding.direction is not None:
        # Each direction deserves one call. It may be flat one way only, so the ways take turns.
        futile = jnp.where(finding.exploring, model.probes > problem.size, futile)
        aside = jnp.where(model.probes % 2 == 0, finding.direction, -finding.direction)
        aside *= model.endgame.daring(t)
        aside *= _fraction(problem, model, aside, not problem.convex)
        move = jnp.where(finding.exploring, aside, move)
    model = _scrutinized(problem, model, optimal, finding.exploring, levels, noise)
    recheck = model.unwanted.any()
    stalled = ~recheck & (model.endgame.fatigue(problem) >= 1)
    status = first_status(
        (optimal & ~recheck, Status.CONVERGED),
        (stalled & (model.radius**2 < dot(step.direction, step.direction)), Status.NOT_FINITE),
        (stalled, Status.PRECISION_LIMIT),
    )
    endgame = model.endgame.proposed((attempt.t > t) & (t > 0), holds, futile, recheck)
    candidate = Candidate(
        point=model.centre.point + jnp.where(recheck, 0, move),
        decrease=fraction * step.decrease,
        slope=step.slope,
        error=step.error,
        t=jnp.where(t > 0, attempt.t, 0),
        fraction=fraction,
        recheck=recheck | finding.exploring,
        status=status,
    )
    return model._replace(endgame=endgame), candidate, carried


def _test(
    problem: Problem, model: Model, cuts: Planes, around: Scales, noise: float
) -> stopping.Test:
    (levels, way, blur), point, endgame = around, model.centre.point, model.endgame
    aim = levels.aim
    if vicinities.needed(problem, noise):
        # A point that is nearly optimal for a convexified or noisy function is less so for f.
        finer = jnp.maximum(aim / 10, jnp.minimum(aim, 100 * levels.rounding))
        aim = jnp.where((model.eta > 0) | (noise > 0), finer, aim)
        # The test has held with all cuts, so only the slope right here is in question.
        way = jnp.where(model.local, jnp.minimum(way, 10 * endgame.vicinity.radius), way)
    if noise > 0:
        # Noise attenuation: a step that promises less than the noise may teach nothing. If such
        # steps go on, the aim is raised, and t with it.
        aim = jnp.maximum(aim, noise * jnp.maximum(1.5 * endgame.fatigue(problem), 0.25))
    least = functools.partial(gauges.least_reach, problem, point, levels.magnitude, model.local)
    # The cuts may meet above a minimum of 0 by their rounding alone.
    value = model.centre.value
    floor = jnp.where(value <= blur, jnp.maximum(value, 0), 0)
    probed, uncancelled = endgame.probed(), jnp.full_like(value, jnp.inf)
    if noise == 0 and model.bundle.capacity > problem.size:
        # A valley may be the last direction that the probes find. So a bundle that can enclose the
        # centre must do so, unless it confirms a test that has asked for that already.
        probed = jnp.where(model.local, probed, endgame.probed(problem.size))
        uncancelled = jnp.where(model.local, uncancelled, problem.eps**_UNCANCELLED)
    return stopping.Test(cuts.slopes, aim, floor, way, least, problem.eps, probed, uncancelled)


def _attempted(
    problem: Problem,
    model: Model,
    cuts: Planes,
    metric: Metric,
    t: Array,
    carried: Carried | None,
    test: stopping.Test,
) -> stopping.Attempt:
    bundle, endgame = model.bundle, model.endgame
    tolerance = min(_TOLERANCE * bundle.groups.count, _ROUGHEST)
    if bundle.cuts.hessian is not None:
        # The multipliers also weigh the Hessians, and rough ones would spoil the next metric.
        tolerance = 0.0
    dual = subproblem.prepare(problem, model.centre.point, cuts, metric, bundle.terms, tolerance)
    work = dual.start(t, bundle.weights, model.normals, subproblem.revised(dual, carried))
    return stopping.worthwhile_step(
        dual, work, t, test, endgame.probing, endgame.daring(t), problem.needs
    )


def _shortened(
    problem: Problem,
    model: Model,
    step: Step,
    holds: Array,
    aim: Array,
    levels: Accuracy,
    noise: float,
) -> tuple[Array, Array]:
    """Return the share of the step to take, and whether a call there is futile."""
    wary, endgame = vicinities.needed(problem, noise), model.endgame
    fraction, leaves = _fraction(problem, model, step.direction, wary), jnp.asarray(False)
    if wary:
        fraction, leaves = vicinities.shorten(endgame.vicinity, step, fraction, holds)
    visible = jnp.where(model.local, aim / 10, 0) + levels.rounding
    grain = 2 * problem.eps * jnp.abs(model.centre.point)
    futile = (
        (step.decrease < jnp.maximum(16 * step.rounding, stopping.FLAT * aim))
        | (fraction * step.decrease < jnp.maximum(visible, 3 * noise))
        | (fraction * jnp.abs(step.direction) <= grain).all()
    )
    return fraction, futile | leaves


def _examined(
    problem: Problem,
    model: Model,
    cuts: Planes,
    step: Step,
    levels: Accuracy,
    optimal: Array,
    noise: float,
) -> resolution.Finding:
    """Find what rounding may hide from a test that has passed. A confirmation only adds to it."""
    if noise > 0:
        return resolution.Finding(jnp.asarray(True), jnp.asarray(False), None)
    due = optimal & ~model.local
    return resolution.examine(
        problem, model.bundle, model.centre, model.gauge, cuts.errors, step, levels, due
    )


def _scrutinized(
    problem: Problem, model: Model, optimal: Array, exploring: Array, levels: Accuracy, noise: float
) -> Model:
    """Mark the cuts on which a stop must not lean: that at x0, and distant ones."""
    bundle, endgame = model.bundle, model.endgame
    unwanted = optimal & bundles.doubted(bundle, problem.tol) & (bundle.cuts.doubt > 0)
    if vicinities.needed(problem, noise):
        radius = vicinities.natural_radius(problem, bundle, model.centre, levels.magnitude, noise)
        stall = endgame.suspicious & ~exploring
        vicinity, distant = vicinities.confine(
            endgame.vicinity, bundle, model.centre, radius, optimal, stall
        )
        endgame, unwanted = endgame._replace(vicinity=vicinity), unwanted | distant
    return model._replace(endgame=endgame, unwanted=unwanted)


def _fraction(problem: Problem, model: Model, step: Array, wary: bool) -> Array:
    """Return the share of the step that may be taken.

    A nonconvex f may fall without limit beyond a local minimum, and a noisy slope may promise
    that on a plateau. There x at most doubles.
    """
    x = model.centre.point
    size = jnp.sqrt(jnp.maximum(jnp.maximum(dot(x, x), dot(problem.x0, problem.x0)), 1))
    radius = jnp.minimum(model.radius, (1 if wary else 1000) * size)
    return jnp.minimum(ratio(radius, jnp.sqrt(dot(step, step)), 1), 1)


def repeats(problem: Problem, model: Model, candidate: Candidate, last: Candidate) -> Array:
    """Say whether the candidate is the last one again, up to the rounding of the QP."""
    step, change = candidate.point - model.centre.point, candidate.point - last.point
    return dot(change, change) < problem.eps**0.75 * dot(step, step)


def descends(model: Model, candidate: Candidate, answer: Answer, m: float) -> Array:
    """Say whether f fell by the share m of the predicted decrease."""
    gain = model.centre.value - answer.value
    return answer.finite & ~candidate.recheck & (gain > 0) & (gain >= m * candidate.decrease)


def observe(
    problem: Problem, model: Model, answer: Answer, descent: Array, noise: float = 0.0
) -> Model:
    """Add the answer's cut, and move the centre to it on a descent step."""
    old, levels = model.centre, accuracy(problem, model)
    blur = 0.0 if problem.convex else scales(problem, model).blur
    step, aim = answer.point - old.point, jnp.maximum(levels.aim, noise)
    gain = jnp.where(descent, old.value - answer.value, 0)
    wider = model.radius * jnp.where(descent, 4, 1.5)
    model = model._replace(
        centre=select(descent, answer.cut, old),
        parts=select(descent, _parts(answer), model.parts),
        gauge=gauges.update(model.gauge, answer, gauges.credible_rise(problem, old, answer)),
        radius=jnp.where(answer.finite, wider, jnp.sqrt(dot(step, step)) / 4),
        endgame=model.endgame.observed(gain, aim, levels.rounding),
        descents=model.descents + counter(descent),
    )
    unwanted, wanted = model.unwanted, answer.finite
    if vicinities.needed(problem, noise):
        radius = model.endgame.vicinity.radius
        vicinity = vicinities.follow(model.endgame.vicinity, old, model.centre, aim)
        model = model._replace(endgame=model.endgame._replace(vicinity=vicinity))
        near = (jnp.abs(step) <= radius).all()
        wanted &= ~model.local | descent | near | model.unwanted.any()
        squares = vicinities.squared_distances(model.bundle, model.centre, radius)
        unwanted |= model.local & (squares > 1)
    if not problem.convex:
        slack = levels.aim / 10 + 4 * noise + 2 * blur
        axes = gauges.axes(problem, model.gauge, model.centre.point)
        seen = pieces.concavity(model.bundle, answer, slack, problem.eps, axes)
        eta, cuts = jnp.maximum(seen, _FADING * model.eta), model.bundle.cuts
        bundle = model.bundle._replace(cuts=cuts._replace(eta=jnp.maximum(cuts.eta, eta)))
        model = model._replace(bundle=bundle, eta=eta)
    bundle = when(wanted, lambda b: bundles.add(bundles.drop(b, unwanted), answer), model.bundle)
    return model._replace(bundle=bundle)


def minorant(model: Model, candidate: Candidate) -> Minorant:
    """Return the aggregate cut."""
    return Minorant(model.centre.point, model.centre.value - candidate.error, candidate.slope)


def no_candidate(answer: Answer) -> Candidate:
    """Return a placeholder of the right shapes, which certifies nothing."""
    zero, no = jnp.zeros_like(answer.value), jnp.asarray(False)
    return Candidate(
        answer.point, zero, answer.slope, zero + jnp.inf, zero, zero, no, first_status()
    )
