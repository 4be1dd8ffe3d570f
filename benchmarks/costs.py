"""What a solve costs: time on the standard set, overhead, importing, memory, growth."""

import functools
import resource
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jax import Array

import jaxbundle as jb

from . import data, fits, luksan_vlcek, peers
from .report import in_new_process, markdown, relative_error, seconds


def _scipy_bfgs(oracle: Callable[..., Any], x0: Array) -> float:
    def on_host(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = oracle(x)
        return float(value), np.asarray(slope)

    return scipy.optimize.minimize(on_host, x0, jac=True, tol=1e-10).fun


def standard_table() -> str:
    times, solved = [], []
    for p in luksan_vlcek.everything():
        solvers = (
            jax.jit(lambda x0, p=p: jb.minimize(p.fun, x0, method=jb.ProximalBundle()).fun),
            jax.jit(functools.partial(peers.optimistix_bfgs, p.fun)),
            functools.partial(_scipy_bfgs, jax.jit(jax.value_and_grad(p.fun))),
        )
        runs = [functools.partial(solver, p.x0) for solver in solvers]
        solved.append([abs(relative_error(run(), p.optimum)) <= 1e-6 for run in runs])
        times.append(1e3 * seconds(*runs, rounds=3))
    names = ["`ProximalBundle()`", "optimistix BFGS", "SciPy BFGS"]
    faster = (np.array(times) < np.array(times)[:, :1]) & np.array(solved)
    columns = np.sum(solved, 0), np.sum(times, 0), np.median(times, 0), ["", *faster.sum(0)[1:]]
    header = ["25 problems, compiled", "reach 1e-6", "ms in all", "median ms", "of them, faster"]
    return markdown(header, zip(names, *columns, strict=True))


def _bowl(x: Array, _: object = None) -> Array:
    return jnp.abs(x - 1).sum() + x @ x


def _ours(x0: Array, limit: int = 2000) -> Array:
    return jb.minimize(_bowl, x0, max_evals=limit).x


def _theirs(x0: Array, limit: int = 2000) -> Array:
    solver = optimistix.BFGS(rtol=1e-10, atol=1e-10)
    return optimistix.minimise(_bowl, solver, x0, max_steps=limit, throw=False).value


def overhead_table() -> str:
    x0 = jnp.zeros(5)
    calls = [functools.partial(solver, x0, 1) for solver in (_ours, _theirs)]
    repeated = 1e6 * seconds(*calls, rounds=500)
    code = "import time; a = time.time(); import jax; b = time.time(); import jaxbundle; "
    imports = np.min([in_new_process(code + "print(time.time() - b, b - a)") for _ in range(5)], 0)
    rows = [
        ["a repeated solve of one step outside `jit`, us", *repeated, "optimistix"],
        ["`import jaxbundle` after `import jax`, s", *imports, "`import jax`"],
    ]
    return markdown(["", "jaxbundle", "other", "", "ratio"], [[*r, r[1] / r[2]] for r in rows])


def measured(compiled: Callable[..., Any], *args: Array) -> None:
    """Print the seconds of a run, and the megabytes by which it raised the process's peak."""

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    jax.block_until_ready(args)
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")  # Linux resets the peak
    before = peak()
    took = seconds(lambda: compiled(*args), rounds=2)[0]
    print(took, peak() - before)


def many_fits(count: int) -> None:
    batch = tuple(map(jnp.asarray, fits.draw("l1", count, 100, 10)))
    measured(jax.jit(jax.vmap(fits.solve)).lower(*batch).compile(), *batch)


def many_variables(n: int) -> None:
    problem = jb.problems.get("ChainedLQ", n)
    solve = jax.jit(
        lambda x0: jb.minimize(problem.fun, x0, method=jb.ProximalBundle(), max_evals=20).x
    )
    measured(solve.lower(problem.x0).compile(), problem.x0)


def seconds_and_peak(code: str) -> np.ndarray:
    """Reused memory shows in the peak only if it went back to the system, and that costs time."""
    peak = in_new_process(code, MALLOC_MMAP_THRESHOLD_="131072")[1]
    return np.array([in_new_process(code)[0], peak])


def growth_table() -> str:
    rows = []
    for label, name, size in [
        ("L1 fits of 100 x 10, the whole `Result`", "many_fits", 10_000),
        ("variables of ChainedLQ, 20 calls", "many_variables", 100_000),
    ]:
        code = "from benchmarks import costs; costs.{}({})"
        small, large = (seconds_and_peak(code.format(name, s)) for s in (size, 10 * size))
        growth = large / small
        rows.append([f"{size:,} {label}", small[0], "", small[1], ""])
        rows.append([f"{10 * size:,}", large[0], growth[0], large[1], growth[1]])
    return markdown(["work", "seconds", "growth", "peak MB beyond the data", "growth"], rows)


def table() -> str:
    standard = standard_table() if data.available() else data.MISSING
    return "\n\n".join([standard, overhead_table(), growth_table()])
