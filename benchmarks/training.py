"""jaxbundle inside training code: derivatives, the optax form, and two devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

import jaxbundle as jb

from . import fits, sensitivity
from .report import in_new_process, markdown, relative_error, seconds

INSTANCES = 200
RATES = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1)


def train(optimizer: Any, loss: Callable[..., Array], params: Any, steps: int) -> tuple[Array, Any]:
    """The loss at each step of a `lax.scan`, and the optimizer's last state."""

    def step(carry: Any, _: None) -> tuple[Any, Array]:
        params, state = carry
        value, slope = jb.value_and_subgrad(loss)(params)
        updates, state = optimizer.update(slope, state, params, value=value)
        return (optax.apply_updates(params, updates), state), value

    (_, state), values = jax.lax.scan(step, (params, optimizer.init(params)), length=steps)
    return values, state


def network(seed: int | Array) -> tuple[Callable[..., Array], dict[str, Array]]:
    """The L1 loss of a ReLU network with 8 hidden units on 100 points, and its first weights."""
    keys = jax.random.split(jax.random.key(seed), 4)
    inputs = jax.random.uniform(keys[0], (100, 2), minval=-2, maxval=2)
    targets = jnp.sin(2 * inputs[:, 0]) + inputs.prod(1) / 2 + jax.random.t(keys[1], 3, (100,)) / 20

    def loss(p: dict[str, Array]) -> Array:
        hidden = jax.nn.relu(inputs @ p["w1"] + p["b1"])
        return jnp.abs(hidden @ p["w2"] + p["b2"] - targets).mean()

    w1, w2 = jax.random.normal(keys[2], (2, 8)), jax.random.normal(keys[3], (8,)) / 8**0.5
    return loss, {"w1": w1, "b1": jnp.zeros(8), "w2": w2, "b2": jnp.zeros(())}


def derivative_table() -> str:
    rows = []
    for name, family in sensitivity.FAMILIES.items():
        data, change = sensitivity.instances(INSTANCES, shape=family.shape)
        wanted = sensitivity.differences(family, data, change)
        fine, coarse = (
            sensitivity.derivatives(family, data, change, dtype) for dtype in ("float64", "float32")
        )
        value, x = map(sensitivity.errors, fine, wanted)
        value32, x32 = map(sensitivity.errors, coarse, wanted)
        wrong = np.array([value, x, value32, x32]) > 1e-2
        counts = value <= 1e-4, x <= 1e-3, np.isnan(x), x32 <= 1e-2, np.isnan(x32), wrong
        rows.append([name, *(count.sum() for count in counts)])
    header = ["value to 1e-4", "minimizer to 1e-3", "NaN", "float32: minimizer to 1e-2", "NaN"]
    return markdown([f"of {INSTANCES} fits", *header, "any off by 1 %"], rows)


def maxquad_line() -> str:
    maxquad = jb.problems.get("Maxquad")
    values, _ = train(jb.as_optax(convex=True), maxquad.fun, maxquad.x0, 300)
    errors = relative_error(np.minimum.accumulate(values), maxquad.optimum)
    return f"In the optax form Maxquad is within 1e-6 after {(errors > 1e-6).sum() + 1} steps."


def network_table() -> str:
    def losses(seed: Array) -> tuple[Array, Array]:
        adam = jax.vmap(lambda rate: train(optax.adam(rate), *network(seed), 3000)[0])
        return train(jb.as_optax(), *network(seed), 3000)[0], adam(jnp.array(RATES)).min(0)

    rows, curves = [], jax.lax.map(losses, jnp.arange(20))
    for steps in (100, 300, 1000, 3000):
        ours, adam = (np.nanmin(curve[:, :steps], 1) for curve in curves)
        rows.append([steps, np.median(ours), np.median(adam), (ours < adam).sum()])
    header = ["median, `as_optax()`", "median, Adam", "seeds where `as_optax()` is lower"]
    return markdown(["steps", *header], rows)


def _batch(count: int = 1024) -> tuple[Array, ...]:
    return tuple(map(jnp.asarray, fits.draw("l1", count, 100, 10)))


def two_devices() -> None:
    """A long batch, since a short one may end before the second core has taken up its share."""
    solve, batch = jax.jit(jax.vmap(lambda a, y: fits.solve(a, y).x)), _batch(8192)
    split = jax.device_put(batch, NamedSharding(jax.make_mesh((2,), ("b",)), PartitionSpec("b")))
    print(*seconds(lambda: solve(*batch), lambda: solve(*split), rounds=5))


def time_table() -> str:
    ways = [
        lambda a, y: fits.solve(a, y).x,
        jax.grad(lambda a, y: fits.solve(a, y).fun, 1),
        jax.grad(lambda a, y: fits.solve(a, y).fun, (0, 1)),
        jax.grad(lambda a, y: fits.solve(a, y).x.sum(), (0, 1)),
    ]
    runs = [functools.partial(jax.jit(jax.vmap(way)), *_batch()) for way in ways]
    solve, target, value, x = seconds(*runs, rounds=8)
    # The number of devices is fixed when JAX starts.
    one, two = in_new_process(
        "from benchmarks import training; training.two_devices()", JAX_NUM_CPU_DEVICES="2"
    )
    rows = [
        ["solve", solve, ""],
        ["with the value's gradient in y", target, f"{target / solve:.2f} solves"],
        ["with the value's gradient in A and y", value, f"{value / solve:.2f} solves"],
        ["with a gradient through the minimizer, in A and y", x, f"{x / solve:.2f} solves"],
        ["8192 fits on one of two CPU devices", one, ""],
        ["8192 fits sharded over both", two, f"{one / two:.2f} times as fast"],
    ]
    return markdown(["1024 L1 fits, 100 x 10", "seconds", "ratio"], rows)


def table() -> str:
    return "\n\n".join([derivative_table(), maxquad_line(), network_table(), time_table()])
