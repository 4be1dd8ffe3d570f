"""From a method's proposal to the point where the oracle is called."""

import jax.numpy as jnp
from jax import Array, lax

from . import _qp
from ._arrays import counter, dot
from ._metrics.base import Diagonal
from ._model import subproblem
from ._problem import Problem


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
    eps = problem.eps
    step = jnp.abs(x - reference)
    extent = jnp.abs(x).max()
    step = jnp.where(step.max() > 0, step, jnp.where(extent > 0, extent, 1))
    least = 2 * eps * (jnp.abs(x) + eps * (extent + step.max()))
    clear = jnp.minimum(min(256, 0.1 * eps**-0.25) * 4 * eps * jnp.abs(x), allowance)
    phase = (jnp.arange(1, x.size + 1, dtype=jnp.uint32) * jnp.uint32(0x9E3779B1)) >> 20
    size = eps**0.75 * step + clear + jnp.where(x == problem.x0, least, 0)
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
    if problem.rows is None:
        return jnp.zeros((), x.dtype)
    return (dot(problem.rows.normals, x) - problem.rows.limits).max(initial=0)


def feasible(problem: Problem, x: Array, slack: float = 1.0) -> Array:
    """Whether x meets the linear constraints, up to rounding and the nudge."""
    if problem.rows is None:
        return jnp.asarray(True)
    normals, limits = problem.rows
    size = jnp.abs(normals).sum(1) * jnp.abs(x).max()
    return (dot(normals, x) - limits <= slack * max(16 * problem.eps, 1e-11) * size).all()


def project(problem: Problem, x: Array) -> Array:
    """The nearest point that meets the bounds and the linear constraints, if there is one."""
    if problem.rows is None:
        return clip(problem, x)
    flat = subproblem.Planes(jnp.zeros_like(x)[None], jnp.zeros(1, x.dtype), jnp.ones(1, bool))

    def refine(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, rounds = carry
        rows = subproblem.inequalities(problem, x, with_box=True)
        stack, program = subproblem.dual(
            flat, rows, Diagonal(jnp.ones_like(x)), jnp.ones_like(x[0])
        )
        multipliers = _qp.solve(program, jnp.zeros_like(program.linear)).weights
        moved = clip(problem, x - dot(multipliers, stack.slopes))
        # Over an empty set the multipliers diverge.
        return jnp.where(violation(problem, moved) < violation(problem, x), moved, x), rounds + 1

    inside = clip(problem, x)
    start = jnp.where(feasible(problem, inside), inside, x)
    x, _ = lax.while_loop(
        lambda carry: ~feasible(problem, clip(problem, carry[0])) & (carry[1] < 4),
        refine,
        (start, counter()),
    )
    return clip(problem, x)
