"""The path of a batch that a GPU takes, run on whatever device is here."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax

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


def compiled(platform: str, *batch: Any) -> Callable[[], Any]:
    """The batch of L1 fits, whose lanes go in sequence on this platform, and elsewhere in step."""
    with sequential_on(platform):
        solve = jax.jit(jax.vmap(functools.partial(fit, "l1"))).lower(*batch).compile()
    return functools.partial(solve, *batch)


def trips(*batch: Any) -> tuple[int, int]:
    """The trips of all loops whose length depends on the data, and the slowest lane's calls."""
    ticks, plain = [], lax.while_loop

    def counting(going: Any, body: Any, start: Any) -> Any:
        def counted(carry: Any) -> Any:
            jax.debug.callback(lambda: ticks.append(1))
            return body(carry)

        return plain(going, counted, start)

    with mock.patch.object(lax, "while_loop", counting):
        calls = int(compiled("tpu", *batch)()[2].max())
    jax.effects_barrier()
    return len(ticks), calls


def table() -> str:
    batch = tuple(map(jnp.asarray, fits.draw("l1", 256, 100, 10)))
    in_step, in_sequence = compiled("tpu", *batch), compiled(jax.default_backend(), *batch)
    slow, fast = 1e3 * seconds(in_step, in_sequence)
    header = ["trips of `while` loops", "calls of the slowest", "in step, ms", "in sequence, ms"]
    row = [jax.devices()[0].device_kind, *trips(*batch), slow, fast, slow / fast]
    return markdown(["256 L1 fits, 100 x 10", *header, "ratio"], [row])
