"""SciPy's dicts of constraints and its sparse matrices mean here what they mean there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose

import jaxbundle as jb
from jaxbundle._oracle.arguments import with_jax_sparse

from .support import compilations

TARGET = np.array([1.0, -2, 3, 4])
BAND = np.array([[1.0, 2, 0], [0, 1, 3], [0, 0, 1]])


def distance(x):
    return ((x - TARGET) ** 2).sum()


def mixed(total):
    return [
        {"type": "ineq", "fun": lambda x: x[:2], "jac": lambda x: np.eye(2, 4)},
        scipy.optimize.LinearConstraint(np.eye(4)[3:], ub=0.5),
        {"type": "EQ", "fun": lambda x, w, b: w @ x - b, "args": [np.ones(4), total]},
    ]


@pytest.mark.filterwarnings("ignore:delta_grad")
def test_dicts_among_other_constraints_have_the_multipliers_of_trust_constr():
    ours = jb.minimize(distance, np.zeros(4), constraints=mixed(3.5))
    theirs = scipy.optimize.minimize(
        distance, np.zeros(4), constraints=mixed(3.5), method="trust-constr", tol=1e-12
    )
    assert ours.success and ours.method == "InteriorPoint"
    assert_allclose(ours.x, [0.5, 0, 2.5, 0.5], atol=1e-5)
    for found, wanted in zip(ours.multipliers.constraints, theirs.v, strict=True):
        assert_allclose(np.ravel(found), wanted, atol=1e-3)


def test_the_multipliers_are_the_opposite_of_linprogs():
    costs, row = np.array([-1.0, 2]), np.ones((1, 2))
    limit = jb.LinearConstraint(row, upper=1)
    ours = jb.minimize(lambda x: costs @ x, np.zeros(2), bounds=(0, None), constraints=limit)
    theirs = scipy.optimize.linprog(costs, row, [1])
    assert_allclose(ours.multipliers.constraints[0], -theirs.ineqlin.marginals, atol=1e-5)
    assert_allclose(ours.multipliers.bounds, -theirs.lower.marginals, atol=1e-5)


def test_the_args_of_a_dict_are_traced():
    def solve(total):
        plane = {"type": "eq", "fun": lambda x, b: x.sum() - b, "args": (total,)}
        return jb.minimize(distance, np.zeros(4), constraints=plane, method=jb.ProximalBundle())

    assert_allclose(solve(2.0).x, TARGET - 1, atol=1e-3)
    with compilations() as names:
        assert_allclose(solve(10.0).x, TARGET + 1, atol=1e-3)
    assert not names


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "expression",
    [
        *("S * x", "x * S", "S * X", "X * S", "S * S", "S @ x", "x @ S", "S * 2", "x[0] * S"),
        *("S.T * x", "-S * x", "2 * S * x", "abs(S) / 2 * x", "(S + S.T) * x", "S[:2] * x"),
        *("(S @ S) * x", "S.astype(float) * x", "(S * x).sum()"),
    ],
)
def test_the_operators_of_a_sparse_matrix(kind, expression):
    def evaluate(S, x):
        return eval(expression, {"S": S, "x": x, "X": x[:, None] - 2 * x})

    matrix, x = kind(BAND), np.array([1.0, -2, 4])
    found, wanted = jax.jit(evaluate)(with_jax_sparse(matrix), x), evaluate(matrix, x)
    assert_allclose(*(a.todense() if hasattr(a, "todense") else a for a in (found, wanted)))


def test_a_sparse_matrix_is_still_a_bcoo():
    matrix = with_jax_sparse(scipy.sparse.coo_matrix(BAND))
    assert isinstance(matrix, sparse.BCOO)
    assert_allclose(sparse.sparsify(jnp.dot)(matrix, np.ones(3)), BAND.sum(1))
    with pytest.raises(TypeError, match="Write S @"):
        matrix**2


def test_a_sparse_matrix_multiplies_in_fun_and_in_a_dict():
    matrix, y = scipy.sparse.csr_matrix(BAND), np.array([1.0, -2, 3])
    positive = {"type": "ineq", "fun": lambda x, a: a * x, "args": (matrix,)}
    result = jb.minimize(
        lambda x, a: ((a * x - y) ** 2).sum(), np.zeros(3), (matrix,), constraints=positive
    )
    assert result.success
    assert_allclose(BAND @ result.x, [1, 0, 3], atol=1e-3)
