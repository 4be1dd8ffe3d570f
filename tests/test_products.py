"""Products have the highest precision unless the user asks for another. A GPU would use TF32."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxbundle as jb
from jaxbundle._core import compat
from jaxbundle._execute import batching
from jaxbundle._oracle import interpreter, program

RNG = np.random.default_rng(0)
A, YS = RNG.normal(size=(12, 3)).astype("float32"), RNG.normal(size=(2, 12)).astype("float32")
X0, Y = np.zeros(3, "float32"), YS[0]
PRODUCT = re.compile(r"stablehlo\.(?:dot_general|convolution).*")


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def precisions(fun, *args):
    """Those of all products in the code for a GPU."""
    text = jax.jit(fun).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    words = (re.search("HIGHEST|HIGH", line) for line in PRODUCT.findall(text))
    return {word[0] if word else "DEFAULT" for word in words}


def loss(x, y):
    return jnp.abs(A @ x - y).sum()


def fit(y, fun=loss, method=None, **options):
    method = method or jb.Subgradient()
    return jb.minimize(fun, X0, (y,), convex=True, method=method, **options).x


@jax.custom_jvp
def with_jvp(x):
    return A @ x


with_jvp.defjvp(lambda primals, tangents: (A @ primals[0], A @ tangents[0]))


@jax.custom_vjp
def with_vjp(x):
    return A @ x


with_vjp.defvjp(lambda x: (A @ x, None), lambda _, weights: (weights @ A,))


def looped(x):
    return lax.scan(lambda total, _: (total + A @ x, None), 0 * Y, length=2)[0]


def traced_before():
    jitted = jax.jit(lambda x: A @ x)
    jitted(X0)
    return jitted


MAPS = {
    "custom_jvp": lambda: with_jvp,
    "custom_vjp": lambda: with_vjp,
    "scan": lambda: looped,
    "cond": lambda: lambda x: lax.cond(x[0] > 0, lambda: A @ x, lambda: -A @ x),
    "convolution": lambda: lambda x: jnp.convolve(Y, x, "same"),
    "jit": traced_before,
    "linearized": lambda: jax.linearize(lambda x: A @ x, X0)[1],
    "linearized scan": lambda: jax.linearize(looped, X0)[1],
}


@pytest.mark.parametrize("name", MAPS)
def test_the_products_of_fun(name):
    image = MAPS[name]()
    solve = functools.partial(fit, fun=lambda x, y: jnp.abs(image(x) - y).sum())
    assert precisions(solve, Y) == {"HIGHEST"}


@pytest.mark.parametrize("default", ["cpu", "gpu"])
def test_the_rule_for_vmap_which_runs_after_minimize_has_returned(monkeypatch, default):
    if default == "gpu":
        monkeypatch.setattr(batching, "SEQUENTIAL_PLATFORMS", ())
    solve = functools.partial(fit, fun=lambda x, y: jnp.abs(with_vjp(x) - y).sum())
    assert precisions(jax.vmap(jax.jit(solve)), YS) == {"HIGHEST"}


@pytest.mark.parametrize("method", [jb.InteriorPoint(), jb.SemismoothNewton()], ids=repr)
def test_the_gradient_of_a_method_that_reads(method):
    solve = jax.jit(functools.partial(fit, fun=lambda x, y: loss(x, y) + x @ x, method=method))
    assert precisions(jax.grad(lambda y: solve(y).sum()), Y) == {"HIGHEST"}


def test_the_derivatives_of_a_bundle_with_the_users_rule():
    def fun(x, y):
        return jnp.abs(with_vjp(x) - y).sum()

    solve = jax.jit(functools.partial(fit, fun=fun, method=jb.ProximalBundle()))
    assert precisions(jax.grad(lambda y: solve(y).sum()), Y) == {"HIGHEST"}
    assert precisions(lambda y: jax.jvp(solve, (y,), (y,)), Y) == {"HIGHEST"}


def regularized():
    return jb.GeneralizedBundle(regularizer=lambda a, b: ((A @ (a - b)) ** 2).sum())


def optax_step(y):
    optimizer = jb.as_optax(regularized())
    return optimizer.update(y[:3], optimizer.init(X0), X0, value=y[0])


OTHERS = {
    "oracle": lambda y: fit(y, jb.oracle(lambda x, y: (loss(x, y), jnp.sign(A @ x - y) @ A))),
    "constraint": lambda y: fit(
        y, method=jb.InteriorPoint(), constraints=jb.NonlinearConstraint(lambda x: x @ x, upper=1)
    ),
    "regularizer": lambda y: fit(y, method=regularized()),
    "prox": lambda y: jb.prox(loss, X0, (y,)),
    "minimax": lambda y: jb.minimax(lambda x: (A @ x - y) ** 2, X0).x,
    "optax": optax_step,
}


@pytest.mark.parametrize("name", OTHERS)
def test_the_other_functions_and_entries(name):
    assert precisions(OTHERS[name], Y) == {"HIGHEST"}


def test_the_users_choice_stands():
    def named(x, y):
        return jnp.abs(jnp.matmul(A, x, precision="default") - y).sum()

    def chosen(fun, *args):
        with jax.default_matmul_precision("high"):
            return fun(*args)

    assert precisions(fit, Y) == {"HIGHEST"}
    assert "DEFAULT" in precisions(functools.partial(fit, fun=named), Y)
    assert "HIGH" in precisions(functools.partial(fit, fun=functools.partial(chosen, loss)), Y)
    assert "HIGH" in precisions(functools.partial(chosen, fit), Y)
    assert precisions(lambda y: A @ fit(y), Y) == {"HIGHEST", "DEFAULT"}


def test_what_is_cached_under_one_precision_is_not_used_under_another():
    def traced():
        return program.trace(lambda _, x: jnp.abs(x).sum(), [], X0)[0].program

    with jax.default_matmul_precision("high"):
        other = traced()
    assert traced() == traced() != other


def test_a_host_oracle_keeps_its_own_precision():
    seen = set()

    def fun(x, y):
        seen.add(jax.config.jax_default_matmul_precision)
        return np.abs(x).sum(), np.sign(x)

    fit(Y, jb.oracle(fun, host=True), max_evals=2)
    assert seen == {None}


def in_tf32(closed, *args):
    """Evaluate a jaxpr with the operands of its products rounded as a GPU rounds them."""

    def apply(equation, operands):
        if (inner := compat.called(equation)) is not None:
            return in_tf32(inner, *operands)
        if equation.primitive.name == "custom_vmap_call":
            return in_tf32(equation.params["call"], *operands)
        exact = equation.params.get("precision") == (lax.Precision.HIGHEST,) * 2
        if equation.primitive.name == "dot_general" and not exact:
            operands = [
                lax.reduce_precision(a, 8, 10) if a.dtype == np.float32 else a for a in operands
            ]
        if equation.primitive.name == "with_float64":
            with jax.enable_x64(True):
                params = {"jaxpr": interpreter.retraced(equation.params["jaxpr"], in_tf32)}
        else:
            params = {key: interpreter.retraced(a, in_tf32) for key, a in equation.params.items()}
        return compat.bind(equation.primitive, operands, params)

    return interpreter.walk(apply, compat.bare(closed), compat.consts(closed), *args)


def successes(method, count, rounded=True):
    """Of fits with little noise that share their matrix."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(100, 10)).astype("float32")
    ys = rng.normal(size=(count, 10)) @ matrix.T + 0.01 * rng.normal(size=(count, 100))

    def solved(y):
        fun = lambda x: jnp.abs(matrix @ x - y).sum()  # noqa: E731
        return jb.minimize(fun, jnp.zeros(10), convex=True, method=method).success

    closed = jax.make_jaxpr(jax.vmap(solved))(ys)
    run = functools.partial(in_tf32 if rounded else compat.evaluate, closed)
    return int(jax.jit(run)(ys)[0].sum())


@pytest.mark.slow
def test_fits_succeed_where_products_would_be_rounded():
    assert successes(None, 20) == 20
    with jax.default_matmul_precision("default"):
        assert successes(None, 20) < 10
