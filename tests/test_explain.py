"""`explain` says what `minimize` would do, and leads to the line that keeps a better method out."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxbundle as jb

RNG = np.random.default_rng(0)
A, Y, X0 = RNG.normal(size=(30, 4)), RNG.normal(size=30), np.zeros(4)


def largest_by_index(x):
    r = A @ x - Y
    place = jnp.argmax(r)  # here
    return r[place] + x @ x


def size_by_sign(x):
    r = A @ x - Y
    sizes = r * jnp.sign(r)  # here
    return sizes.sum()


def hinge_by_mask(x):
    margin = 1 - A @ x
    violated = margin > 0  # here
    return (violated * margin).sum()


def huber_with_a_slip(x):
    r = A @ x - Y
    each = jnp.where(jnp.abs(r) <= 2, r**2 / 2, jnp.abs(r))  # here
    return each.sum()


def guarded_entropy(x):
    p = x + 1
    each = jnp.where(p > 0, p * jnp.log(p), 0)  # here
    return each.sum()


def median_misfit(x):
    sizes = jnp.abs(A @ x - Y)
    return jnp.median(sizes)  # here


def interpolated_cost(x):
    costs = jnp.interp(x, np.arange(4.0), np.array([0.0, 1, 3, 6]))  # here
    return costs.sum()


def simulation(x):
    state = lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] / 2), (0, x))  # here
    return jnp.abs(state[1] - 1).sum()


@jax.jit
def jitted_helper(r):
    whole = r.astype(int)  # here
    return r - whole


def python_loop(x):
    total = 0.0
    for k in range(70):
        total += jnp.abs(x[k % 4] - k)  # here
    return total


def nuclear(x):
    matrix = x.reshape(2, 2) - 1
    return jnp.linalg.norm(matrix, "nuc")  # here


def marked_line(function):
    lines, first = inspect.getsourcelines(inspect.unwrap(function))
    (place,) = (k for k, line in enumerate(lines) if line.endswith("# here\n"))
    return f'File "{__file__}", line {first + place}, in {function.__name__}', lines[place].strip()


def flat(text):
    return " ".join(text.split())


@pytest.mark.parametrize(
    ("fun", "culprit", "advice"),
    [
        (largest_by_index, None, "z.max()"),
        (size_by_sign, None, "jnp.abs(z)"),
        (hinge_by_mask, None, "jnp.maximum"),
        (huber_with_a_slip, None, "one slope"),
        (guarded_entropy, None, "entr"),
        (median_misfit, None, "median"),
        (interpolated_cost, None, "jnp.max"),
        (simulation, None, "scan"),
        (lambda x: jitted_helper(A @ x).sum(), jitted_helper, "jnp.max of its lines"),
        (python_loop, None, "vmap"),
        (nuclear, None, "singular values"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_it_leads_to_the_line_to_change(fun, culprit, advice):
    text = jb.explain(fun, X0, convex=True)
    reason = text.partition("Not InteriorPoint")[2].partition("Not SemismoothNewton")[0]
    place, code = marked_line(culprit or fun)
    assert place in reason and code in reason and advice in flat(reason.replace(code, ""))
    assert "Methods: ProximalBundle." in text
    assert jax.eval_shape(lambda: jb.minimize(fun, X0, convex=True)).method == "ProximalBundle"


def test_the_line_is_that_of_this_function_and_not_of_an_equal_one():
    def twin(x):
        r = A @ x - Y
        return (r * jnp.sign(r)).sum()  # here

    jax.eval_shape(lambda: jb.minimize(size_by_sign, X0))
    assert marked_line(twin)[1] in jb.explain(twin, X0)


def test_it_names_the_line_where_convexity_is_lost():
    def fun(x):
        r = A @ x - Y
        bumps = jnp.tanh(r) ** 2  # here
        return bumps.sum()

    text = jb.explain(fun, X0)
    assert "Convex: not shown." in text and marked_line(fun)[1] in text and "convex=True" in text
    assert "Methods: InteriorPoint" in jb.explain(fun, X0, convex=True)


def test_it_looks_at_the_data():
    def text(weight):
        disc = jb.NonlinearConstraint(lambda x: weight * (x @ x), upper=1)
        return jb.explain(lambda x, w: w * abs(x).sum(), X0, (weight,), constraints=disc)

    assert "Convex: yes." in text(1.0) and "Convex constraints: yes." in text(1.0)
    assert "Convex: not shown." in text(-1.0) and "Convex constraints: not shown." in text(-1.0)
    texts = []
    jax.eval_shape(lambda weight: texts.append(text(weight)), 1.0)
    assert "likely signs" in flat(texts[0])


def test_a_problem_that_is_read_whole():
    def fun(x):
        jax.debug.callback(pytest.fail, "it was evaluated")
        return optax.huber_loss(A @ x, Y).sum() + abs(x).sum() + jnp.linalg.norm(x)

    rows = jb.LinearConstraint(A[:3], upper=1)
    text = jb.explain(fun, X0, bounds=(0, 1), constraints=rows)
    assert isinstance(text, str) and repr(text) == text and "Not " not in text
    for part in ["4 variables", "bounds", "3 linear", "4 of abs", "1 of norm", "Convex: yes"]:
        assert part in text
    assert "InteriorPoint, and if that stalls, ProximalBundle" in text and "dense" in text


@pytest.mark.parametrize(
    ("fun", "options", "wanted"),
    [
        (jb.oracle(lambda x: (x @ x, 2 * x)), {}, "it is an oracle"),
        (lambda x: abs(x - 1), {"sum_terms": True}, "sum_terms"),
        (size_by_sign, {"method": jb.RAlgorithm()}, "Methods: RAlgorithm."),
        (size_by_sign, {"method": jb.InteriorPoint()}, "would raise ValueError"),
        (simulation, {"method": jb.SemismoothNewton()}, "while_loop"),
    ],
)
def test_other_calls(fun, options, wanted):
    assert wanted in flat(jb.explain(fun, X0, **options))


def test_it_checks_its_arguments_as_minimize_does():
    with pytest.raises(TypeError, match="covex"):
        jb.explain(size_by_sign, X0, covex=True)
    with pytest.raises(ValueError, match="max_evals"):
        jb.explain(size_by_sign, X0, max_evals=0)
