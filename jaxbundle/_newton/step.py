"""A regularized Newton step within a face, by preconditioned conjugate gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, dot, ratio
from .._core.problem import Problem
from .._core.stored import stored
from . import systems
from .conjugate import conjugate_gradients
from .face import Face
from .systems import Linear, System

# How the Hessian is treated. A solve moves down this list, and back only from STRAINED: one hard
# step is no reason to form the matrix for all that follow.
BANDED, PLAIN, SCALED, STRAINED, DENSE = range(5)
# The most variables for which the Hessian may be formed: 32 MB in float64.
DENSE_LIMIT = 2048
# Otherwise the most products for one step. Beyond them, a new linearization is the better buy.
_PRODUCTS = 500
# Scaling costs ten products, so it starts once a step has needed several times as many.
_SLOW = 50
# The most times that a step is found anew because it crossed a constraint.
_PASSES = 4


@stored("mode products")
class Effort(NamedTuple):
    mode: Array
    products: Array  # with the Hessian, so far


class Quadratic(NamedTuple):
    """The model in the variable u = units * (y - x)."""

    x: Array
    units: Array
    face: Face
    shift: Array
    accuracy: Array  # the share of the residual that may be left


def within_rows(inverse: Linear, normals: Array, held: Array) -> tuple[Linear, Linear]:
    """The inverse within the held rows, and the least move that changes them by so much."""
    normals = jnp.where(held[:, None], normals, 0)
    images = jax.vmap(inverse)(normals)
    schur = dot(images, normals.T)
    sizes = jnp.diagonal(schur)
    # Rows may be redundant.
    ridge = jnp.where(sizes > 0, 4 * len(sizes) * jnp.finfo(sizes.dtype).eps * sizes, 1)
    factor = jax.scipy.linalg.cho_factor(schur + jnp.diag(ridge), lower=True)

    def move(change: Array) -> Array:
        return dot(
            jax.scipy.linalg.cho_solve(factor, jnp.where(held & (sizes > 0), change, 0)), images
        )

    def projected(residual: Array) -> Array:
        u = inverse(residual)
        u -= move(dot(normals, u))
        return u - move(dot(normals, u))

    return projected, move


def _solve(problem: Problem, model: Quadratic, system: System, limit: int) -> tuple[Array, Array]:
    """The step and its products. Constraints that it crosses join the face, and it is redone."""
    x, units, face, shift, accuracy = model
    gradient = face.residual / units
    normals = None if problem.rows is None else problem.rows.normals / units[None]

    # With this curvature alone, a variable would stop right on its bound (Coleman and Li 1996).
    walls = jnp.where(face.fixed, 0, ratio(jnp.abs(gradient), face.room * units))

    def on_face(u: Array, fixed: Array, held: Array) -> tuple[Array, Array]:
        used, inverse = system.factor(~fixed, shift, walls)

        def product(v: Array) -> Array:
            return system.product(v) + (used + walls) * v

        def free_inverse(residual: Array) -> Array:
            return jnp.where(fixed, 0, inverse(jnp.where(fixed, 0, residual)))

        precondition: Linear = free_inverse
        if normals is not None:
            precondition, move = within_rows(free_inverse, normals, held)
            u += move(face.slack - dot(normals, u))
        steepest = precondition(gradient)
        goal = accuracy**2 * dot(gradient, steepest)
        residual = gradient + product(u) if constrained else gradient
        new, count = conjugate_gradients(product, precondition, u, residual, goal, limit)
        # Without curvature along the first direction, go as far as the shift allows.
        stuck = (new == u).all() & (count > 0)
        length = ratio(dot(gradient, steepest), shift * dot(steepest, steepest))
        return jnp.where(stuck, u - length * steepest, new), count + int(constrained)

    constrained = problem.box is not None or normals is not None
    if not constrained:
        return on_face(jnp.zeros_like(x), face.fixed, face.multipliers > 0)
    lower, upper = (-jnp.inf, jnp.inf) if problem.box is None else problem.box
    lower, upper = (lower - x) * units, (upper - x) * units

    def one_pass(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        best, u, fixed, held, count, passes, _ = carry
        u, more = on_face(u, fixed, held)
        inside = jnp.clip(u, lower, upper)
        crossed = jnp.zeros_like(held) if normals is None else dot(normals, u) > face.slack
        again = (inside != u).any() | (crossed & ~held).any()
        falls = dot(gradient, u) < face.error
        best = jnp.where(falls | (passes == 0), u, best)
        fixed |= inside != u
        return best, inside, fixed, held | crossed, count + more, passes + 1, again & falls

    u = jnp.where(face.fixed, -jnp.sign(gradient) * face.room * units, 0)
    start: Any = u, u, face.fixed, face.multipliers > 0, counter(), counter(), (u == u).any()
    end = lax.while_loop(lambda carry: carry[6] & (carry[5] < _PASSES), one_pass, start)
    return end[0], end[4]


def newton(
    problem: Problem, hessian: Linear, model: Quadratic, effort: Effort
) -> tuple[Array, Effort]:
    """The step in x. The system is solved in the cheapest way that has not yet proved too slow."""
    x, units, size, seed = model.x, model.units, problem.size, effort.products

    def product(u: Array) -> Array:
        # A curvature may be infinite, as that of |z| ** 1.5 at 0.
        image = hessian(u / units) / units
        return jnp.where(jnp.isfinite(image), image, 0)

    coloured = effort.mode == BANDED
    scaling = (effort.mode == SCALED) | (effort.mode == STRAINED)
    probes = jnp.where(coloured | scaling, counter(systems.PROBES), 0)
    images = systems.probe(product, x, coloured, probes, seed)
    bands, confirmed = systems.bands_of(images, seed)
    mode = jnp.where(coloured & ~confirmed, PLAIN, effort.mode)

    def by_bands() -> tuple[Array, Array]:
        return _solve(problem, model, systems.banded(bands), systems.BAND)[0], counter()

    def by_products() -> tuple[Array, Array]:
        # The lengths of the rows equilibrate the matrix (Bradley and Murray 2011).
        lengths = jnp.sqrt((images**2).mean(0))
        diagonal = jnp.where(scaling, lengths, 0)
        return _solve(problem, model, systems.scaled(product, diagonal), limit)

    def by_matrix() -> tuple[Array, Array]:
        return _solve(problem, model, systems.dense(product, x), systems.BAND)[0], counter(size)

    fits = size <= DENSE_LIMIT
    limit = systems.dense_cost(problem.objective.source.reading, size) if fits else _PRODUCTS
    ways = [by_bands, by_products, by_matrix][: 3 if fits else 2]
    u, count = lax.switch(
        (mode > BANDED).astype(jnp.int32) + (mode == DENSE).astype(jnp.int32), ways
    )
    slow = (mode == PLAIN) & (count >= min(_SLOW, limit))
    stuck = scaling & (count >= limit) & fits
    mode = jnp.where(slow | stuck, mode + 1, jnp.where(scaling, SCALED, mode))
    return u / units, Effort(mode, effort.products + probes + count)
