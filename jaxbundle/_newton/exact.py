"""The last point: exactly 0 where the multipliers say so, and exactly on the bounds that hold."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import dot, indicator
from .._core.problem import Problem
from .._kinks.composite import Composite
from .._kinks.smoothed import entries
from .._model import trial
from .step import within_rows


def _zeros(composite: Composite, sites: list[Any], x: Array) -> Array:
    """The variables that are the arguments of kinks with interior multipliers."""

    def pinned_sum(x: Array) -> Array:
        records = [r for r in entries(composite(x, sites)[1]) if r.pinned is not None]
        sums = (jnp.where(r.pinned, r.argument, 0).sum().astype(x.dtype) for r in records)
        return sum(sums, jnp.zeros_like(x[0]))

    if not any(step.pins for step in composite.source.reading.steps):
        return jnp.zeros(x.shape, bool)
    return jax.grad(pinned_sum)(x) != 0


def point(problem: Problem, sites: list[Any], x: Array) -> Array:
    """x with those variables at 0, and on the bounds that it nearly meets, if the rows allow it."""
    # The driver keeps its points off the bounds by less than this.
    zero, near = _zeros(problem.objective, sites, x), problem.eps**0.7 * jnp.abs(x).max()
    exact = trial.clip(problem, jnp.where(zero, 0, x))
    if problem.box is not None:
        lower, upper = problem.box
        low, high = x - lower <= near, upper - x <= near
        exact, zero = jnp.where(low, lower, jnp.where(high, upper, exact)), zero | low | high
    if problem.rows is None:
        return exact
    normals, limits = problem.rows
    slack, change = limits - dot(normals, x), dot(normals, exact - x)
    held = slack <= dot(jnp.abs(normals), jnp.abs(exact - x) + near)
    move = within_rows(lambda v: v * indicator(~zero, v), normals, held).move
    exact = trial.clip(problem, exact - move(change))
    return lax.select(trial.feasible(problem, exact), exact, x)
