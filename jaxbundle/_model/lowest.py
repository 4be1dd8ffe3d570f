"""The lowest point of a cutting-plane model on a box, by the dual simplex method.

The linear program is (5.19) of Lemarechal 1989: minimize v over (d, v) with <g_j, d> - v <= e_j and
d in the box. A basis is n + 1 of its rows, which are numbered lower bounds, upper bounds, planes.
New planes and new limits leave a basis dual feasible, so each solve starts from the last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from .._core.arrays import counter, dot, ratio, select
from .._core.problem import Box
from .dual import Planes


class Vertex(NamedTuple):
    basis: Array
    step: Array  # in the box
    weights: Array  # of the planes; in the simplex whatever the rounding
    basic: Array  # which planes the basis holds


# The basis, its vertex and multipliers, the next basis, whether to go on, and the count.
_Pivoting = tuple[Array, Array, Array, Array, Array, Array]


def first_basis(slope: Array, plane: Array | int) -> Array:
    """One plane and the corner of the box at which it is lowest."""
    n = slope.size
    corner = jnp.arange(n, dtype=jnp.int32) + n * (slope < 0).astype(jnp.int32)
    return jnp.append(corner, jnp.asarray(2 * n + plane, jnp.int32))


def solve(planes: Planes, room: Box, basis: Array) -> Vertex:
    n, dtype = room.lower.size, room.lower.dtype
    eps = jnp.finfo(dtype).eps
    # The box becomes a cube and every row gets length 1, so that pivots can be compared.
    width = jnp.where(room.upper > room.lower, room.upper - room.lower, 1)
    slopes = jnp.where(room.upper > room.lower, width, 0)[None, :] * planes.slopes
    sizes = jnp.abs(slopes).max(1)
    unit = jnp.where(planes.used & (sizes > 0), sizes, jnp.inf).min()
    unit = jnp.where(unit < jnp.inf, unit, 1)
    sizes = jnp.maximum(sizes, unit)
    sides = jnp.eye(n, n + 1, dtype=dtype)
    cuts = jnp.column_stack([slopes, jnp.full_like(sizes, -unit)]) / sizes[:, None]
    rows = jnp.vstack([-sides, sides, cuts])
    limits = jnp.concatenate([-room.lower / width, room.upper / width, planes.errors / sizes])
    used = jnp.pad(planes.used, (2 * n, 0), constant_values=True)
    downwards = jnp.zeros(n + 1, dtype).at[n].set(-1)

    nearest = lax.argmin(jnp.where(planes.used, planes.errors, jnp.inf), 0, jnp.int32)
    slope, alone = planes.slopes[nearest], jnp.arange(sizes.size, dtype=jnp.int32) == nearest
    corner = jnp.where(slope < 0, room.upper, room.lower)
    fresh = Vertex(first_basis(slope, nearest), corner, alone.astype(dtype), alone)

    # Beside a very steep plane a multiplier is lost in rounding, and may turn out negative later.
    # No pivot mends that. A bound then gives way to its opposite, and a plane to a fresh start.
    duals = jnp.linalg.solve(rows[basis].T, downwards)
    negative, bound = duals < -100 * eps * duals.max(), basis < 2 * n
    flipped = jnp.where(negative, (basis + n) % (2 * n), basis)
    basis = jnp.where((negative & ~bound).any(), fresh.basis, flipped)

    def pivot(carry: _Pivoting) -> _Pivoting:
        _, _, _, basis, _, count = carry
        factors = lu_factor(rows[basis])
        z = lu_solve(factors, limits[basis])
        excess = dot(rows, z) - limits
        noise = 4 * eps * (dot(jnp.abs(rows), jnp.abs(z)) + jnp.abs(limits))
        violated = (used & (excess > noise)).at[basis].set(False)
        entering = lax.argmax(jnp.where(violated, excess, 0), 0, jnp.int32)
        duals, shares = lu_solve(factors, jnp.column_stack([downwards, rows[entering]]), trans=1).T
        duals = jnp.maximum(duals, 0)
        # The margin breaks ties in favour of the largest pivot.
        steps = ratio(duals + 4 * eps * duals.max(), shares)
        eligible = shares > 16 * eps * jnp.abs(shares).max()
        leaving = jnp.argmin(jnp.where(eligible, steps, jnp.inf))
        going = violated.any() & eligible.any()
        return basis, z, duals, basis.at[leaving].set(entering), going, count + 1

    basis, z, duals, *_ = lax.while_loop(
        lambda carry: carry[4] & (carry[5] < 20 * (n + 1)),
        pivot,
        (basis, downwards, downwards, basis, jnp.asarray(True), counter()),
    )
    weights = jnp.zeros_like(limits).at[basis].set(duals)[2 * n :] * (unit / sizes)
    basic = jnp.zeros_like(used).at[basis].set(True)[2 * n :]
    # A variable on which no plane depends has no reason to move to a corner.
    step = jnp.where((planes.used[:, None] & (slopes != 0)).any(0), z[:n] * width, 0)
    found = Vertex(basis, jnp.clip(step, *room), weights / weights.sum(), basic)
    # Rounding may have made the basis singular.
    return select(jnp.isfinite(z).all() & jnp.isfinite(found.weights).all(), found, fresh)
