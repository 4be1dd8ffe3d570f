"""Projected gradient: slow, but it descends whatever the state of the active set."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import dot, ratio
from .program import Program, normalized, reduced_costs


def descend(program: Program, lengths: Array, weights: Array) -> Array:
    """One step, scaled by the diagonal of Q, with an exact line search."""
    costs, _ = reduced_costs(program, lengths, weights)
    curvature = lengths**2 + dot(weights, lengths) ** 2
    steps = jnp.where(program.used, ratio(1, curvature, 1), 0)
    direction = _project(program, weights - steps * costs, steps) - weights
    gain = jnp.maximum(-dot(costs, direction), 0)
    bend = jnp.maximum(dot(direction, dot(program.gram, direction)), 0)
    moved = weights + jnp.minimum(ratio(gain, bend, 1), 1) * direction
    return jnp.where(jnp.isfinite(moved).all(), normalized(program, moved), weights)


def _project(program: Program, target: Array, steps: Array) -> Array:
    """The nearest feasible point in the scaled norm; each pass drops a weight."""

    def shifted(support: Array) -> Array:
        level = (jnp.where(support, target, 0).sum() - 1) / jnp.where(support, steps, 0).sum()
        return jnp.where(support, target - level * steps, 0)

    def shrink(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        support, _ = carry
        kept = support & (shifted(support) > 0)
        return kept, (kept != support).any()

    start = program.used & program.simplex
    support, _ = lax.while_loop(lambda carry: carry[1], shrink, (start, start.any()))
    return jnp.maximum(jnp.where(program.simplex, shifted(support), target), 0)
