"""`Result.multipliers`, from whatever a method reports."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import sharding
from .._core.arrays import dot, indicator, norm
from .._core.problem import Prices, Problem
from .._kinks.composite import Composite, Source
from .._kinks.smoothed import entries
from .._methods.parts.base import Report
from .._model import bundle as bundles
from .._model.terms import members
from .._newton.smoothing import Smoothing, sites
from .._oracle.autodiff import differentiate
from .._oracle.objective import Objective
from .._result import Multipliers, arranged
from .._status import Status

# The share of the cuts' slopes that the constraints found at their points may leave unexplained.
_UNEXPLAINED = 1e-3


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


def under_penalty(
    objective: Objective,
    problem: Problem,
    data: list[Any],
    report: Report,
    end: tuple[Any, Array, Array],
) -> Multipliers:
    """Fill in those of the nonlinear constraints. `end` has the result's, its status and its value.

    The violation is the largest of 0 and the gaps. Each gap's multiplier is the penalty's weight
    times the share that the gap has in the violation's subgradient.
    """
    (found, status, value), program = end, objective.traced
    assert report.penalty is not None
    with sharding.on_mesh(problem, data):
        gaps = program.structure.unflatten([var.aval for var in program.jaxpr.outvars])["gaps"]
        sizes = [1, *(math.prod(gap.shape) for gap in jax.tree.leaves(gaps))]
        if report.smoothing is not None:
            composite = Composite(Source(program), data, report.penalty)
            shares = _by_envelopes(composite, report.smoothing)
        else:
            weighed = report.bundle is not None and report.minorant is not None
            shares = _by_cuts(objective, data, report) if weighed else None
        # Sorted entries that cannot be the largest have no place in the envelope.
        if shares is None or shares.shape != (sum(sizes),):
            return found
        known = (status == Status.CONVERGED) & report.speaks_for(problem, value)
        prices = jnp.where(known, report.penalty * shares.astype(problem.x0.dtype), jnp.nan)
        parts = iter(lax.split(prices, sizes)[1:])
        sides = jax.tree.map(lambda gap: next(parts).reshape(gap.shape), gaps)
        own = [-low if up is None else up if low is None else up - low for low, up in sides]
        return found._replace(constraints=(*found.constraints[: -len(own)], *own))


def _by_envelopes(composite: Composite, smoothing: Smoothing) -> Array | None:
    """Return the shares from the multiplier of the last kink, which is the violation's maximum."""
    last = composite.source.reading.steps[-1]
    if not last.kinked or composite.source.outputs["excess"] not in last.outputs:
        return None
    records = composite(smoothing.point, sites(smoothing.multipliers, smoothing.widths))[1]
    return entries(records)[-1].multiplier.ravel()


def _by_cuts(objective: Objective, data: list[Any], report: Report) -> Array:
    """Return the shares from the weights of the cuts, each of which belongs to one gap."""
    bundle = report.bundle
    assert bundle is not None

    def largest(y: Array) -> tuple[Array, Array]:
        gaps = jax.tree.leaves(objective.traced(data, y)["gaps"])
        flat = jnp.concatenate([0 * y[:1], *(gap.astype(y.dtype).ravel() for gap in gaps)])
        chosen = lax.iota(jnp.int32, flat.size) == lax.argmax(flat, 0, jnp.int32)
        return jnp.where(chosen, flat, 0).sum(), indicator(chosen, y)

    def read(cut: tuple[Array, Array, Array | None]) -> tuple[Array, Array, Array]:
        """Return the cut's gap, by how much its slope is another now, and the size of its parts."""
        y, slope, groups = cut
        (_, chosen), normal = differentiate(largest, y)
        if groups is None:
            own = objective.first_order(data, y)[1]
        else:  # the penalty is part of the last group
            own = objective.first_order_of(groups, data, y)[1]
            chosen, normal = (jnp.where(groups[-1], a, 0) for a in (chosen, normal))
        normal *= report.penalty
        return chosen, norm(own + normal - slope), norm(own) + norm(normal)

    groups = None if bundle.terms is None else members(bundle)
    chosen, *lengths = lax.map(read, (bundle.cuts.point, bundle.cuts.slope, groups))
    # A cut without weight may lie where the functions overflow.
    missed, size = (dot(bundle.weights, jnp.where(bundle.weights > 0, a, 0)) for a in lengths)
    # A merged cut, or one right on a kink, may not show which gap it stands for.
    shares = dot(bundle.weights, chosen)
    return jnp.where((missed <= _UNEXPLAINED * size) | (report.penalty == 0), shares, jnp.nan)
