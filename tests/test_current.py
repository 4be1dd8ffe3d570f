"""Each call solves the problem as it is now, shares compiled code, and keeps no data."""

import dataclasses
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbundle as jb
from jaxbundle._execute import cache

from .support import compilations

X0 = np.zeros(1)


# Each of these gives `target(*args)`, which is 2, then `args`, and an edit that makes it 12.
def attribute():
    class Model:
        y = np.array([2.0])

        def target(self):
            return self.y

    model = Model()
    return model.target, (), lambda: setattr(model, "y", np.array([12.0]))


def in_globals(first, expression, edit):
    def case():
        space = {"np": np, "jnp": jnp}
        exec(f"y = {first}\ndef target(): return {expression}", space)
        return space["target"], (), lambda: exec(edit, space)

    return case


def dataclass_in_args():
    @dataclasses.dataclass(eq=False)
    class Settings:
        y: float

    settings = Settings(2.0)
    return lambda settings: settings.y, (settings,), lambda: setattr(settings, "y", 12.0)


def array_in_args():
    y = np.array([2.0])
    return lambda y: y, (y,), lambda: y.fill(12)


def inside_a_loop():
    box = types.SimpleNamespace(y=1.0)

    def target():
        return jax.lax.fori_loop(0, 2, lambda _, total: total + box.y, 0.0)

    return target, (), lambda: setattr(box, "y", 6.0)


EDITS = {
    "attribute": attribute,
    "global int": in_globals("2", "y", "y = 12"),
    "global dict": in_globals("{'a': 2.0}", "y['a']", "y = {'a': 12.0}"),
    "global array in place": in_globals("np.array([2.0])", "y", "y += 10"),
    "global JAX array": in_globals("jnp.array([2.0])", "y", "y += 10"),
    "global function": in_globals("lambda: 2.0", "y()", "y = lambda: 12.0"),
    "dataclass in args": dataclass_in_args,
    "array in args": array_in_args,
    "inside a loop": inside_a_loop,
}


# Each of these gives a solve for the target, with the same function objects every time.
def by_minimize(target, args):
    def fun(x, *args):
        return jnp.abs(x - target(*args)).sum()

    return lambda: jb.minimize(fun, X0, args).x


def by_prox(target, args):
    def fun(x, *args):
        return 100 * jnp.abs(x - target(*args)).sum()

    return lambda: jb.prox(fun, X0, args)


def by_minimax(target, args):
    def pieces(x, *args):
        return jnp.concatenate([x - target(*args), target(*args) - x])

    return lambda: jb.minimax(pieces, X0, args).x


def by_constraint(target, args):
    above = jb.NonlinearConstraint(lambda x: x - target(*args), lower=0)
    return lambda: jb.minimize(jnp.sum, X0, constraints=above).x


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("entry", [by_minimize, by_prox, by_minimax, by_constraint])
def test_the_next_call_sees_an_edit(entry, edit):
    target, args, change = EDITS[edit]()
    solve = entry(target, args)
    assert_allclose(solve(), 2, atol=1e-5)
    change()
    assert_allclose(solve(), 12, atol=1e-5)


@pytest.mark.parametrize("edit", ["global array in place", "array in args"])
def test_an_edit_in_place_is_seen_in_32_bits(edit):
    target, args, change = EDITS[edit]()
    solve = by_minimize(target, args)
    with jax.enable_x64(False):
        assert_allclose(solve(), 2, atol=1e-3)
        kept = jax.make_jaxpr(lambda: jnp.sin(target(*args)))()  # with JAX's copy in 32 bits
        change()
        assert_allclose(solve(), 12, atol=1e-3)
    del kept


def test_a_batch_and_its_derivative_see_an_edit():
    y = np.array([2.0])

    def least(weight):
        return jb.minimize(lambda x: (jnp.abs(x - y) + weight * x).sum(), X0, convex=True).fun

    slopes = jax.vmap(jax.grad(least))
    assert_allclose(slopes(np.array([0.1, 0.2])), 2, atol=1e-5)
    y += 10
    assert_allclose(slopes(np.array([0.1, 0.2])), 12, atol=1e-5)


def test_what_only_a_derivative_rule_reads_is_seen():
    box = types.SimpleNamespace(slope=1.0)
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda x, dx: (x[0], box.slope * dx[0]))

    def first_slope():
        result = jb.minimize(lambda x: same(x).sum(), X0, history="path", max_evals=1)
        return result.history.subgradient.item()

    assert first_slope() == 1
    box.slope = 3.0
    assert first_slope() == 3


def test_an_edited_regularizer_is_seen():
    box = types.SimpleNamespace(weight=0.1)
    method = jb.GeneralizedBundle(
        regularizer=lambda x, y: box.weight * ((x - y) ** 2).sum(), weight=1.0
    )

    def reached():
        return jb.minimize(lambda x: jnp.abs(x - 50).sum(), X0, method=method, max_evals=4).x

    assert reached() > 1
    box.weight = 1000.0
    assert reached() < 1.01


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, k: jnp.abs(x - jnp.arange(4.0)[k]).sum(),
        lambda x, k: jnp.abs(x - (x * 0 + 2) ** k).sum(),
        lambda x, k: jnp.abs(x - jnp.arange(4.0).reshape(2, 2).sum(k - 1)[1]).sum(),
        lambda x, k: jnp.abs(x - jax.jit(lambda a: a + np.arange(3.0) * k)(1.0)[1]).sum(),
        lambda x, k: jnp.abs(x - jax.lax.cond(x[0] < 99, lambda: 1.0 * k, lambda: 0.0)).sum(),
        lambda x, k: jnp.abs(x - jax.random.uniform(jax.random.key(k))).sum(),
    ],
    ids=["index", "exponent", "axis", "array in jit", "number in a branch", "seed"],
)
def test_programs_that_differ_in_one_detail_are_told_apart(fun):
    for k in (1, 2):
        assert fun(jb.minimize(fun, X0, (k,)).x, k) < 1e-5


def test_new_data_compile_nothing_and_a_new_function_only_itself():
    def solve(y, weight):
        return jb.minimize(lambda x: weight * jnp.abs(x - y).sum(), X0)

    solve(np.array([1.0]), 2.0)
    with compilations() as names:
        assert_allclose(solve(np.array([5.0]), 3.0).x, 5, atol=1e-5)
    assert names == []
    with compilations() as names:
        jb.minimize(lambda x: jnp.abs(jnp.sinh(x) - 1).max(), X0)
    assert names == ["jit(ask)"]


def test_a_state_names_the_options_as_its_own_call_spelled_them():
    def solve(noise, **options):
        return jb.minimize(jnp.linalg.norm, X0, method=jb.ProximalBundle(noise=noise), **options)

    solve(1)
    assert solve(1.0, resume=solve(1.0, max_evals=1).state).nfev >= 1


def _closure(y):
    return jb.minimize(lambda x: jnp.abs(x - y).sum(), X0)


def _argument(y):
    return jb.minimize(lambda x, y: jnp.abs(x - y).sum(), X0, (y,))


def _jitted(y):
    return jb.minimize(jax.jit(lambda x: jnp.abs(x - y).sum()), X0)


def _host(y):
    return jb.minimize(
        jb.oracle(lambda x: (abs(x - y).sum(), np.sign(x - y).sum()[None]), True), X0
    )


def _callback(y):
    def fun(x):
        value = jax.pure_callback(lambda x: abs(x - y).sum(), jnp.zeros(()), x)
        return value, jax.pure_callback(lambda x: np.sign(x - y).sum()[None], x, x)

    result = jb.minimize(jb.oracle(fun), X0)
    jax.block_until_ready(result)
    jax.clear_caches()  # JAX's own hold the callback
    return result


def _rule(y):
    distance = jax.custom_jvp(lambda x: jnp.abs(x - y).sum())
    distance.defjvp(lambda x, dx: (distance(*x), jnp.sign(x[0] - y).sum() * dx[0][0]))
    return jb.minimize(distance, X0)


def _batch(y):
    return jax.vmap(lambda x0: jb.minimize(lambda x: jnp.abs(x - y).sum(), x0))(X0[None])


@pytest.mark.slow
@pytest.mark.parametrize("solve", [_closure, _argument, _jitted, _host, _rule, _batch, _callback])
@pytest.mark.parametrize("kind", [np.array, jnp.array])
def test_no_data_are_kept_alive(solve, kind):
    y = kind([1.0, 2, 4])
    watched = weakref.ref(y)
    assert_allclose(solve(y).x, 2, atol=1e-5)
    del y
    gc.collect()
    assert watched() is None


def test_the_cache_drops_what_was_used_longest_ago(monkeypatch):
    monkeypatch.setattr(cache, "CAPACITY", 2)
    monkeypatch.setattr(cache, "_ENTRIES", type(cache._ENTRIES)())
    made = []

    def make(key):
        made.append(key)
        return key

    for key in "abacab":
        assert cache.cached(make, key) == key
    assert made == list("abcb") and len(cache._ENTRIES) == 2
