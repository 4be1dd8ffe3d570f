"""Starts and scales that could fool the stopping test of `SemismoothNewton`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxbundle as jb
from benchmarks import hard_starts, large
from benchmarks.report import relative_error
from jaxbundle._core.problem import Minorant, Problem
from jaxbundle._kinks.composite import Composite, Source
from jaxbundle._newton import duals, face, proof
from jaxbundle._oracle.program import trace

newton = functools.partial(jb.minimize, method=jb.SemismoothNewton(), convex=True, max_evals=100)
# A hundred times the default `tol`.
FALSE = {"float32": 1e-3, "float64": 1e-5}


@functools.partial(jax.jit, static_argnums=0)
def batch(fun, x0, args, bounds, rows):
    def one(x0, args, bounds, rows):
        limits = () if rows is None else jb.LinearConstraint(np.eye(len(x0)), *rows)
        result = newton(fun, x0, args, bounds=bounds, constraints=limits)
        return result.x, result.success

    return jax.vmap(one)(x0, args, bounds, rows)


def successes(dtype, fun, x, args, optima, bounds=None, rows=None):
    """The shares of successes in a solve and in a restart from its end. None may be false."""
    given, shares = jax.tree.map(lambda a: a.astype(dtype), (args, bounds, rows)), []
    for _ in range(2):
        with jax.enable_x64(dtype == "float64"):
            x, success = jax.device_get(batch(fun, x.astype(dtype), *given))
        errors = relative_error(jax.vmap(fun)(x.astype(float), *args), optima)
        assert errors[success].max(initial=0) <= FALSE[dtype]
        shares.append(success.mean())
    return shares


def rounded(*arrays):
    return tuple(a.astype("float32").astype(float) for a in arrays)


def squares(x, a, y):
    return ((a @ x - y) ** 2).sum()


def least_squares(a, y):
    best = np.stack([np.linalg.lstsq(*pair, rcond=1e-14)[0] for pair in zip(a, y, strict=True)])
    return best, jax.vmap(squares)(best, a, y)


def valleys(count, size, spread=0.0):
    """Least squares with one weak direction, and starts on the floor of that valley."""
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.normal(size=(count, 5 * size, size)), full_matrices=False)
    sizes = np.tile(np.logspace(0, -spread, size), (count, 1))
    sizes[:, -1] = 10 ** -rng.uniform(spread, 8, count)
    a, y = rounded(left * sizes[:, None] @ right, rng.normal(size=(count, 5 * size)))
    (best, optima), (_, sizes, right) = least_squares(a, y), np.linalg.svd(a, full_matrices=False)
    return best + right[:, -1] / sizes[:, -1:], (a, y), optima, best


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "size", "limits"),
    [("float32", 4, "none"), ("float32", 8, "bounds"), ("float64", 8, "rows")],
)
def test_a_start_in_a_valley(dtype, size, limits):
    """With limits, it is also a vertex, which the valley leaves."""
    x0, args, optima, best = valleys(200, size)
    cone = np.where(best > x0, x0, -np.inf), np.where(best > x0, np.inf, x0)
    options = {} if limits == "none" else {limits: cone}
    assert successes(dtype, squares, x0, args, optima, **options)[1] > 0.3


def test_a_valley_that_conjugate_gradients_do_not_find():
    x0, (a, y), _, _ = valleys(12, 80, spread=1.5)
    left, sizes, right = np.linalg.svd(a, full_matrices=False)
    sizes[:, -1] = np.logspace(-9, -7, 12)
    args = left * sizes[:, None] @ right, y
    first, again = successes("float64", squares, 0 * x0, args, least_squares(*args)[1])
    assert first > 0.7 and again > 0.4  # of many such fits, 96 % and 70 %


def test_float32_proves_least_squares_with_redundant_columns():
    rng = np.random.default_rng(0)
    dummies = np.eye(5)[rng.integers(0, 5, (200, 40))]
    a = np.concatenate([np.ones((200, 40, 1)), dummies, rng.normal(size=(200, 40, 2))], 2)
    args, x0 = rounded(a, rng.normal(5, 3, (200, 40))), np.zeros((200, 8))
    free = x0 - np.inf, x0 + np.inf
    assert min(successes("float32", squares, x0, args, least_squares(*args)[1], free)) > 0.9


def roots(x, offset, power):
    return offset + (x - x**power).sum()


def test_a_start_at_the_edge_of_the_domain():
    rng = np.random.default_rng(0)
    offset, power = args = rounded(100.0 * rng.integers(0, 2, 200), rng.uniform(0.2, 0.8, 200))
    best = np.tile(power ** (1 / (1 - power)), (8, 1)).T
    edge = rng.choice([0, 1e-30, 1e-20, 1e-10], (200, 1))
    x0 = np.where(rng.random((200, 8)) < rng.choice([0.3, 1], (200, 1)), edge, best)
    optima = jax.vmap(roots)(best, offset, power)
    assert min(successes("float32", roots, x0, args, optima, (0 * x0, x0 + np.inf))) > 0.85


def penalized(x, c, rows, weight):
    return ((x - c) ** 2).sum() + weight * jnp.abs(rows @ x).sum()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", FALSE)
def test_a_heavy_penalty(dtype):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(300, 8)), rng.normal(size=(300, 3, 8)), np.logspace(2, 12, 300)
    c, rows, _ = args = rounded(*numbers)
    optima = ((np.linalg.pinv(rows) @ rows @ c[..., None]) ** 2).sum((1, 2))
    shares = successes(dtype, penalized, 0 * c, args, optima)
    assert dtype == "float32" or shares[1] > 0.5


def pinball(x, a, y, level):
    return jnp.maximum(level * (y - a @ x), (level - 1) * (y - a @ x)).mean()


@pytest.mark.parametrize("centred", [False, True], ids=["raw", "centred"])
def test_a_path_of_quantiles_over_the_years(centred):
    """On raw years it may give up. The same fits on centred ones must succeed."""
    rng = np.random.default_rng(1)
    year = rng.integers(2000, 2030, 200)
    time = year - 2015 * centred
    a = np.c_[np.ones(200), time, time**2, rng.normal(size=(200, 5))]
    a, y = rounded(a, 5 * (year - 2015) ** 2 + 100 * rng.standard_t(3, 200))
    x, basis = np.zeros(8), np.linalg.qr(a)[0]
    for level in (0.5, 0.55, 0.6, 0.65):
        with jax.enable_x64(False):
            result = newton(pinball, np.float32(x), (a, y, level), max_evals=500)
        best = -linprog(-y, A_eq=basis.T, b_eq=np.zeros(8), bounds=(level - 1, level)).fun / 200
        x = np.asarray(result.x, float)
        assert result.success or not centred
        assert not result.success or relative_error(pinball(x, a, y, level), best) <= 1e-3


def faint(x, slope):
    return 1 + (jax.nn.relu(slope * x) - 1.5 * slope * x + 5 * jax.nn.relu(slope * x - 1)).sum()


def test_a_sharp_kink_does_not_hide_a_faint_slope_behind_it():
    slopes, x0 = (a.reshape(-1, 1) for a in np.meshgrid(np.logspace(-12, -6, 7), [-1, 1e-3, 1]))
    successes("float64", faint, x0, (slopes,), 0.5)


def gap_error(fun, x, miss=0.0):
    """The gap at x with wide envelopes, if the oracle's value exceeds `fun` by `miss`."""
    function, _ = trace(lambda _, z: {"value": fun(z)}, [], x)
    objective = Composite(Source(function.program), function.data)
    problem = Problem(x, 1e-7, None, None, False, 2e-16, None, objective=objective)
    local = duals.expand(objective, duals.start(objective, 0 * x), x)
    exact, ones = Minorant(x, fun(x) + miss, local.gradient), jnp.ones_like(x)
    return proof.measure(problem, exact, local, face.blank(problem), ones, ones[0]).error


def test_the_gap_counts_a_misreading_and_kinks_that_cancel():
    x = jnp.array([0.1, 0.1])
    assert jax.jit(lambda x: gap_error(lambda z: z @ z, x, 0.5))(x) == pytest.approx(0.5)
    assert jax.jit(lambda x: gap_error(lambda z: jnp.abs(z[0]) - jnp.abs(z[1]), x))(x) > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dtype", "index"), [("quantile", "float32", 1140), ("penalized", "float64", 1308)]
)
def test_a_probe_that_is_unsolved_or_held_by_kinks_proves_nothing(family, dtype, index):
    problem = jax.tree.map(lambda a: a[index:], hard_starts.draw(family, index + 1, dtype))
    assert not hard_starts.solve(family, problem, jb.SemismoothNewton(), dtype, True).false.any()


def test_a_symmetry_is_found_through_the_rounding_of_a_spectrum():
    edges = np.triu(np.random.default_rng(0).random((100, 100)) < 0.06, 1) * 1.0
    laplacian = (np.diag((edges + edges.T).sum(1)) - edges - edges.T) / 4
    with jax.enable_x64(False):
        result = newton(large.cut_bound, np.zeros(100), (laplacian,), max_evals=300)
    assert result.success and abs(relative_error(result.fun, 243.4259138)) <= 1e-4
