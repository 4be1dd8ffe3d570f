"""A method as an optax transformation."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxbundle as jb
from benchmarks.report import relative_error
from benchmarks.training import network, train


def test_maxquad_in_300_steps_of_a_scan():
    problem = jb.problems.get("Maxquad")
    values, state = train(jb.as_optax(convex=True), problem.fun, problem.x0, 300)
    assert relative_error(problem.fun(jb.best_params(state)), problem.optimum) <= 1e-6
    # The parameters have come to rest at the best point.
    assert_allclose(values[-5:], values.min(), rtol=1e-12)


def test_a_relu_network_learns():
    loss, params = network(0)
    values, state = train(jb.as_optax(), loss, params, 300)
    assert_allclose(loss(jb.best_params(state)), np.nanmin(values), rtol=1e-12)
    assert np.nanmin(values) < values[0] / 3


def test_a_chain_on_a_float32_pytree_that_starts_outside_its_bounds():
    optimizer = optax.chain(optax.zero_nans(), jb.as_optax(convex=True, bounds=(-1, 2)))
    params = {"w": jnp.array([9.0, 0.0], jnp.float32), "b": jnp.zeros((), jnp.float32)}

    def loss(p):
        return jnp.abs(p["w"] - jnp.array([0.5, 3], jnp.float32)).sum() + jnp.abs(p["b"] + 4)

    state = first = optimizer.init(params)
    for _ in range(40):
        value, slope = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(slope, state, params, value=value, unrelated=1)
        params = optax.apply_updates(params, updates)
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, first)
    best = jb.best_params(state)
    assert best["w"].dtype == jnp.float32
    assert_allclose([*best["w"], best["b"]], [0.5, 2, -1], atol=1e-4)


def test_a_changed_objective_wakes_resting_parameters():
    optimizer = jb.as_optax(convex=True)

    @chex.assert_max_traces(1)  # a scan traces again if its carry changes type
    def step(carry, target):
        params, state = carry
        value, slope = jb.value_and_subgrad(lambda x: jnp.abs(x - target).sum() + 1)(params)
        updates, state = optimizer.update(slope, state, params, value=value)
        return (optax.apply_updates(params, updates), state), params

    # The second has a higher value at the first's minimizer; the third has no finite one.
    targets = np.repeat([[1.0, -2.0], [4.0, 0.5], [np.nan, 0], [-1.0, 3.0]], 40, axis=0)
    (_, state), path = jax.lax.scan(step, (jnp.zeros(2), optimizer.init(jnp.zeros(2))), targets)
    assert_allclose(path[39::40], targets[[0, 40, 40, 120]], atol=1e-5)
    assert (path[35:40] == path[40]).all()
    assert_allclose(jb.best_params(state), targets[-1], atol=1e-5)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="method needs more than values and subgradients"):
        jb.as_optax(jb.ProximalBundle(metric="hessian"))
    with pytest.raises(ValueError, match="cannot honour bounds"):
        jb.as_optax(jb.RAlgorithm(), bounds=(0, 1))
    optimizer, x = jb.as_optax(), jnp.ones(2)
    state = optimizer.init(x)
    with pytest.raises(ValueError, match="needs params"):
        optimizer.update(x, state, value=1.0)
    with pytest.raises(ValueError, match="value must be a scalar"):
        optimizer.update(x, state, x, value=x)
    with pytest.raises(ValueError, match="state comes from other settings"):
        jb.as_optax(convex=True).update(x, state, x, value=1.0)
    with pytest.raises(ValueError, match="state does not fit"):
        optimizer.update(jnp.ones(3), state, jnp.ones(3), value=1.0)
    with pytest.raises(ValueError, match="holds 0"):
        jb.best_params(optax.adam(0.1).init(x))
