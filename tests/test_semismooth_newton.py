"""`SemismoothNewton`, and the default that chooses it. Solves of one function share their code."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxbundle as jb
from benchmarks import composed
from jaxbundle import Status

from .support import saved_states

NEWTON = jb.SemismoothNewton()
SIZE = 80
newton = functools.partial(jb.minimize, method=NEWTON)


def lasso(x, a, y, weight):
    return jnp.sum((a @ x - y) ** 2) / 2 + weight * jnp.abs(x).sum()


def lasso_data(seed=0):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(40, SIZE))
    return a, a[:, :5].sum(1) + 0.1 * rng.normal(size=40), 2.0


def exact_lasso(a, y, weight):
    """From Clarabel's signs, checked by the optimality conditions."""
    x = cp.Variable(SIZE)
    cp.Problem(cp.Minimize(cp.sum_squares(a @ x - y) / 2 + weight * cp.norm1(x))).solve(cp.CLARABEL)
    kept, exact = np.abs(x.value) > 1e-6, np.zeros(SIZE)
    b = a[:, kept]
    exact[kept] = np.linalg.solve(b.T @ b, b.T @ y - weight * np.sign(x.value[kept]))
    assert (np.abs(a.T @ (a @ exact - y))[~kept] < weight).all()
    return exact


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_a_lassos_exact_zeros(seed):
    data = lasso_data(seed)
    result, exact = newton(lasso, np.zeros(SIZE), data), exact_lasso(*data)
    assert result.success and result.nfev < 80
    np.testing.assert_array_equal(result.x == 0, exact == 0)
    np.testing.assert_allclose(result.x, exact, atol=1e-5)
    assert result.fun == pytest.approx(float(lasso(result.x, *data)), rel=1e-14)
    floor = result.fun - result.error + result.subgradient @ (exact - result.x)
    assert result.error < 1e-5 and floor <= lasso(exact, *data) + 1e-12


def test_it_resumes_where_it_stopped():
    solve = functools.partial(newton, lasso, np.zeros(SIZE), lasso_data())
    whole, part = solve(), solve(max_evals=9)
    assert (part.status, part.nfev) == (Status.MAX_EVALS, 9)
    rest = solve(resume=part.state)
    assert rest.nfev == whole.nfev and (rest.x == whole.x).all()
    for state in saved_states("default_newton", lambda: part.state):
        assert solve(resume=state, method=None).fun == pytest.approx(float(whole.fun), rel=1e-6)


def test_a_tighter_tolerance_goes_on():
    solve = functools.partial(newton, lasso, np.zeros(SIZE), lasso_data())
    rough = solve(tol=1e-2)
    fine = solve(tol=1e-10, resume=rough.state)
    best = lasso(exact_lasso(*lasso_data()), *lasso_data())
    assert rough.success and fine.success and fine.fun - best < 1e-9 < rough.fun - best


def test_resume_takes_the_method_that_saved_the_state():
    method, cb2 = jb.ProximalBundle(metric="scalar", capacity=5), jb.problems.get("CB2")
    part = jb.minimize(cb2.fun, cb2.x0, method=method, max_evals=4)
    rest = jb.minimize(cb2.fun, cb2.x0, resume=part.state)
    assert rest.success and rest.state.keys() == part.state.keys()  # one key spells the options


def test_a_trend_filter_takes_banded_steps():
    y = 7 + np.cumsum(np.random.default_rng(0).normal(0, 0.012, 300))
    result = newton(
        lambda x: jnp.sum((x - y) ** 2) / 2 + 50 * jnp.abs(jnp.diff(x, 2)).sum(), y, history=True
    )
    assert result.success and result.fun == pytest.approx(0.263103, abs=1e-6)
    # Ten products find the bands, where conjugate gradients would take hundreds.
    assert result.state["progress.method.effort.products"] <= 10 * result.nfev < 2000
    assert np.nanmin(result.history.value) == pytest.approx(float(result.fun), rel=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 13, 21, 22])
def test_composed_programs_against_cvxpy(seed):
    for outcome in composed.outcomes(composed.program(seed), 3, seed, method=NEWTON):
        assert outcome.success and outcome.error < 1e-6 and not outcome.false_certificate


@pytest.mark.slow
def test_each_status_in_a_batch():
    def solve(slope, edge, lower):
        def fun(x):
            return jnp.abs(x - 1).sum() + slope * x[0] + 0 * jnp.log(edge - x[1])

        return jb.minimize(fun, np.zeros(3), method=NEWTON, bounds=(lower, 5.0))

    cases = {
        Status.CONVERGED: (0.5, 1.01, -np.inf),
        Status.UNBOUNDED: (2.0, 9.0, -np.inf),
        Status.NOT_FINITE: (0.5, 0.5, -np.inf),
        Status.INFEASIBLE: (0.5, 9.0, 6.0),
    }
    result = jax.jit(jax.vmap(solve))(*np.transpose(list(cases.values())))
    assert result.status.tolist() == list(cases)
    np.testing.assert_allclose(result.x[0], 1, atol=1e-6)
    assert 0.49 < result.x[2, 1] < 0.5


def test_float32_with_a_pytree_and_aux():
    a, y, weight = (np.float32(part) for part in lasso_data())

    def fun(x):
        w = jnp.append(x["first"], x["rest"])
        return lasso(w, a, y, weight), w

    x0 = {"first": np.float32(0), "rest": np.zeros(SIZE - 1, np.float32)}
    result, exact = newton(fun, x0, has_aux=True), exact_lasso(*lasso_data())
    assert result.success and result.fun.dtype == result.x["rest"].dtype == np.float32
    np.testing.assert_array_equal(result.aux == 0, exact == 0)
    np.testing.assert_allclose(result.aux, exact, atol=1e-3)


def test_missing_data_that_are_masked():
    y = np.where(np.arange(SIZE) % 3 == 0, np.nan, np.linspace(-2, 2, SIZE))
    result = newton(lambda x: jnp.nansum(jnp.abs(x - y)) + x @ x / 2, np.ones(SIZE))
    assert result.success
    np.testing.assert_allclose(result.x, np.clip(np.nan_to_num(y), -1, 1), atol=1e-3)


def test_a_nonlinear_constraint():
    a, y, weight = lasso_data()
    x = exact_lasso(a, y, weight)
    ball = jb.NonlinearConstraint(lambda x: jnp.abs(x).sum(), upper=np.abs(x).sum())
    result = newton(lambda x: lasso(x, a, y, 0.0), np.zeros(SIZE), constraints=ball)
    assert result.success and result.violation <= 1e-7
    assert result.fun == pytest.approx(float(lasso(x, a, y, 0.0)), abs=1e-6)


def test_a_concave_kink_is_no_minimum():
    result = jb.minimize(lambda x: (x**2 / 2 - jnp.abs(x)).sum(), np.zeros(4), method=NEWTON)
    assert not result.success or result.fun == pytest.approx(-2)
    assert result.error == np.inf


def test_an_envelope_may_not_leave_the_domain():
    problem = jb.problems.get("ActiveFaces", 100)
    result = jb.minimize(problem.fun, problem.x0, method=NEWTON)
    assert result.success and result.fun < 1e-6


def test_sharded_data():
    mesh = jax.make_mesh((2,), ("rows",), (AxisType.Explicit,))
    a, y, weight = lasso_data()
    data = jax.device_put((a, y), NamedSharding(mesh, P("rows")))

    def fun(x, a, y):
        """The lasso, with kinks on the sharded rows that cancel."""
        z = a @ x - y
        return lasso(x, a, y, weight) + (jnp.abs(z) - jax.nn.relu(z) - jax.nn.relu(-z)).sum()

    result = newton(fun, np.zeros(SIZE), data)
    assert result.success
    np.testing.assert_allclose(result.x, exact_lasso(a, y, weight), atol=1e-5)
    # So many variables take the Hessian's diagonal.
    solve = jax.jit(lambda *data: jb.minimize(fun, np.zeros(30 * SIZE), data, method=NEWTON).x)
    with jax.set_mesh(mesh):
        assert solve.eval_shape(jnp.tile(data[0], 30), data[1]).shape == (30 * SIZE,)


def test_prox_of_many_variables():
    x = np.linspace(-2, 2, SIZE)
    found = jb.prox(lambda y: jnp.abs(y).sum(), x, method=NEWTON)
    np.testing.assert_allclose(found, np.sign(x) * np.maximum(np.abs(x) - 1, 0), atol=1e-9)


def opaque(x):
    return lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1].sum()


@pytest.mark.parametrize(
    ("fun", "reason"), [(jb.oracle(lambda x: (x @ x, 2 * x)), "oracle"), (opaque, "while_loop")]
)
def test_it_says_why_it_cannot_read(fun, reason):
    with pytest.raises(ValueError, match=f"cannot read fun: .*{reason}.*ProximalBundle"):
        jb.minimize(fun, np.zeros(3), method=NEWTON)


def wavy(x):
    """It is not convex, which rules out `InteriorPoint`."""
    return (jnp.abs(x - 1) + jnp.cos(x) / 2).sum()


def test_the_default_takes_it_from_64_variables_on():
    result = jb.minimize(wavy, np.zeros(64))
    assert result.success and result.method == "SemismoothNewton" and result.nfev < 40
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("fun", "size", "options"),
    [
        (wavy, 63, {}),
        (jb.oracle(lambda x: (x @ x, 2 * x)), SIZE, {}),
        (lambda x: x[jnp.argmax(x)], SIZE, {}),
        (lambda x: (jax.nn.relu(x[:40]) @ x[40:] - 1) ** 2, SIZE, {}),
        (lambda x: jnp.abs(x - 1).reshape(8, -1).min(1).sum(), SIZE, {}),
        (jnp.abs, SIZE, {"sum_terms": True}),
        (lambda x: (jnp.abs(x).sum(), x), SIZE, {"has_aux": True, "recover_primal": True}),
    ],
)
def test_what_stays_with_the_bundle(fun, size, options):
    shapes = jax.eval_shape(lambda x: jb.minimize(fun, x, **options), np.ones(size))
    assert shapes.method == "ProximalBundle"


def test_a_negated_min_is_no_reason_for_the_bundle():
    def dual(x):
        return wavy(x) - 2 * (1 - x).reshape(8, -1).min(1).sum()

    assert (
        jax.eval_shape(lambda x: jb.minimize(dual, x), np.ones(SIZE)).method == "SemismoothNewton"
    )


def test_concave_kinks_stay_sharp():
    points = np.array([-3.0, -2.0, 2.0, 3.0, 4.0])

    def fun(centres):
        return ((points[:, None] - centres[None]) ** 2).min(1).sum()

    result = jb.minimize(fun, np.array([-0.2, 0.1]), method=NEWTON)
    assert result.success and result.nfev < 20
    np.testing.assert_allclose(result.x, [-2.5, 3], atol=1e-3)


def half_hidden(x, c):
    """|x - c|_1, with three kinks out of sight. Its least value is c[0]."""
    z = x - c
    return jnp.abs(z[3:]).sum() + (jnp.sign(z[:3]) * z[:3]).sum() + c[0]


@pytest.mark.slow
def test_the_bundle_goes_on_after_a_stall():
    c = np.random.default_rng(0).normal(size=64)
    solve = functools.partial(jb.minimize, half_hidden, np.zeros(64), (c,), history=True)
    alone, both = solve(method=NEWTON), solve()
    assert alone.status == Status.PRECISION_LIMIT
    assert both.method == "SemismoothNewton"
    assert both.success and both.fun == pytest.approx(c[0], abs=1e-6)
    np.testing.assert_array_equal(
        both.history.value[: alone.nfev], alone.history.value[: alone.nfev]
    )
    assert np.isfinite(both.history.value).sum() == both.nfev > alone.nfev
    part = solve(max_evals=int(alone.nfev) + 5)
    rest = solve(resume=part.state)
    assert part.status == Status.MAX_EVALS and rest.success and abs(rest.nfev - both.nfev) <= 2


@pytest.mark.slow
def test_a_stall_by_rounding_gives_the_bundle_few_calls(monkeypatch):
    monkeypatch.setattr("jaxbundle._run.relay._TRIAL", 20)
    y = np.float32(7 + np.cumsum(np.random.default_rng(0).normal(0, 0.012, 64)))

    def fun(x):
        return jnp.sum((x - y) ** 2) / 2 + 50 * jnp.abs(jnp.diff(x, 2)).sum()

    alone = newton(fun, y)
    both = jb.minimize(fun, y, resume=alone.state)  # the default goes on with the bundle
    assert both.method == "SemismoothNewton"
    assert both.status == Status.PRECISION_LIMIT and both.nfev == alone.nfev + 20
    assert jb.minimize(fun, y, resume=both.state).nfev == both.nfev


@pytest.mark.slow
def test_the_bundle_goes_on_under_a_gradient():
    def least(c):
        result = jb.minimize(half_hidden, np.zeros(64), (c,))
        return result.fun, result.state["then.begun"]

    gradient, begun = jax.jit(jax.grad(least, has_aux=True))(np.linspace(1, 2, 64))
    assert begun
    np.testing.assert_allclose(gradient, np.eye(64)[0], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("by_hand", [False, True])
def test_a_batch_over_devices(by_hand):
    mesh = jax.make_mesh((2,), ("lanes",))
    a, y, weight = lasso_data()
    ys = jax.device_put(np.stack([y, -y]), NamedSharding(mesh, P("lanes")))
    solve = jax.vmap(lambda y: jb.minimize(lasso, np.zeros(SIZE), (a, y, weight), method=NEWTON).x)
    if by_hand:
        solve = jax.shard_map(solve, mesh=mesh, in_specs=P("lanes"), out_specs=P("lanes"))
    exact = exact_lasso(a, y, weight)
    np.testing.assert_allclose(jax.jit(solve)(ys), [exact, -exact], atol=1e-5)
