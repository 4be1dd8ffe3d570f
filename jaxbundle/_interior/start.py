"""The first iterate: near x0, well inside every cone, and the same whatever the units."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import indicator, ratio
from .model import Expansion, Model, diagonal_of, sizes, total
from .newton import Iterate

# The push into the bounds is halved this often at most, to stay where f is finite.
_HALVINGS = 60


def _log(a: Array) -> Array:
    return jnp.log(jnp.where(a != 0, jnp.abs(a), 1))


def _spread(z: Array, live: Array, largest: Array) -> Array:
    """How far the pieces of each kink are from a tie."""
    return jnp.where(live, largest[None] - z, 0).max(0)


def units(model: Model, v: Array, at: Expansion) -> Array:
    """How far each variable may have to move.

    Each limit asks for the move that would reach it, the kinks together for one that would tie
    them, and the smooth part for its Newton step. This is the geometric mean of those. It only
    sets the start and the meaning of "far", and enters no test of optimality.
    """
    size, zeros = len(v), jnp.zeros_like(v)
    bent = diagonal_of(*model.curvature(v, [jnp.zeros_like(z) for z in at.pieces]), v)
    distance, steepness, limits = zeros.sum(), zeros, []
    for block, jacobian, z in zip(model.blocks, at.jacobians, at.pieces, strict=True):
        if block.weight is None:
            limits.append((block, jacobian, jnp.abs(z)))
            continue
        spread = _spread(z, block.live, block.cone.largest(z, block.live))
        distance += (block.weight * spread).sum()
        weights = block.weight if block.signs else jnp.tile(block.weight / len(z), len(z))
        steepness += jacobian.mapped(jnp.abs).back(weights, size)
    wishes = jnp.stack([ratio(distance, steepness), ratio(jnp.abs(at.gradient), bent), abs(v)])
    wishes = jnp.where(jnp.isfinite(wishes), wishes, 0)
    found = zeros
    # A row without a limit of its own, as in A x = 0, hands on what its other variables were asked.
    for _ in range(2 if limits else 1):
        logs, votes = _log(wishes).sum(0), indicator(wishes > 0, v).sum(0)
        for block, jacobian, z in limits:
            counts = block.live if block.equal is None else block.live | block.equal[None]
            reach = jnp.where(counts, z + sizes(block, jacobian, abs(v) + found), 0)
            reach = reach.max(0) if block.signs else reach.ravel()
            asks = indicator((reach > 0) & jnp.isfinite(reach), v)
            pattern = jacobian.mapped(lambda a: indicator(a != 0, v))
            logs += pattern.back(jnp.where(asks > 0, _log(reach), 0), size)
            logs -= jacobian.mapped(_log).back(asks, size)
            votes += pattern.back(asks, size)
        known = (votes > 0) & jnp.isfinite(logs)
        found = jnp.where(known, jnp.exp(ratio(logs, votes)), 0)
    usual = jnp.exp(ratio(_log(found).sum(), indicator(known, v).sum()))
    return jnp.where(known, found, usual)


def first(model: Model, x: Array, boldness: Array) -> tuple[Iterate, Array]:
    """The iterate and the `units`, which `boldness` multiplies."""
    v = model.lifted(model.data, x).variables
    at = model.expand(v)
    unit = boldness * units(model, v, at)
    if model.problem.box is not None:
        v = _inside(model, v, unit[: len(x)])
        at = model.expand(v)

    force, distance, count = jnp.abs(at.gradient), jnp.zeros_like(v[0]), 0
    for block, jacobian, z in zip(model.blocks, at.jacobians, at.pieces, strict=True):
        if block.weight is not None:
            spread = _spread(z, block.live, block.cone.largest(z, block.live))
            distance, count = distance + (block.weight * spread).sum(), count + len(block.weight)
            share = block.gathered(block.weight[None] * block.cone.unit(z) / len(z))
            force += jnp.abs(jacobian.back(share, len(v)))
    # The barrier must outweigh what f would gain by a move of one unit.
    gain = (force * unit).sum()
    bounded = any(block.weight is None for block in model.blocks)
    mu = gain / len(v) if bounded else jnp.abs(at.gradient * unit).sum() / max(count, len(v))
    mu += boldness * distance / max(count, 1)
    mu = jnp.where(mu > 0, mu, 1)

    slacks, duals = [], []
    for place, (block, jacobian, z) in enumerate(
        zip(model.blocks, at.jacobians, at.pieces, strict=True)
    ):
        cone, e = block.cone, block.cone.unit(z)
        if block.weight is not None:
            degree = jnp.where(block.live, e, 0).sum(0)
            room = cone.largest(z, block.live) + ratio(mu * degree, block.weight, 1)
            slack = e * room[None] - z
            dual = cone.quotient(e, slack)
            dual *= ratio(block.weight, jnp.where(block.live, e * dual, 0).sum(0))[None]
        else:
            room = jnp.sqrt(jnp.abs(block.spread(jacobian.mapped(jnp.square).times(unit**2))))
            room = room if block.signs else room.max(0, keepdims=True)
            inside = cone.least(-z)
            lift = jnp.maximum(jnp.where(room > 0, room, 1) - inside, 0) + jnp.maximum(-inside, 0)
            if model.problem.box is not None and place == len(model.blocks) - 1:
                lift = jnp.where(inside > 0, 0, lift)  # so that x stays within the bounds
            slack = e * lift - z
            dual = mu * cone.quotient(e, slack)
        slacks.append(jnp.where(block.live, slack, e))
        duals.append(jnp.where(block.live, dual, e))
    equalities = [jnp.zeros_like(b.limits[0]) for b in model.blocks if b.limits is not None]
    return Iterate(v, slacks, duals, equalities), unit


def _inside(model: Model, v: Array, unit: Array) -> Array:
    """The variables, with x pushed off its bounds."""
    assert model.problem.box is not None
    lower, upper = (side.astype(v.dtype) for side in model.problem.box)
    x, margin = v[: len(unit)], jnp.minimum(unit, (upper - lower) / 3)

    def pushed(share: Array | float) -> Array:
        return jnp.clip(x, lower + share * margin, upper - share * margin)

    def fails(carry: tuple[Array, Array]) -> Array:
        value, arguments, *_ = model.lifted(model.data, pushed(carry[0]))
        broken = ~jnp.isfinite(value) | (total(u == jnp.inf for u in arguments) > 0)
        return broken & (carry[1] < _HALVINGS)

    share: Array | float = 1.0
    if model.curved:
        start = jnp.ones((), v.dtype), jnp.int32(0)
        share = lax.while_loop(fails, lambda c: (c[0] / 2, c[1] + 1), start)[0]
    return model.lifted(model.data, pushed(share)).variables
