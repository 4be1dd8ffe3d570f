"""The exact penalty on nonconvex sets: it solves them, and calls only empty ones infeasible."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxbundle as jb
from benchmarks.report import relative_error
from jaxbundle import Status

from .hock_schittkowski import PROBLEMS

SIZE, EQUATIONS = 5, 3
each_precision = pytest.mark.parametrize("dtype", ["float64", "float32"])


def bowl(a, b, *_):
    return a**2 + 2 * b**2


# At these starts, f has its minimum and the violation has a maximum or a saddle.
STATIONARY = {
    "small circle": (bowl, lambda a, b, *_: [a**2 + b**2 - 1e-4], [0, 0], 1e-4),
    "small hyperbola": (bowl, lambda a, b, *_: [a * b - 1e-6], [0, 0], 8**0.5 * 1e-6),
}
# The last entry is the least violation.
EMPTY = {
    "no curve": (PROBLEMS[7][0], lambda a, b, *_: [(1 + a**2) ** 2 + b**2 - 0.5], [2, 2], 0.5),
    "two circles": (bowl, lambda a, b, *_: [a**2 + b**2 - 1, (a - 6) ** 2 + b**2 - 1], [2, 2], 8),
    "waves": (bowl, lambda a, b, *_: [jnp.sin(a) * jnp.cos(b) - 2], [2, 2], 1),
}
ALL = PROBLEMS | STATIONARY | EMPTY


def objective(fun, x):
    return fun(*x)


def equations(fun, x):
    values = jnp.stack(fun(*x))
    return jnp.pad(values, (0, EQUATIONS - values.size))


@jax.jit
def solve_any(index, x0):
    """All problems share this compiled solve."""
    objectives = [functools.partial(objective, entry[0]) for entry in ALL.values()]
    curves = [functools.partial(equations, entry[1]) for entry in ALL.values()]
    curve = jb.NonlinearConstraint(lambda x: lax.switch(index, curves, x), 0, 0)
    return jb.minimize(
        lambda x: lax.switch(index, objectives, x),
        x0,
        constraints=curve,
        method=jb.ProximalBundle(),
    )


def solve(name, dtype, start=None):
    start = np.array(ALL[name][2] if start is None else start, dtype)
    with jax.enable_x64(dtype == "float64"):
        result = solve_any(list(ALL).index(name), np.pad(start, (0, SIZE - start.size)))
    return jax.device_get(result)


@each_precision
def test_hock_and_schittkowski_from_their_starts(dtype):
    for name, (*_, start, least) in PROBLEMS.items():
        result = solve(name, dtype)
        assert result.success, name
        # The variables that pad the problem are ignored by it, and must not drift.
        assert (abs(result.x[len(start) :]) < 1e-2).all(), name
        assert abs(relative_error(result.fun, least)) < (1e-6 if dtype == "float64" else 1e-4), name


@each_precision
@pytest.mark.parametrize("name", STATIONARY)
def test_a_stationary_violation_is_no_proof(name, dtype):
    result = solve(name, dtype)
    assert result.success and result.fun == pytest.approx(STATIONARY[name][-1], rel=1e-2)


@each_precision
@pytest.mark.parametrize("name", [7, 77])
def test_infeasible_means_a_local_minimum_of_the_violation(name, dtype):
    """That of problem 7 has none outside the curve, and that of problem 77 has some."""
    rng, (_, curve, published, _) = np.random.default_rng(0), PROBLEMS[name]
    around = rng.normal(size=(SIZE, 3000)) * np.logspace(-3, -1, 3000)
    for start in rng.integers(-6, 7, (60, len(published))):
        result = solve(name, dtype, start)
        if result.status == Status.INFEASIBLE:
            nearby = np.abs(curve(*(result.x[:, None] + around))).max(0)
            assert name != 7 and nearby.min() > 0.998 * result.violation


@each_precision
@pytest.mark.parametrize("name", EMPTY)
def test_an_empty_set_is_infeasible(name, dtype):
    result = solve(name, dtype)
    assert result.status == Status.INFEASIBLE and result.nfev < 300
    assert result.violation == pytest.approx(EMPTY[name][-1], rel=2e-3)
