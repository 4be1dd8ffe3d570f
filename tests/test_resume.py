"""Stopping a solve, saving it and going on."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbundle as jb

from .support import compilations, saved_states

rng = np.random.default_rng(0)
A, Y, KEEP = rng.normal(size=(40, 6)), rng.normal(size=40), np.arange(40) > 2


def loss(w, y, keep):
    return jnp.where(keep, jnp.abs(A @ w - y), 0).sum() + w @ w


def solve(fun=loss, size=6, y=Y, keep=KEEP, **options):
    options = {"method": jb.ProximalBundle()} | options
    return jb.minimize(fun, np.zeros(size), (y, keep), **options)


@pytest.fixture(scope="module")
def whole():
    result = solve()
    assert result.success and result.nfev > 20
    return result


@pytest.fixture(scope="module")
def stopped():
    result = solve(max_evals=15)
    assert result.status == jb.Status.MAX_EVALS and result.nfev == 15
    return result


def test_a_saved_state_goes_on_as_if_never_stopped(whole, stopped, tmp_path):
    np.savez(tmp_path / "state.npz", **stopped.state)
    with np.load(tmp_path / "state.npz") as saved:
        for state in (saved, pickle.loads(pickle.dumps(stopped.state))):
            result = solve(resume=state)
            assert_array_equal(result.x, whole.x)
            assert (result.nfev, result.nit, result.status) == (whole.nfev, whole.nit, whole.status)


def test_max_evals_counts_from_the_first_start(stopped):
    assert solve(resume=stopped.state, max_evals=18).nfev == 18
    assert solve(resume=stopped.state, max_evals=5).nfev == 15


def test_a_finished_solve_goes_on_only_for_another_tolerance():
    coarse = solve(tol=1e-2)
    assert solve(tol=1e-2, resume=coarse.state).nfev == coarse.nfev
    fine = solve(tol=1e-8, resume=coarse.state)
    assert fine.success and fine.fun < coarse.fun
    assert_allclose(fine.fun, solve(tol=1e-8).fun, rtol=1e-7)


def test_a_history_grows_with_the_budget():
    def run(**options):
        return jax.eval_shape(lambda: solve(history=True, **options))

    state = jax.tree.map(lambda s: np.ones(s.shape, s.dtype), run(max_evals=5).state)
    assert run(max_evals=9, resume=state).history.value.shape == (9,)


def test_in_a_batch_a_state_of_other_data_starts_afresh(whole, stopped):
    results = jax.vmap(lambda y: solve(y=y, resume=stopped.state))(np.stack([Y, 2 * Y]))
    assert results.success.all()
    assert_allclose(results.fun, [whole.fun, solve(y=2 * Y).fun], rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y + 1}, "other args"),
        ({"keep": ~KEEP}, "other args"),
        ({"fun": lambda w, y, keep: loss(w, y, keep) + 0.1}, "another fun"),
        ({"convex": True}, "other settings.*convex=False"),
        ({"method": jb.ProximalBundle(capacity=5)}, "capacity=5"),
        ({"fun": lambda w, *_: w @ w, "size": 7}, "does not fit this call: its"),
    ],
)
def test_a_state_of_another_call_is_refused(stopped, change, message):
    with pytest.raises(ValueError, match=f"^resume.*{message}"):
        solve(resume=stopped.state, **change)


def test_what_is_no_state_of_this_format_is_refused(stopped):
    with pytest.raises(ValueError, match="resume has the format version 99"):
        solve(resume=stopped.state | {"format_version": 99})
    with pytest.raises(ValueError, match=r"only one has progress\.nfev"):
        solve(resume={k: v for k, v in stopped.state.items() if k != "progress.nfev"})
    with pytest.raises(TypeError, match="resume must be the state"):
        solve(resume=stopped)


def pieces(w):
    return jnp.concatenate([A @ w - Y, Y - A @ w])


KINDS_OF_STATE = {
    "scalar": functools.partial(solve, method=jb.ProximalBundle(metric="scalar"), history="path"),
    "lbfgs": functools.partial(solve, method=jb.ProximalBundle(metric="lbfgs"), bounds=(0, 1)),
    "hessian": functools.partial(solve, method=jb.ProximalBundle(metric="hessian")),
    "constrained": functools.partial(
        solve,
        constraints=[
            jb.LinearConstraint(np.ones(6), 0, 1),
            jb.NonlinearConstraint(jnp.linalg.norm, upper=1),
        ],
    ),
    "minimax": functools.partial(jb.minimax, pieces, np.zeros(6)),
}


@pytest.mark.parametrize("name", KINDS_OF_STATE)
def test_the_saved_states_of_every_release_fit(name):
    """The contract's tests go on from a state of each method. Tracing checks each entry here."""
    run = KINDS_OF_STATE[name]
    for state in saved_states(name, lambda: run(max_evals=6).state):
        assert jax.eval_shape(functools.partial(run, resume=state)).x.shape == (6,)


def test_a_second_call_compiles_nothing(whole, stopped):
    solve(resume=stopped.state)
    with compilations() as names:
        solve(y=Y + 1, max_evals=77)
        solve(resume=stopped.state)
        assert not names
        jax.jit(lambda: 1)()
        assert names
