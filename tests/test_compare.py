"""`python -m jaxbundle --compare`. The second CPU device plays an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbundle import Status, _compare
from jaxbundle.__main__ import main
from jaxbundle._core import devices

HOST, DEVICE = jax.devices()
CONVERGED, STALLED = int(Status.CONVERGED), int(Status.PRECISION_LIMIT)


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    monkeypatch.setattr("sys.argv", ["jaxbundle", "--compare"])
    monkeypatch.setattr(_compare, "_FITS", 2)


def test_without_an_accelerator_the_cpu_is_timed(capsys):
    assert main() == 0
    output = capsys.readouterr().out
    assert "no accelerator" in output and "agree" not in output
    assert output.count(" ms, 2 converged") == 4


@pytest.mark.parametrize(
    ("on_host", "on_device", "code", "text"),
    [
        ({}, {"value": 1.00001}, 0, "agree 2 statuses, 2 values, 2 gradients"),
        ({}, {"status": STALLED}, 1, "DISAGREE 0 statuses, 2 values, 2 gradients"),
        ({}, {"value": 1.01}, 1, "DISAGREE 2 statuses, 0 values, 2 gradients"),
        ({}, {"gradient": jnp.array([1, 1.1])}, 1, "DISAGREE 2 statuses, 2 values, 0 gradients"),
        ({}, {"gradient": jnp.array([1, np.nan])}, 1, "DISAGREE 2 statuses, 2 values, 0 gradients"),
        ({"status": STALLED}, {"status": STALLED}, 1, "0 converged agree 2 statuses"),
    ],
)
def test_the_verdict(monkeypatch, capsys, on_host, on_device, code, text):
    def case(matrix, y):
        assert matrix.dtype == y.dtype == np.float32
        changes = on_host if devices.default() == HOST else on_device
        return _compare._Fit(CONVERGED, 1.0, jnp.ones(2))._replace(**changes)

    monkeypatch.setattr(_compare, "_CASES", {"case": case})
    with jax.default_device(DEVICE):
        assert main() == code
    output = " ".join(capsys.readouterr().out.split())
    assert text in output and f"{HOST} compile" in output and f"{DEVICE} compile" in output


def test_without_a_cpu_backend_it_says_what_to_do(monkeypatch):
    monkeypatch.setattr(devices, "host", lambda: None)
    with pytest.raises(SystemExit, match="JAX_PLATFORMS"):
        main()
