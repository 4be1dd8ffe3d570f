"""Bounds kept out of the QP, at a cost linear in the number of variables.

With a diagonal metric the step is the clipped free step. Solve the QP on the coordinates that are
not clipped, search the dual along the change, and repeat until those stay the same. Any other
metric keeps only its diagonal on coordinates that meet a bound.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _qp
from .._core.arrays import counter, dot, indicator, ratio
from .._core.branches import either
from .._core.problem import Box
from .._metrics.base import Diagonal, Metric
from .dual import Stack, Step


class Work(NamedTuple):
    step: Step
    finished: Array
    factor: None = None  # it would change with the clipped coordinates


class Clipped(NamedTuple):
    """A `Dual` that is solved in one `advance`."""

    stack: Stack
    room: Box
    metric: Metric

    def start(self, t: Array, weights: Array, normals: Array, factor: _qp.AnyFactor | None) -> Work:
        zeros, zero = jnp.zeros_like(self.room.lower), jnp.zeros_like(t)
        return Work(Step(zeros, zeros, zero, zero, zero, weights, normals), jnp.asarray(False))

    def advance(self, t: Array, work: Work) -> Work:
        guess = self.stack.joined(work.step.weights, work.step.normals)
        return Work(_solve(self.room, self.stack, self.metric, t, guess), jnp.asarray(True))

    def reopened(self, work: Work, changed: Array) -> Work:
        return work._replace(finished=work.finished & ~changed)

    def step(self, t: Array, work: Work) -> Step:
        return work.step


def _solve(room: Box, planes: Stack, metric: Metric, t: Array, guess: Array) -> Step:
    diagonal, eps = metric.diagonal(), float(jnp.finfo(t.dtype).eps)
    groups, has_rows = planes.groups, planes.groups.any_loose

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
        linear, dimension = (planes.errors - shift) / t, len(gram)
        if has_rows:
            # With the clipped coordinates held, the rows may have no solution, and their
            # multipliers no limit. A slight pull to the present ones leaves a ray to search along.
            pull = groups.pick(0, eps**0.75 * dot(planes.slopes**2, diagonal))
            gram, linear = gram + jnp.diag(pull), linear - pull * weights
        program = _qp.Program(_qp.Gram.of(gram, dimension), linear, groups, planes.used)
        solution = _qp.minimize(program, weights)
        change = solution.weights(program) - weights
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
        length = either(settled, lambda: jnp.ones_like(t), lambda: _root(dual_slope, t, precision))
        if has_rows:
            # The pull must have faded to rounding.
            lengths = jnp.sqrt(dot(planes.slopes**2, diagonal))
            settled &= dot(jnp.abs(change), lengths) <= 8 * eps**0.25 * dot(weights, lengths)
        escaped = coupled & outside(step + length * step_change)
        weights = jnp.maximum(weights + length * change, 0)
        done = (settled | (length == 0)) & ~escaped.any()
        return weights, coupled & ~escaped, t * solution.rounding(program), done, rounds + 1

    weights, used = jnp.where(planes.used, guess, 0), indicator(planes.used, t)
    even = ratio(used, groups.sums(used))
    weights = groups.pick(ratio(weights, groups.sums(weights), even), weights)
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
    return Step(direction, total, error, decrease, rounding, *planes.split(weights))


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
