"""A solve by `InteriorPoint` as a layer: finite gradients, `smoothing`, and a small program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbundle as jb
from benchmarks import layers

PRICES = np.random.default_rng(0).uniform(0.3, 2, (16, layers.ITEMS))


def test_the_true_gradient_of_an_lp_is_zero_and_not_nan():
    slopes = jax.vmap(jax.grad(lambda c: layers.knapsack(c, convex=True).x @ PRICES[0]))
    with jax.enable_x64(False):
        assert_allclose(jax.jit(slopes)(PRICES), 0, atol=1e-5)


def test_smoothing_gives_the_derivatives_of_the_barrier_problem():
    """In the box [0, 1] its minimizer solves c = mu / x - mu / (1 - x). The price 0 is a tie."""

    def outputs(c, mu):
        def fun(x):
            return c @ x, x**2

        result = jb.minimize(fun, np.zeros(4), bounds=(0, 1), has_aux=True, smoothing=mu)
        return result.x, result.aux, result.multipliers.bounds, result.fun

    def exact(c, mu):
        x = 2 * mu / (c + 2 * mu + jnp.sqrt(c**2 + 4 * mu**2))
        return x, x**2, -c

    prices, along = np.array([-2.0, 0.0, 0.05, 1.0]), np.array([1.0, 1, 2, 1])
    both = jax.jit(lambda mu: jax.jvp(lambda c: outputs(c, mu), (prices,), (along,)))
    for mu in (1e-3, 0.1, 30.0):
        (x, *_), (*found, slope) = both(mu)
        assert x[0] == 1 and x[2] == x[3] == 0
        assert slope == pytest.approx(1 + float(x[1]), abs=1e-5)
        wanted = jax.jvp(lambda c, mu=mu: exact(c, mu), (prices,), (along,))[1]
        assert_allclose(found, wanted, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"smoothing": 0.0}, ValueError, "smoothing must lie"),
        ({"smoothing": np.ones(2)}, ValueError, "smoothing must be a scalar"),
        ({"smoothing": 0.1, "method": jb.ProximalBundle()}, ValueError, "cannot honour smoothing"),
        ({"smoothing": 0.1}, ValueError, "smoothing needs InteriorPoint, but .* convex"),
    ],
)
def test_smoothing_raises_where_it_cannot_be_had(options, error, text):
    with pytest.raises(error, match=text):
        jb.minimize(lambda x: jnp.sin(x).sum(), np.zeros(2), **options)


@pytest.fixture(scope="module")
def projection():
    """A projection on the unit box with a budget and an L1 term, and its derivatives."""

    def outputs(y, budget, weight):
        def fun(x):
            return ((x - y) ** 2).sum() / 2 + weight * jnp.abs(x).sum()

        rules = jb.LinearConstraint(np.ones(3), upper=budget)
        result = jb.minimize(fun, np.zeros(3), convex=True, bounds=(-1, 1), constraints=rules)
        counts = result.x, result.nfev, result.nit
        return jnp.append(result.x, result.multipliers.constraints[0]), counts

    slopes = jax.jit(jax.jacrev(outputs, (0, 1, 2), has_aux=True))
    return jax.jit(outputs), lambda y, *rest: slopes(np.array(y, float), *rest)


def test_grad_changes_no_bit_of_the_solve(projection):
    plain, differentiated = projection
    for y in np.random.default_rng(1).normal(size=(8, 3)):
        jax.tree.map(assert_array_equal, plain(y, 0.5, 0.1)[1], differentiated(y, 0.5, 0.1)[1])


def test_the_multipliers_have_derivatives(projection):
    (by_y, by_budget, by_weight), _ = projection[1]([0.9, 0.8, -3], 0.0, 0.1)
    assert_allclose(by_y[3], [0.5, 0.5, 0], atol=1e-6)
    assert_allclose([by_budget[3], by_weight[3]], [-0.5, -1], atol=1e-6)


def test_a_weight_of_exactly_zero(projection):
    assert_allclose(projection[1]([0.3, -0.6, 2], 9.0, 0.0)[0][2], [-1, 1, 0, 0], atol=1e-6)


def test_exactly_on_kinks_the_derivative_lies_between_the_sides(projection):
    slopes = np.diagonal(projection[1]([0.25, 1.25, 0.5], 9.0, 0.25)[0][0])
    assert (slopes[:2] > 0).all() and (slopes[:2] < 1).all() and slopes[2] == pytest.approx(1)


def test_a_function_that_is_shown_convex_compiles_no_reserve():
    def lines(weight=None, **options):
        def solve(c, traced):
            curvature = traced if weight is None else weight
            return jb.minimize(lambda x: curvature * x @ x - c @ x, np.zeros(3), **options).x

        return str(jax.make_jaxpr(solve)(np.ones(3), 0.5)).count("while[")

    assert lines(0.5) == lines(0.5, convex=True) < lines()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["knapsack LP, smoothed", "softmax by entropy"])
def test_a_layer_trains_in_float32(name):
    with jax.enable_x64(False):
        for _, _, failed, unknown, first, last in layers.train(name, steps=30, batch=16):
            assert failed == unknown == 0 and last < 0.8 * first
