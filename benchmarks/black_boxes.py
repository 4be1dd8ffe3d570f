"""Host oracles in hundreds of variables, whose stop takes a full bundle to prove."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxbundle as jb

from . import data, fits, instances, sums
from .report import calls_to, markdown, relative_error, status


class Box(NamedTuple):
    name: str
    oracle: Callable[[np.ndarray], Any]
    size: int
    optimum: float
    bounds: Any = None


def _dual(name: str) -> Box:
    dual = instances.load(name)
    oracle = jax.jit(jax.value_and_grad(lambda x: dual.fun(x, *dual.args)[0]))
    return Box(name, lambda x: jax.device_get(oracle(x)), dual.x0.size, dual.optimum, dual.bounds)


def _knapsacks(name: str) -> Box:
    dual = sums.knapsacks(name)

    def oracle(x: np.ndarray) -> Any:
        values, _, slopes = dual.terms(x)
        return values.sum(), slopes.sum(0)

    return Box(f"{name}, summed knapsacks", oracle, dual.size, dual.optimum)


def _fit(rows: int, columns: int) -> Box:
    a, y = (part[0] for part in fits.draw("l1", 1, rows, columns))

    def oracle(w: np.ndarray) -> Any:
        residuals = a @ w - y
        return np.abs(residuals).sum(), np.sign(residuals) @ a

    return Box(f"L1 fit, {rows} x {columns}", oracle, columns, fits.by_highs("l1", a, y))


def boxes() -> Iterator[Box]:
    yield from (_dual("pcb442"), _knapsacks("c20400"), _fit(1000, 350), _dual("scpnrg1"))


def _product(size: int = 1000, count: int = 1000) -> float:
    """The processor time of one product of a matrix with a vector, in a compiled loop."""
    repeated = jax.jit(lambda a: jax.lax.fori_loop(0, count, lambda _, v: a @ v, a[0]))
    matrix = jax.numpy.full((size, size), 1 / size)
    repeated(matrix).block_until_ready()
    start = time.process_time()
    repeated(matrix).block_until_ready()
    return (time.process_time() - start) / count


def row(box: Box) -> list[Any]:
    """The solver's time is the processor time from the end of one call to the start of the next."""
    clocks = []

    def timed(x: np.ndarray) -> Any:
        start, answer = time.process_time(), box.oracle(x)
        clocks.append((start, time.process_time()))
        return answer

    oracle, method = jb.oracle(timed, host=True), jb.ProximalBundle()
    before = _product()
    result = jb.minimize(
        oracle, np.zeros(box.size), method=method, convex=True, bounds=box.bounds, history=True
    )
    starts, ends = np.transpose(clocks[2:])  # the first calls compile
    error, own = abs(relative_error(result.fun, box.optimum)), (starts[1:] - ends[:-1]).mean()
    end = [status(result), int(result.nfev), f"{error:.0e}", calls_to(1e-4, result, box.optimum)]
    return [box.name, box.size, *end, 1e3 * own, 2 * own / (before + _product())]


def table() -> str:
    if not data.available():
        return data.MISSING
    header = ["host oracle", "n", "end", "calls", "error", "calls to 1e-4", "solver's ms a call"]
    return markdown([*header, "in products of 1000 x 1000"], map(row, boxes()))
