"""The updates of the factor of W, against the papers' formulas for M."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbundle._metrics import updates
from jaxbundle._metrics.base import Dense, Diagonal

N = 5
SEEDS = range(20)

SECANT = {
    "bfgs": jax.jit(updates.bfgs),
    "dfp": jax.jit(lambda metric, u, v, image: updates.dfp(metric, u, v)),
    "psb": jax.jit(updates.psb),
    "sr1": jax.jit(updates.sr1),
}


def matrix(metric):
    factor = np.asarray(metric.factor, float)
    return np.linalg.inv(factor @ factor.T)


def draw(seed):
    """A metric with an unsymmetric factor, a move, and the change of a convex gradient."""
    rng = np.random.default_rng(seed)
    rotations = np.linalg.qr(rng.normal(size=(2, N, N)))[0]
    metric = Dense(jnp.asarray(rotations[0] * rng.uniform(0.3, 3, N) @ rotations[1]))
    root, move = rng.normal(size=(N, N)), rng.normal(size=N)
    return metric, matrix(metric), move, root @ root.T @ move


def draw_reversal(seed):
    """The pair (19) of Lemarechal and Sagastizabal 1993."""
    metric, m, move, v = draw(seed)
    return metric, m, move + np.linalg.solve(m, v), v


def formula(name, m, u, v):
    miss = v - m @ u
    if name == "bfgs":
        return m + np.outer(v, v) / (v @ u) - np.outer(m @ u, m @ u) / (u @ m @ u)
    if name == "sr1":
        return m + np.outer(miss, miss) / (miss @ u)
    c = {"dfp": v, "psb": u}[name]
    c = c / (c @ u)
    return m + np.outer(miss, c) + np.outer(c, miss) - (miss @ u) * np.outer(c, c)


@pytest.mark.parametrize("name", SECANT)
def test_secant_equation_and_definiteness(name):
    for seed in SEEDS:
        metric, m, u, v = (draw_reversal if name == "sr1" else draw)(seed)
        updated = matrix(SECANT[name](metric, u, v, m @ u))
        assert_allclose(updated @ u, v, atol=1e-9)
        assert np.linalg.eigvalsh(updated).min() > 1e-6


@pytest.mark.parametrize("name", ["bfgs", "dfp", "sr1"])
def test_update_is_the_formula_of_the_paper(name):
    for seed in SEEDS:
        metric, m, u, v = draw_reversal(seed)
        assert_allclose(
            matrix(SECANT[name](metric, u, v, m @ u)), formula(name, m, u, v), atol=1e-9
        )


def test_psb_gives_way_to_bfgs_only_to_stay_definite():
    seen = set()
    for seed in SEEDS:
        metric, m, u, v = draw(seed)
        name = "psb" if np.linalg.eigvalsh(formula("psb", m, u, v)).min() > 0 else "bfgs"
        updated = matrix(SECANT["psb"](metric, u, v, m @ u))
        assert_allclose(updated, formula(name, m, u, v), atol=1e-8)
        seen.add(name)
    assert seen == {"psb", "bfgs"}


def test_sr1_is_skipped_only_to_stay_definite():
    seen = set()
    for seed in SEEDS:
        metric, m, u, v = draw(seed)
        expected = formula("sr1", m, u, v)
        definite = np.linalg.eigvalsh(expected).min() > 0
        updated = matrix(SECANT["sr1"](metric, u, v, m @ u))
        assert_allclose(updated, expected if definite else m, atol=1e-8)
        seen.add(bool(definite))
    assert seen == {True, False}


def test_sr1_on_a_reversal_pair_only_lowers_the_metric():
    """Remark 6.1."""
    for seed in SEEDS:
        metric, m, u, v = draw_reversal(seed)
        assert np.linalg.eigvalsh(m - matrix(SECANT["sr1"](metric, u, v, m @ u))).min() > -1e-10


@pytest.mark.parametrize("name", SECANT)
def test_a_pair_that_says_nothing_new_changes_nothing(name):
    metric, m, u, _ = draw(0)
    zero = np.zeros(N)
    for move, change in [(zero, zero), (u, m @ u)]:
        assert_allclose(matrix(SECANT[name](metric, move, change, m @ move)), m, atol=1e-10)


@pytest.mark.parametrize("name", SECANT)
def test_a_pair_without_positive_curvature_is_skipped(name):
    metric, m, u, v = draw(0)
    for change in (np.zeros(N), -v):
        assert_allclose(matrix(SECANT[name](metric, u, change, m @ u)), m, atol=1e-10)


@pytest.mark.parametrize("name", SECANT)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_float32_at_any_scale_of_f(name, scale):
    metric, m, u, v = draw_reversal(1)
    given = (Dense(metric.factor / scale**0.5), u, scale * v, scale * m @ u)
    updated = SECANT[name](*jax.tree.map(lambda a: jnp.asarray(a, jnp.float32), given))
    assert updated.factor.dtype == jnp.float32
    assert_allclose(updated.apply(scale * v), u, atol=1e-4 * np.abs(u).max())


def test_diagonal_update_satisfies_22_and_25():
    for seed in SEEDS:
        _, _, move, v = draw(seed)
        mu = 10.0 ** (seed % 7 - 3)
        updated = updates.diagonal(Diagonal(jnp.full(N, mu**-0.5)), move + v / mu, v)
        assert_allclose(updated.diagonal(), 1 / mu + v @ move / (v @ v))
        assert (1 / updated.diagonal() <= mu).all()


def test_diagonal_update_satisfies_22_on_any_pair_of_an_envelope():
    """The envelope of the L1 norm is Huber's function."""
    rng, mu = np.random.default_rng(0), 2.0
    for z, other in rng.normal(size=(20, 2, N)):
        u, v = other - z, np.clip(mu * other, -1, 1) - np.clip(mu * z, -1, 1)
        updated = 1 / updates.diagonal(Diagonal(jnp.full(N, mu**-0.5)), u, v).diagonal()
        assert_allclose(updated, v @ v / (v @ u))
        assert (updated <= mu * (1 + 1e-12)).all()


def test_shor_dilates_along_v():
    for seed in SEEDS:
        metric, m, _, v = draw(seed)
        expected = m + (3**2 - 1) * np.outer(v, v) / (v @ np.linalg.solve(m, v))
        assert_allclose(matrix(updates.shor(metric, v, 3.0)), expected, atol=1e-9)
    assert_allclose(matrix(updates.shor(metric, np.zeros(N), 3.0)), m)


def test_damping_touches_only_a_flat_pair():
    _, m, u, v = draw(0)
    image = m @ u
    assert_allclose(updates.damped(u, image + v, image, 0.2), image + v)
    for flat in (np.zeros(N), -v):
        assert_allclose(u @ updates.damped(u, flat, image, 0.2), 0.2 * u @ image)


def test_image_and_scaling():
    metric, m, u, _ = draw(0)
    assert_allclose(updates.image_of(updates.scaled(metric, 4.0), u), m @ u / 4)
