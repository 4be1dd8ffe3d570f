"""The proximal point and the Moreau envelope, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import jaxbundle as jb


def l1(y):
    return jnp.abs(y).sum()


def shrink(x, by):
    return jnp.sign(x) * jax.nn.relu(jnp.abs(x) - by)


def test_a_scalar_metric_in_50_variables_with_its_derivatives():
    x, change = 1.5 * np.random.default_rng(0).normal(size=(2, 2, 50))
    point, slope = jax.jvp(
        lambda x, m: jax.vmap(lambda x: jb.prox(l1, x, metric=m))(x), (x, 2.0), (change, 0.5)
    )
    wanted = jax.jvp(lambda x, m: shrink(x, 1 / m), (x, 2.0), (change, 0.5))
    assert_allclose(point, wanted[0], atol=1e-3)
    assert_allclose(slope, wanted[1], atol=1e-3)


def test_a_diagonal_metric_on_a_pytree_with_bounds():
    x, metric = {"a": np.array([3.0, -0.2]), "b": -4.0}, {"a": np.array([2.0, 1.0]), "b": 0.5}
    point = jb.prox(lambda y: l1(y["a"]) + l1(y["b"]), x, metric=metric, bounds=(-1.5, None))
    assert_allclose(point["a"], [2.5, 0], atol=1e-4)
    assert point["b"] == -1.5


@jax.jit
def dense(x, metric, tilt):
    return jb.prox(lambda y: l1(y) + tilt @ y, x, metric=metric)


@pytest.mark.parametrize("seed", range(5))
def test_a_full_metric(seed):
    rng = np.random.default_rng(seed)
    root, x = rng.normal(size=(8, 5)), rng.normal(size=5)
    metric = root.T @ root
    # The dual is a least-squares problem on a box.
    inverse = np.linalg.inv(np.linalg.cholesky(metric))
    pull = lsq_linear(inverse, inverse @ metric @ x, (-1, 1), "bvls").x
    assert_allclose(dense(x, metric, np.zeros(5)), x - np.linalg.solve(metric, pull), atol=1e-4)


def test_a_semidefinite_metric():
    # With M = aa', all of the move goes to the largest entry of a.
    a, x = np.array([1.0, 2, -1, 0, 0.5]), np.array([1.0, 2, 0, 7, 2])
    assert_allclose(dense(x, np.outer(a, a), np.zeros(5)), [0, 2.75, 0, 0, 0], atol=1e-4)
    # This tilt leaves no minimum.
    assert np.isnan(dense(x, np.outer(a, a), np.array([0.0, 0, 0, 2, 0]))).all()


def test_a_traced_metric_that_is_indefinite_gives_nan():
    assert np.isnan(dense(np.zeros(5), np.diag([1.0, 1, 1, 1, -0.1]), np.zeros(5))).all()


def test_the_envelope_of_the_absolute_value_is_huber():
    def envelope(x, metric, weight):
        return jb.moreau_envelope(lambda y: weight * l1(y), x, metric=metric)

    def huber(x, metric, weight):
        inner = jnp.abs(x) < weight / metric
        return jnp.where(
            inner, metric * x**2 / 2, weight * jnp.abs(x) - weight**2 / metric / 2
        ).sum()

    inputs = jnp.array([3.0, 0.2, -2, 0]), jnp.array([1.0, 2, 3, 4]), 1.5
    found, wanted = (jax.jit(jax.value_and_grad(f, (0, 1, 2)))(*inputs) for f in (envelope, huber))
    assert_allclose(found[0], wanted[0], rtol=1e-7)
    for a, b in zip(found[1], wanted[1], strict=True):
        assert_allclose(a, b, atol=1e-4)


def test_the_envelope_of_a_host_oracle_has_a_gradient():
    oracle = jb.oracle(lambda y: (np.abs(y).sum(), np.sign(y)), host=True)
    slope = jax.grad(lambda x: jb.moreau_envelope(oracle, x, metric=2.0))(jnp.array([3.0, 0.2]))
    assert_allclose(slope, [1, 0.4], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": -1.0}, "metric must be positive semidefinite"),
        ({"metric": np.array([[1.0, 2], [2, 1]])}, "metric must be positive semidefinite"),
        ({"metric": np.ones(3)}, "metric must be a scalar, a diagonal"),
        ({"has_aux": True}, "take no has_aux"),
        ({"method": jb.RAlgorithm(), "bounds": (0, 1)}, "RAlgorithm cannot honour bounds"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jb.prox(l1, np.ones(2), **options)
