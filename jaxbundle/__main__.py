"""`python -m jaxbundle`: solve a few standard problems and a batch of fits."""

import argparse
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import Result, Status, _compare, minimize, problems

# These have two variables each, and so share one compilation.
_NAMES = ("CB2", "DEM", "LQ", "Wolfe", "Crescent", "Rosenbrock")
_FITS, _ROWS, _COLUMNS = 1024, 100, 10


def _timed(fun: Callable[..., Result], *args: Any) -> tuple[Result, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(fun(*args))
    return result, time.perf_counter() - began


def _solve(index: int, x0: Array) -> Result:
    return minimize(lambda x: lax.switch(index, [problems.get(n).fun for n in _NAMES], x), x0)


def _fit(a: Array, y: Array) -> Result:
    return minimize(lambda w: jnp.abs(a @ w - y).sum(), jnp.zeros(_COLUMNS), convex=True)


def _standard_problems(compiled: Callable[..., Result]) -> bool:
    solved = True
    print(f"{'problem':<12}{'value':>14}{'known optimum':>15}{'calls':>7}{'time':>10}  status")
    for index, problem in enumerate(map(problems.get, _NAMES)):
        result, seconds = _timed(compiled, index, problem.x0)
        solved &= bool(result.success)
        print(
            f"{problem.name:<12}{result.fun:14.8f}{problem.optimum:15.8f}{result.nfev:7d}"
            f"{1e3 * seconds:7.2f} ms  {Status(int(result.status)).name}"
        )
    return solved


def _fits(compiled: Callable[..., Result]) -> bool:
    """Least absolute deviations on rows that are exact but for a few, so the optimum is known."""
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(_FITS, _ROWS, _COLUMNS))
    outliers = 10 * rng.normal(size=(_FITS, _ROWS)) * (np.arange(_ROWS) < 10)
    targets = (matrices @ rng.normal(size=(_FITS, _COLUMNS, 1)))[..., 0] + outliers

    print(f"\n{_FITS} L1 fits of {_ROWS} x {_COLUMNS} under vmap")
    result, seconds = _timed(compiled, matrices, targets)
    result = jax.device_get(result)
    print(
        f"mean value {result.fun.mean():.6f}, known optimum {np.abs(outliers).sum(1).mean():.6f}, "
        f"{result.nfev.mean():.0f} calls and {1e6 * seconds / _FITS:.0f} us a fit, "
        f"{result.success.sum()} converged"
    )
    return bool(result.success.all())


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m jaxbundle", description=__doc__)
    parser.add_argument(
        "--compare",
        action="store_true",
        help="instead, check the accelerator's answers against the CPU's, and time both",
    )
    if parser.parse_args().compare:
        return _compare.main()
    print("Compiling a solve and a batch of solves", end=" ", flush=True)
    began, matrices = time.perf_counter(), np.zeros((_FITS, _ROWS, _COLUMNS))
    # XLA compiles the first while Python traces the second.
    with jax.enable_x64(), ThreadPoolExecutor() as pool:
        one = pool.submit(jax.jit(_solve).lower(0, np.zeros(2)).compile)
        many = jax.jit(jax.vmap(_fit)).lower(matrices, matrices[..., 0]).compile()
        solve = one.result()
        print(f"took {time.perf_counter() - began:.1f} s.\n")
        return 0 if all([_standard_problems(solve), _fits(many)]) else 1


if __name__ == "__main__":
    raise SystemExit(main())
