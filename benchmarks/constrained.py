"""Random polyhedral problems under linear constraints, and primal recovery on Lagrangian duals.

Both are judged by HiGHS.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.optimize import linprog

import jaxbundle as jb

from . import data, instances
from .report import markdown, relative_error, status

KINDS = ("plain", "equalities", "redundant rows", "degenerate vertex", "badly scaled rows")
DUALS = ("scp41", "scpa1", "d10200", "c20400")


class Polyhedral(NamedTuple):
    """Minimize max(slopes @ x + offsets) with lower <= rows @ x <= upper and low <= x <= high."""

    slopes: Any
    offsets: Any
    rows: Any
    lower: Any
    upper: Any
    low: Any
    high: Any
    x0: Any


def draw(rng: np.random.Generator, kind: str, n: int = 8, m: int = 10) -> Polyhedral:
    """A feasible, bounded problem of one of the `KINDS`, with a start that is seldom feasible."""
    slopes, offsets = rng.normal(size=(12, n)), rng.normal(size=12)
    rows, inside = rng.normal(size=(m, n)), rng.normal(size=n)
    below, above = rng.exponential(size=(2, m))
    below[rng.random(m) < 0.5] = np.inf
    down, up = rng.exponential(2, size=(2, n))
    if kind != "plain":
        equalities = rng.integers(2, 5)
        below[:equalities] = above[:equalities] = 0
    if kind in ("redundant rows", "badly scaled rows"):
        rows[-4:] = rows[0], rng.normal(size=2) @ rows[:2], -3 * rows[4], np.zeros(n)
        below[-4:-2] = above[-4:-2] = 0
    if kind == "degenerate vertex":
        # Every row and many bounds meet in one point, and small integers make ties.
        slopes, offsets, rows, inside = map(np.round, (slopes, offsets, rows, inside))
        above[:], down[rng.random(n) < 0.5], up[rng.random(n) < 0.1] = 0, 0, 0
    units = 10 ** rng.uniform(-8, 8, m) if kind == "badly scaled rows" else np.ones(m)
    lower, upper = units * (rows @ inside - below), units * (rows @ inside + above)
    x0 = rng.normal(size=n) * 10 ** rng.uniform(-1, 2)
    rows = units[:, None] * rows
    return Polyhedral(slopes, offsets, rows, lower, upper, inside - down, inside + up, x0)


def optimum(problem: Polyhedral) -> float:
    """By HiGHS, which needs the rows in like units."""
    slopes, offsets, rows, lower, upper, low, high, _ = problem
    rows, limits = np.vstack([rows, -rows]), np.r_[upper, -lower]
    sizes = np.abs(rows).max(1)
    kept = np.isfinite(limits) & (sizes > 0)
    rows, limits = rows[kept] / sizes[kept, None], limits[kept] / sizes[kept]
    matrix = np.block([[slopes, -np.ones((len(slopes), 1))], [rows, np.zeros((len(rows), 1))]])
    bounds = [*zip(low, high, strict=True), (None, None)]
    return linprog(np.r_[0 * low, 1], matrix, np.r_[-offsets, limits], bounds=bounds).fun


def family(count: int, seed: int = 0, **sizes: int) -> tuple[Polyhedral, np.ndarray]:
    """Stacked problems that cycle through the `KINDS`, and their optimal values."""
    rng = np.random.default_rng(seed)
    problems = [draw(rng, KINDS[i % len(KINDS)], **sizes) for i in range(count)]
    stacked = Polyhedral(*map(np.stack, zip(*problems, strict=True)))
    return stacked, np.array([optimum(problem) for problem in problems])


def highest(x: Array, slopes: Array, offsets: Array) -> Array:
    return (slopes @ x + offsets).max()


@functools.cache
def solver(**options: Any) -> Any:
    """A compiled solve of stacked problems."""

    def solve(problem: Polyhedral) -> jb.Result:
        return jb.minimize(
            highest,
            problem.x0,
            (problem.slopes, problem.offsets),
            bounds=(problem.low, problem.high),
            constraints=jb.LinearConstraint(problem.rows, problem.lower, problem.upper),
            **{"convex": True, "method": jb.ProximalBundle()} | options,
        )

    return jax.jit(jax.vmap(solve))


def recovery(name: str) -> tuple[jb.Result, float, float]:
    """The result, the primal's largest relative violation of a row, and its cost's error."""
    dual = instances.load(name)
    res, program = dual.solve(method=jb.ProximalBundle(), recover_primal=True), dual.program
    assert program is not None
    primal = np.ravel(res.primal)
    excess = (program["A_ub"] @ primal - program["b_ub"]) / np.abs(program["b_ub"])
    best = linprog(**program).fun
    return res, max(excess.max(), 0), abs(program["c"] @ primal - best) / abs(best)


def random_table(count: int = 500) -> str:
    problems, optima = family(count)
    res = solver()(problems)
    errors = np.abs(relative_error(res.fun, optima))
    success, calls, rows = np.asarray(res.success), np.asarray(res.nfev), []
    for i, kind in enumerate(KINDS):
        own = slice(i, None, len(KINDS))
        solved = (success & (errors <= 1e-6))[own]
        false = (success & (errors > 1e-5))[own].sum()
        figures = f"{errors[own].max():.0e}", f"{np.median(calls[own]):g}"
        rows.append([kind, f"{solved.sum()} of {solved.size}", false, *figures])
    header = [
        "constraints",
        "success within 1e-6",
        "false successes",
        "worst error",
        "median calls",
    ]
    return markdown(header, rows)


def recovery_table() -> str:
    rows = []
    for name in DUALS:
        res, violation, error = recovery(name)
        rows.append([name, status(res), res.nfev, f"{violation:.0e}", f"{error:.0e}"])
    return markdown(["dual", "status", "calls", "primal violation", "error of its cost"], rows)


def table() -> str:
    """Two Markdown tables; errors and violations are relative."""
    return f"{random_table()}\n\n{recovery_table() if data.available() else data.MISSING}"
