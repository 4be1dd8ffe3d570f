"""A cutting-plane model around a centre: it proposes candidates and knows when to stop.

A bundle method is three calls: `start`, then `candidate` and `observe` in turn. The method chooses
the metric, the step size t and which steps move the centre.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._arrays import counter, dot, norm, ratio, select
from .._metrics.base import Metric
from .._problem import Answer, Minorant, Problem
from .._status import Status, first_status
from . import bundle as bundles
from . import gauge as gauges
from . import planes as pieces
from . import subproblem
from .bundle import Bundle
from .gauge import Accuracy, Gauge
from .subproblem import Planes, Step

# In units of the aim: the bound on the gap that a stop needs, the predicted decrease below which
# probing begins, and the decrease that a probe must promise. The distance between the first two
# lets a few cuts surround the centre.
_BOUND, _FLAT, _PROBE = 8, 0.3, 4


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


class Vicinity(NamedTuple):
    """Without convexity, a stop must be confirmed from nearby cuts alone."""

    confirming: Array
    value: Array  # when that began
    radius: Array  # what nearby means, along each coordinate
    purged: Array  # distant cuts were dropped in a stall, since the last real descent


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
        vicinity=Vicinity(no, zero, jnp.ones_like(answer.point), no),
        descents=counter(),
    )


def first_step_size(problem: Problem, answer: Answer, metric: Metric) -> Array:
    """The t of a good first step; 0 at a zero slope, to be asked again at the next call."""
    return ratio(gauges.first_length(problem, answer), norm(metric.apply(answer.slope)))


def accuracy(problem: Problem, model: Model) -> Accuracy:
    return gauges.accuracy(problem, model.gauge, *model.centre)


def planes(problem: Problem, model: Model, noise: float = 0.0) -> Planes:
    """The cuts relative to the centre, convexified unless f is known to be convex."""
    levels = accuracy(problem, model)
    # The last term stands for cancellation inside f, which a value near 0 does not show.
    slack = 2 * noise + 4 * (levels.rounding + problem.eps * levels.magnitude)
    return pieces.linear(model.bundle, model.centre, slack, None if problem.convex else model.eta)


class _Test(NamedTuple):
    """The stopping test: E + <|G|, reach> bounds the gap, if a minimizer lies within the reach."""

    aim: Array
    reach: Array
    least_reach: Callable[[Array], Array]
    slopes: Array
    eps: float
    probed: Array

    def verdict(self, step: Step) -> tuple[Array, Array]:
        """The bound, to compare with the aim, and whether it is a certificate.

        The reach is a guess, so that takes two failed probes too, unless G is zero to rounding.
        """
        sizes, slope = dot(step.weights, jnp.abs(self.slopes)), jnp.abs(step.slope)
        bound = (step.error + dot(slope, jnp.maximum(self.reach, self.least_reach(sizes)))) / _BOUND
        exact = (slope <= 100 * self.eps * sizes).all()
        return bound, (bound <= self.aim) & (exact | self.probed)


def _worthwhile_step(
    problem: Problem, model: Model, cuts: Planes, metric: Metric, t: Array, test: _Test
) -> tuple[Step, Array, tuple[Array, Array]]:
    """A solution of the subproblem, its t, and the test's verdict on it.

    A small t makes the predicted decrease small anywhere. So when that falls below the aim and the
    test fails, t grows until the model promises a decrease that is worth a call.
    """

    # The verdict holds for any multipliers. So in a stall it is worth trying a t at which the QP's
    # rounding blurs the errors, since that resolves a smaller G.
    daring = jnp.where(model.futile >= 4, 1 << (2 * (model.futile % 5)), 1).astype(t.dtype)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        step, t, _, growth, tries = carry
        t = t * growth
        step = subproblem.solve(
            problem, model.centre.point, cuts, metric, t, step.weights, step.normals
        )
        # A cut much steeper than the active ones feels more of the QP's rounding than they do.
        heights = jnp.where(cuts.used, dot(cuts.slopes, step.direction) - cuts.errors, -jnp.inf)
        step = step._replace(
            rounding=jnp.maximum(step.rounding, (heights.max() + step.decrease) / 4)
        )
        bound, certified = test.verdict(step)
        room = ratio(daring * test.aim, 8 * step.rounding, jnp.inf)
        quadratic = jnp.maximum(step.decrease - step.error, 0)
        growth = jnp.minimum(jnp.clip(ratio(2 * test.aim, quadratic, jnp.inf), 4, 1000), room)
        wanted = jnp.where(model.probing | (tries > 0), _PROBE, _FLAT) * test.aim * daring
        growth = jnp.where((step.decrease < wanted) & (growth > 2), growth, 1)
        # With too large a t, the QP's rounding drowns the errors of the cuts.
        drowned = (step.decrease < 8 * step.rounding) & (room < 0.5)
        growth = jnp.where(certified, 1, jnp.where(drowned, jnp.maximum(room, 0.01), growth))
        return step, t, (bound, certified), growth, tries + 1

    centre, zero = model.centre, jnp.zeros_like(t)
    guess = Step(centre.point, centre.slope, zero, zero, zero, model.bundle.weights, model.normals)
    return lax.while_loop(
        lambda carry: (carry[4] == 0) | ((carry[3] != 1) & (carry[4] < 8)),
        attempt,
        (guess, t, (zero, jnp.asarray(False)), jnp.ones_like(t), counter()),
    )[:3]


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
    cuts, aim = planes(problem, model, noise), levels.aim
    if guesses is not None:
        cuts = select(*guesses, cuts)
    if _wary(problem, noise):
        # A point that is nearly optimal for a convexified or noisy function is less so for f.
        finer = jnp.maximum(aim / 10, jnp.minimum(aim, 100 * levels.rounding))
        aim = jnp.where((model.eta > 0) | (noise > 0), finer, aim)
    patience = 20 + 2 * min(problem.size, 50)
    if noise > 0:
        # Noise attenuation: a step that promises less than the noise may teach nothing. If such
        # steps go on, the aim is raised, and t with it.
        share = jnp.maximum(1.5 * model.futile.astype(t.dtype) / patience, 0.25)
        aim = jnp.maximum(aim, share * noise)
    reach = gauges.reach(problem, model.gauge, centre.point, levels.magnitude)
    if _wary(problem, noise):
        # The test has held with all cuts, so only the slope right here is in question.
        reach = jnp.where(model.local, jnp.minimum(reach, 10 * model.vicinity.radius), reach)
    least = functools.partial(
        gauges.least_reach, problem, centre.point, levels.magnitude, model.local
    )
    test = _Test(aim, reach, least, cuts.slopes, problem.eps, model.probes >= 2)
    step, used_t, (bound, certified) = _worthwhile_step(
        problem, model, cuts, metric, jnp.where(t > 0, t, 1), test
    )
    model = model._replace(bundle=model.bundle._replace(weights=step.weights), normals=step.normals)

    length = jnp.sqrt(dot(step.direction, step.direction))
    fraction, probe = _fraction(problem, model, length, noise), jnp.asarray(False)
    if _wary(problem, noise):
        fraction, probe = _within_vicinity(model, step, fraction, bound <= aim, aim)
    direction = fraction * step.direction
    lost = (
        (step.decrease < 16 * step.rounding)
        | (fraction * step.decrease < jnp.where(model.local, aim / 10, 0) + levels.rounding)
        | (fraction * step.decrease < 3 * noise)
        | (step.decrease < _FLAT * aim)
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
    if _wary(problem, noise):
        model, distant = _confine(problem, model, levels, noise, optimal)
        recheck |= distant
    stalled = ~recheck & (model.futile >= patience)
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


def _wary(problem: Problem, noise: float) -> bool:
    """Whether distant cuts may mislead: by concavity, or by the errors of their slopes."""
    return not problem.convex or noise > 0


def _fraction(problem: Problem, model: Model, length: Array, noise: float) -> Array:
    """The share of the step that may be taken.

    A nonconvex f may fall without limit beyond a local minimum, and a noisy slope may promise
    that on a plateau. There x at most doubles.
    """
    x = model.centre.point
    size = jnp.sqrt(jnp.maximum(jnp.maximum(dot(x, x), dot(problem.x0, problem.x0)), 1))
    radius = jnp.minimum(model.radius, (1 if _wary(problem, noise) else 1000) * size)
    return jnp.minimum(ratio(radius, length, 1), 1)


def _within_vicinity(
    model: Model, step: Step, fraction: Array, passed: Array, aim: Array
) -> tuple[Array, Array]:
    """The share of the step during a confirmation, and whether it probes out of the vicinity."""
    extent = (jnp.abs(step.direction) / model.vicinity.radius).max()
    inside = jnp.minimum(ratio(0.5, extent, 1), fraction)
    crawling = (inside * step.decrease < aim / 10) & (model.futile % 2 == 1)
    probe = model.local & (passed | crawling)
    return jnp.where(model.local & ~probe, inside, fraction), probe


def _confine(
    problem: Problem, model: Model, levels: Accuracy, noise: float, passed: Array
) -> tuple[Model, Array]:
    """Drop distant cuts that carry weight: for a confirmation if the test has passed, and once in
    a stall, which they may have caused.
    """
    centre, bundle = model.centre, model.bundle
    slopes = jnp.abs(centre.slope) + dot(bundle.weights, jnp.abs(bundle.cuts.slope))
    lengths = jnp.minimum(ratio(levels.magnitude, slopes, jnp.inf), 1 + jnp.abs(centre.point))
    tol = jnp.clip(ratio(noise, levels.magnitude), problem.tol, 1)
    radius = jnp.sqrt(tol) * lengths + 100 * problem.eps * jnp.abs(centre.point)
    radius = jnp.maximum(radius, jnp.finfo(radius.dtype).tiny ** 0.25)
    squares = _squared_distances(model, radius)
    distant = ~model.local & (dot(bundle.weights, squares) > 1)
    begins, purges = distant & passed, distant & (model.futile >= 12) & ~model.vicinity.purged
    vicinity = select(begins, Vicinity(begins, centre.value, radius, begins), model.vicinity)
    vicinity = vicinity._replace(purged=model.vicinity.purged | purges)
    unwanted = model.unwanted | ((begins | purges) & (squares > 1))
    return model._replace(vicinity=vicinity, unwanted=unwanted), begins | purges


def _squared_distances(model: Model, radius: Array) -> Array:
    cuts = model.bundle.cuts
    offsets = jnp.abs(cuts.point - model.centre.point[None, :]) / radius[None, :]
    return offsets.max(1) ** 2 + cuts.spread / (radius**2).sum()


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
    if _wary(problem, noise):
        local = model.local & (model.vicinity.value - model.centre.value <= 2 * aim)
        near = (jnp.abs(step) <= model.vicinity.radius).all()
        wanted &= ~local | descent | near | model.unwanted.any()
        unwanted |= local & (_squared_distances(model, model.vicinity.radius) > 1)
        # Where descent steps keep meeting its edge, the vicinity is too narrow to hold a minimizer.
        radius = model.vicinity.radius
        radius *= jnp.where(local & descent & (4 * jnp.abs(step) > radius), 4, 1)
        vicinity = model.vicinity._replace(
            confirming=local, radius=radius, purged=model.vicinity.purged & (gain <= aim)
        )
        model = model._replace(vicinity=vicinity)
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
