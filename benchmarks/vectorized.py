"""The path of a batch that a GPU takes, run on whatever device is here."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax

import jaxbundle as jb
from jaxbundle._execute import batching

from . import fits
from .fits import fit
from .report import markdown, seconds


@contextlib.contextmanager
def sequential_on(platform: str) -> Iterator[None]:
    with mock.patch.object(batching, "SEQUENTIAL_PLATFORMS", (platform,)):
        jax.clear_caches()
        yield
    jax.clear_caches()


def compiled(platform: str, *batch: Any, method: Any = None) -> Callable[[], Any]:
    """The batch of L1 fits, whose lanes go in sequence on this platform, and elsewhere in step."""
    with sequential_on(platform):
        solve = (
            jax.jit(jax.vmap(functools.partial(fit, "l1", method=method))).lower(*batch).compile()
        )
    return functools.partial(solve, *batch)


def trips(*batch: Any, method: Any = None) -> tuple[int, int]:
    """The trips of all loops whose length depends on the data, and the slowest lane's calls."""
    ticks, plain = [], lax.while_loop

    def counting(going: Any, body: Any, start: Any) -> Any:
        def counted(carry: Any) -> Any:
            jax.debug.callback(lambda: ticks.append(1))
            return body(carry)

        return plain(going, counted, start)

    with mock.patch.object(lax, "while_loop", counting):
        calls = int(compiled("tpu", *batch, method=method)()[2].max())
    jax.effects_barrier()
    return len(ticks), calls


def table() -> str:
    batch, rows = tuple(map(jnp.asarray, fits.draw("l1", 1024, 100, 10))), []
    for method in (jb.InteriorPoint(), jb.ProximalBundle()):
        runs = (compiled(name, *batch, method=method) for name in ("tpu", jax.default_backend()))
        rows.append([type(method).__name__, *trips(*batch, method=method), *1e3 * seconds(*runs)])
    header = ["trips of `while` loops", "calls of the slowest", "in step, ms", "in sequence, ms"]
    return markdown(["1024 L1 fits, 100 x 10", *header], rows)
