"""The bounds and linear constraints that hold a point against a gradient."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, norm, ratio
from .._core.problem import Box, Problem, Rows
from .._core.stored import stored
from .._model import subproblem


@stored("residual room fixed multipliers slack")
class Face(NamedTuple):
    residual: Array  # the gradient plus the rows' normals times their multipliers
    room: Array  # how far each variable can go against that
    fixed: Array  # the variables that are as good as on a bound, and pressed against it
    multipliers: Array  # of the rows
    slack: Array  # of the rows

    @property
    def gradient(self) -> Array:
        """Within the face."""
        return jnp.where(self.fixed, 0, self.residual)

    @property
    def error(self) -> Array:
        """What the rows' terms take from a cut."""
        return jnp.where(self.multipliers > 0, self.multipliers * self.slack, 0).sum()


def blank(problem: Problem) -> Face:
    zeros = jnp.zeros_like(problem.x0)
    rows = zeros[:0] if problem.rows is None else jnp.zeros_like(problem.rows.limits)
    return Face(zeros, zeros, zeros > 0, rows, rows)


def find(
    problem: Problem,
    x: Array,
    gradient: Array,
    units: Array,
    near: Array,
    held: Array | bool = False,
) -> Face:
    """`units * x` is the variable of the metric, and a constraint within `near` in it is met.

    So are the rows that are `held`.
    """
    near = near / units + problem.eps**0.75 * jnp.abs(x)
    infinity = jnp.full_like(x, jnp.inf)
    lower, upper = (-infinity, infinity) if problem.box is None else problem.box
    multipliers = slack = jnp.zeros(0, x.dtype)
    if problem.rows is not None:
        normals, limits = problem.rows
        slack = limits - dot(normals, x)
        met = (slack <= dot(jnp.abs(normals), near)) | held
        box = Box(
            jnp.where(x - lower <= near, 0, -infinity), jnp.where(upper - x <= near, 0, infinity)
        )
        cone = dataclasses.replace(
            problem,
            box=None if problem.box is None else box,
            rows=Rows(normals / units[None], jnp.where(met, jnp.zeros_like(slack), jnp.inf)),
        )
        size = norm(gradient / units)
        found = subproblem.projection(cone, -ratio(gradient / units, size))[1]
        multipliers = jnp.where(met & (found > 0) & jnp.isfinite(found), size * found, 0)
        gradient += dot(multipliers, normals)
    room = jnp.where(gradient > 0, x - lower, upper - x)
    return Face(gradient, room, (room <= near) | (lower == upper), multipliers, slack)
