"""The tangents of the minimizer and the value, from the conditions of the method of multipliers.

At a solution the smoothed function has the gradient G(x, l) = 0 within the face, and its envelopes
give back their multipliers, P(x, l) = l. With H = G_x, a change of the data moves l by the dl with

    (I - P_l + P_x H^-1 G_l) dl = dP - P_x H^-1 dG,   and x by   dx = -H^-1 (dG + G_l dl).

Both systems are solved from products alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._core import compat, sharding
from .._core.arrays import counter, dot, indicator, norm, ratio, select
from .._core.problem import Problem
from .._kinks.composite import Composite, Source
from .._kinks.smoothed import is_entry
from .._methods.parts.base import Report
from .._model import trial
from .._newton import face as faces
from .._newton import step, systems
from .._newton.conjugate import conjugate_gradients
from .._newton.face import Face
from .._newton.smoothing import sites
from .._newton.systems import Linear
from .._result import Result
from .calculus import Calculus, Tangents
from .change import Change
from .guards import vouched
from .lanes import one_by_one, prepared

# Up to this many variables the Hessian's factor is cheaper than the products that it saves.
_DENSE = 512
# The most products for one solve with H, and the most such solves for the multipliers.
_PRODUCTS = 5000
_SWEEPS = 200
# The solves aim at eps to these powers. The outer one must not see the error of the inner one.
_INNER, _OUTER = 0.8, 0.55
# A solve that ends above eps to this power has failed.
_FAILED = 0.35
# Multipliers are of size 1. One that misses its condition by more is at another kink than it seems.
_MISSED = 0.01
# A slack, or a slope away from a row, counts as 0 below eps to this power of its terms.
_MET = 0.6
# The most Newton steps on the conditions. One or two do, unless the solve was far from its end.
_ROUNDS = 5


class _Solution(NamedTuple):
    """A point and its multipliers, with the constraints that hold it."""

    x: Array
    multipliers: Array  # of the kinks
    face: Face
    held: Array  # the rows that are met as equations


# From the data, x and the multipliers: G, P and the value.
Conditions = Callable[[list[Any], Array, Array], tuple[Array, Array, Array]]


def tangents(
    calculus: Calculus, problem: Problem, result: Result, report: Report, change: Change
) -> Tangents:
    smoothing, source = report.smoothing, Source(calculus.program)
    assert smoothing is not None
    multipliers, unravel = ravel_pytree(smoothing.multipliers)
    face = smoothing.face
    held = face.multipliers > 0
    if problem.rows is not None:  # an equality holds even where its multiplier is 0
        sizes = dot(jnp.abs(problem.rows.normals), jnp.abs(smoothing.point))
        held |= face.slack <= problem.eps**_MET * sizes
    rough = _Solution(smoothing.point, multipliers, face, held)

    def conditions(data: list[Any], x: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        at = sites(unravel(multipliers), smoothing.widths)
        (value, records), slope = jax.value_and_grad(Composite(source, data), has_aux=True)(x, at)
        found = jax.tree.map(lambda record: record.multiplier, records, is_leaf=is_entry)
        return slope, ravel_pytree(found)[0], value

    def changes(at: _Solution, causes: list[Array]) -> tuple[Array, Array, Array, Array, Array]:
        """Of G, P and the value, of the rows' limits, and of the fixed variables."""
        x, multipliers, face, _ = at
        moving = change.with_causes(causes).masked(result.success)
        shift = moving.shift(problem)
        (d_slope, d_p, d_value), _ = calculus.jvp(
            lambda data: (conditions(data, x, multipliers), None), calculus.data, moving.data
        )
        d_limits, d_fixed = face.slack, jnp.zeros_like(x)
        if shift.rows is not None:
            d_limits = shift.rows.limits - dot(shift.rows.normals, x)
            d_slope += dot(face.multipliers, shift.rows.normals)
            d_value -= dot(face.multipliers, d_limits)
        if shift.box is not None:
            d_bound = jnp.where(face.residual > 0, shift.box.lower, shift.box.upper)
            d_fixed = jnp.where(face.fixed, d_bound, 0)
            # A variable that has not quite reached its bound still feels it.
            d_value += dot(face.residual, jnp.where(jnp.isfinite(face.room), d_bound, 0))
        return d_slope, d_p, d_value, d_limits, d_fixed

    def minimizer(causes: list[Array]) -> Array:
        at, verified = one_by_one(lambda: _verified(problem, conditions, calculus.data, rough))
        at = select(verified, at, rough)
        d_slope, d_p, _, d_limits, d_fixed = changes(at, causes)
        d_x, _ = _response(problem, conditions, calculus.data, at, d_slope, d_p, d_limits, d_fixed)
        return vouched(result.success & verified, d_x, causes)

    # Recomputed in the backward pass, so that a gradient of the value alone never builds it.
    d_x = compat.recomputed(minimizer, change.causes)
    d_value = changes(rough, change.causes)[2]
    return Tangents(d_x, d_value, problem.layout.flatten(result.x), result.success)


def _response(
    problem: Problem,
    conditions: Conditions,
    data: list[Any],
    at: _Solution,
    d_slope: Array,
    d_p: Array,
    d_limits: Array,
    d_fixed: Array,
) -> tuple[Array, Array]:
    """The changes of x and of the multipliers that keep the linearized conditions."""
    x, multipliers, face, held = at
    by_x = _linearized(lambda x: conditions(data, x, multipliers)[:2], x)
    by_l = _linearized(lambda p: conditions(data, x, p)[:2], multipliers)
    along, forced = _face(problem, indicator(~face.fixed, x), held, d_limits, d_fixed)
    inverse = _inverse(lambda v: by_x(v)[0], along, face.fixed, x, problem.eps)

    def inner(d_slope: Array, d_p: Array) -> tuple[Array, Array]:
        d_x = -inverse(d_slope)
        return d_x, d_p + by_x(d_x)[1]

    pushed = by_x(forced)
    d_x, d_l = inner(d_slope + pushed[0], d_p + pushed[1])
    if multipliers.size:
        d_l = _solved(lambda d_l: d_l - inner(*by_l(d_l))[1], d_l, problem.eps)
        d_x += inner(*by_l(d_l))[0]
    return forced + d_x, d_l


def _verified(
    problem: Problem, conditions: Conditions, data: list[Any], start: _Solution
) -> tuple[_Solution, Array]:
    """The solution after Newton steps on its conditions, and whether they hold there.

    `tol` leaves open which kinks, bounds and rows are met. If the guess is right, one step meets
    them and breaks no other. If not, the step shows which to add or to drop.
    """

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        at, p, _, _, rounds = carry
        x, face = at.x, at.face
        to_bounds = jnp.where(face.fixed, -jnp.sign(face.residual) * face.room, 0)
        causes = face.residual, p - at.multipliers, face.slack, to_bounds
        d_x, d_l = _response(problem, conditions, data, at, *causes)
        x, multipliers = x + d_x, at.multipliers + d_l
        slope, p, _ = conditions(data, trial.clip(problem, x), multipliers)
        new = _Solution(trial.clip(problem, x), multipliers, *_met(problem, at, x, slope))
        same = (new.face.fixed == face.fixed).all() & (new.held == at.held).all()
        missed = jnp.abs(p - multipliers).max(initial=0).astype(x.dtype) + 0 * norm(x)
        return new, p, same, missed, rounds + 1

    def unfinished(carry: tuple[Any, ...]) -> Array:
        _, _, same, missed, rounds = carry
        return (~same | (missed > problem.eps**0.5)) & ~jnp.isnan(missed) & (rounds < _ROUNDS)

    p = conditions(data, start.x, start.multipliers)[1]
    first = start, p, jnp.asarray(False), jnp.zeros_like(start.x[0]), counter()
    axes = sharding.varying((first, data, problem))
    at, _, same, missed, _ = lax.while_loop(
        unfinished, lambda carry: sharding.vary(improve(carry), axes), sharding.vary(first, axes)
    )
    return at, same & (missed <= _MISSED)


def _met(problem: Problem, last: _Solution, x: Array, slope: Array) -> tuple[Face, Array]:
    """The face and the held rows after a step to x: those that it crossed, or that still press."""
    inside, near = trial.clip(problem, x), problem.eps**0.75 * jnp.abs(x).max()
    face = faces.find(problem, inside, slope, jnp.ones_like(x), near, last.held)
    crossed = jnp.abs(x - inside) > near
    face = face._replace(fixed=face.fixed | crossed, room=jnp.where(crossed, 0, face.room))
    if problem.rows is None:
        return face, last.held
    normals, limits = problem.rows
    sizes = jnp.abs(normals).sum(1)
    leaves = dot(normals, face.gradient) > problem.eps**_MET * sizes * jnp.abs(slope).max()
    stays = (face.multipliers > 0) | (last.held & ~leaves)
    return face, stays | (dot(normals, x) - limits > sizes * near)


def _by_lane(solve: Callable[[Linear, Array], Array]) -> Callable[[Linear, Array], Array]:
    return lambda matrix, b: one_by_one(lambda: solve(matrix, b))


def _linearized(fun: Callable[[Array], Any], at: Array) -> Callable[[Array], Any]:
    linear = jax.linearize(fun, at)[1]
    return lambda v: linear(sharding.vary(v, sharding.varying(at)))


def _face(
    problem: Problem, free: Array, held: Array, d_limits: Array, d_fixed: Array
) -> tuple[Callable[[Linear], Linear], Array]:
    """What confines an inverse to the face, and a move of x that follows the face's own."""

    def masked(inverse: Linear) -> Linear:
        return lambda v: free * inverse(free * v)

    if problem.rows is None:
        return masked, d_fixed
    normals = problem.rows.normals
    move = step.within_rows(lambda v: free * v, normals, held).move
    forced = d_fixed + move(d_limits - dot(normals, d_fixed))
    # A second move works off the rounding of the first.
    forced += move(d_limits - dot(normals, forced))
    return lambda inverse: step.within_rows(masked(inverse), normals, held).inverse, forced


def _inverse(
    hessian: Linear, along: Callable[[Linear], Linear], fixed: Array, x: Array, eps: float
) -> Linear:
    """H^-1 within the face, by conjugate gradients; NaN where they fail."""

    def factored() -> list[Linear]:
        if x.size <= _DENSE:
            system = systems.dense(hessian, x)
        else:
            count = counter(systems.PROBES)
            lengths = systems.row_lengths(lambda k: hessian(systems.signs(k, x)), x, count)
            system = systems.scaled(hessian, lengths)
        size = jnp.abs(hessian(systems.signs(counter(), x)))
        # Without a shift, a direction that f does not depend on would amplify the rounding.
        walls = eps**0.7 * (size + size.mean())
        rough = along(system.factor(~fixed, jnp.finfo(x.dtype).tiny + 0 * x[0], walls)[1])
        return [rough]

    (rough,), project = prepared(factored, x), along(lambda v: v)

    def product(v: Array) -> Array:
        # What the constraints take up would drown the rest of the residual in its rounding.
        return project(hessian(v))

    def solve(_: Any, b: Array) -> Array:
        b, scale = ratio(project(b), norm(b)), norm(b)
        goal = eps ** (2 * _INNER) * dot(b, rough(b))
        u, *_ = conjugate_gradients(product, rough, jnp.zeros_like(b), -b, goal, _PRODUCTS, deep=1)
        # The conditions that define it: u lies within the face, and solves the system there.
        u = project(u)
        return jnp.where(norm(product(u) - b) <= eps**_FAILED, scale * u, jnp.nan)

    # The matrix is only for JAX to transpose, and the solve is its own transpose.
    return lambda b: lax.custom_linear_solve(lambda v: v, b, _by_lane(solve), symmetric=True)


def _solved(matrix: Linear, b: Array, eps: float) -> Array:
    """By conjugate residuals. The matrix is near I, or singular if multipliers are not unique."""

    def solve(matrix: Linear, b: Array) -> Array:
        def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            u, residual, direction, image, count = carry
            new = matrix(residual)
            overlap = ratio(dot(new, image), dot(image, image))
            direction, image = residual - overlap * direction, new - overlap * image
            length = ratio(dot(residual, image), dot(image, image))
            return u + length * direction, residual - length * image, direction, image, count + 1

        zeros, scale = jnp.zeros_like(b), norm(b)
        start: Any = zeros, ratio(b, scale), zeros, zeros, counter()
        u, residual, *_ = lax.while_loop(
            lambda carry: (norm(carry[1]) > eps**_OUTER) & (carry[4] < _SWEEPS),
            sweep,
            start,
        )
        return jnp.where(norm(residual) <= eps**_FAILED, scale * u, jnp.nan)

    return lax.custom_linear_solve(matrix, b, _by_lane(solve), _by_lane(solve))
