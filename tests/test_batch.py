"""Batches of fits against HiGHS, in sequence and vectorized."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbundle as jb
from benchmarks import fits, vectorized
from benchmarks.report import relative_error
from jaxbundle._execute import batching

from .support import optimized


@pytest.fixture(scope="module")
def batch():
    """The first instance has a NaN in it."""
    a, y = fits.draw("l1", 64, 100, 10)
    optima = np.array([fits.by_highs("l1", *instance) for instance in zip(a, y, strict=True)])
    y[0, 0] = np.nan
    return a, y, optima


def check(result, optima, accuracy):
    assert result.status[0] == jb.Status.NOT_FINITE and result.success[1:].all()
    assert np.abs(relative_error(result.fun, optima)[1:]).max() <= accuracy
    assert "63 CONVERGED, 1 NOT_FINITE" in repr(result) and result.message.shape == (64,)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-6), (np.float32, 1e-4)])
@pytest.mark.parametrize("method", [None, jb.ProximalBundle()], ids=repr)
def test_in_sequence(batch, method, dtype, accuracy):
    a, y, optima = batch
    solve = jax.vmap(lambda a, y: fits.solve(a, y, method=method))
    lowered = optimized(solve).lower(a.astype(dtype), y.astype(dtype))
    assert "xla_cpu_small_call" in lowered.as_text()
    check(lowered.compile()(a.astype(dtype), y.astype(dtype)), optima, accuracy)


# An array of each method's step, with the lanes in front.
LANES = {None: "tensor<64x2x100xf64>", jb.ProximalBundle(): "tensor<64x11x16xf64>"}


@pytest.mark.parametrize("method", LANES, ids=repr)
def test_vectorized(batch, method, monkeypatch):
    monkeypatch.setattr(batching, "SEQUENTIAL_PLATFORMS", ("tpu",))
    a, y, optima = batch

    def own_fit(a, y):
        return jb.minimize(lambda w: fits.l1(w, a, y), jnp.zeros(10), convex=True, method=method)

    lowered = jax.jit(jax.vmap(own_fit)).lower(a, y)
    assert LANES[method] in lowered.as_text()
    check(lowered.compile()(a, y), optima, 1e-6)


@pytest.mark.slow
def test_a_vectorized_batch_makes_few_trips_of_loops_that_wait_for_the_host(batch):
    finite = [a[1:] for a in batch[:2]]
    trips, calls = vectorized.trips(*finite, method=jb.ProximalBundle())
    assert 2 * calls - 2 <= trips <= 6 * calls
    trips, calls = vectorized.trips(*finite)
    assert trips == calls < 20


def test_a_batch_lowers_vectorized_for_cuda(batch):
    exported = jax.export.export(jax.jit(lambda *d: jax.vmap(fits.solve)(*d).x), platforms=["cuda"])
    text = exported(*batch[:2]).mlir_module()
    assert LANES[None] in text and "xla_cpu_small_call" not in text


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, a: jnp.abs(a @ x).sum() + jnp.abs(x - 1).sum(),
        lambda x, a: jnp.sort(jnp.abs(x - 1))[-2:].sum() + 0 * jnp.abs(a[:3] @ x).sum(),
    ],
    ids=["a long sum", "sort"],
)
def test_what_cannot_be_fused_still_compiles(fun):
    assert jb.minimize(fun, np.zeros(3), (np.zeros((5000, 3)),)).fun < 1e-6


def test_an_argument_that_the_compiler_finds_unused():
    """It must not abort the process."""

    table = np.random.default_rng(0).normal(size=(48, 48))

    def solve(a, b):
        def fun(x):
            distance = jnp.abs(table @ jnp.tile(x - a, 16)).sum()
            return jax.lax.cond(np.True_, lambda: distance, lambda: x @ b)

        return jb.minimize(fun, jnp.zeros(3), convex=True, history=True).fun

    assert jax.jit(lambda a: solve(a, jnp.exp(a)))(np.arange(3.0)) < 1e-6
