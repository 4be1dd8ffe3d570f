"""The bundle fits a curve whatever the units of its parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxbundle as jb

TIMES = np.linspace(-0.5, 0.5, 50, dtype="f")
# Each curve has an amplitude and two other parameters. Their true values and a start follow.
CURVES = {
    "lorentz": (lambda a, b, c: a / (1 + ((TIMES + 1.5 - b) / c) ** 2), [1.5, 0.05], [1.42, 0.1]),
    "gauss": (
        lambda a, b, c: a * jnp.exp(-(((TIMES + 1.5 - b) / c) ** 2)),
        [1.5, 0.1],
        [1.42, 0.15],
    ),
    "sine": (lambda a, b, c: a * jnp.sin(b * TIMES + c), [10, 0.3], [9, 0.1]),
}
AMPLITUDES = {"float64": [1e-19, 1e-12, 1e-9, 1e-6, 1e3, 1e6], "float32": [1e-9, 1e-6, 1e3]}
each_precision = pytest.mark.parametrize("dtype", AMPLITUDES)


@jax.jit
def fit_any(index, robust, start, y):
    """All fits share this compiled solve."""
    curves = [curve for curve, *_ in CURVES.values()]

    def loss(p):
        residuals = lax.switch(index, curves, *p) - y
        return jnp.where(robust, jnp.abs(residuals), residuals**2).sum()

    return jb.minimize(loss, start, method=jb.ProximalBundle())


def fit(name, robust, start, y, dtype):
    with jax.enable_x64(dtype == "float64"):
        arrays = np.array(start, dtype), np.array(y, dtype)
        return jax.device_get(fit_any(list(CURVES).index(name), robust, *arrays))


@each_precision
@pytest.mark.parametrize("robust", [False, True], ids=["squares", "absolute"])
@pytest.mark.parametrize("name", CURVES)
def test_a_fit_finds_any_amplitude(name, robust, dtype):
    curve, truth, guess = CURVES[name]
    y = np.array(curve(3.0, *truth) + 0.01 * np.sin(1000 * TIMES), float)
    shape = np.array(curve(1.0, *guess), float)
    # From a nearly optimal amplitude, the first step is far too long for it.
    nearly_optimal = 1.0001 * (shape @ y) / (shape @ shape)
    for unit in AMPLITUDES[dtype]:
        for amplitude in 2, nearly_optimal:
            result = fit(name, robust, [amplitude * unit, *guess], unit * y, dtype)
            # At a large amplitude, float32 rounds f by about the tolerance.
            rounded = dtype == "float32" and unit > 1 and result.status == jb.Status.PRECISION_LIMIT
            assert result.success or rounded, (unit, amplitude)
            assert_allclose(np.abs(result.x), [3 * unit, *truth], rtol=2e-2)


@each_precision
@pytest.mark.parametrize("robust", [False, True], ids=["squares", "absolute"])
def test_a_start_at_an_exact_fit_is_accepted(robust, dtype):
    """There the value is only rounding, and no measure of the function."""
    curve, truth, _ = CURVES["gauss"]
    with jax.enable_x64(dtype == "float64"):
        y = np.array(curve(3.0, *np.array(truth, dtype)), dtype)
    y *= 1 + np.finfo(dtype).eps
    result = fit("gauss", robust, [3, *truth], y, dtype)
    assert result.success and result.nfev < 60
