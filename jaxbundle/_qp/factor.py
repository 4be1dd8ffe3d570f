"""A factor Z of the inverse of the working block, kept through additions and removals.

The working block is Q + rho 11' on the members, and its inverse is Z'Z. The second term is
constant on the simplex, and makes the block definite for affinely independent vectors. Updating Z
takes plain loops only, which XLA fuses; a call to LAPACK at each pivot would split the loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import dot, entry, indicator, outer, ratio, with_entry
from .program import Program


class Factor(NamedTuple):
    matrix: Array  # Z; its rows and columns are zero outside the members
    members: Array
    rho: Array


def natural_rho(lengths: Array, weights: Array) -> Array:
    """The size of the terms in w'Qw: a rho far from it drowns either Q or the constraint."""
    rho = dot(weights, lengths) ** 2
    return jnp.where(rho > 0, rho, jnp.finfo(rho.dtype).tiny ** 0.5)


def extend(program: Program, factor: Factor, members: Array) -> Factor:
    """Border the block with each new member in turn, up to the first dependent one.

    That gets a tiny pivot. The Newton step then runs along the dependency until the ratio test
    removes a member. A second tiny pivot would be computed from noise.
    """
    ones, info = program.ones(), jnp.finfo(factor.matrix.dtype)
    indices = jnp.arange(ones.size, dtype=jnp.int32)
    missing = jnp.where(members & ~factor.members, indices, ones.size)

    def border(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, index, _ = carry
        column = entry(program.gram, index) + factor.rho * entry(ones, index) * ones
        image, square = dot(matrix, column), entry(column, index)
        pivot = jnp.maximum(square - dot(image, image), info.eps * square + info.tiny)
        row = (indicator(indices == index, ones) - dot(image, matrix)) * lax.rsqrt(pivot)
        matrix = with_entry(matrix, index, row)
        following = jnp.where(indices > index, missing, ones.size).min()
        return matrix, following, pivot > info.eps**0.8 * square

    start = factor.matrix, missing.min(), jnp.asarray(True)
    matrix, left, _ = lax.while_loop(lambda c: (c[1] < ones.size) & c[2], border, start)
    return Factor(matrix, factor.members | (missing < left), factor.rho)


def remove(factor: Factor, index: Array) -> Factor:
    """Reflect the member's column onto its own row, then clear both."""
    matrix, members, rho = factor
    unit = jnp.arange(members.size) == index
    column = entry(matrix.T, index) * jnp.sqrt(rho)
    length, own = jnp.sqrt(dot(column, column)), entry(column, index)
    normal = column + jnp.where(unit, jnp.where(own < 0, -length, length), 0)
    scaled = jnp.where(unit, 0, column * ratio(1, length * (length + jnp.abs(own))))
    matrix = matrix - outer(scaled, dot(normal, matrix))
    return Factor(jnp.where(unit[:, None] | unit[None, :], 0, matrix), members & ~unit, rho)
