"""How long a user waits outside `jit`: for a first answer, after an edit, and for each call."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbundle as jb

from .report import in_new_process, markdown

_ROW = jb.LinearConstraint(np.ones(5), upper=0.1)
KINDS: dict[str, dict[str, Any]] = {
    "default": {},
    "with a linear constraint": {"constraints": _ROW},
    "`ProximalBundle()`": {"method": jb.ProximalBundle()},
    "with the constraint": {"method": jb.ProximalBundle(), "constraints": _ROW},
}
EVENTS = [
    "the first solve of a process",
    "another function of the same size",
    "the same text in a new lambda",
    "new data in a closure",
]


def _timed(run: Callable[[], Any], clock: Callable[[], float]) -> float:
    start = clock()
    jax.block_until_ready(run())
    return clock() - start


def _fit(seed: int, rows: int = 30, size: int = 5) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, size)), rng.normal(size=rows)


def _absolute(A: np.ndarray, y: np.ndarray) -> Callable[..., Array]:
    return lambda w, _=None: jnp.abs(A @ w - y).sum()


def _largest(A: np.ndarray, y: np.ndarray) -> Callable[..., Array]:
    return lambda w, _=None: jnp.abs(A @ w - y).max() + 0.1 * w @ w


def notebook(kind: str, clock: Callable[[], float] = time.perf_counter) -> None:
    """Print the seconds of each of the EVENTS, or of the first solve of "optimistix"."""
    x0, one, other = jnp.zeros(5), _fit(0), _fit(1)
    if kind == "optimistix":
        import optimistix

        bfgs = optimistix.BFGS(rtol=1e-10, atol=1e-10)
        print(_timed(lambda: optimistix.minimise(_absolute(*one), bfgs, x0, throw=False), clock))
        return
    for fun in (_absolute(*one), _largest(*one), _largest(*one), _largest(*other)):
        print(_timed(lambda fun=fun: jb.minimize(fun, x0, **KINDS[kind]), clock))


def first_answers(rounds: int = 3, clock: str = "perf_counter") -> str:
    code = "import time; from benchmarks import latency; latency.notebook({!r}, time.{})"
    kinds = ["optimistix", *KINDS]
    runs = [[in_new_process(code.format(kind, clock)) for kind in kinds] for _ in range(rounds)]
    (peer,), *ours = (np.min(times, 0) for times in zip(*runs, strict=True))
    cells = [[f"{time:.3f} ({time / peer:.2f})" for time in times] for times in ours]
    return markdown(["5 variables, seconds", *KINDS], zip(EVENTS, *cells, strict=True))


def host_call(clock: Callable[[], float] = time.perf_counter) -> float:
    """The seconds of a whole solve in 10 variables, less the oracle's, for each call."""
    (A, y), inside = _fit(0, 100, 10), []

    def fun(w: np.ndarray) -> tuple[float, np.ndarray]:
        start, residuals = clock(), A @ w - y
        answer = np.abs(residuals).sum(), A.T @ np.sign(residuals)
        inside.append(clock() - start)
        return answer

    def overhead() -> float:
        inside.clear()
        whole = _timed(lambda: jb.minimize(jb.oracle(fun, host=True), np.zeros(10)), clock)
        return (whole - sum(inside)) / len(inside)

    return min(overhead() for _ in range(20))


def python_loop(count: int = 2000, clock: Callable[[], float] = time.perf_counter) -> float:
    """The seconds of many small solves of one function, compiling included."""

    def fun(w: Array, A: Array, y: Array) -> Array:
        return jnp.abs(A @ w - y).sum()

    fits = [_fit(seed) for seed in range(count)]
    return _timed(
        lambda: [jb.minimize(fun, np.zeros(5), fit, convex=True).x for fit in fits], clock
    )


def shapes(count: int = 200) -> None:
    """Print the gigabytes that the process holds after solves on this many shapes of data."""
    for rows in range(100, 100 + count):
        method = None if rows % 2 else jb.SemismoothNewton()
        jb.minimize(_absolute(*_fit(0, rows, 64)), np.zeros(64), method=method, max_evals=12)
    print(int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e9)


def table() -> str:
    code = "from benchmarks import latency; print(latency.python_loop(), latency.host_call())"
    loop, call = in_new_process(code)
    (held,) = in_new_process("from benchmarks import latency; latency.shapes()")
    rows = [
        ["2000 L1 fits of 30 x 5 in a Python loop, compiling included, s", loop],
        ["a call of a host oracle in 10 variables, beside its own time, ms", 1e3 * call],
        ["the process after solves on 200 shapes of data, GB", held],
    ]
    return "\n\n".join([first_answers(), markdown(["outside `jit`", ""], rows)])
