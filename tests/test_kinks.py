"""Reading a function: each spelling of a kink is found, and its envelope is what it should be."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental.sparse import BCOO

from benchmarks.composed import ROWS, TERMS
from jaxbundle._kinks import sets
from jaxbundle._kinks.composite import Composite, Source
from jaxbundle._kinks.graph import Unreadable
from jaxbundle._kinks.permutahedron import Permutahedron
from jaxbundle._newton import diagonal, duals
from jaxbundle._oracle.program import trace

GROUPS = np.arange(ROWS) % 5
FALLING = np.linspace(2, 0.5, ROWS)
ROOTS = np.random.default_rng(2).normal(size=(6, 8, 6))
MATRICES = ROOTS.mT @ ROOTS


def square(z):
    return z.reshape(6, 6)


# Convex functions whose kinks are all in sight.
SPELLINGS = {
    "norm 1": lambda z: jnp.linalg.norm(z, 1),
    "maximum of z and -z": lambda z: jnp.maximum(z, -z).sum(),
    "negated minimum": lambda z: -jnp.minimum(z, 0).sum(),
    "clip": lambda z: jnp.clip(z, 0, None).sum(),
    "leaky relu": lambda z: jax.nn.leaky_relu(z).sum(),
    "where of two": lambda z: jnp.where(z[1:] >= z[:-1], z[1:], z[:-1]).sum(),
    "optax's hinge": lambda z: optax.hinge_loss(z + 1, jnp.ones(ROWS)).sum(),
    "negated min": lambda z: -square(z).min(0).sum(),
    "group norms": lambda z: jnp.linalg.norm(square(z), axis=1).sum(),
    "root of a dot": lambda z: jnp.sqrt(z @ z),
    "power of a half": lambda z: jnp.sum(2 * z**2) ** 0.5,
    "segments": lambda z: jnp.sqrt(jax.ops.segment_sum(z**2, GROUPS, 5)).sum(),
    "padded squares": lambda z: jnp.sqrt(jnp.pad(jnp.diff(z) ** 2, (0, 1)) + z**2).sum(),
    "stacked squares": lambda z: jnp.sqrt(jnp.stack([z[1:] ** 2, z[:-1] ** 2]).sum(0)).sum(),
    "gathered squares": lambda z: jnp.sqrt((z**2)[GROUPS.reshape(6, 6)].sum(1)).sum(),
    "overlapping groups": lambda z: jnp.sqrt(np.tri(4, ROWS, 9) @ z**2).sum(),
    "upper triangle": lambda z: jnp.linalg.eigvalsh(square(z), "U", symmetrize_input=False)[-1],
    "std": jnp.std,
    "complex abs": lambda z: jnp.abs(jnp.fft.rfft(z)).sum(),
    "reversed sort": lambda z: jnp.sort(z)[::-1][:3].sum(),
    "least three": lambda z: -jnp.sort(z)[:3].sum(),
    "max of eigenvalues": lambda z: jnp.linalg.eigvalsh(square(z)).max(),
    "least eigenvalue": lambda z: -jnp.linalg.eigh(square(z))[0][0],
    "two eigenvalues": lambda z: jnp.linalg.eigvalsh(square(z))[-2:].sum(),
    "spectral radius": lambda z: jnp.abs(jnp.linalg.eigvalsh(square(z))).max(),
    "singular values": lambda z: jnp.linalg.svd(z.reshape(4, 9), compute_uv=False).sum(),
    "SLOPE": lambda z: jnp.sort(jnp.abs(z))[::-1] @ FALLING,
    "SLOPE by negation": lambda z: -(FALLING * jnp.sort(-jnp.abs(z))).mean(),
    "weighted top": lambda z: lax.top_k(z, 3)[0] @ FALLING[:3],
    "Gini": lambda z: (jnp.sort(square(z), 0) * np.arange(-2, 4)[:, None]).sum(),
    "Lorenz curve": lambda z: -jnp.cumsum(jnp.sort(z)).sum(),
    "in jit": jax.jit(lambda z: jnp.abs(z).sum()),
    "in checkpoint": jax.checkpoint(lambda z: jnp.abs(z).sum()),
    "in fori_loop": lambda z: lax.fori_loop(0, 3, lambda i, s: s + jnp.abs(z * i).sum(), 0.0),
    **{
        name: TERMS[name][0]
        for name in [*list(TERMS)[: list(TERMS).index("tube")], "scan", "abs less relu", "range"]
    },
}


def read(fun):
    function, _ = trace(lambda _, z: {"value": fun(z)}, [], jnp.zeros(ROWS))
    return Composite(Source(function.program), function.data)


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_is_smoothed_from_below(name):
    fun, composite = SPELLINGS[name], read(SPELLINGS[name])
    reading = composite.source.reading
    assert reading.kinks > 0 and not reading.hidden and reading.classified

    @jax.jit
    def at(z, width):
        start = duals.start(composite, jnp.zeros(ROWS))
        local = duals.expand(composite, start._replace(widths=0 * start.widths + width), z)
        return composite(z, None)[0], fun(z), local.value, local.gradient, local.cuts

    z, y = np.random.default_rng(0).normal(size=(2, ROWS))
    exact, value, smoothed, slope, cuts = at(z, 0.5)
    assert exact == pytest.approx(float(value), rel=1e-12) and smoothed < value and cuts
    assert smoothed + slope @ (y - z) <= at(y, 0.5)[1]
    assert at(z, 1e-7)[2] == pytest.approx(float(value), abs=1e-5)
    # All these kinks meet at 0, where the gradient must now be continuous.
    np.testing.assert_allclose(at(1e-9 * z, 0.5)[3], at(-1e-9 * z, 0.5)[3], atol=1e-6)


@pytest.mark.parametrize(
    "fun",
    [
        lambda z: jax.nn.log_softmax(z)[0],
        lambda z: (jax.nn.relu(z) ** 2).sum(),
        lambda z: jnp.linalg.norm(z) ** 2,
        lambda z: (jnp.abs(z) ** 3).sum(),
    ],
)
def test_a_smooth_function_is_left_as_it_is(fun):
    composite, z = read(fun), np.linspace(-1, 2, ROWS)
    value, records = jax.jit(lambda z: composite(z, None))(z)
    assert records == [] and value == pytest.approx(float(fun(z)))


def smoothed_and_slope(fun, z, width):
    composite = read(fun)

    @jax.jit
    def at(z):
        start = duals.start(composite, jnp.zeros(ROWS))
        local = duals.expand(composite, start._replace(widths=0 * start.widths + width), z)
        return local.value, local.gradient, local.cuts

    return at(z)


FORMS = {
    "scaled": lambda z: jnp.sqrt(252 * z[:6] @ MATRICES[0] @ z[:6] / 3),
    "by rows": lambda z: jnp.sqrt(((square(z) @ MATRICES[0]) * square(z)).sum(1)).sum(),
    "einsum": lambda z: jnp.sqrt(jnp.einsum("ki,kij,kj->k", square(z), MATRICES, square(z))).sum(),
    "one vector": lambda z: jax.vmap(lambda q: (z[:6] @ q @ z[:6]) ** 0.5)(MATRICES).sum(),
    "singular": lambda z: jnp.sqrt(jnp.maximum(z @ (np.ones((ROWS, ROWS)) @ z), 0)),
    "beside squares": lambda z: jnp.sqrt(z @ (np.arange(ROWS) * z) + z[0] ** 2),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_root_of_a_quadratic_form_is_a_norm(name):
    fun, z = FORMS[name], np.random.default_rng(0).normal(size=ROWS)
    assert smoothed_and_slope(fun, z, 1e-7)[0] == pytest.approx(float(fun(z)), rel=1e-6)
    assert np.abs(smoothed_and_slope(fun, 1e-9 * z, 0.5)[1]).max() < 1e-5


@pytest.mark.parametrize(
    "fun",
    [
        lambda z: jnp.sqrt(z @ (np.where(GROUPS == 0, -0.1, 1) * z)),
        lambda z: jnp.sqrt((square(z) * ((np.eye(6) + 0.05) @ square(z))).sum(1)).sum(),
        lambda z: jnp.sort(z) @ np.cos(np.arange(ROWS)),
        lambda z: jnp.sort(jnp.abs(z)) @ FALLING,
    ],
    ids=["indefinite", "rows that mix", "wavy weights", "rising weights"],
)
def test_data_that_make_a_kink_nonconvex_are_not_misread(fun):
    z = np.random.default_rng(0).normal(size=ROWS)
    value, slope, cuts = smoothed_and_slope(fun, z, 1e-7)
    assert value == pytest.approx(float(fun(z)), abs=1e-5) and not cuts
    np.testing.assert_allclose(slope, jax.grad(fun)(z), atol=1e-6)


def test_a_long_python_sum_under_a_root():
    composite = read(lambda z: jnp.sqrt(sum((z[k % ROWS] - k) ** 2 for k in range(600))))
    assert composite.source.reading.kinks == 1


def test_a_tangent_is_no_cut_where_a_piece_is_concave():
    composite = read(lambda z: (z**2).sum() - jnp.abs(z[0]))
    z = jnp.ones(ROWS)
    assert not jax.jit(lambda z: duals.expand(composite, duals.start(composite, z), z).cuts)(z)


def test_hidden_kinks_are_noticed():
    assert read(lambda z: z[jnp.argmax(z)]).source.reading.hidden


def test_a_custom_vjp_is_unreadable():
    same = jax.custom_vjp(lambda z: z)
    same.defvjp(lambda z: (z, None), lambda _, g: (g,))
    with pytest.raises(Unreadable, match="custom_vjp"):
        assert read(lambda z: jnp.abs(same(z)).sum()).source.reading


def capped(p, count, at_most=False):
    return [p >= 0, p <= 1, cp.sum(p, 0) <= count if at_most else cp.sum(p, 0) == count]


SETS = {
    "interval": (sets.Interval(), (5, 4), lambda p: [p >= 0, p <= 1]),
    "ball": (sets.Ball(), (3, 6), lambda p: [cp.norm(p, 2, axis=0) <= 1]),
    "simplex": (sets.Simplex(), (6, 4), lambda p: capped(p, 1)),
    "capped": (sets.Simplex(3), (8, 4), lambda p: capped(p, 3)),
    "at most": (sets.Simplex(3, at_most=True), (8, 6), lambda p: capped(p, 3, True)),
    "sorted L1": (
        Permutahedron(np.array([[1, 0.6, 0.6, 0.3, 0.2, 0.1]]).T, True),
        (6, 1),
        lambda p: [
            cp.sum_largest(cp.abs(p), k + 1) <= total
            for k, total in enumerate([1, 1.6, 2.2, 2.5, 2.7, 2.8])
        ],
    ),
    "fantope": (
        sets.Eigenvalues(sets.Simplex(2)),
        (5, 5),
        lambda p: [p == p.T, p >> 0, np.eye(5) - p >> 0, cp.trace(p) == 2],
    ),
    "singular": (
        sets.SingularValues(sets.Simplex(2, at_most=True)),
        (6, 4),
        lambda p: [cp.sigma_max(p) <= 1, cp.normNuc(p) <= 2],
    ),
}


@pytest.mark.parametrize("name", SETS)
def test_a_projection_and_its_derivative(name):
    set, shape, rules = SETS[name]
    y, dy = 0.7 * np.random.default_rng(1).normal(size=(2, *shape))
    if name == "fantope":
        y, dy = (y + y.T) / 2, dy + dy.T
    p = cp.Variable(shape)
    cp.Problem(cp.Minimize(cp.sum_squares(p - y)), rules(p)).solve(cp.CLARABEL)

    @jax.jit
    def project(y):
        p, derivative = set.project(y)
        return p, derivative(dy)

    np.testing.assert_allclose(project(y)[0], p.value, atol=2e-4)
    quotient = (project(y + 1e-6 * dy)[0] - project(y - 1e-6 * dy)[0]) / 2e-6
    np.testing.assert_allclose(project(y)[1], quotient, atol=1e-7)


def test_the_derivative_at_a_repeated_eigenvalue():
    set, dy = sets.Eigenvalues(sets.Simplex()), np.ones((3, 3))
    p, derivative = set.project(jnp.diag(jnp.array([2.0, 2.0, -1.0])))
    np.testing.assert_allclose(p, np.diag([0.5, 0.5, 0]), atol=1e-15)
    expected = [[0, 1, 1 / 6], [1, 0, 1 / 6], [1 / 6, 1 / 6, 0]]
    np.testing.assert_allclose(derivative(dy), expected, atol=1e-15)


@pytest.mark.parametrize("weighty", [3, 20, 60])
def test_the_derivative_by_the_eigenvectors_that_carry_weight(weighty):
    rng, set = np.random.default_rng(0), sets.Eigenvalues(sets.Simplex())
    a, dy = rng.normal(size=(2, 96, 96))
    values, q = (
        np.r_[rng.random(weighty) / weighty, -1 - rng.random(96 - weighty)],
        np.linalg.qr(a)[0],
    )
    y = q * values @ q.T
    change = jax.jit(lambda y, dy: set.project(y)[1](dy))
    # A stack of matrices takes all eigenvectors.
    np.testing.assert_allclose(change(y, dy), change(y[None], dy[None])[0], atol=1e-11)


def test_caution_reaches_the_row_of_an_eigenvalue_without_weight():
    set, y = sets.Eigenvalues(sets.Simplex()), np.diag(np.r_[1, 0.9, np.linspace(0.4, -9, 94)])
    dy = np.random.default_rng(0).normal(size=y.shape)
    change = jax.jit(lambda y, dy: set.project(y, sets.Caution(0 * y, 0.1))[1](dy))
    found, whole = change(y, dy), change(y[None], dy[None])[0]
    np.testing.assert_allclose(found, whole, atol=1e-12)
    assert abs(found[20, 20]) > 1e-4


def test_caution_bends_a_singular_value_without_weight():
    set, y = sets.SingularValues(sets.Simplex(at_most=True)), np.diag([3.0, 1.0])
    change = set.project(y, sets.Caution(0 * y, 0.1))[1]
    assert 0 < change(np.diag([0.0, 1.0]))[1, 1] < 0.1


def test_the_diagonal_of_the_hessian():
    rng = np.random.default_rng(0)
    a, scale, pairs = rng.normal(size=(9, ROWS)), rng.uniform(1, 9, ROWS), rng.permutation(ROWS)
    sparse = BCOO.fromdense(a * (a > 0))

    def separate(z):
        loss = jax.nn.softplus(-(sparse @ z)).sum() + jnp.sum((1 - a @ (z / scale)) ** 2)
        return loss + jnp.abs(scale[1:] * (z[pairs[1:]] - z[pairs[:-1]])).sum()

    def both(fun, z):
        start = duals.start(composite := read(fun), z)
        hessian = jax.vmap(duals.expand(composite, start, z).product)(jnp.eye(ROWS))
        return diagonal.estimate(composite, start, z), jnp.diagonal(hessian)

    both, z = jax.jit(both, static_argnums=0), rng.normal(size=ROWS)
    np.testing.assert_allclose(*both(separate, z), rtol=1e-10)
    assert np.isnan(both(lambda z: jnp.linalg.norm(a @ z), z)[0]).all()
