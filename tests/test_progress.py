"""The progress bar."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbundle as jb
from jaxbundle._execute import batching

tqdm = pytest.importorskip("tqdm.std")

TARGETS = np.random.default_rng(0).normal(size=(2, 3, 2))


def solve(target, progress=True):
    # Each method shows the same bar, and this one compiles quickly.
    options = {"method": jb.Subgradient(), "max_evals": 20, "progress": progress}
    return jb.minimize(lambda x: jnp.abs(x - target).sum(), jnp.zeros(2), **options).nfev


@pytest.fixture
def closed(monkeypatch):
    """The final count of each bar."""
    counts = []

    class Recording(tqdm.tqdm):
        def close(self):
            if not self.disable:
                counts.append(self.n)
            super().close()

    monkeypatch.setattr("tqdm.auto.tqdm", Recording)
    return counts


def test_outside_jit(closed, capsys):
    assert closed == [solve(TARGETS[0, 0])]
    assert "20 calls" in capsys.readouterr().err


def test_under_jit_each_call_has_its_own_bar(closed):
    compiled = jax.jit(solve)
    calls = [compiled(target).item() for target in TARGETS[0]]
    jax.effects_barrier()
    assert closed == calls


@pytest.mark.parametrize("sequential", [("cpu",), ()])
def test_a_nested_batch_has_one_bar(closed, monkeypatch, sequential):
    monkeypatch.setattr(batching, "SEQUENTIAL_PLATFORMS", sequential)
    calls = jax.jit(jax.vmap(jax.vmap(lambda target: solve(target))))(TARGETS).sum().item()
    jax.effects_barrier()
    assert closed == [calls]


def test_no_callback_is_compiled_when_off():
    def text(progress):
        return str(jax.make_jaxpr(lambda target: solve(target, progress))(TARGETS[0, 0]))

    assert "callback" in text(True) and "callback" not in text(False)


def test_a_missing_tqdm_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="progress=True needs tqdm"):
        solve(TARGETS[0, 0])
