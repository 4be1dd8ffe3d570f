"""VariableMetricBundle and QuasiNewtonProximal.

All problems are branches of one function of ten variables, so each method compiles once.
"""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxbundle as jb
from benchmarks import data, luksan_vlcek
from jaxbundle import QuasiNewtonProximal, VariableMetricBundle, problems
from jaxbundle._core.problem import Answer, Problem
from jaxbundle._core.variables import Layout

from . import papers

N = 10
TOL = 1e-7
RNG = np.random.default_rng(0)
A, Z = RNG.normal(size=(30, N)), RNG.normal(size=N)


def _l1(x):
    return jnp.abs(A @ (x - Z)).sum() + 1


def _log_cosh(x):
    return jnp.logaddexp(A @ (x - Z), A @ (Z - x)).sum()


def _quartic(x):
    squares = (A[:6, :4] @ x) ** 2
    return (squares + squares**2).sum()


NONSMOOTH = [problems.get(name) for name in ("CB2", "DEM", "Mifflin1", "RosenSuzuki", "Maxquad")]
NONSMOOTH += [problems.Problem("L1", _l1, np.zeros(N), 1.0, True)]
NONSMOOTH += [luksan_vlcek.get("Shor")] if data.available() else []
SMOOTH = [
    problems.Problem("LogCosh", _log_cosh, np.zeros(N), 30 * np.log(2), True),
    problems.Problem("Quartic", _quartic, np.array([1.0, -2, 3, 1]), 0.0, True),
]
FAR = problems.Problem("Far", lambda x: jnp.abs(x - 1e11).sum() + 1e11, np.zeros(2), 1e11, True)
ALL = {problem.name: problem for problem in [*NONSMOOTH, *SMOOTH, FAR, problems.get("Crescent")]}

BUNDLES = [
    VariableMetricBundle(update=update, pair=pair, curved_search=search)
    for update, pair, search in itertools.product(
        ("diagonal", "bfgs", "sr1", "shor"), ("objective", "model"), (True, False)
    )
]
PROXIMALS = [
    QuasiNewtonProximal(pattern=pattern, update=update)
    for pattern, update in itertools.product((1, 2, 3), ("bfgs", "dfp", "psb"))
]
DEFAULTS = [VariableMetricBundle(), QuasiNewtonProximal()]


def label(value):
    options = [v for v in getattr(value, "__dict__", {}).values() if v is not None]
    return "-".join(map(str, options)) or None


def objective(x, index):
    return lax.switch(index, [lambda x, p=p: p.fun(x[: p.x0.size]) for p in ALL.values()], x)


def solve(method, name, convex=True, tol=TOL, shift=0.0):
    """The result and its relative error."""
    problem = ALL[name]
    x0 = np.pad(np.asarray(problem.x0) + shift, (0, N - problem.x0.size))
    args = (np.int32(list(ALL).index(name)),)
    res = jb.minimize(
        objective, x0, args, method=method, convex=convex, tol=tol, max_evals=5000, history="path"
    )
    return res, float(res.fun - problem.optimum) / (1 + abs(problem.optimum))


# The scope runs a method's tests in a row, while the cache still holds its compiled step.
@pytest.mark.slow
@pytest.mark.parametrize("method", BUNDLES + PROXIMALS, ids=label, scope="module")
def test_every_combination_solves_small_convex_problems(method):
    smooth_only = isinstance(method, QuasiNewtonProximal) and method.pattern == 3
    for problem in SMOOTH if smooth_only else SMOOTH + NONSMOOTH:
        res, error = solve(method, problem.name)
        assert res.success and abs(error) <= 1e-5, (problem.name, res)


@pytest.mark.parametrize("name", ["CB2", "RosenSuzuki", "Shor", "Maxquad"])
@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize("method", DEFAULTS, ids=label)
def test_defaults_solve_the_standard_problems(method, convex, name):
    if name not in ALL:
        pytest.skip(data.MISSING)
    res, error = solve(method, name, convex)
    assert res.success and abs(error) <= 1e-5


@pytest.mark.parametrize("method", DEFAULTS, ids=label)
def test_defaults_solve_a_nonconvex_problem(method):
    res, error = solve(method, "Crescent", convex=False)
    assert res.success and abs(error) <= 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("method", BUNDLES + PROXIMALS, ids=label, scope="module")
def test_a_lower_trial_refutes_a_stop(method):
    """The slope is tiny beside f, so the stopping test passes at x0 until the centre moves."""
    res, error = solve(method, "Far", tol=1e-5)
    assert res.success and error <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", PROXIMALS[-3:], ids=label)
def test_pattern_3_reports_no_false_success_at_a_kink(method):
    runs = [solve(method, p.name, shift=shift) for p in NONSMOOTH for shift in (0.0, 1.7)]
    errors = [error for res, error in runs if res.success]
    assert len(errors) >= len(runs) / 2 and max(errors) <= 100 * TOL


@pytest.mark.parametrize(
    "method", [*DEFAULTS, QuasiNewtonProximal(pattern=1), QuasiNewtonProximal(pattern=3)], ids=label
)
def test_certificate_is_a_minorant(method):
    res, _ = solve(method, "L1", tol=1e-2)
    points = Z + np.logspace(-4, 1, 200)[:, None] * np.random.default_rng(1).normal(size=(200, N))
    bound = res.fun + (points - res.x) @ res.subgradient - res.error
    assert np.isfinite(res.error)
    assert (jax.vmap(_l1)(points) >= bound - 1e-10).all()


def test_pattern_3_with_bfgs_converges_superlinearly_by_the_step_2():
    """Theorems 4.6 and 4.8 of Bonnans et al. 1995. The minimizer is 0."""
    res, _ = solve(QuasiNewtonProximal(pattern=3), "Quartic", tol=1e-40)
    path, ends = np.asarray(res.history.x)[:, :4], np.flatnonzero(res.history.descent)
    errors = np.linalg.norm(path[ends], axis=1)
    near = (errors < 1e-2) & (errors > 1e-20)  # the theorems are local
    ends, errors = ends[near], errors[near]
    ratios = errors[1:] / errors[:-1]
    early, middle, late = (np.exp(np.log(part).mean()) for part in np.array_split(ratios, 3))
    assert early > 2 * middle > 4 * late
    assert late < 0.01
    old, proximal, new = path[ends[-6:-1]], path[ends[-5:] - 1], path[ends[-5:]]
    misses = np.linalg.norm(old + 2 * (proximal - old) - new, axis=1)
    assert (misses <= 1e-9 * np.linalg.norm(old, axis=1)).all()


# As many calls as the bundle holds, so that no cut has been evicted.
FOLLOWED = 16


def shortening(decrease, gain):
    return np.clip(decrease / (2 * (decrease + max(-gain, 0))), 0.1, 0.5)


def proximal_bundle(calls):
    """Hiriart-Urruty and Lemarechal (1993), chapter XV, which leaves t open."""
    centre = 0
    while True:
        M = papers.fitted_metric(*calls.cuts(centre), norm(calls.next - calls.x[centre]))
        d, decrease = papers.proximal_step(*calls.cuts(centre), M)
        k = calls.expect(centre, d)
        assert calls.descent[k] == (calls.f[k] <= calls.f[centre] - 0.03 * decrease)
        centre = k if calls.descent[k] else centre
        calls.events.add("descent" if calls.descent[k] else "null")


def test_the_plain_bundle_method_takes_the_steps_of_the_book():
    res, _ = solve(jb.ProximalBundle(metric="scalar"), "RosenSuzuki", shift=1.7)
    assert papers.Calls(res, 10, rough=2).follow(proximal_bundle) == {"descent", "null"}


def algorithms_3_1_and_6_3(calls, method):
    f, x, g = calls.f, calls.x, calls.g
    M, centre, depth, descents = calls.first_metric(), 0, None, 0
    t, low, high = 1, 0, np.inf
    guarded = not (method.curved_search and method.pair == "objective")
    while True:
        slopes, errors = calls.cuts(centre)
        if guarded and depth and not low:  # (17)
            slopes, errors = np.vstack([slopes, 0 * g[0]]), np.append(errors, depth)
        d, decrease = papers.proximal_step(slopes, errors, M / t)
        used = t
        if len(errors) > calls.made:
            used *= 1 - papers.multipliers(slopes, errors, M / t)[-1]
        k = calls.expect(centre, d)
        d = x[k] - x[centre]
        delta, gain = decrease - d @ M @ d / (2 * used), f[centre] - f[k]
        descent = gain >= 0.1 * delta
        if method.curved_search:  # Algorithm 6.4
            if descent and g[k] @ d < -0.5 * delta and d @ M @ d / used > 0.1 * decrease:
                low, descent = used, False
                t = 4 * low if high == np.inf else np.sqrt(low * high)
                calls.events.add("longer")
            elif not descent and (low or gain + g[k] @ d > 10 * delta):
                high = used
                t = np.sqrt(low * high) if low else used * shortening(decrease, gain)
                calls.events.add("shorter")
            else:
                low, high = 0, np.inf
        assert calls.descent[k] == descent
        if not descent:
            continue

        M, t, descents = M / t, 1, descents + 1
        if method.pair == "objective":
            v = g[k] - g[centre]
        else:
            v = M @ (d - papers.proximal_step(slopes, errors - slopes @ d, M)[0])
        if method.update == "shor" and method.curved_search:
            M = papers.shor(M, v, 1.5) if norm(v) > 1e-5 * norm(M @ d) else M
        else:
            if (method.update, method.pair) == ("sr1", "model"):
                miss, r = M @ d - v, d - np.linalg.solve(M, v)
                v = v + max(0.2 - 0.8 * (r @ v) / max(r @ miss, 1e-300), 0) * miss
            v = papers.damped(M, d, v)
            u = d + np.linalg.solve(M, v) if method.pair == "objective" else d  # (19)
            if method.update == "shor":
                refitted = M * (v @ np.linalg.solve(M, v)) / (u @ v)
                M = papers.shor(refitted, v, np.sqrt(1 + 1 / descents))
            else:
                M = getattr(papers, method.update)(M, u, v)
        centre, depth = k, gain / 0.1
        calls.events.add(f"update {descents}")


@pytest.mark.slow
@pytest.mark.parametrize("method", BUNDLES, ids=label, scope="module")
def test_the_bundle_methods_take_the_steps_of_the_paper(method):
    events = set()
    for name in ("RosenSuzuki", "Maxquad", "LogCosh"):
        calls = papers.Calls(solve(method, name, shift=1.7)[0], FOLLOWED, rough=3)
        events |= calls.follow(algorithms_3_1_and_6_3, method)
    assert events >= {"update 3", *(("longer", "shorter") if method.curved_search else ())}


def patterns(calls, method):
    f, x, g = calls.f, calls.x, calls.g
    largest = 0

    def proximal(centre, M):
        """The call at the proximal point, the metric, the envelope's gradient, and delta."""
        nonlocal largest
        while True:
            d, decrease = papers.proximal_step(*calls.cuts(centre), M)
            k = calls.expect(centre, d)
            d = x[k] - x[centre]
            delta, gain = decrease - d @ M @ d / 2, f[centre] - f[k]
            progress = decrease / max(largest, decrease)
            share = 0.3 * progress**0.25 if method.pattern == 3 else 0.5 * progress**0.1
            if gain >= (1 - share) * decrease:  # (21)
                largest = max(largest, decrease)
                return k, M, -M @ d, delta
            if gain < 0.1 * decrease and gain + g[k] @ d > 10 * delta:
                M = M / shortening(decrease, gain)

    def updated(M, s, y):
        calls.events.add(f"update {len(calls.events) + 1}")
        y = papers.damped(M, s, y)
        excess = y @ s / (y @ np.linalg.solve(M, y))
        limit = 1 if method.pattern == 2 else np.inf if method.update == "bfgs" else 2
        return getattr(papers, method.update)(M / excess if excess > limit else M, s, y)

    M = newton = calls.first_metric()
    centre, last = 0, None
    while True:
        k, used, gradient, delta = proximal(centre, M)
        pair = (x[centre] - last[0], gradient - last[1]) if last and used is M else None  # (8)
        newton, M, last = newton * used[0, 0] / M[0, 0], used, (x[centre], gradient)
        if method.pattern == 1:
            newton = updated(newton, *pair) if pair else newton
            for t in (1, 1 / 4) if centre else ():
                trial = calls.expect(centre, -t * np.linalg.solve(newton, gradient))  # (7)
                if f[trial] <= f[centre] - 0.1 * delta:  # (18)
                    k = trial
                    break
                if t < 1:
                    M, newton, last = M / 4, M / 4, None
        elif method.pattern == 2 and pair:
            M, last, k = updated(M, *pair), None, centre
        elif method.pattern == 3:
            trial = calls.expect(centre, 2 * (x[k] - x[centre]))
            k = trial if f[trial] <= f[centre] - 0.1 * delta else k
            M = updated(M, x[k] - x[centre], g[k] - g[centre])  # (9)
        centre = k


@pytest.mark.slow
@pytest.mark.parametrize("method", PROXIMALS, ids=label)
def test_the_patterns_take_the_steps_of_the_paper(method):
    events = set()
    for name in ("LogCosh", "Quartic"):
        calls = papers.Calls(solve(method, name, shift=1.7)[0], FOLLOWED, rough=3)
        events |= calls.follow(patterns, method)
    assert "update 2" in events


@pytest.fixture(scope="module")
def trace():
    """The states of Algorithm 3.1 on the L1 fit, before and after each answer.

    The third of each triple has the candidate of a nearly degenerate metric.
    """
    method = VariableMetricBundle(update="diagonal", pair="model", curved_search=False)

    def call(x):
        return Answer(x, *jax.value_and_grad(_l1)(x), jnp.asarray(True))

    @jax.jit
    def run(x0):
        problem = Problem(x0, jnp.asarray(TOL), None, None, True, 2.0**-52, Layout.of(x0))

        def step(state, _):
            before, proposal = method._propose(problem, state)
            after = method._observe(problem, before, call(proposal.point))
            weak, _ = method._propose(problem, state._replace(t=1e3 * state.t))
            return after, ((before, after, weak), proposal.status)

        return lax.scan(step, method._init(problem, call(x0)), length=40)[1]

    states, status = jax.device_get(run(jnp.full(N, 30.0)))
    running = np.flatnonzero(np.cumprod((status < 0) & (states[0].candidate.decrease > 1e-4)))
    return [jax.tree.map(lambda a, k=k: a[k], states) for k in running]


def test_penalty_never_rises_in_an_update_of_a_run(trace):
    """Inequality (22) of Lemarechal and Sagastizabal 1993."""
    shares = [
        before.candidate.t * before.metric.diagonal()[0] / (after.t * after.metric.diagonal()[0])
        for before, after, _ in trace
        if after.model.descents > before.model.descents
    ]
    assert len(shares) >= 5
    assert max(shares) <= 1 + 1e-9 and min(shares) < 0.5


def test_candidates_solve_the_safeguarded_subproblem(trace):
    """(10), with the constant piece (17) in the model."""
    values, active = [], 0
    for _, _, state in trace:
        centre, bundle = state.model.centre, state.model.bundle
        if centre.value not in values:
            values.append(centre.value)
        if len(values) < 2:
            continue
        level = values[-1] - (values[-2] - values[-1]) / 0.1
        point, value, slope = (field[bundle.used] for field in bundle.cuts[:3])
        y = cp.Variable(N)
        model = cp.max(value - (slope * point).sum(1) + slope @ y)
        penalty = cp.sum_squares(y - centre.point) / (2 * state.t * state.metric.diagonal()[0])
        cp.Problem(cp.Minimize(cp.maximum(model, level) + penalty)).solve(cp.CLARABEL)
        miss = np.linalg.norm(state.candidate.point - y.value)
        assert miss <= 1e-3 * np.linalg.norm(y.value - centre.point)
        active += abs(model.value - level) <= 1e-6 * abs(level)
    assert active >= 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [VariableMetricBundle(pair="model", capacity=6), QuasiNewtonProximal(pattern=1, capacity=6)],
    ids=label,
)
def test_batch_of_lagrangian_duals_with_bounds_and_primal(method):
    """Minimize <cost, z> over the unit cube, subject to rows @ z >= needs."""
    rng = np.random.default_rng(2)
    rows, costs = rng.uniform(size=(4, 12)), rng.uniform(1, 2, (5, 12))
    needs = rows.sum(1) * [0.5, 0.5, 0.5, 0.1]

    def dual(prices, cost):
        z = jnp.where(cost < prices @ rows, 1.0, 0.0)
        return jnp.where((prices >= 0).all(), prices @ (rows @ z - needs) - cost @ z, jnp.nan), z

    def run(cost):
        options = dict(convex=True, bounds=(0, None), has_aux=True, recover_primal=True)
        return jb.minimize(dual, jnp.zeros(4), (cost,), method=method, **options)

    res = jax.jit(jax.vmap(run))(costs)
    optima = [linprog(cost, -rows, -needs, bounds=(0, 1)).fun for cost in costs]
    assert res.success.all()
    assert_allclose(-res.fun, optima, rtol=1e-6)
    assert_allclose((costs * res.primal).sum(1), optima, rtol=1e-5)
    assert (res.primal @ rows.T >= needs - 1e-5).all()


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (VariableMetricBundle, "update", "dfp"),
        (VariableMetricBundle, "pair", "both"),
        (VariableMetricBundle, "curved_search", 1),
        (VariableMetricBundle, "capacity", 1),
        (QuasiNewtonProximal, "pattern", 4),
        (QuasiNewtonProximal, "pattern", True),
        (QuasiNewtonProximal, "update", "sr1"),
        (QuasiNewtonProximal, "capacity", 1),
    ],
)
def test_bad_option_is_named(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value})
