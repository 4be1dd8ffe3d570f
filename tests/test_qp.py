"""The QP against its optimality conditions and against Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbundle import _qp
from jaxbundle._qp.gradient import descend

from .support import optimized

SIZE, COUNT = 16, 300
KINDS = ["plain", "duplicate", "dependent", "scaled", "zero", "bounded"]


def draw(kind):
    """Vectors, linear terms, masks and a poor warm start, for COUNT programs."""
    rng = np.random.default_rng(KINDS.index(kind))
    vectors = rng.normal(size=(COUNT, SIZE, 8))
    linear = rng.exponential(size=(COUNT, SIZE)) * 10 ** rng.uniform(-6, 1, (COUNT, 1))
    simplex = np.ones((COUNT, SIZE), bool)
    if kind == "duplicate":
        vectors[:, 8:], linear[:, 8:12] = vectors[:, :8], linear[:, :4]
    elif kind == "dependent":
        vectors[:, :, 2:] = 0
    elif kind == "scaled":
        vectors *= 10 ** rng.uniform(-4, 4, (COUNT, SIZE, 1))
    elif kind == "zero":
        vectors[:, :3], linear[::2] = 0, 0
    elif kind == "bounded":
        vectors[:, 8:], simplex[:, 8:] = np.vstack([np.eye(8)[:4], -np.eye(8)[:4]]), False
    used = rng.random((COUNT, SIZE)) < 0.9
    used[:, 0] = True
    guess = rng.random((COUNT, SIZE)) * (rng.random((COUNT, SIZE)) < rng.random((COUNT, 1)))
    return vectors, _qp.Program(vectors @ vectors.mT, linear, simplex, used), guess


solve_each = optimized(lambda *batch: jax.lax.map(lambda one: _qp.solve(*one), batch))


def objective(vectors, program, weights):
    aggregate = np.einsum("bk,bkn->bn", weights, vectors)
    return (aggregate**2).sum(1) / 2 + (weights * program.linear).sum(1)


@pytest.mark.parametrize("kind", KINDS)
def test_optimality_conditions(kind):
    vectors, program, guess = draw(kind)
    weights, optimal = map(np.asarray, solve_each(program, guess))
    assert optimal.mean() > 0.98
    assert (weights >= 0).all() and (weights[~program.used] == 0).all()
    np.testing.assert_allclose((weights * program.simplex).sum(1), 1, atol=1e-14)
    gradient = np.einsum("bij,bj->bi", program.gram, weights) + program.linear
    costs = gradient - program.simplex * (weights * program.simplex * gradient).sum(1)[:, None]
    lengths = np.linalg.norm(vectors, axis=2)
    typical = (weights * lengths).sum(1)[:, None] + 1e-15
    size = (lengths + typical) * typical + program.linear.max(1)[:, None]
    assert (costs >= -1e-10 * size)[program.used].all()
    assert (np.abs(costs) <= 1e-10 * size)[weights > 0].all()


@pytest.mark.parametrize("kind", ["plain", "duplicate", "dependent", "bounded"])
def test_against_clarabel(kind):
    vectors, program, guess = draw(kind)
    values = objective(vectors, program, np.asarray(solve_each(program, guess).weights))
    for i in range(8):
        w = cp.Variable(SIZE, nonneg=True)
        cost = cp.sum_squares(vectors[i].T @ w) / 2 + program.linear[i] @ w
        rules = [program.simplex[i] @ w == 1, (~program.used[i]) @ w == 0]
        best = cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL")
        assert values[i] == pytest.approx(best, abs=1e-7)


def test_vectorized_in_float32():
    vectors, program, guess = draw("duplicate")
    exact = objective(vectors, program, np.asarray(solve_each(program, guess).weights))
    single = program._replace(gram=np.float32(program.gram), linear=np.float32(program.linear))
    weights = jax.jit(jax.vmap(_qp.solve))(single, np.float32(guess)).weights
    assert weights.dtype == np.float32
    np.testing.assert_allclose(objective(vectors, program, np.asarray(weights)), exact, atol=2e-5)


def test_the_fallback_descends_to_the_optimum():
    vectors, program, guess = draw("bounded")
    exact = objective(vectors, program, np.asarray(solve_each(program, guess).weights))

    def path(program):
        def step(weights, _):
            return descend(program, program.lengths(), weights), weights

        return jax.lax.scan(step, jnp.eye(SIZE)[0], length=400)[1]

    paths = np.asarray(jax.jit(jax.vmap(path, out_axes=1))(program))
    values = np.stack([objective(vectors, program, weights) for weights in paths])
    assert (np.diff(values, axis=0) <= 1e-13).all()
    assert np.median(values[-1] - exact) < 1e-4
