"""Refine a solution until its derivative stands still.

A solve ends within `tol` of the optimal value. That leaves open which pieces meet at the minimizer,
and where the tip of a cone lies among its cuts. Each round here minimizes the maximum of the
pieces' quadratic expansions, takes the derivative there, and samples f again closer to that point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import sharding
from .._core.arrays import blank, counter, dot, noise, ratio, select
from .._core.problem import Problem, default_tol
from . import interior, minimizer, vertex
from .calculus import Calculus
from .minimizer import Response
from .solution import Solution, agree, inequalities

# Most solutions take two or three rounds. After these, points are within rounding of each other.
_ROUNDS = 12
# The rounds for which a derivative must stand still, if there is no other evidence for it.
_PATIENCE = 3
# Two rounds must agree to this share, which leaves a margin to the 1 % that is promised.
_AGREEMENT = 2e-3
# The share of its distance from the minimizer that a point keeps in a round.
_CLOSER = 1 / 4
# Samples beyond the n + 1 pieces that can be needed, to find those that the cuts missed.
_SCOUTS = 4
# Up to this many numbers, each piece's Hessian is stored. Past it a round keeps only their mean.
_STORED = 2**24
# The least multiplier that is sure to be told from zero.
_FAINT = 1e-6
# The share of all pieces together, whatever their weight, in the units of the variables.
_SAY = 0.01
# The margin on an expansion's likely error. One that stays above f holds x off the tip of a cone.
_DISTRUST = 16


class Refined(NamedTuple):
    solution: Solution
    response: Response
    sound: Array  # whether the minimizer's derivative holds
    valued: Array  # whether the value's does


class _Settled(NamedTuple):
    solution: Solution
    response: Response
    unique: Array


class _Round(NamedTuple):
    settled: _Settled
    probes: tuple[Array, Array]  # of x and the value, along one fixed change of the data
    streaks: tuple[Array, Array]  # for how many rounds each has stood still
    samples: Solution  # for the next round
    kept: Array  # which of them could not be moved
    number: Array
    done: Array


def refine(
    calculus: Calculus,
    problem: Problem,
    solution: Solution,
    changes: Callable[[Solution], tuple[Array, Array, Array]],
) -> Refined:
    """`changes` gives those of value, gradient and gaps, for one arbitrary change of the data."""
    size = min(len(solution.weights), problem.size + 1) + _SCOUTS
    slots = 2 * size + 2  # as `_resample` fills them
    floor = 10 * default_tol(problem.eps)  # lets a derivative of zero settle

    def one_round(last: _Round) -> _Round:
        settled, strain, reach, smooth = _settle(calculus, problem, last.samples)
        found, response, unique = settled
        d_value, d_gradient, d_gaps = changes(found)
        probes = response(d_gradient, d_gaps), d_value

        def streak(new: Array, old: Array, unit: Array, count: Array) -> Array:
            allowed = _AGREEMENT * jnp.abs(new / unit).max() + floor
            still = (jnp.abs((new - old) / unit).max() <= allowed) & (last.number > 0)
            return jnp.where(still, count + 1, 0)

        moves, values = map(streak, probes, last.probes, (reach, found.scale), last.streaks)
        moves = jnp.where(unique & last.settled.unique, moves, 0)
        # A point that could not be moved would agree with itself, however poor it is. At the tip
        # of a cone all points are such, and only their outlasting the scouts speaks for them.
        fresh = dot(found.weights, jnp.where(last.kept, strain, 0)) <= 2 * _AGREEMENT
        done = moves >= jnp.where(fresh, 1 + calculus.curves, _PATIENCE)
        scouts = noise((size, problem.size), last.number, reach.dtype)
        # With a piece missing, x slides far along an edge. Stay, and send a scout that way.
        x, step = last.samples.x, (found.x - last.samples.x) / reach
        rise = calculus.value(calculus.data, found.x) - calculus.value(calculus.data, x)
        slid = rise > floor**0.5 * found.scale
        found = found._replace(x=jnp.where(slid, x, found.x))
        scouts = jnp.where(slid, scouts.at[0].set(ratio(step, jnp.abs(step).max())), scouts)
        moves, values, done = moves * counter(~slid), values * counter(~slid), done & ~slid
        samples, kept = _resample(calculus, problem, found, last.samples.x, scouts, smooth, reach)
        return _Round(settled, probes, (moves, values), samples, kept, last.number + 1, done)

    def padded(a: Array) -> Array:
        return jnp.concatenate([a, jnp.zeros_like(a, shape=(slots, *a.shape[1:]))])

    first = _heaviest(solution.map(padded), slots)
    first = first._replace(points=jnp.where(first.near[:, None], first.points, first.points[:1]))
    nothing = blank(lambda: _settle(calculus, problem, first)[0])
    probes, streaks = (jnp.zeros_like(first.x), jnp.zeros_like(first.scale)), (counter(), counter())
    start = _Round(nothing, probes, streaks, first, first.near, counter(), jnp.asarray(False))
    if not calculus.rough(problem) and size > problem.size:
        found, response, proven = vertex.settle(calculus, problem, first)
        proven &= solution.converged
        start = start._replace(settled=_Settled(found, response, proven), done=proven)
    last = lax.while_loop(
        lambda last: solution.converged & ~last.done & (last.number < _ROUNDS),
        one_round,
        sharding.vary(start, sharding.varying(solution)),
    )
    valued = last.done | (last.streaks[1] >= _PATIENCE)
    # What is unsound stays finite, so that a zero cotangent gives zero.
    response = select(last.done, last.settled.response, nothing.response)
    return Refined(select(valued, last.settled.solution, first), response, last.done, valued)


def _heaviest(solution: Solution, count: int) -> Solution:
    order = jnp.argsort(jnp.where(solution.near, -solution.weights, 1))[:count]
    return solution.map(lambda a: a[order])


def _curvature(
    calculus: Calculus, samples: Solution
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """The products of each piece's Hessian with a step, and the Hessians' sum under weights."""
    points, n = samples.points, samples.x.size

    def turns(step: Array) -> Array:
        found = calculus.each(lambda y: calculus.expand(y, step)[2], points)
        return jnp.where(samples.near[:, None] & jnp.isfinite(found), found, 0)

    if not calculus.curves:
        return lambda _: jnp.zeros_like(points), lambda _: jnp.zeros((n, n), points.dtype)
    axes = sharding.vary(jnp.eye(n, dtype=points.dtype), sharding.varying(points))
    if n * points.size > _STORED:
        mean = lax.map(lambda axis: dot(samples.weights, turns(axis)), axes)
        return turns, lambda _: mean
    each = lax.map(turns, axes)
    return (
        lambda step: dot(step, each.reshape(n, -1)).reshape(points.shape),
        lambda weights: jnp.matmul(weights, each, precision=lax.Precision.HIGHEST),
    )


def _settle(
    calculus: Calculus, problem: Problem, samples: Solution
) -> tuple[_Settled, Array, Array, Array]:
    """The minimizer of the pieces' expansions and its response.

    With it come how much of each slope is owed to its expansion, the units of the variables, and
    in those units a direction along which no piece has shown a kink.
    """
    x, scale, points, count = samples.x, samples.scale, samples.points, len(samples.points)
    values, slopes, turns = calculus.each(calculus.expand, points, x[None] - points)
    heights = values - values[0] + ((slopes + turns / 2) * (x[None] - points)).sum(1)
    near = samples.near & jnp.isfinite(heights)
    gaps = jnp.where(near, jnp.where(near, heights, -jnp.inf).max() - heights, 0)
    slopes, turns = (jnp.where(near[:, None], a, 0) for a in (slopes, turns))
    turned, hessian = _curvature(calculus, samples)

    # In these units f changes by about its scale when a variable changes by 1.
    # Every piece has a say, since those with weight may all be flat in some variable.
    steepness = jnp.sqrt(dot(samples.weights + _SAY / count, slopes**2)) / scale
    bend = jnp.abs(jnp.diagonal(hessian(samples.weights))) / scale
    lengths = ratio(1, jnp.sqrt(steepness**2 + bend), 1 + jnp.abs(x))
    reach = jnp.maximum(lengths, ratio(1, steepness, jnp.inf).clip(max=1 + jnp.abs(x)))
    rows, room, sides = inequalities(problem, x)
    sizes = jnp.sqrt(((rows * lengths[None]) ** 2).sum(1))
    binding = jnp.isfinite(room) & (sizes > 0)
    units = jnp.append(jnp.full(count, 1 / scale), jnp.where(binding, ratio(1, sizes), 0))
    resolution = jnp.asarray(max(problem.eps, problem.eps**0.8 / 30), x.dtype)
    # An expansion is as poor as its slope turns, and is lowered by its likely error. Among equals
    # the first is preferred, so that few pieces share the weight.
    apart = slopes + turns - dot(samples.weights, slopes + turns)[None]
    turn, spread = (jnp.abs(a * lengths[None]).max(1) for a in (turns, apart))
    strain = ratio(turn, jnp.maximum(turn, spread))
    doubt = _DISTRUST * strain * jnp.abs((turns * (x[None] - points)).sum(1)) / scale
    doubt += resolution * jnp.arange(count, dtype=x.dtype) / count
    expansions = interior.Expansions(
        normals=jnp.concatenate([slopes + turns, rows]) * units[:, None] * lengths[None],
        room=jnp.append(gaps + doubt * scale, jnp.where(binding, room, 0)) * units,
        used=jnp.append(near, binding),
        # This bounds the step along an edge whose end the cuts have not seen.
        stiffness=problem.eps**0.5 * (lengths / reach) ** 2,
        pieces=count,
        sides=sides,
        turns=lambda d: turned(d * lengths) * lengths[None] / scale,
        hessian=lambda weights: hessian(weights) * lengths[None] * lengths[:, None] / scale,
    )
    multipliers = ratio(jnp.append(samples.weights, samples.multipliers), units * scale)
    point, multipliers, slacks = interior.solve(
        expansions, multipliers, jnp.maximum(problem.tol, resolution), resolution * _FAINT
    )
    active = expansions.used & (slacks <= resolution + jnp.pad(doubt, (0, len(rows))))
    multipliers = jnp.where(active, multipliers, 0)
    multipliers = ratio(multipliers, multipliers[:count].sum())
    weights, further = multipliers[:count], expansions.turns(point[:-1])
    (to_gradient, to_gaps), unique, free = minimizer.response(
        expansions.normals.at[:count].add(further),
        active,
        turns * lengths[None] / scale + further,
        expansions.hessian(weights),
        problem.eps,
    )
    x += lengths * point[:-1]
    found = samples._replace(
        x=x if problem.box is None else jnp.clip(x, *problem.box),
        weights=weights,
        slopes=slopes,
        near=active[:count],
        multipliers=(multipliers * units * scale)[count:],
    )
    response = Response(
        lengths[:, None] * to_gradient * lengths[None] / scale,
        lengths[:, None] * to_gaps * units[None],
    )
    smooth = dot(free, noise(x.shape, 0, x.dtype)) * lengths / reach
    smooth = ratio(smooth, jnp.abs(smooth).max())
    return _Settled(found, response, unique), strain, reach, smooth


def _resample(
    calculus: Calculus,
    problem: Problem,
    found: Solution,
    before: Array,
    scouts: Array,
    smooth: Array,
    reach: Array,
) -> tuple[Solution, Array]:
    """Each piece's point moved toward x, and scouts about x in the slots that are left.

    A point that has left its piece on the way is kept beside the new one, and marked. Opposite cuts
    can prove a stop without a kink that lies between them, so two more scouts go both ways along
    the direction that seems `smooth`.
    """
    old, x = _heaviest(found, len(scouts)), found.x[None]
    radius = problem.eps**0.5 / 30
    if calculus.curves:
        radius = _CLOSER * dot(old.weights, jnp.abs((old.points - x) / reach[None]).max(1)) / 2
    # x is no surer than its last move, and the scouts must surround the minimizer.
    radii = jnp.maximum(radius, jnp.abs((found.x - before) / reach).max() / _CLOSER) * reach[None]
    scouts, pair = radii * scouts, x + radii * jnp.stack([smooth, -smooth])
    moved = x + jnp.where(old.near[:, None], _CLOSER * (old.points - x), scouts[::-1])
    opposite = x - scouts[::-1]
    if problem.box is not None:
        lower, upper = problem.box.lower[None], problem.box.upper[None]
        moved, opposite, pair = (jnp.clip(a, lower, upper) for a in (moved, opposite, pair))
    _, slopes, back = calculus.each(calculus.expand, moved, old.points - moved)
    slack = jnp.abs(back * reach[None]).max(1)[:, None] / reach[None] / 8
    same = jax.vmap(agree, (None, 0, 0, 0))(problem, slopes + back, old.slopes, slack)
    kept = old.near & ~same
    weights = jnp.append(jnp.where(same, old.weights, 0), jnp.where(same, 0, old.weights))
    samples = found._replace(
        points=jnp.concatenate([moved, jnp.where(kept[:, None], old.points, opposite), pair]),
        weights=jnp.pad(weights, (0, len(pair))),
        near=jnp.ones_like(found.near),
    )
    return samples, jnp.pad(kept, (len(kept), len(pair)))
