"""100,000 convex problems with planted optima, to count false successes and failures.

Each is s (c + h(A (x - centre) / units)), where h is least at 0 and is 0 there.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxbundle as jb

from .report import markdown, relative_error

SHAPES = {
    "polyhedral: sum of sizes": lambda z: jnp.abs(z).sum(),
    "polyhedral: largest size": lambda z: jnp.abs(z).max(),
    "polyhedral: simplex": lambda z: jnp.maximum(z.max(), -z.sum()),
    "curved: kinks and a bowl": lambda z: jnp.abs(z[:3]).sum() + (z[3:] ** 2).sum(),
    "curved: largest square": lambda z: (z**2).max(),
    "curved: pieces": lambda z: jnp.maximum(z[0] + z @ z, (z[1:] ** 2).sum() / 2 - 2 * z[0]),
    "conic: tilted": lambda z: jnp.linalg.norm(z) + 0.9 * z[0],
    "conic: groups": lambda z: jnp.linalg.norm(z[:3]) + jnp.linalg.norm(z[3:]),
}
# For each shape, precision and value of `convex`.
COUNT = 3125
TOLERANCES = {"float64": 1e-7, "float32": 1e-5}


class Planted(NamedTuple):
    """Each field has one entry per instance."""

    shape: np.ndarray
    matrix: np.ndarray
    centre: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    x0: np.ndarray


def draw(seed: int, count: int, dtype: str, size: int = 6) -> Planted:
    """A is Gaussian; or a rotation; or has a condition number of 100 to 3000, which makes a
    narrow valley across the axes.

    The units run from 0.1 to 10, and s from 0.01 to 100. A quarter of the centres are shifted
    by about 10, whatever the units.
    """
    rng, shape = np.random.default_rng(seed), np.repeat(np.arange(len(SHAPES)), count)

    def sometimes(share: float, *axes: int) -> np.ndarray:
        return rng.random((shape.size, *axes)) < share

    matrix = rng.normal(size=(shape.size, size, size))
    left, sizes, right = np.linalg.svd(matrix)
    narrow = sizes[:, 0] / 10 ** rng.uniform(2, 3.5, shape.size)
    sizes[:, -1] = np.where(sometimes(1 / 3), narrow, sizes[:, -1])
    matrix = left * np.where(sometimes(0.25, 1), 1, sizes)[:, None] @ right
    units = 10 ** rng.uniform(-1, 1, (shape.size, size))
    centre, away = units * rng.normal(size=(2, shape.size, size))
    centre = np.where(sometimes(0.25, 1), 10 * rng.normal(size=centre.shape), centre)
    offset = sometimes(0.5) * rng.normal(size=shape.size)
    scale = 10 ** rng.uniform(-2, 2, shape.size)
    numbers = matrix / units[:, None], centre, offset, scale, sometimes(0.5, 1) * 3 * away
    return Planted(np.int32(shape), *(a.astype(dtype) for a in numbers))


def fun(x: Array, p: Planted) -> Array:
    return p.scale * (
        p.offset + lax.switch(p.shape, list(SHAPES.values()), p.matrix @ (x - p.centre))
    )


@functools.partial(jax.jit, static_argnames="convex")
def solve(planted: Planted, convex: bool) -> tuple[Array, Array, Array]:
    """The values, the statuses and the calls."""

    def one(p: Planted) -> tuple[Array, Array, Array]:
        result = jb.minimize(fun, p.x0, (p,), method=jb.ProximalBundle(), convex=convex)
        return result.fun, result.status, result.nfev

    return jax.vmap(one)(planted)


def outcomes(planted: Planted, convex: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each is a success, its error in units of `tol`, and its calls."""
    values, status, calls = jax.device_get(solve(planted, convex))
    errors = relative_error(values, np.float64(planted.scale) * planted.offset)
    return status == jb.Status.CONVERGED, errors / TOLERANCES[values.dtype.name], calls


def table() -> str:
    header, columns = (
        ["successes"],
        [[*SHAPES, "all", "false successes", "worst success, in `tol`", "mean calls"]],
    )
    for seed, (dtype, convex) in enumerate((d, c) for d in TOLERANCES for c in (True, False)):
        with jax.enable_x64(dtype == "float64"):
            success, errors, calls = outcomes(draw(seed, COUNT, dtype), convex)
        shares = [*success.reshape(len(SHAPES), -1).mean(1), success.mean()]
        rest = int((errors[success] > 100).sum()), float(errors[success].max()), float(calls.mean())
        header.append(dtype + convex * ", `convex=True`")
        columns.append([*(f"{np.floor(1000 * share) / 10} %" for share in shares), *rest])
    return markdown(header, zip(*columns, strict=True))
