"""The tangents of the minimizer and the value, from the conditions of the method of multipliers."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._core import compat
from .._core.arrays import dot, select
from .._core.problem import Problem
from .._kinks.composite import Composite, Source
from .._kinks.smoothed import entries, is_entry
from .._methods.parts.base import Report, alike
from .._newton.smoothing import Smoothing, sites
from .._result import Result
from . import linearized, polish
from .calculus import Calculus, Tangents
from .change import Change
from .guards import vouched
from .lanes import one_by_one
from .linearized import Forcing, Solution


def tangents(
    calculus: Calculus, problem: Problem, result: Result, report: Report, change: Change
) -> Tangents:
    smoothing, source = report.smoothing, Source(calculus.program)
    assert smoothing is not None
    composite = Composite(source, calculus.data, report.penalty)
    flat, unravel = ravel_pytree(_completed(composite, smoothing))
    face = smoothing.face
    held = face.multipliers > 0
    if problem.rows is not None:  # an equality holds even where its multiplier is 0
        sizes = dot(jnp.abs(problem.rows.normals), jnp.abs(smoothing.point))
        held |= face.slack <= problem.eps**polish.MET * sizes
    rough = Solution(smoothing.point, flat.astype(smoothing.point.dtype), face, held)

    def smoothed(data: list[Any], x: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """Return G, P and the value."""
        moved = Composite(source, data, report.penalty)
        at = sites(unravel(multipliers.astype(flat.dtype)), smoothing.widths)
        (value, records), slope = jax.value_and_grad(moved, has_aux=True)(x, at)
        found = jax.tree.map(lambda record: record.multiplier, records, is_leaf=is_entry)
        return slope, ravel_pytree(found)[0].astype(x.dtype), value

    def conditions(x: Array, multipliers: Array) -> tuple[Array, Array]:
        return smoothed(calculus.data, x, multipliers)[:2]

    def changes(at: Solution, causes: list[Array]) -> tuple[Forcing, Array]:
        """Return the changes of the conditions and of the value, while x stands still."""
        x, multipliers, face, _ = at
        moving = change.with_causes(causes).masked(result.success)
        shift = moving.shift(problem)
        (d_slope, d_p, d_value), _ = calculus.jvp(
            lambda data: (smoothed(data, x, multipliers), None), calculus.data, moving.data
        )
        d_limits, d_fixed = face.slack, jnp.zeros_like(x)
        if shift.rows is not None:
            d_limits = shift.rows.limits - dot(shift.rows.normals, x)
            d_slope += dot(face.multipliers, shift.rows.normals)
            d_value -= dot(face.multipliers, d_limits)
        if shift.box is not None:
            d_bound = jnp.where(face.residual > 0, shift.box.lower, shift.box.upper)
            d_fixed = jnp.where(face.fixed, d_bound, 0)
            # A variable that has not quite reached its bound still feels it.
            d_value += dot(face.residual, jnp.where(jnp.isfinite(face.room), d_bound, 0))
        return Forcing(d_slope, d_p, d_limits, d_fixed), d_value

    def refined(causes: list[Array]) -> tuple[Array, Array, Array]:
        at, settled = one_by_one(lambda: polish.polished(problem, conditions, rough))
        # Without convexity the steps could end at another stationary point.
        settled &= alike(problem, composite(at.x, None)[0], result.fun)
        at = select(settled, at, rough)
        forcing, d_value = changes(at, causes)
        d_x = linearized.response(problem, conditions, at, forcing)
        return vouched(result.success & settled, d_x, causes), d_value, settled

    trusted = result.success
    if problem.size <= linearized.DENSE:
        d_x, d_value, settled = refined(change.causes)
        # Multipliers that come from a bundle are only a start.
        trusted &= settled | (report.bundle is None)
    else:
        # Recomputed in the backward pass, so that a gradient of the value alone never builds it.
        d_x = compat.recomputed(lambda causes: refined(causes)[0], change.causes)
        d_value = changes(rough, change.causes)[1]
    return Tangents(d_x, d_value, problem.layout.flatten(result.x), trusted)


def _completed(composite: Composite, smoothing: Smoothing) -> list[Any]:
    """Return the multipliers, with a subgradient for each kink whose weight is 0.

    The solve has no reason to find those, but the derivative in that weight depends on them.
    """
    x, (given, structure) = smoothing.point, jax.tree.flatten(smoothing.multipliers)
    exact = entries(composite(x, None)[1])

    def value(bumps: list[Array]) -> Array:
        at = sites(smoothing.multipliers, smoothing.widths, [None] * len(bumps), bumps)
        return composite(x, at)[0]

    def completed(multiplier: Array, subgradient: Array, weights: Array) -> Array:
        idle = weights == 0
        return jnp.where(
            idle if idle.shape == multiplier.shape else idle.all(), subgradient, multiplier
        )

    weights = jax.grad(value)([jnp.zeros_like(record.gap) for record in exact])
    subgradients = [record.multiplier for record in exact]
    return jax.tree.unflatten(structure, map(completed, given, subgradients, weights))
