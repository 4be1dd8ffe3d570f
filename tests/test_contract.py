"""What every method promises. Each is compiled three times: batched, hosted, and for optax."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxbundle as jb
from benchmarks import families
from benchmarks.report import relative_error
from jaxbundle import Status
from jaxbundle._methods.parts.base import Method

from .support import saved_states

METHODS = [
    jb.ProximalBundle(),
    jb.VariableMetricBundle(),
    jb.QuasiNewtonProximal(),
    jb.GeneralizedBundle(),
    jb.ProximalPoint(),
    jb.EpsilonDescent(),
    jb.RAlgorithm(),
    jb.Ellipsoid(radius=10),
    jb.CuttingPlane(),
    jb.AnalyticCenter(),
    jb.Subgradient(),
]
# These read `fun`, and so take no oracle and have no optax form.
READERS = [jb.InteriorPoint(), jb.SemismoothNewton()]
CB2 = jb.problems.get("CB2")
COUNT, SAVED_AT = 60, 6


@pytest.fixture(params=METHODS, ids=lambda method: type(method).__name__)
def method(request):
    return request.param


@pytest.fixture(params=METHODS + READERS, ids=lambda method: type(method).__name__)
def any_method(request):
    return request.param


def on_a_box(method):
    return isinstance(method, jb.CuttingPlane | jb.AnalyticCenter)


def plain(method):
    return isinstance(method, jb.Subgradient)


def joined(x):
    return jnp.append(x["u"], x["v"])


@functools.cache
def batch(method):
    """Random problems over many scales, on a pytree. The first has a NaN in its data."""
    family = families.draw(3, COUNT, 3, orders=0.5)
    family.data[0][0] = np.nan
    centre, units = family.data[:2]
    width = np.nan_to_num(np.abs(family.x0) + np.abs(centre) + units).max(1)

    def fun(x, data):
        return families.piecewise(joined(x), data)

    def solve(x0, data, width):
        bounds = (-2 * width, 2 * width) if on_a_box(method) else None
        options = {"convex": True, "bounds": bounds, "max_evals": 1500}
        return jb.minimize(fun, {"u": x0[:2], "v": x0[2]}, (data,), method=method, **options)

    return family, jax.device_get(jax.jit(jax.vmap(solve))(family.x0, family.data, width))


def test_no_method_is_left_out():
    public = {name for name, value in vars(jb).items() if type(value) is type(Method)}
    assert public == {type(method).__name__ for method in METHODS + READERS}


def test_a_batch_on_a_pytree(any_method):
    family, result = batch(any_method)
    assert (result.x["u"].shape, result.x["v"].shape) == ((COUNT, 2), (COUNT,))
    assert (result.status[0], result.nfev[0]) == (Status.NOT_FINITE, 1)
    values = jax.vmap(families.piecewise)(jax.vmap(joined)(result.x), family.data)
    np.testing.assert_allclose(
        (result.fun / family.scale)[1:], (values / family.scale)[1:], 0, 1e-11
    )
    assert result.nfev.max() <= 1500


def test_no_false_success(any_method):
    family, result = batch(any_method)
    assert (relative_error(result.fun, family.optimum)[result.success] <= 1e-5).all()
    if plain(any_method):
        assert (result.status[1:] == Status.MAX_EVALS).all()
    else:
        assert result.success.mean() >= 0.9


def test_the_certificate_holds_at_the_minimizer(any_method):
    family, result = batch(any_method)
    way = family.data[0] - jax.vmap(joined)(result.x)
    bound = result.fun + (jax.vmap(joined)(result.subgradient) * way).sum(1) - result.error
    assert ((bound - family.optimum) / family.scale <= 1e-10)[1:].all()


class Counted:
    """CB2 in NumPy, NaN at the calls listed in `broken`."""

    def __init__(self):
        self.points, self.broken = [], ()

    def __call__(self, x):
        self.points.append(x.copy())
        u, v = x.astype(float)
        rise = 2 * np.exp(min(v - u, 50))
        values = [u**2 + v**4, (2 - u) ** 2 + (2 - v) ** 2, rise]
        slopes = [[2 * u, 4 * v**3], [2 * u - 4, 2 * v - 4], [-rise, rise]]
        value = np.nan if len(self.points) in self.broken else max(values)
        return np.float32(value), np.array(slopes[np.argmax(values)], np.float32)


COUNTED = Counted()
ORACLE = jb.oracle(COUNTED, host=True)


def hosted(method, broken=(), max_evals=600, resume=None):
    COUNTED.points, COUNTED.broken = [], broken
    options = {"convex": True, "bounds": (-5, 5)} if on_a_box(method) else {}
    options |= {"method": method, "max_evals": max_evals, "resume": resume}
    result = jb.minimize(ORACLE, np.float32(CB2.x0), **options)
    assert result.nfev == len(COUNTED.points) + (0 if resume is None else SAVED_AT) <= max_evals
    assert np.isfinite(COUNTED.points).all()
    return result


@pytest.mark.parametrize("broken", [(), (2, 3, 7)], ids=["sound", "NaN at trial points"])
def test_float32_and_the_count_of_calls(method, broken):
    result = hosted(method, broken)
    assert result.x.dtype == result.fun.dtype == np.float32
    assert result.status == (Status.MAX_EVALS if plain(method) else Status.CONVERGED)
    assert relative_error(result.fun, CB2.optimum) <= (1e-2 if plain(method) else 1e-4)


@pytest.mark.parametrize("limit", [1, 4])
def test_max_evals(method, limit):
    result = hosted(method, max_evals=limit)
    assert (result.nfev, result.status) == (limit, Status.MAX_EVALS)


@pytest.mark.parametrize("reader", READERS, ids=lambda method: type(method).__name__)
def test_a_method_that_reads_counts_stops_and_resumes_in_float32(reader):
    def fun(x):
        return CB2.fun(x) - 1e-6 * jnp.log(x[0] - 0.9)  # NaN close to the minimizer

    with jax.enable_x64(False):
        solve = functools.partial(jb.minimize, fun, np.float32(CB2.x0), method=reader, convex=True)
        whole, stopped = solve(), [solve(max_evals=limit) for limit in (1, 4)]
        resumed = solve(resume=stopped[1].state)
    assert whole.success and whole.x.dtype == whole.fun.dtype == np.float32
    assert relative_error(whole.fun, CB2.optimum) <= 1e-4
    assert [(r.nfev, r.status) for r in stopped] == [(1, Status.MAX_EVALS), (4, Status.MAX_EVALS)]
    assert resumed.nfev == whole.nfev and (resumed.x == whole.x).all()


def test_the_saved_states_of_every_release_go_on(method):
    name = type(method).__name__
    for state in saved_states(name, lambda: hosted(method, max_evals=SAVED_AT).state):
        result = hosted(method, resume=state)
        assert result.success != plain(method)
        assert relative_error(result.fun, CB2.optimum) <= (1e-2 if plain(method) else 1e-4)


def test_an_oracle_that_fails_for_good(method):
    result = hosted(method, broken=range(2, 1000))
    assert not result.success and (result.x == np.float32(CB2.x0)).all()


@pytest.mark.slow
def test_the_optax_form(method):
    optimizer = jb.as_optax(method, convex=True, bounds=(-5, 5) if on_a_box(method) else None)

    def step(carry, _):
        params, state = carry
        value, slope = jb.value_and_subgrad(lambda x: CB2.fun(joined(x)))(params)
        updates, state = optimizer.update(slope, state, params, value=value)
        return (optax.apply_updates(params, updates), state), None

    params = {"u": CB2.x0[:1], "v": CB2.x0[1]}
    (_, state), _ = jax.lax.scan(step, (params, optimizer.init(params)), length=500)
    error = relative_error(CB2.fun(joined(jb.best_params(state))), CB2.optimum)
    assert error <= (1e-2 if plain(method) else 1e-5)
