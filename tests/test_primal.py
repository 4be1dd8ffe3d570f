"""Primal recovery, against HiGHS."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxbundle as jb
from benchmarks import constrained

from .support import needs_data


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", ["scp41", "d10200"])
def test_the_primal_solves_the_lp_relaxation(name):
    res, violation, error = constrained.recovery(name)
    assert res.success and violation <= 1e-3 and error <= 1e-4


def relaxed(u, costs, rows, limits):
    """The negated dual of: minimize costs @ z with rows @ z = limits and 0 <= z <= 1."""
    chosen = costs + u @ rows < 0
    aux = {"chosen": chosen, "more": (chosen.sum(), jnp.float32(costs @ chosen))}
    return u @ limits - jnp.minimum(costs + u @ rows, 0).sum(), aux


def draw(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(6, 40))
    return rng.normal(size=40), rows, rows @ rng.random(40)


def solve(data, capacity, **options):
    method = jb.ProximalBundle(capacity=capacity)
    settings = {"convex": True, "has_aux": True, "recover_primal": True}
    return jb.minimize(relaxed, np.zeros(6), data, method=method, **settings, **options)


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [3, 8])
def test_the_primal_is_the_one_behind_the_aggregate_cut(capacity):
    """Each cut is the Lagrangian of its aux output, so this holds after any number of calls.

    Six variables need seven cuts: with 3 they are merged, and with 8 they are evicted.
    """
    costs, rows, limits = data = draw(0)
    for calls in (1, 2, 5, 10, 20, 200):
        res = solve(data, capacity, max_evals=calls)
        z, (count, cost) = np.asarray(res.primal["chosen"]), res.primal["more"]
        assert z.min() >= -1e-12 and z.max() <= 1 + 1e-12
        np.testing.assert_allclose(limits - rows @ z, res.subgradient, atol=1e-11)
        intercept = float(res.fun - res.error - res.subgradient @ res.x)
        # While the cut at x0 is part of the aggregate there is no certificate.
        assert -costs @ z == pytest.approx(intercept, abs=1e-10) or (
            calls < 200 and res.error == np.inf
        )
        np.testing.assert_allclose([count, cost], [z.sum(), costs @ z], rtol=1e-5)
    assert res.nfev > 2 * capacity
    assert res.aux["chosen"].dtype == bool and z.dtype == count.dtype == np.float64
    assert cost.dtype == np.float32


@pytest.mark.parametrize("seed", range(10))
def test_the_primal_is_optimal_where_no_single_answer_is_feasible(seed):
    costs, rows, limits = data = draw(seed)
    res, best = solve(data, 8), linprog(costs, A_eq=rows, b_eq=limits, bounds=(0, 1))
    assert res.success and np.abs(rows @ res.aux["chosen"] - limits).max() > 0.01
    np.testing.assert_allclose(res.primal["chosen"], best.x, atol=1e-4)


def test_recovery_is_refused_without_aux_or_multipliers():
    with pytest.raises(ValueError, match="has_aux"):
        jb.minimize(jnp.sum, np.zeros(2), recover_primal=True)
    with pytest.raises(ValueError, match="cannot honour recover_primal"):
        options = {"method": jb.RAlgorithm(), "has_aux": True, "recover_primal": True}
        jb.minimize(relaxed, np.zeros(6), draw(0), **options)
