"""What several test files share."""

import contextlib
from pathlib import Path

import jax
import numpy as np
import pytest

from benchmarks import data
from jaxbundle._store.migration import FORMAT

STATES = Path(__file__).parent / "states"
needs_data = pytest.mark.skipif(not data.available(), reason=data.MISSING)


def optimized(fun):
    """`jax.jit` with the optimization level that users get."""
    return jax.jit(fun, compiler_options={"xla_backend_optimization_level": 3})


@contextlib.contextmanager
def compilations():
    """The names of the programs that XLA compiles meanwhile."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def saved_states(name, make):
    """The states stored under this name, one of each format. `make` gives a missing one."""
    current = STATES / str(FORMAT) / f"{name}.npz"
    if not current.exists():
        current.parent.mkdir(parents=True, exist_ok=True)
        np.savez_compressed(current, **make())
        pytest.fail(f"wrote {current}; commit it")
    for path in sorted(STATES.glob(f"*/{name}.npz")):
        with np.load(path) as state:
            yield dict(state)
