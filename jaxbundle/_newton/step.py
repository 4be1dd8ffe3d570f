"""A regularized Newton step within a face, by preconditioned conjugate gradients."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, dot, norm, ratio, select
from .._core.problem import Problem
from .._core.stored import stored
from . import grid, systems
from .conjugate import DEEP, conjugate_gradients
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
# The most products that refine the solution by a factor, which misses only a few weak directions.
_REFINEMENTS = 24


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
    probing: Array  # the step is to confirm a stop


class Step(NamedTuple):
    direction: Array
    promised: Array  # the fall of the tangent to the model's least point within the face
    solved: Array  # whether that point was found to the accuracy asked for
    released: Array  # the force with which the model there pulls away from the face's constraints


class WithinRows(NamedTuple):
    """An inverse, confined to the directions that keep the held rows."""

    inverse: Linear
    move: Linear  # the least one that changes the rows by so much
    multipliers: Linear  # of the normals in a gradient


def within_rows(inverse: Linear, normals: Array, held: Array) -> WithinRows:
    normals = jnp.where(held[:, None], normals, 0)
    images = jax.vmap(inverse)(normals)
    schur = dot(images, normals.T)
    sizes = jnp.diagonal(schur)
    # Rows may be redundant.
    ridge = jnp.where(sizes > 0, 4 * len(sizes) * jnp.finfo(sizes.dtype).eps * sizes, 1)
    factor = jax.scipy.linalg.cho_factor(schur + jnp.diag(ridge), lower=True)

    def solve(change: Array) -> Array:
        return jax.scipy.linalg.cho_solve(factor, jnp.where(held & (sizes > 0), change, 0))

    def move(change: Array) -> Array:
        return dot(solve(change), images)

    def projected(residual: Array) -> Array:
        u = inverse(residual)
        u -= move(dot(normals, u))
        return u - move(dot(normals, u))

    return WithinRows(projected, move, lambda gradient: solve(dot(images, gradient)))


def _on_face(
    model: Quadratic, system: System, limit: Array | int, normals: Array | None, start: Any
) -> tuple[Step, Array]:
    """Minimize the model from a point, with some variables fixed and some rows held."""
    (x, units, face, shift, accuracy, probing), (u, fixed, held) = model, start
    gradient, room = face.residual / units, face.room * units
    # With this curvature alone, a variable would stop right on its bound (Coleman and Li 1996).
    walls = jnp.where(face.fixed, 0, ratio(jnp.abs(gradient), room))
    needed, inverse = system.factor(~fixed, shift, walls)

    def curved(v: Array) -> Array:
        return system.product(v) + (needed + walls) * v

    def free_inverse(residual: Array) -> Array:
        return jnp.where(fixed, 0, inverse(jnp.where(fixed, 0, residual)))

    rows = None if normals is None else within_rows(free_inverse, normals, held)

    def reduced(v: Array) -> Array:
        """What the rows' multipliers take up would drown the rest (Gould et al. 2001)."""
        return v if rows is None or normals is None else v - dot(rows.multipliers(v), normals)

    precondition = free_inverse if rows is None else rows.inverse
    if rows is not None and normals is not None:
        u += rows.move(face.slack - dot(normals, u))
    steepest = precondition(gradient)
    goal = accuracy**2 * dot(gradient, steepest)
    residual = gradient if u is None else reduced(gradient + curved(u))
    first = jnp.zeros_like(x) if u is None else u
    new, count, solved = conjugate_gradients(
        lambda v: reduced(curved(v)),
        precondition,
        first,
        residual,
        goal,
        limit,
        jnp.where(probing, 1, DEEP).astype(x.dtype),
    )
    # Without curvature along the first direction, go as far as the shift allows.
    length = ratio(dot(gradient, steepest), shift * dot(steepest, steepest))
    new = jnp.where((new == first).all() & (count > 0), first - length * steepest, new)
    # After an overflow the preconditioner may give 0 for anything.
    solved &= jnp.isfinite(goal) & (
        rows is not None or ((steepest != 0) | (gradient == 0) | fixed).all()
    )
    promised, released = jnp.abs(dot(gradient, new)), jnp.zeros_like(shift)
    if u is None:
        return Step(new, promised, solved, released), count

    def release() -> Array:
        last, pull = gradient + curved(new), jnp.zeros_like(shift)
        if rows is not None and normals is not None:
            taken = rows.multipliers(last)
            last -= dot(taken, normals)
            pull += norm(dot(jnp.maximum(taken - face.multipliers, 0), normals))
        pressed = fixed | (jnp.abs(new) > room)
        return pull + norm(
            jnp.where(pressed, jnp.minimum(jnp.sign(gradient) * (last - walls * new), 0), 0)
        )

    released = lax.cond(probing, release, lambda: released)
    return Step(new, promised, solved, released), count + 1


def _solve(
    problem: Problem, model: Quadratic, system: System, limit: Array | int
) -> tuple[Step, Array]:
    """The step and its products. Constraints that it crosses join the face, and it is redone."""
    x, units, face, *_ = model
    normals = None if problem.rows is None else problem.rows.normals / units[None]
    if problem.box is None and normals is None:
        return _on_face(model, system, limit, None, (None, face.fixed, None))
    lower, upper = (-jnp.inf, jnp.inf) if problem.box is None else problem.box
    lower, upper, gradient = (lower - x) * units, (upper - x) * units, face.residual / units

    def one_pass(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, (u, fixed, held), count, passes, _ = carry
        found, more = _on_face(model, system, limit, normals, (u, fixed, held))
        u = found.direction
        inside = jnp.clip(u, lower, upper)
        crossed = jnp.zeros_like(held) if normals is None else dot(normals, u) > face.slack
        again = (inside != u).any() | (crossed & ~held).any()
        falls = dot(gradient, u) < face.error
        # Later passes are within smaller faces, so only the first one bounds the fall.
        best = select(passes == 0, found, best._replace(direction=jnp.where(falls, u, best[0])))
        start = inside, fixed | (inside != u), held | crossed
        return best, start, count + more, passes + 1, again & falls

    u = jnp.where(face.fixed, -jnp.sign(gradient) * face.room * units, 0)
    blank = Step(u, model.shift, model.probing, model.shift)
    start = blank, (u, face.fixed, face.multipliers > 0), counter(), counter(), (u == u).any()
    end = lax.while_loop(lambda carry: carry[4] & (carry[3] < _PASSES), one_pass, start)
    return end[0], end[2]


def newton(
    problem: Problem, hessian: Linear, model: Quadratic, effort: Effort
) -> tuple[Step, Array, Effort]:
    """The step in x, and whether a better way to solve for it is left to try.

    The system is solved in the cheapest way that has not yet proved too slow.
    """
    x, units, size, seed = model.x, model.units, problem.size, effort.products

    def product(u: Array) -> Array:
        return hessian(u / units) / units

    fits, reading = size <= DENSE_LIMIT, problem.objective.source.reading
    limit = systems.dense_cost(reading, size) if fits else _PRODUCTS
    on_grid = None if fits else grid.stencil(reading, size)
    stencil = on_grid or systems.Stencil()
    blank = jnp.stack([jnp.zeros_like(x)] * (1 + len(stencil.offsets))), jnp.asarray(False)
    coloured = effort.mode == BANDED
    bands, confirmed = lax.cond(coloured, lambda: stencil.bands(product, x, seed), lambda: blank)
    mode = jnp.where(coloured & ~confirmed, PLAIN, effort.mode)
    scaling = (mode == SCALED) | (mode == STRAINED)

    def by_bands() -> tuple[Step, Array]:
        system = grid.system(stencil, bands) if on_grid else systems.banded(bands)
        # The bands are rounded, which loses the weakest curvatures.
        either = functools.partial(lax.cond, model.probing, product, system.product)
        most = _PRODUCTS if on_grid else _REFINEMENTS
        step, count = _solve(problem, model, system._replace(product=either), most)
        return step, count if on_grid else jnp.where(model.probing, count, 0)

    def by_products() -> tuple[Step, Array]:
        # The lengths of the rows equilibrate the matrix (Bradley and Murray 2011).
        probes = jnp.where(scaling, counter(systems.PROBES), 0)
        system = systems.scaled(product, systems.row_lengths(product, x, probes, seed))
        most = jnp.where(scaling | model.probing, counter(limit), min(_SLOW, limit))
        step, count = _solve(problem, model, system, most)
        return step, count + probes

    def by_matrix() -> tuple[Step, Array]:
        step, count = _solve(problem, model, systems.dense(product, x), _REFINEMENTS)
        return step, count + size

    ways = [by_bands, by_products, by_matrix][: 3 if fits else 2]
    step, count = lax.switch(
        (mode > BANDED).astype(jnp.int32) + (mode == DENSE).astype(jnp.int32), ways
    )
    slow = (mode == PLAIN) & (count >= min(_SLOW, limit))
    stuck = scaling & (count >= limit + systems.PROBES) & fits
    retry = model.probing & ~step.solved & (mode != BANDED) & (mode != DENSE) & fits
    mode = jnp.where(slow | stuck, mode + 1, jnp.where(scaling, SCALED, mode))
    count += jnp.where(coloured, counter(stencil.colours + 1), 0)
    effort = Effort(jnp.where(retry, DENSE, mode), effort.products + count)
    return step._replace(direction=step.direction / units), retry, effort
