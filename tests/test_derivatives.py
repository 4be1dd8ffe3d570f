"""Derivatives of a solve, against closed forms and finite differences of other solvers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxbundle as jb
from benchmarks import sensitivity

from .support import optimized

BUNDLE = jb.ProximalBundle()
UNBOUNDED = ["L1", "Chebyshev", "lasso", "hinge", "geometric median"]
LOSSES = [sensitivity.FAMILIES[name].loss for name in UNBOUNDED]


@jax.jit
def fit_derivatives(index, data, change):
    family = sensitivity.Family(lambda *args: lax.switch(index, LOSSES, *args), None)
    return jax.jvp(jax.vmap(family.solve), data, change)[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", UNBOUNDED)
def test_fits_match_finite_differences(name):
    data, change = sensitivity.instances(20, seed=1)
    wanted = sensitivity.differences(sensitivity.FAMILIES[name], data, change)
    index = UNBOUNDED.index(name)
    value, x = map(sensitivity.errors, fit_derivatives(index, data, change), wanted)
    assert (value <= 1e-4).mean() >= 0.95 and (x <= 1e-3).mean() >= 0.95

    single = jax.tree.map(np.float32, (data, change))
    value, x = map(sensitivity.errors, fit_derivatives(index, *single), wanted)
    assert (value <= 1e-2).all() and (x <= 1e-2).all()


def test_a_vertex_is_taken_only_if_it_is_the_minimizer():
    """At so loose a tolerance many solves end among the wrong pieces."""
    family, (data, change) = sensitivity.FAMILIES["L1"], sensitivity.instances(40)

    def solve(*args):
        return jb.minimize(family.loss, jnp.zeros(5), args, method=BUNDLE, convex=True, tol=1e-4).x

    found = jax.jit(lambda *both: jax.jvp(jax.vmap(solve), *both)[1])(data, change)
    errors = sensitivity.errors(found, sensitivity.differences(family, data, change)[1])
    assert (errors <= 1e-6).mean() >= 0.9 and not (errors > 1e-2).any()


@pytest.mark.slow
def test_a_double_eigenvalue_is_right_or_nan():
    C, E = (a + a.T for a in np.random.default_rng(10).normal(size=(2, 4, 4)))

    def fun(w, M):
        return jnp.linalg.eigvalsh(M + jnp.diag(w))[-1] - w.mean() + 0.001 * w @ w

    @jax.jit
    def tangent(C, E):
        return jax.jvp(
            lambda M: jb.minimize(fun, 0 * C[0], (M,), method=BUNDLE, convex=True).x, [C], [E]
        )[1]

    wanted = [-0.903, -2.566, 4.040, -0.570]  # by differences of a barrier method
    assert_allclose(tangent(C, E), wanted, atol=5e-3)
    single = tangent(np.float32(C), np.float32(E))
    assert np.isnan(single).all() or np.allclose(single, wanted, atol=0.04)


@pytest.mark.slow
def test_the_tips_of_several_cones():
    family = sensitivity.FAMILIES["group lasso, 100 x 20"]
    data, change = sensitivity.instances(4, shape=family.shape)
    found = sensitivity.derivatives(family, data, change, "float64")
    value, x = map(sensitivity.errors, found, sensitivity.differences(family, data, change))
    assert (value <= 1e-4).all() and (x <= 1e-2).all()


def square(backward):
    fun = jax.custom_vjp(lambda x: x * x)
    fun.defvjp(lambda x: (x * x, x), lambda x, cotangent: (backward(x) * cotangent,))
    return fun


def doubled_in_a_loop(x):
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + x), (0, 0 * x))[1]


@pytest.mark.slow
@pytest.mark.parametrize(("backward", "d_x"), [(lambda x: 2 * x, 1), (doubled_in_a_loop, np.nan)])
def test_a_function_with_a_reverse_rule_only(backward, d_x):
    """JAX cannot reverse the loop, so that there is no Hessian, as with an ODE's adjoint."""
    sq = square(backward)

    def solve(t):
        result = jb.minimize(lambda x: sq(x) + jnp.abs(x - t), 1.0, method=BUNDLE)
        return result.fun, result.x

    assert_allclose(jax.jacrev(solve)(0.25), [0.5, d_x], atol=2e-3)


@pytest.mark.slow
def test_a_fourier_transform():
    t, change = np.random.default_rng(0).normal(size=(2, 8))

    def ripple(w, t):
        return jnp.abs(jnp.fft.fft(jnp.pad(w, (0, 4)) - t)).max()

    def least(t):
        return jb.minimize(ripple, jnp.zeros(4), (t,), convex=True, tol=1e-9).fun

    both = optimized(jax.value_and_grad(least))
    wanted = (both(t + 1e-3 * change)[0] - both(t - 1e-3 * change)[0]) / 2e-3
    assert_allclose(both(t)[1] @ change, wanted, rtol=1e-3)


def median(points):
    return jb.minimize(lambda x: jnp.abs(x - points).sum(), 0.0, method=BUNDLE).x


@pytest.mark.slow
def test_the_median_follows_the_middle_point():
    slopes = jax.vmap(jax.grad(median))(jnp.array([[1.0, 2, 7], [5, -3, 4]]))
    assert_allclose(slopes, [[0, 1, 0], [0, 0, 1]], atol=1e-6)


def test_two_opposite_cuts_that_prove_a_stop_do_not_hide_the_vertex():
    """The slopes are integers, so that a few cuts often cancel exactly."""
    points = np.random.default_rng(0).normal(size=(50, 5, 3))

    def total(points):
        def fun(x):
            return jnp.abs(x - points).sum()

        return jb.minimize(fun, jnp.zeros(3), method=BUNDLE, convex=True).x.sum()

    slopes = jax.jit(jax.vmap(jax.grad(total)))(points)
    assert_allclose(slopes, points == np.median(points, 1, keepdims=True), atol=1e-6)


@pytest.mark.slow
def test_bounds_and_linear_constraints_in_reverse():
    rng = np.random.default_rng(2)
    A, y = rng.normal(size=(12, 4)), 3 * rng.normal(size=(10, 12))
    sets = {
        "C": rng.normal(size=(2, 4)),
        "cap": 0.1,
        "level": 0.2,
        "low": np.full(4, -0.5),
        "high": 0.6,
    }

    def solve(y, s):
        rows = [
            jb.LinearConstraint(s["C"][0], upper=s["cap"]),
            jb.LinearConstraint(s["C"][1], s["level"], s["level"]),
        ]
        result = jb.minimize(
            lambda w: jnp.abs(A @ w - y).sum(),
            jnp.zeros(4),
            method=BUNDLE,
            convex=True,
            bounds=(s["low"], s["high"]),
            constraints=rows,
        )
        return jnp.append(result.x, result.fun)

    def reference(y, s):
        C, identity = np.pad(s["C"], ((0, 0), (0, 24))), np.eye(12)
        equal = np.r_[np.c_[A, identity, -identity], C[1:]], np.r_[y, s["level"]]
        bounds = [(low, s["high"]) for low in s["low"]] + [(0, None)] * 24
        result = linprog(np.r_[np.zeros(4), np.ones(24)], C[:1], [s["cap"]], *equal, bounds)
        return np.append(result.x[:4], result.fun)

    jacobian = jax.jit(jax.jacrev(jax.vmap(solve, (0, None)), 1))(y, sets)
    for name, value in sets.items():
        change = rng.normal(size=np.shape(value))
        up, down = (
            np.array([reference(row, sets | {name: value + h * change}) for row in y])
            for h in (1e-6, -1e-6)
        )
        wanted = (up - down) / 2e-6
        assert np.abs(wanted).max() > 0.1
        assert_allclose(np.tensordot(jacobian[name], change, change.ndim), wanted, atol=1e-4)


# Functions of three variables and three parameters, which share one compilation.
CASES = {
    "shift": lambda x, p: jnp.abs(x - p).sum(),
    "flat": lambda x, p: jnp.abs(x[:2] - p[:2]).sum() + jax.nn.relu(jnp.abs(x[2] - p[2]) - 1),
    "valley": lambda x, p: (x.sum() - p[0]) ** 2 + p[1],
    "falling": lambda x, p: jax.nn.relu(x[0] - 1e9 * p[0]) + x[1],
    "threshold": lambda x, p: jnp.abs(x).sum() + ((x - p) ** 2).sum() / 2,
    "apex": lambda x, p: 3 * jnp.linalg.norm(x - p) + x @ x / 2,
    "ridge": lambda x, p: jnp.abs(x - jnp.arange(1, 4)).sum() + p[0] * x @ x,
    "curved": lambda x, p: jnp.maximum(x @ x - p[0], 0) * 5 - x[0] - 2 * x[1] - 2 * x[2],
}


def case(index, p, x0, **options):
    def fun(x):
        return lax.switch(index, list(CASES.values()), x, p), 2 * x + p

    return jb.minimize(fun, x0, method=BUNDLE, convex=True, has_aux=True, **options)


@jax.jit
def _jacobians(index, p, x0):
    def outputs(p, x0):
        result = case(index, p, x0)
        return {"fun": result.fun, "x": result.x, "aux": result.aux, "error": result.error}

    return jax.jacrev(outputs, (0, 1))(p, x0)


def jacobians(name, p, wrt=0):
    found = _jacobians(list(CASES).index(name), np.array(p, float), np.zeros(3))
    return {key: np.asarray(pair[wrt]) for key, pair in found.items()}


@pytest.mark.slow
def test_aux_follows_the_minimizer_and_other_fields_are_nan():
    found = jacobians("shift", [1, -2, 3])
    assert_allclose(found["x"], np.eye(3), atol=1e-6)
    assert_allclose(found["aux"], 3 * np.eye(3), atol=1e-6)
    assert_allclose(found["fun"], 0, atol=1e-6)
    assert np.isnan(found["error"]).all()
    assert (jacobians("shift", [1, -2, 3], wrt=1)["x"] == 0).all()


def test_the_apex_of_a_cone():
    found = jacobians("apex", [1, -0.5, 0.3])
    assert_allclose(found["x"], np.eye(3), atol=1e-3)
    assert_allclose(found["fun"], [1, -0.5, 0.3], atol=1e-4)


def test_a_curved_kink():
    found = jacobians("curved", [4, 0, 0])
    assert_allclose(found["x"][:, 0], np.array([1, 2, 2]) / 12, atol=1e-3)
    assert_allclose(found["fun"], [-0.75, 0, 0], atol=1e-4)


def test_a_penalty_of_weight_zero():
    """The cuts lie far from the solution, where the penalty has another size."""
    found = jacobians("ridge", [0, 0, 0])
    assert_allclose(found["fun"][0], 14, rtol=1e-3)
    assert_allclose(found["x"], 0, atol=1e-2)


@pytest.mark.parametrize(("name", "slope"), [("flat", [0, 0, 0]), ("valley", [0, 1, 0])])
def test_a_minimizer_that_is_not_unique_spoils_only_its_own_derivative(name, slope):
    found = jacobians(name, [1, 2, 0.3])
    assert np.isnan(found["x"]).all() and np.isnan(found["aux"]).all()
    assert_allclose(found["fun"], slope, atol=1e-3)


def test_without_convergence_every_entry_is_nan():
    for wrt in (0, 1):
        assert all(np.isnan(a).all() for a in jacobians("falling", [1, 1, 1], wrt).values())


@pytest.mark.parametrize("p", [[0, 0, 0], [0.5, 0.5, 0.5], [0.5, -0.5, 2], [0, 0, 3], [2, 2, 0.5]])
def test_a_kink_that_symmetric_cuts_miss_is_found(p):
    found = jacobians("threshold", p)["x"]
    assert_allclose(found, np.diag(np.abs(p) > 1), atol=1e-4)


@pytest.mark.slow
def test_a_failed_lane_can_be_masked():
    def total(p, mask):
        results = jax.vmap(lambda index: case(index, p, jnp.zeros(3)))(jnp.array([0, 3]))
        return jnp.where(results.success | ~mask, results.x.sum(1) + results.fun, 0).sum()

    slope = jax.jit(jax.grad(total))
    assert_allclose(slope(jnp.ones(3), jnp.array(True)), 1, atol=1e-6)
    assert np.isnan(slope(jnp.ones(3), jnp.array(False))).all()


def test_merged_cuts_give_nan():
    def solve(p):
        method = jb.ProximalBundle(capacity=2, metric="scalar")
        result = jb.minimize(
            CASES["threshold"], jnp.ones(3), (p,), convex=True, method=method, tol=1e-3
        )
        return (result.fun, result.x), result.success

    _, (value, x), success = jax.jvp(
        solve, [jnp.array([0.3, -0.5, 0.1])], [jnp.ones(3)], has_aux=True
    )
    assert success and np.isnan(value) and np.isnan(x).all()


def value(p, fun=CASES["shift"], **options):
    return jb.minimize(fun, jnp.zeros(3), (p,), **options).fun


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": jb.Subgradient()}, "no multipliers"),
        ({"fun": jb.oracle(lambda x, p: (0.0, x), host=True)}, "host oracle"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(jax.grad(lambda p: value(p, **options)), jnp.ones(3))


def test_second_derivatives_are_refused():
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(value), jnp.ones(3))


def test_a_solve_that_is_not_differentiated_pays_nothing():
    by_cuts = functools.partial(value, method=BUNDLE)
    assert "= lu " not in str(jax.make_jaxpr(by_cuts)(jnp.ones(3)))
    assert "= lu " in str(jax.make_jaxpr(jax.jacfwd(by_cuts))(jnp.ones(3)))


def test_the_gradient_of_a_large_value_builds_no_square_matrix():
    def large(p):
        return jb.minimize(CASES["shift"], jnp.zeros(3001), (p,), convex=True).fun

    assert "3001x3001" not in jax.jit(jax.grad(large)).lower(jnp.ones(3001)).as_text()


@pytest.mark.slow
def test_the_rounding_of_a_hessian_on_raw_columns_gives_no_wrong_derivative():
    def tilted(weight, a, y):
        def fun(w):
            return ((a @ w - y) ** 2).sum() + weight * w[0]

        return jb.minimize(fun, jnp.zeros(2), convex=True, method=BUNDLE).x

    rng = np.random.default_rng(0)
    years = 2000 + np.logspace(0.7, 3, 60)[:, None] * rng.normal(size=(60, 100))
    a, y = np.stack([0 * years + 1, years], 2).astype("float32"), rng.normal(size=(60, 100))
    with jax.enable_x64(False):
        found = np.asarray(jax.jit(jax.vmap(jax.jacfwd(tilted), (None, 0, 0)))(0.0, a, y))
    errors = np.abs(found / np.linalg.inv(-2 * a.astype(float).mT @ a)[:, 0] - 1).max(1)
    assert np.nanmax(errors) <= 0.01 and np.isnan(errors).mean() < 0.5
