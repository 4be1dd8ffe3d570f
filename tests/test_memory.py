"""What cannot fit in memory is refused by name, before anything is allocated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbundle as jb
from jaxbundle._core import memory

N = 200_000


@pytest.fixture
def machine(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 16e9)


def solve(target, **options):
    return jb.minimize(lambda x: jnp.abs(x - target).sum(), 0 * target, convex=True, **options)


def test_the_memory_is_known():
    assert 1e8 < memory.capacity() < 1e15


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        (N, {"method": jb.ProximalBundle(metric="bfgs")}, "'bfgs'.* 200,000 x 200,000 .* 320.0 GB"),
        (N, {"method": jb.RAlgorithm()}, "RAlgorithm.* 320.0 GB"),
        (N, {"history": "path"}, 'history="path" .* 50,000 x 200,000 .* max_evals'),
        (2, {"method": jb.ProximalBundle(capacity=10**6)}, "capacity=1000000 .* 8,000.0 GB"),
    ],
)
def test_a_solve_is_refused(machine, size, options, message):
    with pytest.raises(ValueError, match=message):
        solve(np.ones(size), **options)


def test_only_the_minimizers_derivative_is_refused(machine):
    def lowered(field):
        def output(target):
            return getattr(solve(target, method=jb.ProximalBundle()), field).sum()

        return jax.jit(jax.grad(output)).lower(np.ones(N)).as_text()

    assert f"{N}x{N}" not in lowered("fun")
    with pytest.raises(ValueError, match=r"derivative of res.x .* 320.0 GB"):
        lowered("x")
