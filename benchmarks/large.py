"""Problems too large to factor, with the default method: images, spectra and sparse matrices.

Each time is that of a second solve, beside a yardstick that is measured in the same run.
"""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.stats
from jax import Array
from jax.experimental.sparse import BCOO

import jaxbundle as jb

from . import data, instances
from .report import markdown, products, relative_error, status

WEIGHT = 0.08  # of the total variation


def cpu_seconds(run: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the time of all threads together, which other processes disturb least."""
    start = time.process_time()
    return jax.block_until_ready(run()), time.process_time() - start


def timed(solve: Callable[..., jb.Result]) -> tuple[jb.Result, float]:
    """Outside `jit` a branch is compiled when it is first taken, so the first solve is whole."""
    solve()
    return cpu_seconds(solve)


def least_seconds(run: Callable[[], Any], rounds: int = 4) -> float:
    return min(cpu_seconds(run)[1] for _ in range(rounds))


def photograph(side: int, name: str = "china.jpg") -> np.ndarray:
    from PIL import Image
    from sklearn.datasets import load_sample_image

    picture = Image.fromarray(load_sample_image(name)).convert("L").resize((side, side))
    return np.asarray(picture) / 255 + 0.1 * np.random.default_rng(0).normal(size=(side, side))


def denoising(x: Array, y: Array) -> Array:
    variation = jnp.abs(jnp.diff(x, axis=0)).sum() + jnp.abs(jnp.diff(x, axis=1)).sum()
    return jnp.sum((x - y) ** 2) / 2 + WEIGHT * variation


def plain_step(y: np.ndarray, steps: int = 100) -> float:
    """The seconds of one step of conjugate gradients with a weighted five-point stencil."""

    @jax.jit
    def run(y: Array, down: Array, right: Array) -> Array:
        def product(v: Array) -> Array:
            a = jnp.pad(down * jnp.diff(v, axis=0), ((1, 1), (0, 0)))
            b = jnp.pad(right * jnp.diff(v, axis=1), ((0, 0), (1, 1)))
            return v - jnp.diff(a, axis=0) - jnp.diff(b, axis=1)

        return jax.scipy.sparse.linalg.cg(product, y, tol=0, maxiter=steps)[0]

    arrays = [jnp.asarray(a) for a in (y, 1e3 * y[1:] ** 2, 1e3 * y[:, 1:] ** 2)]
    return least_seconds(lambda: run(*arrays)) / steps


def images(sides: tuple[int, ...] = (256, 1000)) -> str:
    from skimage.restoration import denoise_tv_chambolle

    rows = []
    for side in sides:
        y = photograph(side)
        solve, step = functools.partial(jb.minimize, denoising, y, (y,)), plain_step(y)
        for tol in (1e-4, None):
            result, seconds = timed(functools.partial(solve, tol=tol))
            counts = [status(result), int(result.nfev), products(result)]
            rows.append([f"{side} x {side}, `tol={tol}`", *counts, seconds, seconds / step])
        # Its variation is the isotropic one, and its tolerance is on the change of f in a step.
        for tol in (2e-4, 1e-6):
            peer = functools.partial(denoise_tv_chambolle, y, WEIGHT, tol, max_num_iter=10_000)
            seconds = cpu_seconds(peer)[1]
            rows.append([f"scikit-image, `eps={tol}`", "", "", "", seconds, seconds / step])
    # `getrusage` would include the peak of the parent process.
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20
    header = ["total variation", "end", "calls", "products", "CPU seconds", "in plain steps"]
    return f"{markdown(header, rows)}\n\nThe process has needed at most {peak:.2g} GB."


def cut_bound(u: Array, matrix: Array) -> Array:
    return len(u) * jnp.linalg.eigvalsh(matrix - jnp.diag(u))[-1] + u.sum()


def graph(name: str) -> tuple[np.ndarray, float]:
    with np.load(data.FOLDER / "programs" / f"{name}.npz") as file:
        entries = file["C_val"], (file["C_row"], file["C_col"])
        matrix = scipy.sparse.coo_matrix(entries, tuple(file["C_shape"])).toarray()
    return matrix, data.read_json("programs/index.json")[name]["optimum"]


def spectra(names: tuple[str, ...] = ("mcp250-1", "mcp500-1")) -> str:
    if not data.available():
        return data.MISSING
    rows = []
    for name in names:
        matrix, optimum = graph(name)
        result, seconds = timed(
            functools.partial(jb.minimize, cut_bound, np.zeros(len(matrix)), (matrix,))
        )
        one = least_seconds(functools.partial(jnp.linalg.eigh, matrix - jnp.diag(result.x)))
        error = f"{abs(relative_error(result.fun, optimum)):.0e}"
        counts = [int(result.nfev), products(result)]
        rows.append([name, status(result), error, *counts, seconds, seconds / one])
    header = ["max-cut bound", "end", "error", "calls", "products", "CPU seconds"]
    return markdown([*header, "in eigendecompositions"], rows)


def lasso(x: Array, a: Any, y: Array, weight: float) -> Array:
    return jnp.sum((a @ x - y) ** 2) / 2 + weight * jnp.abs(x).sum()


def sparse_regression(seed: int = 0) -> tuple[Any, np.ndarray, float]:
    rng = np.random.default_rng(seed)
    a = scipy.sparse.random(2000, 20_000, 0.005, "csc", rng=rng, data_rvs=rng.standard_normal)
    y = a[:, :100] @ rng.normal(size=100) + 0.1 * rng.normal(size=2000)
    return a, y, 0.05 * np.abs(y @ a).max()


def sparse() -> str:
    from sklearn.linear_model import Lasso

    a, y, weight = sparse_regression()
    arrays = BCOO.from_scipy_sparse(a), y, weight
    result, seconds = timed(functools.partial(jb.minimize, lasso, np.zeros(a.shape[1]), arrays))
    model = Lasso(weight / len(y), fit_intercept=False, tol=1e-8)
    peer = least_seconds(lambda: model.fit(a, y).coef_)
    runs = [("lasso, 2000 x 20,000", result, lasso(model.coef_, a, y, weight), seconds, peer)]
    if data.available():
        dual = instances.load("scpnrg1")
        runs.append((dual.name, (found := timed(dual.solve))[0], dual.optimum, found[1], ""))
    rows = [
        [
            name,
            status(r),
            f"{abs(relative_error(r.fun, best)):.0e}",
            int(r.nfev),
            products(r),
            *times,
        ]
        for name, r, best, *times in runs
    ]
    return markdown(["", "end", "error", "calls", "products", "CPU seconds", "scikit-learn"], rows)


def slope(x: Array, a: Array, y: Array, weights: Array) -> Array:
    return jnp.sum((a @ x - y) ** 2) / 2 + jnp.sort(jnp.abs(x))[::-1] @ weights


def volatilities(x: Array, a: Array, y: Array, matrices: Array) -> Array:
    groups = x.reshape(len(matrices), -1)
    roots = jnp.sqrt(jnp.einsum("ki,kij,kj->k", groups, matrices, groups))
    return jnp.sum((a @ x - y) ** 2) / 2 + roots.sum()


def penalties(count: int = 10, size: int = 200) -> str:
    rows, ranks = [], np.arange(1, size + 1) / size
    for name, fun in [("SLOPE", slope), ("roots of quadratic forms", volatilities)]:
        for samples in (size // 2, 2 * size):
            results = []
            for rng in map(np.random.default_rng, range(count)):
                a, weight = rng.normal(size=(samples, size)), samples**0.5 * rng.uniform(0.5, 2)
                y = 2 * a[:, :20] @ rng.normal(size=20) + rng.normal(size=samples)
                roots = weight * rng.normal(size=(size // 10, 15, 10))
                weights = weight * scipy.stats.norm.ppf(1 - 0.05 * ranks)
                penalty = weights if fun is slope else roots.mT @ roots
                results.append(jb.minimize(fun, np.zeros(size), (a, y, penalty)))
            calls = [int(result.nfev) for result in results]
            solved = sum(bool(result.success) for result in results)
            rows.append(
                [f"{name}, {samples} x {size}", count, solved, np.median(calls), max(calls)]
            )
    return markdown(["", "problems", "successes", "median calls", "most calls"], rows)
