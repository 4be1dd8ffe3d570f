"""`InteriorPoint` with sparse matrices: their patterns, their factor, and when they are chosen."""

import functools
import threading

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

import jaxbundle as jb
from benchmarks import control, programs
from benchmarks.report import relative_error
from jaxbundle._execute import hosted
from jaxbundle._interior import jacobians, sparse, sparsity

from .support import needs_data

RNG = np.random.default_rng(0)
M = RNG.normal(size=(7, 24)) * (RNG.random((7, 24)) < 0.3) + 0.0
COO, CSR = BCOO.fromdense(M, nse=70), BCSR.fromdense(M[:, :8])
PLACES, Y = RNG.integers(0, 24, 9), RNG.normal(size=40)
SPARSE, DENSE = jb.InteriorPoint(sparse=True), jb.InteriorPoint(sparse=False)

LINEAR = {
    "differences": lambda v: jnp.diff(v, 2),
    "moves": lambda v: jnp.pad(jnp.roll(v, 3).reshape(4, 6).T[::-1, 1:], 1),
    "indices": lambda v: v[PLACES] - 2 * v.at[PLACES + 9].get(mode="fill", fill_value=0),
    "updates": lambda v: v.at[np.array([5, 2])].set(v[:2]).at[PLACES].add(v[:9] / 3),
    "segments": lambda v: jax.ops.segment_sum(v[:9], PLACES % 5 - 1, 4),
    "sums": lambda v: v.reshape(2, 3, 4).sum((0, 2)) - v.mean(),
    "masks": lambda v: jnp.where(M[0] > 0, v, jnp.where(M[1] > 0, -v[0], 0)),
    "products": lambda v: M[:, :4] @ v.reshape(4, 6) @ M[:2, :6].T,
    "batches": lambda v: jnp.einsum("bij,jbk->kbi", M.reshape(2, 28, 3), v.reshape(3, 2, 4)),
    "BCOO": lambda v: COO @ v + (v[:7] @ COO)[:7],
    "BCSR": lambda v: CSR @ v.reshape(8, 3),
    "anything else": lambda v: jnp.cumsum(v) + jnp.convolve(v, np.array([1.0, -2]), "same"),
}


@pytest.mark.parametrize("name", LINEAR)
def test_the_sparse_jacobian_is_that_of_autodiff(name):
    def fun(v):
        return LINEAR[name](v).ravel()

    stages, arrays = sparsity.stages(fun, jnp.zeros(24))
    found = sparsity.assembled(stages, 24, jax.tree.map(np.asarray, arrays))
    wanted = jax.jit(lambda eye: lax.map(fun, eye))(np.eye(24)).T
    assert_allclose(found.toarray(), wanted, atol=1e-14)
    assert np.count_nonzero(wanted) >= found.nnz - 2 > 0


def test_a_product_on_the_host_is_pure(monkeypatch):
    """A shelf that keeps nothing gives the same, under each transformation."""
    monkeypatch.setattr(jacobians, "_MATRICES", hosted.Shelf(0))

    def pulled(matrix, y):
        times = jacobians.of_matrix(matrix, jnp.zeros(24), sparse=True).times
        return jax.vjp(times, jnp.zeros(24))[1](y)[0]

    found = jax.jit(jax.vmap(pulled, (0, None)))(np.stack([M, 2 * M]), Y[:7])
    assert_allclose(found, [Y[:7] @ M, 2 * Y[:7] @ M], atol=1e-14)


CONES = {
    "maximum of squares": lambda x: ((x - Y) ** 2).max() + jnp.abs(jnp.diff(x)).max(),
    "norms": lambda x: jnp.linalg.norm(jnp.diff(x.reshape(20, 2), axis=0), axis=1).sum() + Y @ x,
    "nested norm": lambda x: jax.nn.relu(jnp.linalg.norm(x - Y) - 1) + lax.top_k(x, 3)[0].sum(),
    "coupled": lambda x: jax.nn.logsumexp(x.reshape(10, 4) * Y[:4], 1).sum() + (x - Y) @ (x - Y),
}


@pytest.mark.parametrize("name", CONES)
def test_both_solvers_take_the_same_steps(name):
    rules = jb.LinearConstraint(np.ones(40), 1, 1)
    options = {"convex": True, "bounds": (-1, 1), "constraints": rules}
    ours, theirs = (jb.minimize(CONES[name], Y, method=m, **options) for m in (SPARSE, DENSE))
    assert ours.success and theirs.success and abs(ours.nit - theirs.nit) <= 1
    assert abs(relative_error(ours.fun, theirs.fun)) <= 2e-7


@pytest.mark.parametrize("double", [True, False], ids=["float64", "float32"])
def test_a_controller_goes_to_the_sparse_solver(double):
    with jax.enable_x64(double):
        result = control.plan(control.START, 200)
    assert result.success and result.method == "InteriorPoint" and result.nit < 25
    assert abs(relative_error(result.fun, control.by_cvxpy(control.START, 200))) <= 1e-6
    assert result.violation <= (1e-10 if double else 1e-5)


@pytest.mark.slow
def test_under_scan_vmap_and_grad_in_float32():
    def first_force(start, method):
        return control.plan(start, 8, method=method).x["states"][-1, :2].sum()

    def slopes(method):
        each = jax.vmap(jax.grad(functools.partial(first_force, method=method)))
        return lax.map(each, np.array([[control.START / 9, control.START / 20]]))

    with jax.enable_x64(False):
        found = slopes(SPARSE)
    assert np.abs(found).max() > 0.1
    assert_allclose(found, slopes(DENSE), atol=1e-4)


@pytest.mark.slow
def test_a_sparse_constraint_stays_sparse_beside_a_dense_row():
    y = np.linspace(0, 1, 100_000) ** 2
    rising = jb.LinearConstraint(scipy.sparse.diags([-1.0, 1.0], [0, 1], (len(y),) * 2), -9)
    rules = [rising, jb.LinearConstraint(np.ones(len(y)), y.sum() + len(y), y.sum() + len(y))]
    result = jb.minimize(lambda x: ((x - y) ** 2).sum(), 0 * y, convex=True, constraints=rules)
    assert result.success and result.fun == pytest.approx(len(y))
    assert_allclose(result.multipliers.constraints[1], -2, rtol=1e-5)


@pytest.mark.parametrize("coupling", [0.5, 0.6], ids=["convex", "indefinite"])
def test_a_saddle_is_not_taken_for_the_minimum(coupling):
    matrix = scipy.sparse.diags_array([coupling, 1, coupling], offsets=[-1, 0, 1], shape=(40, 40))
    result = jb.minimize(lambda x, P: x @ (P @ x), Y, (matrix,), bounds=(-1, 1), method=SPARSE)
    assert result.success == (coupling == 0.5)


def test_a_factor_is_freed_by_the_thread_that_made_it():
    """Otherwise SciPy keeps its memory, and XLA calls the host from many threads."""
    threads = []

    class Factor:
        def __init__(self):
            threads.append(threading.get_ident())

        __del__ = __init__

    keeper, owner = sparse._Keeper(), np.zeros(1)
    keeper.made(owner, Factor)
    del owner
    keeper.made(Y, list)
    assert len(threads) == 2 and threads[0] == threads[1] != threading.get_ident()


def test_dense_rows_are_eliminated_last():
    spokes, hub = np.arange(1, 900), np.zeros(899, int)
    rows, columns = np.r_[spokes, hub, :900], np.r_[hub, spokes, :900]
    assert sparse.minimum_degree(rows, columns, 900)[-1] == 0
    assert sparse.thinned(rows, columns, 900)[0].nnz == 899


def _variation(x):
    return ((x - 1) ** 2).sum() + sum(jnp.abs(jnp.diff(x, axis=k)).sum() for k in range(x.ndim))


@pytest.mark.parametrize(
    ("shape", "method", "wanted"),
    [
        ((20,), None, "dense"),
        ((400,), None, "sparse"),
        ((30_000,), None, "sparse"),
        ((400,), DENSE, "dense"),
        ((128, 128), None, "Methods: SemismoothNewton"),
    ],
)
def test_the_choice_follows_the_fill(shape, method, wanted):
    assert wanted in jb.explain(_variation, np.zeros(shape), convex=True, method=method)


def test_a_tree_of_scenarios_is_seen_to_be_sparse():
    """No order makes a narrow band of it."""
    held = jb.NonlinearConstraint(lambda z: z["sent"].sum(2) - z["stock"], upper=0)
    x0 = {"stock": np.zeros(3), "sent": np.zeros((400, 3, 5))}

    def cost(z):
        return z["stock"].sum() + jax.nn.relu(1 - z["sent"].sum(1)).sum()

    assert "sparse" in jb.explain(cost, x0, convex=True, bounds=(0, None), constraints=held)


def test_the_intermediates_of_a_hessian_count_against_the_memory():
    def loss(w, features):
        return jax.nn.logsumexp(features @ w, 1).sum()

    def fit(features):
        return jb.minimize(loss, np.zeros((2, 100)), (features,), convex=True, method=DENSE)

    with pytest.raises(ValueError, match="GB"):
        jax.eval_shape(fit, jax.ShapeDtypeStruct((10**7, 2), float))


def test_a_state_whose_checksum_took_the_matrix_as_dense_goes_on():
    def solve(matrix, **options):
        rules = jb.LinearConstraint(matrix, upper=-1)
        return jb.minimize(lambda x: x @ x, np.zeros(24), convex=True, constraints=rules, **options)

    x = cp.Variable(24)
    best = cp.Problem(cp.Minimize(cp.sum_squares(x)), [M @ x <= -1]).solve(cp.CLARABEL)
    rest = solve(scipy.sparse.csr_array(M), resume=solve(M, max_evals=1).state)
    assert rest.success and rest.fun == pytest.approx(best)


@needs_data
@pytest.mark.parametrize(
    "name", ["QSHELL", "QFORPLAN", "boeing1", "capri", "QPCBOEI1", "degen2", "80bau3b"]
)
def test_public_programs_without_an_interior(name):
    """They have redundant rows, rows that force variables to their bounds, and free directions."""
    program, best = programs.load(name, "collection")
    result = program.solve()
    assert result.success and abs(relative_error(result.fun, best)) <= 1e-6 and result.nit < 60
