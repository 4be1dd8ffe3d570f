"""Batches of fits: jaxbundle and its peers on the same data, judged against HiGHS."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbundle as jb

from . import fits, peers
from .fits import fit
from .report import markdown, once, relative_error, seconds

# (rows, columns): the size of our batch, and of its first part, which the slower peers get.
SIZES = {(30, 3): (1024, 128), (100, 10): (1024, 64), (500, 30): (64, 8)}
LEVELS = {"float64": 1e-6, "float32": 1e-4}


def _compiled(fun: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], float]:
    """The compiled batch, and the seconds that tracing and compiling took."""
    found = []
    took = once(lambda: found.append(jax.jit(jax.vmap(fun)).lower(*args).compile()))
    return found[0], took


def _jax_peers(kind: str, a: Array, y: Array, optima: np.ndarray) -> Iterator[tuple[Any, float]]:
    """Each one's run and compile time."""
    rates = [jnp.full(len(a), rate, a.dtype) for rate in peers.ADAM_RATES]
    adam, took = _compiled(functools.partial(peers.adam, kind), a, y, rates[0])
    best = min(rates, key=lambda r: np.log(1e-9 + abs(relative_error(adam(a, y, r), optima))).sum())
    yield functools.partial(adam, a, y, best), took

    def bfgs(a: Array, y: Array) -> Array:
        return peers.optimistix_bfgs(fits.LOSSES[kind], jnp.zeros(a.shape[1], a.dtype), a, y)

    for peer in (functools.partial(peers.lbfgs, kind), bfgs):
        run, took = _compiled(peer, a, y)
        yield functools.partial(run, a, y), took


def _row(kind: str, shape: tuple[int, int], dtype: str) -> tuple[list[str], list[float]]:
    count, part = SIZES[shape]
    a, y = fits.draw(kind, count, *shape)
    optima = _optima(kind, shape)
    with jax.enable_x64(dtype == "float64"):
        batch = jnp.asarray(a, dtype), jnp.asarray(y, dtype)
        ours, compiling = _compiled(functools.partial(fit, kind), *batch)
        found = list(_jax_peers(kind, batch[0][:part], batch[1][:part], optima[:part]))
        runs = [lambda: ours(*batch)[0]] + [run for run, _ in found]
        if dtype == "float64":
            loops = peers.highs, peers.clarabel, peers.scipy_bfgs
            runs += [functools.partial(loop, kind, a[:part], y[:part]) for loop in loops]
        values: dict[int, Any] = {}
        timed = [
            lambda i=i, run=run: values.update({i: np.asarray(run())}) for i, run in enumerate(runs)
        ]
        times = seconds(*timed, rounds=2) / [len(value) for value in values.values()]
    cells = [f"{kind} {shape[0]} x {shape[1]}"]
    for i, value in values.items():
        share = np.mean(relative_error(value, optima[: len(value)]) <= LEVELS[dtype])
        cost = f"{times[i] / times[0]:.1f}x" if i else f"{1e6 * times[0]:.0f} us"
        cells.append(f"{cost}, {np.floor(100 * share):.0f} %")
    return cells, [compiling] + [took for _, took in found]


@functools.cache
def _optima(kind: str, shape: tuple[int, int]) -> np.ndarray:
    return peers.highs(kind, *fits.draw(kind, SIZES[shape][0], *shape))


def headline() -> str:
    """The whole batch of L1 fits, by the default, by the bundle and by HiGHS."""
    a, y = fits.draw("l1", 1024, 100, 10)
    optima, rows = _optima("l1", (100, 10)), []
    for dtype, level in LEVELS.items():
        with jax.enable_x64(dtype == "float64"):
            batch = jnp.asarray(a, dtype), jnp.asarray(y, dtype)
            solves = [functools.partial(fit, "l1", method=m) for m in (None, jb.ProximalBundle())]
            solves, waits = zip(*(_compiled(solve, *batch) for solve in solves), strict=True)
            runs = [functools.partial(solve, *batch) for solve in solves]
            times = (
                1e6 * seconds(*runs, functools.partial(peers.highs, "l1", a, y), rounds=3) / 1024
            )
            values, success, calls = map(np.asarray, runs[0]())
        solved = f"{(success & (relative_error(values, optima) <= level)).sum()} to {level:.0e}"
        rows.append([f"JAX {jax.__version__}, {dtype}", solved, calls.mean(), *times, *waits])
    header = ["successes", "calls a fit", "us a fit", "bundle, us", "`linprog`, us"]
    return markdown(["1024 L1 fits, 100 x 10", *header, "compiling, s", "bundle, s"], rows)


def table() -> str:
    names = [
        "jaxbundle",
        "Adam",
        "optax L-BFGS",
        "optimistix BFGS",
        "HiGHS",
        "Clarabel",
        "SciPy BFGS",
    ]
    tables, compiling = [], []
    for dtype, level in LEVELS.items():
        rows = [_row(kind, shape, dtype) for kind in fits.LOSSES for shape in SIZES]
        header = [f"{dtype}, to {level:.0e}", *names][: len(rows[0][0])]
        tables.append(markdown(header, [cells for cells, _ in rows]))
        compiling += [took for _, took in rows]
        jax.clear_caches()
    medians = [["median seconds to compile", *np.median(compiling, 0)]]
    return "\n\n".join([*tables, markdown(["", *names[:4]], medians)])
