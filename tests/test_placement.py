"""Outside `jit` a small solve runs on the host. The second CPU device plays an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxbundle as jb
from jaxbundle._core import devices
from jaxbundle._interior import costs
from jaxbundle._run import placement, stepping

HOST, DEVICE = jax.devices()
POINTS = np.random.default_rng(0).normal(size=(5, 2))
MEDIANS, X0 = np.median(POINTS, 0), np.zeros(2)
QUICK = {"convex": True, "method": jb.Subgradient(), "max_evals": 3}


@pytest.fixture(autouse=True)
def runs(monkeypatch):
    """For each method that is run: the default device, and whether NumPy does the work."""
    found, is_plain = [], stepping._is_plain

    def spy(home):
        found.append((devices.default(), is_plain(home)))
        return found[-1][1]

    monkeypatch.setattr(devices, "is_cpu", lambda: devices.default() == HOST)
    monkeypatch.setattr(stepping, "_is_plain", spy)
    return found


def loss(x, points=POINTS):
    return jnp.abs(x - points).sum()


def committed(array):
    return jax.device_put(array, DEVICE)


def loose(array):
    with jax.default_device(DEVICE):
        return jax.device_put(array)


def places(result):
    return {(*leaf.devices(), leaf.committed) for leaf in jax.tree.leaves(result)}


def told(*args, **options):
    return " ".join(jb.explain(*args, **options).split()).partition("Device: ")[2]


@pytest.mark.parametrize(
    ("default", "start", "data", "end"),
    [
        (DEVICE, np.asarray, np.asarray, (DEVICE, False)),
        (DEVICE, loose, loose, (DEVICE, False)),
        (DEVICE, lambda x: jax.device_put(x, HOST), committed, (HOST, True)),
        (None, committed, committed, (DEVICE, True)),
        (None, loose, np.asarray, (DEVICE, False)),
        ("cpu", list, committed, (HOST, False)),
    ],
)
def test_a_small_problem_runs_on_the_host_and_ends_where_x0_was(runs, default, start, data, end):
    x0, points = start(X0), data(POINTS)
    with jax.default_device(default), jax.transfer_guard("disallow_explicit"):
        result = jb.minimize(lambda x: loss(x, points), x0, convex=True)
    assert runs == [(HOST, True)] and places(result) == {end}
    assert_allclose(result.x, MEDIANS, atol=1e-6)


def test_a_state_on_the_device_is_resumed_on_the_host(runs):
    first = jb.minimize(loss, committed(X0), **QUICK)
    second = jb.minimize(loss, X0, resume=first.state, **QUICK | {"max_evals": 5})
    assert runs == [(HOST, True)] * 2 and second.nfev == 5


def test_the_arrays_of_rules_and_options_and_random_keys_come_along(runs):
    weights, key = committed(np.ones(2)), committed(jax.random.key(0))

    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda primals, tangents: (primals[0], weights * tangents[0]))

    def fun(x):
        checkify.check(jnp.isfinite(x).all(), "not finite")
        return loss(same(x), jax.random.normal(key, (5, 2)))

    method = jb.GeneralizedBundle(regularizer=lambda a, b: weights @ (a - b) ** 2)
    result = jb.minimize(fun, X0, method=method, max_evals=1)
    assert runs == [(HOST, True)] and places(result) == {(HOST, False)}
    assert result.fun == pytest.approx(float(loss(X0, jax.random.normal(key, (5, 2)))))


@pytest.mark.parametrize("put", [committed, np.asarray])
def test_a_large_problem_stays_on_its_device(runs, monkeypatch, put):
    monkeypatch.setattr(placement, "_SMALL", POINTS.size)
    with jax.default_device(None if put is committed else DEVICE):
        result = jb.minimize(loss, X0, (put(POINTS),), **QUICK)
    assert runs == [(DEVICE, False)] and result.x.devices() == {DEVICE}


def test_all_that_makes_a_problem_large():
    many = np.ones(placement._SMALL)
    rows = jb.LinearConstraint(many.reshape(-1, 2), upper=1)
    weighted = jb.GeneralizedBundle(regularizer=lambda a, b: jnp.sum(many) * loss(a, b))
    bundle = {"method": jb.ProximalBundle()}
    with jax.default_device(DEVICE):
        assert told(loss, X0, **bundle).startswith("the host, since the problem is small (12 n")
        for text in [
            told(lambda x: loss(x, 0.5), many, **bundle),
            told(lambda x: loss(x) * jnp.sum(many), X0, **bundle),
            told(lambda x, unread: loss(x), X0, (many,), **bundle),
            told(lambda x: loss(x, jnp.ones((many.size, 2))), X0, **bundle),
            told(loss, X0, constraints=rows, **bundle),
            told(loss, X0, method=weighted),
        ]:
            assert text.startswith(f"{DEVICE}, since the problem is large")


def test_a_plain_cpu_weighs_nothing(monkeypatch):
    monkeypatch.setattr(placement, "count", None)
    for x0 in (jnp.zeros(2), jax.device_put(X0, HOST)):
        assert told(loss, x0, **QUICK).startswith("the host.")


def test_sharded_data_and_transformations_are_left_alone():
    mesh = jax.make_mesh((2,), ("d",))
    points = jax.device_put(POINTS[:4], NamedSharding(mesh, PartitionSpec("d")))
    assert told(loss, X0, (points,), **QUICK).startswith("those of the mesh")
    texts = []
    jax.eval_shape(lambda: texts.append(told(loss, committed(X0), **QUICK)))
    assert texts[0].startswith("that of the transformation")


def test_without_a_cpu_backend_the_solve_stays(runs, monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return [DEVICE]

    monkeypatch.setattr(jax, "local_devices", local_devices)
    with jax.default_device(DEVICE):
        assert "no CPU backend" in told(loss, X0, **QUICK)
        assert jb.minimize(loss, X0, **QUICK).nfev == 3
    assert runs == [(DEVICE, False)]


def only_lowered_for_cuda(x):
    kernel = Primitive("kernel")
    kernel.def_abstract_eval(lambda a: a)
    mlir.register_lowering(kernel, lambda _, a: [a], platform="cuda")
    return kernel.bind(x)


def foreign(x):
    return jax.ffi.ffi_call("a_gpu_kernel", jax.ShapeDtypeStruct(x.shape, x.dtype))(x)


@pytest.mark.parametrize("kernel", [only_lowered_for_cuda, foreign])
def test_an_operation_that_the_host_lacks_keeps_the_solve_on_the_device(kernel):
    text = told(jb.oracle(lambda x: (loss(x), kernel(x))), committed(X0), **QUICK)
    assert text.startswith(f"{DEVICE}, since an operation cannot be compiled for the host")


def test_a_host_oracle_notices_nothing(runs):
    seen = []

    def fun(x, points):
        seen.append((type(x), type(points), devices.default()))
        return (np.abs(x).sum(), x), np.sign(x)

    unread = committed(np.ones(2 * placement._SMALL))
    with jax.default_device(DEVICE):
        result = jb.minimize(jb.oracle(fun, host=True), X0 + 9, (unread,), has_aux=True, **QUICK)
    assert runs == [(HOST, True)] and result.nfev == 3
    assert seen == [(np.ndarray, np.ndarray, DEVICE)] * 3


def test_sparse_or_dense_is_decided_for_the_place_of_the_solve(monkeypatch):
    def chain(x):
        return jnp.abs(jnp.diff(x)).sum() + ((x - 1) ** 2).sum()

    monkeypatch.setattr(costs, "_ELSEWHERE", np.inf)
    x0, options = committed(np.zeros(1000)), {"method": jb.InteriorPoint()}
    with jax.default_device(DEVICE):
        assert "matrices are sparse" in told(chain, x0, **options)
    monkeypatch.setattr(placement, "_SMALL", 0)
    assert "matrices are dense" in told(chain, x0, **options)
