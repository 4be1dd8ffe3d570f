"""`ProximalBundle`: standard sets, duals, hard scaling and noise."""

from types import SimpleNamespace as Bag

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbundle as jb
from benchmarks import instances, luksan_vlcek, scalable, standard
from benchmarks.report import calls_to, relative_error
from benchmarks.suite import Suite, disguises
from jaxbundle import problems
from jaxbundle._core.compat import equations
from jaxbundle._methods.parts import proximal_terms
from jaxbundle._qp import factor as factors

from .support import needs_data, optimized

BUNDLE = jb.ProximalBundle()


class BundleSuite(Suite):
    """The default would give some of these problems to another method."""

    def solve(self, problem, method=BUNDLE, **options):
        return super().solve(problem, method=method, **options)


SMALL = BundleSuite([p for p in map(problems.get, problems.LUKSAN_VLCEK) if p.x0.size == 2])


@pytest.fixture(scope="module")
def suite():
    return BundleSuite(luksan_vlcek.everything())


def check(result, problem, level=1e-6):
    assert result.success, problem.name
    assert abs(relative_error(result.fun, problem.optimum)) <= level, problem.name


@needs_data
def test_it_solves_the_standard_set_in_few_calls(suite):
    calls = []
    for problem in suite.problems:
        result = suite.solve(problem, history=True)
        check(result, problem)
        calls.append(calls_to(1e-6, result, problem.optimum))
    assert len(calls) == 25 and sum(calls) <= 2500 and np.exp(np.log(calls).mean()) <= 55


@needs_data
def test_the_convex_ones_in_disguise(suite):
    for problem in (problem for problem in suite.problems if problem.convex):
        for disguise in disguises(problem, 0).values():
            check(suite.solve(problem, history=True, **disguise), problem)


@pytest.mark.slow
@needs_data
def test_the_convex_ones_as_convex(suite):
    for problem in (problem for problem in suite.problems if problem.convex):
        check(suite.solve(problem, convex=True), problem)


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["scalar", "lbfgs", "hessian"])
def test_each_metric(metric):
    for problem in SMALL.problems:
        check(SMALL.solve(problem, method=jb.ProximalBundle(metric=metric)), problem)


def test_hessians_that_are_nan():
    def fun(x):
        return (jnp.abs(x) ** 1.5).sum() + jnp.linalg.norm(x) + jnp.abs(x[0] - 1) * 3

    result = jb.minimize(fun, np.zeros(2), method=jb.ProximalBundle(metric="hessian"))
    assert result.success and abs(result.fun - 2) <= 1e-6


@pytest.mark.slow
def test_two_cuts_are_enough():
    method = jb.ProximalBundle(capacity=2)
    for problem in (problem for problem in SMALL.problems if problem.convex):
        result = SMALL.solve(problem, method=method, convex=True, max_evals=20_000)
        assert relative_error(result.fun, problem.optimum) <= 1e-5, problem.name


@needs_data
@pytest.mark.parametrize("name", ["d05100", "kroA100"])
def test_lagrangian_duals(name):
    """The primal's tests solve the other duals."""
    dual = instances.load(name)
    check(dual.solve(method=BUNDLE, max_evals=1500), dual)


def quantile_or_hinge(w, a, y, hinge):
    r = y - a @ w
    return jnp.where(hinge, jnp.maximum(y * r, 0), jnp.maximum(0.9 * r, -0.1 * r)).mean()


@pytest.mark.parametrize("hinge", [True, False], ids=["hinge", "quantile"])
@pytest.mark.parametrize("seed", range(3))
def test_fits_on_raw_features(seed, hinge):
    rng, units = np.random.default_rng(seed), np.logspace(-2, 3, 8)
    a = rng.normal(1, 1, (200, 8))
    y = a @ rng.normal(size=8) + 3 * rng.standard_t(3, 200)
    y, w = np.sign(y) if hinge else y, cvxpy.Variable(8)
    r = y - a @ w
    losses = cvxpy.pos(cvxpy.multiply(y, r)) if hinge else cvxpy.maximum(0.9 * r, -0.1 * r)
    optimum = cvxpy.Problem(cvxpy.Minimize(cvxpy.mean(losses))).solve(cvxpy.CLARABEL)
    result = jb.minimize(
        quantile_or_hinge, np.zeros(8), (a * units, y, np.bool_(hinge)), method=BUNDLE
    )
    assert result.success and abs(relative_error(result.fun, optimum)) <= 1e-6


@pytest.mark.slow
def test_the_scalable_problems():
    suite = BundleSuite([problems.get(name, 50) for name in problems.SCALABLE])
    for problem in suite.problems:
        result = suite.solve(problem)
        assert abs(relative_error(result.fun, problem.optimum)) <= 1e-6, problem.name


def test_a_large_factor_is_seldom_rebuilt_for_a_nonconvex_function(monkeypatch):
    rebuilds, plain = [], factors.by_cholesky

    def counted(*args):
        jax.debug.callback(lambda: rebuilds.append(1))
        return plain(*args)

    monkeypatch.setattr(factors, "by_cholesky", counted)
    problem = problems.get("Brown2", 67)
    result = jb.minimize(problem.fun, problem.x0, method=BUNDLE)
    check(result, problem)
    jax.effects_barrier()
    assert 2 <= len(rebuilds) <= result.nfev / 8


def test_memory_is_linear_in_n():
    problem = problems.get("ChainedLQ", 100_000)
    jaxpr = jax.make_jaxpr(lambda x0: jb.minimize(problem.fun, x0, method=BUNDLE).x)(problem.x0)
    sizes = [var.aval.size for equation in equations(jaxpr.jaxpr) for var in equation.outvars]
    assert max(sizes) <= 64 * 100_000


def test_ferrier_polynomials_end_at_stationary_points():
    suite = BundleSuite([problems.get(name, 7) for name in problems.FERRIER])
    for problem in suite.problems:
        result = suite.solve(problem, bounds=(-10, 10))
        assert result.success and scalable.stationarity(problem.fun, result.x) < 1e-3
        assert scalable.stationarity(problem.fun, problem.x0) > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("convex", [True, False])
def test_noise(convex):
    method = jb.ProximalBundle(noise=standard.NOISE)
    for problem in (problem for problem in SMALL.problems if problem.convex or not convex):
        result = SMALL.solve(problem, wrap=standard.noisy, method=method, convex=convex)
        assert result.success, problem.name
        assert not problem.convex or problem.fun(result.x) - problem.optimum <= 0.05, problem.name


def shortfall(w, returns):
    return jax.lax.top_k(-returns @ w, 37)[0].mean()


@pytest.mark.parametrize("seed", range(3))
def test_float32_proves_a_portfolio_on_its_budget(seed):
    returns = np.float32(np.random.default_rng(seed).normal(5e-4, 0.01, (750, 20)))
    w = cvxpy.Variable(20, bounds=(0, 0.5))
    risk = cvxpy.Minimize(cvxpy.sum_largest(-returns @ w, 37) / 37)
    optimum = cvxpy.Problem(risk, [cvxpy.sum(w) == 1]).solve(cvxpy.CLARABEL)
    rules = {"bounds": (0, 0.5), "constraints": jb.LinearConstraint(np.ones(20), 1, 1)}
    with jax.enable_x64(False):
        result = jb.minimize(shortfall, jnp.full(20, 0.05), (returns,), method=BUNDLE, **rules)
    assert result.success and result.fun == pytest.approx(optimum, rel=1e-4)


@pytest.mark.slow
def test_float32_reaches_the_minimum_of_a_trend_filter():
    rng, x = np.random.default_rng(0), cvxpy.Variable(100)
    y = np.float32(np.cumsum(np.repeat(rng.normal(size=10), 10)) / 20 + rng.normal(0, 0.5, 100))
    cost = cvxpy.sum_squares(x - y) / 2 + 20 * cvxpy.norm1(cvxpy.diff(x, 2))
    optimum = cvxpy.Problem(cvxpy.Minimize(cost)).solve(cvxpy.CLARABEL)

    def trend(x):
        return ((x - y) ** 2).sum() / 2 + 20 * jnp.abs(jnp.diff(x, 2)).sum()

    with jax.enable_x64(False):
        result = optimized(lambda x0: jb.minimize(trend, x0, method=BUNDLE))(y)
    assert result.fun.dtype == np.float32 and relative_error(result.fun, optimum) <= 1e-4


@needs_data
def test_float32_reaches_its_accuracy_and_mostly_proves_it():
    with jax.enable_x64(False):
        suite = BundleSuite([p for p in luksan_vlcek.everything() if p.x0.size in (2, 6)])
        results = [suite.solve(problem) for problem in suite.problems]
    assert all(result.x.dtype == np.float32 for result in results)
    optima = np.array([problem.optimum for problem in suite.problems])
    assert relative_error([result.fun for result in results], optima).max() <= 1e-4
    assert sum(not result.success for result in results) <= 1


@pytest.mark.parametrize(("descent", "change"), [(True, [0, 7, 6]), (False, [0, 4, 8])])
def test_what_the_metric_learns_under_bounds(descent, change):
    """The first variable stays on its bound, the second arrives at one, and the third is free."""
    centre = Bag(point=np.array([0.0, 1, 1]), slope=np.array([1.0, 2, 3]))
    model = Bag(centre=centre, normals=np.array([4.0, 4, 0, 0, 0, 0]))
    candidate = Bag(point=np.array([0.0, 0, 1]), slope=np.ones(3), decrease=1.0)
    outcome = Bag(descent=descent, answer=Bag(slope=np.full(3, 9.0)))
    assert proximal_terms._free_change(model, candidate, outcome).tolist() == change
