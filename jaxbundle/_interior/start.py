"""The first iterate, from the data alone. x0 only tells where a curved f is defined.

The columns are equilibrated (Ruiz 2001). As in Mehrotra (1992), the variables then solve the rows
in the sense of least squares, and the slacks and the duals are put well inside their cones.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import dot, indicator, ratio, select
from .._core.branches import rarely
from . import dense, equations, sparse
from .cones import across
from .equations import Equations, Term, natural_stiffness
from .jacobians import Jacobian, Picks
from .model import Block, Expansion, Model, total
from .newton import Iterate, Scale

# The rows and the columns are scaled in turn this often.
_SWEEPS = 2
# In the least squares an equality counts this many times as much as another row, and the distance
# from 0 this share as much.
_EQUALITY, _NEARNESS = 1e4, 1e-8
# The way from x0 to the start is halved this often at most, to stay where f is finite.
_HALVINGS = 60
# It must not raise f by more than this many times what the value at x0 suggests.
_WALL = 10
# Kinks that are tied at the start count as this share of a unit away from their ties.
_TIED = 1e-3
# A row that holds by less than this share of its usual slack would block the first steps.
_CLEAR = 1e-3


class Start(NamedTuple):
    iterate: Iterate
    scale: Scale
    seeking: Array  # f is not finite there, so the first steps seek the rows without it


def may_seek(model: Model) -> bool:
    ranged = any(group.kind == "range" for group in model.lifted.groups)
    return model.curved and (ranged or model.problem.ranges is not None)


def first(model: Model, x0: Array) -> Start:
    """The start of each attempt. It is computed once, before the loop."""
    origin = jnp.zeros(model.lifted.size, x0.dtype)
    at, columns = model.expand(origin), _equilibrated(model)
    v = _least_squares(model, at, columns)
    units = columns * _distance(model, v, columns)
    x = _inside(model, v[: len(x0)], units[: len(x0)])
    v = _variables(model, _defined(model, x0, x) if model.curved else x)
    seeking = jnp.asarray(False)
    if may_seek(model):
        seeking = ~_is_defined(model, v)
        model = model.without_objective(seeking)
    iterate, variation = around(model, v, units)
    return Start(iterate, Scale(units, variation), seeking)


def after_seeking(model: Model, now: Start) -> Start:
    """As soon as a search has reached the domain of f, the method starts from there."""
    v, units = now.iterate.variables, now.scale.units

    def checked(now: Start) -> Start:
        there = _variables(model, v[: model.problem.size])
        iterate, variation = around(model, there, units)
        found = Start(iterate, Scale(units, variation), jnp.asarray(False))
        return select(_is_defined(model, there), found, now)

    return rarely(model.problem.needs(now.seeking), checked, now)


def _mean(values: list[Array], counts: list[Array]) -> Array:
    return ratio(total(values) + jnp.zeros((), values[0].dtype), total(counts) * 1.0)


def _equilibrated(model: Model) -> Array:
    """Units for the variables in which each row's and each column's entries have a like size.

    The root of a constant Hessian's diagonal counts as one more row.
    """
    bending, size = model.constants.bending, model.lifted.size
    given = [*(block.jacobian for block in model.blocks), *model.constants.inner]
    jacobians = [j for j in given if j is not None and not isinstance(j, Picks)]
    ones, curves = jnp.ones_like(bending), indicator(bending > 0, bending)
    lengths = [j.sizes(0).times(ones) for j in jacobians]
    heights = curves
    for jacobian, length in zip(jacobians, lengths, strict=True):
        heights += jacobian.sizes(0).back(jnp.ones_like(length), size)

    def sweep(squares: Array, _: None) -> tuple[Array, None]:
        sums = bending * ratio(curves.sum(), dot(bending, squares))
        for j, length in zip(jacobians, lengths, strict=True):
            sums += j.sizes(2).back(ratio(length, j.sizes(2).times(squares)), size)
        return ratio(heights, sums), None

    squares = lax.scan(sweep, ones, length=_SWEEPS)[0]
    known = (squares > 0) & jnp.isfinite(squares)
    logs = jnp.log(jnp.where(known, squares, 1))
    return jnp.exp(jnp.where(known, logs - _mean([logs], [indicator(known, logs)]), 0) / 2)


def _least_squares(model: Model, at: Expansion, columns: Array) -> Array:
    """Each affine kink is drawn to its tie, and each row to the nearest value to 0 that it allows.

    A quadratic objective is added at a weight that makes it as stiff as they are.
    """
    natural, terms, force = columns**-2, [], jnp.zeros_like(columns)
    gradient = at.gradient
    for block, z in zip(model.blocks, at.pieces, strict=True):
        if block.jacobian is not None:
            stiffness = _importance(block, z) * natural_stiffness(block.jacobian, natural)
            off = block.gathered(z if block.weight is not None else jnp.maximum(z, 0))
            force += block.jacobian.back(stiffness * off, len(force))
            terms.append(Term(block.jacobian, stiffness))
            if block.weight is not None and block.signs:  # so that |z| has no slope
                gradient += block.jacobian.back(block.live[0] * block.weight / 2, len(force))
    weight, hessian = jnp.ones_like(columns[0]), None
    if model.lifted.degree == 2:
        bending = model.constants.bending
        weight = _mean([bending / natural], [indicator(bending > 0, bending)])
        weight = jnp.where(weight > 0, weight, 1)
        smooth, hessian = model.curvature(force, [])
        terms = [term._replace(stiffness=weight * term.stiffness) for term in terms] + smooth
        force = weight * force + gradient
    if not terms and hessian is None:
        return force
    terms.append(Term(Picks(jnp.ones_like(force), None), _NEARNESS * weight * natural))
    solver = (
        sparse.factor if model.problem.sparse else functools.partial(dense.factor, valleys=False)
    )
    factor = equations.factor(Equations(terms, hessian, weight * natural, 0.0), solver)
    v = factor.solve(force, [None] * len(terms))[0]
    return jnp.where(jnp.isfinite(v), v, 0)


def _importance(block: Block, z: Array) -> Array:
    found = indicator(across(block.live, lax.max) if block.signs else block.live.ravel(), z)
    if block.equalities is None:
        return found
    return jnp.where(block.equalities.mask, _EQUALITY, found)


def _lengths(block: Block, jacobian: Jacobian, units: Array) -> Array:
    """How far each piece moves when each variable moves by its unit, in no particular direction."""
    found = jnp.sqrt(jnp.abs(block.spread(jacobian.sizes(2).times(units**2))))
    if block.cone.is_polyhedral:
        return found
    return jnp.broadcast_to(found.max(0, keepdims=True), found.shape)


def _distance(model: Model, v: Array, columns: Array) -> Array:
    """How far the variables may have to move from v, in the units of the equilibrated columns."""
    found = (abs(v) / columns).mean()
    slacks = []
    for block, z in zip(model.blocks, model.values(v)[1], strict=True):
        if block.jacobian is not None:
            away = ratio(z, _lengths(block, block.jacobian, columns))
            if block.weight is None:
                found = jnp.maximum(found, away.max())
            slacks.append(jnp.where(jnp.isfinite(away), abs(away), 0))
    if slacks:
        counts = [indicator(slack > 0, v) for slack in slacks]
        logs = [jnp.log(jnp.where(slack > 0, slack + found, 1)) for slack in slacks]
        found = jnp.where(total(counts) > 0, jnp.exp(_mean(logs, counts)), found)
    return jnp.where((found > 0) & jnp.isfinite(found), found, 1)


def _inside(model: Model, x: Array, units: Array) -> Array:
    """x, pushed off its bounds by a unit, or into the middle third between them."""
    if model.problem.box is None:
        return x
    lower, upper = (side.astype(x.dtype) for side in model.problem.box)
    margin = jnp.minimum(units, (upper - lower) / 3)
    return jnp.clip(x, lower + margin, upper - margin)


def _is_defined(model: Model, v: Array) -> Array:
    def summed(v: Array) -> Array:
        value, pieces = model.values(v)
        return value + total(pieces)

    value, slope = jax.value_and_grad(summed)(v)
    return jnp.isfinite(value + slope.sum())


def _defined(model: Model, x0: Array, x: Array) -> Array:
    """The point nearest x, on the way there from x0, at which f is finite and not far higher.

    Newton's steps come down an exponential only by a factor of e each.
    """

    def height(x: Array) -> Array:
        value, pieces = model.values(_variables(model, x))
        return value + total(jnp.maximum(z, 0) for z in pieces[: len(model.lifted.groups)])

    before = height(x0)
    ceiling = jnp.where(jnp.isfinite(before), before + _WALL * (jnp.abs(before) + 1), jnp.inf)

    def fails(carry: tuple[Array, Array]) -> Array:
        value, slope = jax.value_and_grad(height)(carry[0])
        return ~(jnp.isfinite(value + slope.sum()) & (value <= ceiling)) & (carry[1] < _HALVINGS)

    found, tries = lax.while_loop(fails, lambda c: ((c[0] + x0) / 2, c[1] + 1), (x, jnp.int32(0)))
    return jnp.where((tries < _HALVINGS) | jnp.isfinite(before), found, x)


def _variables(model: Model, x: Array) -> Array:
    """With each nested kink at its value, or at 0 if that is masked or missing."""
    if model.lifted.size == len(x):
        return x
    v = model.lifted(model.data, x).variables
    return jnp.where(jnp.isfinite(v), v, 0)


def around(model: Model, v: Array, units: Array) -> tuple[Iterate, Array]:
    """Slacks and duals for these variables, with one product mu; and how much f varies there."""
    at = model.expand(v)
    each = list(zip(model.blocks, at.jacobians, at.pieces, strict=True))
    kinks = [(block, jacobian, z) for block, jacobian, z in each if block.weight is not None]

    # The barrier must outweigh how far the kinks are from their ties, and what f would gain by a
    # move of one unit. Against a constraint the largest gains count most, and along a chain of
    # rows they add up, like the steps of a random walk.
    count, zero = max(sum(len(block.weight) for block, _, _ in kinks), 1), jnp.zeros_like(at.value)
    steepness = zero + total(b.weight * across(_lengths(b, j, units), lax.max) for b, j, _ in kinks)
    ties = (total(_from_ties(block, z) for block, _, z in kinks) + _TIED * steepness) / count
    slope = at.gradient
    for block, jacobian, z in kinks:
        dual = _centred(block, z, jnp.where(ties > 0, ties, 1))[1]
        slope += jacobian.back(block.gathered(jnp.where(block.live, dual, 0)), len(v))
    gains = (abs(slope) + model.constants.bending * units) * units
    gain = gains.sum() / max(count, len(v))
    if len(kinks) < len(each):
        rows = sum(z.shape[1] for b, j, z in each if b.weight is None and not isinstance(j, Picks))
        gain = gains.max() * (ratio(gains, gains.max()) ** 4).mean() ** 0.25 * max(rows, 1) ** 0.5
    mu = jnp.where(ties + gain > 0, ties + gain, 1)

    slacks, duals = [], []
    for block, jacobian, z in each:
        if block.weight is not None:
            slack, dual = _centred(block, z, mu)
        else:
            slack = _slack(model, block, z, _lengths(block, jacobian, units))
            dual = mu * block.cone.inverse(slack)
        slacks.append(jnp.where(block.live, slack, block.cone.unit(z)))
        duals.append(jnp.where(block.live, dual, block.cone.unit(z)))
    prices = [None if b.limits is None else jnp.zeros_like(b.limits[0]) for b in model.blocks]
    return Iterate(v, slacks, duals, prices), mu * jnp.maximum(model.count(v), len(v)) + steepness


def _from_ties(block: Block, z: Array) -> Array:
    """How far each flat kink is from a tie of all its pieces, in the units of f."""
    below = jnp.where(block.live, block.cone.largest(z, block.live)[None] - z, 0)
    return block.weight * across(below, lax.max)


def _centred(block: Block, z: Array, mu: Array) -> tuple[Array, Array]:
    """The slacks and the duals of flat kinks, near the central path's."""
    cone, e = block.cone, block.cone.unit(z)
    degree = across(jnp.where(block.live, e, 0))
    slack = e * (cone.largest(z, block.live) + ratio(mu * degree, block.weight, 1))[None] - z
    dual = cone.inverse(slack)
    return slack, dual * ratio(block.weight, across(jnp.where(block.live, e * dual, 0)))[None]


def _slack(model: Model, block: Block, z: Array, usual: Array) -> Array:
    inside = block.cone.least(-z)
    usual = jnp.where(usual > 0, usual, 1)[: len(inside)]
    lift = jnp.maximum(usual - inside, 0) + jnp.maximum(-inside, 0)
    # With its true slack a limit that holds goes on holding, and may bound the domain of f.
    if block.limits is not None and isinstance(block.jacobian, Picks):
        lift = jnp.where(inside > 0, 0, lift)
    elif block.limits is not None and model.curved:
        lift = jnp.where(inside > _CLEAR * usual, 0, lift)
    return block.cone.unit(z) * lift - z
