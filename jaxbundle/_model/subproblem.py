"""The proximal subproblem, solved through its dual.

Minimize max_j (<g_j, d> - e_j) + <M d, d> / (2 t) over the steps d that keep centre + d feasible.
For a sum of terms the first part is the sum of one such maximum for each group of planes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _qp
from .._core.arrays import dot
from .._core.problem import Box, Problem
from .._core.stored import stored
from .._metrics.base import Dense, Diagonal, Metric
from .._qp import factor as factors
from .clipping import Clipped
from .dual import Direct, Dual, Planes, Stack, Step

__all__ = ["Carried", "Planes", "Step", "count_rows", "prepare", "projection", "solve"]

# Up to this many variables, bounds that meet linear constraints are rows of the QP, which is
# exact. With a full metric they always are.
_FEW = 100


@stored("factor move partner eta")
class Carried(NamedTuple):
    """The QP's factor on its way to the next subproblem, where W has gained u a' + a u'."""

    factor: _qp.AnyFactor
    move: Array  # u
    partner: Array  # a
    eta: Array  # by which the planes were convexified

    def unless(self, stale: Array) -> "Carried":
        """Marked to be rebuilt, after any other change of W or of the members' slopes."""
        return self._replace(factor=self.factor._replace(fits=self.factor.fits & ~stale))

    def after(self, factor: _qp.AnyFactor) -> "Carried":
        """With the factor at which a subproblem has ended, and no change of W yet."""
        zeros = jnp.zeros_like(self.move)
        return Carried(factor, zeros, zeros, self.eta)


def carried(problem: Problem, metric: Metric, groups: _qp.Groups) -> Carried | None:
    """The first factor to carry; None if this kind of subproblem has none that lasts."""
    if not isinstance(metric, Dense | Diagonal) or _clips(problem, metric):
        return None
    count, zeros = groups.index.size + count_rows(problem, metric), jnp.zeros_like(problem.x0)
    factor = factors.blank(count, problem.size, zeros.dtype, groups.count)
    return Carried(factor, zeros, zeros, zeros[0])


def revised(dual: Dual, carried: Carried | None) -> _qp.AnyFactor | None:
    """The factor for this subproblem."""
    if carried is None:
        return None
    assert isinstance(dual, Direct)
    factor = carried.factor
    if not isinstance(dual.rows.metric, Dense):
        return factor
    p, q = (dual.rows.products(a, factor.members) for a in (carried.move, carried.partner))
    return factors.revised(factor, p, q)


def _bounds_are_rows(problem: Problem, metric: Metric) -> bool:
    coupled = isinstance(metric, Dense) or (problem.rows is not None and problem.size <= _FEW)
    return problem.box is not None and coupled


def _clips(problem: Problem, metric: Metric) -> bool:
    return problem.box is not None and not _bounds_are_rows(problem, metric)


def count_rows(problem: Problem, metric: Metric) -> int:
    """The size of `Step.normals`."""
    linear = 0 if problem.rows is None else problem.rows.limits.size
    return linear + 2 * problem.size * _bounds_are_rows(problem, metric)


def prepare(
    problem: Problem,
    centre: Array,
    planes: Planes,
    metric: Metric,
    groups: _qp.Groups | None = None,
    tolerance: float = 0.0,
    feasible: bool = True,
) -> Dual:
    """The subproblem, to be solved to this share of its predicted decrease.

    A `feasible` centre violates a constraint by rounding at most, and no step need mend that.
    """
    slopes, slacks, scales = planes.slopes, [centre[:0]], [centre[:0]]
    if problem.rows is not None:
        normals, limits = problem.rows
        # Without the rounding in their slacks, redundant equalities would contradict each other.
        size = dot(jnp.abs(normals), jnp.abs(centre)) + jnp.abs(limits)
        slack = limits - dot(normals, centre) + 2 * jnp.finfo(centre.dtype).eps * size
        # Products of rows would square their units.
        scale = jnp.abs(normals).max(1)
        scale = jnp.where(scale > 0, scale, 1)
        slopes = jnp.concatenate([slopes, normals / scale[:, None]])
        slacks, scales = [slack / scale], [scale]
    room = None if problem.box is None else Box(*(side - centre for side in problem.box))
    if room is not None and _bounds_are_rows(problem, metric):
        slacks += [-room.lower, room.upper]
        scales += 2 * [jnp.ones_like(centre)]
    slack = jnp.concatenate(slacks)
    finite = slack < jnp.inf
    slack = jnp.where(finite, jnp.maximum(slack, 0) if feasible else slack, 0)
    stack = Stack(
        slopes,
        jnp.concatenate([planes.errors, slack]),
        jnp.concatenate([planes.used, finite]),
        (groups or _qp.Groups.one(planes.used.size)).with_loose(slack.size),
        jnp.concatenate(scales),
    )
    if room is not None and _clips(problem, metric):
        return Clipped(stack, room, metric)
    return Direct.of(stack, room, metric, tolerance)


def solve(
    problem: Problem,
    centre: Array,
    planes: Planes,
    metric: Metric,
    t: Array,
    weights: Array,
    normals: Array,
) -> Step:
    """Solve the subproblem, starting from the multipliers of an earlier one."""
    return _finish(prepare(problem, centre, planes, metric), t, weights, normals)


def projection(problem: Problem, x: Array, units: Array | float = 1.0) -> tuple[Array, Array]:
    """The shortest step from x into the feasible set, in these units, and the multipliers of the
    linear constraints. Over an empty set they mean nothing.
    """
    metric, one = Diagonal(units * jnp.ones_like(x)), jnp.ones(1, x.dtype)
    flat = Planes(jnp.zeros_like(x)[None], 0 * one, jnp.ones(1, bool))
    normals = jnp.zeros(count_rows(problem, metric), x.dtype)
    dual = prepare(problem, x, flat, metric, feasible=False)
    step = _finish(dual, one[0], one, normals)
    return step.direction, step.normals[: 0 if problem.rows is None else problem.rows.limits.size]


def _finish(dual: Dual, t: Array, weights: Array, normals: Array) -> Step:
    work = dual.start(t, weights, normals, None)
    work = lax.while_loop(lambda work: ~work.finished, lambda work: dual.advance(t, work), work)
    return dual.step(t, work)
