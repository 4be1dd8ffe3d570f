"""The quadratic program and its optimality conditions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import diagonal, dot, indicator


class Program(NamedTuple):
    """Minimize w'Qw / 2 + c'w over w >= 0, where the weights marked `simplex` sum to 1.

    Q is the Gram matrix of some vectors, which may be dependent and of any lengths. Weights that
    are not `used` are padding and stay 0; their entries of Q and c must be finite.
    """

    gram: Array
    linear: Array
    simplex: Array
    used: Array

    def lengths(self) -> Array:
        return jnp.sqrt(jnp.maximum(diagonal(self.gram), 0))

    def ones(self) -> Array:
        return indicator(self.simplex, self.linear)


def reduced_costs(program: Program, lengths: Array, weights: Array) -> tuple[Array, Array]:
    """The gradient less its level on the simplex, and the rounding error of each entry.

    The weights are optimal when the first is zero on their support and nonnegative elsewhere.
    """
    gradient = dot(weights, program.gram) + program.linear
    ones = program.ones()
    size = lengths * dot(weights, lengths) + jnp.abs(program.linear)
    costs = gradient - ones * dot(weights * ones, gradient)
    return costs, 2 * jnp.finfo(costs.dtype).eps * (size + ones * dot(weights * ones, size))


def normalized(program: Program, weights: Array) -> Array:
    return jnp.where(program.simplex, weights * (1 / dot(weights, program.ones())), weights)


def feasible(program: Program, weights: Array) -> Array:
    """Any guess as a feasible point; the best vertex where the guess is of no use."""
    weights = jnp.where(program.used & (weights > 0) & jnp.isfinite(weights), weights, 0)

    def vertex() -> Array:
        values = diagonal(program.gram) / 2 + program.linear
        best = jnp.argmin(jnp.where(program.used & program.simplex, values, jnp.inf))
        return indicator(jnp.arange(weights.size) == best, weights)

    return lax.cond(dot(weights, program.ones()) > 0, lambda: normalized(program, weights), vertex)
