"""Linear and nonlinear constraints, against cvxpy, HiGHS and known optima.

Problems of one shape share a compiled solve, and `lax.switch` picks their functions.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax import lax

import jaxbundle as jb
from benchmarks import constrained
from benchmarks.report import relative_error
from jaxbundle import Status

INF = np.inf
LANES = 100
BUNDLE = jb.ProximalBundle()


def stack(problems):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def reference(objective, constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


def assert_solved(res, optimum, accuracy=1e-6):
    assert np.all(res.success)
    assert np.abs(relative_error(res.fun, optimum)).max() <= accuracy


def assert_calls_are_feasible(problems, res, rounding):
    """For a batch with its paths, relative to the terms of each row."""
    for *problem, path, nfev in zip(*problems, np.asarray(res.history.x), res.nfev, strict=True):
        p, x = constrained.Polyhedral(*problem), path[:nfev].astype(float)
        assert ((p.low <= x) & (x <= p.high)).all()
        size = (np.abs(x) + 1e-3 * np.abs(x).max()) @ np.abs(p.rows.T)
        excess = np.maximum(x @ p.rows.T - p.upper, p.lower - x @ p.rows.T)
        assert (excess <= rounding * size).all()


def solve_polyhedral(problems, **options):
    return constrained.solver(history="path", max_evals=400, **options)(problems)


@pytest.fixture(scope="module")
def family():
    return constrained.family(LANES, seed=1)


@pytest.mark.slow
def test_random_polyhedral_problems(family):
    problems, optima = family
    res = solve_polyhedral(problems)
    assert_solved(res, optima)
    assert_calls_are_feasible(problems, res, 1e-11)


def test_the_certificate_holds_at_feasible_points(family):
    problems, _ = family
    res = solve_polyhedral(problems)
    others = solve_polyhedral(problems._replace(slopes=-problems.slopes)).x
    values = jax.vmap(constrained.highest)(others, problems.slopes, problems.offsets)
    assert (
        values >= res.fun + (res.subgradient * (others - res.x)).sum(1) - res.error - 1e-9
    ).all()
    assert res.error.max() < 1e-5


def test_the_first_call_is_at_the_projection(family):
    problems, _ = family
    firsts = solve_polyhedral(problems).history.x[:, 0]
    for lane in (0, 1, 2, 3):
        p, x = constrained.Polyhedral(*(a[lane] for a in problems)), cp.Variable(8)
        below = np.isfinite(p.lower)
        rows = [p.rows @ x <= p.upper, p.rows[below] @ x >= p.lower[below]]
        distance = reference(cp.norm(x - p.x0), [*rows, x >= p.low, x <= p.high])
        assert np.linalg.norm(firsts[lane] - p.x0) == pytest.approx(distance, rel=1e-6)


def test_a_long_step_does_not_cross_a_row(family):
    """The cone has its tip at 0, where only an exact point is feasible up to rounding."""
    problems, _ = family
    rng = np.random.default_rng(0)
    rows = np.eye(10, 8) + 0.1 * rng.random((LANES, 10, 8))
    start = rng.normal(size=(LANES, 8)) * np.logspace(0, 6, LANES)[:, None]
    problems = problems._replace(
        slopes=rng.random((LANES, 12, 10)) @ rows,
        offsets=np.ones((LANES, 12)),
        rows=rows,
        lower=np.zeros((LANES, 10)),
        upper=np.full((LANES, 10), INF),
        low=np.full((LANES, 8), -INF),
        high=np.full((LANES, 8), INF),
        x0=np.where(np.arange(LANES)[:, None] % 2, start, -np.abs(start)),
    )
    res = solve_polyhedral(problems)
    assert_solved(res, 1.0)
    assert res.violation.max() < 1e-12


def test_an_empty_set_is_infeasible_and_leaves_other_lanes_alone(family):
    problems, optima = family
    p = jax.tree.map(np.copy, problems)
    p.lower[0, 0] = p.upper[0, 0] + 1  # crossed limits
    p.rows[1, 1], p.lower[1, 1], p.upper[1, 1] = p.rows[1, 0], *[p.upper[1, 0] + 1e-6] * 2
    p.lower[2, -1], p.upper[2, -1] = 1, 2  # on a row of zeros
    p.rows[3, 0], p.lower[3, 0], p.upper[3, 0] = 1, p.high[3].sum() + 0.1, INF  # beyond the box
    p.lower[4, 0] = p.upper[4, 0] = INF
    p.upper[5, 0] = -INF
    res = solve_polyhedral(p)
    assert (res.status[:6] == Status.INFEASIBLE).all() and (res.nfev[:6] == 0).all()
    values = np.einsum("lmn,ln->lm", p.rows, res.x)
    violations = np.maximum(values - p.upper, p.lower - values).max(1)
    np.testing.assert_allclose(res.violation[:6], violations[:6], rtol=1e-6)
    assert_solved(jax.tree.map(lambda a: a[6:], res), optima[6:])


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["lbfgs", "hessian"])
def test_other_metrics(family, metric):
    problems, optima = family
    res = solve_polyhedral(problems, method=jb.ProximalBundle(metric=metric))
    assert_solved(res, optima)
    assert_calls_are_feasible(problems, res, 1e-11)


@pytest.mark.slow
def test_float32(family):
    problems, optima = family
    problems = jax.tree.map(np.float32, problems)
    res = solve_polyhedral(problems)
    assert res.x.dtype == np.float32 and res.success.mean() >= 0.9
    assert (res.success | (res.status == Status.PRECISION_LIMIT)).all()
    assert np.abs(relative_error(res.fun, optima))[res.success].max() <= 1e-4
    assert_calls_are_feasible(problems, res, 2e-5)


@pytest.mark.slow
def test_many_variables_keep_their_bounds_out_of_the_qp():
    problems, optima = constrained.family(5, n=150)
    problems.lower[0, 0], problems.upper[0, 0] = 1e6, INF
    res = solve_polyhedral(problems, method=jb.ProximalBundle(metric="scalar", capacity=20))
    assert res.status[0] == Status.INFEASIBLE
    problems, res = jax.tree.map(lambda a: a[1:], (problems, res))
    assert_solved(res, optima[1:])
    assert_calls_are_feasible(problems, res, 1e-11)


def portfolio(rng):
    """The CVaR at 90 % of 60 scenarios, over a simplex with caps, with a floor on the mean."""
    returns = 0.05 * rng.normal(size=(60, 10)) + 0.02 * rng.random(10)
    rows = np.stack([np.ones(10), returns.mean(0), np.zeros(10)])
    lower, upper, x = np.array([1, returns.mean(), -INF]), np.array([1, INF, INF]), cp.Variable(10)
    simplex = [cp.sum(x) == 1, rows[1] @ x >= lower[1], x >= 0, x <= 0.2]
    optimum = reference(cp.sum_largest(-returns @ x, 6) / 6, simplex)
    return (np.int32(0), -returns, np.zeros(60), rows, lower, upper, 0.0, 0.2), optimum


def l1_fit(rng):
    a, rows, limits = rng.normal(size=(60, 10)), rng.normal(size=(3, 10)), rng.normal(size=3)
    y, x = a @ rng.normal(size=10) + rng.standard_t(3, 60), cp.Variable(10)
    optimum = reference(cp.norm1(a @ x - y), [rows @ x == limits])
    return (np.int32(1), a, y, rows, limits, limits, -INF, INF), optimum


def loss(x, kind, a, y):
    return lax.switch(kind, [lambda r: jnp.sort(r)[-6:].mean(), lambda r: abs(r).sum()], a @ x - y)


def solve_linear(kind, a, y, rows, lower, upper, low, high):
    constraint = jb.LinearConstraint(rows, lower, upper)
    return jb.minimize(
        loss,
        np.zeros(10),
        (kind, a, y),
        method=BUNDLE,
        convex=True,
        bounds=(low, high),
        constraints=constraint,
    )


@pytest.mark.slow
def test_portfolios_and_fits_match_cvxpy_alone_and_under_vmap():
    rng = np.random.default_rng(0)
    problems, optima = zip(*[make(rng) for make in (portfolio, l1_fit) * 5], strict=True)
    batch = stack(problems)
    for lane, optimum in enumerate(optima):
        assert_solved(jax.jit(solve_linear)(*(a[lane] for a in batch)), optimum)
    res = jax.vmap(solve_linear)(*batch)
    assert_solved(res, np.array(optima))
    assert res.violation.max() < 1e-10


C = np.array([1.0, -2, 2, 4])  # of length 5
# Rosen-Suzuki: the objective and three constraints are SQUARES @ x^2 + LINEAR @ x - LEVELS.
SQUARES = np.array([[1.0, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
LINEAR = np.array([[-5.0, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
LEVELS = np.array([8.0, 10, 5])
OBJECTIVES = {
    "linear": lambda x: C @ x,
    "rosen-suzuki": lambda x: SQUARES[0] @ x**2 + LINEAR[0] @ x,
    "l1": lambda x: abs(x - C).sum(),
    "quartic": lambda x: ((x - C) ** 2).sum() ** 2,
    "shifted": lambda x: C @ x + 5,
    "constant": lambda x: 0 * x[0],
}
CONSTRAINTS = {
    "square": lambda x: jnp.full(3, x @ x),
    "rosen-suzuki": lambda x: SQUARES[1:] @ x**2 + LINEAR[1:] @ x,
    "l1": lambda x: jnp.full(3, abs(x).sum()),
    "two balls": lambda x: jnp.stack([jnp.linalg.norm(x - 3), jnp.linalg.norm(x + 3), 0.0]),
    "sphere and plane": lambda x: jnp.stack([x @ x, x[0], 0.0]),
    "exp": lambda x: jnp.full(3, jnp.exp(x).sum()),
}
NEAR = np.array([0.1, -0.2, 0.6, 0.1])
# A start, and the units of the objective and of the constraints.
SETTINGS = [
    (0 * NEAR, 1, 1),
    (NEAR, 1, 1),
    (1e-7 * NEAR, 1, 1),
    (30 * NEAR, 1, 1),
    (NEAR, 1e6, 1),
    (NEAR, 1e-6, 1),
    (NEAR, 1, 1e6),
    (NEAR, 1, 1e-6),
]


def curved(objective, constraint, lower, upper, x0=NEAR, f_unit=1, c_unit=1):
    kinds = np.array([list(OBJECTIVES).index(objective), list(CONSTRAINTS).index(constraint)])
    return kinds, np.full(3, lower, float), np.full(3, upper, float), x0, 1.0 * f_unit, 1.0 * c_unit


@jax.jit
def solve_curved(kinds, lower, upper, x0, f_unit, c_unit):
    constraint = jb.NonlinearConstraint(
        lambda x: c_unit * lax.switch(kinds[1], list(CONSTRAINTS.values()), x),
        c_unit * lower,
        c_unit * upper,
    )
    return jb.minimize(
        lambda x: f_unit * lax.switch(kinds[0], list(OBJECTIVES.values()), x),
        x0,
        method=BUNDLE,
        convex=True,
        constraints=constraint,
    )


@pytest.mark.slow
def test_a_ball_and_rosen_suzuki_match_cvxpy_alone_and_under_vmap():
    x, problems, optima = cp.Variable(4), [], []
    for size in (0.5, 1, 2, 4):
        problems += [
            curved("l1", "square", -INF, size**2),
            curved("rosen-suzuki", "rosen-suzuki", -INF, size * LEVELS),
        ]
        values = SQUARES @ x**2 + LINEAR @ x
        optima += [
            reference(cp.norm1(x - C), [cp.norm(x) <= size]),
            reference(values[0], [values[1:] <= size * LEVELS]),
        ]
    for problem, optimum in zip(problems, optima, strict=True):
        assert_solved(solve_curved(*problem), optimum)
    res = jax.vmap(solve_curved)(*stack(problems))
    assert_solved(res, np.array(optima))
    assert res.violation.max() <= 1.01e-7


@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (("linear", "square", -INF, 1), -5),
        (("linear", "square", -INF, 1e6), -5e3),
        (("linear", "square", 1, 1), -5),
        (("linear", "l1", -INF, 2), -8),
        (("linear", "sphere and plane", [1, 0, 0], [1, 0, 0]), -(24**0.5)),
        (("rosen-suzuki", "rosen-suzuki", -INF, LEVELS), -44),
        (("quartic", "square", -INF, 1), 256),
        (("l1", "square", -INF, 100), 0),
        (("constant", "l1", -INF, 0.1), 0),
    ],
)
def test_known_optima_from_any_start_and_in_any_units(problem, optimum):
    for x0, f_unit, c_unit in SETTINGS:
        res = solve_curved(*curved(*problem, x0, f_unit, c_unit))
        assert res.success and abs(relative_error(res.fun / f_unit, optimum)) <= 1e-6
        values = np.asarray(CONSTRAINTS[problem[1]](res.x))
        excess = np.maximum(values - problem[3], problem[2] - values).max()
        assert excess <= 1e-6 * (1 + np.max(problem[3]))


@pytest.mark.parametrize(
    ("problem", "least"),
    [
        (("linear", "square", -INF, -1), 1),
        (("l1", "two balls", -INF, 1), 5),
        (("l1", "two balls", -INF, 5.999), 0.001),
        (("l1", "exp", -INF, -1), 1),
        (("linear", "square", 2, 1), 0.5),
    ],
)
def test_an_empty_nonlinear_set_is_infeasible(problem, least):
    for x0, f_unit, c_unit in SETTINGS:
        res = solve_curved(*curved(*problem, x0, f_unit, c_unit))
        assert res.status == Status.INFEASIBLE
        assert res.violation / c_unit == pytest.approx(least, rel=1e-3)


def test_an_optimal_value_of_zero():
    for x0, _, c_unit in SETTINGS:
        assert_solved(solve_curved(*curved("shifted", "square", -INF, 1, x0, 1, c_unit)), 0)


def test_unbounded_within_the_constraints():
    res = solve_curved(*curved("linear", "sphere and plane", -INF, [INF, 1, INF]))
    assert res.status == Status.UNBOUNDED


def test_scipy_objects_of_both_kinds_on_a_pytree():
    """Problem 71 of Hock and Schittkowski, with its bound on the first variable as a row."""

    def fun(v):
        return v["a"] * v["b"][2] * (v["a"] + v["b"][:2].sum()) + v["b"][1]

    constraints = [
        scipy.optimize.LinearConstraint(scipy.sparse.csr_array(np.eye(1, 4)), 1, 5),
        scipy.optimize.NonlinearConstraint(lambda v: v["a"] * v["b"].prod(), 25, INF),
        scipy.optimize.NonlinearConstraint(lambda v: v["a"] ** 2 + v["b"] @ v["b"], 40, 40),
    ]

    def solve(**options):
        start = {"a": 0.0, "b": np.array([5.0, 5, 1])}
        return jb.minimize(fun, start, bounds=(0, 5), constraints=constraints, **options)

    res = solve()
    assert_solved(res, 17.0140173)
    assert res.violation <= 1.01e-7
    early = solve(max_evals=1)
    assert early.status == Status.MAX_EVALS and early.violation == pytest.approx(12)


@pytest.mark.parametrize(
    ("constraints", "error", "match"),
    [
        (sum, TypeError, "constraints must be"),
        ({"fun": sum}, ValueError, "type 'eq' or 'ineq', not None"),
        ({"type": "le", "fun": sum}, ValueError, "type 'eq' or 'ineq', not 'le'"),
        ({"type": "eq"}, TypeError, "callable fun"),
        ({"type": "eq", "fun": sum, "arg": (1,)}, ValueError, "the key 'arg'"),
        ({"type": "eq", "fun": jnp.dot, "args": np.ones(2)}, TypeError, r"Write \(value,\)"),
        ({"type": "eq", "fun": lambda x: np.abs(x)}, TypeError, "Write jnp.abs"),
        (jb.LinearConstraint(np.ones(3), 0), ValueError, "one column for each"),
        (jb.LinearConstraint([1, np.nan], 0), ValueError, "A has an entry"),
        (jb.LinearConstraint("A", 0), TypeError, "arrays of numbers"),
        (jb.LinearConstraint(np.eye(2), [0, 0, 0]), ValueError, "does not fit"),
        (jb.LinearConstraint(np.eye(2), np.nan), ValueError, "NaN limit"),
        (jb.NonlinearConstraint(3.0, 0), TypeError, "callable"),
        (jb.NonlinearConstraint(jnp.sin, [0, 0, 0]), ValueError, "does not fit"),
    ],
)
def test_bad_constraints_are_named(constraints, error, match):
    with pytest.raises(error, match=match) as caught:
        jb.minimize(jnp.sum, np.zeros(2), constraints=constraints)
    assert "constraints" in str(caught.value)


def test_a_method_without_constraints_refuses_them():
    with pytest.raises(ValueError, match="cannot honour constraints"):
        constraint = jb.LinearConstraint([1, 1], 0)
        jb.minimize(jnp.sum, np.zeros(2), method=jb.Subgradient(), constraints=constraint)
