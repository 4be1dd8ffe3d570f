"""The program that each platform gets. No test needs its plugin."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbundle as jb
from benchmarks import fits, launches, vectorized
from jaxbundle._core import branches, platforms, wide
from jaxbundle._core.platforms import Target
from jaxbundle._interior import grams

LANES, ROWS, SIZE = 23, 401, 11


@pytest.fixture
def single_precision():
    with jax.enable_x64(False):
        yield


def lowered(platform, fun, *shapes):
    types = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
    return jax.jit(fun).trace(*types).lower(lowering_platforms=(platform,)).as_text()


def with_slopes(a, y):
    return jax.value_and_grad(lambda y: vectorized.budgeted(a, y).sum())(y)


def test_a_solve_and_its_gradient_suit_the_platform_that_they_are_lowered_for(single_precision):
    traced = jax.jit(with_slopes).trace(*(np.zeros(shape, "f") for shape in [(9, 3), (9,)]))
    cpu, cuda, tpu = (
        traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda", "tpu")
    )
    assert "xf64>" in cpu and "xf64>" in cuda and "f64" not in tpu
    assert "potrf" in cuda and "cholesky" in tpu and "potrf" not in cpu
    assert "xla_cpu_small_call" in cpu and "xla_cpu_small_call" not in cuda + tpu


def test_one_export_serves_two_platforms(single_precision):
    def median(y):
        return jb.minimize(lambda x: jnp.abs(x - y).sum(), 0.0, convex=True).x

    y = np.array([1, 2, 5], np.float32)
    exported = jax.export.export(jax.jit(median), platforms=["cpu", "cuda"])(y)
    assert_allclose(exported.call(y), 2, atol=1e-5)


def test_the_default_device_does_not_decide_that(single_precision, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with jax.default_device("tpu"):
        assert platforms.target() == Target("tpu")
    text = lowered("cpu", vectorized.budgeted, (8, 3), (8,))
    assert "xf64>" in text and "xla_cpu_small_call" in text


@pytest.mark.parametrize(
    "solve",
    [with_slopes, lambda a, y: fits.solve(a, y, method=jb.ProximalBundle()).x],
    ids=["InteriorPoint", "ProximalBundle"],
)
def test_a_matrix_that_the_lanes_share_is_not_copied_to_each(single_precision, solve):
    batch = vectorized.as_on_a_gpu(jax.vmap(solve, (None, 0)))
    text = lowered("cuda", batch, (ROWS, SIZE), (LANES, ROWS))
    shapes = {tuple(map(int, dims.split("x"))) for dims in re.findall(r"<([\dx]+)x[a-z]", text)}
    assert (LANES, ROWS) in shapes
    assert max(map(math.prod, shapes)) < LANES * ROWS * SIZE


@pytest.mark.parametrize("axis", [0, None], ids=["own", "shared"])
def test_the_products_of_lanes_in_step(axis):
    rng = np.random.default_rng(0)
    columns, weights = rng.normal(size=(LANES, SIZE, ROWS)), rng.normal(size=(LANES, ROWS))
    columns = columns if axis == 0 else columns[0]
    basis, own = rng.normal(size=(LANES, SIZE, SIZE)), rng.normal(size=SIZE)

    def both(columns, weights, basis):
        return grams.weighted(columns, weights), grams.turned(basis, own, [(columns, weights)])

    plain, turned = jax.jit(jax.vmap(platforms.in_step(both), (axis, 0, 0)))(
        columns, weights, basis
    )
    wanted = (columns * weights[:, None]) @ columns.mT
    assert_allclose(plain, wanted, atol=1e-10)
    assert_allclose(turned, basis @ (wanted + np.diag(own)) @ basis.mT, atol=1e-8)


@pytest.mark.parametrize(
    ("branch", "ends", "runs"),
    [
        (lambda x, change: branches.rarely(x < 0, change, x), [-4, 0, 2], 1),
        (lambda x, change: branches.repeated(lambda x: x < 0, change, x, 0, 3), [-2, 0, 2], 3),
    ],
    ids=["rarely", "repeated"],
)
def test_a_rare_branch_runs_only_if_a_lane_needs_it(branch, ends, runs):
    calls = []

    def change(x):
        jax.debug.callback(lambda: calls.append(1))
        return x + 1

    batch = jax.jit(jax.vmap(platforms.in_step(lambda x: branch(x, change))))
    assert_array_equal(batch(np.array([5, 1, 2])), [5, 1, 2])
    jax.effects_barrier()
    assert not calls
    assert_array_equal(batch(np.array([-5, -1, 2])), ends)
    jax.effects_barrier()
    assert len(calls) == runs


def unusual_lanes():
    """Fits with a tilt and a row: plain, in a narrow valley, not unique, infeasible, unbounded."""
    rng, size = np.random.default_rng(0), 10
    a, y = rng.normal(size=(5, 40, size)), rng.normal(size=(5, 40))
    a[1] = np.vander(np.linspace(0, 1, 40), size)
    a[2, :, 1] = a[2, :, 0]
    rows, tilts = np.zeros((5, size)), np.zeros((5, size))
    rows[[0, 1, 2, 4], -1], tilts[4, 0] = 1, 1e3
    return a, y, rows, tilts


def tilted_fit(a, y, row, tilt):
    constraint = jb.LinearConstraint(row, upper=-1)
    fun = lambda w: fits.l1(w, a, y) + tilt @ w  # noqa: E731
    return jb.minimize(fun, jnp.zeros(len(row)), convex=True, constraints=constraint)


@pytest.mark.slow
def test_lanes_in_step_take_the_rare_branches_that_they_need():
    def outcome(*lane):
        result = tilted_fit(*lane)
        return result.status, result.fun, result.nit

    lanes = unusual_lanes()
    (status, value, nit), steps, inner = vectorized.with_trips(jax.vmap(outcome), *lanes)
    assert status.tolist() == [
        *3 * [jb.Status.CONVERGED],
        jb.Status.INFEASIBLE,
        jb.Status.UNBOUNDED,
    ]
    assert inner > 0 and steps <= nit.max() + 1
    for lane in range(3):
        alone = tilted_fit(*(a[lane] for a in lanes))
        assert_allclose(value[lane], alone.fun, rtol=1e-6)
        assert abs(nit[lane] - alone.nit) <= 1


@pytest.mark.slow
def test_a_tpus_program_finds_the_solution_and_its_slopes_without_float64(single_precision):
    """The least absolute deviation from three numbers is at the middle one."""

    def median(y):
        return jb.minimize(lambda x: jnp.abs(x - y).sum(), 0.0, convex=True, tol=1e-4).x

    both = platforms.traced_for(Target("tpu"), jax.vmap(jax.value_and_grad(median)))
    found, slopes = jax.jit(both)(np.array([[1.0, 2, 5], [3, 0, 4]]))
    assert_allclose(found, [2, 3], atol=1e-3)
    assert_allclose(slopes, [[0, 1, 0], [1, 0, 0]], atol=1e-2)


def test_float32_is_stored_as_float64_without_computing_in_it():
    rng = np.random.default_rng(0)
    scaled = rng.normal(size=100) * 10.0 ** rng.integers(-30, 30, 100)
    numbers = np.array([*scaled, 0, -0.0, np.inf, -np.inf, np.nan], np.float32)
    pairs = numbers.astype(np.float64).view(np.uint32).reshape(-1, 2)
    assert_array_equal(wide.paired(numbers), pairs)
    assert_array_equal(wide.split(jnp.asarray(numbers, np.float64)), pairs)
    assert_array_equal(wide.unpaired(pairs), numbers)
    assert_array_equal(wide.joined(jnp.asarray(pairs)), numbers)
    beyond = np.array([1e300, -1e300, 1e-300]).view(np.uint32).reshape(-1, 2)
    assert_array_equal(wide.unpaired(beyond), [np.inf, -np.inf, 0])


def test_the_count_of_launches():
    module = """HloModule m
%step (x: f32[]) -> f32[] {
  %x = f32[] parameter(0)
  %a = f32[] fusion(%x), kind=kLoop, calls=%fused
  ROOT %b = f32[] copy(%a)
}
%test (x: f32[]) -> pred[] {
  ROOT %c = pred[] fusion(%x), kind=kLoop, calls=%fused
}
ENTRY %main (x: f32[]) -> f32[] {
  %d = f32[] while(%x), condition=%test, body=%step, backend_config={"known_trip_count":{"n":"5"}}
  %e = f32[] conditional(%i, %d, %d), branch_computations={%step, %test}
  ROOT %f = f32[] while(%e), condition=%test, body=%step
}"""
    found = launches.of(module)
    assert (found.own, found.inner) == (5 * 2 + 3, [3])
