"""A controller with its states as variables, whose matrices are mostly zeros."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxbundle as jb

from .report import markdown, relative_error, seconds

# A cart in the plane: two positions and two speeds, driven by two forces.
STEP = 0.1
A = np.eye(4) + STEP * np.eye(4, k=2)
B = np.vstack([STEP**2 / 2 * np.eye(2), STEP * np.eye(2)])
START = np.array([4.0, -3.0, 0.0, 0.5])


def plan(start: Any, horizon: int, **options: Any) -> jb.Result:
    """Steer to the origin with little fuel, at speeds and forces of at most 1."""

    def cost(z: Any) -> Any:
        return (z["states"] ** 2).sum() + jnp.abs(z["forces"]).sum()

    def drift(z: Any) -> Any:
        before = jnp.concatenate([start[None], z["states"][:-1]])
        return z["states"] - before @ A.T - z["forces"] @ B.T

    top = {"states": np.tile([np.inf, np.inf, 1, 1], (horizon, 1)), "forces": np.ones((horizon, 2))}
    options["bounds"] = jax.tree.map(np.negative, top), top
    options["constraints"] = jb.NonlinearConstraint(drift, 0, 0)
    return jb.minimize(cost, jax.tree.map(np.zeros_like, top), convex=True, **options)


def by_cvxpy(start: np.ndarray, horizon: int) -> float:
    import cvxpy as cp

    states, forces = cp.Variable((horizon + 1, 4)), cp.Variable((horizon, 2))
    rules = [states[0] == start, states[1:] == states[:-1] @ A.T + forces @ B.T]
    rules += [cp.abs(forces) <= 1, cp.abs(states[1:, 2:]) <= 1]
    cost = cp.sum_squares(states[1:]) + cp.sum(cp.abs(forces))
    return cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL)


def closed_loop(horizon: int, steps: int) -> Any:
    """The states of the cart if it plans anew at each step, and whether each plan was optimal."""

    def step(state: Any, _: None) -> Any:
        result = plan(state, horizon)
        return A @ state + B @ result.x["forces"][0], (state, result.success)

    return lax.scan(step, jnp.asarray(START), length=steps)[1]


def table() -> str:
    rows = []
    for horizon in (50, 200, 2000):
        ours, theirs = (functools.partial(run, START, horizon) for run in (plan, by_cvxpy))
        result = ours()
        error = f"{abs(relative_error(result.fun, theirs())):.0e}"
        rows.append([horizon, bool(result.success), error, int(result.nit)])
        rows[-1] += [*1e3 * seconds(ours, theirs, rounds=3)]
    loop = jax.jit(functools.partial(closed_loop, 50, 20))
    assert loop()[1].all()
    each = 1e3 * seconds(loop, rounds=3)[0] / 20
    found = markdown(["horizon", "success", "error", "steps", "ms", "cvxpy, ms"], rows)
    return f"{found}\n\nUnder `scan`, with a horizon of 50, a step takes {each:.0f} ms."
