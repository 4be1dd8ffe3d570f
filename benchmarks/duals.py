"""Lagrangian duals, beside HiGHS on the LP relaxation and the subgradient method."""

import functools
from typing import Any

import jax
import numpy as np
from scipy.optimize import linprog

import jaxbundle as jb

from . import data, instances
from .report import calls_to, markdown, relative_error, seconds, status

NAMES = ("d05100", "d10200", "c20400", "scp41", "scpa1", "kroA100", "pcb442")
LEVEL, SUBGRADIENT_CALLS = 1e-4, 5000


def _until_level(dual: instances.Dual, result: jb.Result, **options: Any) -> tuple[float, Any]:
    """The calls to LEVEL, and a compiled run of just those, or of all if it never gets there."""
    calls = calls_to(LEVEL, result, dual.optimum)
    options["max_evals"] = int(min(calls, result.nfev))
    solve = jax.jit(lambda x0, args: dual._replace(x0=x0, args=args).solve(**options).fun)
    run = functools.partial(solve, dual.x0, dual.args)
    run()
    return calls, run


def _row(name: str) -> list[Any]:
    dual, method = instances.load(name), jb.Subgradient()
    whole = dual.solve(history=True, method=jb.ProximalBundle(), max_evals=1500)
    plain = dual.solve(history=True, method=method, max_evals=SUBGRADIENT_CALLS)
    calls, ours = _until_level(dual, whole, method=jb.ProximalBundle())
    plain_calls, subgradient = _until_level(dual, plain, method=method)
    others = [] if dual.program is None else [lambda: linprog(**dual.program).fun]
    times = 1e3 * seconds(ours, subgradient, *others, rounds=2)
    error = relative_error(whole.fun, dual.optimum)
    if plain_calls == np.inf:
        plain_calls = f"{relative_error(plain.fun, dual.optimum):.0e} after {plain.nfev}"
    end = f"{status(whole)}, {whole.nfev} calls, {abs(error):.0e}"
    return [
        name,
        dual.x0.size,
        end,
        calls,
        times[0],
        times[2] if others else "",
        plain_calls,
        times[1],
    ]


def table() -> str:
    if not data.available():
        return data.MISSING
    header = ["dual", "n", "end, within 1500 calls", "calls to 1e-4", "ms", "HiGHS, ms"]
    return markdown([*header, "`Subgradient`, calls", "ms"], map(_row, NAMES))
