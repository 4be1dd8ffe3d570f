"""`SemismoothNewton` as the variables grow: where it overtakes the bundle, and how it scales."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbundle as jb

from .report import in_new_process, markdown, once, products, seconds

FAMILIES: dict[str, Callable[..., Any]] = {
    "L1 fit": lambda x, a, y: jnp.abs(a @ x - y).sum(),
    "Chebyshev fit": lambda x, a, y: jnp.abs(a @ x - y).max(),
    "lasso": lambda x, a, y: jnp.sum((a @ x - y) ** 2) / 2 + x.size * jnp.abs(x).sum(),
    "trend": lambda x, a, y: jnp.sum((x - y[: x.size]) ** 2) + 9 * jnp.abs(jnp.diff(x, 2)).sum(),
}


def crossing() -> str:
    sizes, rows = (16, 32, 64, 128), []
    for name, fun in FAMILIES.items():
        rows.append([name])
        for size in sizes:
            rng = np.random.default_rng(0)
            a = rng.normal(size=(4 * size, size))
            arrays = a, a @ (rng.normal(size=size) / 4) + rng.standard_t(3, 4 * size)
            solves = [
                functools.partial(jb.minimize, fun, np.zeros(size), arrays, method=method)
                for method in (jb.ProximalBundle(), jb.SemismoothNewton())
            ]
            results = [solve(max_evals=5000) for solve in solves]
            times = seconds(*(functools.partial(s, max_evals=5000) for s in solves), rounds=2)
            calls = [f"{r.nfev}{'' if r.success else '!'}" for r in results]
            rows[-1].append(f"{' / '.join(calls)}; {times[0] / times[1]:.2g}")
    header = "calls: bundle / Newton; ratio of times"
    return markdown([header, *(f"n = {size}" for size in sizes)], rows)


def denoise(side: int) -> None:
    """Print success, evaluations, products, seconds and peak gigabytes, for a photograph."""
    from PIL import Image
    from sklearn.datasets import load_sample_image

    picture = Image.fromarray(load_sample_image("china.jpg")).convert("L").resize((side, side))
    y = np.asarray(picture) / 255 + 0.1 * np.random.default_rng(0).normal(size=(side, side))

    def fun(x: Any) -> Any:
        variation = jnp.abs(jnp.diff(x, axis=0)).sum() + jnp.abs(jnp.diff(x, axis=1)).sum()
        return jnp.sum((x - y) ** 2) / 2 + 0.08 * variation

    results: list[jb.Result] = []
    jb.minimize(fun, y, max_evals=1)
    time = once(lambda: results.append(jb.minimize(fun, y)))
    # `getrusage` would include the peak of the parent process.
    (result,), peak = (
        results,
        int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]),
    )
    print(int(result.success), int(result.nfev), products(result), time, peak / 2**20)


def images() -> str:
    rows = []
    for side in (316, 1000):
        code = f"from benchmarks.many import denoise; denoise({side})"
        success, nfev, count, time, peak = in_new_process(code)
        rows.append([side**2, bool(success), int(nfev), int(count), time, 1e3 * time / count, peak])
    header = ["pixels", "success", "evaluations", "products", "seconds", "ms a product", "peak GB"]
    return markdown(header, rows)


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
        return jb.minimize(_penalized, jnp.zeros(a.shape[1]), (a, y, weight, width)).x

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
