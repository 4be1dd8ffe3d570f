"""The `Result` of a run."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, select
from .._core.problem import Problem
from .._methods.parts.base import Report
from .._model import bundle as bundles
from .._model import terms as sums
from .._model import trial
from .._result import Result
from .._status import RUNNING, Status
from . import multipliers
from .driver import Best, Saved


def _certificate(
    problem: Problem, best: Best, report: Report, terms: int
) -> tuple[Array, Array, Any]:
    """The subgradient, the error and the primal. The cut at x0 may be false, so it is left out."""
    minorant, bundle, known = report.minorant, report.bundle, jnp.asarray(True)
    value = best.value.astype(best.point.dtype)
    if minorant is not None and bundle is not None:
        doubted, others = bundles.doubted(bundle, problem.tol), bundles.without_doubt(bundle)
        minorant = select(doubted, bundles.aggregate(others, best.point, value), minorant)
        bundle = select(doubted, others, bundle)
        known = ~bundles.doubted(bundle, problem.tol)
    primal = None
    if bundle is not None:
        primal = (
            sums.primal(bundle, terms) if terms else bundles.average(bundle, bundle.cuts.primal)
        )
    if minorant is None:
        return jnp.zeros_like(best.point), jnp.full_like(best.value, jnp.inf), primal
    gap = value - minorant.value - dot(minorant.slope, best.point - minorant.point)
    if report.noise is not None:
        # A cut's value may be too high by the noise, and the best value too low.
        gap += 2 * report.noise
    error = jnp.where(known & jnp.isfinite(gap), jnp.maximum(gap, 0), jnp.inf)
    return jnp.where(jnp.isfinite(gap), minorant.slope, 0), error.astype(best.value.dtype), primal


def result(problem: Problem, saved: Saved, report: Report, terms: int, shapes: Any) -> Result:
    progress, history = saved.progress, saved.history
    best, layout = progress.best, problem.layout
    slope, error, primal = _certificate(problem, best, report, terms)
    if history is not None and history.x is not None:
        stacked = jax.vmap(layout.unflatten)
        history = history._replace(x=stacked(history.x), subgradient=stacked(history.subgradient))
    return Result(
        x=layout.unflatten(best.point),
        fun=best.value,
        aux=best.aux,
        status=jnp.where(progress.status == RUNNING, int(Status.MAX_EVALS), progress.status),
        nfev=progress.nfev,
        nit=progress.nit,
        subgradient=layout.unflatten(slope),
        error=error,
        violation=jnp.maximum(best.excess, trial.violation(problem, best.point)),
        primal=primal,
        history=history,
        state=saved,  # type: ignore[arg-type]
        multipliers=multipliers.of(problem, best.point, progress.status, report, shapes),
    )
