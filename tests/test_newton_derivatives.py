"""Derivatives through the Newton system, against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbundle as jb

NEWTON = jb.SemismoothNewton()


def shrunk(y, weight):
    lengths = jnp.linalg.norm(y, axis=1, keepdims=True)
    return y * jnp.maximum(1 - weight / lengths, 0)


@pytest.mark.slow
def test_the_tips_of_group_norms_without_a_matrix():
    y, w = np.random.default_rng(0).normal(size=(2, 200, 3))

    def fun(x, y, weight):
        return jnp.sum((x - y) ** 2) / 2 + weight * jnp.linalg.norm(x, axis=1).sum()

    def found(y, weight):
        result = jb.minimize(fun, np.zeros_like(w), (y, weight), method=NEWTON)
        return (w * result.x).sum() + result.fun

    def exact(y, weight):
        return (w * shrunk(y, weight)).sum() + fun(
            jax.lax.stop_gradient(shrunk(y, weight)), y, weight
        )

    gradient = jax.jit(jax.grad(found, (0, 1)))
    for ours, right in zip(gradient(y, 1.5), jax.grad(exact, (0, 1))(y, 1.5), strict=True):
        np.testing.assert_allclose(ours, right, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_repeated_eigenvalue():
    c, e = (a + a.T for a in np.random.default_rng(10).normal(size=(2, 4, 4)))

    def fun(w, m):
        return jnp.linalg.eigvalsh(m + jnp.diag(w))[-1] - w.mean() + 0.001 * w @ w

    def solve(m):
        return jb.minimize(fun, np.zeros(4), (m,), method=NEWTON).x

    w, tangent = jax.jvp(solve, (c,), (e,))
    assert np.ptp(np.linalg.eigvalsh(c + np.diag(w))[-2:]) < 1e-5
    np.testing.assert_allclose(tangent, [-0.90, -2.57, 4.04, -0.57], atol=0.01)


@pytest.mark.slow
def test_bounds_and_rows_that_move():
    rng = np.random.default_rng(1)
    a, y = rng.normal(size=(30, 12)), rng.normal(size=30)

    @jax.jit
    def solve(t):
        def fun(x):
            return jnp.abs(a @ x - t[0] * y).sum() + x @ x

        budget = jb.LinearConstraint(1 + t[1] * a[0], t[2], t[2])
        options = {"bounds": (t[3], t[4]), "constraints": budget, "tol": 1e-11}
        result = jb.minimize(fun, np.zeros(12), method=NEWTON, **options)
        return jnp.append(result.x, result.fun)

    t = np.array([1.0, 0.1, 0.5, -0.1, 0.15])
    along = jax.jit(lambda t, d: jax.jvp(solve, (t,), (d,)))
    x = along(t, t)[0][:-1]
    assert (x == t[3]).any() and (x == t[4]).any()
    for d in np.eye(5):
        quotient = (along(t + 1e-4 * d, d)[0] - along(t - 1e-4 * d, d)[0]) / 2e-4
        np.testing.assert_allclose(along(t, d)[1], quotient, rtol=1e-3, atol=1e-3)


def test_a_rough_vertex_has_the_right_derivative_or_nan():
    def fit(a, y, tol):
        def fun(x):
            return jnp.abs(a @ x - y).sum()

        return jb.minimize(fun, np.zeros(10), method=NEWTON, tol=tol).x

    along = jax.jit(lambda a, y, dy, tol: jax.jvp(lambda y: fit(a, y, tol), (y,), (dy,)))
    given = 0
    for rng in map(np.random.default_rng, range(20)):
        a, (y, dy) = rng.normal(size=(40, 10)), rng.normal(size=(2, 40))
        x, tangent = along(a, y, dy, 1e-10)
        met = np.argsort(np.abs(a @ x - y))[:10]
        right, rough = np.linalg.solve(a[met], dy[met]), along(a, y, dy, 1e-2)[1]
        np.testing.assert_allclose(tangent, right, atol=1e-6)
        assert np.isnan(rough).all() or np.allclose(rough, right, atol=1e-6)
        given += np.isfinite(rough).all()
    assert 0 < given < 20


@pytest.mark.slow
def test_a_failed_lane_has_nan_and_spoils_no_other():
    def loss(weight, y, mask):
        def solve(y):
            def fun(x):
                return jnp.sum((x - y) ** 2) / 2 + weight * jnp.abs(x).sum()

            return jb.minimize(fun, np.zeros(2), method=NEWTON).x.sum()

        return jnp.where(mask, jax.vmap(solve)(y), 0).sum()

    y, gradient = np.array([[3.0, 0.2], [np.nan, 1.0]]), jax.jit(jax.grad(loss))
    np.testing.assert_allclose(gradient(1.0, y, np.array([True, False])), -1, rtol=1e-6)
    assert np.isnan(gradient(1.0, y, np.array([True, True])))
