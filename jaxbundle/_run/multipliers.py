"""`Result.multipliers`, from whatever a method reports."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot
from .._core.problem import Prices, Problem
from .._methods.parts.base import Report
from .._model import bundle as bundles
from .._result import arranged
from .._status import Status


def of(problem: Problem, x: Array, status: Array, report: Report, shapes: Any) -> Any:
    """Those of the linear constraints come first. `shapes` are those of the nonlinear ones."""
    if problem.box is None and not problem.spans and not shapes:
        return None
    prices = report.prices or _implied(problem, x, report)
    proved = (status == Status.INFEASIBLE) & (report.prices is not None)
    known = (status == Status.CONVERGED) | proved
    return arranged(problem, jax.tree.map(lambda a: jnp.where(known, a, jnp.nan), prices), shapes)


def _implied(problem: Problem, x: Array, report: Report) -> Prices:
    """By a method that prices the one-sided `rows`. The bounds take up the slope that is left."""
    if report.smoothing is not None:
        slope, rows = report.smoothing.face.residual, report.smoothing.face.multipliers
    elif report.bundle is None or report.minorant is None:
        return Prices(None, None, None)
    elif problem.rows is None:
        slope, rows = bundles.aggregate(report.bundle, x, jnp.zeros_like(x[0])).slope, x[:0]
    elif report.normals is None:
        return Prices(None, None, None)
    else:
        rows = report.normals[: len(problem.rows.limits)]
        slope = bundles.aggregate(report.bundle, x, jnp.zeros_like(x[0])).slope
        slope += dot(rows, problem.rows.normals)
    bounds, net, end = None, [], 0
    if problem.box is not None:
        room = jnp.where(slope > 0, x - problem.box.lower, problem.box.upper - x)
        bounds = jnp.where(room <= problem.eps**0.5 * (jnp.abs(x) + jnp.abs(x).max()), -slope, 0)
    for count, lower, upper in problem.spans:
        start, end = end, end + count * (lower + upper)
        if lower or upper:
            net.append(
                int(upper) * rows[end - count : end] - int(lower) * rows[start : start + count]
            )
    return Prices(bounds, jnp.concatenate(net) if problem.rows is not None else None, None)
