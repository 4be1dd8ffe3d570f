"""The tangents of the minimizer and the value, from the conditions of the method of multipliers.

At a solution the smoothed function has the gradient G(x, l) = 0 within the face, and its envelopes
give back their multipliers, P(x, l) = l. With H = G_x, a change of the data moves l by the dl with

    (I - P_l + P_x H^-1 G_l) dl = dP - P_x H^-1 dG,   and x by   dx = -H^-1 (dG + G_l dl).

Both systems are solved from products alone.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._core import sharding
from .._core.arrays import counter, dot, indicator, norm, ratio
from .._core.problem import Problem
from .._kinks.composite import Composite, Source
from .._kinks.smoothed import is_entry
from .._methods.parts.base import Report
from .._newton import step, systems
from .._newton.conjugate import conjugate_gradients
from .._newton.smoothing import Smoothing, sites
from .._newton.systems import Linear
from .._result import Result
from .calculus import Calculus, Tangents, moves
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


def tangents(
    calculus: Calculus,
    problem: Problem,
    result: Result,
    report: Report,
    d_problem: Problem,
    d_data: list[Any],
    causes: list[Array],
) -> Tangents:
    smoothing, source = report.smoothing, Source(calculus.program)
    assert smoothing is not None
    x, face = smoothing.point, smoothing.face
    multipliers, unravel = ravel_pytree(smoothing.multipliers)

    def conditions(data: list[Any], x: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """G, P and the value."""
        at = sites(unravel(multipliers), smoothing.widths)
        (value, records), slope = jax.value_and_grad(Composite(source, data), has_aux=True)(x, at)
        found = jax.tree.map(lambda record: record.multiplier, records, is_leaf=is_entry)
        return slope, ravel_pytree(found)[0], value

    def changes(causes: list[Array]) -> tuple[Array, Array, Array, Array, Array]:
        """Of G, P and the value, of the rows' limits, and of the fixed variables."""
        # A failed solve may hold NaN, which must not reach the gradient of a loss that masks it.
        given = (jnp.where(result.success, cause, 0) for cause in causes)
        shift, d = jax.tree.map(lambda t: next(given) if moves(t) else t, (d_problem, d_data))
        shift = jax.tree.map(lambda t, a: t if moves(t) else jnp.zeros_like(a), shift, problem)
        (d_slope, d_p, d_value), _ = calculus.jvp(
            lambda data: (conditions(data, x, multipliers), None), calculus.data, d
        )
        d_limits, d_fixed = face.slack, jnp.zeros_like(x)
        if shift.rows is not None:
            d_limits = shift.rows.limits - dot(shift.rows.normals, x)
            d_slope += dot(face.multipliers, shift.rows.normals)
            d_value -= dot(face.multipliers, d_limits)
        if shift.box is not None:
            d_bound = jnp.where(face.residual > 0, shift.box.lower, shift.box.upper)
            d_fixed = jnp.where(face.fixed, d_bound, 0)
            d_value += dot(face.residual, d_fixed)
        return d_slope, d_p, d_value, d_limits, d_fixed

    def minimizer(causes: list[Array]) -> Array:
        d_slope, d_p, _, d_limits, d_fixed = changes(causes)
        by_x = _linearized(lambda x: conditions(calculus.data, x, multipliers)[:2], x)
        by_l = _linearized(lambda p: conditions(calculus.data, x, p)[:2], multipliers)
        along, forced = _face(problem, smoothing, d_limits, d_fixed)
        inverse = _inverse(lambda v: by_x(v)[0], along, face.fixed, x, problem.eps)

        def response(d_slope: Array, d_p: Array) -> tuple[Array, Array]:
            d_x = -inverse(d_slope)
            return d_x, d_p + by_x(d_x)[1]

        def solved(d_slope: Array, d_p: Array) -> tuple[Array, Array]:
            d_x, d_l = response(d_slope, d_p)
            if multipliers.size:
                d_l = _solved(lambda d_l: d_l - response(*by_l(d_l))[1], d_l, problem.eps)
                d_x += response(*by_l(d_l))[0]
            return d_x, d_l

        # `tol` leaves open which kinks are met. If these are, one Newton step meets them.
        p = conditions(calculus.data, x, multipliers)[1]
        d_x, d_l = solved(face.gradient, p - multipliers)
        missed = conditions(calculus.data, x + d_x, multipliers + d_l)[1] - multipliers - d_l
        pushed = by_x(forced)
        d_x = forced + solved(d_slope + pushed[0], d_p + pushed[1])[0]
        return vouched(result.success & (jnp.abs(missed) <= _MISSED).all(), d_x, causes)

    # Recomputed in the backward pass, so that a gradient of the value alone never builds it.
    d_x = jax.checkpoint(minimizer)(causes)
    return Tangents(d_x, changes(causes)[2], problem.layout.flatten(result.x), result.success)


def _by_lane(solve: Callable[[Linear, Array], Array]) -> Callable[[Linear, Array], Array]:
    return lambda matrix, b: one_by_one(lambda: solve(matrix, b))


def _linearized(fun: Callable[[Array], Any], at: Array) -> Callable[[Array], Any]:
    linear = jax.linearize(fun, at)[1]
    return lambda v: linear(sharding.vary(v, sharding.varying(at)))


def _face(
    problem: Problem, smoothing: Smoothing, d_limits: Array, d_fixed: Array
) -> tuple[Callable[[Linear], Linear], Array]:
    """What confines an inverse to the face, and a move of x that follows the face's own."""
    x, face = smoothing.point, smoothing.face
    free = indicator(~face.fixed, x)

    def masked(inverse: Linear) -> Linear:
        return lambda v: free * inverse(free * v)

    if problem.rows is None:
        return masked, d_fixed
    normals = problem.rows.normals
    # An equality holds even where its multiplier is 0.
    held = face.slack <= problem.eps**0.6 * dot(jnp.abs(normals), jnp.abs(x))
    held |= face.multipliers > 0
    move = step.within_rows(lambda v: free * v, normals, held).move
    forced = d_fixed + move(d_limits - dot(normals, d_fixed))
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
            images = systems.probe(hessian, x, jnp.asarray(False), count, counter())
            system = systems.scaled(hessian, systems.row_lengths(images))
        size = jnp.abs(hessian(systems.signs(x.size, counter(), x)))
        # Without a shift, a direction that f does not depend on would amplify the rounding.
        walls = eps**0.7 * (size + size.mean())
        rough = along(system.factor(~fixed, jnp.finfo(x.dtype).tiny + 0 * x[0], walls)[1])
        # The product from `hessian` holds the data, of which a batch must make no copies.
        return [rough, system.product] if x.size <= _DENSE else [rough]

    precondition, product, *_ = *prepared(factored, x), hessian
    project = along(lambda v: v)

    def solve(_: Any, b: Array) -> Array:
        b, scale = ratio(project(b), norm(b)), norm(b)
        first = dot(b, precondition(b))
        goal = eps ** (2 * _INNER) * first
        u, *_ = conjugate_gradients(
            product, precondition, jnp.zeros_like(b), -b, goal, _PRODUCTS, deep=1
        )
        missed = norm(project(product(u) - b))
        return jnp.where(missed <= eps**_FAILED, scale * u, jnp.nan)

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
