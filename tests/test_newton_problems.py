"""Ordinary functions that `SemismoothNewton` must solve, or refuse with the reason."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxbundle as jb
from benchmarks import constrained_derivatives, large
from benchmarks.report import products
from jaxbundle._newton import step

newton = functools.partial(jb.minimize, method=jb.SemismoothNewton())


def gaussian(*shapes):
    rng = np.random.default_rng(0)
    return [rng.normal(size=shape) for shape in shapes]


def least(value, *rules):
    return cp.Problem(cp.Minimize(value), list(rules)).solve(cp.CLARABEL)


def through_a_ref(x):
    kept = jax.new_ref(jnp.zeros(4))
    kept[...] = x - 1
    return (kept[...] ** 2).sum()


@pytest.mark.parametrize(
    ("fun", "reason"),
    [
        (through_a_ref, "on a ref"),
        (lambda x: jnp.linalg.eigvals(x.reshape(2, 2)).real.max(), "second derivative of eig"),
        (lambda x: jax.scipy.special.gammainc(x, 2.0).sum(), "second derivative of igamma"),
    ],
)
def test_it_refuses_what_it_cannot_run(fun, reason):
    with pytest.raises(ValueError, match=reason):
        newton(fun, np.ones(4))


def test_random_keys_an_empty_group_and_missing_values_under_a_square():
    (y,) = gaussian(20)
    y[::5] = np.nan

    def fun(x):
        noise = jax.random.normal(jax.random.PRNGKey(0), (20,))
        return jnp.nansum((x - y - noise) ** 2) / 2 + jnp.abs(x).sum() + jnp.linalg.norm(x[:0])

    result = newton(fun, np.zeros(20))
    seen = np.nan_to_num(y + jax.random.normal(jax.random.PRNGKey(0), (20,)))
    assert result.success
    np.testing.assert_allclose(result.x, seen - np.clip(seen, -1, 1), atol=1e-4)


def test_a_softplus_below_a_mask_keeps_its_shapes():
    def fun(x):
        return jnp.where(np.arange(3) > 0, jax.nn.softplus(x), 0).sum()

    np.testing.assert_allclose(jb.value_and_subgrad(fun)(np.zeros(3))[1], [0, 0.5, 0.5])


def test_a_promise_of_convexity_gives_a_certificate_and_descents_lower_f():
    a, c = gaussian((30, 20), 20)
    sparse = BCOO.fromdense(a * (a > 1))

    def fun(x):
        smooth = x @ (a.T @ a) @ x / 2 - 10 * c @ x + jax.nn.logsumexp(sparse @ x)
        return smooth + 5 * jnp.abs(x).sum()

    result = newton(fun, np.zeros(20), convex=True, history=True)
    assert result.success and result.error < 1e-4
    values, marks = (np.asarray(a[: result.nfev]) for a in result.history[:2])
    assert (np.diff(values) > 1e-3).any() and marks.any()
    assert (values[marks] == np.minimum.accumulate(values)[marks]).all()


def test_vector_constraints_on_a_spectrum_and_on_sorted_entries():
    (g,), upper = gaussian(15), np.triu_indices(6, 1)

    def spectrum(v):
        half = jnp.zeros((6, 6)).at[upper].set(v)
        return jnp.linalg.eigvalsh(half + half.T + jnp.eye(6))

    rules = [jb.NonlinearConstraint(spectrum, lower=0), jb.NonlinearConstraint(jnp.sort, upper=0.3)]
    result = newton(lambda v: ((v - g) ** 2).sum(), 0 * g, constraints=rules, max_evals=300)
    m = cp.Variable((6, 6), PSD=True)
    best = least(cp.sum_squares(m[upper] - g), cp.diag(m) == 1, m[upper] <= 0.3)
    assert result.success and result.fun == pytest.approx(best, rel=1e-5)


def test_exact_zeros_along_a_path_of_square_root_lassos():
    a, noise = gaussian((30, 60), 30)
    y, x, exact = a[:, :4].sum(1) + 0.3 * noise, np.zeros(60), cp.Variable(60)

    def fun(x, weight):
        return jnp.linalg.norm(a @ x - y) + weight * jnp.abs(x).sum()

    for weight in (2.0, 1.0, 0.5, 0.1):
        result = newton(fun, x, (weight,), convex=True)
        x = result.x
        least(cp.norm(a @ exact - y) + weight * cp.norm1(exact))
        assert result.success
        np.testing.assert_array_equal(x == 0, np.abs(exact.value) < 1e-5)


def test_exact_zeros_of_a_symmetrized_matrix():
    (samples,) = gaussian((40, 5))
    covariance = np.cov(samples.T)

    def fun(x):
        m = (x + x.T) / 2
        logdet = 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(m))).sum()
        return (covariance * m).sum() - logdet + 0.1 * jnp.abs(m).sum()

    result, m = newton(fun, np.eye(5), convex=True), cp.Variable((5, 5), symmetric=True)
    least(cp.trace(covariance @ m) - cp.log_det(m) + 0.1 * cp.sum(cp.abs(m)))
    assert result.success and (result.x == 0).any()
    np.testing.assert_array_equal(result.x == 0, np.abs(m.value) < 1e-5)


@pytest.mark.slow
def test_slope_has_exact_zeros_and_a_derivative_in_its_weights():
    a, noise, change = gaussian((20, 40), 20, 40)
    y, weights, x = a[:, :4].sum(1) + 0.3 * noise, np.linspace(4, 1, 40), cp.Variable(40)

    @jax.jit
    def along(weights):
        def solve(weights):
            result = newton(large.slope, np.zeros(40), (a, y, weights), tol=1e-10)
            return jnp.append(result.x, result.fun), result.nfev

        return jax.jvp(solve, (weights,), (change,), has_aux=True)

    found, tangent, calls = along(weights)
    best = least(cp.sum_squares(a @ x - y) / 2 + cp.dotsort(cp.abs(x), weights))
    assert found[-1] == pytest.approx(best, rel=1e-7) and calls < 70
    np.testing.assert_array_equal(found[:-1] == 0, np.abs(x.value) < 1e-5)
    quotient = (along(weights + 1e-4 * change)[0] - along(weights - 1e-4 * change)[0]) / 2e-4
    np.testing.assert_allclose(tangent, quotient, atol=1e-4)


def test_roots_of_quadratic_forms_set_groups_to_zero():
    a, noise, roots = gaussian((30, 20), 30, (5, 6, 4))
    y, x = a[:, :4].sum(1) + 0.3 * noise, cp.Variable(20)
    result = newton(large.volatilities, np.zeros(20), (a, y, 9 * roots.mT @ roots))
    norms = sum(cp.norm(3 * root @ x[4 * k : 4 * k + 4]) for k, root in enumerate(roots))
    assert result.fun == pytest.approx(least(cp.sum_squares(a @ x - y) / 2 + norms), rel=1e-6)
    assert result.success and (result.x == 0).any()
    np.testing.assert_array_equal(result.x == 0, np.abs(x.value) < 1e-5)


def test_an_image_is_solved_by_its_stencil():
    (noise,) = gaussian((40, 56))
    y, x = np.tri(40, 56) + 0.1 * noise, cp.Variable((40, 56))
    result = newton(large.denoising, y, (y,), bounds=(0, 1))
    variation = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
    best = least(cp.sum_squares(x - y) / 2 + large.WEIGHT * variation, x >= 0, x <= 1)
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)
    assert products(result) < 2500 and result.state["progress.method.effort.mode"] == step.BANDED


def test_a_large_lasso_on_raw_columns_is_scaled_by_its_diagonal():
    a, noise, powers = gaussian((300, 2100), 300, 2100)
    a, scale = a * (np.abs(a) > 2), 10 ** powers.clip(-2, 2)
    y, sparse = a[:, :10].sum(1) + 0.1 * noise, BCOO.fromdense(a * scale)
    result = newton(lambda x: large.lasso(x, sparse, y, 0) + 9 * abs(scale * x).sum(), 0 * scale)
    x = cp.Variable(2100)
    best = least(cp.sum_squares(a @ x - y) / 2 + 9 * cp.norm1(x))
    assert result.success and result.fun == pytest.approx(best)
    assert products(result) < 200


def test_a_diagonal_that_centring_inflates_is_given_up():
    a, powers = gaussian((40, 2100), 2100)
    y, raw = a[:, :5].sum(1), a + 10 ** (2 + powers.clip(-2, 2))

    def fun(x):
        residual = raw @ x - y
        return jnp.sum((residual - residual.mean()) ** 2) / 2 + 9 * jnp.abs(x).sum()

    # With such offsets rounding decides whether the proof takes 40 calls or hundreds.
    result, x = newton(fun, np.zeros(2100), max_evals=60), cp.Variable(2100)
    best = least(cp.sum_squares((a - a.mean(0)) @ x - y + y.mean()) / 2 + 9 * cp.norm1(x))
    assert float(result.fun) == pytest.approx(best, rel=1e-6) and products(result) < 2000


def test_the_variables_of_a_spectrum_share_their_units():
    """At a lone vertex, an eigenvector gives one variable a far steeper slope than the others."""
    rng = np.random.default_rng(0)
    edges, scale = np.triu(rng.random((40, 40)) < 0.05, 1) * 1.0, 10 ** rng.uniform(-2, 2, 40)
    laplacian, u = np.diag((edges + edges.T).sum(1)) - edges - edges.T, cp.Variable(40)
    result = newton(lambda x: large.cut_bound(scale * x, laplacian), np.zeros(40))
    best = least(cp.sum(u), cp.diag(u) >> laplacian)
    assert result.success and result.fun == pytest.approx(best)
    units = result.state["progress.method.units"] / scale
    assert units.max() < 1.01 * units.min()


def test_a_variable_that_hovers_at_its_bound_keeps_its_scale():
    rng = np.random.default_rng(0)
    cover, costs = 1.0 * (rng.random((60, 600)) < 0.06), rng.integers(1, 100, 600)
    x = cp.Variable(600)

    def dual(u):
        return -u.sum() - jnp.minimum(costs - u @ cover, 0).sum()

    result = newton(dual, np.zeros(60), bounds=(0, None), convex=True)
    best = least(costs @ x, cover @ x >= 1, x >= 0, x <= 1)
    assert result.success and result.fun == pytest.approx(-best, rel=1e-6)
    assert result.state["progress.method.units"].min() > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bounds", "rising"])
def test_derivatives_under_limits_are_right_even_after_a_rough_solve(kind):
    kind, method = constrained_derivatives.KINDS[kind], jb.SemismoothNewton()
    fine, rough = (
        np.array([*constrained_derivatives.errors(kind, method, 8, tol=tol)]) for tol in (1e-7, 0.1)
    )
    assert fine.max() < 1e-6 and not (rough > 1e-6).any()
