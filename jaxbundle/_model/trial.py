"""From a method's proposal to the point where the oracle is called."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, dot, ratio
from .._core.problem import Problem, product
from . import subproblem

# Each projection after the first works off the rounding of the one before. If so many fail, as on
# raw columns, as many more are made in the units that the columns suggest.
_PROJECTIONS = 6


def clip(problem: Problem, x: Array) -> Array:
    return x if problem.box is None else jnp.clip(x, *problem.box)


def nudge(
    problem: Problem, x: Array, reference: Array, allowance: Array, nfev: Array
) -> tuple[Array, Array]:
    """x moved a hair in an irregular direction, and that point put back on the bounds it left.

    Exactly on a kink the chain rule can return a vector that is no subgradient, and on a bound
    the slope may be infinite. Proposals do land on such points: on vertices of the model, on
    bounds, and on coordinates of x0 that no step has moved yet.

    As far as the `allowance` for each coordinate lets it, the move also exceeds the rounding
    inside f, so that a derivative of the solve finds the same piece there again.
    """
    eps, x = problem.eps, _retreat(problem, x, reference)
    step = jnp.abs(x - reference)
    extent = jnp.abs(x).max()
    step = jnp.where(step.max() > 0, step, jnp.where(extent > 0, extent, 1))
    least = 2 * eps * (jnp.abs(x) + eps * (extent + step.max()))
    clear = jnp.minimum(min(256, 0.1 * eps**-0.25) * 4 * eps * jnp.abs(x), allowance)
    phase = (jnp.arange(1, x.size + 1, dtype=jnp.uint32) * jnp.uint32(0x9E3779B1)) >> 20
    size = eps**0.75 * step + clear + jnp.where(x == problem.x0, least, 0)
    if problem.rows is not None:
        # A linear constraint may be crossed by rounding alone, however long the step was.
        normals, limits = problem.rows
        near = limits - dot(normals, x) < 2 * dot(jnp.abs(normals), size)
        held = dot(near.astype(x.dtype), jnp.abs(normals)) > 0
        size = jnp.where(held, jnp.minimum(size, clear + least), size)
    size *= 1 + phase.astype(x.dtype) / 4096
    moved = x + jnp.where((phase.astype(jnp.int32) // 8 + nfev) % 2 == 0, size, -size)
    if problem.box is None:
        return moved, moved
    lower, upper = problem.box
    margin = jnp.maximum(size, least)
    low, high = x - lower <= margin, upper - x <= margin
    moved = clip(problem, jnp.where(low, lower + margin, jnp.where(high, upper - margin, moved)))
    return moved, jnp.where(low, lower, jnp.where(high, upper, moved))


def violation(problem: Problem, x: Array) -> Array:
    """The largest violation of the linear constraints."""
    if problem.ranges is not None:
        matrix, lower, upper = problem.ranges
        values = product(matrix, x)
        return jnp.maximum(lower - values, values - upper).max(initial=0)
    if problem.rows is None:
        return jnp.zeros((), x.dtype)
    return (dot(problem.rows.normals, x) - problem.rows.limits).max(initial=0)


def _tolerance(problem: Problem, x: Array, slack: float) -> Array:
    """For each row, the violation that counts as rounding. `slack` widens it, but not past tol."""
    assert problem.rows is not None
    eps, size = problem.eps, jnp.abs(x)
    level = min(4096, eps**-0.175) * eps
    level = jnp.clip(problem.tol, min(slack, 4) * level, slack * level)
    # Variables that should be 0 hold the rounding of the others.
    floor = slack * (eps**1.5 * size.max() + eps**2)
    return dot(jnp.abs(problem.rows.normals), level * size + floor)


def feasible(problem: Problem, x: Array, slack: float = 1.0) -> Array:
    """Whether x meets the linear constraints, up to rounding."""
    if problem.rows is None:
        return jnp.asarray(True)
    normals, limits = problem.rows
    return (dot(normals, x) - limits <= _tolerance(problem, x, slack)).all()


def _retreat(problem: Problem, x: Array, reference: Array) -> Array:
    """x if it is feasible; if the projection has failed, the last such point on the way to it."""
    if problem.rows is None:
        return x
    normals, limits = problem.rows
    room = limits - dot(normals, reference) + _tolerance(problem, reference, 1)
    shares = jnp.clip(ratio(room, dot(normals, x - reference)), 0, 1)
    crossed = dot(normals, x) - limits > _tolerance(problem, x, 4)
    share = jnp.where(crossed, shares, 1).min()
    return jnp.where(crossed.any(), reference + share * (x - reference), x)


def project(problem: Problem, x: Array) -> Array:
    """The nearest point that meets the bounds and the linear constraints, if there is one."""
    if problem.rows is None:
        return clip(problem, x)
    normals, limits = problem.rows

    def distance(x: Array) -> Array:
        return ratio(dot(normals, x) - limits, jnp.abs(normals).max(1)).max(initial=0)

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, best, rounds = carry
        x = jnp.where(rounds == _PROJECTIONS, inside, x)
        step = subproblem.projection(problem, x, jnp.where(rounds < _PROJECTIONS, 1, units))[0]
        x = clip(problem, x + step)
        # Over an empty set the multipliers diverge, and x may be anywhere.
        closer = (distance(x) < distance(best)) | (feasible(problem, x) & (distance(x) < limit))
        return x, jnp.where(closer, x, best), rounds + 1

    inside, sizes = clip(problem, x), jnp.abs(normals)
    units = ratio(1.0, ratio(sizes, sizes.max(1, keepdims=True)).max(0, initial=0), 1)
    limit = distance(inside) + 4096 * problem.eps * jnp.abs(inside).max()
    return lax.while_loop(
        lambda carry: ~feasible(problem, carry[1]) & (carry[2] < 2 * _PROJECTIONS),
        refine,
        (x, inside, counter()),
    )[1]
