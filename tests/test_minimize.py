"""The interface of `minimize`, and its awkward cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from jax.nn import relu

import jaxbundle as jb
from benchmarks.report import relative_error
from jaxbundle import Status

from .support import compilations

# name: (a convex function of two variables, start, optimum)
SOLVABLE = {
    "norm at 0": (lambda x: jnp.linalg.norm(x) + 3 * x[0] + x @ x, [0, 0], -1),
    "cancelling kinks": (lambda x: (relu(x) - relu(-x) + x**2).sum(), [0, 0], -0.5),
    "autodiff lies at x0": (lambda x: (jnp.where(x == 0, 0, x) + x**2).sum(), [0, 0], -0.5),
    "optimal start on a kink": (lambda x: jnp.abs(x - 1).sum() + 5, [1, 1], 5),
    "optimal start, smooth": (lambda x: x @ x, [0, 0], 0),
    "f is 0 at the start": (lambda x: jnp.abs(x - 1).sum() - 2, [0, 0], -2),
    "constant": (lambda x: 0 * x.sum() + 1, [1, 2], 1),
    "far away": (lambda x: jnp.abs(x - 1e6).sum(), [0, 0], 0),
    "very near": (lambda x: jnp.abs(1e8 * x - 1).sum(), [0, 0], 0),
    "one shallow direction": (lambda x: jnp.abs(x[0] - 1) + jnp.abs(1e-6 * x[1] - 0.1), [0, 0], 0),
    "NaN beyond the domain": (lambda x: (x * jnp.log(x)).sum(), [5, 9], -2 / np.e),
    "infinite beyond the domain": (
        lambda x: jnp.where(x > 0, x + 1 / x, jnp.inf).sum(),
        [9, 30],
        4,
    ),
}
UNSOLVABLE = {
    "linear fall": (lambda x: x[0] + jnp.abs(x[1]), [0, 0], Status.UNBOUNDED),
    "slow fall": (lambda x: -jnp.log(x).sum(), [1, 1], Status.UNBOUNDED),
    "NaN at x0": (lambda x: jnp.sqrt(x).sum(), [-1, 1], Status.NOT_FINITE),
    "infinite at x0": (lambda x: (1 / x).sum(), [0, 1], Status.NOT_FINITE),
    "NaN in x0": (lambda x: x @ x, [np.nan, 1], Status.NOT_FINITE),
}
OTHERS = {"CB2": jb.problems.get("CB2")[1:4], "Rosenbrock": jb.problems.get("Rosenbrock")[1:4]}
CASES = SOLVABLE | UNSOLVABLE | OTHERS


def any_case(x, index, scale):
    value = scale * lax.switch(index, [case[0] for case in CASES.values()], x)
    return value, {"x": x}


def solve(name, scale=1.0, dtype=float, tol=None, **options):
    x0, args = np.array(CASES[name][1], dtype), (np.int32(list(CASES).index(name)), scale)
    tol = tol or (1e-7 if dtype is float else 1e-5)
    return jb.minimize(any_case, x0, args, has_aux=True, tol=tol, **options)


@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize("name", SOLVABLE)
def test_awkward_starts_and_scales(name, convex):
    result = solve(name, convex=convex)
    assert result.success and result.status == Status.CONVERGED
    assert abs(relative_error(result.fun, SOLVABLE[name][2])) <= 1e-6
    assert (result.aux["x"] == result.x).all()
    assert float(result.fun) == pytest.approx(float(SOLVABLE[name][0](result.x)), abs=1e-14)


@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize("name", UNSOLVABLE)
def test_failures_have_their_status(name, convex):
    result = solve(name, convex=convex)
    assert result.status == UNSOLVABLE[name][2] and not result.success
    assert result.message in repr(result)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("name", OTHERS)
def test_the_scale_of_f_does_not_matter(name, scale):
    result = solve(name, scale)
    assert result.success and relative_error(result.fun / scale, OTHERS[name][2]) <= 1e-6


def test_a_tolerance_out_of_reach():
    result = solve("CB2", tol=1e-19)
    assert result.status == Status.PRECISION_LIMIT and result.nfev < 500
    assert relative_error(result.fun, OTHERS["CB2"][2]) < 1e-11


@pytest.mark.parametrize("name", ["norm at 0", "one shallow direction", "CB2", "Rosenbrock"])
def test_float32_with_x64_on(name):
    result = solve(name, dtype=np.float32)
    assert result.x.dtype == result.fun.dtype == np.float32
    assert result.success and relative_error(result.fun, CASES[name][2]) <= 1e-4


@pytest.mark.parametrize("limit", [1, 2, 7])
def test_max_evals(limit):
    result = solve("Rosenbrock", max_evals=limit)
    assert (result.nfev, result.status) == (limit, Status.MAX_EVALS)
    assert result.fun <= 24.2 + 1e-12 and (result.aux["x"] == result.x).all()


def test_history():
    result = solve("CB2", history="path", max_evals=50)
    values, count = np.asarray(result.history.value), int(result.nfev)
    assert values.shape == (50,) and np.isnan(values[count:]).all()
    assert values[:count].min() == result.fun and result.history.descent.sum() == result.nit
    np.testing.assert_allclose(values[:count], jax.vmap(CASES["CB2"][0])(result.history.x[:count]))


def distance(x, target=3.0):
    return sum(jnp.abs(leaf - target).sum() for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(("x0", "shape"), [([0, 1], (2,)), (5, ())])
def test_plain_numbers_as_x0(x0, shape):
    x = jb.minimize(distance, x0, convex=True).x
    assert (x.shape, x.dtype) == (shape, np.float64)
    np.testing.assert_allclose(x, 3, atol=1e-6)


def test_a_pytree_of_mixed_dtypes():
    x0 = {"a": np.zeros((2, 2), np.float32), "b": (np.float64(1), np.zeros(1, int))}
    result = jb.minimize(distance, x0, (0.1,), bounds=(None, {"a": 0.05, "b": (None, 7)}))
    assert jax.tree.map(lambda a: (a.shape, a.dtype), result.x) == {
        "a": ((2, 2), np.float32),
        "b": (((), np.float64), ((1,), np.float64)),
    }
    assert result.success and float(result.fun) == pytest.approx(0.2, abs=1e-4)
    assert (np.asarray(result.x["a"], float) <= 0.05).all()


def test_a_second_call_compiles_nothing():
    data = np.arange(3.0)

    def fun(x, weight, order, label):
        return weight * jnp.linalg.norm(x - data, order) + x @ x

    first = jb.minimize(fun, np.zeros(3), (1.0, 1, "a"), convex=True)
    with compilations() as compiled:
        second = jb.minimize(fun, np.ones(3), (4.0, 1, "a"), convex=True, max_evals=99)
    assert not compiled
    assert (first.fun, second.fun) == pytest.approx((2.5, 5))
    # A closure that is rebound, as in a notebook, must not get the old program.
    data = np.zeros(3)
    assert jb.minimize(fun, np.ones(3), (4.0, 1, "a"), convex=True).fun == pytest.approx(
        0, abs=1e-6
    )


def test_a_supplied_oracle():
    def oracle(x, target):
        return (jnp.abs(x - target).sum(), x[0]), jnp.sign(x - target)

    result = jb.minimize(jb.oracle(oracle), np.zeros(3), (2.0,), has_aux=True)
    assert result.success and result.aux == result.x[0] == pytest.approx(2)


def root_inside(x):
    """Its slope is infinite on a bound, and it is NaN outside the box."""
    return -jnp.sqrt(x[0]) + x[0] + x[1] - x[2] + 0 * jnp.sqrt((x[1] - 1) * (2 - x[2]))


@pytest.mark.parametrize(
    "bounds",
    [
        ([0, 1, -np.inf], [np.inf, np.inf, 2]),
        [(0, None), (1, None), (None, 2)],
        np.array([[0, 9], [1, 9], [-9, 2]]),
        scipy.optimize.Bounds([0, 1, -9], [9, 9, 2]),
    ],
)
def test_forms_of_bounds(bounds):
    result = jb.minimize(root_inside, [-5, 7, 7], bounds=bounds, history=True, max_evals=200)
    assert result.success and np.isfinite(result.history.value[: result.nfev]).all()
    assert float(result.fun) == pytest.approx(-1.25, abs=1e-6) and result.x[1:].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("fun", {"fun": lambda x: x}),
        ("fun", {"fun": lambda x: (x.sum(), x)}),
        ("fun", {"fun": lambda x: x.sum() * 1j}),
        ("fun", {"fun": 3}),
        ("has_aux", {"has_aux": True}),
        ("x0", {"x0": []}),
        ("x0", {"x0": np.zeros(0)}),
        ("x0", {"x0": np.ones(2, complex)}),
        ("x0", {"x0": "abc"}),
        ("bounds", {"bounds": (1, 0)}),
        ("bounds", {"bounds": (np.nan, 0)}),
        ("bounds", {"bounds": (np.zeros(5), None)}),
        ("bounds", {"bounds": 3}),
        ("bounds is ambiguous", {"x0": [0, 0], "bounds": [(0, 1), (2, 3)]}),
        ("tol", {"tol": 0}),
        ("tol", {"tol": "small"}),
        ("max_evals", {"max_evals": 0}),
        ("max_evals", {"max_evals": 2.5}),
        ("history", {"history": "all"}),
        ("convex", {"convex": "yes"}),
        ("method", {"method": "bfgs"}),
        ("method", {"method": jb.ProximalBundle}),
        ("recover_primal", {"recover_primal": True}),
        ("subgradient", {"fun": jb.oracle(lambda x: (x.sum(), x[:1]))}),
    ],
)
def test_mistakes_are_named(name, arguments):
    with pytest.raises((TypeError, ValueError), match=name):
        jb.minimize(**({"fun": distance, "x0": np.zeros(3)} | arguments))


@pytest.mark.parametrize("option", [{"capacity": 1}, {"metric": "sr1"}, {"noise": -1.0}])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        jb.ProximalBundle(**option)


def test_the_result_names_its_method_inside_jit_and_outside():
    def solve(target, **options):
        return jb.minimize(lambda x: jnp.abs(x - target).sum(), np.zeros(2), **options)

    result = solve(1.0, convex=True)
    assert result.method == "InteriorPoint" and "method='InteriorPoint'" in repr(result)
    traced = jax.eval_shape(lambda target: solve(target, convex=True), 1.0)
    assert jax.tree.structure(traced) == jax.tree.structure(result)
    disc = jb.NonlinearConstraint(lambda x: x @ x, upper=1)
    penalized = jax.eval_shape(lambda: solve(1.0, constraints=disc, method=jb.ProximalBundle()))
    assert penalized.method == "ProximalBundle"
