"""Oracle calls on the Luksan-Vlcek problems: as published, in disguise, and with noise."""

import collections
import csv
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxbundle as jb
from jaxbundle.problems import Problem

from . import data, luksan_vlcek
from .report import calls_to, markdown, relative_error
from .suite import Suite, disguises

NOISE = 0.01


def _summary(name: str, calls: Any, successes: Any, total: Any) -> list[Any]:
    reached = np.array(calls)[np.isfinite(calls)]
    mean = float(np.exp(np.log(reached).mean()))
    return [name, f"{reached.size} of {len(calls)}", successes, int(reached.sum()), mean, total]


def _ours(name: str, suite: Suite, problems: list[Problem], **options: Any) -> list[Any]:
    options = {"method": jb.ProximalBundle()} | options
    results = [suite.solve(problem, history=True, **options) for problem in problems]
    calls = [calls_to(1e-6, r, p.optimum) for r, p in zip(results, problems, strict=True)]
    successes = sum(bool(result.success) for result in results)
    return _summary(name, calls, successes, sum(int(result.nfev) for result in results))


def _native() -> list[list[Any]]:
    """For each solver, the one setting that solves most, and then needs the fewest calls."""
    runs = collections.defaultdict(list)
    with open(data.FOLDER / "peers.csv") as file:
        for row in csv.DictReader(file):
            if row["set"] == "luksan_vlcek" and row["setting"] != "tuned":
                calls = row["calls_to_1e-6"]
                runs[row["solver"], row["setting"]].append(float(calls.replace("never", "inf")))
    best: dict[str, list[float]] = {}
    for (solver, _), calls in sorted(
        runs.items(),
        key=lambda run: (np.isinf(run[1]).sum(), np.nan_to_num(run[1], posinf=0).sum()),
    ):
        best.setdefault(solver, calls)
    return [_summary(solver, calls, "", "") for solver, calls in best.items()]


def calls_table(suite: Suite) -> str:
    convex = [problem for problem in suite.problems if problem.convex]
    rows = [
        _ours("`ProximalBundle()`", suite, suite.problems),
        _ours(
            '`metric="hessian"`', suite, suite.problems, method=jb.ProximalBundle(metric="hessian")
        ),
        _ours("`convex=True`, on the convex ones", suite, convex, convex=True),
    ]
    header = ["solver", "reach 1e-6", "successes", "calls to 1e-6", "geometric mean", "all calls"]
    return markdown(header, rows + _native())


def disguise_table(suite: Suite, seeds: int = 3) -> str:
    outcomes, method = collections.defaultdict(list), jb.ProximalBundle()
    for problem in (problem for problem in suite.problems if problem.convex):
        for seed in range(seeds):
            for name, disguise in disguises(problem, seed).items():
                if seed == 0 or not name.startswith("x rescaled"):
                    result = suite.solve(problem, history=True, method=method, **disguise)
                    error = relative_error(result.fun, problem.optimum)
                    calls = calls_to(1e-6, result, problem.optimum)
                    outcomes[name].append((calls, result.success, result.success & (error > 1e-5)))
    rows = []
    for name, runs in outcomes.items():
        calls, successes, false = np.array(runs).T
        row = _summary(name, calls, int(successes.sum()), int(false.sum()))
        rows.append([*row[:3], row[5], row[4]])
    header = ["disguise", "reach 1e-6", "successes", "false successes", "geometric mean of calls"]
    return markdown(header, rows)


def noisy(fun: Any, size: float = NOISE) -> Any:
    """An oracle with errors of up to `size` in the value and in the norm of the subgradient."""

    def oracle(x: Array, *args: Any) -> tuple[Array, Array]:
        value, slope = jb.value_and_subgrad(fun)(x, *args)
        seed = lax.bitcast_convert_type(x, jnp.uint32).sum(dtype=jnp.uint32)
        errors = size * jax.random.uniform(jax.random.key(seed), (x.size + 1,), x.dtype, -1, 1)
        return value + errors[0], slope + errors[1:] / x.size**0.5

    return jb.oracle(oracle)


def noise_table(suite: Suite) -> str:
    rows, method = [], jb.ProximalBundle(noise=NOISE)
    for convex in (True, False):
        problems = [problem for problem in suite.problems if problem.convex or not convex]
        results = [suite.solve(p, wrap=noisy, method=method, convex=convex) for p in problems]
        gaps = [p.fun(r.x) - p.optimum for p, r in zip(problems, results, strict=True) if p.convex]
        stops = sum(bool(result.success) for result in results)
        calls = float(np.median([result.nfev for result in results]))
        rows.append([f"`convex={convex}`", f"{stops} of {len(results)}", float(max(gaps)), calls])
    return markdown(
        ["call", "successes", "largest true gap, convex problems", "median calls"], rows
    )


def table() -> str:
    if not data.available():
        return data.MISSING
    suite = Suite(luksan_vlcek.everything())
    return "\n\n".join([calls_table(suite), disguise_table(suite), noise_table(suite)])
