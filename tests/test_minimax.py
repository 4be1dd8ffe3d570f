"""`minimax` and the two smoothings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import optimize

import jaxbundle as jb
from jaxbundle import problems
from jaxbundle._minimax import minimax
from jaxbundle._smoothing import smooth_abs, smooth_max

from . import papers


def cb2(x):
    u, v = x
    return jnp.stack([u**2 + v**4, (2 - u) ** 2 + (2 - v) ** 2, 2 * jnp.exp(v - u)])


def test_cb2_in_twenty_calls():
    problem = problems.get("CB2")
    result = minimax(cb2, problem.x0)
    assert result.success and result.nfev <= 20
    assert result.fun == pytest.approx(problem.optimum, abs=1e-6)
    assert result.fun == pytest.approx(float(cb2(result.x).max()), abs=1e-14)


def steps_4_17(calls):
    """From this start every full step is taken."""
    H = None
    for k, x in enumerate(calls.x):
        pieces, jacobian = np.asarray(cb2(x)), np.asarray(jax.jacfwd(cb2)(x))
        errors = pieces.max() - pieces
        if H is None:  # its size is ours to choose
            H = papers.fitted_metric(jacobian, errors, np.linalg.norm(calls.next - x))
        weights = papers.multipliers(jacobian, errors, H)
        u = calls.x[calls.expect(k, -np.linalg.solve(H, weights @ jacobian))] - x
        v = weights @ (np.asarray(jax.jacfwd(cb2)(x + u)) - jacobian)  # of the Lagrangian (4.8)
        H = papers.bfgs(H * (u @ v) / (u @ H @ u) if k == 0 else H, u, v)
        calls.events.add(k)


def test_the_steps_solve_4_17():
    result = minimax(cb2, [2.0, 2.0], history="path")
    assert papers.Calls(result, 5).follow(steps_4_17) == {0, 1, 2, 3}


def awkward(x, index):
    u, v = x
    cases = [
        [-u, -u + 20 * (u**2 + v**2 - 1)],  # a curved kink, where full steps raise f
        [u**2 + (v - 1) ** 2 + v - 1, -(u**2) - (v - 1) ** 2 + v + 1],  # not convex
        [100 * (v - u**2) ** 2 + (1 - u) ** 2, -jnp.inf],
        [jax.nn.relu(u) - jax.nn.relu(-u) + u**2 + v**2, -1.0],  # a false zero slope at 0
        [jnp.where(u < 1.1, (u - 1) ** 2, jnp.nan), v**2],
        [1e4 * (u - v) - 1e-4 * u, 1e4 * (v - u) - 1e-4 * u],  # a valley with no minimum
    ]
    return jnp.array(cases)[index]


@pytest.mark.parametrize(
    ("index", "x0", "optimum", "calls"),
    [
        (0, [0.8, 0.6], -1, 30),
        (1, [-1.5, 2.0], 0, 30),
        (2, [-1.2, 1.0], 0, 70),
        (3, [0.0, 0.0], -0.25, 30),
        (4, [-5.0, 9.0], 0, 60),
    ],
)
def test_awkward_pieces(index, x0, optimum, calls):
    result = minimax(awkward, x0, (np.int32(index),))
    assert result.success and result.nfev <= calls
    assert result.fun == pytest.approx(optimum, abs=1e-6)


def test_a_narrow_valley_is_no_success():
    assert not minimax(awkward, [1.0, 0.0], (np.int32(5),)).success


def test_bounded_chebyshev_fits_with_many_pieces_under_vmap():
    def residuals(w, A, y):
        r = A @ w - y
        return jnp.stack([r, -r]), r

    def fit(A, y):
        return minimax(residuals, jnp.zeros(5), (A, y), bounds=(-0.5, 1), has_aux=True)

    rng = np.random.default_rng(0)
    As = rng.normal(size=(6, 300, 5))
    ys = As @ rng.normal(size=5) + rng.normal(size=(6, 300))
    results = jax.jit(jax.vmap(fit))(As, ys)
    assert results.success.all() and results.nfev.max() <= 15
    np.testing.assert_allclose(np.abs(results.aux).max(1), results.fun)
    for A, y, value in zip(As, ys, results.fun, strict=True):
        rows, limits = np.c_[np.r_[A, -A], -np.ones(600)], [(-0.5, 1)] * 5 + [(0, None)]
        best = optimize.linprog(np.eye(6)[5], rows, np.r_[y, -y], bounds=limits)
        assert value == pytest.approx(best.fun, rel=1e-7)


def test_minimax_refuses_a_method_and_an_oracle():
    with pytest.raises(TypeError, match="method"):
        minimax(cb2, [0.0, 0.0], method=jb.ProximalBundle())
    with pytest.raises(TypeError, match="pieces"):
        minimax(jb.oracle(lambda x: (x, x)), [0.0, 0.0])


def test_smooth_abs():
    x = np.array([-3, -0.1, 0, 0.1, 2])
    np.testing.assert_allclose(smooth_abs(x, 0.01), np.sqrt(x**2 + 0.01))
    check_grads(smooth_abs, (x, 0.01), order=2, eps=1e-6)
    large = smooth_abs(np.float32([1e30, np.inf]), 0.01)
    assert large.dtype == np.float32
    np.testing.assert_allclose(large, [1e30, np.inf], rtol=1e-6)


@pytest.mark.parametrize("eps", [0.01, 1.0, 30.0])
def test_smooth_max_solves_4_4(eps):
    x = np.random.default_rng(0).normal(size=7)
    level = optimize.brentq(lambda v: np.maximum(x - v, 0).sum() - eps, -50, 50, xtol=1e-15)
    u = np.maximum(x - level, 0) / eps
    value, gradient = jax.value_and_grad(smooth_max)(x, eps)
    assert value == pytest.approx(u @ x - eps * u @ u / 2)
    assert x.max() - eps / 2 - 1e-15 <= value <= x.max()
    np.testing.assert_allclose(gradient, u, atol=1e-12)
    check_grads(jax.jit(smooth_max), (x, eps), order=2, eps=1e-6)


def test_smooth_max_at_ties_and_extremes():
    gradient = jax.jit(jax.grad(smooth_max))
    np.testing.assert_allclose(gradient(jnp.array([1e20, 1e20, -jnp.inf]), 1e-9), [0.5, 0.5, 0])
    assert smooth_max([[1, 5], [2, 0]], 1) == 4.5
    assert np.isnan(smooth_max([1.0, np.nan], 1))


@pytest.mark.parametrize("smooth", [smooth_abs, smooth_max])
@pytest.mark.parametrize("eps", [0, -1.0, np.nan, np.ones(2)])
def test_bad_eps_is_named(smooth, eps):
    with pytest.raises(ValueError, match="eps"):
        smooth(np.ones(2), eps)
