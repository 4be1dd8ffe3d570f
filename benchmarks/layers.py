"""Solves as layers of a model: their training, and their waits beside qpax's."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import entr

import jaxbundle as jb

from .report import markdown, seconds

ITEMS, FEATURES, SIDE = 30, 5, 32
SIZES = np.random.default_rng(0).uniform(1, 5, ITEMS)
ROOM = 0.3 * SIZES.sum()
# A controller's positions for its pushes, and the design of a lasso.
RESPONSE, DESIGN = np.tri(ITEMS) / 10, np.random.default_rng(1).normal(size=(40, ITEMS)) / 6


def knapsack(prices: Any, curvature: float = 0.0, **options: Any) -> jb.Result:
    def loss(x: Any) -> Any:
        return (curvature * x @ x if curvature else 0) - prices @ x

    room = jb.LinearConstraint(SIZES, upper=ROOM)
    return jb.minimize(loss, np.zeros(ITEMS), bounds=(0, 1), constraints=room, **options)


def softmax(scores: Any) -> jb.Result:
    options = {"bounds": (0, None), "constraints": jb.LinearConstraint(np.ones(ITEMS), 1, 1)}
    x0 = np.full(ITEMS, 1 / ITEMS)
    return jb.minimize(lambda x: -scores @ x - entr(x).sum(), x0, convex=True, **options)


def controller(wind: Any) -> jb.Result:
    def cost(pushes: Any) -> Any:
        path = RESPONSE @ pushes + wind
        return path @ path + pushes @ pushes / 10 + 100 * (jax.nn.relu(abs(path) - 1) ** 2).sum()

    return jb.minimize(cost, np.zeros(ITEMS), bounds=(-2, 2), convex=True)


def lasso(weight: Any, y: Any) -> jb.Result:
    def loss(w: Any) -> Any:
        return ((DESIGN @ w - y) ** 2).sum() / 2 + weight * jnp.abs(w).sum()

    return jb.minimize(loss, np.zeros(ITEMS), convex=True)


def denoised(weight: Any, image: Any) -> jb.Result:
    def energy(x: Any) -> Any:
        jumps = jnp.abs(jnp.diff(x, axis=0)).sum() + jnp.abs(jnp.diff(x, axis=1)).sum()
        return ((x - image) ** 2).sum() / 2 + weight * jumps

    return jb.minimize(energy, image, convex=True)


def _imitation(layer: Callable[[Any], jb.Result]) -> tuple[Any, Any, Any]:
    """A linear model feeds the layer, and learns to give the outputs of another such model."""
    rng = np.random.default_rng(2)
    truth, features = rng.normal(size=(FEATURES, ITEMS)) / 2, rng.normal(size=(512, FEATURES))
    targets = jax.jit(jax.vmap(lambda own: layer(own @ truth).x))(features)
    return lambda weights, own: layer(own @ weights), (features, targets), truth.shape


def _weighing(layer: Callable[[Any, Any], jb.Result], clean: Any, seen: Any) -> tuple[Any, ...]:
    """The logarithm of a penalty's weight is learned."""
    noisy = seen + 0.3 * np.random.default_rng(3).normal(size=seen.shape)
    return lambda weight, own: layer(jnp.exp(weight), own), (noisy, clean), ()


def _sparse_signals() -> tuple[Any, ...]:
    rng = np.random.default_rng(4)
    signals = 2 * rng.normal(size=(512, ITEMS)) * (rng.random((512, ITEMS)) < 0.15)
    return _weighing(lasso, signals, signals @ DESIGN.T)


def _blocks() -> tuple[Any, ...]:
    images = np.kron(np.random.default_rng(5).random((64, 4, 4)), np.ones((SIDE // 4,) * 2))
    return _weighing(denoised, images, images)


TASKS = {
    "knapsack LP, smoothed": lambda: _imitation(lambda c: knapsack(c, convex=True, smoothing=0.1)),
    "knapsack QP": lambda: _imitation(lambda c: knapsack(c, 0.5)),
    "softmax by entropy": lambda: _imitation(softmax),
    "controller with soft limits": lambda: _imitation(controller),
    "weight of a lasso": _sparse_signals,
    "weight of total variation": _blocks,
}


def train(name: str, steps: int = 200, batch: int = 32) -> list[list[Any]]:
    """From zeros and from random weights: the failed lanes, the NaN lanes, and the loss twice."""
    model, (inputs, targets), shape = TASKS[name]()
    optimizer, rng, rows = optax.adam(0.05), np.random.default_rng(6), []

    def lane(weights: Any, own: Any, target: Any) -> Any:
        result = model(weights, own)
        return ((result.x - target) ** 2).sum(), result.success

    lanes = jax.jit(jax.vmap(jax.value_and_grad(lane, has_aux=True), (None, 0, 0)))
    for start, scale in (("zeros", 0), ("random", 0.5)):
        weights = jnp.asarray(scale * rng.normal(size=shape))
        state, failed, unknown, losses = optimizer.init(weights), 0, 0, []
        for _ in range(steps):
            chosen = rng.integers(0, len(inputs), batch)
            (loss, success), slopes = lanes(weights, inputs[chosen], targets[chosen])
            finite = np.isfinite(slopes).reshape(batch, -1).all(1)
            failed, unknown = (
                failed + int((~success).sum()),
                unknown + int((success & ~finite).sum()),
            )
            update, state = optimizer.update(np.asarray(slopes)[finite].mean(0), state)
            weights = weights + update
            losses.append(float(loss.mean()))
        rows.append([name, start, failed, unknown, losses[0], float(np.mean(losses[-10:]))])
    return rows


def training() -> str:
    shorter = {"weight of total variation": (40, 2)}  # which in full would take an hour
    with jax.enable_x64(False):
        rows = [row for name in TASKS for row in train(name, *shorter.get(name, ()))]
    header = ["layer", "from", "failed lanes", "other NaN lanes", "first loss", "last loss"]
    return markdown(header, rows)


def waits(count: int = 2000) -> str:
    """The gradient of a batch of layers in 30 variables. It needs qpax."""
    import qpax

    rows = np.vstack([SIZES, np.eye(ITEMS), -np.eye(ITEMS)])
    limits = np.concatenate([[ROOM], np.ones(ITEMS), np.zeros(ITEMS)])
    none = np.zeros((0, ITEMS)), np.zeros(0)
    layers = {
        "qpax": lambda c: qpax.solve_qp_primal(np.eye(ITEMS), -c, *none, rows, limits),
        "QP, `convex=True`": lambda c: knapsack(c, 0.5, convex=True).x,
        "QP": lambda c: knapsack(c, 0.5).x,
        "LP, smoothed": lambda c: knapsack(c, convex=True, smoothing=0.1).x,
        "entropy": lambda c: softmax(c).x,
    }
    prices, found = np.random.default_rng(7).uniform(0.3, 2, (count, ITEMS)), []
    for name, layer in layers.items():
        slopes = jax.vmap(jax.grad(lambda c, layer=layer: layer(c) @ SIZES**2))
        before = time.process_time()
        run = jax.jit(slopes).lower(prices).compile()
        wait, unknown = time.process_time() - before, np.isnan(run(prices)).any(1).sum()
        each = 1e6 * seconds(lambda run=run: run(prices), rounds=2)[0] / count
        found.append([name, wait, each, unknown])
    return markdown([f"{count} gradients", "compiling, CPU s", "us a lane", "NaN"], found)
