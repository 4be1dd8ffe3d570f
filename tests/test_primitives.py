"""Each primitive that runs in NumPy means what it means to XLA, on edge values and odd shapes."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import primitives as core_primitives
from numpy.testing import assert_allclose, assert_array_equal

from jaxbundle._core import compat
from jaxbundle._execute import primitives
from jaxbundle._execute import staged as staging
from jaxbundle._execute.staged import staged

DTYPES = sorted(dtype.name for dtype in primitives._DTYPES)
# The kinds of dtype for which each operation is defined.
REAL, SIGNED, NUMBER, BITS, ANY = "f", "fi", "fiu", "biu", "bfiu"
# XLA's own rewriting decides the sign of a sum that is 0.
SUMS = ("reduce_sum", "dot", "outer product")


@pytest.fixture(autouse=True)
def no_array_is_large(monkeypatch):
    """Large arrays would go to XLA, which would then be compared with itself."""
    monkeypatch.setattr(staging, "_LARGE", np.inf)


def edges(dtype, rng):
    """Special values, and two ordinary ones. XLA flushes subnormals to 0, so there are none."""
    if dtype == "bool":
        return np.array([False, True])
    if dtype.startswith("float"):
        largest = np.finfo(dtype).max
        sizes = np.array([0, 0.5, 1, 2, 2.5, 1e-4, 1e4, 2.0**31, 2.0**64, largest / 8, np.inf])
        return np.array([np.nan, *sizes, *-sizes, *rng.normal(size=2)], dtype)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    special = [low, low + 1, high - 1, high, 0, 1, 2, 7, 31, 32, 33, 63, 64, 65]
    negative = [-1, -2, -7] if low else []
    return np.array([*special, *negative, *rng.integers(low, high, 2, dtype).tolist()], dtype)


def of_lax(names, kinds, arity):
    def call(name, *operands):
        return getattr(lax, name)(*operands[:arity])

    return {name: (kinds, functools.partial(call, name)) for name in names.split()}


def converted(dtype):
    return ANY, lambda a, b, c: lax.convert_element_type(a, dtype)


def power(exponent):
    return NUMBER if exponent >= 0 else REAL, lambda a, b, c: lax.integer_pow(a, exponent)


ELEMENTWISE = {
    **of_lax("sqrt rsqrt exp expm1 log log1p logistic sin cos tanh floor is_finite", REAL, 1),
    **of_lax("pow", REAL, 2),
    **of_lax("abs", SIGNED, 1),
    **of_lax("neg sign square", NUMBER, 1),
    **of_lax("add sub mul div rem", NUMBER, 2),
    **of_lax("shift_left shift_right_logical shift_right_arithmetic", "iu", 2),
    **of_lax("bitwise_not", BITS, 1),
    **of_lax("bitwise_and bitwise_or bitwise_xor", BITS, 2),
    **of_lax("stop_gradient", ANY, 1),
    **of_lax("max min eq ne lt le gt ge", ANY, 2),
    **of_lax("clamp", NUMBER, 3),
    **{f"to {dtype}": converted(dtype) for dtype in DTYPES},
    **{f"power {exponent}": power(exponent) for exponent in (-3, -2, -1, 0, 1, 2, 3, 5, 70)},
    "add_any": (ANY, lambda a, b, c: core_primitives.add_jaxvals_p.bind(a, b)),
    "copy": (ANY, lambda a, b, c: jnp.copy(a)),
    "name": (ANY, lambda a, b, c: compat.named(a, "label")),
    "select": (ANY, lambda a, b, c: lax.select(a < b, b, c)),
    "select by an integer": ("iu", lambda a, b, c: lax.select_n(a, b, c)),
    "floor_divide": (NUMBER, lambda a, b, c: a // b),
    "remainder": (NUMBER, lambda a, b, c: a % b),
    "arithmetic of truths": ("b", lambda a, b, c: a + b * c),
}


def elementwise(dtype):
    chosen = {name: f for name, (kinds, f) in ELEMENTWISE.items() if np.dtype(dtype).kind in kinds}
    return lambda *operands: {name: f(*operands) for name, f in chosen.items()}


def structural(dtype, seed):
    """Operations on an array of shape (3, 4, 5) and on three indices, with random parameters."""

    def results(a, starts):
        rng, kind = np.random.default_rng(seed), np.dtype(dtype).kind
        axis, order = int(rng.integers(3)), rng.permutation(3).tolist()
        axes, sizes = tuple(sorted(order[: rng.integers(4)])), rng.integers(1, a.shape).tolist()
        window = lax.slice(a, [0, 0, 0], sizes)
        reductions = ["reduce_max", "reduce_min"]
        reductions += ["reduce_sum", "reduce_prod"] * (kind in NUMBER)
        reductions += ["reduce_and", "reduce_or"] * (kind in BITS)
        found = {name: getattr(lax, name)(a, axes) for name in reductions} | {
            "argmax": lax.argmax(a, axis, "int32"),
            "argmin": lax.argmin(a, axis, "int32"),
            "reshape": lax.reshape(a, (5, 12)),
            "squeeze": lax.squeeze(a[:1, :1, :1], (0, 1, 2)),
            "transpose": lax.transpose(a, order),
            "broadcast": lax.broadcast_in_dim(a[:, :1], (3, 2, 6, 5), (0, 2, 3)),
            "concatenate": lax.concatenate([a, lax.rev(a, axes)], axis),
            "stack": jnp.stack([a, a[::-1]], axis),
            "unstack": jnp.unstack(a, axis=axis)[1],
            "split": lax.split(a, [1, a.shape[axis] - 1], axis)[1],
            "slice": lax.slice(a, rng.integers(3, size=3), a.shape, rng.integers(1, 4, 3)),
            "pad": lax.pad(a, a[0, 0, 0], [(*rng.integers(-1, 3, 2), 0) for _ in a.shape]),
            "pad past the end": lax.pad(a, a[0, 0, 0], [(-4, 3, 0), (2, -5, 0), (0, 0, 0)]),
            "dynamic_slice": lax.dynamic_slice(a, starts, sizes, allow_negative_indices=False),
            "dynamic_update_slice": lax.dynamic_update_slice(
                a, window, starts, allow_negative_indices=False
            ),
            "dot": lax.dot_general(a, a[::-1], ((order[:1],) * 2, (order[1:2],) * 2)),
            "outer product": lax.dot_general(a[0, 0], a[1], (((), ()), ((), ()))),
        }
        if kind in NUMBER:
            found["iota"] = lax.broadcasted_iota(dtype, a.shape, axis)
            found["bitcast"] = lax.bitcast_convert_type(lax.transpose(a, order), "uint32")
        return found

    return results


def assert_same(ours, theirs, signed_zeros=True):
    """Floats may differ by rounding, but not in their NaNs, infinities or the signs of zeros."""
    faults = []
    for name, wanted in jax.tree.map(np.asarray, theirs).items():
        found = np.asarray(ours[name])
        try:
            if wanted.dtype.kind != "f":
                assert_array_equal(found, wanted, name, strict=True)
                continue
            info = np.finfo(wanted.dtype)
            assert_allclose(found, wanted, 100 * info.eps, info.tiny, err_msg=name, strict=True)
            zero = (wanted == 0) & (signed_zeros and name not in SUMS)
            assert_array_equal(np.signbit(found[zero]), np.signbit(wanted[zero]), name)
        except AssertionError as fault:
            faults.append(str(fault))
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("dtype", DTYPES)
def test_elementwise_operations_on_edge_values(dtype):
    rng, fun = np.random.default_rng(0), elementwise(dtype)
    values = edges(dtype, rng)
    operands = [grid.ravel() for grid in np.meshgrid(values, values, values, indexing="ij")]
    wanted = jax.tree.map(np.asarray, jax.jit(fun)(*operands))
    assert_same(staged(fun)(*operands), wanted)

    # NumPy's scalars have code of their own. Each pair of values meets a random third one.
    places = np.arange(0, len(values) ** 3, len(values))
    places += rng.integers(len(values), size=len(places))
    run = staged(fun)
    each = [run(*(operand[k] for operand in operands)) for k in places]
    assert_same(
        {name: np.array([results[name] for results in each]) for name in wanted},
        {name: results[places] for name, results in wanted.items()},
    )


@pytest.mark.parametrize("dtype", DTYPES)
def test_reductions_products_and_moves_of_edge_values(dtype):
    seed = DTYPES.index(dtype)
    rng, fun = np.random.default_rng(seed), structural(dtype, seed)
    values, indices = edges(dtype, rng), edges("int32", rng)
    if dtype.startswith("float"):
        # Sums of these are exact, so that their order does not matter.
        values = np.array([np.nan, np.inf, -np.inf, 0, -0.0, 0.5, 1, -1, -2], dtype)
    ours, theirs = staged(fun), jax.jit(fun)
    for _ in range(40):
        a = rng.choice(rng.choice(values, rng.integers(1, 5)), (3, 4, 5))
        starts = tuple(rng.choice(indices, 3))
        assert_same(ours(a, starts), theirs(a, starts))


def factors(matrix, sides):
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    # The versions of JAX differ in how far a NaN spreads.
    found = {"cholesky": jnp.where(jnp.isnan(lower).any(), jnp.nan, lower)}
    for flags in itertools.product([False, True], repeat=4):
        options = dict(
            zip(["left_side", "lower", "transpose_a", "unit_diagonal"], flags, strict=True)
        )
        found[str(options)] = lax.linalg.triangular_solve(matrix, sides, **options)
    return found


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_factors_of_matrices_with_an_edge_value(dtype):
    rng, ours, theirs = np.random.default_rng(0), staged(factors), jax.jit(factors)
    for place, value in itertools.product(np.ndindex(3, 3), [np.nan, np.inf, 0, -1]):
        matrix, sides = (4 * np.eye(3) + 1).astype(dtype), rng.uniform(1, 2, (3, 3)).astype(dtype)
        matrix[place] = value
        assert_same(ours(matrix, sides), theirs(matrix, sides), signed_zeros=False)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_sparse_gram_matrix_spreads_what_is_not_finite(value):
    def gram(a):
        return {"gram": jnp.einsum("ik,jk->ij", a, a)}

    a = np.eye(400, 50)
    a[0, 0] = value
    assert_same(staged(gram)(a), jax.jit(gram)(a))


def test_every_translation_is_compared():
    def translated(fun, *operands):
        equations = compat.equations(jax.make_jaxpr(fun)(*operands))
        return {e.primitive.name for e in equations if primitives.translate(e) is not None}

    compared = translated(factors, np.eye(3), np.eye(3))
    for dtype in ("uint32", "float32"):
        compared |= translated(elementwise(dtype), *np.ones((3, 2), dtype))
        compared |= translated(structural(dtype, 0), np.ones((3, 4, 5), dtype), (0, 0, 0))
    assert compared == {*primitives._EXPRESSIONS, *primitives._REDUCTIONS, *primitives._RULES}


def split_in_a_scan(key, length):
    return lax.scan(lambda key, _: tuple(jax.random.split(key)), key, length=length)[1]


def counted_in_place(key):
    counts = jax.new_ref(jnp.zeros(2, "uint32"))
    lax.fori_loop(0, 2, lambda k, _: jax.ref.addupdate(counts, k, jnp.uint32(1)), None)
    return jax.random.wrap_key_data(counts[...] + jax.random.key_data(key))


KEYS = {
    "stacked by a scan": functools.partial(split_in_a_scan, length=3),
    "stacked by an empty scan": functools.partial(split_in_a_scan, length=0),
    "scanned over": lambda key: lax.map(lambda own: own, jax.random.split(key))[1],
    "none of them": lambda key: jax.random.split(key)[:0],
    "in a branch": lambda key: lax.cond(key == key, lambda: key, lambda: jax.random.key(1)),
    "in a loop": lambda key: lax.while_loop(
        lambda now: now[0] < 4, lambda now: (now[0] + 1, jax.random.fold_in(now[1], 1)), (0, key)
    )[1],
    "from a mutable array": counted_in_place,
}


@pytest.mark.parametrize("name", KEYS)
def test_typed_keys(name):
    ours, theirs = (run(KEYS[name])(jax.random.key(0)) for run in (staged, jax.jit))
    assert_array_equal(jax.random.key_data(ours), jax.random.key_data(theirs), strict=True)
