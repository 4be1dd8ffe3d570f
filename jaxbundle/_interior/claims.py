"""The stopping test: a feasible point, and multipliers that prove a lower bound close to it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import dot, ratio, select
from .._core.branches import repeated
from .._core.problem import Minorant, Prices, Problem
from .._core.stored import stored
from .._model import trial
from .._model.gauge import magnitude
from .cones import across
from .jacobians import Picks
from .model import bending
from .newton import ROUNDINGS, Direction, Iterate, Prediction, System

# A predicted gap counts as at least this share of the present one, for the errors of the solve.
FORESEEN = 1e-4
# `fun` may round its value by this many `tol`, which leaves a success well short of a false one.
ROUNDING = 30
# The share of its uncertainty by which a variable is moved to a bound or to 0.
_NEAR = 0.1
# A row holds to this power of eps times its terms, and to at least this many eps.
_HOLDS, _LEAST = 0.75, 16
# The duals are corrected at most this often. Each time gains two digits, or only rounds anew.
_CORRECTIONS = 6
# A batch of plain fits needs this many, since one claim in some hundreds needs a second.
_USUAL = 2


@stored("point value error minorant prices")
class Claim(NamedTuple):
    """The best point for which there is a proof, in the dtype of x."""

    point: Array
    value: Array
    error: Array  # relative; infinite if nothing is proved
    minorant: Minorant
    prices: Prices


def tolerance(problem: Problem, value: Array) -> Array:
    """An exact fit is judged in absolute terms, however large its data, and so gets some room."""
    room = ROUNDING * problem.tol
    return jnp.where(jnp.abs(value) <= room, room, problem.tol)


def suffices(problem: Problem, claim: Claim) -> Array:
    return claim.error <= tolerance(problem, claim.value)


def rounded(problem: Problem, variables: Array) -> Array:
    """The x among the variables, as the user's dtypes and bounds allow it."""
    x = variables[: problem.size].astype(problem.x0.dtype)
    return trial.clip(problem, problem.layout.round(x))


def row_tolerance(eps: float) -> float:
    return max(eps**_HOLDS, _LEAST * eps)


def allowed(system: System, v: Array) -> Array:
    """A row may miss its limit by as much as it changes when each variable moves this far.

    A row whose terms are all near 0 can never hold to a share of them. So the rounding of the
    variables' reach counts too.
    """
    eps = max(system.model.problem.eps, float(jnp.finfo(v.dtype).eps))
    return row_tolerance(eps) * (abs(v) + system.reach)


def is_feasible(system: System, x: Array) -> Array:
    """Whether x, which is inside the bounds, meets the rows with limits."""
    like = system.iterate.variables
    v, found = jnp.pad(x.astype(like.dtype), (0, len(like) - len(x))), jnp.asarray(True)
    for block in system.model.blocks:
        if block.limits is not None and not isinstance(block.jacobian, Picks):
            excess = across(block.pieces(block.jacobian.times(v)), lax.max)
            found &= (excess <= block.jacobian.sizes().times(allowed(system, v))).all()
    return found


def judged(
    system: System, predicted: Prediction, terms: Array, old: Claim, due: Array
) -> tuple[Claim, Array]:
    """The claim with the best point and the best bound so far, and whether its point is plain.

    A claim rests on the function itself, unlifted, at the rounded point. A lane of a batch for
    which none is `due` does not make the others wait.
    """
    model, problem, real = system.model, system.model.problem, system.gap.dtype
    point, feasible, plain = _candidate(system, predicted)
    value = model.lifted.exact(model.data, point.astype(real))[0]
    found, lost = _bound(system, predicted, terms, due)
    proves = jnp.isfinite(found.value)
    # The certificate allows for all rounding. The test forgives as much as it does in `fun`.
    forgiven = found.value + jnp.minimum(lost, ROUNDING * problem.tol * (1 + abs(found.value)))
    better = proves & ~(forgiven < old.minorant.value)
    minorant, bound = select(
        better, (found, forgiven), (old.minorant, old.minorant.value.astype(real))
    )
    prices = select(
        proves, as_prices(system, _multipliers(system, predicted.direction)), old.prices
    )

    def error(value: Array) -> Array:
        """A value far below the bound would rest on a violation, or on a nonconvex function."""
        excess = (value - bound) / magnitude(value, system.scale.variation)
        return jnp.where(excess >= -ROUNDING * problem.tol, jnp.maximum(excess, 0), jnp.inf)

    # A later point is more accurate than its value shows, unless it has drifted and rounds badly.
    value = jnp.where(feasible, value, jnp.inf)
    later = error(value) <= jnp.maximum(error(old.value.astype(real)), problem.tol / 10)
    later &= jnp.isfinite(error(value)) | (value <= old.value)
    point, value = select(later, (point, value), (old.point, old.value.astype(real)))
    new = Claim(point, value, error(value), minorant, prices)
    return jax.tree.map(lambda a: a.astype(point.dtype), new), later & plain & proves


def _candidate(system: System, predicted: Prediction) -> tuple[Array, Array, Array]:
    """A point at the end of the path; whether it is feasible; and whether it is plain.

    It is plain if more steps would put no further variable on a bound or at 0.
    """
    model, step, v = system.model, predicted.direction.variables, system.iterate.variables
    point = rounded(model.problem, _vertex(system, predicted.direction))
    feasible = plain = is_feasible(system, point)
    if any(b.limits is not None and not isinstance(b.jacobian, Picks) for b in model.blocks):
        point = jnp.where(feasible, point, rounded(model.problem, v + predicted.primal * step))
        feasible = is_feasible(system, point)
    falling = (point != 0) & (abs(point) < (1 - _NEAR) * abs(v[: len(point)]))
    return point, feasible, plain & ~falling.any()


def _vertex(system: System, predictor: Direction) -> Array:
    """The end of the path: x after the whole predictor, exactly on its bounds and its zeros.

    The barrier leaves each variable uncertain by the root of mu over its curvature. It is taken to
    be at a bound or at 0 if it ends well within that distance, and has come most of the way.
    """
    problem, v = system.model.problem, system.iterate.variables
    now, x = v[: problem.size], (v + predictor.variables)[: problem.size]
    near = _NEAR * jnp.sqrt(ratio(system.mu, abs(bending(system.terms, system.hessian, v))))
    for place in (0, *(problem.box or ())):
        within = jnp.minimum(near[: problem.size], _NEAR * abs(now - place))
        x = jnp.where(
            abs(x - place)
            <= within + ROUNDINGS * jnp.finfo(v.dtype).eps * system.reach[: problem.size],
            place,
            x,
        )
    return x


def _multipliers(system: System, predictor: Direction) -> list[Array]:
    """For each block, at the end of the path. A piece whose dual goes to 0 there has exactly 0."""
    end = system.moved(system.iterate, predictor, 1.0, 1.0)
    each = zip(system.parts, predictor.slacks, predictor.duals, end.duals, end.prices, strict=True)
    return [
        part.net(jnp.where(part.block.live & (ds < dy), jnp.maximum(y, 0), 0), price)
        for part, ds, dy, y, price in each
    ]


def as_prices(system: System, multipliers: list[Array]) -> Prices:
    """From those of each block's argument."""
    problem, lifted = system.model.problem, system.model.lifted
    limits = iter(multipliers[len(lifted.groups) :])
    rows = None if problem.ranges is None else next(limits)
    return Prices(next(limits, None), rows, lifted.of_constraints(multipliers))


def _bound(
    system: System, predicted: Prediction, terms: Array, due: Array
) -> tuple[Minorant, Array]:
    """The Lagrangian's least value, for duals near the end of the path; -inf if none is proved.

    The duals follow the predictor, and are then corrected for what is left of (1). The proof does
    not trust those solves, which cannot see a direction that the factor has lost. It asks each
    entry of the Lagrangian's slope to be rounding, or else charges it up to its bound.
    With the bound comes how much of it is lost to rounding.
    """
    model, at, v = system.model, system.at, system.iterate.variables
    here = system.iterate._replace(variables=0 * v)  # the step is kept apart, with all its digits

    def slope_at(end: Iterate) -> Array:
        duals = [part.masked(y) for part, y in zip(system.parts, end.duals, strict=True)]
        start = at.gradient + system.bent(end.variables)
        return sum(system.forces(duals, end.prices, at.jacobians), start)

    def corrected(now: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        end, slope = now
        end = _in_cones(system, system.moved(end, system.correction(slope), 1.0, 1.0))
        return end, slope_at(end)

    def is_needed(now: tuple[Iterate, Array]) -> Array:
        """In a narrow valley a slope that is rounding may still cost the proof, and varies."""
        slope = abs(now[1])
        return due & ((slope > rounding).any() | (dot(slope, abs(v)) > ROUNDING * tol * size / 2))

    end, slope, eps = here, system.residuals.dual, jnp.finfo(v.dtype).eps
    tol = model.problem.tol
    # Where all terms of an entry vanish, it is judged by the slope that would matter to f.
    size = magnitude(at.value, system.scale.variation)
    terms += size / (len(v) * system.reach)
    rounding = jnp.maximum(ROUNDINGS * eps, 2 * system.grain) * terms
    if not model.curved:  # The correction needs as much room as the predictor leaves of (1).
        share = jnp.maximum(2 * predicted.dual - 1 - FORESEEN, 0)
        slope = slope_at(
            end := _in_cones(system, system.moved(here, predicted.direction, share, share))
        )
    end, slope = repeated(is_needed, corrected, (end, slope), _USUAL, _CORRECTIONS)
    end = end._replace(variables=v + end.variables)
    charge, kept = _charge(system, end, slope, rounding)
    if model.curved:  # There the slope was only that of Newton's model.
        there = model.expand(end.variables)
        duals = [part.masked(y) for part, y in zip(system.parts, end.duals, strict=True)]
        slope = sum(system.forces(duals, end.prices, there.jacobians), there.gradient)
        more, kept = _charge(system, end, slope, jnp.maximum(eps**0.5 * terms, rounding))
        charge += more
    value = system.lagrangian(end) - charge
    # The barrier may have pushed x so far along a set of minimizers that all values are rounding.
    lost = jnp.where(system.factor.singular, eps * dot(terms, abs(end.variables)), 0)
    x, kept = (a[: model.problem.size] for a in (end.variables, kept))
    return Minorant(x, value - lost, kept), lost


def _in_cones(system: System, end: Iterate) -> Iterate:
    """With each dual inside its cone, and those of each flat kink summing to its weight."""
    duals = []
    for part, y in zip(system.parts, end.duals, strict=True):
        y += part.unit * jnp.maximum(-part.cone.least(y), 0)
        weight = part.block.weight
        duals.append(y if weight is None else y * ratio(weight, across(part.unit * y))[None])
    return end._replace(duals=duals)


def slope_terms(system: System) -> Array:
    """The sizes of what cancels in each entry of (1).

    Smooth terms are judged by their curvature, as a sum of squares of the size of f would be.
    """
    v, at = system.iterate.variables, system.at
    bent = abs(bending(system.smooth, system.hessian, v))
    energy = magnitude(at.value, system.scale.variation)
    smooth = jnp.sqrt(bent * (energy + (0 if system.hessian is None else dot(bent, v * v))))
    if system.model.curved:  # A root is curved without limit near 0, but only close to it.
        smooth = jnp.minimum(smooth, bent * abs(v) * jnp.finfo(v.dtype).eps ** -0.25)
    found = abs(at.gradient) + smooth
    for part, price in zip(system.parts, system.iterate.prices, strict=True):
        found += part.jacobian.sizes().back(part.gross(part.dual, price), len(v))
    return found


def _charge(system: System, end: Iterate, slope: Array, rounding: Array) -> tuple[Array, Array]:
    """How far the Lagrangian may fall along these slopes, before the bounds stop it.

    Slopes that are rounding are returned too, and stay in the minorant. Over the size of x they
    may change f by no more than `fun` may round it.
    """
    v, problem = end.variables, system.model.problem
    way = jnp.full_like(v, jnp.inf)
    if problem.box is not None:
        lower, upper = (side.astype(v.dtype) for side in problem.box)
        x, own, others = v[: problem.size], slope[: problem.size], (0, len(v) - problem.size)
        # A slope away from a bound costs nothing as far as that bound's dual can give way.
        below, above = system.parts[-1].masked(end.duals[-1])
        slope -= jnp.pad(jnp.clip(own, -below, above), others)
        way = jnp.pad(
            abs(jnp.where(own > 0, x - lower, upper - x)), others, constant_values=jnp.inf
        )
    kept = abs(slope) <= rounding
    way = jnp.where(kept, jnp.minimum(way, abs(v) / ROUNDING), way)
    return dot(abs(slope), way), jnp.where(kept, slope, 0)
