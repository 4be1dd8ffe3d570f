"""What the benchmarks share: errors, counts, clocks and Markdown."""

import os
import subprocess
import sys
import timeit
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxbundle as jb

MAIN_METHODS = jb.InteriorPoint(), jb.SemismoothNewton(), jb.ProximalBundle()


def relative_error(value: Any, optimum: Any) -> np.ndarray:
    return (np.asarray(value, float) - optimum) / (1 + np.abs(optimum))


def calls_to(level: float, result: jb.Result, optimum: float) -> float:
    """The calls until the relative error is at most `level`; infinite if it never is."""
    assert result.history is not None
    reached = relative_error(result.history.value, optimum) <= level
    return reached.argmax() + 1.0 if reached.any() else np.inf


def status(result: jb.Result) -> str:
    return jb.Status(int(result.status)).name


def products(result: jb.Result) -> int:
    """With the Hessian, if `SemismoothNewton` ran."""
    return int(result.state.get("progress.method.effort.products", 0))


def once(run: Callable[[], Any]) -> float:
    return timeit.timeit(lambda: jax.block_until_ready(run()), number=1)


def seconds(*runs: Callable[[], Any], rounds: int = 5) -> np.ndarray:
    """The best time of each, taken in turns so that all meet the same load."""
    return np.min([[once(run) for run in runs] for _ in range(rounds)], 0)


def in_new_process(code: str, **variables: str) -> list[float]:
    """The numbers that some Python code prints, run in float64 with these environment variables."""
    command, root = [sys.executable, "-c", code], Path(__file__).parents[1]
    environment = os.environ | {"JAX_ENABLE_X64": "1"} | variables
    return list(map(float, subprocess.check_output(command, cwd=root, env=environment).split()))


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return "never" if value == np.inf else format(value, ".0f" if value > 999 else ".3g")

    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)
