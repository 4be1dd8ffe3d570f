"""A point of the central path, and how it moves with the data.

A solve that is differentiated goes on to such a point once its claim is made. With `smoothing` that
is the point at this mu. Otherwise mu is as small as rounding allows. Newton's matrix then holds the
active pieces rigid and forgets the others, so its response to a change of the data is that of the
optimality conditions. A piece that is undecided even there counts in part.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, noise
from .._core.problem import Prices, Problem, product
from . import claims
from . import model as models
from .lifting import Lifted
from .model import Block, Model, total
from .newton import Direction, Iterate, Residuals, Scale, System

# The path is followed to this power of eps, where slacks are still a thousand times their rounding.
# The curvature of a norm is a ratio of two slacks, which then need a few times as much.
_END, _END_OF_NORMS = 0.8, 0.76
# The solve may have gone further. Then mu rises by at most this factor in a step.
_RISE = 10
# Steps that only centre go this share of the way to a boundary. Bolder ones may circle for ever.
DAMPED = 0.8
# An iterate is on the path if the step from it changes no slack or dual by more than this share.
_CENTRED = 0.01
# A minimizer is unique if a force as weak as the barrier moves it by less than this share.
_STILL = 3e-5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Path:
    """Where a solve ended. The arrays are as `precision.computed` passes them."""

    lifted: Lifted = dataclasses.field(metadata={"static": True})
    dtype: Any = dataclasses.field(metadata={"static": True})  # the method's option
    iterate: Iterate
    optimum: Iterate | None  # with smoothing, the end of the path
    scale: Scale
    lenient: Array
    arrived: Array


class Response(NamedTuple):
    """The change of the solution."""

    x: Array
    prices: Prices


def barrier(system: System, terms: Array) -> Array:
    """The least mu that rounding allows, from the sizes of the terms of the Lagrangian's slope."""
    polyhedral = all(part.cone.is_polyhedral for part in system.parts)
    share = float(jnp.finfo(terms.dtype).eps) ** (_END if polyhedral else _END_OF_NORMS)
    return share * (dot(terms, abs(system.iterate.variables)) + system.work)


def next_mu(system: System, barrier: Array) -> Array:
    return jnp.minimum(barrier, _RISE * system.mu)


def has_arrived(system: System, direction: Direction, barrier: Array) -> Array:
    """Whether the step in this direction ends on the path, or as near as the derivative needs."""
    problem, step = system.model.problem, direction.variables
    near = (system.mu <= 2 * barrier) & (dot(step, system.bent(step)) <= barrier)
    for part, ds, dy in zip(system.parts, direction.slacks, direction.duals, strict=True):
        if problem.smoothing is not None or not part.cone.is_polyhedral:
            near &= jnp.maximum(abs(ds), abs(dy)).max() <= _CENTRED * jnp.sqrt(barrier)
    if problem.smoothing is not None:
        near &= dot(step, system.bent(step)) <= _CENTRED**2 * barrier
    return near


def conditions(
    lifted: Lifted, blocks: list[Block], at: Iterate, problem: Problem, data: list[Any]
) -> tuple[Array, Residuals]:
    """The Lagrangian and the residuals, but for terms that do not depend on the problem or data."""
    of_kinks = models.weights(lifted, data, at.variables)
    weights = [of_kinks.get(group) for group in lifted.groups]
    weights += [None] * (len(blocks) - len(weights))

    def lagrangian(v: Array) -> tuple[Array, tuple[Array, list[Array], list[Any]]]:
        value, arguments, *_ = lifted(data, v)
        x, sides = v[: problem.size], []
        if problem.ranges is not None:
            matrix, *limits = jax.tree.map(lambda a: _cast(a, v), problem.ranges)
            sides.append((product(matrix, x), *limits))
        if problem.box is not None:
            sides.append((x, *problem.box))
        arguments += [jnp.stack([lower - u, u - upper]) for u, lower, upper in sides]
        raw = [
            u if b.limits is not None else b.spread(u)
            for b, u in zip(blocks, arguments, strict=True)
        ]
        pieces = [jnp.where(block.live, z, 0) for block, z in zip(blocks, raw, strict=True)]
        misses = [*map(_miss, blocks, raw, at.prices)]
        value += total(y * z for y, z in zip(at.duals, pieces, strict=True))
        value += total(p * m for p, m in zip(at.prices, misses, strict=True) if m is not None)
        return value + total(map(_awakening, blocks, raw, weights)), (value, pieces, misses)

    slope, (value, pieces, misses) = jax.grad(lagrangian, has_aux=True)(at.variables)
    return value, Residuals(slope, pieces, weights, misses)


def _cast(a: Array, like: Array) -> Array:
    return a.astype(like.dtype) if jnp.issubdtype(a.dtype, jnp.floating) else a


def _miss(block: Block, z: Array, price: Any) -> Array | None:
    """Of two equal limits, the one that the multiplier presses on counts."""
    if block.equalities is None:
        return None
    return jnp.where(block.equalities.mask, jnp.where(price < 0, -z[0], z[1]), 0)


def _awakening(block: Block, z: Array, weight: Array | None) -> Array:
    """A kink of weight 0 has no duals. As its weight grows, it pulls with its own slope."""
    if weight is None:
        return jnp.zeros((), z.dtype)
    idle = (block.weight == 0) & jnp.isfinite(z).all(0)
    z = jnp.where(idle[None], z, 0)
    slopes = jax.grad(lambda z: block.cone.largest(z, z == z).sum())(jax.lax.stop_gradient(z))
    return weight[None] * jnp.where(jnp.isfinite(slopes), slopes, 0) * z


def responding(
    path: Path, problem: Problem, data: list[Any]
) -> tuple[Callable[[Residuals], Response], Residuals, list[Block], Array]:
    """The map from a change of the residuals to that of the solution, and an example of its input.

    With them come the blocks without their Jacobians, and whether that map is the derivative.
    """
    lifted, v, size = path.lifted, path.iterate.variables, problem.size
    model = Model(problem, lifted, data, models.constants(problem, lifted, data, v.dtype))
    lenient = path.lenient if problem.eps > jnp.finfo(v.dtype).eps else None
    system = System(model, path.iterate, path.scale, lenient)
    parts, aims = system.parts, [jnp.zeros_like(y) for y in path.iterate.duals]

    def multipliers(direction: Direction) -> tuple[list[Array], list[Any]]:
        duals = [part.scaling.over(y) for part, y in zip(parts, direction.duals, strict=True)]
        return duals, direction.prices

    def respond(change: Residuals) -> Response:
        """Stiff pieces drown the others in the matrix, so a second solve corrects the first."""
        first = system.direction(change, aims)
        left = change.dual + system.bent(first.variables)
        second = system.correction(
            sum(system.forces(*multipliers(first), system.at.jacobians), left)
        )
        both = jax.tree.map(jnp.add, first, second)
        net = [part.net(*own) for part, *own in zip(parts, *multipliers(both), strict=True)]
        return Response(both.variables[:size], claims.as_prices(system, net))

    holds = path.arrived & ~system.factor.singular
    if problem.smoothing is None:
        # Along a set of minimizers, a force as weak as the barrier moves x visibly.
        weak = barrier(system, claims.slope_terms(system)) * noise(v.shape, 2, v.dtype)
        force = jnp.where(jnp.arange(len(v)) < size, weak / system.extent, 0)
        moves = system.correction(force).variables / system.extent
        holds &= (abs(moves[:size]).max() < _STILL) & ~path.lenient
    blocks = [dataclasses.replace(block, jacobian=None) for block in model.blocks]
    return respond, system.residuals, blocks, holds
