"""The proximal subproblem, solved through its dual.

Minimize max_j (<g_j, d> - e_j) + <M d, d> / (2 t) over the steps d that keep centre + d feasible.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _qp
from .._arrays import counter, dot, ratio
from .._metrics.base import Dense, Diagonal, Metric
from .._problem import Box, Problem


# Up to this many variables, a full metric takes its bounds as rows of the QP, which is exact.
_FEW = 100


class Planes(NamedTuple):
    """The pieces <slope, d> - error of the model, relative to the centre and its value."""

    slopes: Array
    errors: Array
    used: Array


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
    small = isinstance(metric, Dense) and problem.size <= _FEW
    return problem.box is not None and (problem.rows is not None or small)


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
    if problem.box is None or _bounds_are_rows(problem, metric):
        return _with_rows(problem, centre, planes, metric, t, jnp.concatenate([weights, normals]))
    room = Box(problem.box.lower - centre, problem.box.upper - centre)
    return _by_clipping(room, planes, metric, t, weights)


def inequalities(problem: Problem, x: Array, with_box: bool) -> list[Planes]:
    """The constraints as planes <normal, d> <= slack at x."""
    parts = []
    if problem.rows is not None:
        normals, limits = problem.rows
        parts.append((normals, limits - dot(normals, x)))
    if problem.box is not None and with_box:
        identity = jnp.eye(problem.size, dtype=x.dtype)
        parts += [(-identity, x - problem.box.lower), (identity, problem.box.upper - x)]
    return [Planes(a, jnp.where(s < jnp.inf, s, 0), s < jnp.inf) for a, s in parts]


def dual(
    planes: Planes, rows: list[Planes], metric: Metric, t: Array
) -> tuple[Planes, _qp.Program]:
    """All planes in one stack, and the dual of the subproblem divided by t."""
    stack = Planes(*map(jnp.concatenate, zip(planes, *rows, strict=True)))
    simplex = jnp.arange(stack.used.size) < planes.used.size
    return stack, _qp.Program(metric.gram(stack.slopes), stack.errors / t, simplex, stack.used)


def _rounding(program: _qp.Program, weights: Array, t: Array) -> Array:
    return t * jnp.finfo(t.dtype).eps * dot(weights, program.lengths()) ** 2


def _with_rows(
    problem: Problem, centre: Array, planes: Planes, metric: Metric, t: Array, guess: Array
) -> Step:
    """Constraints are further rows of the dual, whose multipliers lie outside the simplex."""
    rows = inequalities(problem, centre, with_box=True)
    rows = [row._replace(errors=jnp.maximum(row.errors, 0)) for row in rows]
    stack, program = dual(planes, rows, metric, t)
    multipliers = _qp.solve(program, guess).weights
    slope, error = dot(multipliers, stack.slopes), dot(multipliers, stack.errors)
    direction = -t * metric.apply(slope)
    decrease = error - dot(slope, direction)
    if problem.box is not None:
        # An active bound is met exactly, and not to the accuracy of the QP.
        at_lower, at_upper = multipliers[-2 * problem.size :].reshape(2, -1) > 0
        direction = jnp.where(at_lower, problem.box.lower - centre, direction)
        direction = jnp.where(at_upper, problem.box.upper - centre, direction)
    weights, normals = jnp.split(multipliers, [planes.used.size])
    rounding = _rounding(program, multipliers, t)
    return Step(direction, slope, error, decrease, rounding, weights, normals)


def _by_clipping(room: Box, planes: Planes, metric: Metric, t: Array, guess: Array) -> Step:
    """Bounds alone, at a cost linear in the number of variables.

    With a diagonal metric the step is the clipped free step. Solve the QP on the coordinates that
    are not clipped, search the dual along the change, and repeat until those stay the same. Any
    other metric keeps only its diagonal on coordinates that meet a bound (Bertsekas 1982).
    """
    diagonal = metric.diagonal()

    def free_step(slope: Array, coupled: Array) -> Array:
        inner = metric.apply(jnp.where(coupled, slope, 0))
        return -t * jnp.where(coupled, inner, diagonal * slope)

    def outside(step: Array) -> Array:
        return (step < room.lower) | (step > room.upper)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        weights, coupled, _, _, rounds = carry
        slope = dot(weights, planes.slopes)
        step = free_step(slope, coupled)
        clipped = outside(step) & ~coupled
        gram = Diagonal(jnp.where(clipped | coupled, 0, jnp.sqrt(diagonal))).gram(planes.slopes)
        if not isinstance(metric, Diagonal):
            gram += metric.gram(jnp.where(coupled[None, :], planes.slopes, 0))
        shift = dot(planes.slopes, jnp.where(clipped, jnp.clip(step, *room), 0))
        program = _qp.Program(gram, (planes.errors - shift) / t, planes.used, planes.used)
        change = _qp.solve(program, weights).weights - weights
        slope_change = dot(change, planes.slopes)
        step_change = free_step(slope_change, coupled)

        def dual_slope(length: Array) -> Array:
            moved = step + length * step_change
            moved = jnp.where(coupled, moved, jnp.clip(moved, *room))
            return dot(change, planes.errors) - dot(slope_change, moved)

        settled = (jnp.where(coupled, False, outside(step + step_change)) == clipped).all()
        settled &= ~(clipped & ((step > room.upper) != (step + step_change > room.upper))).any()
        length = lax.cond(settled, lambda: jnp.ones_like(t), lambda: _root(dual_slope, t))
        escaped = coupled & outside(step + length * step_change)
        weights = jnp.maximum(weights + length * change, 0)
        done = (settled | (length == 0)) & ~escaped.any()
        return weights, coupled & ~escaped, _rounding(program, weights, t), done, rounds + 1

    weights = jnp.where(planes.used, guess, 0)
    weights = ratio(
        weights, weights.sum(), planes.used.astype(t.dtype) / planes.used.sum(dtype=t.dtype)
    )
    coupled = jnp.full(diagonal.shape, not isinstance(metric, Diagonal))
    weights, coupled, rounding, _, _ = lax.while_loop(
        lambda carry: ~carry[3] & (carry[4] < 30),
        improve,
        (weights, coupled, jnp.zeros_like(t), jnp.asarray(False), counter()),
    )
    slope = dot(weights, planes.slopes)
    step = free_step(slope, coupled)
    direction = jnp.clip(step, *room)
    total = jnp.where(outside(step) & ~coupled, -direction / (t * diagonal), slope)
    error = dot(weights, planes.errors) + dot(total - slope, direction)
    decrease = error - dot(total, direction)
    return Step(direction, total, error, decrease, rounding, weights, weights[:0])


def _root(rising: Callable[[Array], Array], like: Array) -> Array:
    """Where a nondecreasing function crosses zero in [0, 1], or 1; by bisection from the right."""

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, count = carry
        middle = (low + high) / 2
        above = rising(middle) > 0
        return jnp.where(above, low, middle), jnp.where(above, middle, high), count + 1

    one = jnp.ones_like(like)
    low, high, _ = lax.while_loop(
        lambda carry: (carry[1] - carry[0] > carry[1] / 64) & (carry[2] < 50),
        halve,
        (jnp.where(rising(one) > 0, 0, one), one, counter()),
    )
    return jnp.where(low > 0, high, 0)
