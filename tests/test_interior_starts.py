"""The start, the scale and the verdicts of `InteriorPoint` come from the problem, not from x0."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import jaxbundle as jb
from benchmarks import hard_starts
from jaxbundle import LinearConstraint as Linear
from jaxbundle import Status

solve = functools.partial(jb.minimize, convex=True, method=jb.InteriorPoint())


def test_no_start_changes_a_bit_of_the_answer():
    def fit(x0):
        rules = Linear(np.ones(3), lower=1)
        return solve(
            lambda x: ((x + np.array([1, -2, 0])) ** 2).sum(),
            x0,
            bounds=(0, None),
            constraints=rules,
        )

    first, *others = (fit(np.array([1, size, size])) for size in (1.0, 0.0, 1e-30, 1e30))
    assert first.success and first.fun == pytest.approx(1)
    for other in others:
        assert_array_equal(other.x, first.x)
        assert other.success and other.nit == first.nit


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("family", hard_starts.FAR_STARTS)
def test_far_starts_and_rounded_limits(family, dtype):
    drawn = hard_starts.draw(family, 60, dtype)
    found = hard_starts.solve(family, drawn, jb.InteriorPoint(), dtype, True)
    assert not found.false.any() and found.success.all()


@pytest.mark.slow
def test_verdicts_against_highs():
    """Badly scaled LPs, of which some are infeasible, by little or much, and some unbounded."""
    rng, drawn, wanted = np.random.default_rng(0), [], []
    for _ in range(100):
        a, x = rng.normal(size=(12, 8)) * (rng.random((12, 8)) < 0.6), rng.normal(size=8)
        upper, kind = a @ x + rng.normal(size=12) * rng.choice([0, 1e-4, 1]), rng.integers(0, 4, 12)
        lower = np.select([kind == 0, kind == 1], [upper, upper - rng.random(12)], -np.inf)
        upper[(kind > 0) & (rng.random(12) < rng.choice([0, 0.7]))] = np.inf
        least, cost = np.where(rng.random(8) < 0.5, x - rng.random(8), -np.inf), rng.normal(size=8)
        limits, box = np.r_[upper, -lower], [(low, None) for low in least]
        given = np.r_[a, -a][limits < np.inf], limits[limits < np.inf]
        peer = linprog(cost, *given, bounds=box, options={"presolve": False})
        wanted.append({0: Status.CONVERGED, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}[peer.status])
        columns, rows = 10 ** rng.uniform(-3, 3, 8), 10 ** rng.uniform(-3, 3, 12)
        scaled = a * columns * rows[:, None], lower * rows, upper * rows
        drawn.append((cost * columns, least / columns, *scaled))

    def status(cost, least, *rows):
        options = {"bounds": (least, None), "constraints": Linear(*rows)}
        return solve(lambda x: cost @ x, np.zeros(8), **options).status

    assert len(set(wanted)) == 3
    found = jax.vmap(status)(*map(np.stack, zip(*drawn, strict=True)))
    # A narrow conflict may end without its proof, but never with another verdict.
    unproved = (found == Status.PRECISION_LIMIT) & (np.array(wanted) == Status.INFEASIBLE)
    assert ((found == np.array(wanted)) | unproved).all() and unproved.sum() <= 1


def test_infeasibility_names_the_limits_that_conflict():
    rows = Linear([[2, 2, 0], [0, 0, 1], [0, 1, 0]], [4, -5, -np.inf], [np.inf, 5, 0.5])
    result = solve(lambda x: x @ x, np.zeros(3), bounds=(None, [1, 9, 9]), constraints=rows)
    assert result.status == Status.INFEASIBLE and result.violation > 0
    assert_allclose(result.multipliers.constraints[0], [-0.5, 0, 1], rtol=1e-6)
    assert_allclose(result.multipliers.bounds, [1, 0, 0], rtol=1e-6)


@pytest.mark.parametrize("error", [-3e-17, 3e-17])
def test_a_limit_that_is_zero_but_for_rounding(error):
    rows = Linear([[1, 1, 0], [0, 1, 1]], [error, 1], [error, 1])
    result = solve(
        lambda x: x @ np.array([1.0, 0, 2]), np.zeros(3), bounds=(0, None), constraints=rows
    )
    assert result.success and result.fun == pytest.approx(2)


def test_large_is_not_unbounded():
    rows = Linear(np.array([[1, 2], [2, 1]]), lower=1)
    wide = solve(lambda x: -x.sum(), np.ones(2), bounds=(0, 1e18), constraints=rows)
    assert wide.success and wide.fun == -2e18
    with jax.enable_x64(False):
        far = solve(lambda x: x @ x / 2 - 1e12 * x.sum() + jnp.abs(x).sum(), np.zeros(2))
    assert far.success and far.fun == pytest.approx(-1e24, rel=1e-5)


def test_a_logarithm_falls_without_limit():
    assert (
        solve(lambda x: -jnp.log(x).sum(), np.ones(2), bounds=(0, None)).status == Status.UNBOUNDED
    )


def test_an_outlier_costs_the_multipliers_no_digits():
    rng = np.random.default_rng(1)
    a, y = rng.normal(size=(15, 3)), rng.normal(size=15)

    def price(outlier):
        def misfit(x, y):
            return jnp.abs(a @ x - y).sum()

        rules = Linear(np.ones(3), lower=2)
        result = solve(misfit, np.zeros(3), (np.r_[outlier, y[1:]],), constraints=rules)
        return result.multipliers.constraints[0]

    assert price(100.0) < -0.1
    assert_allclose(price(1e9), price(100.0), rtol=1e-4)


def test_an_affine_equality_among_the_nonlinear_constraints_is_a_row():
    target = np.array([1.0, 5, 3, -2])
    rules = jb.NonlinearConstraint(jnp.diff, [1, -np.inf, -1], [1, 0, np.inf])
    result = solve(lambda x: ((x - target) ** 2).sum(), np.zeros(4), constraints=rules)
    matrix = Linear(np.diff(np.eye(4), axis=0), rules.lower, rules.upper)
    same = solve(lambda x: ((x - target) ** 2).sum(), np.zeros(4), constraints=matrix)
    assert result.success and result.x[1] - result.x[0] == pytest.approx(1)
    assert result.nit <= same.nit  # the matrix's rows are met first, for the oracle's sake
    assert_allclose(result.multipliers.constraints[0], same.multipliers.constraints[0], atol=1e-8)


@pytest.mark.parametrize("name", ["MXHILB", "L1HILB"])
def test_the_default_solves_a_fit_by_hilberts_matrix(name):
    problem = jb.problems.get(name)
    result = jb.minimize(problem.fun, problem.x0, convex=True)
    assert result.success and result.fun <= 1e-7


def test_the_advice_fits_the_precision():
    def message():
        return solve(lambda x: jnp.abs(x - 1).sum() - 2 * jnp.abs(x[0]), np.zeros(2)).message

    assert "Rounding" in message() and "float64" not in message()
    with jax.enable_x64(False):
        assert "Use float64" in message()
