"""Every method on four convex problems: the table of docs/methods.md."""

import time
import timeit
from typing import Any

import jax
import numpy as np

import jaxbundle as jb

from . import data, luksan_vlcek
from .report import calls_to, markdown, relative_error

NAMES = ("CB2", "RosenSuzuki", "Shor", "Maxquad")
METHODS = {
    "ProximalBundle()": jb.ProximalBundle(),
    'ProximalBundle(metric="scalar")': jb.ProximalBundle(metric="scalar"),
    'ProximalBundle(metric="lbfgs")': jb.ProximalBundle(metric="lbfgs"),
    'ProximalBundle(metric="hessian")': jb.ProximalBundle(metric="hessian"),
    "InteriorPoint()": jb.InteriorPoint(),
    "SemismoothNewton()": jb.SemismoothNewton(),
    "VariableMetricBundle()": jb.VariableMetricBundle(),
    "QuasiNewtonProximal()": jb.QuasiNewtonProximal(),
    "GeneralizedBundle()": jb.GeneralizedBundle(),
    "ProximalPoint()": jb.ProximalPoint(),
    "EpsilonDescent()": jb.EpsilonDescent(),
    "EpsilonDescent(conjugate=True)": jb.EpsilonDescent(conjugate=True),
    "RAlgorithm()": jb.RAlgorithm(),
    "Ellipsoid(radius=10)": jb.Ellipsoid(radius=10),
    "AnalyticCenter()": jb.AnalyticCenter(),
    "CuttingPlane()": jb.CuttingPlane(),
    "Subgradient()": jb.Subgradient(),
}


def _row(label: str, method: Any) -> list[Any]:
    bounds = (-10, 10) if isinstance(method, jb.AnalyticCenter | jb.CuttingPlane) else None
    cells, successes = [], 0
    for problem in map(luksan_vlcek.get, NAMES):

        @jax.jit
        def solve(p: Any = problem) -> jb.Result:
            options = {"convex": True, "bounds": bounds, "max_evals": 20_000, "history": True}
            return jb.minimize(p.fun, p.x0, method=method, **options)

        result = solve()
        calls = calls_to(1e-5, result, problem.optimum)
        error = relative_error(result.fun, problem.optimum)
        cells.append(calls if calls < np.inf else f"ends at {error:.0e}")
        successes += int(result.success)
    spent = timeit.repeat(lambda: jax.block_until_ready(solve()), timer=time.process_time, number=5)
    return [f"`{label}`", *cells, successes, 1e6 * min(spent) / 5 / int(result.nfev)]


def table() -> str:
    if not data.available():
        return data.MISSING
    header = ["calls to 1e-5", *NAMES, "successes", "us a call"]
    return markdown(header, [_row(*item) for item in METHODS.items()])
