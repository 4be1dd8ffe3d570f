"""One method after another: the state that they share, and JAX's guards around them."""

import collections
import functools
import pickle
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxbundle as jb
from jaxbundle import Status

from .support import STATES
from .test_semismooth_newton import SIZE, exact_lasso, half_hidden, lasso, lasso_data


def stored(name):
    with np.load(STATES / "2" / f"{name}.npz") as state:
        return dict(state)


@pytest.fixture(scope="module")
def best():
    return float(lasso(exact_lasso(*lasso_data()), *lasso_data()))


@pytest.mark.parametrize(
    ("first", "fun", "options"),
    [
        ("InteriorPoint", lambda x: jnp.abs(x - 1).sum(), {"bounds": (0, 2), "history": True}),
        ("SemismoothNewton", lambda x: (half_hidden(x, np.ones(64)), x[:2]), {"has_aux": True}),
    ],
    ids=["InteriorPoint", "SemismoothNewton"],
)
def test_a_result_is_alike_outside_jit_and_inside(first, fun, options):
    def solve(x0):
        return jb.minimize(fun, x0, max_evals=3, **options)

    outside, inside = solve(np.zeros(64)), jax.eval_shape(solve, np.zeros(64))
    assert outside.method == inside.method == first and "then.begun" in outside.state
    assert jax.tree.structure(outside) == jax.tree.structure(inside)
    for ours, theirs in zip(*map(jax.tree.leaves, (outside, inside)), strict=True):
        assert isinstance(ours, jax.Array)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)


def test_a_result_as_a_carry(best):
    a, y, weight = lasso_data()

    def solve(x0, weight):
        return jb.minimize(lasso, x0, (a, y, weight), convex=True)

    first, weights = solve(np.zeros(SIZE), 8.0), np.array([4.0, weight])
    last, _ = lax.scan(lambda result, weight: (solve(result.x, weight), None), first, weights)
    assert last.success and last.fun == pytest.approx(best)


@pytest.mark.parametrize("method", [None, jb.SemismoothNewton()], ids=["default", "Newton"])
def test_the_bundle_goes_on_when_it_is_named(method):
    def solve(**options):
        return jb.minimize(lambda x: jnp.abs(x - 1).sum() + x @ x, np.zeros(3), **options)

    part = solve(method=method, max_evals=3, history=True)
    rest = solve(method=jb.ProximalBundle(), resume=part.state, history=True)
    assert rest.success and rest.method == "ProximalBundle"
    assert rest.fun == pytest.approx(2.25) and rest.history.value[3] == pytest.approx(
        float(part.fun)
    )
    np.testing.assert_array_equal(rest.history.value[:3], part.history.value)
    with pytest.raises(ValueError, match="other settings"):
        solve(method=jb.ProximalBundle(metric="scalar"), resume=part.state)


@pytest.mark.parametrize("name", ["default_under_jit", "SemismoothNewton"])
def test_newtons_states_of_the_last_release_go_on(name, best):
    result = jb.minimize(lasso, np.zeros(SIZE), lasso_data(), resume=stored(name))
    assert result.success and result.fun == pytest.approx(best) and 9 < result.nfev < 60
    assert result.method == "SemismoothNewton"


def test_a_penalized_state_of_the_last_release_goes_on():
    ball = jb.NonlinearConstraint(lambda x: jnp.abs(x).sum(), upper=3.0)
    solve = functools.partial(jb.minimize, lasso, np.zeros(SIZE), lasso_data(), constraints=ball)
    result = solve(resume=stored("default_penalized"))
    assert result.success and result.fun == pytest.approx(float(solve().fun), rel=1e-6)


def test_a_state_saved_after_the_bundle_took_over_goes_on_under_a_guard():
    c, state = jnp.asarray(np.random.default_rng(0).normal(size=64)), stored("taken_over")
    x0, count = jnp.zeros(64), int(state["progress.nfev"])
    with jax.transfer_guard("disallow"):
        kept = jb.minimize(half_hidden, x0, (c,), resume=state, max_evals=count)
        result = jb.minimize(half_hidden, x0, (c,), resume=state)
    for key in state.keys() - {"progress.status"}:
        np.testing.assert_array_equal(kept.state[key], state[key], key)
    assert result.success and result.fun == pytest.approx(float(c[0]), abs=1e-6)


def test_pickles_of_the_last_release_are_whole():
    pickled = pickle.loads((STATES / "2" / "objects.pickle").read_bytes())
    result = pickled["result"]
    assert result.multipliers is None and result.status == Status.MAX_EVALS
    assert jax.tree.map(np.asarray, result).nfev == result.nfev
    for text, method in pickled["methods"].items():
        assert method == eval(text, vars(jb) | vars(jb.regularizers))


@pytest.mark.parametrize("weight", [0.5, -0.5], ids=["one method", "two"])
def test_the_guards_of_jax(weight):
    x0, weight = jnp.ones(2), jnp.asarray(weight)
    with jax.debug_nans(True), jax.transfer_guard("disallow"):
        result = jb.minimize(lambda x, w: (x - 1) @ (x - 1) + w * jnp.abs(x).sum(), x0, (weight,))
    assert result.success and result.state["then.begun"] == (weight < 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.abs(x - jax.random.normal(jax.random.PRNGKey(0), (64,))).sum(),
        lambda x: jnp.linalg.eigvals(np.eye(8) + x.reshape(8, 8)).real.max() + 2 * x @ x,
        lambda x: jax.scipy.special.gammainc(2 + x**2, 1.0).sum() + jnp.abs(x).sum(),
        lambda x: jnp.linalg.norm(x[:0]) + jnp.abs(x - 1).sum(),
        lambda x: jnp.sqrt(sum((x[k % 64] - 1) ** 2 for k in range(150))),
    ],
    ids=["random", "eigvals", "gammainc", "empty group", "long sum"],
)
def test_the_default_runs_on_any_function(fun):
    x0 = np.linspace(0.1, 2, 64)
    assert jb.minimize(fun, x0, convex=True, max_evals=12).fun < fun(x0)


@pytest.mark.parametrize(
    "place", ["jaxbundle.InteriorPoint._prepare", "jaxbundle._interior.lifting.marked"]
)
def test_an_internal_error_changes_the_method_only_with_a_warning(monkeypatch, place):
    def broken(*_):
        raise NotImplementedError("no rule")

    monkeypatch.setattr(place, broken)
    monkeypatch.setattr("jaxbundle._execute.cache._ENTRIES", collections.OrderedDict())
    solve = functools.partial(jb.minimize, lambda x: jnp.cosh(x - 1).max(), np.zeros(3))
    with pytest.raises(RuntimeWarning, match="no rule"):  # as our settings of pytest make it
        solve()
    with pytest.warns(RuntimeWarning, match="passes over InteriorPoint"):
        result = solve()
    assert result.success and result.method == "ProximalBundle"
    with pytest.raises(ValueError, match=r"InteriorPoint cannot .*no rule"):
        solve(method=jb.InteriorPoint())


INTERRUPTED = """
import signal, jax, jax.numpy as jnp, numpy as np, jaxbundle as jb
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
y, calls = np.random.default_rng(0).normal(size=(300, 300)), []

def count():
    calls.append(0)
    if len(calls) == 3:
        print("under way", flush=True)

def energy(x):
    jax.debug.callback(count)
    return ((x - y) ** 2).sum() + 9 * (abs(jnp.diff(x)).sum() + abs(jnp.diff(x.T)).sum())

try:
    jb.minimize(energy, y, tol=1e-14)
except KeyboardInterrupt:
    print("heard")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
def test_ctrl_c_ends_newtons_method():
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"under way\n"
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.5)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=120)[0] == b"heard\n" and process.returncode == 0
