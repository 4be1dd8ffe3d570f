"""Common mistakes name the argument and say what to write, and what they say works."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxbundle as jb

A = np.array([[1.0, 0, 2], [0, 3, 0], [1, 1, 1]])
X0, BEST = np.zeros(3), np.array([1.0, 2, 3])
Y = A @ BEST


def misfit(x, A, y):
    return jnp.abs(A @ x - y).sum()


@pytest.mark.parametrize("entry", [jb.minimize, jb.prox])
@pytest.mark.parametrize(
    ("fun", "args", "message"),
    [
        (misfit, (pd.DataFrame(A), Y), r"args\[0\] is a DataFrame.*args\[0\].to_numpy\(\)"),
        (misfit, (A, pd.Series(Y)), r"args\[1\] is a Series.*args\[1\].to_numpy\(\)"),
        (lambda x, d: jnp.dot(d["A"], x)[0], {"A": pd.DataFrame(A)}, r"args\[0\]\['A'\] is a Data"),
        (misfit, [A, Y], r"args is a list.*tuple\(args\)"),
        (jb.oracle(lambda x, A, y: 0), [A, Y], "args is a list"),
        (jb.oracle(lambda x, A, y: 0, host=True), [A, Y], "args is a list"),
        (lambda x: np.abs(x).sum(), (), "fun is traced.*jnp.abs for np.abs.*host=True"),
        (lambda x: max(x[0], x[1]), (), r"fun is traced.*jnp.maximum\(a, b\)"),
        (lambda x: math.fabs(x[0]), (), "fun is traced.*jnp for math"),
    ],
)
def test_advice(entry, fun, args, message):
    with pytest.raises(TypeError, match=message) as caught:
        entry(fun, X0, args)
    assert str(caught.value).count("is traced by JAX") <= 1


def test_the_function_at_fault_is_named_and_the_error_keeps_its_type():
    ball = jb.NonlinearConstraint(np.linalg.norm, upper=1)
    with pytest.raises(jax.errors.TracerArrayConversionError, match="NonlinearConstraint is trac"):
        jb.minimize(jnp.sum, X0, constraints=ball)
    with pytest.raises(jax.errors.TracerArrayConversionError, match="pieces is traced"):
        jb.minimax(np.sin, X0)


def test_an_error_of_another_kind_gets_no_advice():
    def fun(x, parts):
        raise TypeError("mine")

    with pytest.raises(TypeError) as caught:
        jb.minimize(fun, X0, [pd.Series(Y), 1])
    assert str(caught.value) == "mine"


def test_tables_and_lists_stay_as_they_are_and_sparse_arrays_of_jax_work():
    def fun(x, parts):
        assert isinstance(parts, list) and isinstance(parts[1], pd.Series)
        return misfit(x, parts[0], parts[1].to_numpy())

    args = [BCOO.from_scipy_sparse(scipy.sparse.csr_array(A)), pd.Series(Y)]
    assert_allclose(jb.minimize(fun, X0, args).x, BEST, atol=1e-5)


UPPER = pd.Series([0.5, 5, 1], index=["c", "b", "a"])


@pytest.mark.parametrize(
    "bounds",
    [(None, UPPER), (pd.Series([0, 0, 0]), UPPER), pd.DataFrame({"low": 0, "high": UPPER})],
)
def test_tables_as_bounds(bounds):
    result = jb.minimize(lambda x: jnp.abs(x - BEST).sum(), X0, bounds=bounds)
    assert_allclose(result.x, [0.5, 2, 1], atol=1e-5)


def test_a_series_bounds_a_dict_by_its_labels():
    x0 = dict.fromkeys("abc", 0.0)
    result = jb.minimize(lambda p: -sum(p.values()), x0, bounds=(0, UPPER))
    assert_allclose([result.x[key] for key in UPPER.index], UPPER, atol=1e-6)


def test_an_equinox_model():
    eqx = pytest.importorskip("equinox")
    model = eqx.nn.MLP(3, "scalar", 2, 1, key=jax.random.key(0))
    with pytest.raises(TypeError, match=r"x0\.activation is a .*eqx.partition"):
        jb.minimize(lambda model: abs(model(BEST) - 7), model)
    params, rest = eqx.partition(model, eqx.is_inexact_array)
    assert jb.minimize(lambda p: abs(eqx.combine(p, rest)(BEST) - 7), params).fun < 1e-4


def test_an_nnx_model():
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(3, 1, rngs=rngs), nnx.Dropout(0.0, rngs=rngs))
    with pytest.raises(TypeError, match=r"x0.* is a random key.*nnx.split"):
        jb.minimize(lambda model: abs(model(BEST)[0] - 7), model)
    graph, params, rest = nnx.split(model, nnx.Param, ...)
    assert jb.minimize(lambda p: abs(nnx.merge(graph, p, rest)(BEST)[0] - 7), params).fun < 1e-4
