"""jaxbundle inside training code: derivatives, the optax form, and two devices.

Run `python -m benchmarks.training`.
"""

import subprocess
import sys
import timeit
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import NamedSharding, PartitionSpec

import jaxbundle as jb
from benchmarks import sensitivity

INSTANCES = 200
RATES = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1)


def train(optimizer, loss, params, steps):
    """The loss at each step of a `lax.scan`, and the optimizer's last state."""

    def step(carry, _):
        params, state = carry
        value, slope = jb.value_and_subgrad(loss)(params)
        updates, state = optimizer.update(slope, state, params, value=value)
        return (optax.apply_updates(params, updates), state), value

    (_, state), values = jax.lax.scan(step, (params, optimizer.init(params)), length=steps)
    return values, state


def network(seed):
    """The L1 loss of a ReLU network with 8 hidden units on 100 points, and its first weights."""
    keys = jax.random.split(jax.random.key(seed), 4)
    inputs = jax.random.uniform(keys[0], (100, 2), minval=-2, maxval=2)
    targets = jnp.sin(2 * inputs[:, 0]) + inputs.prod(1) / 2 + jax.random.t(keys[1], 3, (100,)) / 20

    def loss(p):
        hidden = jax.nn.relu(inputs @ p["w1"] + p["b1"])
        return jnp.abs(hidden @ p["w2"] + p["b2"] - targets).mean()

    w1, w2 = jax.random.normal(keys[2], (2, 8)), jax.random.normal(keys[3], (8,)) / 8**0.5
    return loss, {"w1": w1, "b1": jnp.zeros(8), "w2": w2, "b2": jnp.zeros(())}


def _derivatives() -> list[str]:
    lines = [
        f"Derivatives against central differences of another solver, of {INSTANCES} instances:",
        "",
        "| fit | value to 1e-4 | minimizer to 1e-3 | NaN | float32: minimizer to 1e-2 | NaN |",
        "|---|---|---|---|---|---|",
    ]
    data, change = sensitivity.instances(INSTANCES)
    for name, family in sensitivity.FAMILIES.items():
        wanted = sensitivity.differences(family, data, change)
        value, x = map(
            sensitivity.errors, sensitivity.derivatives(family, data, change, "float64"), wanted
        )
        coarse = sensitivity.errors(
            sensitivity.derivatives(family, data, change, "float32")[1], wanted[1]
        )
        counts = value <= 1e-4, x <= 1e-3, np.isnan(x), coarse <= 1e-2, np.isnan(coarse)
        lines.append(f"| {name} | " + " | ".join(str(c.sum()) for c in counts) + " |")
    return lines


def _optax() -> list[str]:
    maxquad = jb.problems.get("Maxquad")
    values, _ = train(jb.as_optax(convex=True), maxquad.fun, maxquad.x0, 300)
    errors = np.minimum.accumulate(values - maxquad.optimum) / (1 + abs(maxquad.optimum))
    lines = [
        f"In the optax form Maxquad is within {errors[-1]:.0e} after 300 steps, "
        f"and within 1e-6 after {(errors > 1e-6).sum() + 1}.",
        "",
        "The lowest L1 loss of a ReLU network (33 weights), over 20 seeds. For each seed Adam has "
        f"the best of the rates {', '.join(map(str, RATES))}.",
        "",
        "| steps | median, `as_optax()` | median, Adam | seeds where `as_optax()` is lower |",
        "|---|---|---|---|",
    ]

    def losses(seed):
        def adam(rate):
            return train(optax.adam(rate), *network(seed), 3000)[0]

        ours = train(jb.as_optax(), *network(seed), 3000)[0]
        return ours, jax.vmap(adam)(jnp.array(RATES)).min(0)

    curves = jax.lax.map(losses, jnp.arange(20))
    for steps in (100, 300, 1000, 3000):
        ours, adam = (np.nanmin(curve[:, :steps], 1) for curve in curves)
        lines.append(
            f"| {steps} | {np.median(ours):.4f} | {np.median(adam):.4f} | {(ours < adam).sum()} |"
        )
    return lines


def _fit(A, y):
    return jb.minimize(lambda w: jnp.abs(A @ w - y).sum(), jnp.zeros(10), convex=True)


def _batch():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(1024, 100, 10))
    return jnp.array(A), jnp.array(A @ rng.normal(size=10) + rng.standard_t(3, (1024, 100)))


def _seconds(*calls):
    """The best time of each (function, arguments), taken in turns so that all meet the same load."""
    runs = [lambda f=f, args=args: jax.block_until_ready(f(*args)) for f, args in calls]
    return np.min([[timeit.timeit(run, number=1) for run in runs] for _ in range(6)], 0)


def _two_devices() -> None:
    jax.config.update("jax_num_cpu_devices", 2)
    solve, batch = jax.jit(jax.vmap(lambda A, y: _fit(A, y).x)), _batch()
    split = jax.device_put(batch, NamedSharding(jax.make_mesh((2,), ("b",)), PartitionSpec("b")))
    print(*_seconds((solve, batch), (solve, split)))


def _timings() -> list[str]:
    ways = [
        lambda A, y: _fit(A, y).x,
        jax.grad(lambda A, y: _fit(A, y).fun, (0, 1)),
        jax.grad(lambda A, y: _fit(A, y).x.sum(), (0, 1)),
    ]
    batch = _batch()
    solve, value, x = _seconds(*((jax.jit(jax.vmap(way)), batch) for way in ways))
    # The number of devices is fixed when JAX starts.
    command = [sys.executable, "-m", "benchmarks.training", "devices"]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    one, two = map(float, output.split())
    return [
        "| 1024 L1 fits, 100 x 10 | seconds | ratio |",
        "|---|---|---|",
        f"| solve | {solve:.3f} | |",
        f"| solve and gradient of the value in A and y | {value:.3f} | {value / solve:.2f} solves |",
        f"| solve and gradient through the minimizer | {x:.3f} | {x / solve:.2f} solves |",
        f"| solve on one of two CPU devices | {one:.3f} | |",
        f"| solve sharded over both | {two:.3f} | {one / two:.2f} times as fast |",
    ]


def table() -> str:
    return "\n\n".join("\n".join(part()) for part in (_derivatives, _optax, _timings))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:] == ["devices"]:
        _two_devices()
    else:
        print(table())
