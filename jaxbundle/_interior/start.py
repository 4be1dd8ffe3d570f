"""The first iterate: near x0, well inside every cone, and the same whatever the units."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import dot, indicator, ratio
from .cones import across
from .matrices import Dense, Picks
from .model import Expansion, Model, diagonal_of, sizes, total
from .newton import Iterate, System

# The push into the bounds is halved this often at most, to stay where f is finite.
_HALVINGS = 60
# It must not raise f by more than this many times what the value and the slopes at x0 suggest.
_WALL = 10
# A row that is nearer than this many units, as at a warm start, would block the first steps.
_CLEAR = 1e-3
# A variable is in a steep corner if f gains less than this share of itself when it doubles.
_IDLE = 1e-3


def _log(a: Array) -> Array:
    return jnp.log(jnp.where(a != 0, jnp.abs(a), 1))


def _kinks(model: Model, at: Expansion) -> tuple[Array, Array]:
    """How far all flat kinks are from their ties, in f; and how steep they are in each variable."""
    distance, steepness = jnp.zeros_like(at.value), jnp.zeros_like(at.gradient)
    for block, jacobian, z in zip(model.blocks, at.jacobians, at.pieces, strict=True):
        if block.weight is not None:
            below = jnp.where(block.live, block.cone.largest(z, block.live)[None] - z, 0)
            distance += (block.weight * across(below, lax.max)).sum()
            weights = (
                block.weight
                if block.signs
                else jnp.broadcast_to(block.weight / len(z), z.shape).ravel()
            )
            steepness += jacobian.mapped(jnp.abs).back(weights, len(steepness))
    return distance, steepness


def units(model: Model, v: Array, at: Expansion) -> Array:
    """How far each variable may have to move.

    Each limit asks for the move that would reach it, the kinks together for one that would tie
    them, and the smooth part for its Newton step. This is the geometric mean of those. It only
    sets the start and the meaning of "far", and enters no test of optimality.
    """
    size, zeros = len(v), jnp.zeros_like(v)
    bent = diagonal_of(*model.curvature(v, [jnp.zeros_like(z) for z in at.pieces]), v)
    each = zip(model.blocks, at.jacobians, at.pieces, strict=True)
    limits = [(block, jacobian, abs(z)) for block, jacobian, z in each if block.weight is None]
    wishes = jnp.stack([ratio(*_kinks(model, at)), ratio(jnp.abs(at.gradient), bent), abs(v)])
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
    if model.curved:  # as of a root, whose curvature says nothing of the way to go
        idle = jnp.abs(at.gradient * v) <= _IDLE * (1 + jnp.abs(at.value))
        known &= ~(idle & (at.gradient * v < 0) & (wishes[1] >= abs(v)) & (bent > 0))
    usual = jnp.exp(ratio(jnp.where(known, _log(found), 0).sum(), indicator(known, v).sum()))
    return jnp.where(known, found, usual)


def first(model: Model, x: Array, boldness: Array) -> tuple[Iterate, Array]:
    """The iterate and the `units`, which `boldness` multiplies."""
    v = _variables(model, x)
    at = model.expand(v)
    unit = boldness * units(model, v, at)
    if model.problem.box is not None:
        v = _inside(model, v, at, unit)
        at = model.expand(v)

    # The barrier must outweigh what f would gain by a move of one unit.
    distance, steepness = _kinks(model, at)
    count = sum(len(block.weight) for block in model.blocks if block.weight is not None)
    if any(block.weight is None for block in model.blocks):
        mu = ((jnp.abs(at.gradient) + steepness) * unit).mean()
    else:
        mu = jnp.abs(at.gradient * unit).sum() / max(count, len(v))
    mu = boldness * (mu + distance / max(count, 1))
    mu = jnp.where(mu > 0, mu, 1)

    slacks, duals = [], []
    for block, jacobian, z in zip(model.blocks, at.jacobians, at.pieces, strict=True):
        cone, e = block.cone, block.cone.unit(z)
        if block.weight is not None:
            degree = across(jnp.where(block.live, e, 0))
            room = cone.largest(z, block.live) + ratio(mu * degree, block.weight, 1)
            slack = e * room[None] - z
            dual = cone.inverse(slack)
            dual *= ratio(block.weight, across(jnp.where(block.live, e * dual, 0)))[None]
        else:
            room = jnp.sqrt(jnp.abs(block.spread(jacobian.mapped(jnp.square).times(unit**2))))
            room = room if block.signs else room.max(0, keepdims=True)
            inside = cone.least(-z)
            lift = jnp.maximum(jnp.where(room > 0, room, 1) - inside, 0) + jnp.maximum(-inside, 0)
            # With its true slack a limit that holds goes on holding, and may bound the domain of f.
            if block.limits is not None and (model.curved or isinstance(jacobian, Picks)):
                clear = _CLEAR * room if isinstance(jacobian, Dense) else 0
                lift = jnp.where(inside > clear, 0, lift)
            slack = e * lift - z
            dual = mu * cone.inverse(slack)
        slacks.append(jnp.where(block.live, slack, e))
        duals.append(jnp.where(block.live, dual, e))
    equalities = [jnp.zeros_like(b.limits[0]) for b in model.blocks if b.limits is not None]
    return Iterate(v, slacks, duals, equalities), unit


def scale(system: System, newton: Array) -> Array:
    """How much f varies, as the first iterate shows it. Beyond 1 that hardly matters."""
    decrement = jnp.minimum(jnp.abs(dot(system.residuals.dual, newton)), 1)
    return system.gap + decrement + dot(system.diagonal(), system.iterate.variables**2)


def _inside(model: Model, v: Array, at: Expansion, unit: Array) -> Array:
    """The variables, with x pushed off its bounds."""
    # Newton's steps come down an exponential only by a factor of e each.
    ceiling = at.value + _WALL * (jnp.abs(at.value) + dot(abs(at.gradient), unit) + 1)
    unit = unit[: model.problem.size]
    assert model.problem.box is not None
    lower, upper = (side.astype(v.dtype) for side in model.problem.box)
    x, margin = v[: len(unit)], jnp.minimum(unit, (upper - lower) / 3)

    def pushed(share: Array | float) -> Array:
        return jnp.clip(x, lower + share * margin, upper - share * margin)

    def fails(carry: tuple[Array, Array]) -> Array:
        value, arguments, *_ = model.lifted(model.data, pushed(carry[0]))
        broken = ~jnp.isfinite(value) | (value > ceiling)
        broken |= total(u == jnp.inf for u in arguments) > 0
        return model.unless_blind(broken) & (carry[1] < _HALVINGS)

    share: Array | float = 1.0
    if model.curved:
        start = jnp.ones((), v.dtype), jnp.int32(0)
        share = lax.while_loop(fails, lambda c: (c[0] / 2, c[1] + 1), start)[0]
    return _variables(model, pushed(share))


def _variables(model: Model, x: Array) -> Array:
    """With each nested kink at its value, or at 0 if that is masked or missing."""
    v = model.lifted(model.data, x).variables
    return v if len(v) == len(x) else jnp.where(jnp.isfinite(v), v, 0)
