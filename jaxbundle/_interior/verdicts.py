"""The certificates that a problem has no solution."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, ratio
from .._core.problem import Prices
from . import claims
from .model import sizes, total
from .newton import ROUNDINGS, Direction, System

# Infeasibility is proved for every point within this many times the variables' reach. A step of
# that length may be a ray.
_RADIUS = 1e8
# An unbounded ray is followed for this many times that reach.
_FAR = 1e20
# A limit takes no part in a conflict if its terms are this share of all of them.
_NEGLIGIBLE = 1e-6


def is_suspect(system: System, predictor: Direction) -> Array:
    """Whether the variables run away, or the duals gain more than f could ever repay."""
    duals, prices = _weights(system, predictor)
    moves = abs(system.iterate.variables) + abs(predictor.variables)
    runs = (moves / system.scale.units).max() > _RADIUS
    return runs | (_excess(system, duals, prices) > system.gap) | system.model.constants.crossed


def _weights(system: System, predictor: Direction) -> tuple[list[Array], list[Any]]:
    """If there is no feasible point the duals run away, and their direction gives the weights."""
    duals = []
    for part, y in zip(system.parts, predictor.duals, strict=True):
        y = part.scaling.over(y)
        y += part.unit * jnp.maximum(-part.cone.least(y), 0)
        duals.append(y if part.block.weight is None else 0 * y)
    return duals, predictor.prices


def _excess(system: System, duals: list[Array], prices: list[Any]) -> Array:
    each = zip(system.parts, duals, system.at.pieces, strict=True)
    found = total(y * z for part, y, z in each if part.block.weight is None)
    pairs = zip(prices, system.residuals.misses, strict=True)
    return found + total(price * miss for price, miss in pairs if miss is not None)


def conflict(system: System, predictor: Direction) -> tuple[Array, Prices]:
    """Whether a weighted sum of the constraints fails everywhere (Farkas's lemma), and its weights.

    It must fail by more than a feasible point may miss them.
    """
    v, (duals, prices) = system.iterate.variables, _weights(system, predictor)
    slope = sum(system.forces(duals, prices, system.at.jacobians), jnp.zeros_like(v))
    terms, shares = jnp.zeros_like(v), []
    for part, y, price in zip(system.parts, duals, prices, strict=True):
        gross = part.gross(y, price)
        terms += part.jacobian.sizes().back(gross, len(v))
        shares.append(gross * part.jacobian.sizes().times(system.extent))
    beyond = jnp.maximum(abs(slope) - ROUNDINGS * jnp.finfo(v.dtype).eps * terms, 0)
    doubt = dot(terms, claims.allowed(system, v)) + _RADIUS * dot(beyond, system.extent)
    excess = _excess(system, duals, prices)
    infeasible = (excess > doubt) | system.model.constants.crossed

    found = []
    for part, y, price, share in zip(system.parts, duals, prices, shares, strict=True):
        idle = (share > 0) & (share < _NEGLIGIBLE * dot(terms, system.extent))
        net = jnp.where(idle, 0, part.net(y, price))
        if part.block.limits is not None:  # nothing is below minus infinity
            crossed = jnp.isneginf(part.block.limits)
            net = jnp.where(jnp.isfinite(net), net, part.block.gathered(crossed.astype(v.dtype)))
        found.append(net)
    weights = claims.as_prices(system, found)
    largest = jnp.array([0.0, *(abs(a).max(initial=0) for a in jax.tree.leaves(weights))]).max()
    return infeasible, jax.tree.map(lambda a: ratio(a, largest), weights)


def is_unbounded(system: System, step: Array) -> Array:
    """Whether the step is a ray of the constraints, far along which the function keeps falling.

    The fall must be more than the rounding of the data explains. A curved f, such as a logarithm,
    may fall more slowly, if the iterates themselves have followed it that far.
    """
    model, v = system.model, system.iterate.variables
    straight = claims.row_tolerance(float(jnp.finfo(v.dtype).eps))
    # Iterates that have run away are a straighter ray than a step, which has the solve's errors.
    distance = (abs(v) / system.scale.units).max()
    step = jnp.where(distance * straight > 1, v, step)
    lengths = abs(step) / system.scale.units
    ray = jnp.where(lengths > straight * lengths.max(), step, 0)
    ray *= _FAR / (abs(step) / system.extent).max()
    admitted = jnp.asarray(True)
    for block, z in zip(model.blocks, model.values(v + ray)[1], strict=True):
        if block.weight is None:
            if block.jacobian is not None:
                room = straight * sizes(block, block.jacobian, ray) * block.cone.unit(z)
                z = jnp.where(block.counted, block.spread(block.jacobian.times(ray)), 0) - room
            admitted &= (block.cone.largest(z, block.counted) <= 0).all()
    value = model.lifted.exact(model.data, (v + ray)[: model.problem.size])[0]
    rounding = 2 * model.problem.eps * dot(claims.slope_terms(system), abs(ray))
    if model.curved:
        rounding = jnp.where(distance > _FAR, model.problem.tol * abs(system.at.value), rounding)
    return admitted & (value < system.at.value - rounding)
