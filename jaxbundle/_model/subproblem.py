"""The proximal subproblem, solved through its dual.

Minimize max_j (<g_j, d> - e_j) + <M d, d> / (2 t) over the steps d that keep centre + d feasible.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _qp
from .._core.arrays import counter, dot, ratio
from .._core.problem import Box, Problem
from .._core.stored import stored
from .._metrics.base import Dense, Diagonal, Metric

# Up to this many variables, bounds that meet a full metric or linear constraints are rows of the
# QP, which is exact.
_FEW = 100


@stored("slopes errors used")
class Planes(NamedTuple):
    """The pieces <slope, d> - error of the model, relative to the centre and its value."""

    slopes: Array
    errors: Array
    used: Array


@stored("direction slope error decrease rounding weights normals")
class Step(NamedTuple):
    """The solution. `slope` and `error` include the normal cone of the feasible set."""

    direction: Array
    slope: Array  # the aggregate subgradient G + nu
    error: Array  # the aggregate error E
    decrease: Array  # the predicted decrease E + t <G + nu, W (G + nu)>
    rounding: Array  # how far the QP's rounding can move the model's value at the step
    weights: Array  # the multipliers of the planes
    normals: Array  # the multipliers of the rows


def _bounds_are_rows(problem: Problem, metric: Metric) -> bool:
    coupled = isinstance(metric, Dense) or problem.rows is not None
    return problem.box is not None and coupled and problem.size <= _FEW


def count_rows(problem: Problem, metric: Metric) -> int:
    """The size of `Step.normals`."""
    linear = 0 if problem.rows is None else problem.rows.limits.size
    return linear + 2 * problem.size * _bounds_are_rows(problem, metric)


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
    rows = [
        row._replace(errors=jnp.maximum(row.errors, 0))
        for row in _inequalities(problem, centre, metric)
    ]
    return _solve(problem, centre, planes, rows, metric, t, jnp.concatenate([weights, normals]))


def to_feasible(problem: Problem, x: Array) -> Array:
    """The shortest step from x into the feasible set. Over an empty set it means nothing."""
    metric, one = Diagonal(jnp.ones_like(x)), jnp.ones(1, x.dtype)
    flat = Planes(jnp.zeros_like(x)[None], 0 * one, jnp.ones(1, bool))
    guess = jnp.zeros(1 + count_rows(problem, metric), x.dtype)
    rows = _inequalities(problem, x, metric)
    return _solve(problem, x, flat, rows, metric, one[0], guess).direction


def _inequalities(problem: Problem, x: Array, metric: Metric) -> list[Planes]:
    """The rows of the QP as planes <normal, d> <= slack at x."""
    parts = []
    if problem.rows is not None:
        normals, limits = problem.rows
        # Without the rounding in their slacks, redundant equalities would contradict each other.
        rounding = (
            2 * jnp.finfo(x.dtype).eps * (dot(jnp.abs(normals), jnp.abs(x)) + jnp.abs(limits))
        )
        parts.append((normals, limits - dot(normals, x) + rounding))
    if problem.box is not None and _bounds_are_rows(problem, metric):
        identity = jnp.eye(problem.size, dtype=x.dtype)
        parts += [(-identity, x - problem.box.lower), (identity, problem.box.upper - x)]
    return [Planes(a, jnp.where(s < jnp.inf, s, 0), s < jnp.inf) for a, s in parts]


def _solve(
    problem: Problem,
    centre: Array,
    planes: Planes,
    rows: list[Planes],
    metric: Metric,
    t: Array,
    guess: Array,
) -> Step:
    """Constraints are further planes of the dual, whose multipliers lie outside the simplex."""
    stack, count = Planes(*map(jnp.concatenate, zip(planes, *rows, strict=True))), planes.used.size
    if problem.rows is not None:
        # The Gram matrix would square the units of the rows.
        sizes = jnp.abs(stack.slopes).max(1)
        sizes = jnp.where((jnp.arange(sizes.size) < count) | (sizes == 0), 1, sizes)
        stack = Planes(stack.slopes / sizes[:, None], stack.errors / sizes, stack.used)
        guess *= sizes
    if problem.box is None:
        step = _at_once(None, stack, count, metric, t, guess)
    else:
        room = Box(problem.box.lower - centre, problem.box.upper - centre)
        way = _at_once if _bounds_are_rows(problem, metric) else _by_clipping
        step = way(room, stack, count, metric, t, guess)
    return step if problem.rows is None else step._replace(normals=step.normals / sizes[count:])


def _rounding(program: _qp.Program, weights: Array, t: Array) -> Array:
    return t * jnp.finfo(t.dtype).eps * dot(weights, program.lengths()) ** 2


def _at_once(
    room: Box | None, stack: Planes, count: int, metric: Metric, t: Array, guess: Array
) -> Step:
    """One QP: the dual divided by t. The first `count` planes are cuts; bounds come last."""
    simplex = jnp.arange(stack.used.size) < count
    program = _qp.Program(metric.gram(stack.slopes), stack.errors / t, simplex, stack.used)
    multipliers = _qp.solve(program, guess).weights
    slope, error = dot(multipliers, stack.slopes), dot(multipliers, stack.errors)
    direction = -t * metric.apply(slope)
    decrease = error - dot(slope, direction)
    if room is not None:
        # An active bound is met exactly, and not to the accuracy of the QP.
        at_lower, at_upper = multipliers[-2 * slope.size :].reshape(2, -1) > 0
        direction = jnp.where(at_upper, room.upper, jnp.where(at_lower, room.lower, direction))
    weights, normals = jnp.split(multipliers, [count])
    rounding = _rounding(program, multipliers, t)
    return Step(direction, slope, error, decrease, rounding, weights, normals)


def _by_clipping(
    room: Box, planes: Planes, count: int, metric: Metric, t: Array, guess: Array
) -> Step:
    """Bounds kept out of the QP, at a cost linear in the number of variables.

    With a diagonal metric the step is the clipped free step. Solve the QP on the coordinates that
    are not clipped, search the dual along the change, and repeat until those stay the same. Any
    other metric keeps only its diagonal on coordinates that meet a bound.
    """
    diagonal, eps = metric.diagonal(), float(jnp.finfo(t.dtype).eps)
    simplex, has_rows = jnp.arange(planes.used.size) < count, planes.used.size > count

    def free_step(slope: Array, coupled: Array) -> Array:
        inner = metric.apply(jnp.where(coupled, slope, 0))
        return -t * jnp.where(coupled, inner, diagonal * slope)

    def outside(step: Array) -> Array:
        return (step < room.lower) | (step > room.upper)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array, Array]:
        weights, coupled, _, _, rounds = carry
        slope = dot(weights, planes.slopes)
        step = free_step(slope, coupled)
        clipped = outside(step) & ~coupled
        gram = Diagonal(jnp.where(clipped | coupled, 0, jnp.sqrt(diagonal))).gram(planes.slopes)
        if not isinstance(metric, Diagonal):
            gram += metric.gram(jnp.where(coupled[None, :], planes.slopes, 0))
        shift = dot(planes.slopes, jnp.where(clipped, jnp.clip(step, *room), 0))
        program = _qp.Program(gram, (planes.errors - shift) / t, simplex, planes.used)
        if has_rows:
            # With the clipped coordinates held, the rows may have no solution, and their
            # multipliers no limit. A slight pull to the present ones leaves a ray to search along.
            pull = jnp.where(simplex, 0, eps**0.75 * dot(planes.slopes**2, diagonal))
            program = program._replace(
                gram=gram + jnp.diag(pull), linear=program.linear - pull * weights
            )
        change = _qp.solve(program, weights).weights - weights
        slope_change = dot(change, planes.slopes)
        step_change = free_step(slope_change, coupled)

        def dual_slope(length: Array) -> Array:
            moved = step + length * step_change
            moved = jnp.where(coupled, moved, jnp.clip(moved, *room))
            return dot(change, planes.errors) - dot(slope_change, moved)

        settled = (jnp.where(coupled, False, outside(step + step_change)) == clipped).all()
        settled &= ~(clipped & ((step > room.upper) != (step + step_change > room.upper))).any()
        # An inexact search would jump over the narrow range where a coordinate is free.
        precision = 4 * eps if has_rows else 1 / 64
        length = lax.cond(
            settled, lambda: jnp.ones_like(t), lambda: _root(dual_slope, t, precision)
        )
        if has_rows:
            # The pull must have faded to rounding.
            lengths = jnp.sqrt(dot(planes.slopes**2, diagonal))
            settled &= dot(jnp.abs(change), lengths) <= 8 * eps**0.25 * dot(weights, lengths)
        escaped = coupled & outside(step + length * step_change)
        weights = jnp.maximum(weights + length * change, 0)
        done = (settled | (length == 0)) & ~escaped.any()
        return weights, coupled & ~escaped, _rounding(program, weights, t), done, rounds + 1

    weights, cuts = jnp.where(planes.used, guess, 0), (planes.used & simplex).astype(t.dtype)
    weights = jnp.where(simplex, ratio(weights, dot(weights, cuts), cuts / cuts.sum()), weights)
    coupled = jnp.full(diagonal.shape, not isinstance(metric, Diagonal))
    weights, coupled, rounding, _, _ = lax.while_loop(
        lambda carry: ~carry[3] & (carry[4] < (200 if has_rows else 30)),
        improve,
        (weights, coupled, jnp.zeros_like(t), jnp.asarray(False), counter()),
    )
    slope = dot(weights, planes.slopes)
    step = free_step(slope, coupled)
    direction = jnp.clip(step, *room)
    total = jnp.where(outside(step) & ~coupled, -direction / (t * diagonal), slope)
    error = dot(weights, planes.errors) + dot(total - slope, direction)
    decrease = error - dot(total, direction)
    return Step(direction, total, error, decrease, rounding, *jnp.split(weights, [count]))


def _root(rising: Callable[[Array], Array], like: Array, precision: float) -> Array:
    """Where a nondecreasing function crosses zero in [0, 1], or 1; by bisection from the right."""

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, count = carry
        middle = (low + high) / 2
        above = rising(middle) > 0
        return jnp.where(above, low, middle), jnp.where(above, middle, high), count + 1

    one, halvings = jnp.ones_like(like), 44 - math.floor(math.log2(precision))
    low, high, _ = lax.while_loop(
        lambda carry: (carry[1] - carry[0] > precision * carry[1]) & (carry[2] < halvings),
        halve,
        (jnp.where(rising(one) > 0, 0, one), one, counter()),
    )
    return jnp.where(low > 0, high, 0)
