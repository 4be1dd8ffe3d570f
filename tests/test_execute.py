"""Code that runs in NumPy gives what XLA gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxbundle as jb
from jaxbundle._execute import staged as staging
from jaxbundle._execute.staged import on_host, staged
from jaxbundle._run import stepping

from .support import compilations
from .test_contract import METHODS, on_a_box

MATRIX = np.random.default_rng(0).normal(size=(4, 6))
ODD = np.array([np.nan, -np.inf, -2.5, -0.0, 0.0, 1e-3, 3.0, np.inf])

CASES = {
    "unary": lambda m, v: [
        f(v)
        for f in (
            jnp.sign,
            jnp.sqrt,
            lax.rsqrt,
            jnp.log,
            jnp.log1p,
            lax.logistic,
            jnp.floor,
            jnp.tanh,
            jnp.expm1,
        )
    ],
    "binary": lambda m, v: [
        f(v[:, None], v[None])
        for f in (jnp.maximum, jnp.minimum, jnp.divide, jnp.fmod, jnp.power, jnp.less)
    ],
    "integers": lambda m, v: [
        lax.div((9 * m).astype(int), 4),
        lax.rem((9 * m).astype(int), -4),
        v.astype(jnp.int32),
    ],
    "powers": lambda m, v: [v**3, v**-2, lax.clamp(-1.0, v, 2.0)],
    "reductions": lambda m, v: [
        m.sum(0),
        m.max(1),
        m.prod(),
        (m > 0).any(0),
        v.max(),
        v.argmax(),
        m.argmin(1),
        v[:0].sum(),
    ],
    "moves": lambda m, v: [
        m.T[::-1, 1::2],
        lax.pad(m, 1.0, [(1, -1, 0), (-2, 3, 0)]),
        jnp.stack([m, m], 1),
        *jnp.split(m, [2], 1),
        *jnp.unstack(m),
    ],
    "windows that stick out": lambda m, v: [
        lax.dynamic_slice(m, ((9 * v[6]).astype(int), 1), (2, 2)),
        lax.dynamic_update_slice(m, m[:2, :2], (3, 9)),
    ],
    "products": lambda m, v: [
        m @ m.T,
        m[0] @ m[1],
        jnp.einsum("ab,ac->abc", m, m),
        jnp.einsum("ab,ab->b", m, m),
    ],
    "factors": lambda m, v: (
        [jnp.linalg.cholesky(m @ m.T), jnp.linalg.cholesky(-m @ m.T)[0, 0]]
        + [
            lax.linalg.triangular_solve(
                m[:, :4], m[:, 2:], left_side=left, lower=lower, transpose_a=left != lower
            )
            for left in (True, False)
            for lower in (True, False)
        ]
    ),
    "bits": lambda m, v: [
        bits := lax.bitcast_convert_type(m, jnp.uint32),
        lax.bitcast_convert_type(bits, jnp.float64),
        bits * np.uint32(0x9E3779B1) >> 15,
    ],
    "unknown to the table": lambda m, v: [
        jnp.sort(m),
        jax.scipy.special.erf(m),
        jnp.fft.fft(m),
        jax.random.uniform(jax.random.key(0)),
    ],
    "loops": lambda m, v: [
        *lax.scan(lambda c, row: (c + row, c * row), m[0], m, reverse=True),
        lax.while_loop(lambda a: a.sum() < 1e6, lambda a: a * 2 + 1, abs(m)),
    ],
}


@pytest.mark.parametrize("name", CASES)
def test_primitives(name):
    ours, theirs = staged(CASES[name])(MATRIX, ODD), jax.jit(CASES[name])(MATRIX, ODD)
    for found, wanted in zip(ours, theirs, strict=True):
        assert_allclose(found, np.asarray(wanted), rtol=1e-12, strict=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_gram_matrix_takes_a_sparse_product_only_where_that_is_cheaper(dtype, monkeypatch):
    rng, made, csr = np.random.default_rng(0), [], scipy.sparse.csr_array
    monkeypatch.setattr(scipy.sparse, "csr_array", lambda *a: made.append(a) or csr(*a))
    gram, full = staged(lambda a: jnp.einsum("ik,jk->ij", a, a)), rng.normal(size=(400, 50))
    scattered, one_column = rng.random(full.shape) < 0.02, np.arange(50) == 0
    for pattern in (scattered, one_column, True):
        a = (full * pattern).astype(dtype)
        assert_allclose(gram(a), a @ a.T, atol=1e3 * np.finfo(dtype).eps, strict=True)
        assert len(made) == 1


def test_only_a_loop_that_goes_on_is_compiled():
    def halved(x):
        cold = lax.cond(x < 0, jax.scipy.special.erf, jnp.abs, x)
        return lax.while_loop(lambda a: a > 1, lambda a: a / 2, cold)

    run = staged(halved)
    with compilations() as names:
        assert run(np.float64(3)) == 0.75
    assert not names
    with compilations() as names:
        assert run(np.float64(96)) == 0.75
    assert len(names) == 1


def test_a_long_loop_returns_to_python(monkeypatch):
    """There Ctrl-C is heard."""
    monkeypatch.setattr(staging, "_BETWEEN_SIGNALS", 100)
    returns = []
    monkeypatch.setattr(staging, "on_host", lambda a: returns.append(a) or on_host(a))
    count = staged(lambda a: lax.while_loop(lambda a: a < 1000, lambda a: a + 1, a))
    assert count(np.float64(0)) == 1000 and len(returns) > 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [*METHODS, jb.SemismoothNewton(), jb.InteriorPoint()],
    ids=lambda method: type(method).__name__,
)
def test_every_methods_step(method, monkeypatch):
    """From the same state and answer, both ways give the same next point and signals."""
    problem, compared, plain = jb.problems.get("CB2"), [], stepping._Stepper.step

    def both(self, held, carry, reply, called):
        if not compared:
            compared.append(jax.jit(self._step) if self._staged else staged(self._step))
        flag = np.bool(called) if method._manner().verbatim else None
        copies = jax.tree.map(lambda a: on_host(np.array(a)), (held, carry, reply, flag))
        other, found = compared[0](*copies), plain(self, held, carry, reply, called)
        for ours, theirs in zip(found[1:], other[1:], strict=True):
            assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
        compared.append(None)
        return found

    monkeypatch.setattr(stepping._Stepper, "step", both)
    bounds = (-5, 5) if on_a_box(method) else None
    jb.minimize(problem.fun, problem.x0, method=method, convex=True, bounds=bounds, max_evals=5)
    assert len(compared) == 6


def test_the_same_bits_whatever_ran_before():
    def solve(scale):
        def fun(x):
            return jnp.abs(MATRIX.T @ x - scale).sum() + jnp.linalg.norm(x)

        return jb.minimize(fun, np.zeros(4), method=jb.SemismoothNewton())

    first = solve(1.0)
    assert solve(1e3).success
    jax.tree.map(assert_array_equal, first, solve(1.0))


def test_a_constraint_may_divide_integers_by_zero():
    """The method's own step evaluates the constraint, so it must agree with the compiled oracle."""
    a, b = jnp.array([5]), jnp.array([0])
    above = jb.NonlinearConstraint(lambda x: x - a // b, lower=0)
    result = jb.minimize(lambda x: x, 9.0, convex=True, constraints=above)
    assert result.success and result.method == "InteriorPoint"
    assert_allclose(result.x, (a // b)[0], atol=1e-5)


def test_a_scan_in_fun_may_stack_random_keys():
    def samples(key):
        keys = lax.scan(lambda key, _: tuple(jax.random.split(key)), key, length=5)[1]
        return jax.vmap(jax.random.normal)(keys)

    key = jax.random.key(0)
    result = jb.minimize(lambda x, key: jnp.abs(x - samples(key)).sum(), 0.0, (key,), convex=True)
    assert result.success and result.method == "InteriorPoint"
    assert_allclose(result.x, np.median(samples(key)), atol=1e-5)
