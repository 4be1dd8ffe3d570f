"""The usual ways to write a convex function: each is shown convex, cached, and solved."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.nn import log_softmax, logsumexp, relu
from jax.scipy.special import entr, kl_div, rel_entr, xlog1py, xlogy

import jaxbundle as jb

from .support import compilations

ROWS, SIZE = 12, 4
KNOTS, TIMES = np.arange(SIZE, dtype=float), np.linspace(-0.2, 3.3, ROWS)
HATS = np.stack([np.interp(TIMES, KNOTS, unit) for unit in np.eye(SIZE)], 1)
PRIOR, WEIGHTS = np.array([0.1, 0.2, 0.3, 0.4]), np.linspace(0.5, 2, ROWS)
FORM, LABELS = np.eye(SIZE) + 0.5, np.arange(ROWS) % 2.0
CLASSES, SIGNS, KEPT = np.array([0, 2, 1, 2]), 2 * LABELS - 1, np.arange(ROWS) % 5 > 0
ONE_HOT = np.eye(3)[CLASSES]


class Spelling(NamedTuple):
    """`ours(x, r)` with the residuals r = A x - y, and the same in cvxpy."""

    ours: Callable[..., Any]
    theirs: Callable[..., Any]
    simplex: bool = False  # whether x is a distribution


def of_residuals(ours, theirs):
    """A sum over the residuals, with a ridge that makes each such sum bounded."""
    return Spelling(
        lambda x, r: ours(r).sum() + x @ x / 8,
        lambda x, r: cp.sum(theirs(r)) + cp.sum_squares(x) / 8,
    )


def of_shares(ours, theirs):
    """A sum over the entries of a distribution, with prices."""
    return Spelling(
        lambda x, r: ours(x).sum() + r.mean(), lambda x, r: cp.sum(theirs(x)) + cp.mean(r), True
    )


def huber(r, delta=0.7):
    return cp.huber(r, delta) / 2


def cross_entropy(r):
    logits = cp.reshape(r, (4, 3), order="C")
    return cp.log_sum_exp(logits, axis=1) - cp.sum(cp.multiply(ONE_HOT, logits), axis=1)


def logistic(r):
    return cp.logistic(r) - cp.multiply(LABELS, r)


def pinball(r):
    return cp.maximum(0.8 * r, -0.2 * r)


def squared_hinge(r):
    return cp.square(cp.pos(1 - r))


def negentropy(x):
    return -cp.entr(x)


def capped_huber(r):
    size = jnp.minimum(jnp.abs(r), 0.7)
    return size * (jnp.abs(r) - size / 2)


def clipped_huber(r):
    clipped = jnp.clip(r, -0.7, 0.7)
    return clipped * (r - clipped / 2)


RESIDUALS = {
    "abs": (jnp.abs, cp.abs),
    "weighted abs": (lambda r: WEIGHTS * abs(r), lambda r: cp.multiply(WEIGHTS, cp.abs(r))),
    "abs by where": (lambda r: jnp.where(r > 0, r, -r), cp.abs),
    "abs in checkpoint": (jax.checkpoint(lambda r: jnp.abs(r)), cp.abs),
    "abs in scan": (lambda r: lax.scan(lambda s, a: (s + abs(a), None), 0.0, r)[0], cp.norm1),
    "masked abs": (lambda r: jnp.where(KEPT, abs(r), 0), lambda r: cp.abs(r[KEPT])),
    "relu": (relu, cp.pos),
    "pinball": (lambda r: jnp.maximum(0.8 * r, -0.2 * r), pinball),
    "pinball by where": (lambda r: jnp.where(r >= 0, 0.8 * r, -0.2 * r), pinball),
    "optax's hinge": (
        lambda r: optax.hinge_loss(r, SIGNS),
        lambda r: cp.pos(1 - cp.multiply(SIGNS, r)),
    ),
    "tube": (lambda r: relu(abs(r) - 0.3), lambda r: cp.pos(cp.abs(r) - 0.3)),
    "max": (jnp.max, cp.max),
    "negated min": (lambda r: -r.min(), lambda r: -cp.min(r)),
    "largest size": (lambda r: jnp.linalg.norm(r, jnp.inf), cp.norm_inf),
    "three largest": (lambda r: lax.top_k(r, 3)[0], lambda r: cp.sum_largest(r, 3)),
    "sorted sizes": (lambda r: jnp.sort(abs(r))[-3:], lambda r: cp.sum_largest(cp.abs(r), 3)),
    "norm": (jnp.linalg.norm, cp.norm2),
    "hypot": (
        lambda r: jnp.hypot(r[:6], r[6:]),
        lambda r: cp.norm(cp.vstack([r[:6], r[6:]]), 2, 0),
    ),
    "std": (jnp.std, cp.std),
    "squares": (optax.l2_loss, lambda r: cp.square(r) / 2),
    "weighted squares": (lambda r: WEIGHTS * r * r, lambda r: cp.multiply(WEIGHTS, r**2)),
    "cubed size": (lambda r: abs(r) ** 3, lambda r: cp.abs(r) ** 3),
    "exp": (jnp.exp, cp.exp),
    "Huber by where": (
        lambda r: jnp.where(abs(r) <= 0.7, r**2 / 2, 0.7 * (abs(r) - 0.35)),
        huber,
    ),
    "Huber, tails first": (
        lambda r: jnp.where(abs(r) > 0.7, 0.7 * abs(r) - 0.245, 0.5 * r * r),
        huber,
    ),
    "Huber by two wheres": (
        lambda r: jnp.where(r > 1, r - 0.5, jnp.where(r < -1, -r - 0.5, jnp.square(r) / 2)),
        lambda r: huber(r, 1),
    ),
    "Huber by a cap": (capped_huber, huber),
    "Huber by clip": (clipped_huber, huber),
    "optax's Huber": (lambda r: optax.huber_loss(r, delta=0.7), huber),
    "Huber with missing data": (
        lambda r: jnp.where(KEPT, optax.huber_loss(r, np.where(KEPT, 0, np.nan), delta=0.7), 0),
        lambda r: huber(r[KEPT]),
    ),
    "squared relu": (lambda r: relu(1 - r) ** 2, squared_hinge),
    "squared maximum": (lambda r: jnp.square(jnp.maximum(0, 1 - r)), squared_hinge),
    "squared minimum": (lambda r: jnp.minimum(r - 1, 0) ** 2, squared_hinge),
    "squared hinge by where": (lambda r: jnp.where(r < 1, (1 - r) ** 2, 0), squared_hinge),
    "expectile": (
        lambda r: jnp.where(r > 0, 0.8, 0.2) * r**2,
        lambda r: 0.8 * cp.pos(r) ** 2 + 0.2 * cp.neg(r) ** 2,
    ),
    "logsumexp": (logsumexp, cp.log_sum_exp),
    "masked logsumexp": (lambda r: logsumexp(r, where=KEPT), lambda r: cp.log_sum_exp(r[KEPT])),
    "logsumexp of sizes": (lambda r: logsumexp(abs(r)), lambda r: cp.log_sum_exp(cp.abs(r))),
    "log of a sum of exps": (lambda r: jnp.log(jnp.exp(r).sum()), cp.log_sum_exp),
    "softplus": (jax.nn.softplus, cp.logistic),
    "log1p of exp": (lambda r: jnp.log1p(jnp.exp(r)), cp.logistic),
    "log_sigmoid": (lambda r: -jax.nn.log_sigmoid(r), lambda r: cp.logistic(-r)),
    "log_cosh": (optax.log_cosh, lambda r: cp.logistic(2 * r) - r - np.log(2)),
    "log_softmax": (lambda r: -ONE_HOT * log_softmax(r.reshape(4, 3)), cross_entropy),
    "sigmoid cross-entropy": (lambda r: optax.sigmoid_binary_cross_entropy(r, LABELS), logistic),
    "softmax cross-entropy": (
        lambda r: optax.softmax_cross_entropy(r.reshape(4, 3), ONE_HOT),
        cross_entropy,
    ),
    "safe cross-entropy": (
        lambda r: optax.safe_softmax_cross_entropy(r.reshape(4, 3), ONE_HOT),
        cross_entropy,
    ),
    "integer labels": (
        lambda r: optax.softmax_cross_entropy_with_integer_labels(r.reshape(4, 3), CLASSES),
        cross_entropy,
    ),
}
SHARES = {
    "entr": (lambda x: -entr(x), negentropy),
    "xlogy": (lambda x: xlogy(x, x), negentropy),
    "x log x": (lambda x: x * jnp.log(x), negentropy),
    "x @ log x": (lambda x: 0.5 * x @ jnp.log(x), lambda x: negentropy(x) / 2),
    "x log of a ratio": (lambda x: x * jnp.log(x / PRIOR), lambda x: cp.rel_entr(x, PRIOR)),
    "binary entropy": (lambda x: -entr(x) - entr(1 - x), lambda x: -cp.entr(x) - cp.entr(1 - x)),
    "rel_entr": (lambda x: rel_entr(x, PRIOR), lambda x: cp.rel_entr(x, PRIOR)),
    "rel_entr, reversed": (lambda x: rel_entr(PRIOR, x), lambda x: cp.rel_entr(PRIOR, x)),
    "rel_entr of two": (lambda x: rel_entr(x[:2], x[2:]), lambda x: cp.rel_entr(x[:2], x[2:])),
    "kl_div": (lambda x: kl_div(x, 2 * PRIOR), lambda x: cp.kl_div(x, 2 * PRIOR)),
    "kl_div, reversed": (lambda x: kl_div(PRIOR, 3 * x), lambda x: cp.kl_div(PRIOR, 3 * x)),
    "likelihood by xlogy": (lambda x: -xlogy(PRIOR, x), lambda x: -PRIOR @ cp.log(x)),
    "xlog1py": (lambda x: -xlog1py(PRIOR, x), lambda x: -PRIOR @ cp.log1p(x)),
    "negative factor": (lambda x: -0.5 * jnp.log(x), lambda x: -cp.log(x) / 2),
    "root of a form": (
        lambda x: jnp.sqrt(x @ FORM @ x),
        lambda x: cp.norm2(np.linalg.cholesky(FORM).T @ x),
    ),
}
SPELLINGS = {
    **{name: of_residuals(*pair) for name, pair in RESIDUALS.items()},
    **{name: of_shares(*pair) for name, pair in SHARES.items()},
    "interp": Spelling(
        lambda x, r: abs(jnp.interp(TIMES, KNOTS, x) + r).sum(), lambda x, r: cp.norm1(HATS @ x + r)
    ),
    "tile": Spelling(
        lambda x, r: abs(jnp.tile(x, 3) + r).sum(), lambda x, r: cp.norm1(cp.hstack([x] * 3) + r)
    ),
    "repeat": Spelling(
        lambda x, r: abs(jnp.repeat(x, 3) + r).max(),
        lambda x, r: cp.norm_inf(np.repeat(np.eye(SIZE), 3, 0) @ x + r),
    ),
    "diagonal": Spelling(
        lambda x, r: r @ r + abs(jnp.diag(x.reshape(2, 2))).sum(),
        lambda x, r: cp.sum_squares(r) + cp.norm1(x[::3]),
    ),
    "differences": Spelling(
        lambda x, r: r @ r + abs(jnp.diff(x)).sum(), lambda x, r: cp.sum_squares(r) + cp.tv(x)
    ),
    "quadratic form": Spelling(
        lambda x, r: x @ FORM @ x + r.sum(), lambda x, r: cp.quad_form(x, FORM) + cp.sum(r)
    ),
}


def data(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(ROWS, SIZE)), rng.normal(size=ROWS)


def posed(spelling, seed):
    """The arguments of `minimize`, with a function that JAX has not seen before."""
    simplex = {"bounds": (0, None), "constraints": jb.LinearConstraint(np.ones(SIZE), 1, 1)}
    problem = {
        "fun": lambda x, a, y: spelling.ours(x, a @ x - y),
        "x0": np.full(SIZE, 1 / SIZE),
        "args": data(seed),
    }
    return problem | (simplex if spelling.simplex else {})


def least(spelling, seed):
    (a, y), x = data(seed), cp.Variable(SIZE)
    rules = [x >= 0, cp.sum(x) == 1] if spelling.simplex else []
    return cp.Problem(cp.Minimize(spelling.theirs(x, a @ x - y)), rules).solve(cp.CLARABEL)


def check(result, best, tol):
    assert result.method == "InteriorPoint" and not result.state["then.begun"]
    assert result.success and result.fun == pytest.approx(best, rel=tol, abs=tol)


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling(name):
    spelling = SPELLINGS[name]
    check(jb.minimize(**posed(spelling, 0)), least(spelling, 0), 1e-6)
    with compilations() as names:
        again = jb.minimize(**posed(spelling, 1))
    check(again, least(spelling, 1), 1e-6)
    assert names == []
    assert "Convex: yes." in jb.explain(**posed(spelling, 0))


@pytest.mark.parametrize(
    "name", ["Huber by where", "optax's Huber", "entr", "kl_div", "safe cross-entropy", "logsumexp"]
)
def test_a_spelling_in_float32(name):
    with jax.enable_x64(False):
        check(jb.minimize(**posed(SPELLINGS[name], 0)), least(SPELLINGS[name], 0), 1e-4)
