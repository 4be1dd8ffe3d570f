"""A factor Z of the inverse of the working block, kept through additions and removals.

The working block is Q + rho 11' on the members. The second term is constant on the simplex, and
makes the block definite for affinely independent vectors. Updating Z takes elementwise operations
only, which XLA fuses; a call to LAPACK at each pivot would split the loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._arrays import dot, indicator, outer, ratio
from .program import Program

# From this size on, LAPACK builds a factor faster than bordering does.
_LARGE = 65


class Factor(NamedTuple):
    matrix: Array  # Z; its rows and columns are zero outside the members
    members: Array
    rho: Array


def add(program: Program, factor: Factor, index: Array) -> Factor:
    """Border the block with one more member."""
    matrix, members, rho = factor
    ones = program.ones()
    unit = jnp.arange(ones.size) == index
    column = program.gram[index] + rho * ones[index] * ones
    image = dot(column, matrix)
    # A dependent vector gets a tiny pivot. The Newton step then runs along the dependency until
    # the ratio test removes another member.
    info = jnp.finfo(matrix.dtype)
    pivot = jnp.maximum(column[index] - dot(image, image), info.eps * column[index] + info.tiny)
    border = (indicator(unit, ones) - dot(matrix, image)) * lax.rsqrt(pivot)
    return Factor(jnp.where(unit[None, :], border[:, None], matrix), members | unit, rho)


def remove(factor: Factor, index: Array) -> Factor:
    """Reflect the member's row onto its own column, then clear both."""
    matrix, members, rho = factor
    unit = jnp.arange(members.size) == index
    row = matrix[index] / jnp.abs(matrix[index]).max()
    length = jnp.sqrt(dot(row, row))
    normal = row + jnp.where(unit, jnp.where(row < 0, -length, length), 0)
    matrix = matrix - outer(dot(matrix, normal), normal * ratio(2, dot(normal, normal)))
    return Factor(jnp.where(unit[:, None] | unit[None, :], 0, matrix), members & ~unit, rho)


def natural_rho(program: Program, lengths: Array, weights: Array) -> Array:
    """The size of the terms in w'Qw: a rho far from it drowns either Q or the constraint."""
    rho = dot(weights, lengths) ** 2
    shortest = jnp.where(program.used & (lengths > 0), lengths, jnp.inf).min()
    return jnp.where(rho > 0, rho, jnp.where(jnp.isfinite(shortest), shortest**2, 1))


def build(program: Program, members: Array, rho: Array) -> Factor:
    """The factor of the given members, from nothing."""
    factor = Factor(jnp.zeros_like(program.gram), jnp.zeros_like(members), rho)
    if members.size >= _LARGE:
        factor = _by_cholesky(program, members, rho)
    return lax.while_loop(
        lambda factor: (members & ~factor.members).any(),
        lambda factor: add(program, factor, jnp.argmax(members & ~factor.members)),
        factor,
    )


def _by_cholesky(program: Program, members: Array, rho: Array) -> Factor:
    """The factor, or an empty one where the members are dependent."""
    ones = program.ones()
    identity = jnp.eye(ones.size, dtype=ones.dtype)
    inside = members[:, None] & members[None, :]
    block = jnp.where(inside, program.gram + rho * outer(ones, ones), identity)
    lower = lax.linalg.cholesky(block, symmetrize_input=False)
    matrix = solve_triangular(lower, identity, lower=True).T
    sound = (jnp.diagonal(lower) ** 2 >= jnp.finfo(ones.dtype).eps * jnp.diagonal(block)).all()
    return Factor(jnp.where(inside & sound, matrix, 0), members & sound, rho)
