"""What the first release pickled opens and goes on, and today's states pass through orbax."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbundle as jb
from jaxbundle._store import migration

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
    assert old.method == jax.tree.map(np.asarray, old).method == ""
    result = solve(resume=old.state)
    assert result.success and result.state["format_version"] == 2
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


def test_an_update_outside_jit_brings_an_optax_state_to_format_2(pickled):
    params, state = pickled["optax"]
    _, state = OPTIMIZER.update(jax.grad(loss)(params), state, params, value=loss(params))
    assert state.solver.keys() == OPTIMIZER.init(params).solver.keys()
    assert (state.solver["format_version"], state.solver["nfev"]) == (2, 5)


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


def pressed(x):
    return jnp.abs(x - jnp.arange(230) % 3 + 1).sum() + x @ x / 8


@pytest.mark.parametrize("number", [2, 3])
def test_a_factor_under_many_bounds_goes_on(number):
    """It is wide in format 2, and narrow in format 3."""
    solve = functools.partial(jb.minimize, pressed, np.zeros(230), bounds=(0, None), convex=True)
    solve = functools.partial(solve, method=jb.ProximalBundle())
    with np.load(STATES / str(number) / "many_pressed.npz") as saved:
        old = dict(saved)
    kept, result = solve(resume=old, max_evals=1), solve(resume=old, max_evals=80)
    assert (old["format_version"], kept.state["format_version"], kept.nfev) == (number, 3, 4)
    for key in old:
        if (
            "format" not in key
            and key != "progress.status"
            and (number == 3 or "factor" not in key)
        ):
            assert_array_equal(kept.state[key], old[key], key)
    assert result.success and result.fun == pytest.approx(77 + 76 / 8)
    # A loop that began with the old state must hand on one like it.
    back = migration.reverted(kept.state, old)
    assert jax.tree.map(np.shape, back) == jax.tree.map(np.shape, old)
    assert_array_equal(solve(resume=back, max_evals=80).x, result.x)
