"""L1, Chebyshev and hinge fits: seeded data, objectives, and their linear programs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linprog

import jaxbundle as jb


def l1(w: Array, a: Array, y: Array) -> Array:
    return jnp.abs(a @ w - y).sum()


def chebyshev(w: Array, a: Array, y: Array) -> Array:
    return jnp.abs(a @ w - y).max()


def hinge(w: Array, a: Array, y: Array) -> Array:
    return jnp.maximum(1 - y * (a @ w), 0).sum()


LOSSES = {"l1": l1, "chebyshev": chebyshev, "hinge": hinge}


def solve(a: Array, y: Array, kind: str = "l1", method: Any = None) -> jb.Result:
    x0 = jnp.zeros(a.shape[1], a.dtype)
    return jb.minimize(LOSSES[kind], x0, (a, y), convex=True, method=method)


def draw(kind: str, count: int, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian features and Student-t noise; for the hinge, signs of a noisier response."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(count, rows, columns))
    signal = (a @ rng.normal(size=(count, columns, 1)))[..., 0]
    noise = rng.standard_t(3, (count, rows))
    return a, np.sign(signal + columns**0.5 * noise) if kind == "hinge" else signal + noise


def by_highs(kind: str, a: np.ndarray, y: np.ndarray) -> float:
    """The optimal value, from the dual linear program, which is the faster form."""
    zeros = np.zeros(a.shape[1])
    if kind == "l1":
        return -linprog(-y, A_eq=a.T, b_eq=zeros, bounds=(-1, 1)).fun
    if kind == "hinge":
        return -linprog(-np.ones(len(y)), A_eq=a.T * y, b_eq=zeros, bounds=(0, 1)).fun
    rows = np.vstack([np.hstack([a.T, -a.T]), np.ones(2 * len(y))])
    return -linprog(np.concatenate([-y, y]), A_eq=rows, b_eq=np.append(zeros, 1)).fun


def fit(kind: str, a: Array, y: Array, method: Any = None) -> tuple[Array, Array, Array]:
    result = solve(a, y, kind, method)
    return result.fun, result.success, result.nfev
