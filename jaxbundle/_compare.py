"""`python -m jaxbundle --compare`: solve the same batches on the accelerator and on the CPU."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import InteriorPoint, ProximalBundle, SemismoothNewton, Status, minimize
from ._core import devices

_FITS, _ROWS, _COLUMNS = 1000, 100, 10
# The relative differences that float32 explains, in a value and in a gradient.
_VALUE, _GRADIENT = 1e-3, 1e-2
# Near a tie of two vertices, rounding may change a gradient or a status. This share may differ.
_TIES = 0.01


class _Fit(NamedTuple):
    status: Any
    value: Any
    gradient: Any = None


def _solved(method: Any, matrix: Array, y: Array) -> Any:
    def loss(w: Array) -> Array:
        return jnp.abs(matrix @ w - y).sum()

    return minimize(loss, jnp.zeros(_COLUMNS), convex=True, method=method)


def _fit(method: Any, matrix: Array, y: Array) -> _Fit:
    result = _solved(method, matrix, y)
    return _Fit(result.status, result.fun)


def _with_gradient(matrix: Array, y: Array) -> _Fit:
    def total(y: Array) -> tuple[Array, Any]:
        result = _solved(None, matrix, y)
        return result.x.sum(), result

    gradient, result = jax.grad(total, has_aux=True)(y)
    return _Fit(result.status, result.fun, gradient)


_CASES: dict[str, Callable[[Array, Array], _Fit]] = {
    "InteriorPoint": functools.partial(_fit, InteriorPoint()),
    "ProximalBundle": functools.partial(_fit, ProximalBundle()),
    "SemismoothNewton": functools.partial(_fit, SemismoothNewton()),
    "Gradient of the default's x": _with_gradient,
}


def _data() -> tuple[np.ndarray, np.ndarray]:
    """With little noise and one matrix for all, the fits fail if products are rounded to TF32."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(_ROWS, _COLUMNS))
    exact = rng.normal(size=(_FITS, _COLUMNS)) @ matrix.T
    return matrix, exact + 0.01 * rng.normal(size=exact.shape)


def _converged(fits: _Fit) -> np.ndarray:
    return fits.status == int(Status.CONVERGED)


def _timed(case: Callable[[Array, Array], _Fit], device: Any) -> _Fit:
    with jax.default_device(device):
        data = jax.device_put(_data())
        began = time.perf_counter()
        batch = jax.jit(jax.vmap(case, (None, 0))).lower(*data).compile()
        compiling = time.perf_counter() - began
        jax.block_until_ready(batch(*data))  # A first run also loads the code.
        began = time.perf_counter()
        fits = jax.block_until_ready(batch(*data))
        running = time.perf_counter() - began
    fits = jax.device_get(fits)
    print(
        f"  {device!s:<10}compile {compiling:5.1f} s, run {1e3 * running:7.1f} ms, "
        f"{_converged(fits).sum()} converged",
        flush=True,
    )
    return fits


def _close(found: np.ndarray, wanted: np.ndarray, tolerance: float) -> np.ndarray:
    """For each fit; never where there is a NaN."""
    gap, size = (np.abs(a).reshape(_FITS, -1).max(1) for a in (found - wanted, wanted))
    return gap <= tolerance * size


def _agree(found: _Fit, wanted: _Fit) -> bool:
    checks = [
        ("statuses", found.status == wanted.status, _TIES),
        ("values", _close(found.value, wanted.value, _VALUE), 0),
    ]
    if wanted.gradient is not None:
        checks.append(("gradients", _close(found.gradient, wanted.gradient, _GRADIENT), _TIES))
    agreed = all(np.mean(~same) <= share for _, same, share in checks)
    counts = ", ".join(f"{same.sum()} {name}" for name, same, _ in checks)
    print(f"  {'agree' if agreed else 'DISAGREE':<10}{counts} of {_FITS} are alike")
    return agreed


def main() -> int:
    """The exit status: 1 if the devices disagree, or if too many fits fail on the CPU."""
    accelerator, host = devices.default(), devices.host()
    if host is None:
        raise SystemExit("JAX has no CPU backend to compare with. Unset JAX_PLATFORMS.")
    if accelerator == host:
        print("JAX finds no accelerator, so nothing is compared. These are the CPU's times.")
    else:
        print(f"Comparing {accelerator} ({accelerator.device_kind}) with the CPU.")
    print(f"{_FITS} L1 fits of {_ROWS} x {_COLUMNS} under vmap, in float32, JAX {jax.__version__}")
    failed = []
    with jax.enable_x64(False):
        for name, case in _CASES.items():
            print(f"\n{name}", flush=True)
            wanted = _timed(case, host)
            agreed = accelerator == host or _agree(_timed(case, accelerator), wanted)
            if not agreed or np.mean(~_converged(wanted)) > _TIES:
                failed.append(name)
    print(f"\nFailed: {', '.join(failed)}." if failed else "\nNothing failed.")
    return 1 if failed else 0
