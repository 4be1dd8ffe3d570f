"""Solve many small problems with one compilation for each number of variables."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxbundle as jb
from jaxbundle.problems import Problem


@functools.cache
def _any_of(funs: tuple[Callable[[Array], Array], ...], wrap: Any) -> Callable[..., Array]:
    def fun(z: Array, index: Array, change: Array) -> Array:
        return lax.switch(index, funs, change @ z)

    return fun if wrap is None else wrap(fun)


class Suite:
    def __init__(self, problems: Sequence[Problem]) -> None:
        self.problems = list(problems)

    def solve(
        self, problem: Problem, x0: Any = None, change: Any = None, wrap: Any = None, **options: Any
    ) -> jb.Result:
        """From `x0`, in the variables z with x = `change` @ z. `wrap` maps the function."""
        n = problem.x0.size
        peers = [other for other in self.problems if other.x0.size == n]
        index = np.int32([other.name for other in peers].index(problem.name))
        change = np.eye(n) if change is None else change
        z0 = np.linalg.solve(change, problem.x0 if x0 is None else x0)
        fun = _any_of(tuple(other.fun for other in peers), wrap)
        return jb.minimize(fun, z0, (index, jnp.asarray(change)), **options)


def disguises(problem: Problem, seed: int) -> dict[str, dict[str, np.ndarray]]:
    """Arguments of `Suite.solve` that leave the optimal value as it is."""
    rng, n = np.random.default_rng(seed), problem.x0.size
    return {
        "random start": {"x0": problem.x0 + rng.normal(size=n) * (1 + np.abs(problem.x0))},
        "rotated": {"change": np.linalg.qr(rng.normal(size=(n, n)))[0]},
        "x rescaled by 1e-3": {"change": 1e3 * np.eye(n)},
        "x rescaled by 1e3": {"change": 1e-3 * np.eye(n)},
        "each variable rescaled by 1e-3 to 1e3": {"change": np.diag(10 ** rng.uniform(-3, 3, n))},
    }
