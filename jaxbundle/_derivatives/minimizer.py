"""How the minimizer answers a change of the pieces and the constraints."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from .._core.arrays import dot, ratio
from .._core.problem import Problem
from .solution import Solution


def response(
    slope_at: Callable[[Array], Array], problem: Problem, solution: Solution
) -> tuple[Callable[[Array, Array, Array], Array], Array]:
    """The linear map from changes of gradient, gaps and bounds to that of x, and if it is sound.

    Each active piece or row is a spring of stiffness 1 / tol that holds its gap at zero. Cuts of
    one piece have equal gradients once expanded to x, and so need no decision about rank.
    """
    x, scale, n = solution.x, solution.scale, solution.x.size

    # As in an interior-point method, a piece is active if its multiplier outweighs its gap.
    active = solution.gaps <= scale * jnp.maximum(solution.weights, problem.tol)
    weights = jnp.where(active, solution.weights, 0)
    weights = ratio(weights, weights.sum())
    slopes = jnp.where(active[:, None], solution.slopes + solution.turns, 0) / scale
    normals = jnp.where(active[:, None], slopes - dot(weights, slopes)[None, :], 0)

    def curvature(direction: Array) -> Array:
        turns = jax.vmap(lambda y: jax.jvp(slope_at, (y,), (direction,))[1])(solution.points)
        return dot(weights, jnp.where(weights[:, None] > 0, turns, 0)) / scale

    hessian = jax.vmap(curvature)(jnp.eye(n, dtype=x.dtype))
    steepness = dot(weights, jnp.abs(slopes))
    inverse = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)) + (normals**2).sum(0) + steepness**2)
    lengths = ratio(1, inverse, 1 + jnp.abs(x))
    units = jnp.where(active, 1 / scale, 0)
    # The expansion errs by about the square of the turn, which must not pass for a kink.
    doubt = (30 * ((solution.turns * lengths[None, :] / scale) ** 2).sum(1)) ** 2
    if problem.rows is not None:
        held = _row_units(problem, solution, lengths)
        units, doubt = jnp.concatenate([units, held]), jnp.pad(doubt, (0, held.size))
        normals = jnp.concatenate([normals, problem.rows.normals * held[:, None]])
    fixed = jnp.zeros(n, bool)
    if problem.box is not None:
        slack = jnp.where(solution.push > 0, x - problem.box.lower, problem.box.upper - x)
        fixed = slack / lengths <= jnp.abs(solution.push) * lengths / scale

    normals, hessian = normals * lengths[None, :], hessian * lengths[None, :] * lengths[:, None]
    softness = jnp.diag(jnp.where(units > 0, problem.tol + doubt, 1))
    balance = jnp.concatenate([hessian, normals.T], 1)
    balance = jnp.where(fixed[:, None], jnp.eye(x.size, balance.shape[1], dtype=x.dtype), balance)
    factors, pivots = lu_factor(jnp.block([[balance], [normals, -softness]]))

    # A direction that nothing resists means that the minimizer is not unique.
    force = jnp.where(fixed, 0, jnp.sin(jnp.arange(1, n + 1, dtype=x.dtype) ** 2))
    give = lu_solve((factors, pivots), jnp.concatenate([force, 0 * units]))[:n]
    sound = jnp.abs(give).max() < 1e-3 / problem.eps
    free = jnp.abs(dot(give, dot(hessian, give))) > jnp.abs(dot(give, force)) / 2
    direction = lengths * ratio(give, jnp.abs(give).max())
    sound &= ~free | (_jump(slope_at, problem, x, direction) < problem.tol**0.5 * scale)
    # An unsound map stays finite, so that a zero cotangent gives zero.
    factors = jnp.where(sound, factors, jnp.eye(len(factors), dtype=x.dtype))
    lengths = jnp.where(sound, lengths, 1)

    def move(d_gradient: Array, d_gaps: Array, d_bounds: Array) -> Array:
        force = jnp.where(fixed, d_bounds / lengths, -d_gradient * lengths / scale)
        return lengths * lu_solve((factors, pivots), jnp.concatenate([force, -units * d_gaps]))[:n]

    return move, sound


def _row_units(problem: Problem, solution: Solution, lengths: Array) -> Array:
    """The factors that give the active linear constraints unit length; 0 for the others."""
    assert problem.rows is not None and solution.rows is not None
    rows, limits = problem.rows
    sizes = jnp.sqrt(((rows * lengths[None, :]) ** 2).sum(1))
    slack = ratio(limits - dot(rows, solution.x), sizes, jnp.inf)
    held = slack <= jnp.maximum(solution.rows * sizes / solution.scale, problem.tol)
    return jnp.where(held, ratio(1, sizes), 0)


def _jump(
    slope_at: Callable[[Array], Array], problem: Problem, x: Array, direction: Array
) -> Array:
    """The jump of f's slope at x, along a direction that the cuts leave free.

    In a symmetric problem few cuts can prove optimality and still miss a kink.
    """
    sides = x[None, :] + 10 * problem.tol * jnp.stack([direction, -direction])
    if problem.box is not None:
        sides = jnp.clip(sides, problem.box.lower[None, :], problem.box.upper[None, :])
    slopes = jax.vmap(slope_at)(sides)
    return jnp.abs(dot(slopes[0] - slopes[1], direction))
