"""The analytic-centre cutting-plane method (Lemarechal 1989, (5.21) to (5.23))."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._core.arrays import counter, dot, norm, ratio
from .._core.problem import Box
from .._model.subproblem import Planes
from .cutting_plane import Localization


@dataclasses.dataclass(frozen=True, kw_only=True)
class AnalyticCenter(Localization):
    """Call the oracle at the analytic centre of the set where the model is below the best value.

    It needs `convex=True` and finite `bounds`. At any exit, `fun - error` of the result is a
    lower bound on the minimum.

    Attributes:
        capacity: The number of cuts kept, at least n + 2. The default is about 16 n.
    """

    def _place(self, planes: Planes, room: Box, vertex: Array, last: Array) -> Array:
        free = room.upper > room.lower
        sides = jnp.eye(free.size, dtype=vertex.dtype)
        slopes = jnp.where(free[None, :], planes.slopes, 0)
        # A fixed variable gets a box of its own, in whose middle it stays.
        walls = jnp.where(free, -room.lower, 1), jnp.where(free, room.upper, 1)
        used = planes.used & (slopes != 0).any(1)
        rows = jnp.vstack([jnp.where(used[:, None], slopes, 0), -sides, sides])
        limits = jnp.concatenate([jnp.where(used, planes.errors, 1), *walls])

        # Halfway to the model's minimizer every cut has slack, but a bound may have none. So go
        # on towards a point inside the box.
        start = vertex / 2
        inside = (last > room.lower) & (last < room.upper)
        way = jnp.where(inside, last, (room.lower + room.upper) / 2) - start
        rates = dot(rows, way)
        reach = jnp.where(rates > 0, ratio(limits - dot(rows, start), rates), jnp.inf).min()
        start += jnp.clip(reach / 2, 0, 1) * way
        interior = (dot(rows, start) < limits).all()
        return jnp.where(interior, centre(rows, limits, start), vertex)


def centre(rows: Array, limits: Array, x: Array) -> Array:
    """Maximize the product of the slacks of rows @ x <= limits by Newton's method, from inside."""
    n = x.size

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = carry
        scaled = rows / (limits - dot(rows, x))[:, None]
        # As least squares, since the Hessian would square the condition of a thin polytope.
        r = jnp.linalg.qr(jnp.pad(scaled, ((0, 0), (0, 1)), constant_values=1), mode="r")
        step, decrement = -solve_triangular(r[:n, :n], r[:n, n]), norm(r[:n, n])
        rates = dot(scaled, step)
        # The damped step always gains; a longer one often gains more.
        lengths = 2 ** jnp.arange(8, dtype=x.dtype) / (1 + decrement)
        used_up = lengths[:, None] * rates[None, :]
        gains = jnp.where(used_up < 0.99, jnp.log1p(-jnp.minimum(used_up, 0.99)), -jnp.inf).sum(1)
        moved = x + lengths[jnp.argmax(gains)] * step
        sound = (dot(rows, moved) < limits).all()
        return jnp.where(sound, moved, x), sound & (decrement > 0.05), count + 1

    start = x, jnp.asarray(True), counter()
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < 50), newton, start)[0]
