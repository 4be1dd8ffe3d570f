"""The last point: exactly 0 where the multipliers say so, and exactly on the bounds that hold."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import dot, indicator
from .._core.problem import Problem
from .._kinks.composite import Composite
from .._kinks.smoothed import entries
from .._model import trial
from .duals import Local
from .step import within_rows


def zeros(composite: Composite, local: Local, x: Array) -> Array:
    """The variables that are the arguments of kinks with interior multipliers."""

    def pinned_sum(x: Array) -> Array:
        pairs = zip(entries(composite(x, None)[1]), local.pinned, strict=True)
        sums = (jnp.where(at, r.argument, 0).sum() for r, at in pairs if at is not None)
        return sum((total.astype(x.dtype) for total in sums), jnp.zeros_like(x[0]))

    if all(at is None for at in local.pinned):
        return jnp.zeros(x.shape, bool)
    return jax.grad(pinned_sum)(x) != 0


def cost(local: Local, zero: Array, x: Array) -> Array:
    """How much f may rise at its other kinks, if those variables are set to 0."""
    others = [at is None for at in local.pinned]
    if all(others) or not any(others):
        return jnp.zeros_like(local.value)
    return jnp.where(jnp.asarray(others), local.jitter(jnp.where(zero, x, 0))[1], 0).sum()


def point(problem: Problem, zero: Array, x: Array) -> Array:
    """x with those variables at 0, and on the bounds that it nearly meets, if the rows allow it."""
    # The driver keeps its points off the bounds by less than this.
    near = problem.eps**0.7 * jnp.abs(x).max()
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
