"""Every version of JAX, under any of its coming flags, is read and cached alike."""

import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import primitives
from jax.scipy import special
from numpy.testing import assert_allclose

import jaxbundle as jb
from jaxbundle._core import compat
from jaxbundle._kinks.graph import Arrays, Graph, evaluate
from jaxbundle._oracle.program import trace

from .support import compilations

FLAGS = ["jax_scan3", "jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3"]
KNOTS = np.arange(3.0)
TARGET = np.array([1.13, -2.17, 0.58])


@pytest.fixture(params=["today", "future"])
def era(request):
    """In the future every flag that this JAX has is on."""
    known = [flag for flag in FLAGS if flag in jax.config.values and request.param == "future"]
    before = {flag: jax.config.values[flag] for flag in known}
    for flag in known:
        jax.config.update(flag, True)
    yield
    for flag, value in before.items():
        jax.config.update(flag, value)


only_in_the_future = pytest.mark.parametrize("era", ["future"], indirect=True)


def program(fun):
    return trace(lambda _, x: fun(x), [], jax.ShapeDtypeStruct((3,), float))[0].program


def closed_call(fun, x):
    closed = jax.make_jaxpr(fun)(x)
    return compat.bind(primitives.closed_call_p, [x], {"call_jaxpr": closed})[0]


def doubled(x):
    return 2 * x


def named(module, names):
    return {name: getattr(module, name) for name in names.split()}


def with_itself(functions):
    return {name: lambda x, f=f: f(x, x) for name, f in functions.items()}


LIBRARY = {
    **named(jax.nn, "relu relu6 softplus log_sigmoid logsumexp logmeanexp softmax log_softmax"),
    **named(jax.nn, "soft_sign squareplus hard_sigmoid log1mexp gelu"),
    **named(special, "entr logit ndtr log_ndtr i1"),
    **with_itself(named(special, "xlogy xlog1py rel_entr kl_div")),
    **named(jnp, "sinc i0 frexp"),
    **with_itself(named(jnp, "hypot logaddexp logaddexp2 searchsorted")),
    **with_itself(named(optax.losses, "huber_loss log_cosh kl_divergence softmax_cross_entropy")),
    **with_itself(named(optax.losses, "sigmoid_binary_cross_entropy safe_softmax_cross_entropy")),
    "mapped logsumexp": lambda x: jax.vmap(jax.nn.logsumexp)(jnp.outer(x, x)),
    "ldexp": lambda x: jnp.ldexp(x, 2),
    "interp": lambda x: jnp.interp(0.5, KNOTS, x),
    "nonzero": lambda x: jnp.nonzero(x, size=2),
    "slogdet": lambda x: jnp.linalg.slogdet(jnp.diag(x)),
    "pinv": lambda x: jnp.linalg.pinv(jnp.diag(x)),
    "checkpoint": lambda x: jax.checkpoint(lambda x: checkpoint_name(x * x, "square"))(x),
    "scan": lambda x: lax.scan(lambda total, a: (total + a, total), 0.0, x),
    "closed_call": lambda x: closed_call(jnp.sin, x),
    "a module's function as a callback": lambda x: jax.pure_callback(doubled, x, x),
}


def test_what_a_library_defines_is_the_same_program_at_each_call(era):
    assert [name for name, fun in LIBRARY.items() if program(fun) != program(fun)] == []


def test_calls_that_differ_in_a_static_argument_are_told_apart(era):
    for fun in [
        lambda k: lambda x: jax.nn.logsumexp(jnp.outer(x, x), axis=k),
        lambda k: lambda x: jnp.searchsorted(x, x, side=["left", "right"][k]),
        lambda k: jax.checkpoint(lambda x: x ** (2 + k)),
    ]:
        assert program(fun(0)) != program(fun(1))


def test_a_users_rule_or_callback_is_never_taken_for_a_librarys(era):
    box = types.SimpleNamespace(slope=1.0)

    def by_slopes(fun):
        own = jax.custom_jvp(fun)
        own.defjvps(lambda t, *_: box.slope * t)
        return own

    def by_rule(fun):
        own = jax.custom_jvp(fun)
        own.defjvp(lambda x, dx: (fun(*x), box.slope * dx[0]))
        return own

    def root(x):
        return lax.custom_root(lambda y: y - x, x, lambda _, y: y, lambda _, b: box.slope * b)

    hidden = {
        "around a function": by_slopes(jnp.sin),
        "around a rule": by_slopes(jax.nn.relu6),
        "in place of a rule": by_rule(jax.nn.relu6.fun),
        "inside a checkpoint": jax.checkpoint(by_rule(jnp.sin)),
        "a static argument": root,
        "a closure as a callback": lambda x: jax.pure_callback(lambda x: box.slope * x, x, x),
    }
    assert [name for name, fun in hidden.items() if program(fun).reusable] == []


def test_newer_forms_have_the_old_names_and_insides(era):
    def names(fun):
        return {compat.name(equation) for equation in compat.equations(program(fun).jaxpr)}

    assert names(LIBRARY["closed_call"]) == {"closed_call", "sin"}
    assert {"remat2", "mul"} <= names(LIBRARY["checkpoint"])
    assert names(LIBRARY["scan"]) - {"convert_element_type"} == {"scan", "add"}
    for name in ("interp", "nonzero", "checkpoint"):
        assert "call_hi_primitive" not in names(LIBRARY[name])


GUARDED = {
    **named(jax.nn, "softmax soft_sign squareplus"),
    **named(special, "ndtr i0 i1"),
    "squareplus with its option": lambda x: jax.nn.squareplus(x, 2),
    "softmax with a mask": lambda x: jax.nn.softmax(x, where=KNOTS > 0),
    "det": lambda x: jnp.linalg.det(jnp.outer(x, KNOTS) + jnp.diag(x)),
    "det of two rows": lambda x: jnp.linalg.det(jnp.stack([x[:2], x[1:]])),
    "interp": lambda x: jnp.interp(np.array([-1, 0.5, 1, 3]), KNOTS, x),
}


@pytest.mark.parametrize("name", GUARDED)
def test_a_function_with_guards_is_read_as_its_formula(name):
    fun = GUARDED[name]
    graph = Graph(jax.make_jaxpr(fun)(TARGET), [True])
    arrays = Arrays({graph.inputs[0]: TARGET})
    evaluate(graph.nodes, arrays, lambda node, operands: node(*operands))
    assert_allclose(arrays[graph.outputs[0]], fun(TARGET), 1e-12)
    text = jb.explain(lambda x: jnp.abs(fun(x) - 0.25).sum(), TARGET, convex=True, bounds=(-5, 5))
    assert "Methods: InteriorPoint" in str(text)


@pytest.mark.parametrize("fun", [jnp.logaddexp, jnp.hypot, special.xlogy])
def test_a_function_mapped_over_different_axes_is_not_elementwise(fun):
    def names(axes):
        traced = jax.make_jaxpr(jax.vmap(fun, axes))(np.eye(2), np.eye(2))
        return {node.name for node in Graph(traced, [True, True]).nodes}

    assert fun.__name__ in names((0, 0)) and fun.__name__ not in names((0, 1))


@only_in_the_future
def test_plain_scans_are_for_this_thread_and_this_block(era):
    with compat.plain_scans(), ThreadPoolExecutor(1) as other:
        assert not jax.config.jax_scan3 and other.submit(lambda: jax.config.jax_scan3).result()
    assert jax.config.jax_scan3


def test_the_original_of_a_copy_in_32_bits_is_found():
    y = np.array([2.0])
    with jax.enable_x64(False):
        kept = jax.make_jaxpr(lambda: jnp.sin(y))()  # with JAX's copy
        y += 10
        assert trace(lambda _: jnp.sin(y), [])[0].data == [12]
    del kept


def running_error(x, target):
    """Its minimizer is the target, if the running sums are taken from the end."""

    @jax.checkpoint
    def step(total, error):
        return total + error, jnp.abs(total + error)

    return lax.scan(step, 0.0, x - target, reverse=True)[1].sum()


@only_in_the_future
def test_a_scan_and_a_checkpoint_are_read_and_cached(era):
    def fun(x, target):
        return running_error(checkpoint_name(x, "x"), target)

    def solve(target):
        return jb.minimize(fun, np.zeros(3), (target,), convex=True, bounds=(-5, 5))

    assert solve(TARGET / 2).method == "InteriorPoint"
    with compilations() as names:
        result = solve(TARGET)
    assert result.success and names == []
    assert_allclose(result.x, TARGET, atol=1e-6)


@only_in_the_future
def test_a_scan_has_subgradients(era):
    assert jb.value_and_subgrad(running_error)(TARGET + 1, TARGET)[1].tolist() == [1, 2, 3]


@only_in_the_future
@pytest.mark.parametrize("method", [jb.InteriorPoint(), jb.ProximalBundle()], ids=["path", "cuts"])
def test_a_batch_of_derivatives_goes_through_a_scan(method, era):
    def middle(target):
        return jb.minimize(running_error, np.zeros(3), (target,), method=method, convex=True).x[1]

    # The inner `jit` puts off the rules for `grad` and `vmap` until `minimize` has returned.
    slopes = jax.jit(jax.vmap(jax.grad(jax.jit(middle))))(np.stack([TARGET, -TARGET]))
    assert_allclose(slopes, [[0, 1, 0]] * 2, atol=1e-5)


@only_in_the_future
def test_a_batch_can_be_lowered_for_a_gpu(era):
    """Its lanes in step are traced only then."""

    def solve(target):
        return jb.minimize(running_error, np.zeros(3), (target,), method=jb.ProximalBundle()).x

    assert jax.jit(jax.vmap(solve)).trace(np.ones((2, 3))).lower(lowering_platforms=("cuda",))


@only_in_the_future
def test_an_optimizer_can_be_batched(era):
    def step(x):
        optimizer = jb.as_optax(bounds=(-5, 5))
        return optimizer.update(x, optimizer.init(x), x, value=x @ x / 2)[0]

    assert jax.eval_shape(jax.vmap(step), np.ones((2, 3))).shape == (2, 3)
