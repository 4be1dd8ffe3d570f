"""The scalable problems and the Ferrier polynomials, with `ProximalBundle`."""

from typing import Any

import jax
import numpy as np
from scipy.optimize import nnls

import jaxbundle as jb
from jaxbundle import problems

from .report import calls_to, markdown, relative_error, status
from .suite import Suite


def stationarity(fun: Any, x: Any, radius: float = 1e-3) -> float:
    """Gradient sampling: the norm of the shortest convex combination of gradients near x, over
    1 + the norm of the longest.
    """
    points = x + radius * np.random.default_rng(0).uniform(-1, 1, (100 * x.size, x.size))
    slopes = np.asarray(jax.jit(jax.vmap(jb.value_and_subgrad(fun)))(points)[1])
    slopes = slopes / (1 + np.linalg.norm(slopes, axis=1).max())
    # The last row makes the weights sum to 1.
    weights, _ = nnls(np.vstack([slopes.T, np.ones(len(points))]), np.eye(x.size + 1)[-1])
    return float(np.linalg.norm(weights @ slopes) / weights.sum())


def scalable_table() -> str:
    rows = [[name] for name in problems.SCALABLE]
    for n, level in [(50, 1e-6), (300, 1e-4)]:
        for row in rows:
            problem = problems.get(row[0], n)
            result = jb.minimize(
                problem.fun, problem.x0, method=jb.ProximalBundle(), max_evals=5000, history=True
            )
            optimum = problem.optimum
            if np.isnan(optimum):  # none is published for this size
                optimum = float(
                    jb.minimize(problem.fun, problem.x0, method=jb.SemismoothNewton()).fun
                )
            error = abs(relative_error(result.fun, optimum))
            end = f"{status(result)}, {result.nfev} calls, {error:.0e}"
            row += [calls_to(level, result, optimum), end]
    return markdown(["problem", "n = 50: calls to 1e-6", "end", "n = 300: to 1e-4", "end"], rows)


def ferrier_table() -> str:
    suite = Suite([problems.get(name, n) for name in problems.FERRIER for n in range(2, 17)])
    rows = []
    for name in problems.FERRIER:
        own = [problem for problem in suite.problems if problem.name == name]
        results = [suite.solve(problem, bounds=(-10, 10)) for problem in own]
        worst = max(stationarity(p.fun, r.x) for p, r in zip(own, results, strict=True))
        successes, zeros = np.sum([(r.success, r.fun <= 1e-6) for r in results], 0)
        calls = float(np.median([result.nfev for result in results]))
        rows.append([name, successes, zeros, f"{worst:.0e}", calls])
    header = ["n = 2 to 16", "successes of 15", "f <= 1e-6", "worst stationarity", "median calls"]
    return markdown(header, rows)


def table() -> str:
    return f"{scalable_table()}\n\n{ferrier_table()}"
