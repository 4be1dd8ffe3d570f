"""`python -m jaxbundle`: solve a few standard problems and a batch of fits."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import Result, Status, minimize, problems

# These have two variables each, and so share one compilation.
_NAMES = ("CB2", "DEM", "LQ", "Wolfe", "Crescent", "Rosenbrock")
_FITS, _ROWS, _COLUMNS = 1024, 100, 10


def _timed(fun: Callable[..., Result], *args: Any) -> tuple[Result, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(fun(*args))
    return result, time.perf_counter() - began


def _compiled(fun: Callable[..., Result], *args: Any) -> Any:
    began = time.perf_counter()
    compiled = jax.jit(fun).lower(*args).compile()
    print(f"(compiled in {time.perf_counter() - began:.1f} s)")
    return compiled


def _standard_problems() -> bool:
    chosen = [problems.get(name) for name in _NAMES]

    def solve(index: int, x0: Array) -> Result:
        return minimize(lambda x: lax.switch(index, [p.fun for p in chosen], x), x0)

    print("Standard problems", end=" ", flush=True)
    compiled, solved = _compiled(solve, 0, chosen[0].x0), True
    print(f"{'problem':<12}{'value':>14}{'known optimum':>15}{'calls':>7}{'time':>10}  status")
    for index, problem in enumerate(chosen):
        result, seconds = _timed(compiled, index, problem.x0)
        solved &= bool(result.success)
        print(
            f"{problem.name:<12}{result.fun:14.8f}{problem.optimum:15.8f}{result.nfev:7d}"
            f"{1e3 * seconds:7.2f} ms  {Status(int(result.status)).name}"
        )
    return solved


def _fits() -> bool:
    """Least absolute deviations on rows that are exact but for a few, so the optimum is known."""
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(_FITS, _ROWS, _COLUMNS))
    outliers = 10 * rng.normal(size=(_FITS, _ROWS)) * (np.arange(_ROWS) < 10)
    targets = (matrices @ rng.normal(size=(_FITS, _COLUMNS, 1)))[..., 0] + outliers

    def fit(a: Array, y: Array) -> Result:
        return minimize(lambda w: jnp.abs(a @ w - y).sum(), jnp.zeros(_COLUMNS), convex=True)

    print(f"\n{_FITS} L1 fits of {_ROWS} x {_COLUMNS} under vmap", end=" ", flush=True)
    result, seconds = _timed(_compiled(jax.vmap(fit), matrices, targets), matrices, targets)
    result = jax.device_get(result)
    print(
        f"mean value {result.fun.mean():.6f}, known optimum {np.abs(outliers).sum(1).mean():.6f}, "
        f"{result.nfev.mean():.0f} calls and {1e6 * seconds / _FITS:.0f} us a fit, "
        f"{result.success.sum()} converged"
    )
    return bool(result.success.all())


def main() -> int:
    argparse.ArgumentParser(prog="python -m jaxbundle", description=__doc__).parse_args()
    with jax.enable_x64():
        return 0 if all([_standard_problems(), _fits()]) else 1


if __name__ == "__main__":
    raise SystemExit(main())
