"""Starts and scales that can fool the stopping test of the bundle methods."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import entr
from scipy.optimize import linprog

import jaxbundle as jb
from benchmarks import hard_starts
from benchmarks.report import relative_error

BUNDLE = jb.ProximalBundle()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "kind", "count", "dtype", "convex", "share"),
    [
        ("quantile", "", 400, "float32", True, 0.45),
        ("penalized", "narrow, cold", 1200, "float64", True, 0.95),
        ("penalized", "heavy penalty, in the valley", 1100, "float64", False, 0.8),
        ("roots", "", 20, "float64", True, 0.95),
        ("entropy", "", 20, "float32", True, 0.95),
    ],
)
def test_no_solve_or_restart_is_a_false_success(family, kind, count, dtype, convex, share):
    drawn = hard_starts.draw(family, count, dtype)
    chosen = jax.tree.map(lambda a: a[np.char.endswith(drawn.kind, kind)], drawn)
    found = hard_starts.solve(family, chosen, BUNDLE, dtype, convex)
    assert not found.false.any() and found.success[:, 0].mean() >= share


@jax.jit
def _fit(x0, design, y, level):
    return jb.minimize(hard_starts.quantile, x0, (design, y, level), method=BUNDLE, convex=True)


def fit(x0, design, y, level=0.5):
    """A quantile fit in float32."""
    with jax.enable_x64(False):
        return jax.device_get(_fit(*map(np.float32, (x0, design, y, level))))


def least(design, y, level=0.5):
    left, sizes, _ = np.linalg.svd(design / np.abs(design).max(0), full_matrices=False)
    basis = left[:, sizes > 1e-12 * sizes[0]]
    return -linprog(-y, A_eq=basis.T, b_eq=0 * basis[0], bounds=(level - 1, level)).fun


def test_a_quadratic_trend_in_raw_years_and_its_restarts():
    rng = np.random.default_rng(1)
    year, x = rng.integers(0, 30, 200) + 2000.0, np.zeros(8)
    design = np.c_[np.ones(200), year, year**2, rng.normal(size=(200, 5))]
    y = 5 * (year - 2015) ** 2 + 100 * rng.standard_t(3, 200)
    for _ in range(4):
        result = fit(x, design, y)
        assert not result.success or relative_error(result.fun, least(design, y)) <= 1e-3
        x = result.x


def test_an_intercept_beside_all_its_dummies_is_no_valley():
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(200), np.eye(4)[rng.integers(0, 4, 200)], rng.normal(size=(200, 3))]
    y = design @ rng.normal(size=8) + rng.standard_t(3, 200)
    result = fit(np.zeros(8), design, y)
    assert result.success and relative_error(result.fun, least(design, y)) <= 1e-4


def test_a_minimum_of_zero_need_not_be_unique():
    rng = np.random.default_rng(0)
    design = np.pad(rng.normal(size=(3, 8)), ((0, 197), (0, 0)))
    result = fit(np.zeros(8), design, design @ rng.normal(size=8))
    assert result.success and result.fun <= 1e-4


@pytest.mark.slow
def test_a_quantile_path_on_raw_columns():
    rng, n = np.random.default_rng(1), 400
    year, area = rng.integers(2000, 2020, n), rng.lognormal(7.4, 0.35, n)
    north, zone = 47.5 + 0.1 * rng.normal(size=n), rng.integers(0, 64, n)
    design = np.c_[np.ones(n), year, area, north, year**2.0, np.eye(64)[zone]]
    y = 150 * area + 2500 * (year - 2000) + 500 * (year - 2010) ** 2 + 4e5 * (north - 47.5) + 1e5
    y += rng.normal(0, 6e4, 64)[zone] + 3e4 * rng.standard_t(3, n)
    x = np.zeros(69)
    for level in (0.5, 0.55, 0.6):
        result = fit(x, design, y, level)
        assert not result.success or relative_error(result.fun, least(design, y, level)) <= 1e-3
        x = result.x


@functools.partial(jax.jit, static_argnames="fun")
def nonnegative(fun, x0):
    return jb.minimize(fun, x0, method=BUNDLE, convex=True, bounds=(0, None))


def roots(x):
    return 100 + (x - x**0.5).sum()


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 1e-30])
def test_an_infinite_or_huge_slope_at_the_start(start):
    result = nonnegative(roots, np.full(64, start))
    assert result.success and relative_error(result.fun, 84) <= 1e-6


def test_a_wild_probe_does_not_pass_for_rounding():
    """Far from the minimizer the slopes of an exponential are astronomical."""
    result = nonnegative(lambda x: (jnp.exp(x) - 2 * x).sum(), np.zeros(12))
    assert result.success and relative_error(result.fun, 24 * (1 - np.log(2))) <= 1e-6


@pytest.mark.slow
def test_a_bounded_problem_with_a_narrowed_factor():
    """From about 220 variables on, the QP drops the columns of the bounds that are not met."""
    rng = np.random.default_rng(0)
    covers, costs = rng.random((230, 500)) < 0.02, rng.uniform(1, 2, 500)
    covers = np.c_[covers, np.eye(230)]
    costs = np.r_[costs, np.full(230, 3.0)]

    def dual(prices):
        return -prices.sum() - jnp.minimum(costs - prices @ covers, 0).sum()

    result = nonnegative(dual, np.zeros(230))
    best = -linprog(costs, -covers, -np.ones(230), bounds=(0, 1)).fun
    assert result.success and relative_error(result.fun, best) <= 1e-6 and result.nfev <= 1000


def test_a_far_start_on_raw_columns_is_not_called_infeasible():
    rng = np.random.default_rng(0)
    for _ in range(10):
        units, normals = 10 ** rng.uniform(-4, 4, 12), rng.normal(size=(40, 12))
        rows = jb.LinearConstraint(normals / units, upper=rng.uniform(0, 0.5, 40))
        with jax.enable_x64(False):
            x0 = 10 * units * rng.normal(size=12)
            result = jb.minimize(jnp.sum, x0, constraints=rows, method=BUNDLE, max_evals=1)
        assert result.status == jb.Status.MAX_EVALS and result.violation <= 1e-3


def test_an_entropy_whose_start_is_projected_onto_its_bounds():
    """Jaynes's die: the most even distribution with the mean 5.5 is geometric."""
    faces = np.arange(1.0, 7)
    rows = jb.LinearConstraint([0 * faces + 1, faces], [1, 5.5], [1, 5.5])
    result = jb.minimize(
        lambda p: -entr(p).sum(),
        np.full(6, 1 / 6),
        method=BUNDLE,
        convex=True,
        bounds=(0, 1),
        constraints=rows,
    )
    assert result.success and np.ptp(np.diff(np.log(result.x))) < 0.05
