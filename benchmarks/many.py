"""The main methods as the variables grow, and the derivatives of `SemismoothNewton`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbundle as jb

from .report import MAIN_METHODS, markdown, seconds

NEWTON = jb.SemismoothNewton()
FAMILIES: dict[str, Callable[..., Any]] = {
    "L1 fit": lambda x, a, y: jnp.abs(a @ x - y).sum(),
    "Chebyshev fit": lambda x, a, y: jnp.abs(a @ x - y).max(),
    "lasso": lambda x, a, y: jnp.sum((a @ x - y) ** 2) / 2 + x.size * jnp.abs(x).sum(),
    "trend": lambda x, a, y: jnp.sum((x - y[: x.size]) ** 2) + 9 * jnp.abs(jnp.diff(x, 2)).sum(),
}


def crossing() -> str:
    sizes, rows = (4, 16, 64, 256), []
    for name, fun in FAMILIES.items():
        rows.append([name])
        for size in sizes:
            rng = np.random.default_rng(0)
            a = rng.normal(size=(4 * size, size))
            arrays = a, a @ (rng.normal(size=size) / 4) + rng.standard_t(3, 4 * size)
            solve = functools.partial(jb.minimize, fun, np.zeros(size), convex=True)
            runs = [
                functools.partial(jax.jit(functools.partial(solve, method=method)), arrays)
                for method in MAIN_METHODS
            ]
            marks = ["" if run().success else "!" for run in runs]
            times = 1e3 * seconds(*runs, rounds=2)
            rows[-1].append(" / ".join(f"{t:.3g}{m}" for t, m in zip(times, marks, strict=True)))
            jax.clear_caches()
    return markdown(["ms: interior point / Newton / bundle", *(f"n = {n}" for n in sizes)], rows)


def _penalized(x: Any, a: Any, y: Any, weight: Any, width: int) -> Any:
    groups = jnp.abs(x) if width == 1 else jnp.linalg.norm(x.reshape(-1, width), axis=1)
    return jnp.sum((a @ x - y) ** 2) / 2 + weight * groups.sum()


def _proximal_gradient(a: Any, y: Any, weight: float, width: int, x: Any) -> np.ndarray:
    """To the last digits, which differences need."""
    step = 1 / np.linalg.norm(a, 2) ** 2
    for _ in range(100_000):
        free = (x - step * a.T @ (a @ x - y)).reshape(-1, width)
        lengths = np.linalg.norm(free, axis=1, keepdims=True)
        x, before = (free * np.maximum(1 - step * weight / lengths, 0)).ravel(), x
        if np.abs(x - before).max() < 1e-15:
            break
    return x


@functools.partial(jax.jit, static_argnums=0)
def _along(width: int, a: Any, point: Any, direction: Any) -> Any:
    def solve(y: Any, weight: Any) -> Any:
        return jb.minimize(
            _penalized, jnp.zeros(a.shape[1]), (a, y, weight, width), method=NEWTON
        ).x

    return jax.jvp(solve, point, direction)


def lassos(count: int = 25, size: int = 500, h: float = 1e-7) -> str:
    from sklearn.linear_model import Lasso

    rows = []
    for name, width in [("lasso", 1), ("group lasso", 5)]:
        errors, same = [], 0
        for rng in map(np.random.default_rng, range(count)):
            a, (noise, dy) = rng.normal(size=(200, size)) / 200**0.5, rng.normal(size=(2, 200))
            y = a[:, :20] @ rng.normal(size=20) + 0.1 * noise
            weight = (
                rng.uniform(0.05, 0.3) * np.linalg.norm((y @ a).reshape(-1, width), axis=1).max()
            )
            x, tangent = _along(width, a, (y, weight), (dy, 1.0))
            exact = _proximal_gradient(a, y, weight, width, np.zeros(size))
            ends = [_proximal_gradient(a, y + s * dy, weight + s, width, exact) for s in (h, -h)]
            quotient = (ends[0] - ends[1]) / (2 * h)
            errors.append(np.linalg.norm(tangent - quotient) / np.linalg.norm(quotient))
            if width == 1:
                exact = Lasso(weight / 200, fit_intercept=False, tol=1e-12).fit(a, y).coef_
            same += ((x == 0) == (exact == 0)).all().item()
        rows.append([name, count, f"{np.max(errors):.0e}", same])
    return markdown(["", "problems", "worst error of a derivative", "with the same zeros"], rows)
