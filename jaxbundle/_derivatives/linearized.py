"""The conditions of the method of multipliers, linearized and solved from products alone.

At a solution the smoothed function has the gradient G(x, l) = 0 within the face, and its envelopes
give back their multipliers, P(x, l) = l. With H = G_x, a change of the data moves l by the dl with

    (I - P_l + P_x H^-1 G_l) dl = dP - P_x H^-1 dG,   and x by   dx = -H^-1 (dG + G_l dl).

If more kinks meet than x can keep, the first system is singular. Its least-squares solution then
gives a mean of the ways in which they can part.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import sharding
from .._core.arrays import counter, dot, indicator, norm, ratio
from .._core.problem import Problem
from .._newton import step, systems
from .._newton.conjugate import conjugate_gradients
from .._newton.face import Face
from .._newton.systems import Linear
from .lanes import one_by_one, prepared

# Up to this many variables the Hessian's factor is cheaper than the products that it saves.
DENSE = 512
# The most products for one solve with H, and the most such solves for the multipliers.
_PRODUCTS = 5000
_SWEEPS = 200
# The solves aim at eps to these powers. The outer one must not see the error of the inner one.
_INNER, _OUTER = 0.8, 0.55
# A solve that ends above eps to this power has failed.
_FAILED = 0.35
# The outer matrix has eigenvalues up to 1. Below eps to this power they are the inner one's error.
_NULL = 0.4
# A step that leaves more than this share of the forces has not solved its system.
_LEFT = 0.1
# Moves onto the rows, each of which works off the error of the one before.
_MOVES = 4
# The margin on an estimate of rounding.
_ROUNDINGS = 4


class Solution(NamedTuple):
    """A point and its multipliers, with the constraints that hold it."""

    x: Array
    multipliers: Array  # of the kinks
    face: Face
    held: Array  # the rows that are met as equations


class Forcing(NamedTuple):
    """The changes to which x and the multipliers respond."""

    slope: Array  # dG
    multipliers: Array  # dP
    limits: Array  # of the rows
    fixed: Array  # of the variables that a bound holds


class Step(NamedTuple):
    """A Newton step on the conditions."""

    x: Array
    within: Array  # its part that lies within the face
    multipliers: Array
    unmet: Array  # what is left of P - l, since no move of x can remove it
    flat: Array  # whether it follows directions in which H is not positive, and so solves nothing
    rounding: Array  # the most that the rounding of x changes P


# From x and the multipliers: G and P.
Conditions = Callable[[Array, Array], tuple[Array, Array]]


def response(problem: Problem, conditions: Conditions, at: Solution, forcing: Forcing) -> Array:
    """Return the change of x, which is NaN if H is singular. JAX can reverse it."""
    system = _System(problem, conditions, at, forcing)

    def within(_: Linear, b: Array) -> Array:
        return system.solve(b, otherwise=lambda b: b * jnp.nan)

    def across(matrix: Linear, b: Array) -> Array:
        u, _, solved = _least_squares(matrix, b, problem.eps)
        return jnp.where(solved, u, jnp.nan)

    def inverse(b: Array) -> Array:
        # The matrix is only for JAX to transpose, and the solve is its own transpose.
        return lax.custom_linear_solve(lambda v: v, b, _by_lane(within), symmetric=True)

    def outer(matrix: Linear, b: Array) -> tuple[Array, Array]:
        return lax.custom_linear_solve(matrix, b, _by_lane(across), _by_lane(across)), b

    return system.forced + system.moves(inverse, outer)[0]


def newton_step(problem: Problem, conditions: Conditions, at: Solution, forcing: Forcing) -> Step:
    """Return the step. Where H is singular, it is a long one down the flat directions."""
    system = _System(problem, conditions, at, forcing)
    d_x, d_l, unmet = system.moves(
        lambda b: system.solve(b, otherwise=system.rough),
        lambda matrix, b: _least_squares(matrix, b, problem.eps)[:2],
    )
    pushes = forcing.slope, system.by_x(system.forced)[0], system.by_l(d_l)[0]
    left = norm(system.project(sum(pushes, system.by_x(d_x)[0])))
    jitter = _ROUNDINGS * problem.eps * at.x * systems.signs(counter(), at.x)
    shaken, rounding = system.by_x(jitter)
    noise = norm(shaken) + _ROUNDINGS * problem.eps * norm(system.by_l(at.multipliers)[0])
    flat = left > _LEFT * sum(norm(system.project(push)) for push in pushes) + noise
    return Step(system.forced + d_x, d_x, d_l, unmet, flat, jnp.abs(rounding).max(initial=0))


class _System:
    """The linearized conditions at a solution."""

    def __init__(
        self, problem: Problem, conditions: Conditions, at: Solution, forcing: Forcing
    ) -> None:
        x, multipliers, face, held = at
        self._eps, self._forcing = problem.eps, forcing
        self.by_x = _linearized(lambda x: conditions(x, multipliers), x)
        self.by_l = _linearized(lambda p: conditions(x, p), multipliers)
        along, self.forced = _face(problem, indicator(~face.fixed, x), held, forcing)
        once = along(lambda v: v)
        # The ridge that allows for redundant rows leaves some of a long chain's normals behind.
        self.project = once if problem.rows is None else lambda v: once(once(v))
        self.rough = _preconditioner(lambda v: self.by_x(v)[0], along, at, problem.eps)

    def solve(self, b: Array, otherwise: Linear) -> Array:
        """Apply H^-1 within the face by conjugate gradients, or `otherwise` if they fail."""
        project, rough, scale = self.project, self.rough, norm(b)

        def product(v: Array) -> Array:
            # What the constraints take up would drown the rest of the residual in its rounding.
            return project(self.by_x(v)[0])

        def correct(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            u, residual, _, count = carry
            goal, zeros = self._eps ** (2 * _INNER) * dot(residual, rough(residual)), 0 * u
            more, _, met = conjugate_gradients(product, rough, zeros, residual, goal, _PRODUCTS, 1)
            u = project(u + more)
            residual = product(u) - b
            # Narrow envelopes leave rounding in the residual, which moves u very little.
            steady = met & (count > 0) & (norm(more) <= allowed * norm(u))
            return u, residual, steady | (norm(residual) <= allowed), count + 1

        b, allowed = ratio(project(b), scale), self._eps**_FAILED
        start: tuple[Array, ...] = jnp.zeros_like(b), -b, scale < 0, counter()
        u, _, solved, _ = lax.while_loop(lambda carry: ~carry[2] & (carry[3] < 2), correct, start)
        return scale * jnp.where(solved, u, otherwise(b))

    def moves(
        self, inverse: Linear, outer: Callable[[Linear, Array], tuple[Array, Array]]
    ) -> tuple[Array, Array, Array]:
        """Return the move of x within the face, and what `outer` finds for the multipliers."""

        def inner(d_slope: Array, d_p: Array) -> tuple[Array, Array]:
            d_x = -inverse(d_slope)
            return d_x, d_p + self.by_x(d_x)[1]

        d_slope, d_p = self.by_x(self.forced)
        d_x, b = inner(self._forcing.slope + d_slope, self._forcing.multipliers + d_p)
        if not b.size:
            return d_x, b, b
        d_l, unmet = outer(lambda d_l: d_l - inner(*self.by_l(d_l))[1], b)
        return d_x + inner(*self.by_l(d_l))[0], d_l, unmet


def _by_lane(solve: Callable[[Linear, Array], Array]) -> Callable[[Linear, Array], Array]:
    return lambda matrix, b: one_by_one(lambda: solve(matrix, b))


def _linearized(fun: Callable[[Array], Any], at: Array) -> Callable[[Array], Any]:
    linear = jax.linearize(fun, at)[1]
    return lambda v: linear(sharding.vary(v, sharding.varying(at)))


def _face(
    problem: Problem, free: Array, held: Array, forcing: Forcing
) -> tuple[Callable[[Linear], Linear], Array]:
    """Return what confines an inverse to the face, and a move of x that follows the face's own."""

    def masked(inverse: Linear) -> Linear:
        return lambda v: free * inverse(free * v)

    if problem.rows is None:
        return masked, forcing.fixed
    normals = problem.rows.normals
    move = step.within_rows(lambda v: free * v, normals, held).move
    forced = forcing.fixed
    for _ in range(_MOVES):
        forced += move(forcing.limits - dot(normals, forced))
    return lambda inverse: step.within_rows(masked(inverse), normals, held).inverse, forced


def _preconditioner(
    hessian: Linear, along: Callable[[Linear], Linear], at: Solution, eps: float
) -> Linear:
    """Return a rough inverse of H within the face."""
    x = at.x

    def factored() -> list[Linear]:
        if x.size <= DENSE:
            system = systems.dense(hessian, x)
        else:
            count = counter(systems.PROBES)
            lengths = systems.row_lengths(lambda k: hessian(systems.signs(k, x)), x, count)
            system = systems.scaled(hessian, lengths)
        size = jnp.abs(hessian(systems.signs(counter(), x)))
        # Without a shift, a direction that f does not depend on would amplify the rounding.
        walls = eps**0.7 * (size + size.mean() + ratio(norm(at.face.residual), norm(x)))
        return [along(system.factor(~at.face.fixed, jnp.finfo(x.dtype).tiny + 0 * x[0], walls)[1])]

    return prepared(factored, x)[0]


class _Sweep(NamedTuple):
    u: Array
    residual: Array
    direction: Array
    image: Array  # of the direction
    null: Array  # whether the matrix takes the residual to 0
    number: Array


def _least_squares(matrix: Linear, b: Array, eps: float) -> tuple[Array, Array, Array]:
    """Solve by conjugate residuals. The matrix is near I, but may be singular.

    Returns the solution, the part of b that is out of the matrix's reach, and whether it succeeded.
    """

    def sweep(last: _Sweep) -> _Sweep:
        new = matrix(last.residual)
        null = norm(new) <= eps**_NULL * norm(last.residual)
        overlap = ratio(dot(new, last.image), dot(last.image, last.image))
        direction, image = last.residual - overlap * last.direction, new - overlap * last.image
        length = jnp.where(null, 0, ratio(dot(last.residual, image), dot(image, image)))
        u, residual = last.u + length * direction, last.residual - length * image
        return _Sweep(u, residual, direction, image, null, last.number + 1)

    def unfinished(last: _Sweep) -> Array:
        return (norm(last.residual) > eps**_OUTER) & ~last.null & (last.number < _SWEEPS)

    zeros, scale = jnp.zeros_like(b), norm(b)
    start = _Sweep(zeros, ratio(b, scale), zeros, zeros, scale < 0, counter())
    end = lax.while_loop(unfinished, sweep, start)
    solved = end.null | (norm(end.residual) <= eps**_FAILED)
    return scale * end.u, jnp.where(end.null, scale * end.residual, 0), solved
