"""Subgradients at and near kinks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxbundle as jb

from .support import optimized

POINTS = np.random.default_rng(0).normal(size=(2000, 2))


def pieces(x):
    u, v = x
    return jnp.stack([v + 5 * u, v - 5 * u, u**2 + v**2 + 4 * v])


def by_scan(x):
    return lax.scan(lambda top, piece: (jnp.maximum(top, piece), None), -1e9, pieces(x))[0]


def by_while(x):
    step = lambda c: (c[0] + 1, jnp.maximum(c[1], pieces(x)[c[0]]))  # noqa: E731
    return lax.while_loop(lambda c: c[0] < 3, step, (0, -1e9))[1]


MAXIMA = {
    "max": lambda x: jnp.max(pieces(x)),
    "min": lambda x: -jnp.min(-pieces(x)),
    "maximum": lambda x: jnp.maximum(pieces(x)[0], jnp.maximum(pieces(x)[1], pieces(x)[2])),
    "sort": lambda x: jnp.sort(pieces(x))[-1],
    "top_k": lambda x: lax.top_k(pieces(x), 1)[0][0],
    "cummax": lambda x: lax.cummax(pieces(x))[-1],
    "segment_max": lambda x: jax.ops.segment_max(pieces(x), jnp.zeros(3, int), 1)[0],
    "scatter_min": lambda x: -jnp.full(1, 1e9).at[jnp.zeros(3, int)].min(-pieces(x))[0],
    "eigvalsh": lambda x: jnp.linalg.eigvalsh(jnp.diag(pieces(x)))[-1],
    "jit": jax.jit(lambda x: jax.jit(jnp.max)(pieces(x))),
    "remat": jax.checkpoint(lambda x: jnp.max(pieces(x))),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.max, lambda p: -jnp.min(-p), pieces(x)),
    "scan": by_scan,
    "while": by_while,
}


@pytest.mark.parametrize("name", MAXIMA)
def test_the_winner_is_found_under_jit(name):
    u, v = POINTS.T
    slopes = np.array([[5 + 0 * u, 1 + 0 * u], [-5 + 0 * u, 1 + 0 * u], [2 * u, 2 * v + 4]])
    winner = np.argmax([v + 5 * u, v - 5 * u, u**2 + v**2 + 4 * v], axis=0)
    oracle = jb.value_and_subgrad(MAXIMA[name])
    both = optimized(lambda xs: (jax.vmap(oracle)(xs)[1], lax.map(oracle, xs)[1]))(POINTS)
    for found in both:
        np.testing.assert_allclose(found, slopes[winner, :, np.arange(len(u))], atol=1e-12)


CONVEX_AT_ZERO = {
    "norm": lambda x: jnp.linalg.norm(x) + 3 * x[0],
    "squared norm": lambda x: jnp.linalg.norm(x) ** 2 + x[1],
    "row norms": lambda x: jnp.linalg.norm(x.reshape(2, 2), axis=1).sum() - x[2],
    "3-norm": lambda x: jnp.linalg.norm(x, 3) + x[0],
    "power": lambda x: (x @ x) ** 0.5 + 2 * x[3],
    "hypot": lambda x: jnp.hypot(x[0], x[1]) + x[2],
    "std": lambda x: jnp.std(x) + x[0],
    "identity by relu": lambda x: (jax.nn.relu(x) - jax.nn.relu(-x)).sum(),
    "softplus": lambda x: (jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))).sum(),
    "clip": lambda x: jnp.clip(x, 0).sum() + lax.clamp(0.0, x, jnp.inf).sum(),
    "sort": lambda x: jnp.sort(x) @ jnp.arange(4.0),
    "eigenvalue": lambda x: jnp.linalg.eigvalsh(x.reshape(2, 2))[-1],
    "spectral norm": lambda x: jnp.linalg.norm(x.reshape(2, 2), 2) + x[0],
    "nuclear norm": lambda x: jnp.linalg.norm(x.reshape(2, 2), "nuc") + x[0],
    "norm in scan": lambda x: (
        lax.scan(lambda c, a: (c + jnp.linalg.norm(a * x), c), x[0], x + 1)[0]
        - lax.scan(lambda c, a: (c + jnp.linalg.norm(a * x), c), 0.0, x + 1)[0]
        + lax.fori_loop(0, 2, lambda _, c: c + jnp.linalg.norm(x), 0.0)
    ),
}


@pytest.mark.parametrize("name", CONVEX_AT_ZERO)
def test_the_subgradient_inequality_at_zero(name):
    fun = CONVEX_AT_ZERO[name]
    value, slope = jax.jit(jb.value_and_subgrad(fun))(jnp.zeros(4))
    rng = np.random.default_rng(1)
    others = rng.normal(size=(500, 4)) * 10 ** rng.uniform(-3, 0, (500, 1))
    assert (jax.jit(jax.vmap(fun))(others) >= value + others @ slope - 1e-12).all()


def test_custom_rules_stand():
    @jax.custom_vjp
    def reversed_slope(x):
        return jnp.abs(x)

    reversed_slope.defvjp(lambda x: (jnp.abs(x), None), lambda _, g: (-7 * g,))
    forward = jax.custom_jvp(jnp.abs)
    forward.defjvps(lambda t, *_: 3 * t)
    assert jb.value_and_subgrad(lambda x: reversed_slope(x) + forward(x))(2.0) == (4, -4)


def test_pytrees_arguments_and_aux():
    def fun(p, weight, *, shift):
        return weight * jnp.abs(p["a"] - shift).sum() + p["b"] ** 2, p["a"] > 0

    p = {"a": jnp.array([2.0, -1.0]), "b": 3.0}
    (value, aux), slope = jb.value_and_subgrad(fun, has_aux=True)(p, 2.0, shift=1.0)
    assert (value, aux.tolist()) == (15, [True, False])
    assert (slope["a"].tolist(), slope["b"]) == ([2, -2], 6)


def test_nan_is_not_hidden():
    for fun in (jnp.max, lambda x: jnp.maximum(x, 0).sum(), jnp.linalg.norm):
        assert np.isnan(jb.value_and_subgrad(fun)(jnp.array([1.0, np.nan]))[0])


def test_eigenvalues_of_one_triangle():
    def fun(a):
        return jnp.linalg.eigvalsh(a, "U", symmetrize_input=False)[-1]

    value, slope = jb.value_and_subgrad(fun)(jnp.array([[0.0, 2.0], [7.0, 0.0]]))
    np.testing.assert_allclose([value, *slope.ravel()], [2, 0.5, 1, 0, 0.5], atol=1e-12)
