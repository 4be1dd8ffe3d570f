"""Families of small problems, each with a solver that owes nothing to jaxbundle.

An instance is (A, y, c): observations of some features, 30 of 5 unless said, their targets, and a
positive number that weighs the penalty or sizes the box.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linprog, lsq_linear

import jaxbundle as jb

GROUP = 5
Data = tuple[np.ndarray, ...]


def _l1(A: np.ndarray, y: np.ndarray, c: float, box: Any = (None, None)) -> np.ndarray:
    identity, n = np.eye(len(y)), A.shape[1]
    cost = np.r_[np.zeros(n), np.ones(2 * len(y))]
    bounds = [box] * n + [(0, None)] * (2 * len(y))
    return linprog(cost, A_eq=np.c_[A, identity, -identity], b_eq=y, bounds=bounds).x[:n]


def _chebyshev(A: np.ndarray, y: np.ndarray, c: float) -> np.ndarray:
    rows = np.c_[np.r_[A, -A], -np.ones(2 * len(y))]
    return linprog(np.eye(rows.shape[1])[-1], rows, np.r_[y, -y], bounds=(None, None)).x[:-1]


def _lasso(A: np.ndarray, y: np.ndarray, c: float) -> np.ndarray:
    """Through the dual, a least-squares problem on a box."""
    inverse = np.linalg.inv(np.linalg.cholesky(A.T @ A))
    pull = lsq_linear(inverse, inverse @ A.T @ y, (-10 * c, 10 * c), "bvls", tol=1e-14).x
    return inverse.T @ inverse @ (A.T @ y - pull)


def _hinge(A: np.ndarray, y: np.ndarray, c: float) -> np.ndarray:
    """Ascent on the dual by coordinates, with exact steps on those inside their box."""
    B = np.sign(y)[:, None] * A
    gram, a = B @ B.T / c, np.zeros(len(y))
    while np.abs(np.clip(a + 1 - gram @ a, 0, 1) - a).max() > 1e-12:
        for i in range(len(a)):
            a[i] = min(max(a[i] + (1 - gram[i] @ a) / gram[i, i], 0), 1)
        free = (a > 0) & (a < 1)
        block = gram[np.ix_(free, free)] + 1e-9 * np.eye(free.sum())
        step = np.linalg.solve(block, (1 - gram @ a)[free])
        room = np.where(step > 0, 1 - a[free], a[free]) / np.maximum(np.abs(step), 1e-300)
        a[free] = np.clip(a[free] + room.min(initial=1) * step, 0, 1)
    return B.T @ a / c


def _median(A: np.ndarray, y: np.ndarray, c: float) -> np.ndarray:
    """Weiszfeld's iteration."""
    w = A.mean(0)
    for _ in range(500):
        weights = 1 / np.linalg.norm(A - w, axis=1)
        w, last = weights @ A / weights.sum(), w
        if np.abs(w - last).max() < 1e-15:
            break
    return w


def _symmetric(A: Any) -> Any:
    return A[: A.shape[1]] + A[: A.shape[1]].T


def _largest_eigenvalue(w: Array, A: Array, y: Array, c: Array) -> Array:
    return jnp.linalg.eigvalsh(_symmetric(A) + jnp.diag(w))[-1] - w.mean() + c * w @ w / 1000


def _eigenvalue(A: np.ndarray, y: np.ndarray, c: float) -> np.ndarray:
    """Newton's method along the central path of t I - M - diag(w) >= 0, with t last."""
    M, n = _symmetric(A), A.shape[1]
    z = np.r_[np.zeros(n), np.linalg.eigvalsh(M)[-1] + 1]
    lift, bend = np.c_[-np.eye(n), np.ones(n)], np.r_[np.full(n, c / 500), 0]
    for mu in np.logspace(0, -9, 10):
        for _ in range(50):
            inverse = np.linalg.inv(np.diag(lift @ z) - M)
            slope = np.r_[np.full(n, -1 / n), 1] + bend * z - mu * inverse.diagonal() @ lift
            step = np.linalg.solve(np.diag(bend) + mu * lift.T @ inverse**2 @ lift, slope)
            decrement = abs(slope @ step / mu) ** 0.5
            z -= step / (1 + decrement)
            if decrement < 1e-5:
                break
    return z[:-1]


def _grouped(w: Array, A: Array, y: Array, c: Array) -> Array:
    norms = jnp.linalg.norm(w.reshape(-1, GROUP), axis=1)
    return ((A @ w - y) ** 2).sum() / 2 + 2 * len(y) * c * norms.sum()


def _group_lasso(A: np.ndarray, y: np.ndarray, c: float) -> np.ndarray:
    """Proximal gradient steps."""
    w, step = np.zeros(A.shape[1]), np.linalg.norm(A, 2) ** -2
    for _ in range(2000):
        groups = (w - step * A.T @ (A @ w - y)).reshape(-1, GROUP)
        kept = 1 - step * 2 * len(y) * c / np.linalg.norm(groups, axis=1, keepdims=True)
        w = (groups * np.maximum(kept, 0)).ravel()
    return w


class Family(NamedTuple):
    loss: Callable
    reference: Callable
    bounded: bool = False
    shape: tuple[int, int] = (30, 5)
    step: float = 1e-6  # of the differences

    def solve(self, A: Array, y: Array, c: Array, method: Any = None) -> tuple[Array, Array]:
        """The value and the minimizer, by jaxbundle."""
        bounds = (-c / 2, c) if self.bounded else None
        x0 = jnp.zeros(A.shape[1], A.dtype)
        result = jb.minimize(self.loss, x0, (A, y, c), method=method, convex=True, bounds=bounds)
        return result.fun, result.x


def _absolute(w: Array, A: Array, y: Array, c: Array) -> Array:
    return jnp.abs(A @ w - y).sum()


FAMILIES = {
    "L1": Family(_absolute, _l1),
    "Chebyshev": Family(lambda w, A, y, c: jnp.abs(A @ w - y).max(), _chebyshev),
    "lasso": Family(
        lambda w, A, y, c: ((A @ w - y) ** 2).sum() / 2 + 10 * c * jnp.abs(w).sum(), _lasso
    ),
    "hinge": Family(
        lambda w, A, y, c: jax.nn.relu(1 - jnp.sign(y) * (A @ w)).sum() + c * w @ w / 2, _hinge
    ),
    "geometric median": Family(lambda w, A, y, c: jnp.linalg.norm(A - w, axis=1).sum(), _median),
    "bounded L1": Family(_absolute, lambda A, y, c: _l1(A, y, c, (-c / 2, c)), bounded=True),
    "eigenvalue": Family(_largest_eigenvalue, _eigenvalue, step=1e-5),
    "group lasso, 100 x 20": Family(_grouped, _group_lasso, shape=(100, 20)),
}


def instances(count: int, seed: int = 0, shape: tuple[int, int] = (30, 5)) -> tuple[Data, Data]:
    """Stacked instances, and a random direction of change for each."""
    rng = np.random.default_rng(seed)
    A, w = rng.normal(size=(count, *shape)), rng.normal(size=(count, shape[1], 1))
    data = A, (A @ w)[..., 0] + rng.standard_t(3, A.shape[:2]), rng.uniform(0.5, 1.5, count)
    return data, tuple(rng.normal(size=a.shape) for a in data)


def differences(family: Family, data: Data, change: Data) -> list[np.ndarray]:
    """Central differences of the reference's value and minimizer."""

    def solved(shift: float) -> tuple[np.ndarray, np.ndarray]:
        moved = [a + shift * d for a, d in zip(data, change, strict=True)]
        x = np.array([family.reference(*instance) for instance in zip(*moved, strict=True)])
        return np.asarray(jax.jit(jax.vmap(family.loss))(x, *moved)), x

    step = family.step
    return [(a - b) / (2 * step) for a, b in zip(solved(step), solved(-step), strict=True)]


def derivatives(
    family: Family, data: Data, change: Data, dtype: str, method: Any = None
) -> tuple[Array, Array]:
    solve = functools.partial(family.solve, method=method)
    data, change = jax.tree.map(lambda a: a.astype(dtype), (data, change))
    return jax.jit(lambda *both: jax.jvp(jax.vmap(solve), *both)[1])(data, change)


def errors(found: Any, wanted: Any) -> np.ndarray:
    """For each instance, relative to 1 + the size of the derivative; NaN where it is NaN."""
    found, wanted = (np.reshape(a, (len(wanted), -1)) for a in (found, wanted))
    return np.abs(found - wanted).max(1) / (1 + np.abs(wanted).max(1))
