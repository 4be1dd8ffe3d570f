"""Problems on which a stopping test can be fooled."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbundle as jb
from benchmarks import families, fits, planted
from benchmarks.report import relative_error

BUNDLE, INTERIOR, NEWTON = jb.ProximalBundle(), jb.InteriorPoint(), jb.SemismoothNewton()
each_method = pytest.mark.parametrize("method", [BUNDLE, INTERIOR, NEWTON], ids=repr)


@functools.cache
def solver(method, convex):
    solve = functools.partial(jb.minimize, families.piecewise, method=method, convex=convex)
    return jax.jit(jax.vmap(solve))


@functools.cache
def random_solves(method, convex, dtype, seed=0):
    family = families.draw(seed, 2000, 6, orders=1 if dtype == "float64" else 0.5)
    x0, data = jax.tree.map(lambda a: a.astype(dtype), (family.x0, family.data))
    return family, jax.device_get(solver(method, convex)(x0, (data,)))


@each_method
@pytest.mark.parametrize(
    ("convex", "dtype"), [(True, "float64"), (False, "float64"), (True, "float32")]
)
def test_no_false_success(method, convex, dtype):
    family, result = random_solves(method, convex, dtype)
    errors = relative_error(result.fun, family.optimum)
    assert errors[result.success].max() <= (1e-5 if dtype == "float64" else 1e-3)
    # Newton's method fails twice as often on these sets of minimizers, which have no end.
    allowed = (0.01 if dtype == "float64" else 0.03) * (2 if method == NEWTON else 1)
    assert (~result.success).mean() <= allowed


@pytest.mark.parametrize("seed", [1, 11])
def test_far_out_among_the_minimizers_rounding_proves_nothing(seed):
    """In each draw the barrier pushes one x so far that f rounds by hundreds of `tol`."""
    family, result = random_solves(INTERIOR, True, "float64", seed)
    assert relative_error(result.fun, family.optimum)[result.success].max() <= 1e-5


@pytest.mark.slow
def test_rounding_inside_f_is_no_concavity():
    """Taken for that, it bends the model until a narrow valley looks closed."""
    drawn = planted.draw(0, 10_000, "float32")
    sizes = np.linalg.svd(drawn.matrix, compute_uv=False)
    hard = (drawn.offset == 0) & (drawn.scale > 30) & (sizes[:, 0] > 1000 * sizes[:, -1])
    with jax.enable_x64(False):
        problems = jax.tree.map(lambda a: a[hard][::2], drawn)
        success, errors, calls = planted.outcomes(problems, convex=False)
    assert errors[success].max() <= 100 and success.mean() >= 0.8
    assert calls.max() < 1000  # no step comes again and again


@each_method
def test_the_certificate_holds_at_random_points(method):
    family, result = random_solves(method, True, "float64")
    rng, (centre, units) = np.random.default_rng(0), family.data[:2]
    for distance in (0, 1e-6, 1e-3, 1, 100):
        y = centre + distance * units * rng.normal(size=centre.shape)
        values = jax.vmap(families.piecewise)(y, family.data)
        bounds = result.fun + (result.subgradient * (y - result.x)).sum(1) - result.error
        assert (bounds - values <= 1e-10 * (family.scale + np.abs(values))).all()


@pytest.mark.parametrize("noise", [0, 1e-9])
def test_among_many_basins_the_point_returned_is_stationary(noise):
    rng = np.random.default_rng(0)
    rates, phases = rng.uniform(1, 30, (400, 2)), rng.uniform(0, 6, (400, 2))

    def solve(x0, rate, phase):
        def wavy(x):
            return (jnp.abs(x) / 2 + jnp.sin(rate * x + phase)).sum()

        return jb.minimize(wavy, x0, method=jb.ProximalBundle(noise=noise))

    result = jax.jit(jax.vmap(solve))(rng.normal(0, 5, (400, 2)), rates, phases)
    x = np.asarray(result.x)
    smooth = rates * np.cos(rates * x + phases)
    slopes = np.where(abs(x) < 1e-4, np.maximum(abs(smooth) - 0.5, 0), smooth + np.sign(x) / 2)
    assert result.success.mean() >= 0.98
    assert (abs(slopes) / rates)[np.asarray(result.success)].max() <= 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "convex"), [(BUNDLE, True), (BUNDLE, False), (INTERIOR, True), (NEWTON, True)]
)
def test_a_narrow_valley_across_the_axes(method, convex):
    """A cubic in raw years. The optimum comes from the same fit in a sound basis."""
    years, ys = np.arange(2000.0, 2021), np.random.default_rng(0).normal(size=(20, 21))
    ys += (years - 2010) ** 3 / 100
    optima = np.array([fits.by_highs("l1", np.vander(years - 2010, 4), y) for y in ys])

    @jax.jit
    def solve(basis):
        options = {"method": method, "convex": convex}
        return jax.vmap(lambda y: jb.minimize(fits.l1, np.zeros(4), (basis, y), **options))(ys)

    # Newton's method gives up on the raw years, so the sound basis shows that it can succeed.
    for origin, share in (0, 0 if method == NEWTON else 0.9), (2010, 0.9):
        result = solve(np.vander(years - origin, 4))
        assert (relative_error(result.fun, optima)[np.asarray(result.success)] <= 1e-5).all()
        assert result.success.mean() >= share


@pytest.mark.parametrize("max_evals", [1, 2, 3, 100])
def test_a_false_slope_at_x0_enters_no_certificate(max_evals):
    result = jb.minimize(lying, 0.0, method=BUNDLE, convex=True, max_evals=max_evals)
    assert result.fun + result.subgradient * (-0.5 - result.x) - result.error <= -0.25 + 1e-12
    assert np.isfinite(result.error) == (max_evals > 1)
    assert result.success == (max_evals == 100)


def lying(x):
    return jnp.where(x == 0, 0, x) + x**2


def test_minimax_follows_a_faint_slope():
    result = jb.minimax(lambda x: jnp.stack([-x, 1 - 1e-8 * x, 0 * x]), -10.0)
    assert result.success and result.fun <= 1e-5
