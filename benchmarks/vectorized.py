"""The program that a GPU gets for a batch: its launches, and its trips when a CPU runs it."""

import functools
import importlib.util
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxbundle as jb
from jaxbundle._core import platforms

from . import fits, launches
from .report import markdown


def as_on_a_gpu(fun: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(platforms.traced_for(platforms.Target("gpu"), fun))


def with_trips(fun: Callable[..., Any], *args: Any) -> tuple[Any, int, int]:
    """Its result, the trips of the outermost loops of unknown length, and those of inner ones."""
    ticks, plain, depth = Counter[bool](), lax.while_loop, 0

    def counting(going: Any, body: Any, start: Any) -> Any:
        def counted(carry: Any) -> Any:
            nonlocal depth
            jax.debug.callback(functools.partial(ticks.update, [depth > 0]))
            depth += 1
            carry = body(carry)
            depth -= 1
            return carry

        return plain(going, counted, start)

    jax.clear_caches()
    with mock.patch.object(lax, "while_loop", counting):
        result = jax.block_until_ready(as_on_a_gpu(fun)(*args))
    jax.effects_barrier()
    jax.clear_caches()
    return result, ticks[False], ticks[True]


def trips(*batch: Any, method: Any = None) -> tuple[int, int]:
    """The trips of all loops for a batch of L1 fits, and the slowest lane's calls."""
    solve = jax.vmap(lambda a, y: fits.solve(a, y, method=method).nfev)
    calls, outer, inner = with_trips(solve, *batch)
    return outer + inner, int(calls.max())


def budgeted(a: Array, y: Array) -> Array:
    """An L1 fit with weights that are not negative, and whose sum is limited."""
    size = a.shape[1]
    row = jb.LinearConstraint(jnp.ones(size), upper=1.2 * size)
    options = {"convex": True, "bounds": (0, None), "constraints": row}
    return jb.minimize(fits.l1, jnp.zeros(size), (a, y), **options).x


def _batches() -> dict[str, tuple[Callable[..., Any], tuple[np.ndarray, ...]]]:
    def free(method: Any) -> Callable[..., Any]:
        return jax.vmap(lambda a, y: fits.solve(a, y, method=method).x)

    def slopes(solve: Callable[..., Any]) -> Callable[..., Any]:
        return jax.grad(lambda a, y: solve(a, y).sum(), 1)

    own, rng = fits.draw("l1", 1000, 100, 10), np.random.default_rng(0)
    matrix = rng.normal(size=(640, 64))
    shared = matrix, rng.uniform(0, 2, (1000, 64)) @ matrix.T + rng.standard_t(3, (1000, 640))
    return {
        "`InteriorPoint`, with bounds and a row": (jax.vmap(budgeted), own),
        "its gradient": (slopes(jax.vmap(budgeted)), own),
        "the same solve with one matrix of 640 x 64": (jax.vmap(budgeted, (None, 0)), shared),
        "the gradient of that": (slopes(jax.vmap(budgeted, (None, 0))), shared),
        "`ProximalBundle`, without constraints": (free(jb.ProximalBundle()), own),
        "`SemismoothNewton`, without constraints": (free(jb.SemismoothNewton()), own),
    }


def table() -> str:
    if not any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        return 'This section needs `pip install ".[launches]"`.'
    rows = []
    with jax.enable_x64(False):
        for name, (fun, batch) in _batches().items():
            batch = [a.astype(np.float32) for a in batch]
            program = launches.compiled(fun, *batch)
            found, (_, outer, inner) = launches.of(program.as_text()), with_trips(fun, *batch)
            steps = [loop.own for loop in found.loops]
            nested = [count for loop in found.loops for count in loop.inner]
            megabytes = round(program.memory_analysis().temp_size_in_bytes / 1e6)
            rows.append([name, found.own, _listed(steps), outer, _listed(nested), inner, megabytes])
    header = ["launches once", "a step", "steps", "a trip of each inner loop", "their trips", "MB"]
    return markdown(["1000 L1 fits of 100 x 10, float32", *header], rows)


def _listed(counts: list[int]) -> str:
    return ", ".join(map(str, counts))
