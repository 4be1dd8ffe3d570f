"""Sums with a model for each term, against HiGHS on the undivided problem."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import jaxbundle as jb
from benchmarks import sums
from benchmarks.report import calls_to, relative_error

from .support import needs_data

M, PIECES, N = 10, 6, 4
X0 = np.zeros(N)


def draw(seed, m=M):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, PIECES // 2, N))
    return np.concatenate([A, -A], 1), rng.normal(size=(m, PIECES))


A, B = draw(0)


def terms(x, A=A, b=B):
    """Each is a maximum of planes. Its aux output marks the one that is active."""
    planes = A @ x - b
    return planes.max(1), jnp.arange(b.shape[1])[None] == planes.argmax(1)[:, None]


def by_hand(x, A=A, b=B, xp=np):
    planes = A @ x - b
    active = xp.eye(PIECES)[planes.argmax(1)]
    return (planes.max(1), active), xp.einsum("mp,mpn->mn", active, A)


def highs(A=A, b=B, box=(None, None), row=None):
    """The LP in x and an upper bound on each term. `row` is a normal with its limit."""
    m = len(A)
    rows, limits = np.c_[A.reshape(-1, N), -np.repeat(np.eye(m), PIECES, 0)], b.ravel()
    if row is not None:
        rows, limits = np.r_[rows, [np.r_[row[0], np.zeros(m)]]], np.r_[limits, row[1]]
    return linprog(
        np.r_[np.zeros(N), np.ones(m)], rows, limits, bounds=N * [box] + m * [(None, None)]
    )


def solve(fun=terms, args=(), **options):
    settings = {"convex": True, "has_aux": True, "recover_primal": True, "sum_terms": True}
    return jb.minimize(fun, X0, args, **settings | options)


def check(result, best, A=A, b=B):
    """The primal of this problem is the LP's multipliers: it cancels the slopes, at no gap."""
    assert result.success
    assert_allclose(result.fun, best, rtol=1e-6)
    assert result.primal.shape == b.shape and result.primal.min() >= 0
    assert_allclose(result.primal.sum(1), 1, atol=1e-9)
    assert_allclose(np.einsum("mp,mpn->n", result.primal, A), 0, atol=1e-5)
    assert_allclose(-(result.primal * b).sum(), best, rtol=1e-5)


@pytest.mark.parametrize(
    "fun",
    [terms, jb.oracle(functools.partial(by_hand, xp=jnp)), jb.oracle(by_hand, host=True)],
    ids=["autodiff", "supplied", "host"],
)
def test_each_kind_of_oracle(fun):
    result, lp = solve(fun), highs()
    check(result, lp.fun)
    assert_allclose(result.primal.ravel(), -lp.ineqlin.marginals, atol=1e-5)
    assert_array_equal(result.aux, terms(result.x)[1])
    assert 0 <= result.error < 1e-5 and np.abs(result.subgradient).max() < 1e-5


def test_nfev_is_the_number_of_calls_of_a_host():
    calls = []
    result = solve(jb.oracle(lambda x: calls.append(x) or by_hand(x), host=True))
    assert result.nfev == len(calls)


@pytest.mark.parametrize("calls", [1, 2, 4])
def test_the_certificate_holds_at_any_status(calls):
    result = solve(max_evals=calls)
    assert np.isfinite(result.error) == (calls > 1)
    for y in np.random.default_rng(1).normal(size=(50, N)):
        bound = result.fun + result.subgradient @ (y - result.x) - result.error
        assert by_hand(y)[0][0].sum() >= bound - 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(("m", "capacity"), [(1, None), (11, 12), (1001, None)])
def test_terms_are_grouped_as_the_bundle_needs(m, capacity):
    data = draw(1, m)
    result = solve(args=data, method=jb.ProximalBundle(capacity=capacity))
    check(result, highs(*data).fun, *data)
    assert max(np.size(entry) for entry in result.state.values()) < 40 * m * PIECES + 1000


def test_a_bundle_that_must_merge_keeps_the_primal_behind_its_certificate():
    rng = np.random.default_rng(7)
    A, b = rng.normal(size=(3, 40, 20)), rng.normal(size=(3, 40))
    options = {"has_aux": True, "recover_primal": True, "convex": True, "max_evals": 60}
    method = jb.ProximalBundle(capacity=12)
    result = jb.minimize(terms, np.zeros(20), (A, b), method=method, sum_terms=True, **options)
    assert (result.state["progress.method.model.bundle.cuts.spread"] > 0).any()
    assert_allclose(result.primal.sum(1), 1)
    assert_allclose(np.einsum("mp,mpn->n", result.primal, A), result.subgradient, atol=1e-12)


def test_bounds_and_a_linear_constraint_with_the_derivative_of_the_value():
    def least(b, upper, limit):
        row = jb.LinearConstraint(np.ones(N), upper=limit)
        return solve(args=(A, b), bounds=(-0.5, upper), constraints=row).fun

    lp = highs(box=(-0.5, 0.1), row=(np.ones(N), -0.3))
    value, slopes = jax.jit(jax.value_and_grad(least, (0, 1, 2)))(B, 0.1, -0.3)
    assert_allclose(value, lp.fun, rtol=1e-6)
    assert lp.ineqlin.marginals[-1] < 0 and lp.upper.marginals.sum() < 0
    assert_allclose(slopes[0].ravel(), lp.ineqlin.marginals[:-1], atol=1e-5)
    assert_allclose(slopes[1:], [lp.upper.marginals.sum(), lp.ineqlin.marginals[-1]], atol=1e-5)


@pytest.mark.parametrize("convex", [True, False])
def test_the_value_of_curved_groups_has_a_derivative_and_the_minimizer_none(convex):
    """The sum of the distances to points changes with each point along its direction from x."""
    points = np.random.default_rng(2).normal(size=(7, N))

    def median(points):
        options = {"convex": convex, "sum_terms": True, "method": jb.ProximalBundle(capacity=16)}
        result = jb.minimize(lambda x: jnp.linalg.norm(x[None] - points, axis=1), X0, **options)
        return result.fun, result.x

    (_, x), (d_value, d_x) = jax.jvp(median, (points,), (points**2,))
    directions = (points - x) / np.linalg.norm(points - x, axis=1)[:, None]
    assert_allclose(d_value, (directions * points**2).sum(), rtol=2e-3)
    assert np.isnan(d_x).all()


def test_a_nonlinear_constraint():
    ball = jb.NonlinearConstraint(lambda x: jnp.abs(x).max(), upper=0.05)
    result = solve(constraints=ball)
    assert result.success and result.violation < 1e-6
    assert_allclose(result.fun, highs(box=(-0.05, 0.05)).fun, rtol=1e-6)
    assert_allclose(result.primal.sum(1), 1)


def test_noise():
    rng, noise = np.random.default_rng(3), 1e-3

    def rough(x):
        (values, active), slopes = by_hand(x)
        return (values + rng.uniform(-1, 1, M) * noise / M, active), slopes

    result = solve(jb.oracle(rough, host=True), method=jb.ProximalBundle(noise=noise))
    assert result.success and terms(result.x)[0].sum() <= highs().fun + 3 * noise


def test_resume_and_history():
    whole = solve(history=True)
    resumed = solve(history=True, resume=solve(history=True, max_evals=3).state)
    # The shorter history makes another program, whose first three steps XLA may round otherwise.
    assert_allclose(resumed.history.value, whole.history.value, rtol=1e-12)
    assert_allclose(resumed.primal, whole.primal, rtol=0, atol=1e-12)
    assert_allclose(whole.history.value[0], terms(X0)[0].sum())
    with pytest.raises(ValueError, match="resume"):
        jb.minimize(lambda x: terms(x)[0].sum(), X0, convex=True, resume=whole.state)


@pytest.mark.parametrize("rule", ["none", "loop", "custom_vjp"])
@pytest.mark.parametrize("m", [2, M])
def test_either_mode_of_autodiff_is_used_as_the_function_allows(m, rule):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, g: (g,))

    def looped(x):
        return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, 2 * c[1]), (0, x / 2))[1]

    through, data = {"none": lambda x: x, "loop": looped, "custom_vjp": same}[rule], draw(4, m)
    check(solve(lambda x: terms(through(x), *data)), highs(*data).fun, *data)


def test_the_default_for_terms_is_the_bundle_in_many_variables_too():
    def solved(x0):
        return jb.minimize(lambda x: jnp.abs(x - 1), x0, sum_terms=True)

    assert any("ProximalBundle" in key for key in jax.eval_shape(solved, np.zeros(100)).state)


def test_a_pytree_in_single_precision():
    def fun(p):
        miss = p["a"][None] - np.float32([[1, 2], [3, 5], [9, 4]])
        slopes = {"a": np.sign(miss), "b": np.sign(p["b"] - 1) * np.ones(3)}
        return np.abs(miss).sum(1) + abs(p["b"] - 1), slopes

    x0 = {"a": np.zeros(2, np.float32), "b": np.float32(0)}
    result = jb.minimize(jb.oracle(fun, host=True), x0, convex=True, sum_terms=True)
    assert result.success and result.x["a"].dtype == np.float32
    assert_allclose([*result.x["a"], result.x["b"]], [3, 4, 1], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_sharded_terms_are_evaluated_where_they_lie(kind):
    mesh = jax.make_mesh((2,), ("d",), (kind,))
    data = jax.device_put((A, B), NamedSharding(mesh, P("d")))
    with jax.set_mesh(mesh):
        compiled = jax.jit(lambda *data: solve(args=data)).lower(*data).compile()
        check(jax.device_get(compiled(*data)), highs().fun)
    text = compiled.as_text()
    assert f"f64[{M // 2},{PIECES},{N}]" in text and f"f64[{M},{PIECES},{N}]" not in text


@pytest.mark.slow
@pytest.mark.parametrize("convex", [True, False])
def test_no_false_success_on_1000_random_sums(convex):
    """The optimum is planted: at x*, each term has a subgradient, and those add up to zero."""
    rng, count = np.random.default_rng(5), 1000
    A = rng.normal(size=(count, M, PIECES, N)) * 10 ** rng.uniform(-2, 2, (count, M, 1, 1))
    active = rng.random((count, M, PIECES)) < rng.uniform(0, 0.5, (count, 1, 1))
    active[..., 0] = True
    weights = active * rng.uniform(0.1, 1, active.shape)
    weights /= weights.sum(2, keepdims=True)
    A[:, 0] -= np.einsum("cmp,cmpn->cn", weights, A)[:, None]
    A *= 10 ** rng.uniform(-2, 2, (count, 1, 1, N)) * 10 ** rng.uniform(-2, 2, (count, 1, 1, 1))
    best = rng.normal(size=(count, N)) * 10 ** rng.uniform(-1, 2, (count, 1))
    levels = rng.normal(size=(count, M)) * 10 ** rng.uniform(-1, 3, (count, 1))
    heights = levels[..., None] - ~active * rng.exponential(size=active.shape)
    curves = rng.exponential(size=(count, M)) * (rng.random((count, 1)) < 0.5)

    def fit(A, best, heights, curves):
        def fun(x):
            return (A @ (x - best) + heights).max(1) + curves * ((x - best) ** 2).sum()

        result = jb.minimize(fun, X0, convex=convex, sum_terms=True, max_evals=500)
        return result.fun, result.success

    values, success = jax.jit(jax.vmap(fit))(A, best, heights, curves)
    assert relative_error(values, levels.sum(1))[success].max() <= 1e-5
    assert success.mean() >= 0.99


def _cancelling(x):
    """The sum is smooth, and slopes by 1 / 2 at the start."""
    return jnp.stack([jnp.abs(x[0]), x[0] / 2 - jnp.abs(x[0]), (x**2).sum() / 2])


def _hidden(x):
    """The terms look convex from every side but that on which the sum falls."""
    a, b = x[:2]
    fall = -3 * jnp.maximum(jnp.minimum(-a, b), 0) + (x**2).sum()
    return jnp.stack([jnp.abs(a) + a / 2, jnp.abs(b) + b / 2, fall])


@pytest.mark.parametrize("fun", [_cancelling, _hidden])
def test_without_convexity_subgradients_of_terms_prove_nothing(fun):
    starts = np.r_[np.zeros((1, N)), np.random.default_rng(6).normal(size=(30, N))]
    results = [jb.minimize(fun, x0, sum_terms=True) for x0 in starts]
    assert all(result.success for result in results)
    lowest = np.isclose([result.fun for result in results], -1 / 8, atol=1e-5)
    # The origin of `_hidden` is stationary too, and about one start in 150 ends there.
    assert lowest[0] and (~lowest).sum() <= (fun is _hidden)


def test_without_convexity_the_primal_is_that_of_the_sum():
    check(solve(convex=False), highs().fun)


def test_a_term_that_is_not_finite_makes_the_call_so():
    def walled(x, wall):
        values, active = terms(x)
        return values.at[3].add(jnp.where(jnp.abs(x).max() > wall, jnp.nan, 0)), active

    assert solve(walled, (-1.0,)).status == jb.Status.NOT_FINITE
    lp = highs()
    result = solve(walled, (1.2 * np.abs(lp.x[:N]).max(),), history=True)
    assert np.isnan(result.history.value[: result.nfev]).any()
    check(result, lp.fun)


def _supplied(values, slopes, host):
    return jb.oracle(lambda x: ((values, B), slopes), host=host)


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (lambda x: (x.sum(), B), {}, "sum_terms.*not a scalar"),
        (lambda x: (A @ x, B), {}, r"sum_terms.*shape \(10, 6\)"),
        (lambda x: (x[:0], B), {}, r"sum_terms.*shape \(0,\)"),
        (lambda x: (jnp.arange(M), B), {}, "sum_terms.*real floats"),
        (terms, {"has_aux": False, "recover_primal": False}, "sum_terms.*has_aux=True"),
        (lambda x: (terms(x)[0], B[0]), {}, "sum_terms.*aux of fun needs a leading axis of 10"),
        (_supplied(B[:, 0], X0, False), {}, "sum_terms.*subgradients.*leading axis of 10"),
        (_supplied(B[:, 0], X0, True), {}, "sum_terms.*subgradients.*leading axis of 10"),
        (_supplied(1.0, X0, True), {}, "sum_terms.*not a scalar"),
        (terms, {"method": jb.Subgradient()}, "Subgradient cannot honour sum_terms"),
        (terms, {"method": jb.ProximalBundle(metric="hessian")}, "cannot honour sum_terms"),
        (terms, {"sum_terms": 1}, "sum_terms must be True or False"),
    ],
)
def test_bad_input_is_named(fun, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(fun, **options)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", ["d05100", "d10200"])
def test_knapsack_duals_take_fewer_calls_than_conicbundle(name):
    dual = sums.knapsacks(name)
    result = dual.solve(True, recover_primal=True, history=True)
    assert result.success and calls_to(1e-6, result, dual.optimum) <= sums.KNAPSACKS[name][1]
    assert_allclose(result.primal.sum(0), 1, atol=1e-5)


@pytest.mark.slow
def test_terms_halve_the_calls_of_a_multicommodity_flow():
    dual = sums.multicommodity()
    apart, summed = dual.solve(True), dual.solve(False)
    assert apart.success and 2 * apart.nfev <= summed.nfev
    assert_allclose(apart.fun, dual.optimum, rtol=1e-6)
