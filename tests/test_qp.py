"""The QP against its optimality conditions and against Clarabel, and its carried factor."""

import functools
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbundle import _qp
from jaxbundle._metrics import updates
from jaxbundle._metrics.base import Dense, Diagonal
from jaxbundle._qp import factor as factors

from .support import optimized

COUNT, GROUPS = 300, 3
KINDS = ["plain", "duplicate", "dependent", "scaled", "zero", "bounded"]


class Case(NamedTuple):
    vectors: np.ndarray
    linear: np.ndarray
    index: np.ndarray
    used: np.ndarray
    guess: np.ndarray


def draw(kind, groups=1, size=16, count=COUNT):
    """Programs with a poor warm start."""
    rng, half = np.random.default_rng(KINDS.index(kind)), size // 2
    vectors = rng.normal(size=(count, size, half))
    linear = rng.exponential(size=(count, size)) * 10 ** rng.uniform(-6, 1, (count, 1))
    index = np.tile(np.arange(size, dtype=np.int32) % groups, (count, 1))
    if kind == "duplicate":
        vectors[:, half:], linear[:, half : half + 4] = vectors[:, :half], linear[:, :4]
    elif kind == "dependent":
        vectors[:, :, 2:] = 0
    elif kind == "scaled":
        vectors *= 10 ** rng.uniform(-4, 4, (count, size, 1))
    elif kind == "zero":
        vectors[:, :3], linear[::2] = 0, 0
    elif kind == "bounded":
        axes = np.eye(half)[: half // 2]
        vectors[:, half:], index[:, half:] = np.vstack([axes, -axes]), -1
    used = rng.random((count, size)) < 0.9
    used[:, :groups] = True
    guess = rng.random((count, size)) * (rng.random((count, size)) < rng.random((count, 1)))
    return Case(vectors, linear, index, used, guess)


def program_of(case, groups=1, form="rows", metric=None):
    metric = metric or Diagonal(jnp.ones_like(case.vectors[0]))
    vectors = _qp.Rows.of(case.vectors, metric)
    if form == "gram":
        vectors = _qp.Gram.of(metric.gram(case.vectors), case.vectors.shape[1])
    return _qp.Program(vectors, case.linear, _qp.Groups(case.index, groups, True), case.used)


def solve(case, groups=1, form="rows"):
    program = program_of(case, groups, form)
    solution = _qp.minimize(program, case.guess)
    return solution.weights(program), solution.optimal


@functools.cache
def solver(groups=1, form="rows"):
    return optimized(lambda cases: jax.lax.map(lambda case: solve(case, groups, form), cases))


def objective(cases, weights):
    aggregate = np.einsum("bk,bkn->bn", weights, cases.vectors)
    return (aggregate**2).sum(1) / 2 + (weights * cases.linear).sum(1)


def check_conditions(cases, weights, groups):
    assert (weights >= 0).all() and (weights[~cases.used] == 0).all()
    member = (cases.index[:, :, None] == np.arange(groups)).astype(float)
    assert_allclose(np.einsum("bk,bkg->bg", weights, member), 1, atol=1e-14)
    aggregate = np.einsum("bk,bkn->bn", weights, cases.vectors)
    gradient = np.einsum("bkn,bn->bk", cases.vectors, aggregate) + cases.linear
    costs = gradient - np.einsum("bjg,bkg,bk->bj", member, member, weights * gradient)
    lengths = np.linalg.norm(cases.vectors, axis=2)
    # A weight holds the rounding of those that it has been, which may have been near 1.
    typical = (weights * lengths).sum(1)[:, None] + 1e-4 * lengths.max(1)[:, None]
    size = (lengths + typical) * typical + cases.linear.max(1)[:, None]
    assert (costs >= -1e-10 * size)[cases.used].all()
    assert (np.abs(costs) <= 1e-10 * size)[weights > 0].all()


@pytest.mark.parametrize(("groups", "form"), [(1, "rows"), (1, "gram"), (GROUPS, "rows")])
@pytest.mark.parametrize("kind", KINDS)
def test_optimality_conditions(kind, groups, form):
    cases = draw(kind, groups)
    weights, optimal = map(np.asarray, solver(groups, form)(cases))
    assert optimal.all()
    check_conditions(cases, weights, groups)


@pytest.mark.parametrize("kind", KINDS)
def test_a_program_large_enough_for_cholesky(kind):
    cases = draw(kind, GROUPS, size=96, count=10)
    weights, optimal = map(np.asarray, solver(GROUPS)(cases))
    assert optimal.all()
    check_conditions(cases, weights, GROUPS)


@pytest.mark.parametrize("groups", [1, GROUPS])
@pytest.mark.parametrize("kind", ["plain", "duplicate", "dependent", "bounded"])
def test_against_clarabel(kind, groups):
    cases = draw(kind, groups)
    values = objective(cases, np.asarray(solver(groups, "rows")(cases)[0]))
    for i, value in enumerate(values[:6]):
        vectors, linear, index, used, _ = (a[i] for a in cases)
        w = cp.Variable(used.size, nonneg=True)
        cost = cp.sum_squares(vectors.T @ w) / 2 + linear @ w
        rules = [(index == group) @ w == 1 for group in range(groups)] + [(~used) @ w == 0]
        best = cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL")
        assert value == pytest.approx(best, abs=1e-7)


def test_vectorized_in_float32():
    cases = draw("duplicate")
    exact = objective(cases, np.asarray(solver(1, "rows")(cases)[0]))
    single = jax.tree.map(lambda a: np.float32(a) if a.dtype == float else a, cases)
    weights, _ = jax.jit(jax.vmap(solve))(single)
    assert weights.dtype == np.float32
    assert_allclose(objective(cases, np.asarray(weights)), exact, atol=2e-5)


def test_the_factor_follows_a_bfgs_update_and_is_not_rebuilt():
    def again(case, image, change):
        metric = Dense(jnp.eye(image.size))
        first = _qp.minimize(program_of(case, metric=metric), case.guess)
        metric, u, a = updates.bounded_bfgs(metric, image, change, 0.1, 20)
        factor = factors.revised(first.factor, case.vectors @ u, case.vectors @ a)
        second = _qp.minimize(program_of(case, metric=metric), first.point.weights, factor)
        rows = factor.matrix @ case.vectors @ metric.factor
        return rows @ rows.T, factor.rank, second.optimal, second.rebuilds

    image, change = np.random.default_rng(0).normal(size=(2, COUNT, 8))
    products, rank, optimal, rebuilds = jax.jit(jax.vmap(again))(draw("plain"), image, change)
    assert_allclose(products, np.eye(9) * (np.arange(9) < rank[:, None, None]), atol=1e-8)
    assert optimal.all() and not rebuilds.any()


def test_a_newton_step_follows_the_face_when_a_member_leaves():
    rng, members = np.random.default_rng(0), jnp.ones(6, bool)
    matrix, costs = np.vstack([rng.normal(size=(4, 6)), np.zeros(6)]), rng.normal(size=6)
    factor = factors.Factor(jnp.asarray(matrix), members, jnp.int32(4), members[0])
    factor, step = factors.without(factor, jnp.int32(2), jnp.asarray(-matrix.T @ matrix @ costs))
    assert_allclose(step, -factor.matrix.T @ factor.matrix @ costs, atol=1e-12)


def test_many_bounds_with_a_narrow_factor_and_few_rows_read(monkeypatch):
    monkeypatch.setattr("jaxbundle._qp.vectors._UNCACHED", 0)
    rng, size = np.random.default_rng(0), 230
    slopes, axes = rng.normal(0.5, 1, (size + 2, size)), np.eye(size)
    index = np.repeat(np.int32([0, -1]), [size + 2, 2 * size])
    used = np.r_[rng.random(size + 2) < 0.3, np.ones(2 * size, bool)]
    linear = rng.exponential(0.1, index.size)
    blank = factors.blank(index.size, size, float, groups=1)
    assert blank.matrix.shape == (size + 1, size + 2)

    def run(slopes):
        vectors = _qp.Rows.of(slopes, Diagonal(jnp.ones(size)), axes=True)
        program = _qp.Program(vectors, linear, _qp.Groups(jnp.asarray(index), 1, True), used)
        solution = _qp.minimize(program, jnp.zeros(index.size), blank)
        return solution.weights(program), solution.optimal, solution.rebuilds

    weights, optimal, rebuilds = jax.jit(run)(slopes)
    assert optimal and rebuilds == 1
    case = Case(np.vstack([slopes, -axes, axes]), linear, index, used, linear)
    check_conditions(jax.tree.map(lambda a: a[None], case), np.asarray(weights)[None], 1)
