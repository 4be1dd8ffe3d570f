"""The methods of Lemarechal 1989, against known optima, SciPy and the paper's own formulas."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxbundle as jb
from benchmarks import data, luksan_vlcek
from jaxbundle import CuttingPlane, Ellipsoid, RAlgorithm, Subgradient
from jaxbundle._core.problem import Box
from jaxbundle._methods.analytic_center import AnalyticCenter, centre
from jaxbundle._methods.epsilon_descent import EpsilonDescent, Projection, project
from jaxbundle._model import lowest
from jaxbundle._model.subproblem import Planes

from . import papers

STANDARD = ["CB2", "RosenSuzuki", "Shor", "Maxquad"]
FREE = [Ellipsoid(radius=10.0), RAlgorithm(), EpsilonDescent(), EpsilonDescent(conjugate=True)]
BOXED = [CuttingPlane(), AnalyticCenter()]
CALLS = 20_000


def kink_at_zero(x):
    """Autodiff gives the slope 0 at 0, where the slope is 1. The minimum is -1/4."""
    return jax.nn.relu(x[0]) - jax.nn.relu(-x[0]) + x[0] ** 2


def walled(x):
    return jnp.where(jnp.abs(x).max() < 1.5, jnp.abs(x[:3] - 1).sum(), jnp.nan)


def far_away(x):
    return jnp.abs(x[0] - 500) + jnp.abs(x[1] + 300)


EXTRA = {"kink": kink_at_zero, "walled": walled, "far": far_away}
NAMES = [name for name in STANDARD if name != "Shor" or data.available()] + ["Wolfe", *EXTRA]


def any_problem(x, index):
    """Every problem as one function of ten variables, so that a method compiles once."""

    def branch(name):
        if name in EXTRA:
            return EXTRA[name]
        problem = luksan_vlcek.get(name)
        return lambda x: problem.fun(x[: problem.x0.size])

    return jax.lax.switch(index, [branch(name) for name in NAMES], x)


def solve(method, name, x0=None, side=10.0, max_evals=CALLS):
    if name not in NAMES:
        pytest.skip(data.MISSING)
    x0 = luksan_vlcek.get(name).x0 if x0 is None else np.asarray(x0, float)
    return jb.minimize(
        any_problem,
        np.pad(x0, (0, 10 - x0.size)),
        (np.int32(NAMES.index(name)),),
        method=method,
        convex=True,
        bounds=(-side, side) if method in BOXED else None,
        max_evals=max_evals,
    )


def relative_error(result, name):
    optimum = luksan_vlcek.get(name).optimum
    return abs(result.fun - optimum) / (1 + abs(optimum))


@pytest.mark.slow
@pytest.mark.parametrize("name", STANDARD)
@pytest.mark.parametrize("method", FREE + BOXED, ids=repr)
def test_standard_problems(method, name):
    result = solve(method, name)
    assert result.success
    assert relative_error(result, name) <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", STANDARD[:3])
def test_subgradient_gets_near_and_claims_nothing(name):
    result = solve(Subgradient(), name)
    assert relative_error(result, name) <= 1e-2
    assert (result.status, result.nfev, result.error) == (jb.Status.MAX_EVALS, CALLS, np.inf)


@pytest.mark.parametrize("method", [*FREE, *BOXED, Subgradient()], ids=repr)
def test_a_wrong_first_cut_stops_nothing(method):
    assert solve(method, "kink", [0]).fun == pytest.approx(-0.25, abs=1e-6)


@pytest.mark.parametrize("method", FREE + BOXED, ids=repr)
def test_nan_outside_the_domain(method):
    result = solve(method, "walled", [0, -1, 0.5])
    assert result.success
    assert result.fun <= 1e-6


def test_ellipsoid_outgrows_a_wrong_radius():
    result = solve(FREE[0], "far", [0])
    assert result.success
    assert result.fun <= 1e-5


@pytest.mark.parametrize("method", BOXED, ids=repr)
def test_lower_bound_holds_at_every_exit_and_closes(method):
    optimum = luksan_vlcek.get("Maxquad").optimum
    results = [solve(method, "Maxquad", max_evals=calls) for calls in (1, 2, 15, 40, 80, CALLS)]
    bounds = np.array([result.fun - result.error for result in results])
    assert bounds[0] == -np.inf
    assert np.isfinite(bounds[1:]).all() and (np.diff(bounds) > 0).all()
    assert optimum - 1e-6 <= bounds[-1] <= optimum + 1e-7
    assert not results[-1].subgradient.any()


@pytest.mark.parametrize("method", BOXED, ids=repr)
def test_minimum_in_a_corner(method):
    result = solve(method, "far", [0])
    assert result.success
    assert result.fun == pytest.approx(780, rel=1e-7)


@pytest.mark.parametrize("method", BOXED, ids=repr)
def test_slopes_that_differ_by_sixteen_orders(method):
    result = solve(method, "Wolfe", side=100.0)
    assert result.success
    assert relative_error(result, "Wolfe") <= 1e-6


def test_a_traced_infinite_side_is_no_success():
    result = jax.jit(lambda side: solve(CuttingPlane(), "kink", [1], side))(jnp.inf)
    assert result.status == jb.Status.NOT_FINITE


def norms(x):
    return jnp.abs(x - jnp.array([1.0, -2.0])) @ jnp.array([1.0, 3.0]) + 5


def path(method, calls):
    result = jb.minimize(norms, [4.0, 3.0], method=method, max_evals=calls, history="path")
    return result, *(np.asarray(field)[: result.nfev] for field in result.history)


@pytest.mark.parametrize(
    ("method", "rule"),
    [
        (Subgradient(step=2.0), lambda k, f, g: 2 / (k + 1) ** 0.75),
        (Subgradient(rule="geometric", step=2.0, decay=0.9), lambda k, f, g: 2 * 0.9**k),
        (
            Subgradient(rule="polyak", optimum=5.0, relaxation=1.5),
            lambda k, f, g: 1.5 * (f - 5) / g,
        ),
    ],
    ids=["5.9", "5.10", "5.12"],
)
def test_step_rules(method, rule):
    result, values, _, x, slopes = path(method, 300)
    sizes = np.linalg.norm(slopes, axis=1)
    steps = (rule(np.arange(len(x)), values, sizes) / sizes)[:, None] * slopes
    np.testing.assert_allclose(x[1:], (x - steps)[:-1], atol=1e-9)
    assert result.success == (method.rule == "polyak")
    assert result.fun - 5 <= (1e-2 if method.rule == "diminishing" else 1e-6)


def test_a_refuted_optimum_is_no_success():
    result, *_ = path(Subgradient(rule="polyak", optimum=10.0, relaxation=1.5), 300)
    assert result.status == jb.Status.MAX_EVALS
    assert result.fun < 5.1


@pytest.mark.parametrize(
    ("method", "alpha", "beta", "t"),
    [
        (Ellipsoid(radius=10.0), 4 / 3, 2 / 3, 1 / 3),
        (Ellipsoid(radius=10.0, growth=1.0, contraction=0.5, step=0.6), 1, 0.5, 0.6),
    ],
    ids=["5.14b", "5.14a"],
)
def test_ellipsoid_follows_5_14(method, alpha, beta, t):
    result, _, _, x, slopes = path(method, 300)
    assert result.success and result.fun - 5 <= 1e-5
    matrix = 100 * np.eye(2)
    for k in range(19):
        d = -matrix @ slopes[k] / np.sqrt(slopes[k] @ matrix @ slopes[k])
        np.testing.assert_allclose(x[k + 1], x[k] + t * d, atol=1e-8)
        matrix = alpha * (matrix - beta * np.outer(d, d))


def test_r_algorithm_follows_5_16():
    _, _, _, x, slopes = path(RAlgorithm(dilation=2.0), 20)
    matrix, slope, dilations = np.eye(2), slopes[0], 0
    for k in range(19):
        d, move = -matrix @ slope, x[k + 1] - x[k]
        np.testing.assert_allclose(move / np.linalg.norm(move), d / np.linalg.norm(d), atol=1e-7)
        if slopes[k + 1] @ d >= 0:
            change = slopes[k + 1] - slope
            p = matrix @ change
            matrix = matrix - 0.75 * np.outer(p, p) / (p @ change)
            slope, dilations = slopes[k + 1], dilations + 1
    assert dilations >= 5


ROWS, TARGETS = np.split(np.random.default_rng(3).normal(size=(25, 21)), [20], axis=1)


def bent(x):
    return jnp.abs(ROWS[:, : x.size] @ x - TARGETS[:, 0]).sum() + x @ x / 2


def section_6_3(calls, method):
    """The paper leaves open the lengths of trials and what a small d is. The calls show them."""
    f, x, g = calls.f, calls.x, calls.g
    centre, by_distance = 0, method.locality == "distance"
    epsilon = np.linalg.norm(x[1] - x[0]) * (1 if by_distance else np.linalg.norm(g[0]) / 2)

    def weights():
        distances = np.linalg.norm(x[: calls.made] - x[centre], axis=1)
        return distances if by_distance else calls.cuts(centre)[1]  # (6.14)

    while True:
        slopes, p, w = g[: calls.made], weights(), cp.Variable(calls.made, nonneg=True)
        near = (p > epsilon * (1 + 1e-9)) @ w == 0 if method.conjugate else p @ w <= epsilon
        cost = cp.sum_squares(w @ slopes) / 2
        cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, near]).solve(**papers.ACCURATE)
        d = -w.value @ slopes
        v = -d @ d - (0 if method.conjugate else near.dual_value * epsilon)
        way, fallen = calls.next - x[centre], False
        if way @ d <= 0.9999 * np.linalg.norm(way) * np.linalg.norm(d):
            assert np.linalg.norm(d) < np.linalg.norm(g[centre]) / 2  # step b
            epsilon /= 10
            continue
        while True:
            t = np.linalg.norm(calls.next - x[centre]) / np.linalg.norm(d)
            k = calls.expect(centre, t * d)
            falls, turns = f[k] <= f[centre] + method.m1 * t * v, g[k] @ d >= method.m2 * v
            if turns and not falls and f[k] < f[centre] + 0.1 * t * v:
                calls.events.add("m1 decides")
            if falls and not turns and g[k] @ d >= 0.7 * v:
                calls.events.add("m2 decides")
            fallen |= falls
            if falls and turns:
                gain = np.linalg.norm(x[k] - x[centre]) if by_distance else f[centre] - f[k]
                least = epsilon if method.conjugate else epsilon / 2
                centre, epsilon = k, np.clip(2 * gain, least, 10 * epsilon)
                calls.events.add("descent")
                break
            if turns and not fallen and weights()[k] <= epsilon * (1 + 1e-9):
                calls.events.add("null")
                break


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"conjugate": True}, {"locality": "distance"}], ids=str)
def test_epsilon_descent_follows_6_3(options):
    method, events = EpsilonDescent(m1=0.4, m2=0.45, capacity=32, **options), set()
    for x0 in np.random.default_rng(0).normal(size=(3, 20)):
        result = jb.minimize(bent, x0, method=method, convex=True, history="path")
        assert result.success
        events |= papers.Calls(result, 25).follow(section_6_3, method)
    assert events == {"descent", "null", "m1 decides", "m2 decides"}


@pytest.mark.parametrize("method", BOXED, ids=repr)
def test_cutting_planes_follow_5_19_and_5_23(method):
    options = dict(convex=True, bounds=(-2, 3), history="path", max_evals=12)
    f, _, x, g = map(np.asarray, jb.minimize(bent, np.zeros(3), method=method, **options).history)
    # The cut at x0 only chooses the first step, and calls stay just inside the box.
    for k in range(2, 12):
        slopes, limits = g[1:k], (g * x).sum(1)[1:k] - f[1:k]
        if isinstance(method, CuttingPlane):
            rows, box = np.c_[slopes, -np.ones(k - 1)], [(-2, 3)] * 3 + [(None, None)]
            lowest = optimize.linprog([0, 0, 0, 1], rows, limits, bounds=box).fun
            assert (slopes @ x[k] - limits).max() == pytest.approx(lowest, abs=1e-5)
        else:
            y = cp.Variable(3)
            logs = cp.sum(cp.log(cp.hstack([f[:k].min() + limits - slopes @ y, y + 2, 3 - y])))
            best = cp.Problem(cp.Maximize(logs)).solve(cp.CLARABEL)
            y.value = x[k]
            assert logs.value == pytest.approx(best, abs=1e-4)


def covering_dual(prices, costs, matrix):
    """Minus the Lagrangian of: minimize costs @ z over z in [0, 1] with matrix @ z >= 1."""
    chosen = (costs < prices @ matrix).astype(prices.dtype)
    return -(costs @ chosen + prices @ (1 - matrix @ chosen)), chosen


@pytest.mark.parametrize(
    ("method", "upper", "accuracy"), [(Subgradient(), None, 1e-2), (CuttingPlane(), 3.0, 1e-6)]
)
def test_lagrangian_dual_with_its_primal(method, upper, accuracy):
    rng = np.random.default_rng(0)
    costs, matrix = rng.uniform(1, 2, 40), (rng.random((15, 40)) < 0.25) * 1.0
    optimum = optimize.linprog(costs, -matrix, -np.ones(15), bounds=(0, 1)).fun
    result = jb.minimize(
        covering_dual,
        np.zeros(15),
        (costs, matrix),
        method=method,
        convex=True,
        bounds=(0, upper),
        has_aux=True,
        recover_primal=True,
    )
    assert -result.fun == pytest.approx(optimum, rel=accuracy)
    assert costs @ result.primal == pytest.approx(optimum, rel=accuracy)
    assert (matrix @ result.primal).min() >= 1 - accuracy


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [RAlgorithm(), EpsilonDescent(capacity=4), EpsilonDescent(locality="distance")],
    ids=repr,
)
def test_nonconvex_function_under_vmap(method):
    crescent = luksan_vlcek.get("Crescent")
    starts = np.random.default_rng(0).normal(size=(8, 2))
    results = jax.vmap(lambda x0: jb.minimize(crescent.fun, x0, method=method))(starts)
    assert results.success.all()
    assert results.fun.max() <= crescent.optimum + 1e-6


def trap(x):
    """The function (3.3), which falls without limit along the negative first axis."""
    u, v = x
    cone = jnp.sqrt(3 * (u**2 + 2 * v**2))
    return jnp.where(jnp.abs(v) <= 2 * u, cone, (u + 4 * jnp.abs(v)) / np.sqrt(3))


def test_bundle_passes_the_kink_where_steepest_descent_stalls():
    value, gradient = jax.jit(trap), jax.jit(jax.grad(trap))
    x = start = np.array([2.0, 1.0])
    for _ in range(12):
        d = -np.linalg.norm(x) * np.asarray(gradient(x))
        x = x + d * optimize.brentq(lambda t, x=x, d=d: gradient(x + t * d) @ d, 0, 1, xtol=1e-15)
    np.testing.assert_allclose(x, start / 9**6, rtol=1e-6)
    assert value(x) > 0

    result = jb.minimize(trap, start)
    assert result.status == jb.Status.UNBOUNDED
    assert result.fun < -1e6


def random_planes(seed, count=12, size=4):
    rng = np.random.default_rng(seed)
    slopes, errors = rng.normal(size=(count, size)), rng.random(count)
    if seed % 2:  # degenerate: repeated planes and ties
        slopes, errors = np.round(slopes), np.round(errors)
    return slopes, errors


def test_linear_program_matches_highs():
    solve = jax.jit(lowest.solve)
    for seed in range(40):
        slopes, errors = random_planes(seed)
        room = Box(np.array([-1, 0, -30, 0.0]), np.array([2, 1, 0.5, 0.0]))
        planes = Planes(slopes, errors, np.ones(12, bool))
        vertex = solve(planes, room, lowest.first_basis(slopes[0], 0))
        limits = [*zip(*room, strict=True), (None, None)]
        best = optimize.linprog(np.eye(5)[4], np.c_[slopes, -np.ones(12)], errors, bounds=limits)
        slope = vertex.weights @ slopes
        dual = np.minimum(slope * room.lower, slope * room.upper).sum() - vertex.weights @ errors
        assert (slopes @ vertex.step - errors).max() == pytest.approx(best.fun, abs=1e-10)
        assert dual == pytest.approx(best.fun, abs=1e-10)


def test_analytic_centre_of_a_thin_simplex_is_its_centroid():
    scales = np.array([1e-6, 1, 1e6])
    rows, limits = np.vstack([-np.eye(3), 1 / scales]), np.eye(4)[3]
    found = centre(jnp.asarray(rows), jnp.asarray(limits), jnp.asarray(1e-6 * scales))
    np.testing.assert_allclose(found, scales / 4, rtol=1e-2)


@pytest.mark.parametrize("conjugate", [False, True])
def test_projection_matches_cvxpy(conjugate):
    solve = jax.jit(project, static_argnums=3)
    for seed in range(20):
        slopes, errors = random_planes(seed)
        slopes, errors[-1], epsilon = slopes + 0.5, 0, 0.02 + seed / 30
        guess = Projection(np.zeros(12), slopes[-1], 0.0, 0.0, 0.0, False)
        found = solve(Planes(slopes, errors, np.ones(12, bool)), epsilon, guess, conjugate)
        w = cp.Variable(12, nonneg=True)
        near = (errors > epsilon) @ w == 0 if conjugate else errors @ w <= epsilon
        best = cp.Problem(cp.Minimize(cp.sum_squares(w @ slopes)), [cp.sum(w) == 1, near])
        best.solve(solver="CLARABEL")
        assert found.error <= epsilon * (1 + 1e-12)
        assert found.slope @ found.slope == pytest.approx(best.value, rel=1e-3, abs=1e-7)


@pytest.mark.parametrize(
    ("make", "options", "name"),
    [
        (Ellipsoid, {}, "radius"),
        (Ellipsoid, {"radius": -1.0}, "radius"),
        (Ellipsoid, {"radius": 1.0, "contraction": 1.0}, "contraction"),
        (Ellipsoid, {"radius": 1.0, "growth": 0}, "growth"),
        (EpsilonDescent, {"locality": "near"}, "locality"),
        (Subgradient, {"rule": "constant"}, "rule"),
        (Subgradient, {"rule": "polyak"}, "optimum"),
        (Subgradient, {"optimum": 0.0}, "optimum"),
        (Subgradient, {"step": 0.0}, "step"),
        (Subgradient, {"decay": 1.0}, "decay"),
        (Subgradient, {"relaxation": 2.0}, "relaxation"),
        (RAlgorithm, {"dilation": 1.0}, "dilation"),
        (EpsilonDescent, {"m1": 0.5, "m2": 0.4}, "m2"),
        (EpsilonDescent, {"conjugate": 1}, "conjugate"),
        (CuttingPlane, {"capacity": 2}, "capacity"),
    ],
)
def test_bad_options_are_named(make, options, name):
    with pytest.raises(ValueError, match=name):
        make(**options)


@pytest.mark.parametrize(
    ("method", "options", "name"),
    [
        (CuttingPlane(), {"convex": True}, "bounds"),
        (AnalyticCenter(), {"convex": True}, "bounds"),
        (CuttingPlane(), {"bounds": (-1, 1)}, "convex=True"),
        (AnalyticCenter(), {"bounds": (-1, 1)}, "convex=True"),
        (CuttingPlane(capacity=3), {"bounds": (-1, 1), "convex": True}, "capacity"),
        (RAlgorithm(), {"bounds": (-1, 1)}, "bounds"),
    ],
)
def test_unfit_problems_are_refused(method, options, name):
    with pytest.raises(ValueError, match=name):
        jb.minimize(norms, [0.0, 0.0], method=method, **options)


def test_an_infinite_side_is_refused():
    with pytest.raises(ValueError, match="bounds"):
        CuttingPlane()._check_bounds(([np.zeros(2)], [np.array([1, np.inf])]))
