"""The reading trusts only what it knows: hidden kinks, masks, pieces, and proofs of convexity."""

import contextlib

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.scipy.special import entr, kl_div, rel_entr, xlogy
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxbundle as jb
from jaxbundle import Status
from jaxbundle._core import operations
from jaxbundle._interior import lifting
from jaxbundle._kinks.composite import Source
from jaxbundle._kinks.graph import Unreadable
from jaxbundle._oracle.program import trace

RNG = np.random.default_rng(0)
A, NOISE = RNG.normal(size=(100, 10)), RNG.standard_t(2, 100)
CENTRES = np.array([1.0, 3.0])
INDEFINITE, DEFINITE = np.array([[1.0, 2], [2, 1]]), np.array([[2.0, 1], [1, 2]])


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def tol(request):
    with jax.enable_x64(request.param):
        yield 1e-6 if request.param else 1e-4


def solved(result, best, tol=1e-4):
    return result.success and result.fun == pytest.approx(best, rel=tol, abs=tol)


def read(fun, constraint=None):
    def outputs(_, x):
        return {"value": fun(x), "gaps": [(None, constraint(x))] if constraint else []}

    function, _ = trace(outputs, [], jnp.zeros(2))
    return Source(function.program), function.data


def sign_bit(z):
    bits = lax.bitcast_convert_type(z.astype(jnp.float32), jnp.int32)
    return (1 + 2 * (bits >> 31)).astype(z.dtype)


# Each is |z|.
HIDDEN = {
    "copysign": lambda z: z * jnp.copysign(1.0, z),
    "signbit": lambda z: jnp.where(jnp.signbit(z), -z, z),
    "bitcast": lambda z: z * sign_bit(z),
    "an index": lambda z: z * jnp.array([-1.0, 1.0])[(z / 100 + 1).astype(int)],
    "a bool": lambda z: z * (2 * (z + abs(z)).astype(bool) - 1),
    "a domain": lambda z: jnp.where(jnp.isnan(jnp.sqrt(z)), -z, z),
    "a sort": lambda z: jnp.take_along_axis(s := jnp.stack([z, -z]), s.argsort(0), 0)[1],
    "a reduction": lambda z: lax.cummax(jnp.stack([z, -z]))[1],
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_kink_behind_an_integer_or_a_bit(name):
    def fun(x):
        return HIDDEN[name](x - CENTRES).max()

    result = jb.minimize(fun, 0.0, convex=True, bounds=(-5, 5))
    assert result.method == "ProximalBundle" and solved(result, 1)
    with pytest.raises(ValueError, match="may hide a kink"):
        jb.minimize(fun, 0.0, convex=True, method=jb.InteriorPoint())


def test_a_table_that_is_interpolated_by_an_index():
    table = jnp.array([(k - 4.0) ** 2 for k in range(9)])

    def interpolated(x):
        below = x.astype(int)
        return table[below] + (x - below) * (table[below + 1] - table[below])

    result = jb.minimize(lambda x: interpolated(x).sum(), [0.5, 7.5], convex=True, bounds=(0, 7.9))
    assert solved(result, 0)


def test_a_primitive_without_a_row_may_hide_a_kink():
    novel = Primitive("novel")
    novel.def_abstract_eval(lambda aval: aval)
    jax.interpreters.ad.deflinear2(novel, lambda adjoint, _: [adjoint])
    assert operations.row("novel").kind is operations.Kind.OPAQUE
    assert [node.name for node in read(lambda x: novel.bind(x).sum())[0].reading.hidden] == [
        "novel"
    ]


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.nanmean((x - np.array([1, np.nan])) ** 2),
        lambda x: jnp.nansum(x * jnp.log(x)),
        lambda x: jnp.nanmean(jnp.linalg.norm(x - np.array([[1, 2], [np.nan, 0]]), axis=1)),
        lambda x: x @ jnp.linalg.solve(np.eye(2) + jnp.diag(x), x),
        lambda x: jax.nn.logsumexp(jnp.log(x)),
        lambda x: jax.nn.softmax(x)[0] + abs(x[:1]).max(),
        lambda x: jnp.nan_to_num(x - np.array([1, np.nan])).sum(),
    ],
    ids=["nanmean", "nansum", "norms", "solve", "logsumexp", "softmax", "nan_to_num"],
)
def test_masks_of_missing_data_and_pivots_hide_nothing(fun):
    assert not read(fun)[0].reading.hidden


@pytest.mark.parametrize("fun", [jnp.logaddexp, xlogy, rel_entr, kl_div])
def test_a_function_of_two_under_vmap_is_read_right_or_not_at_all(fun):
    x = jnp.array([0.3, 1.2])

    def by_rows(x):
        return jax.vmap(fun, (0, None))(jnp.outer(CENTRES, x), CENTRES).sum()

    def by_entries(x):
        return jax.vmap(fun, (0, None))(x, CENTRES).sum()

    def expanded(fun):
        source, data = read(fun)
        return lifting.of(source)(data, x).value

    assert_allclose(expanded(by_rows), by_rows(x), rtol=1e-12)
    with contextlib.suppress(Unreadable):
        assert_allclose(expanded(by_entries), by_entries(x), rtol=1e-12)


@pytest.mark.parametrize(
    ("term", "best"),
    [
        (lambda x: -jnp.minimum(jnp.log(x), np.array([0.0, 0, 5])).sum(), -np.log(8)),
        (
            lambda x: jnp.maximum(-jnp.log(x), np.array([-1.0, -9, -9])).sum(),
            -1 - 2 * np.log(5 - np.e / 2),
        ),
        (lambda x: jnp.max(-jnp.log(x) + np.array([0.0, 0, np.log(3)])), -np.log(2)),
        (lambda x: -jnp.log(x + np.array([0, 1, 1])).min(), -np.log(4)),
    ],
    ids=["minimum", "maximum", "max", "min"],
)
def test_a_kink_that_is_infinitely_far_at_the_start(term, best, tol):
    budget = jb.LinearConstraint(np.ones(3), upper=10)
    result = jb.minimize(term, np.zeros(3), convex=True, bounds=(0, None), constraints=budget)
    assert result.method == "InteriorPoint" and solved(result, best, 10 * tol)


def test_a_mask_that_depends_on_x_does_not_drop_a_kink():
    """At x0 the kink is NaN, and so has no weight."""
    source, _ = read(lambda x: jnp.nansum(jax.nn.relu(x * jnp.log(x))))
    with pytest.raises(Unreadable, match="may hide a kink"):
        lifting.of(source)


@pytest.mark.parametrize("scale", [1e16, -1e16, 1e17])
@pytest.mark.parametrize(
    ("loss", "best"),
    [
        (lambda r: abs(r).sum(), 6),
        (lambda r: abs(r).max(), 2),
        (lambda r: jnp.maximum(r, -r).sum(), 6),
    ],
    ids=["abs", "max", "maximum"],
)
def test_large_residuals_are_not_infinite(loss, best, scale):
    y = scale * np.arange(1, 6, dtype=np.float32)
    with jax.enable_x64(False):
        result = jb.minimize(lambda x: loss(abs(scale) * x - y), 0.0, convex=True, bounds=(-9, 9))
    assert solved(result, best * abs(scale))


@pytest.mark.parametrize("far", [np.inf, 1e30])
def test_masks_and_missing_limits_are_still_dropped(far):
    def fun(x):
        r = A @ x - NOISE
        return jnp.where(NOISE > 0, r, -far).max() + abs(x).sum() + jnp.maximum(r[0], -far) / 9

    x = cp.Variable(10)
    r = A @ x - NOISE
    best = cp.Problem(cp.Minimize(cp.max(r[NOISE > 0]) + cp.norm1(x) + r[0] / 9)).solve(cp.CLARABEL)
    with jax.enable_x64(False):
        result = jb.minimize(fun, np.zeros(10), convex=True, method=jb.InteriorPoint())
    assert solved(result, best) and result.nfev < 30


@pytest.mark.parametrize(
    ("constraint", "is_convex"),
    [
        (lambda x: x @ DEFINITE @ x, True),
        (lambda x: x @ INDEFINITE @ x, False),
        (lambda x: x[:1] @ x[1:], False),
        (lambda x: CENTRES @ x**2, True),
        (lambda x: np.array([1.0, -1]) @ x**2, False),
        (lambda x: (np.array([1.0, -1]) * x * x).sum(), False),
        (lambda x: -0.5 * jnp.exp(x), False),
        (lambda x: -0.5 * jnp.log(x), True),
        (lambda x: (x**2) / -2.0, False),
        (lambda x: (abs(x) + 1.0) ** 2, True),
        (lambda x: (abs(x) + -1.0) ** 2, False),
        (lambda x: jnp.maximum(x, -1.0) ** 2, False),
        (lambda x: jnp.sqrt(x @ DEFINITE @ x), True),
        (lambda x: jnp.sqrt(x @ INDEFINITE @ x), False),
        (lambda x: jnp.sqrt(np.array([1.0, -1]) @ x**2), False),
        (lambda x: jnp.where(x > 0, 2 * x, 0.5 * x), True),
        (lambda x: jnp.where(x > 0, 0.5 * x, 2 * x), False),
        (lambda x: -optax.huber_loss(x), False),
        (lambda x: jnp.where(x > 0, x**2, -(x**2)), False),
        (lambda x: xlogy(x, x), True),
        (lambda x: xlogy(-2.0 * x, x), False),
        (lambda x: jax.nn.logsumexp(x), True),
        (lambda x: jnp.exp(x - lax.stop_gradient(x.max())).sum(), False),
        (lambda x: jnp.fft.fft(x**2).real, False),
        (lambda x: jnp.sort(jnp.stack([x, 2 * x, -x]), 0)[-1].min(), False),
        (lambda x: lax.scan(lambda s, _: (s + 2 * x**2, None), x, length=2)[0], True),
        (lambda x: lax.scan(lambda s, _: (-2 * s + x**2, None), x, length=2)[0], False),
        (lambda x: lax.scan(lambda s, w: (s + w * x**2, None), x, -CENTRES)[0], False),
    ],
)
def test_a_proof_of_convexity_looks_at_the_data(constraint, is_convex):
    source, data = read(jnp.sum, constraint)
    assert jax.jit(lifting.of(source).proves_convex_constraints)(data) == is_convex


@pytest.mark.parametrize("transform", [lambda fun: fun, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize(
    ("gap", "convex", "other"),
    [
        (lambda x, q: x @ q @ x, DEFINITE, INDEFINITE),
        (lambda x, w: w @ x**2, CENTRES, np.array([1.0, -1])),
    ],
    ids=["form", "weights"],
)
def test_only_a_convex_constraint_proves_infeasibility(gap, convex, other, transform):
    @transform
    def status(data):
        outside = jb.NonlinearConstraint(lambda x: gap(x, data), upper=-1)
        options = {"constraints": outside, "method": jb.InteriorPoint()}
        return jb.minimize(lambda x: x @ x, np.zeros(2), **options).status

    assert status(convex) == Status.INFEASIBLE and status(other) != Status.INFEASIBLE


def test_the_default_solves_under_a_constraint_that_only_looks_convex():
    outside = jb.NonlinearConstraint(lambda x: np.array([1.0, -4]) @ x**2, upper=-1)
    assert solved(jb.minimize(lambda x: x @ x, np.zeros(2), constraints=outside), 0.25)


def huber(r, delta, slope=None):
    slope = delta if slope is None else slope
    return jnp.where(abs(r) <= delta, r**2 / 2, slope * (abs(r) - delta) + delta**2 / 2)


def huber_fit(y, delta):
    x = cp.Variable(10)
    scale = np.abs(y).max()
    loss = cp.sum(cp.huber(A @ x - y / scale, delta / scale)) * scale / delta
    return cp.Problem(cp.Minimize(loss)).solve(cp.CLARABEL) * scale * delta / 2


@pytest.mark.parametrize("loss", [huber, lambda r, d: optax.huber_loss(r, delta=d)])
def test_huber_on_raw_data(loss, tol):
    """Almost every residual starts on a linear tail, where there is no curvature."""
    for scale, delta in [(1, 1.345), (100, 1.0), (1e4, 1.0), (1, 0.01), (1, 1e3)]:
        y = scale * (A.sum(1) + NOISE)
        result = jb.minimize(lambda x, y, d: loss(A @ x - y, d).sum(), np.zeros(10), (y, delta))
        assert result.method == "InteriorPoint" and not result.state["then.begun"]
        assert solved(result, huber_fit(y, delta), 10 * tol) and result.nfev < 30


def test_the_derivative_of_a_huber_fit_in_its_threshold():
    def fit(delta):
        return jb.minimize(lambda x: huber(A @ x - NOISE, delta).sum(), np.zeros(10), convex=True).x

    r = A @ fit(1.0) - NOISE
    inside = A[abs(r) < 1]
    wanted = -np.linalg.solve(inside.T @ inside, A.T @ np.where(abs(r) < 1, 0, np.sign(r)))
    assert_allclose(jax.jacfwd(fit)(1.0), wanted, atol=1e-5)


# The function of z and a number c; a c for which it is smooth; another, and then the least value.
PIECES = {
    "kink": (lambda z, c: huber(z, 1.0, c) - 1.5 * z + z**2 / 8, 1.0, 3.0, -0.875),
    "jump": (lambda z, c: jnp.where(z < 1, z**2, 2 * z - c) + (z - 3) ** 2, 1.0, 0.5, 4.5),
    "weight": (lambda z, c: jnp.where(z > c, 4.0, 1.0) * z**2 + 2 * z, 0.0, 0.5, -1),
}


@pytest.mark.parametrize("name", PIECES)
def test_pieces_that_do_not_meet_go_to_the_bundle(name):
    fun, smooth, other, best = PIECES[name]

    def solve(c):
        return jb.minimize(fun, 0.0, (c,), convex=name == "kink")

    assert solve(smooth).method == "InteriorPoint" and not solve(smooth).state["then.begun"]
    known, traced = solve(other), jax.jit(solve)(other)
    assert known.method == "ProximalBundle" and traced.state["then.begun"]
    for result in (known, traced):
        assert result.success and result.fun == pytest.approx(best, abs=1e-5)


def test_the_final_test_fails_where_pieces_do_not_meet():
    for slope, is_finite in [(1.0, True), (1.001, False)]:
        source, data = read(lambda x, slope=slope: huber(x, 1.0, slope).sum())
        assert np.isfinite(lifting.of(source).exact(data, jnp.zeros(2))[0]) == is_finite


@pytest.mark.parametrize(
    "negentropy",
    [
        lambda x: -entr(x),
        lambda x: xlogy(x, x),
        lambda x: rel_entr(x, 1.0),
        lambda x: kl_div(x, 1.0),
    ],
    ids=["entr", "xlogy", "rel_entr", "kl_div"],
)
@pytest.mark.parametrize("start", [0.0, 1 / 80])
def test_an_entropy_with_tiny_shares(negentropy, start, tol):
    prices = 4 * np.random.default_rng(0).normal(size=80)

    def fun(x):
        return negentropy(x).sum() + prices @ x

    simplex = {"bounds": (0, None), "constraints": jb.LinearConstraint(np.ones(80), 1, 1)}
    result = jb.minimize(fun, np.full(80, start), convex=True, **simplex)
    assert result.method == "InteriorPoint" and result.nfev < 40
    assert solved(result, float(fun(softmax(-prices))), 10 * tol)


@pytest.mark.parametrize(
    ("fun", "best"),
    [
        (lambda x: kl_div(np.array([2.0, 0]), np.array([1.0, 0]) * x).sum() + (x[1] - 1) ** 2, 0),
        (lambda x: jnp.where(CENTRES > 1, kl_div(x, CENTRES - 1), (x - 1) ** 2).sum(), 0),
    ],
    ids=["an empty bin", "a mask"],
)
def test_a_divergence_with_zeros_in_its_data(fun, best):
    options = {"bounds": (0, None), "method": jb.InteriorPoint()}
    assert solved(jb.minimize(fun, np.full(2, 0.5), **options), best)
