"""What the third release saved opens and goes on. Its files are in `states/3`.

Each state is that of a default solve, stopped by `max_evals`, with `history=True`.
"""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbundle as jb

from .support import STATES
from .test_stored import TARGET, loss, train

PLANE = jb.LinearConstraint(np.ones(3), upper=1.0)
BALL = jb.NonlinearConstraint(lambda x: x @ x, upper=9.0)
LIMITS = {"bounds": (-1.5, 4), "constraints": [BALL, PLANE]}
# On the lower bound of x[1] and on the plane, x = (0.25, -1.5, 2.25). The ball is not reached.
CONSTRAINED = 1.375
LEVELS = np.linspace(-2, 2, 64)


def distance(x):
    return ((x - TARGET.astype(x.dtype)) ** 2).sum()


def shrinkage(x):
    """The concave term kept the default from `InteriorPoint`."""
    return ((x - LEVELS) ** 2 / 2 + jnp.abs(x) - x**2 / 4).sum()


# The function, the start, the options and the least value.
SOLVES = {
    "interior": (loss, np.zeros(3), {}, 1.5),
    "interior_convex": (loss, np.zeros(3), {"convex": True}, 1.5),
    "interior_float32": (loss, np.zeros(3, "f"), {}, 1.5),
    "interior_convex_float32": (loss, np.zeros(3, "f"), {"convex": True}, 1.5),
    "interior_constrained": (distance, np.zeros(3), LIMITS, CONSTRAINED),
    "interior_constrained_float32": (
        distance,
        np.zeros(3, "f"),
        LIMITS | {"convex": True},
        CONSTRAINED,
    ),
    "newton": (
        shrinkage,
        np.zeros(LEVELS.size),
        {},
        (LEVELS**2 / 2 - np.maximum(abs(LEVELS) - 1, 0) ** 2).sum(),
    ),
}


def solve(name, **more):
    fun, x0, options, _ = SOLVES[name]
    return jb.minimize(fun, x0, history=True, **options, **more)


def stored(name):
    with np.load(STATES / "3" / f"{name}.npz") as state:
        return dict(state)


def assert_went_on(result, old, least):
    """The counts and the history are kept, and the solve ends at the minimum."""
    count = old["progress.nfev"]
    assert result.success and result.nfev > count and result.nit >= old["progress.nit"]
    assert_array_equal(result.history.value[:count], old["history.value"])
    assert result.fun == pytest.approx(least, rel=1e-4 if result.x.dtype == "f" else 1e-6)


@pytest.mark.parametrize("name", SOLVES)
def test_a_default_state_goes_on(name):
    with jax.enable_x64("float32" not in name):
        for old in stored(f"began_{name}"), stored(f"began_{name}_under_jit"):
            kept = solve(name, resume=old, max_evals=int(old["progress.nfev"]))
            assert (kept.nfev, kept.fun) == (old["progress.nfev"], old["progress.best.value"])
            assert_array_equal(kept.x, old["progress.best.point"])
            assert_went_on(solve(name, resume=old), old, SOLVES[name][-1])


def test_a_default_state_goes_on_under_jit():
    old = stored("began_interior_convex_under_jit")
    result = jax.jit(functools.partial(solve, "interior_convex"))(resume=old)
    assert_went_on(result, old, 1.5)


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((STATES / "3" / "objects.pickle").read_bytes())


def test_a_pickled_result_has_its_multipliers(pickled):
    result = pickled["solved"]
    assert result.success and "CONVERGED" in repr(result)
    bounds, (ball, plane) = jax.tree.map(np.asarray, result).multipliers
    assert_allclose([*bounds, ball, *plane], [0, -2.5, 0, 0, 1.5], atol=1e-3)


def test_a_pickled_result_goes_on(pickled):
    old = pickled["stopped"]
    assert old.status == jb.Status.MAX_EVALS and np.isnan(old.multipliers.bounds).all()
    assert_went_on(solve("interior_constrained", resume=old.state), old.state, CONSTRAINED)


def test_pickled_methods_and_constraints_are_whole(pickled):
    for text, method in pickled["methods"].items():
        fresh = eval(text, vars(jb) | vars(jb.regularizers))
        assert (method, hash(method), repr(method)) == (fresh, hash(fresh), repr(fresh))
    linear, nonlinear = pickled["constraints"]
    assert (linear.A.tolist(), linear.upper, nonlinear.fun) == ([1, 1, 1], 1, np.sum)


def test_a_pickled_optax_state_goes_on(pickled):
    params, old = pickled["optax"]
    _, state = train(params, old)
    assert state.solver["nfev"] > old.solver["nfev"] == 4
    assert_allclose(jb.best_params(state), TARGET, atol=1e-6)
