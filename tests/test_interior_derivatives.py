"""Derivatives of `InteriorPoint`, against closed forms. Each function is compiled once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import jaxbundle as jb
from benchmarks import constrained_derivatives, interior

minimize = functools.partial(jb.minimize, method=jb.InteriorPoint())


def test_the_hypergradient_of_a_wide_lasso_in_float32():
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(200, 1000)), rng.normal(size=200)
    y = X[:, :5].sum(1) + 0.5 * noise

    def validation(weight):
        def lasso(w):
            return jnp.mean((X[:100] @ w - y[:100]) ** 2) / 2 + weight * jnp.abs(w).sum()

        w = minimize(lasso, jnp.zeros(1000), convex=True).x
        return jnp.mean((X[100:] @ w - y[100:]) ** 2)

    with jax.enable_x64(False):
        assert jax.jit(jax.grad(validation))(0.02) == pytest.approx(-2.87207, rel=1e-3)


def test_data_that_pass_through_a_custom_vjp_in_float32():
    @jax.custom_vjp
    def doubled(y):
        return 2 * y

    doubled.defvjp(lambda y: (2 * y, None), lambda _, weights: (3 * weights,))

    def median(y):
        return minimize(lambda x: jnp.abs(x - doubled(y)).sum(), 0.0, convex=True).x

    with jax.enable_x64(False):
        assert_allclose(jax.jit(jax.grad(median))(jnp.array([1.0, 2, 5])), [0, 3, 0], atol=1e-5)


def test_under_inequalities_and_an_equality():
    rng = np.random.default_rng(6)
    A, y, dy = rng.normal(size=(40, 12)), rng.normal(size=40), rng.normal(size=40)
    rising = jb.LinearConstraint(np.diff(np.eye(12), axis=0), 0)

    def fit(y, first):
        rules = [rising, jb.LinearConstraint(np.eye(12)[0], first, first)]
        options = {"convex": True, "constraints": rules}
        result = minimize(lambda x: ((A @ x - y) ** 2).sum(), np.zeros(12), **options)
        return result.x, result.fun

    def exact(t):
        first, sums = -0.3 + t, np.tri(12)[:, 1:]
        rises, distance = nnls(A @ sums, y + t * dy - first * A.sum(1))
        return np.append(first + sums @ rises, distance**2)

    found = jax.jvp(fit, (y, -0.3), (dy, 1.0))[1]
    assert_allclose(np.append(*found), (exact(1e-6) - exact(-1e-6)) / 2e-6, atol=1e-5)


@pytest.mark.slow
def test_under_a_nonlinear_constraint():
    def projected(point, radius):
        ball = jb.NonlinearConstraint(jnp.linalg.norm, upper=radius)
        options = {"convex": True, "constraints": ball}
        result = minimize(lambda x: ((x - point) ** 2).sum(), np.zeros(2), **options)
        return jnp.append(result.x, result.fun)

    def exact(point, radius):
        x = point * jnp.minimum(radius / jnp.linalg.norm(point), 1)
        return jnp.append(x, ((x - point) ** 2).sum())

    points, radii = np.array([[3.0, 4], [0.3, 0.4], [0.6, 0.8]]), np.ones(3)
    found = jax.vmap(jax.jacrev(projected, (0, 1)))(points, radii)
    for own, wanted in zip(found, jax.vmap(jax.jacrev(exact, (0, 1)))(points, radii), strict=True):
        assert_allclose(own[:2], wanted[:2], atol=1e-3)
        assert np.isfinite(own).all()  # also exactly on the sphere, where the projection has a kink


@pytest.fixture(scope="module")
def median():
    """The derivatives of a weighted median and of its value, in the points and in a lower bound."""

    def solve(points, lower, weights):
        def fun(x):
            return weights @ jnp.abs(x - points)

        result = minimize(fun, 0.0, convex=True, bounds=(lower, None))
        return jnp.stack([result.x, result.fun])

    slopes = jax.jit(jax.jacrev(solve, (0, 1)))
    return lambda *args: np.column_stack(slopes(*(np.array(a, float) for a in args)))


def test_at_a_kink_and_at_a_bound(median):
    assert_allclose(median([1, 2, 7], 0, [1, 1, 1]), [[0, 1, 0, 0], [-1, 0, 1, 0]], atol=1e-8)
    assert_allclose(median([1, 2, 7], 3, [1, 1, 1]), [[0, 0, 0, 1], [-1, -1, 1, 1]], atol=1e-8)
    assert_allclose(median([1, 2, 7], 2 - 1e-5, [1, 1, 1])[0], [0, 1, 0, 0], atol=1e-6)


def test_a_set_of_minimizers_has_a_value_with_a_slope(median):
    point, value = median([1, 2, 7], 0, [1, 1, 2])
    assert np.isnan(point).all()
    assert_allclose(value, [-1, -1, 2, 0], atol=1e-8)


def test_kinks_that_cannot_all_follow_share_the_derivative(median):
    assert_allclose(
        median([2, 2, 7], 0, [1, 1, 1]), [[0.5, 0.5, 0, 0], [-0.5, -0.5, 1, 0]], atol=1e-6
    )


def test_a_failed_solve_gives_nan(median):
    assert np.isnan(median([1, 2, np.nan], 0, [1, 1, 1])).all()


def test_stiff_rows_do_not_drown_a_derivative():
    """Without its second solve, a quarter of these are NaN."""
    kind = constrained_derivatives.KINDS["rising"]
    assert np.max([*constrained_derivatives.errors(kind, jb.InteriorPoint(), 20)]) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("seed", [19, 26])
def test_composed_programs_whose_solves_pass_the_end_of_the_path(seed):
    """In one the level of the k largest is not unique, and the other has a norm of 36 entries."""
    assert np.max([error for _, error in interior.slope_errors(seed, 10)]) < 0.01


@pytest.mark.slow
def test_the_barrier_does_not_bias_the_derivative_under_a_norm(monkeypatch):
    monkeypatch.setattr(interior, "_PRECISIONS", {"float64": True})
    assert np.max([error for _, error in interior.slope_errors(24, 10)]) < 0.01


def test_a_hair_from_a_kink_in_the_data_the_derivative_is_that_of_its_side():
    """A loop that learns a weight passes close to many such kinks, and NaN would end it."""

    def shrunk(y):
        return minimize(lambda x: (x - y) ** 2 / 2 + jnp.abs(x), 0.0, convex=True).x

    slopes = jax.jit(jax.vmap(jax.grad(shrunk)))(1 + np.array([-1e-3, -3e-5, 0, 3e-5, 1e-3]))
    assert_allclose(slopes, [0, 0, 0.5, 1, 1], atol=2e-3)
