"""The end of the central path, and how it moves with the data.

As mu goes to 0, Newton's matrix holds the active pieces rigid and forgets the others. So its
response to a change of the data becomes that of the optimality conditions on the active set.
Whether it has is tested by shaking: if the barrier's weights are changed at random, the response
must stay. It does not where a piece is weakly active, or the active ones cannot all follow.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import dot, noise, ratio, select
from .._core.problem import Problem
from .._model.gauge import FINE, magnitude
from . import model as models
from .cones import Orthant
from .lifting import Lifted
from .model import Model, total
from .newton import Iterate, Leeway, Residuals, System

# The path is followed to this power of eps, where slacks are still a thousand times their rounding.
# The curvature of a norm is a ratio of two slacks, which then need another digit.
_END, _END_OF_NORMS = 0.8, 0.72
_STEPS = 40
# The solve may have gone further. Then mu rises by at most this factor in a step. Steps go only
# this share of the way to a boundary, since bolder ones may circle the centre for ever.
_RISE, _DAMPED = 10, 0.8
# The curvature of a norm is only as accurate as the iterate is centred.
_CENTRED = 2e-3
# A response must stay to this share, which leaves a margin to the 1 % that is promised.
_STEADY = 1e-3
# A piece that leans this far from half active is left with only this share of the other state.
_LEANING, _DECIDED = 0.05, 1e-9


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Path:
    """Where a solve ended. The arrays are as `precision.computed` passes them."""

    lifted: Lifted = dataclasses.field(metadata={"static": True})
    iterate: Iterate
    units: Array
    scale: Array
    tether: Array | None
    restarts: Array


class End(NamedTuple):
    iterate: Iterate
    blocks: list[models.Block]  # without their Jacobians
    value_holds: Array
    point_holds: Array


def conditions(
    lifted: Lifted, end: End, problem: Problem, data: list[Any]
) -> tuple[Array, Residuals]:
    """The Lagrangian and the residuals, but for terms that do not depend on the problem or data."""
    v, _, duals, equalities = end.iterate
    limits = models.limits(problem, v)

    def lagrangian(v: Array) -> tuple[Array, tuple[list[Array], list[Array]]]:
        value, arguments, *_ = lifted(data, v)
        pieces = [block.pieces(u) for block, u in zip(end.blocks, arguments, strict=False)]
        pieces += [block.pieces(block.jacobian.times(v)) for block in limits]
        # Of two equal limits, the one that the multiplier presses on counts.
        misses = [b.miss(v, y < 0) for b, y in zip(limits, equalities, strict=True)]
        terms = zip([*duals, *equalities], [*pieces, *misses], strict=True)
        return value + total(y * z for y, z in terms), (pieces, misses)

    (value, (pieces, misses)), slope = jax.value_and_grad(lagrangian, has_aux=True)(v)
    weights = models.weights(lifted, data, v)
    lacks = [weights.get(group) for group in lifted.groups] + [None] * len(limits)
    return value, Residuals(slope, pieces, lacks, misses)


def followed(
    path: Path, problem: Problem, data: list[Any], probe: Callable[[End], tuple[Array, Residuals]]
) -> tuple[End, Callable[[Residuals], Array], Residuals]:
    """The end, the map from a change of the residuals to that of x, and an example of its input.

    `probe` gives the change of `conditions` in a random direction.
    """
    lifted, v, size = path.lifted, path.iterate.variables, problem.size
    model = Model(problem, lifted, data, models.constants(problem, lifted, data, v[:size]))
    blocks = [dataclasses.replace(block, jacobian=None) for block in model.blocks]
    end, reach = End(path.iterate, blocks, *[jnp.asarray(True)] * 2), jnp.abs(v) + path.units
    d_value, change = probe(end)
    # Redundant equalities can only move together.
    shift = reach * noise(v.shape, 1, v.dtype) * (total(map(abs, change.equalities)) > 0)
    together = [jnp.where(b.equal, b.jacobian.times(shift), 0) for b in model.limits]
    change, scale = change._replace(equalities=together), _rounding_scale(model, path)
    power = _END if all(block.cone == Orthant() for block in blocks) else _END_OF_NORMS
    least = float(jnp.finfo(v.dtype).eps) ** power * scale

    leeway = Leeway(jnp.where(path.restarts > 0, problem.eps, 0), path.tether, v)

    def system_at(iterate: Iterate) -> System:
        return System(model, iterate, path.units, leeway)

    def trip(carry: Any) -> Any:
        """Steps along the path, and at last one trip to see the response when shaken."""
        iterate, _, arrived, _, steps = carry
        system = system_at(select(arrived, _shaken(model, iterate), iterate))
        direction = system.corrector(system.predictor(), jnp.minimum(least, _RISE * system.mu))
        arrives = _has_arrived(system, least)
        following = select(arrives, _sharpened(system), system.advanced(direction, _DAMPED)[0])
        found = system.response(change).variables
        return select(arrived, iterate, following), found, arrived | arrives, arrived, steps + 1

    start = path.iterate, v, jnp.asarray(False), jnp.asarray(False), jnp.int32(0)
    iterate, shaken, _, done, _ = lax.while_loop(lambda c: ~c[3] & (c[4] < _STEPS), trip, start)
    system = system_at(iterate)
    moves = system.response(change)

    # Multipliers that are not unique, or minimizers, leave the value's slope this uncertain.
    doubt = jnp.sqrt(least * total(y * y for y in moves.duals))
    value_holds = done & (doubt <= _STEADY * jnp.abs(d_value) + _STEADY**1.5 * scale)
    # Along a set of minimizers, a force as weak as the barrier moves x visibly.
    force = jnp.where(jnp.arange(len(v)) < size, least / reach * noise(v.shape, 2, v.dtype), 0)
    unique = (jnp.abs(system.solve(force) / reach)[:size].max() < _STEADY**1.5) & ~system.singular
    point_holds = done & unique & ~system.tethered
    for unit in (reach[:size], reach[:size].max()):
        error, length = (abs(a[:size] / unit).max() for a in (shaken - moves[0], moves[0]))
        point_holds &= error <= _STEADY * length + _STEADY**2.5
    end = End(iterate, blocks, value_holds, point_holds)
    return end, lambda change: system.response(change).variables[:size], change


def _rounding_scale(model: Model, path: Path) -> Array:
    """The sum of the sizes of the Lagrangian's terms."""
    v, _, duals, _ = path.iterate
    at = model.expand(v)
    found = FINE * magnitude(at.value, path.scale) + dot(abs(at.gradient), abs(v))
    for block, jacobian, z, y in zip(model.blocks, at.jacobians, at.pieces, duals, strict=True):
        terms = abs(z) + models.sizes(block, jacobian, v)
        found += jnp.where(block.live, abs(y) * terms, 0).sum()
    return found


def _has_arrived(system: System, least: Array) -> Array:
    residual = system.residuals.dual
    arrived = (system.mu <= 2 * least) & (abs(dot(residual, system.solve(residual))) <= least)
    for part in system.parts:
        point = part.scaling.point
        off = part.masked(part.cone.product(point, point) / system.mu - part.unit)
        arrived &= jnp.abs(off).max() <= (1 if part.cone == Orthant() else _CENTRED)
    return arrived


def _sharpened(system: System) -> Iterate:
    """With each piece that is nearly undecided made rigid or slack, whichever way it leans.

    The predictor removes all of an active piece's slack, none of an inactive one's, and half where
    the solution has a kink in the data (El-Bakry, Tapia and Zhang 1994).
    """
    slacks, met = [], jax.tree.map(jnp.zeros_like, system.residuals)  # they are only rounding
    predictor = system.direction(met, [-part.scaling.point for part in system.parts])
    for part, s, step in zip(system.parts, system.iterate.slacks, predictor.slacks, strict=True):
        if part.cone == Orthant():
            lean = ratio(-step, part.scaling.point) - 0.5
            factor = jnp.maximum((0.5 - jnp.abs(lean)) / _DECIDED, 1)
            s = jnp.where(jnp.abs(lean) > _LEANING, s * factor ** -jnp.sign(lean), s)
        slacks.append(s)
    return system.iterate._replace(slacks=slacks)


def _shaken(model: Model, iterate: Iterate) -> Iterate:
    """Further inside each cone, by up to its distance from the boundary.

    A norm's slack and dual move alike, since their ratio is its curvature.
    """
    slacks, duals = [], []
    for seed, (block, s, y) in enumerate(zip(model.blocks, *iterate[1:3], strict=True)):
        cone, e = block.cone, block.cone.unit(s)
        share = 1.5 + noise(cone.least(s).shape, seed, s.dtype)
        slacks.append(s + e * share * cone.least(s))
        duals.append(y if cone == Orthant() else y + e * share * cone.least(y))
        if cone != Orthant():  # at the tip only one of them is near the boundary
            slacks[-1] *= jnp.where(cone.least(s) > _CENTRED * s[:1], share, 1)
    return iterate._replace(slacks=slacks, duals=duals)
