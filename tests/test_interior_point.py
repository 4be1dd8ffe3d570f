"""`InteriorPoint`, and the default that chooses it."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog, lsq_linear

import jaxbundle as jb
from benchmarks import composed, hard_starts, programs
from benchmarks.report import relative_error
from jaxbundle import LinearConstraint as Linear
from jaxbundle import NonlinearConstraint as Nonlinear
from jaxbundle import Status

from .support import compilations, needs_data, saved_states

RNG = np.random.default_rng(0)
A, Y, WIDE = RNG.normal(size=(60, 6)), RNG.normal(size=60), RNG.normal(size=(20, 150))
FORM = A.T @ A / 60
ONES = np.ones(6)
solve = functools.partial(jb.minimize, convex=True, method=jb.InteriorPoint())


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def tol(request):
    with jax.enable_x64(request.param):
        yield 1e-7 if request.param else 1e-5


def misfit(x):
    return jnp.abs(A @ x - Y).sum()


def by_cvxpy(form, size):
    x = cp.Variable(size)
    value, *rules = form(x)
    return cp.Problem(cp.Minimize(value), rules).solve(cp.CLARABEL)


# A function, its options, and the same in cvxpy.
SPELLINGS = {
    "k largest of a norm and a budget": (
        lambda x: lax.top_k(jnp.abs(A @ x - Y), 5)[0].sum() + jnp.linalg.norm(x),
        {"constraints": Linear(ONES, 1, 1)},
        lambda x: (cp.sum_largest(cp.abs(A @ x - Y), 5) + cp.norm(x), cp.sum(x) == 1),
    ),
    "tube": (
        lambda x: jax.nn.relu(jnp.abs(A @ x - Y) - 0.5).sum(),
        {"bounds": (-0.1, None)},
        lambda x: (cp.sum(cp.pos(cp.abs(A @ x - Y) - 0.5)), x >= -0.1),
    ),
    "Huber": (
        lambda x: optax.huber_loss(A @ x, Y).sum(),
        {},
        lambda x: (cp.sum(cp.huber(A @ x - Y)) / 2,),
    ),
    "largest of quadratics": (
        lambda x: jnp.maximum(x @ FORM @ x - x[0], ((x - 1) ** 2).sum()),
        {},
        lambda x: (cp.maximum(cp.quad_form(x, FORM) - x[0], cp.sum_squares(x - 1)),),
    ),
    "balls": (
        lambda x: jax.nn.logsumexp(A @ x - Y) - x.sum(),
        {"constraints": [Nonlinear(jnp.linalg.norm, upper=1), Nonlinear(jnp.abs, upper=0.42)]},
        lambda x: (cp.log_sum_exp(A @ x - Y) - cp.sum(x), cp.norm(x) <= 1, cp.abs(x) <= 0.42),
    ),
    "entropy": (
        lambda x: (x * jnp.log(x)).sum() + x @ Y[:6],
        {"bounds": (0, None), "constraints": Linear(ONES, 1, 1)},
        lambda x: (x @ Y[:6] - cp.sum(cp.entr(x)), cp.sum(x) == 1),
    ),
    "masked pieces": (
        lambda x: jnp.where(Y > 0, jnp.abs(A @ x - Y), -jnp.inf).max() + 0.0 * jnp.abs(x).sum(),
        {},
        lambda x: (cp.norm_inf(A[Y > 0] @ x - Y[Y > 0]),),
    ),
    "missing data": (
        lambda x: jnp.nansum((A @ x - np.where(Y > 1, np.nan, Y)) ** 2) + jnp.abs(x).sum(),
        {},
        lambda x: (cp.sum_squares(A[Y <= 1] @ x - Y[Y <= 1]) + cp.norm1(x),),
    ),
    "undefined until the rows hold": (
        lambda x: x @ x - jnp.log(x.sum() - 1),
        {"constraints": Linear(ONES, lower=1)},
        lambda x: (cp.sum_squares(x) - cp.log(cp.sum(x) - 1),),
    ),
    "a column twice": (
        lambda x: misfit(x.at[5].set(0).at[0].add(x[5])),
        {},
        lambda x: (cp.norm1(A[:, :5] @ x[:5] - Y),),
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_against_cvxpy(name, tol):
    fun, options, form = SPELLINGS[name]
    result, best = solve(fun, np.zeros(6), **options), by_cvxpy(form, 6)
    assert result.success and abs(relative_error(result.fun, best)) <= 2 * tol
    assert result.x.dtype == jnp.result_type(float) and result.nit < 30
    assert result.error <= 10 * tol * (1 + abs(best)) and result.violation <= tol


@pytest.mark.parametrize("seed", [8, 20, 32, 38])
def test_composed_programs_on_raw_columns(seed, tol):
    for outcome in composed.outcomes(composed.harder(seed), 3, seed, method=jb.InteriorPoint()):
        assert outcome.success and outcome.error < 10 * tol and not outcome.false_certificate


@needs_data
@pytest.mark.parametrize("name", ["adlittle", "share2b", "sc205", "CVXQP1_S", "HS118"])
def test_public_programs(name, tol):
    program, best = programs.load(name)
    result = program.solve()
    assert result.success and abs(relative_error(result.fun, best)) <= tol and result.nit < 40


def test_a_wide_lasso_has_exact_zeros_and_exact_bounds(tol):
    def lasso(p):
        return ((WIDE @ p["w"] + p["b"] - Y[:20]) ** 2).sum() / 2 + jnp.abs(p["w"]).sum(), p["b"]

    x0, bounds = {"w": np.zeros(150), "b": 0}, (None, {"w": 0.125, "b": None})
    result = solve(lasso, x0, bounds=bounds, has_aux=True)
    w, prices = np.asarray(result.x["w"]), result.multipliers.bounds["w"]
    slopes = WIDE.T @ (WIDE @ w + result.x["b"] - Y[:20])
    assert result.success and result.aux == result.x["b"] and (w == 0.125).any()
    assert_array_equal(w == 0, np.abs(slopes) < 1 - 1e-4)
    assert_array_equal(w == 0.125, prices > 0)
    assert_allclose((slopes + prices + np.sign(w))[w != 0], 0, atol=1e-4)


def test_plain_least_squares_in_float32():
    rng = np.random.default_rng(1)
    a = rng.normal(size=(200, 80))
    y = a @ rng.normal(size=80) + 0.1 * rng.normal(size=200)
    with jax.enable_x64(False):
        result = jb.minimize(lambda x: ((a @ x - y) ** 2).sum(), np.zeros(80))
    assert result.success and result.nfev <= 3
    assert result.fun == pytest.approx(np.linalg.lstsq(a, y)[1][0], rel=1e-4)


def test_an_isotonic_fit_in_float32():
    y = 50 * np.log1p(np.arange(300)) + np.random.default_rng(0).integers(-50, 50, 300)
    rising = Linear(scipy.sparse.diags([-1.0, 1.0], [0, 1], (299, 300)), lower=0)
    with jax.enable_x64(False):
        result = jb.minimize(lambda x: jnp.abs(x - y).sum(), y, convex=True, constraints=rising)
    assert result.success and result.fun == pytest.approx(6822.2843, rel=1e-5)


@pytest.mark.parametrize("degree", [11, 13])
def test_a_valley_that_the_ridge_would_hide(degree):
    t = np.linspace(0, 1, 100)
    basis, y = np.vander(t, degree + 1), np.sin(19 * t)
    best = -linprog(
        -y, A_eq=np.linalg.qr(basis)[0].T, b_eq=np.zeros(degree + 1), bounds=(-1, 1)
    ).fun
    result = solve(lambda w: jnp.abs(basis @ w - y).sum(), np.zeros(degree + 1), tol=1e-5)
    assert result.success and result.fun == pytest.approx(best, rel=2e-5)


@pytest.mark.parametrize("wide", [False, True])
def test_a_slope_along_a_lost_direction_is_no_success(wide):
    """Two columns differ in the thirteenth digit, or in the seventh, and only that explains y."""
    rows = A[:20, 0], A[:20, 0] + (1e-7 if wide else 3e-13) * Y[:20]
    others = WIDE if wide else WIDE[:, :2]

    def fun(x):
        fitted = np.transpose(rows) @ x[:2] + others @ x[2:]
        return ((fitted - Y[:20]) ** 2).sum() + 1e3 * x[2:] @ x[2:]

    result = solve(fun, np.zeros(2 + others.shape[1]), tol=1e-2)
    assert not result.success or result.fun < 0.1


def test_weights_that_sum_to_1_only_in_float32_are_no_ray():
    """The dual of a transport problem, which is level along (1, ..., 1)."""
    rng = np.random.default_rng(1)
    (a, b), cost = (rng.dirichlet(np.ones(k)) for k in (6, 60)), np.abs(A)
    best = by_cvxpy(lambda x: [b @ cp.max(x[None] - cost, 1) - a @ x], 6)

    def dual(cost, total):
        return solve(lambda x: b @ (x - cost).max(1) - total * (a @ x), np.zeros(6))

    with jax.enable_x64(False):
        assert np.float32(a).sum(dtype=float) != np.float32(b).sum(dtype=float)
        result = dual(cost, np.float32(1))
        assert result.success and result.fun == pytest.approx(best, abs=3e-5)
        assert dual(cost, np.float32(1.0001)).status == Status.UNBOUNDED
        assert_allclose(jax.grad(lambda c: dual(c, 1.0).fun)(cost).sum(1), -b, atol=1e-4)


def test_a_variable_that_an_equality_holds_near_0_stays_there():
    row = Linear(np.ones(2), 1.001, 1.001)
    result = solve(lambda x: abs(x[1] - 5) - 3 * x[0], np.zeros(2), bounds=(-9, 1), constraints=row)
    assert result.success and result.x[1] == pytest.approx(0.001)


def test_what_cannot_be_rounded_is_no_success():
    """Raw years and their squares: the minimizer cancels seven digits."""
    year = 2000.0 + np.random.default_rng(1).integers(0, 30, 200)
    columns, y = np.c_[np.ones(200), year, year**2], 5 * (year - 2015) ** 2 + np.resize(Y, 200)
    with jax.enable_x64(False):
        result = solve(lambda w: jnp.abs(columns @ w - y).sum(), np.zeros(3))
    assert result.status == Status.PRECISION_LIMIT


def test_a_function_that_never_confirms_the_claim_does_not_use_up_the_calls():
    def fun(x, large):
        return (jnp.abs(x - 1).sum() + 0.01 + large) - large

    with jax.enable_x64(False):
        result = solve(fun, np.zeros(2), args=(np.float32(1e6),))
    assert result.status == Status.PRECISION_LIMIT and result.nfev < 200


def test_a_steep_corner_is_no_minimum():
    result = solve(lambda x: 100 + (x - jnp.sqrt(x)).sum(), np.array([1e-30, 1, 2]))
    assert result.success and result.fun == pytest.approx(99.25)


def test_an_inexact_relaxation_is_no_success():
    """The function falls with the kinks of `clip`, so their epigraphs promise too much."""

    def fun(x):
        return jnp.abs(3 * (A @ x - Y) - jnp.clip(3 * (A @ x - Y), -1, 1)).sum()

    best = by_cvxpy(lambda x: (cp.sum(cp.pos(3 * cp.abs(A @ x - Y) - 1)),), 6)
    assert solve(fun, np.zeros(6)).status == Status.PRECISION_LIMIT
    result = jb.minimize(fun, np.zeros(6), convex=True)
    assert result.success and result.state["then.begun"] and result.fun == pytest.approx(best)


VERDICTS = {
    "rows": (misfit, [Linear(ONES, lower=1.001), Linear(ONES, upper=1)], Status.INFEASIBLE),
    "infinity": (misfit, [Linear(ONES, lower=0), Linear(ONES, upper=-np.inf)], Status.INFEASIBLE),
    "equalities": (misfit, Linear([ONES, ONES], [1, 2], [1, 2]), Status.INFEASIBLE),
    "a ball": (jnp.sum, [Nonlinear(jnp.linalg.norm, upper=1), Linear(ONES, 3)], Status.INFEASIBLE),
    "a plane": (jnp.sum, (), Status.UNBOUNDED),
    "a ray": (lambda x: jnp.abs(x).sum() - 3 * x[0], Linear(ONES, 1, 1), Status.UNBOUNDED),
    "a far minimum": (lambda x: (1e-12 * x**2 - x).sum(), (), Status.CONVERGED),
    "a far limit": (lambda x: -x.sum(), Linear(ONES, upper=1e12), Status.CONVERGED),
    "a wall": (lambda x: misfit(x) + 0 * jnp.log(0.01 - x @ x), (), Status.NOT_FINITE),
}


@pytest.mark.parametrize("name", VERDICTS)
def test_verdicts(name):
    fun, constraints, status = VERDICTS[name]
    result = solve(fun, np.zeros(6), constraints=constraints)
    assert result.status == status and result.nit < 20


def test_redundant_equalities_that_rounding_makes_contradict():
    costs, margins = Y[:9].reshape(3, 3), np.array([0.1, 0.2, 0.7, 1 / 3, 1 / 3, 1 / 3])
    sums = np.r_[np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))]
    options = {"bounds": (0, None), "constraints": Linear(sums, margins, margins)}
    with jax.enable_x64(False):
        result = solve(lambda x: (costs * x).sum(), np.zeros((3, 3)), **options)
    best = linprog(costs.ravel(), A_eq=sums, b_eq=margins).fun
    assert result.success and result.fun == pytest.approx(best, abs=1e-6)


def test_the_oracle_sees_feasible_points_only_and_resumes():
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return misfit(x)

    rules = [Linear(ONES, 1, 1), Linear(A[:3], upper=-0.2)]
    options = {"bounds": (0, None), "constraints": rules, "history": "path"}
    whole = solve(fun, -ONES, **options)
    points, history = np.array(seen), whole.history
    assert whole.success and len(points) == whole.nfev > 3
    assert_array_equal(points, history.x[: whole.nfev])
    assert np.isnan(history.value[whole.nfev :]).all() and whole.nit > whole.nfev
    assert (np.diff(history.value[history.descent]) < 0).all()
    assert (points >= 0).all() and (points @ A[:3].T <= -0.2 + 1e-11).all()
    assert_allclose(points.sum(1), 1, atol=1e-11)
    part = solve(fun, -ONES, max_evals=3, **options)
    rest = solve(fun, -ONES, resume=part.state, **options)
    assert part.status == Status.MAX_EVALS and rest.nfev == whole.nfev
    assert_array_equal(rest.x, whole.x)


def test_the_saved_states_of_every_release_go_on():
    def fit(**options):
        rules = [Linear(ONES, 1, 1), Nonlinear(lambda x: jnp.abs(x).sum(), upper=1.1)]
        return solve(misfit, np.zeros(6), bounds=(-1, 1), constraints=rules, **options)

    with jax.enable_x64(False):
        for state in saved_states("InteriorPoint", lambda: fit(max_evals=4).state):
            rest = fit(resume=state)
            assert rest.success and rest.fun == pytest.approx(float(fit().fun), rel=1e-6)
            # A state of the present method goes on with its steps, and an older one starts anew.
            earlier = 0 if state["format_version"] == 4 else state["progress.nfev"]
            assert earlier < rest.nfev <= earlier + fit().nfev + 1


def test_a_tighter_tolerance_goes_on():
    def fun(x):
        return jnp.linalg.norm(A @ x - Y)

    rough, best = solve(fun, 9 * ONES, tol=0.03), np.linalg.lstsq(A, Y)[1][0] ** 0.5
    fine = solve(fun, 9 * ONES, tol=1e-11, resume=rough.state)
    assert rough.success and fine.success and fine.nfev > rough.nfev + 1
    assert fine.error < 1e-9 < rough.error and fine.fun - best < 1e-10


@pytest.mark.parametrize("method", [jb.InteriorPoint(), jb.ProximalBundle(), jb.SemismoothNewton()])
def test_multipliers_against_highs(method):
    rules = [Linear(A[:8], -0.5, 0.4), Linear(ONES), Linear(ONES, 0.3, 0.3), Linear(A[8:12], -0.1)]
    result = solve(
        lambda x: Y[:6] @ x, np.zeros(6), bounds=(-0.05, 0.15), constraints=rules, method=method
    )
    rows, limits = np.r_[A[:8], -A[:8], -A[8:12]], np.repeat([0.4, 0.5, 0.1], [8, 8, 4])
    peer = linprog(Y[:6], rows, limits, [ONES], [0.3], (-0.05, 0.15))
    upper, lower, last = np.split(-peer.ineqlin.marginals, [8, 16])
    wanted = upper - lower, [0], -peer.eqlin.marginals, -last
    for found, expected in zip(result.multipliers.constraints, wanted, strict=True):
        assert_allclose(found, expected, atol=1e-4)
    at_bounds = -peer.lower.marginals - peer.upper.marginals
    assert at_bounds.any() and (upper - lower).any()
    assert_allclose(result.multipliers.bounds, at_bounds, atol=1e-4)


def test_multipliers_keep_the_order_and_the_shapes_of_the_constraints():
    ball = Nonlinear(lambda x: -(x @ x).reshape(1, 1), lower=-1)
    options = {"constraints": [ball, Linear(np.eye(2), upper=[9, 0.6])]}
    result = solve(lambda x: -x.sum(), np.zeros(2), **options)
    assert_allclose(result.multipliers.constraints[0], [[-0.625]], atol=1e-4, strict=True)
    assert_allclose(result.multipliers.constraints[1], [0, 0.25], atol=1e-4)
    assert_array_equal(result.multipliers.bounds, [0, 0])
    assert solve(misfit, np.zeros(6)).multipliers is None
    stopped = solve(misfit, np.zeros(6), bounds=(0, 1), max_evals=2)
    assert np.isnan(stopped.multipliers.bounds).all()


def test_a_sparse_matrix_of_scipys_in_args():
    matrix = A * (A > 0)
    result = jb.minimize(
        lambda x, a: ((a @ x - Y) ** 2).sum(),
        ONES,
        (scipy.sparse.csr_matrix(matrix),),
        bounds=(0, 1),
    )
    assert result.success and result.method == "InteriorPoint"
    assert_allclose(result.x, lsq_linear(matrix, Y, (0, 1), "bvls").x, atol=1e-6)


def test_float64_inside_float32_in_any_order_of_transformations():
    """These columns defeat a factorization in float32."""
    basis, ys = np.vander(np.linspace(0, 1, 30), 6), np.float32(Y.reshape(2, 30))

    def fit(y, **options):
        result = jb.minimize(
            lambda w: jnp.abs(basis @ w - y).sum(), np.zeros(6), convex=True, **options
        )
        return jnp.where(result.success, result.fun, jnp.nan)

    with jax.enable_x64(False):
        alone = np.array([fit(y) for y in ys])
        nested = jax.vmap(jax.jit(lambda ys: lax.map(jax.jit(fit), ys)))(ys[None])[0]
        single = fit(ys[0], method=jb.InteriorPoint(dtype="float32"), tol=1e-4)
    assert nested.dtype == np.float32 and np.isfinite(alone).all()
    assert_allclose(nested, alone, rtol=1e-5)
    assert single == pytest.approx(alone[0], rel=1e-3)


def test_outside_jit_only_the_oracle_is_compiled():
    x0, rules = np.zeros(6), Linear(A[:5], -1, 1)
    with compilations() as names:
        result = jb.minimize(lambda x: misfit(2 * x), x0, constraints=rules, bounds=(0, 1))
    assert result.success and names == ["jit(ask)"]


@pytest.mark.parametrize(
    ("fun", "size", "reason"),
    [
        (jb.oracle(lambda x: (x @ x, 2 * x)), 4, "oracle"),
        (lambda x: jnp.linalg.norm(x.reshape(2, 2), "nuc"), 4, "singular values"),
        (lambda x: jnp.where(x > 1, x, x**2).sum(), 4, "branch"),
        (lambda x: jnp.where(x == 0, 1, x**2).sum(), 4, "compares"),
        (lambda x: jnp.abs(jnp.cumsum(x)).sum(), 10**6, "GB"),
    ],
)
def test_it_says_why_it_refuses(fun, size, reason):
    with pytest.raises(ValueError, match=f"InteriorPoint cannot .*{reason}"):
        solve(fun, np.zeros(size))


@pytest.mark.parametrize(
    ("fun", "options", "methods"),
    [
        (misfit, {"convex": True}, "InteriorPoint"),
        (misfit, {}, "InteriorPoint, then"),
        (lambda x: -jnp.minimum(A @ x, 1).min() + jax.nn.logsumexp(x), {}, "InteriorPoint, then"),
        (lambda x: optax.huber_loss(A @ x).sum(), {"convex": True}, "InteriorPoint, then"),
        (lambda x: jnp.sqrt(x @ FORM @ x) - x[0] / 9, {}, "InteriorPoint, then"),
        (lambda x: x @ x - misfit(x), {}, "ProximalBundle"),
        (lambda x: jnp.abs(x**2 - 1).sum(), {}, "ProximalBundle"),
        (misfit, {"convex": True, "constraints": Nonlinear(misfit, lower=99)}, "ProximalBundle"),
        (lambda x: jax.nn.relu(jnp.abs(jnp.tile(x, 500)) - 1).sum(), {}, "InteriorPoint, then"),
    ],
)
def test_what_the_default_chooses(fun, options, methods):
    result = jb.minimize(fun, ONES, max_evals=1, **options)
    assert result.method + ", then" * ("then.begun" in result.state) == methods


@pytest.mark.parametrize("transform", [lambda fun: fun, jax.jit], ids=["plain", "jit"])
def test_a_weight_that_proves_negative(transform):
    def least(weight):
        result = jb.minimize(lambda x: ((x - 1) ** 2).sum() + weight * jnp.abs(x).sum(), np.ones(2))
        return result.x, result.success, result.state["then.begun"]

    least = transform(least)
    for weight in (0.5, -0.5):
        x, success, begun = least(weight)
        assert success and begun == (weight < 0)
        assert_allclose(x, 1 - weight / 2, atol=1e-3)


@pytest.mark.slow
def test_a_start_in_a_corner_is_no_false_success():
    found = hard_starts.outcomes(jb.InteriorPoint(), "float32", 2000, families=["entropy"])
    assert not found.false.any() and found.success.all()


def test_a_curved_function_that_presses_on_an_upper_bound(tol):
    """The lower bound is far behind it, and so no steep corner."""
    result = solve(lambda x: jnp.exp(-x).sum() + jnp.abs(x[0]) / 9, np.zeros(2), bounds=(-1, 0.5))
    assert result.success and result.x.tolist() == [0.5, 0.5] and result.nit < 15


@pytest.mark.parametrize(
    ("entries", "rest", "method"),
    [
        (60, lambda u: u @ u, jb.InteriorPoint),
        (6, lambda u: u @ u, jb.SemismoothNewton),
        (6, lambda u: u.sum(), jb.InteriorPoint),
    ],
    ids=["indexing is slow", "a cheap function", "a linear program"],
)
def test_the_default_weighs_a_factorization(entries, rest, method):
    rows = np.random.default_rng(0).integers(0, 900, (6000, entries))

    def dual(prices):
        return rest(prices) - jnp.minimum(1 - prices[rows].sum(1), 0).sum()

    assert jb.minimize(dual, np.zeros(900), max_evals=1).method == method.__name__


def test_a_wide_box_does_not_start_it_up_an_exponential(tol):
    rng = np.random.default_rng(1)
    features = np.c_[np.ones(300), rng.uniform(18, 80, 300), rng.lognormal(10, 0.5, 300)]
    counts = rng.poisson(np.exp(features @ [-1, 0.02, 1e-5]))

    def poisson(w):
        return (jnp.exp(features @ w) - counts * (features @ w)).sum()

    boxed, open_ = (solve(poisson, np.zeros(3), bounds=(0, top)) for top in (100.0, np.inf))
    assert boxed.success and boxed.nfev < 30 and abs(relative_error(boxed.fun, open_.fun)) <= tol


def test_the_default_goes_on_from_an_infinite_curvature_at_the_start():
    def fun(x):
        return ((x - 2) ** 2).sum() + jnp.linalg.norm(x, 3)

    result = jb.minimize(fun, np.zeros(6), convex=True)
    assert result.success
    assert_allclose(result.x, 2 - 6 ** (1 / 3) / 12, atol=1e-3)
