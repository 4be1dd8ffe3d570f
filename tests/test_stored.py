"""What the first release pickled opens and goes on, and today's states pass through orbax."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbundle as jb
from jaxbundle._store import migration
from jaxbundle._store import state as states

from .support import STATES

TARGET = np.array([1.0, -2, 3])
OPTIMIZER = jb.as_optax(convex=True)


def loss(x):
    return jnp.abs(x - TARGET).sum() + jnp.abs(x).max() / 2


def solve(**options):
    return jb.minimize(loss, np.zeros(3), convex=True, history=True, **options)


@jax.jit
def train(params, state):
    def step(_, carry):
        value, slope = jb.value_and_subgrad(loss)(carry[0])
        updates, state = OPTIMIZER.update(slope, carry[1], carry[0], value=value)
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, 40, step, (params, state))


@pytest.fixture(scope="module")
def pickled():
    """A solve and a training loop, each stopped after 4 calls; methods; and constraints."""
    return pickle.loads((STATES / "1" / "objects.pickle").read_bytes())


def test_a_pickled_result_goes_on(pickled):
    old = pickled["result"]
    assert old.status == jb.Status.MAX_EVALS and "MAX_EVALS" in repr(old)
    result = solve(resume=old.state)
    assert result.success and result.state["format_version"] == 3
    assert_array_equal(result.history.value[:4], old.history.value)
    assert_allclose(result.x, TARGET, atol=1e-6)


def test_a_traced_state_of_format_1_is_not_discarded(pickled):
    result = jax.jit(lambda state: solve(resume=state, max_evals=1))(pickled["result"].state)
    assert (result.nfev, result.fun) == (4, pickled["result"].fun)


def test_pickled_methods_and_constraints_are_whole(pickled):
    for text, method in pickled["methods"].items():
        assert method == eval(text, vars(jb) | vars(jb.regularizers))
    linear, nonlinear = pickled["constraints"]
    assert (linear.upper, nonlinear.fun) == (1, np.sum)


def test_a_pickled_optax_state_goes_on_in_a_loop(pickled):
    _, state = train(*pickled["optax"])
    assert state.solver["nfev"] > 4 and state.solver["x0"].tolist() == [0, 0, 0]
    assert_allclose(jb.best_params(state), TARGET, atol=1e-6)


def test_an_update_outside_jit_brings_an_optax_state_to_format_3(pickled):
    params, state = pickled["optax"]
    _, state = OPTIMIZER.update(jax.grad(loss)(params), state, params, value=loss(params))
    assert state.solver.keys() == OPTIMIZER.init(params).solver.keys()
    assert (state.solver["format_version"], state.solver["nfev"]) == (3, 5)


def test_a_wide_factor_of_format_2_is_marked_to_be_rebuilt():
    own = "method.carried.factor."
    old = {"format_version": np.int32(2), "format 2": np.int32(0), "nfev": np.int32(7)}
    old |= {f"{own}matrix": np.ones((3, 9)), f"{own}fits": np.True_}
    like = states.flatten({"nfev": np.int32(0)}, "")
    like |= {f"{own}matrix": np.ones((3, 4)), f"{own}fits": np.True_, f"{own}columns": np.ones(4)}
    new = states.fitted(old | {"": np.int32(0)}, like)
    assert (new["format_version"], new["nfev"], new[f"{own}fits"]) == (3, 7, False)
    # A loop that began with the old state must hand on one like it.
    back = migration.reverted(like, old)
    assert jax.tree.map(np.shape, back) == jax.tree.map(np.shape, old)
    assert (back["format_version"], back["nfev"], back[f"{own}fits"]) == (2, 0, False)


@pytest.mark.slow
def test_states_pass_through_orbax(tmp_path):
    orbax = pytest.importorskip("orbax.checkpoint")
    params = jnp.zeros(3)
    states = {"solve": solve(max_evals=4).state, "optax": OPTIMIZER.init(params)}
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "states", states)
        checkpointer.wait_until_finished()
        states = checkpointer.restore(tmp_path / "states", states)
    resumed, whole = solve(resume=states["solve"]), solve()
    assert resumed.success and (resumed.nfev, resumed.fun) == (whole.nfev, whole.fun)
    assert_allclose(jb.best_params(train(params, states["optax"])[1]), TARGET, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "options"),
    [
        ("many_free", 260, {}),
        ("many_bounded", 260, {"bounds": (-1, 2)}),
        (
            "many_constrained",
            110,
            {"bounds": (-1, 2), "constraints": jb.LinearConstraint(np.ones(110), upper=100)},
        ),
    ],
)
def test_a_state_with_the_small_bundle_of_format_1_goes_on(name, size, options):
    def fun(x):
        return jnp.abs(x - jnp.arange(size) % 2).sum() + x @ x / 8

    with np.load(STATES / "1" / f"{name}.npz") as saved:
        old = dict(saved)
    options = options | {"convex": True, "resume": old}
    kept = jb.minimize(fun, old["x0"], max_evals=1, **options)
    assert (kept.nfev, kept.fun) == (4, old["progress.best.value"])
    result = jb.minimize(fun, old["x0"], max_evals=60, **options)
    assert result.fun == pytest.approx(size / 16, rel=1e-2) and kept.fun > 1.5 * size / 16
