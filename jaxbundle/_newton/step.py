"""A regularized Newton step within a face, by preconditioned conjugate gradients."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, dot, ratio, select
from .._core.branches import either
from .._core.problem import Problem
from .._core.stored import stored
from . import diagonal, grid, systems
from .conjugate import DEEP, conjugate_gradients
from .duals import Duals, Local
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
# The most times that a step is found anew because it crossed a constraint, or let one go.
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
    noise: Array  # the rounding of the gradient


class Step(NamedTuple):
    direction: Array
    promised: Array  # the fall of the tangent to the model's least point within the face
    solved: Array  # whether that point was found to the accuracy asked for


class _Pass(NamedTuple):
    """What one solve within a face hands to the next."""

    best: Step
    face: Face
    u: Array
    fixed: Array
    held: Array  # the rows that are met as equations
    products: Array
    widened: Array  # the times that constraints were let go
    narrowed: Array  # the times that crossed ones were added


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
) -> tuple[Step, Array, Face]:
    """Minimize the model from a point, with some variables fixed and some rows held.

    Returns the step, its products, and the face that a probe should try next.
    """
    (x, units, face, shift, accuracy, probing, noise), (u, fixed, held, pinned) = model, start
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
    step = Step(new, jnp.abs(dot(gradient, new)), solved)
    if u is None:
        return step, count, face

    def relaxed() -> Face:
        """The face without the constraints that the model's least point does not clearly press."""
        force, rest, forces = gradient + curved(new), face.residual, face.multipliers
        if rows is not None and normals is not None:
            taken = rows.multipliers(force)
            force -= dot(taken, normals)
            pressed = (forces - taken) * (normals**2).sum(1) > dot(jnp.abs(normals), noise)
            rest -= units * dot(jnp.where(pressed, 0, forces), normals)
            forces = jnp.where(pressed, forces, 0)
        stays = pinned | (jnp.sign(gradient) * (force - walls * new) > noise)
        room = jnp.where(stays, face.room, jnp.inf)
        return Face(rest, room, face.fixed & stays, forces, face.slack)

    return step, count + 1, either(probing, relaxed, lambda: face)


def _solve(
    problem: Problem, model: Quadratic, system: System, limit: Array | int
) -> tuple[Step, Array]:
    """The step and its products. Constraints that it crosses join the face, and it is redone.

    A probe first lets go of those whose force is lost in rounding, since a valley may leave them.
    """
    x, units, face, *_ = model
    normals = None if problem.rows is None else problem.rows.normals / units[None]
    if problem.box is None and normals is None:
        return _on_face(model, system, limit, None, (None, face.fixed, None, None))[:2]
    lower, upper = (-jnp.inf, jnp.inf) if problem.box is None else problem.box
    lower, upper, gradient = (lower - x) * units, (upper - x) * units, face.residual / units

    def one_pass(now: _Pass) -> _Pass:
        start = now.u, now.fixed, now.held, lower == upper
        found, more, wider = _on_face(model._replace(face=now.face), system, limit, normals, start)
        u, bounding = found.direction, now.narrowed == 0
        changes = (
            (wider.room != now.face.room).any(),
            (wider.multipliers != now.face.multipliers).any(),
        )
        loose = bounding & (changes[0] | changes[1])
        widens = loose & (now.widened < _PASSES)
        inside = jnp.clip(u, lower, upper)
        crossed = now.held & False if normals is None else dot(normals, u) > face.slack
        again = (inside != u).any() | (crossed & ~now.held).any()
        falls = dot(gradient, u) < face.error
        # Passes within narrower faces do not bound the fall.
        later = now.best._replace(direction=jnp.where(falls, u, now.best.direction))
        best = select(bounding, found._replace(solved=found.solved & ~loose), later)
        now = now._replace(best=best, products=now.products + more)
        return select(
            widens,
            now._replace(
                face=wider,
                u=u,
                fixed=wider.fixed,
                held=wider.multipliers > 0,
                widened=now.widened + 1,
            ),
            now._replace(
                u=inside,
                fixed=now.fixed | (inside != u),
                held=now.held | crossed,
                narrowed=jnp.where(again & falls, now.narrowed + 1, _PASSES),
            ),
        )

    u = jnp.where(face.fixed, -jnp.sign(gradient) * face.room * units, 0)
    blank, held = Step(u, model.shift, model.probing), face.multipliers > 0
    start = _Pass(blank, face, u, face.fixed, held, counter(), counter(), counter())
    end = lax.while_loop(lambda now: now.narrowed < _PASSES, one_pass, start)
    return end.best, end.products


def newton(
    problem: Problem, duals: Duals, local: Local, model: Quadratic, effort: Effort
) -> tuple[Step, Effort]:
    """The step in x. It is solved for in the cheapest way that has not yet proved too slow."""
    x, units, size, seed = model.x, model.units, problem.size, effort.products

    def product(u: Array) -> Array:
        return local.product(u / units) / units

    fits, reading = size <= DENSE_LIMIT, problem.objective.source.reading
    # Only a probe lets fixed variables go.
    wanted = None if problem.box is None else ~model.face.fixed | model.probing
    columns = counter(size if wanted is None else wanted.sum())
    cost = columns.astype(x.dtype) * systems.column_cost(reading)
    limit = counter(cost + 1 if fits else _PRODUCTS)
    # The few steep directions of a spectrum make up the lengths of the rows, which then say
    # nothing of the others. So there scaling is a last resort.
    spectral = [weights is not None for weights in local.spectra]
    patience = limit if spectral and all(spectral) else jnp.minimum(_SLOW, limit)
    on_grid = None if fits else grid.stencil(reading, size)
    stencil = on_grid or systems.Stencil()
    blank = jnp.stack([jnp.zeros_like(x)] * (1 + len(stencil.offsets))), jnp.asarray(False)
    coloured = effort.mode == BANDED
    bands, confirmed = either(coloured, lambda: stencil.bands(product, x, seed), lambda: blank)
    mode = jnp.where(coloured & ~confirmed, PLAIN, effort.mode)
    scaling = (mode == SCALED) | (mode == STRAINED)

    def by_bands() -> tuple[Step, Array]:
        system = grid.system(stencil, bands) if on_grid else systems.banded(bands)
        # The bands are rounded, which loses the weakest curvatures.
        fitting = functools.partial(lax.cond, model.probing, product, system.product)
        most = _PRODUCTS if on_grid else _REFINEMENTS
        step, count = _solve(problem, model, system._replace(product=fitting), most)
        return step, count if on_grid else jnp.where(model.probing, count, 0)

    def by_products() -> tuple[Step, Array]:
        # The lengths of the rows equilibrate the matrix (Bradley and Murray 2011).
        probes = jnp.where(scaling, counter(systems.PROBES), 0)
        first = seed * systems.PROBES
        lengths = systems.row_lengths(lambda k: product(systems.signs(first + k, x)), x, probes)
        if not fits and not on_grid and reading.classified and not any(spectral):
            # The diagonal is better, and far cheaper. But cancelling paths inflate its estimate.
            found = diagonal.estimate(problem.objective, duals, x) / units / units
            better = jnp.isfinite(found) & (~scaling | (found < lengths))
            lengths = jnp.where(better, found, lengths)
        system = systems.scaled(product, lengths)
        most = jnp.where(scaling | model.probing, limit, patience)
        step, count = _solve(problem, model, system, most)
        return step, count + probes

    def by_matrix() -> tuple[Step, Array]:
        step, count = _solve(problem, model, systems.dense(product, x, wanted), _REFINEMENTS)
        return step, count + columns

    ways = [by_bands, by_products, by_matrix][: 3 if fits else 2]
    step, count = lax.switch(
        (mode > BANDED).astype(jnp.int32) + (mode == DENSE).astype(jnp.int32), ways
    )
    slow = (mode == PLAIN) & (count >= patience)
    stuck = scaling & (count >= limit + systems.PROBES) & fits
    retry = model.probing & ~step.solved & (mode != BANDED) & (mode != DENSE) & fits
    mode = jnp.where(slow | stuck, mode + 1, jnp.where(scaling, SCALED, mode))
    count += jnp.where(coloured, counter(stencil.colours + 1), 0)
    effort = Effort(jnp.where(retry, DENSE, mode), effort.products + count)
    return step._replace(direction=step.direction / units), effort
