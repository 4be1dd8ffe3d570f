"""Batches and data that are spread over devices and processes."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxbundle as jb
from benchmarks.training import train
from jaxbundle._execute import batching

# The sum of the distances to the rows is least at the median of each column.
POINTS = np.random.default_rng(0).normal(size=(4, 6, 2))
WEIGHTS = np.array([1.0, 1, 1, 1, 1, 0])
MEDIANS = np.median(POINTS[:, :5], 1)
KINDS = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def loss(x, points, weights=WEIGHTS):
    return (weights * jnp.abs(x - points).sum(1)).sum()


def fit(points, fun=loss):
    return jb.minimize(fun, jnp.zeros(2), (points,), convex=True).x


def mesh(kind=AxisType.Explicit):
    return jax.make_mesh((2,), ("d",), (kind,))


def sharded(array, kind=AxisType.Explicit):
    return jax.device_put(array, NamedSharding(mesh(kind), P("d")))


def test_a_batch_under_shard_map():
    solve = jax.shard_map(jax.vmap(fit), mesh=mesh(), in_specs=P("d"), out_specs=P("d"))
    assert_allclose(jax.jit(solve)(sharded(POINTS)), MEDIANS, atol=1e-6)


@pytest.mark.slow
@KINDS
def test_each_device_solves_only_its_share_of_a_sharded_batch(kind):
    def looping(x, points):
        # A loop and a custom derivative rule, which both hold jaxprs of their own.
        return lax.fori_loop(0, 2, lambda _, s: jnp.logaddexp(s, loss(x, points)), 0.0)

    with jax.set_mesh(mesh(kind)):
        points = sharded(POINTS, kind)
        lowered = jax.jit(jax.vmap(lambda p: fit(p, looping))).lower(points)
        compiled = lowered.compile()
        found = compiled(points)
    assert_allclose(found, MEDIANS, atol=1e-5)
    assert found.sharding.shard_shape(found.shape) == (2, 2)
    assert "xla_cpu_small_call" in lowered.as_text()
    assert not any(word in compiled.as_text() for word in ("all-gather", "all-reduce"))


def test_each_device_takes_its_lanes_in_step_as_a_gpu_would(monkeypatch):
    monkeypatch.setattr(batching, "SEQUENTIAL_PLATFORMS", ())
    with jax.set_mesh(mesh()):
        assert_allclose(jax.jit(jax.vmap(fit))(sharded(POINTS)), MEDIANS, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["explicit", "automatic", "shard_map"])
@pytest.mark.parametrize(
    "method", [jb.ProximalBundle(), jb.SemismoothNewton(), jb.InteriorPoint()], ids=repr
)
def test_the_gradient_of_a_sharded_batch(method, way):
    def total(points):
        options = {"convex": True, "method": method}
        return jb.minimize(lambda x: loss(x, points) + x @ x / 10, jnp.zeros(2), **options).x.sum()

    slope = jax.vmap(jax.grad(total))
    if way == "shard_map":
        slope = jax.shard_map(slope, mesh=mesh(), in_specs=P("d"), out_specs=P("d"))
    points = sharded(POINTS, AxisType.Auto if way == "automatic" else AxisType.Explicit)
    assert_allclose(jax.jit(slope)(points), MEDIANS[:, None] == POINTS, atol=1e-4)


@pytest.mark.parametrize("spec", [P("d"), P(None, "d")], ids=["outer", "inner"])
def test_a_nested_batch(spec):
    points = jax.device_put(POINTS.reshape(2, 2, 6, 2), NamedSharding(mesh(), spec))
    found = jax.jit(jax.vmap(jax.vmap(fit)))(points)
    assert_allclose(found, MEDIANS.reshape(2, 2, 2), atol=1e-6)


@KINDS
def test_one_problem_whose_data_is_sharded(kind):
    def with_distances(x, points):
        return loss(x, points), jnp.abs(x - points).max(1)

    result = jb.minimize(with_distances, np.zeros(2), (sharded(POINTS[0], kind),), has_aux=True)
    assert_allclose(result.x, MEDIANS[0], atol=1e-6)
    assert_allclose(result.aux, np.abs(MEDIANS[0] - POINTS[0]).max(1), atol=1e-6)


def test_one_problem_that_sums_over_devices():
    def share(points, weights):
        return fit(points, lambda x, points: lax.psum(loss(x, points, weights), "d"))

    solve = jax.shard_map(share, mesh=mesh(AxisType.Auto), in_specs=P("d"), out_specs=P())
    both = jax.jit(jax.value_and_grad(lambda points: solve(points, WEIGHTS) @ jnp.array([1.0, 2])))
    value, slope = both(POINTS[0])
    assert_allclose(value, MEDIANS[0] @ [1, 2], atol=1e-6)
    assert_allclose(slope, (MEDIANS[0] == POINTS[0]) * [1, 2], atol=1e-6)


def test_the_optax_form_on_sharded_data():
    @jax.jit
    def best(points):
        _, state = train(jb.as_optax(convex=True), lambda x: loss(x, points), jnp.zeros(2), 30)
        return jb.best_params(state)

    with jax.set_mesh(mesh()):
        assert_allclose(best(sharded(POINTS[0])), MEDIANS[0], atol=1e-6)


WORKER = """
import functools, sys, jax, jax.numpy as jnp, numpy as np, jaxbundle as jb
from jaxlib import _jax
# Gloo would listen on the host's own address, and JAX has no option for that.
gloo = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
_jax.make_gloo_tcp_collectives = gloo
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
mesh = jax.make_mesh((2,), ("d",))
own = np.random.default_rng(rank).normal(size=(3, 5)).astype(np.float32)
points = jax.make_array_from_process_local_data(jax.NamedSharding(mesh, jax.P("d")), own)
def fit(p):
    return jb.minimize(lambda x: jnp.abs(x - p).sum(), 0.0, convex=True).x
medians = jax.jit(jax.vmap(fit))(points)
assert medians.shape == (6,) and not medians.is_fully_addressable
np.testing.assert_allclose(medians.addressable_data(0), np.median(own, 1), atol=1e-3)
"""


@pytest.mark.slow
def test_a_batch_over_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    env = os.environ | {"no_grpc_proxy": "127.0.0.1"}
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, address, str(rank)],
            cwd=Path(__file__).parents[1],
            env=env,
        )
        for rank in range(2)
    ]
    try:
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
