"""A regularized Newton step within a face, by preconditioned conjugate gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, dot, ratio, select
from .._core.problem import Problem
from .._core.stored import stored
from . import systems
from .face import Face
from .systems import Linear, System

# How the Hessian is treated. A solve moves down this list, and never back.
BANDED, PLAIN, SCALED, DENSE = range(4)
# The most variables for which the Hessian may be formed: 32 MB in float64.
DENSE_LIMIT = 2048
# Otherwise the most products for one step. Beyond them, a new linearization is the better buy.
_PRODUCTS = 500
# Scaling costs ten products, so it starts once a step has needed several times as many.
_SLOW = 50
# The most times that a step is found anew because it crossed a constraint.
_PASSES = 4
# A small residual may hide a long flat valley. So conjugate gradients go on, to this share of their
# goal, for so many products, which cost no more than an evaluation, and while they gain this share
# of their mean gain (Nash and Sofer 1990).
_DEEP = 1e-8
_FREE = 5
_WORTH = 0.1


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


def conjugate_gradients(
    product: Linear,
    precondition: Linear,
    u: Array,
    residual: Array,
    goal: Array,
    deep: Array,
    limit: int,
) -> tuple[Array, Array]:
    """Minimize from u until the squared residual is at `goal`, or the curvature is not positive.

    While the products pay, the goal is `deep`.
    """

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        u, residual, direction, size, count, _, _, total = carry
        image = product(direction)
        curvature = dot(direction, image)
        convex = curvature > 0
        length = jnp.where(convex, size / curvature, 0)
        u, residual = u + length * direction, residual + length * jnp.where(convex, image, 0)
        smoothed = precondition(residual)
        new = dot(residual, smoothed)
        return (
            u,
            residual,
            ratio(new, size) * direction - smoothed,
            new,
            count + 1,
            convex,
            length * size,
            total + length * size,
        )

    smoothed = precondition(residual)
    size = dot(residual, smoothed)
    start: Any = u, residual, -smoothed, size, counter(), size > 0, 0 * size, 0 * size

    def unfinished(carry: tuple[Array, ...]) -> Array:
        *_, size, count, convex, gain, total = carry
        worth = (count < _FREE) | (count.astype(gain.dtype) * gain > _WORTH * total)
        return convex & (size > jnp.where(worth, deep, goal)) & (count < limit)

    end = lax.while_loop(unfinished, iterate, start)
    return end[0], end[4]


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
        new, count = conjugate_gradients(
            product, precondition, u, residual, goal, _DEEP * goal, limit
        )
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
        return hessian(u / units) / units

    coloured = effort.mode == BANDED
    probes = jnp.where(coloured | (effort.mode == SCALED), counter(systems.PROBES), 0)
    images = systems.probe(product, x, coloured, probes, seed)
    bands, confirmed = systems.bands_of(images, seed)
    mode = jnp.where(coloured & ~confirmed, PLAIN, effort.mode)

    def by_bands() -> tuple[Array, Array]:
        return _solve(problem, model, systems.banded(bands), systems.BAND)[0], counter()

    def by_products() -> tuple[Array, Array]:
        # The lengths of the rows equilibrate the matrix (Bradley and Murray 2011).
        lengths = jnp.sqrt((images**2).mean(0))
        diagonal = jnp.where(mode == SCALED, lengths, 0)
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
    stuck = (mode == SCALED) & (count >= limit) & fits
    mode = select(slow | stuck, mode + 1, mode)
    return u / units, Effort(mode, effort.products + probes + count)
