"""A unique minimizer has a finite derivative, also where the solution has a kink in the data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbundle as jb
from benchmarks import constrained_derivatives, sensitivity

NEWTON, BUNDLE = jb.SemismoothNewton(), jb.ProximalBundle()
# In single precision a bundle hands over to the other method's rule, and in double it does not.
WAYS = pytest.mark.parametrize(
    ("method", "dtype"),
    [(NEWTON, "float32"), (BUNDLE, "float32"), (BUNDLE, "float64")],
    ids=["newton", "handover", "cuts"],
)
ZERO, ONE = np.zeros(6), np.ones(6)


def lasso(x, y, weight):
    return ((x - y) ** 2).sum() / 2 + weight * jnp.abs(x).sum()


@functools.partial(jax.jit, static_argnums=(0, 1))
def _tangents(fun, method, x0, args, change):
    def solve(*args):
        result = jb.minimize(fun, x0, args, method=method, convex=True)
        return result.x, result.fun

    return jax.jvp(solve, args, change)[1]


def tangents(fun, method, dtype, *arrays):
    """Return those of x and of the value, from x0, the arguments and their change."""
    with jax.enable_x64(dtype == "float64"):
        found = _tangents(fun, method, *jax.tree.map(lambda a: np.asarray(a, dtype), arrays))
        return jax.tree.map(np.asarray, found)


@WAYS
def test_a_planted_kink_gives_a_slope_between_its_sides(method, dtype):
    y = np.array([1, -1, 1, 0.5, 2, -3])
    slopes, _ = tangents(lasso, method, dtype, ZERO, (y, 1), (ONE, 0))
    assert (np.abs(slopes[:3] - 0.5) <= 0.501).all()
    assert_allclose(slopes[3:], [0, 1, 1], atol=1e-3)


@WAYS
def test_a_solution_of_zero_stays_there(method, dtype):
    assert_allclose(tangents(lasso, method, dtype, ZERO, (ZERO, 1), (ONE, 0))[0], 0, atol=1e-3)


@WAYS
@pytest.mark.parametrize("weight", [0, 1e-8])
def test_a_weight_of_zero_shrinks_every_entry(method, dtype, weight):
    y = np.array([2, -3, 0.01, -0.02, 1, -1])
    slopes, of_value = tangents(lasso, method, dtype, ZERO, (y, weight), (ZERO, 1))
    assert_allclose(slopes, -np.sign(y), atol=1e-3)
    assert_allclose(of_value, np.abs(y).sum(), rtol=1e-3)


def test_the_value_of_a_large_problem_at_a_weight_of_zero():
    y = np.linspace(-3, 3, 600)
    slope = jax.grad(lambda weight: jb.minimize(lasso, 0 * y, (y, weight), method=NEWTON).fun)
    assert_allclose(jax.jit(slope)(0.0), np.abs(y).sum(), rtol=1e-4)


def running_error(x, target):
    return jnp.abs(jnp.cumsum((x - target)[::-1])).sum()


def test_cuts_that_are_flat_in_a_variable_do_not_hide_the_vertex():
    change = np.array([1.0, 2, 3])
    for target in np.array([[1, -2, 0.5], [-2, -2, 0.5]]):
        slopes, _ = tangents(running_error, BUNDLE, "float64", np.zeros(3), (target,), (change,))
        assert_allclose(slopes, change, atol=1e-6)


def test_a_bundle_at_the_very_tip_of_a_cone():
    def fun(x, y):
        return ((x - y) ** 2).sum() / 2 + jnp.linalg.norm(x, axis=1).sum()

    y = np.array([[0.446, 0.447, 0.775], [1, 2, 1]])
    y[0] /= np.linalg.norm(y[0])
    slopes, _ = tangents(fun, BUNDLE, "float64", 0 * y, (y,), (y,))
    assert (np.abs(slopes[0] / y[0] - 0.5) <= 0.501).all()
    assert_allclose(slopes[1], y[1], atol=1e-4)


def test_a_solve_that_ends_on_an_edge_finds_its_vertex():
    family = sensitivity.FAMILIES["bounded L1"]
    # In single precision these stop short of a kink or of a bound.
    data, change = jax.tree.map(lambda a: a[[9, 15, 19, 46, 111]], sensitivity.instances(200))
    found = sensitivity.derivatives(family, data, change, "float32", NEWTON)
    errors = map(sensitivity.errors, found, sensitivity.differences(family, data, change))
    assert np.max([*errors]) < 1e-3


def test_the_weight_of_total_variation_in_single_precision():
    """Of so many pieces, some are always nearly undecided."""
    clean = np.zeros((32, 32))
    clean[6:20, 8:24] = 1
    clean[16:28, 3:14] += 0.5
    images = clean + 0.2 * np.random.default_rng(0).normal(size=(8, 32, 32))

    def error(weight, y):
        def fun(x):
            variation = sum(jnp.abs(jnp.diff(x, axis=axis)).sum() for axis in (0, 1))
            return ((x - y) ** 2).sum() / 2 + weight * variation

        return ((jb.minimize(fun, y, method=NEWTON, convex=True).x - clean) ** 2).sum() / 2

    with jax.enable_x64(False):
        slopes = jax.jit(jax.vmap(jax.grad(error)))(np.geomspace(0.02, 0.5, 8), images)
    # By differences of projected gradient steps on the dual.
    assert_allclose(
        slopes, [-276.3, -249.4, -151.3, -70.92, -13.96, 5.249, 12.15, 19.93], rtol=1e-2
    )


@pytest.mark.slow
def test_a_long_chain_of_rows_in_single_precision():
    kind = constrained_derivatives.KINDS["rising"]
    with jax.enable_x64(False):
        assert np.max([*constrained_derivatives.errors(kind, NEWTON, 4)]) < 1e-3
