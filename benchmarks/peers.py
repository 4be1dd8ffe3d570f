"""Other solvers of a batch of fits. Each maps stacked (a, y) to the objective at its answers."""

from collections.abc import Callable
from typing import Any

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize
from jax import Array, lax

from . import fits

ADAM_STEPS, ADAM_RATES = 2000, (0.01, 0.03, 0.1, 0.3, 1.0)
LBFGS_STEPS = 200


def highs(kind: str, a: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.array([fits.by_highs(kind, *instance) for instance in zip(a, y, strict=True)])


def clarabel(kind: str, a: np.ndarray, y: np.ndarray) -> np.ndarray:
    values = []
    for matrix, target in zip(a, y, strict=True):
        w = cvxpy.Variable(matrix.shape[1])
        if kind == "hinge":
            objective = cvxpy.sum(cvxpy.pos(1 - cvxpy.multiply(target, matrix @ w)))
        else:
            objective = cvxpy.norm(matrix @ w - target, 1 if kind == "l1" else "inf")
        values.append(cvxpy.Problem(cvxpy.Minimize(objective)).solve(cvxpy.CLARABEL))
    return np.array(values)


def scipy_bfgs(kind: str, a: np.ndarray, y: np.ndarray) -> np.ndarray:
    """With NumPy subgradients, which cost less per call than a jitted function does."""

    def oracle(w: np.ndarray, a: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        if kind == "hinge":
            margins = 1 - y * (a @ w)
            return np.maximum(margins, 0).sum(), -(y * (margins > 0)) @ a
        residuals = a @ w - y
        if kind == "l1":
            return np.abs(residuals).sum(), np.sign(residuals) @ a
        worst = np.abs(residuals).argmax()
        return abs(residuals[worst]), np.sign(residuals[worst]) * a[worst]

    start = np.zeros(a.shape[2])
    instances = zip(a, y, strict=True)
    return np.array([scipy.optimize.minimize(oracle, start, d, jac=True).fun for d in instances])


def _zeros(a: Array) -> Array:
    return jnp.zeros(a.shape[1], a.dtype)


def adam(kind: str, a: Array, y: Array, rate: Array) -> Array:
    """The best value seen while the rate decays to 1e-7 of its start."""
    optimizer = optax.adam(lambda k: rate * 1e-7 ** (k / ADAM_STEPS).astype(a.dtype))

    def step(carry: Any, _: None) -> tuple[Any, Array]:
        w, state = carry
        value, slope = jax.value_and_grad(fits.LOSSES[kind])(w, a, y)
        update, state = optimizer.update(slope, state)
        return (w + update, state), value

    return lax.scan(step, (_zeros(a), optimizer.init(_zeros(a))), length=ADAM_STEPS)[1].min()


def lbfgs(kind: str, a: Array, y: Array) -> Array:
    optimizer = optax.lbfgs()

    def loss(w: Array) -> Array:
        return fits.LOSSES[kind](w, a, y)

    def step(carry: Any, _: None) -> tuple[Any, Array]:
        w, state = carry
        value, slope = optax.value_and_grad_from_state(loss)(w, state=state)
        update, state = optimizer.update(slope, state, w, value=value, grad=slope, value_fn=loss)
        return (w + update, state), value

    values = lax.scan(step, (_zeros(a), optimizer.init(_zeros(a))), length=LBFGS_STEPS)[1]
    return jnp.nanmin(values)


def optimistix_bfgs(fun: Callable[..., Array], x0: Array, *args: Array) -> Array:
    solver = optimistix.BFGS(rtol=1e-10, atol=1e-10)
    solution = optimistix.minimise(
        lambda x, args: fun(x, *args), solver, x0, args, max_steps=5000, throw=False
    )
    return fun(solution.value, *args)
