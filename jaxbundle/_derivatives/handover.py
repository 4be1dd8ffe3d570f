"""The end of a bundle as a start for the rule of the method of multipliers.

No finite number of cuts shows the tip of a norm or a repeated eigenvalue, and in single precision
their values are too coarse to show every kink. Where the code of `fun` shows them all, the weighted
cuts give each kink a multiplier, and that rule takes over.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot
from .._core.problem import Problem
from .._kinks.composite import Composite, Source
from .._kinks.graph import Unreadable
from .._kinks.smoothed import entries, is_entry
from .._methods.parts.base import Report
from .._newton import duals
from .._newton.face import Face
from .._newton.smoothing import Smoothing, sites
from .._oracle.objective import Objective
from .._result import Result
from . import newton
from . import solution as solutions
from .calculus import Calculus, Tangents
from .change import Change
from .linearized import DENSE

# The widths as a share of the kinks' spread: well above the error of x, which they would magnify.
_WIDTH = 0.01
# With more arrays of kinks than this, the rule would take minutes to compile.
_MOST_KINKS = 16


def suits(objective: Objective, problem: Problem, data: list[Any]) -> bool:
    """Tell whether `fun` is small, hides no kink, and has some that cuts would not settle."""
    if objective.supplied or objective.terms or problem.size > DENSE:
        return False
    source = Source(objective.traced)
    try:
        reading = source.reading
        if reading.hidden or not 0 < reading.kinks <= _MOST_KINKS:
            return False
        records = entries(jax.eval_shape(lambda: Composite(source, data)(problem.x0, None)[1]))
    except Unreadable:
        return False
    roots = (s.kinked and s.node.name in ("sqrt", "pow", "hypot") for s in reading.all_steps())
    spectra = (record.spectral is not None for record in records)
    return problem.eps > float(jnp.finfo(jnp.float64).eps) or any(roots) or any(spectra)


def tangents(
    calculus: Calculus, problem: Problem, result: Result, report: Report, change: Change
) -> Tangents:
    bundle, x = report.bundle, problem.layout.flatten(result.x)
    assert bundle is not None
    composite = Composite(Source(calculus.program), calculus.data, report.penalty)
    # At x all kinks may be met, so that only x0 shows their scale.
    here, first = (duals.start(composite, y) for y in (x, problem.x0))
    widths = _WIDTH * jnp.maximum(here.widths, first.widths)

    def subgradients(y: Array) -> list[Any]:
        records = composite(y, sites(here.multipliers, problem.eps * widths))[1]
        return jax.tree.map(lambda record: record.multiplier, records, is_leaf=is_entry)

    def mean(stack: Array) -> Array:
        weights = bundle.weights.astype(stack.dtype)
        return dot(weights, stack.reshape(len(stack), -1)).reshape(stack.shape[1:])

    # A cut without weight may lie where the function overflows.
    points = jnp.where(bundle.weights[:, None] > 0, bundle.cuts.point, x[None])
    multipliers = jax.tree.map(mean, calculus.each(subgradients, points))
    slope = jax.grad(lambda y: composite(y, sites(multipliers, widths))[0])(x)
    face = _face(problem, report, x, slope)
    report = report._replace(smoothing=Smoothing(x, multipliers, widths, face))
    return newton.tangents(calculus, problem, result, report, change)


def _face(problem: Problem, report: Report, x: Array, slope: Array) -> Face:
    """Return the bounds and rows that have multipliers in the bundle, under this slope."""
    prices, count = solutions.multipliers(problem, report), 0
    slack = -solutions.excess(problem, x)
    if problem.rows is not None:
        count = len(problem.rows.limits)
        slope += dot(prices[:count], problem.rows.normals)
    fixed, room = jnp.zeros_like(x, bool), jnp.full_like(x, jnp.inf)
    if problem.box is not None:
        (up, down), (below, above) = jnp.split(prices[count:], 2), jnp.split(slack[count:], 2)
        room = jnp.where(up > down, below, above)
        # What is left of the slope of a free variable is only the error of the multipliers.
        fixed = (up != down) & (room <= problem.eps**0.25 * jnp.abs(x).max())
        slope = jnp.where(fixed, up - down, slope)
    return Face(slope, room, fixed, prices[:count], slack[:count])
