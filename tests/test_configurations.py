"""Solves under JAX's stricter settings, its debugging tools, and the flags of its future."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose

import jaxbundle as jb
from jaxbundle import regularizers
from jaxbundle._execute import fusion

from .test_contract import METHODS


def distance(x, target):
    return jnp.abs(x - target).sum()


def solve(target, fun=distance, **options):
    return jb.minimize(fun, jnp.zeros_like(target.real), (target,), **options)


BOX = {"bounds": (-5, 5), "convex": True}
ROW = {"constraints": jb.LinearConstraint(np.ones(3), upper=1)}
BALL = {"constraints": jb.NonlinearConstraint(lambda x: x @ x, upper=1)}
CALLS = [
    {"method": jb.SemismoothNewton()} | BOX | ROW,
    *({"method": m} | (BOX if "bounds" in m._honours() else {}) for m in METHODS),
    *({"method": jb.ProximalBundle(metric=m)} | ROW for m in ("scalar", "lbfgs", "hessian")),
    {"method": jb.ProximalBundle(noise=0.1), "history": "path"} | BALL,
    {"method": jb.VariableMetricBundle(update="shor", pair="model", curved_search=False)},
    {"method": jb.QuasiNewtonProximal(pattern=1, update="psb")},
    {"method": jb.QuasiNewtonProximal(pattern=3, update="dfp")},
    {"method": jb.GeneralizedBundle(regularizer=regularizers.KullbackLeibler())},
    {"method": jb.EpsilonDescent(conjugate=True, locality="distance")},
    {"method": jb.Subgradient(rule="polyak", optimum=0.0)},
    {"fun": lambda x, target: jnp.abs(x - target), "sum_terms": True},
]


@pytest.fixture
def strict():
    """Both settings act while tracing, so nothing need be compiled."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("options", CALLS, ids=lambda o: type(o.get("method")).__name__)
def test_no_method_promotes(options, strict):
    """In float32 beside float64, where a stray constant would show."""
    result = jax.eval_shape(lambda t: solve(t, **options), jnp.ones(3, "float32"))
    chex.assert_type([result.x, result.fun], jnp.float32)


@pytest.mark.parametrize("size", [150, 3000])
@pytest.mark.parametrize("method", [None, jb.ProximalBundle()], ids=["default", "bundle"])
def test_no_large_solve_promotes(method, size, strict):
    row = jb.LinearConstraint(np.ones(size), upper=1)
    slope = jax.grad(lambda t: solve(t, method=method, constraints=row, **BOX).fun)
    chex.assert_shape(jax.eval_shape(slope, jnp.ones(size, "float32")), (size,))


def test_no_other_entry_promotes(strict):
    def everything(t):
        optimizer = jb.as_optax(bounds=(0, 1))
        found = [
            jax.grad(lambda t: solve(t, **BOX, **ROW).x.sum())(t),
            jb.minimax(lambda x: (x - t) ** 2, t).x,
            jb.prox(jnp.linalg.norm, t, metric=t),
            optimizer.update(t, optimizer.init(t), t, value=t.sum())[0],
        ]
        return jnp.stack(found)

    chex.assert_type(jax.eval_shape(everything, jnp.ones(3, "float32")), jnp.float32)


@pytest.mark.slow
def test_no_tracer_leaks_and_no_transfer_is_by_mistake():
    x0, target = jnp.zeros(3), jnp.arange(3.0)
    with jax.checking_leaks(), jax.transfer_guard("disallow"):
        result = jb.minimize(distance, x0, (target,), bounds=(-1, 1.5), max_evals=3)
        result = jb.minimize(distance, x0, (target,), bounds=(-1, 1.5), resume=result.state)
        jax.eval_shape(
            jax.vmap(jax.grad(lambda t: solve(t).x.sum())), jax.ShapeDtypeStruct((2, 3), float)
        )
    assert_allclose(result.x, [0, 1, 1.5], atol=1e-6)


def guarded(x, target):
    checkify.check(x[0] < 50, "x is {}", x[0])
    return distance(x, target)


def test_a_check_in_fun_raises():
    assert solve(jnp.ones(3), guarded).success
    with pytest.raises(checkify.JaxRuntimeError, match="x is"):
        solve(jnp.full(3, 100.0), guarded)


@pytest.mark.slow
def test_a_check_in_fun_is_reported_by_checkify():
    checked = jax.jit(checkify.checkify(lambda t: solve(t, guarded).x))
    error, x = checked(jnp.arange(3.0))
    assert error.get() is None and "x is" in checked(jnp.full(3, 100.0))[0].get()
    assert_allclose(x, [0, 1, 2], atol=1e-6)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_a_pytree_is_solved_alike(self):
        def fun(p, target):
            return distance(p["a"], target["a"]) + distance(p["b"], target["b"])

        target = {"a": np.array([1.0, -2.0]), "b": np.array(3.0)}
        fit = self.variant(lambda t: jb.minimize(fun, jax.tree.map(jnp.zeros_like, t), (t,)).x)
        chex.assert_trees_all_close(fit(target), target, atol=1e-6)


def test_a_complex_argument():
    """The least value is the sum of the imaginary parts' sizes."""
    slope = jax.grad(lambda z: solve(z, convex=True).fun)(jnp.array([1 + 2j, 3 - 1j, 1j]))
    assert_allclose(slope, [-1j, 1j, -1j], atol=1e-4)


def test_the_fusion_hint_is_for_cpus_and_can_be_turned_off(monkeypatch):
    def hinted(platform):
        traced = jax.jit(lambda t: solve(t).x).trace(jnp.ones(3))
        return "xla_cpu_small_call" in traced.lower(lowering_platforms=(platform,)).as_text()

    assert hinted("cpu") and not hinted("cuda")
    monkeypatch.setattr(fusion, "ENABLED", False)
    jax.clear_caches()
    assert not hinted("cpu")


@pytest.fixture
def future():
    flags = ["jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3"]
    before = {flag: jax.config.values[flag] for flag in flags if flag in jax.config.values}
    if len(before) < len(flags):
        pytest.skip("this JAX lacks the flags")
    for flag in flags:
        jax.config.update(flag, True)
    yield
    for flag, value in before.items():
        jax.config.update(flag, value)


def test_the_rules_at_kinks_hold_under_future_flags(future):
    def slope(fun):
        return jax.jit(jb.value_and_subgrad(fun))(jnp.zeros(2))[1].tolist()

    own = jax.custom_jvp(jax.nn.relu)
    own.defjvps(lambda t, *_: 3 * t)
    assert slope(jax.checkpoint(lambda x: jnp.linalg.norm(x) + x[0])) == [1, 0]
    assert slope(lambda x: (jax.nn.relu(x) - jax.nn.relu(-x)).sum()) == [1, 1]
    assert slope(lambda x: jnp.hypot(*x) + x[1]) == [0, 1]
    assert slope(lambda x: own(x).sum()) == [3, 3]


def test_a_solve_and_its_derivative_under_future_flags(future):
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))

    @jax.checkpoint
    def fun(x, target):
        return (square(x) + jax.nn.relu(x - target) + jax.nn.relu(target - x)).sum()

    target = jnp.array([0.25, -0.125, 2])
    assert_allclose(solve(target, fun).x, [0.25, -0.125, 0.5], atol=1e-3)
    slope = jax.jit(jax.grad(lambda t: solve(t, fun).fun))(target)
    assert_allclose(slope, [0.5, -0.25, 1], atol=1e-3)
