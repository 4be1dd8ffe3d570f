"""Newton's equations for the central path, and the predictor-corrector step of Mehrotra (1992).

Each block has a slack s and a dual y in its cone. With e for the cone's unit, the path is

    (1)  gradient + sum of J' y = 0
    (2)  z + s = 0,  or for flat kinks  z + s = t e  with any t, and  <e, y> = weight
    (3)  s o y = mu e.

An equality has no slack, and a dual of any sign. It enters the matrix as a very stiff spring, by
the proximal method of multipliers (Rockafellar 1976), so redundant ones do no harm.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import dot, ratio
from .._core.stored import stored
from . import matrices
from .cones import Orthant, across
from .matrices import Dense, Jacobian, Picks
from .model import Block, Model, diagonal_of, sizes, total

# A step goes this share of the way to the nearest boundary.
_TO_BOUNDARY = 0.995
# A predictor that can go this share of its way is trusted for the second-order term.
_TRUSTED = 0.3
# An equality is this many times as stiff as its variables are on average.
_STIFFER = 100
# Where f curves, a step may lose this share of its predicted gain to that.
_LOSS = 0.75
# Halving a step this often shortens it by more than the range of a raw column.
_HALVINGS = 100


@stored("variables slacks duals equalities")
class Iterate(NamedTuple):
    variables: Array
    slacks: list[Array]  # the unit for a piece that is not live, and so are its duals
    duals: list[Array]
    equalities: list[Array]  # their duals, for each block of limits; 0 in other rows


class Direction(NamedTuple):
    """The changes of the slacks and the duals are scaled by W, and add up to the aim of (3)."""

    variables: Array
    slacks: list[Array]
    duals: list[Array]
    equalities: list[Array]


class Prediction(NamedTuple):
    """The direction to mu = 0, the shares of it that stay in the cones, and the gap there."""

    direction: Direction
    primal: Array
    dual: Array
    gap: Array


class Residuals(NamedTuple):
    """Of the equations, or their changes with the data."""

    dual: Array  # (1)
    primal: list[Array]  # z + s
    weights: list[Array | None]  # weight - <e, y>
    equalities: list[Array]


class Part:
    """One block at an iterate."""

    def __init__(self, block: Block, jacobian: Jacobian, z: Array, s: Array, y: Array) -> None:
        self.block, self.jacobian, self.cone = block, jacobian, block.cone
        self.scaling, self.dual = block.cone.scaling(s, y, block.live), self.masked(y)
        self.unit, self.lack = self.masked(block.cone.unit(s)), None
        if block.weight is not None:
            self.lack = block.weight - across(self.unit * y)
            self._along = self.scaling.over(block.cone.unit(s))
            self._relief = self._along * ratio(1.0, across(self._along**2))[None]
        self.residual = self.masked(self.reduced(z) + s)
        # The response to a change of 1 in the argument, if that is a number.
        self._each = self.response(block.spread(jnp.ones_like(s[0]))) if block.signs else None

    def reduced(self, z: Array) -> Array:
        """The pieces of flat kinks, less the kinks' values. That saves the largest's digits."""
        if self.block.weight is None:
            return z
        return z - self.masked(self.unit * self.cone.largest(z, self.block.live)[None])

    def masked(self, a: Array) -> Array:
        return jnp.where(self.block.live, a, 0)

    def response(self, change: Array, aim: Array | float = 0.0, lack: Array | None = None) -> Array:
        """The scaled change of the duals, if z + s changes so. Flat kinks choose t to keep (2)."""
        found = aim + self.scaling.over(change)
        if self.block.weight is None:
            return found
        for _ in range(2):  # the first pass cancels nearly all digits of a kink's largest piece
            excess = across(self._along * found) - (0 if lack is None else lack)
            found -= self._relief * excess[None]
        return found

    def answer(self, u: Array) -> Array:
        """The response to this change of the argument."""
        return self.response(self.block.spread(u)) if self._each is None else self._each * u[None]

    def term(self) -> tuple[Jacobian, Array]:
        """Its part of the Newton matrix. For a maximum that is a covariance of the gradients."""
        if self._each is not None:
            return self.jacobian, across(self._each**2)
        columns = jax.vmap(lambda column: self.answer(column).ravel())(self.jacobian[0])
        return Dense(columns), jnp.ones_like(columns[0])

    def force(self, y: Array, size: int) -> Array:
        return self.jacobian.back(self.block.gathered(y), size)


class Leeway(NamedTuple):
    """What is granted to the rounding of the data, once an attempt without it has failed."""

    give: Array  # the rows are widened by this share of their size
    tether: Array | None  # a proximal term's stiffness, which outweighs slopes that are rounding
    anchor: Array  # and its centre


class System:
    """The equations at an iterate, factored.

    Attributes:
        gap: The sum of <s, y>, and `mu` its mean over the `count` of live pieces.
    """

    def __init__(self, model: Model, iterate: Iterate, units: Array, leeway: Leeway) -> None:
        self.model, self.iterate, v = model, iterate, iterate.variables
        self.at, self.leeway, first = model.expand(v), leeway, len(model.lifted.groups)
        self.limits = limits = model.limits
        pieces = self.widened(self.at.pieces)
        each = zip(model.blocks, self.at.jacobians, pieces, *iterate[1:3], strict=True)
        self.parts = parts = [Part(*block) for block in each]
        self.count, products = model.constants.pieces, zip(parts, iterate.slacks, strict=True)
        self.gap = jnp.zeros((), v.dtype) + total(part.dual * s for part, s in products)
        self.mu = ratio(self.gap, self.count)

        forces, misses = [part.force(part.dual, len(v)) for part in parts], []
        for place, (block, y) in enumerate(zip(limits, iterate.equalities, strict=True), first):
            miss = block.miss(v)
            forces[place] += block.jacobian.back(y, len(v))
            # Rounded data may make redundant equalities contradict each other by this much.
            rounding = model.problem.eps * sizes(block, block.jacobian, v)[1]
            misses.append(jnp.where(jnp.abs(miss) > rounding, miss, 0))
        primal, lacks = [part.residual for part in parts], [part.lack for part in parts]
        forces.append(self.pull(v - leeway.anchor))
        self.residuals = Residuals(sum(forces, self.at.gradient), primal, lacks, misses)

        self.smooth, self.hessian = model.curvature(v, [part.dual for part in parts])
        terms = [*(part.term() for part in parts), *self.smooth]
        if leeway.tether is not None:
            terms.append((Picks(jnp.ones_like(v), None), leeway.tether))
        self._terms = list(terms)
        self._springs = [self._stiffness(block, jnp.abs(v) + units) for block in limits]
        for place, spring in enumerate(self._springs, first):
            terms[place] = terms[place][0], terms[place][1] + spring
        factor = matrices.factor(terms, self.hessian, v)
        self.solve, self.singular, self.whole_diagonal, self.hidden = factor

    @property
    def tethered(self) -> Array:
        return jnp.asarray(self.leeway.tether is not None and self.leeway.tether.any())

    def pull(self, step: Array) -> Array:
        return 0 * step if self.leeway.tether is None else self.leeway.tether * step

    def diagonal(self) -> Array:
        """Of the matrix without the equalities."""
        if not self.limits:
            return self.whole_diagonal
        return diagonal_of(self._terms, self.hessian, self.iterate.variables)

    def lagrangian(self, at: Iterate) -> Array:
        """No feasible value is below it where (1) holds."""
        value, pieces = self.model.values(at.variables)
        for part, y, z in zip(self.parts, at.duals, self.widened(pieces), strict=True):
            value += total([part.masked(y * part.reduced(z))])
        for block, y in zip(self.limits, at.equalities, strict=True):
            value += dot(y, block.miss(at.variables))
        return value

    def widened(self, pieces: list[Array]) -> list[Array]:
        if self.model.problem.rows is None:
            return pieces
        rows, place = self.limits[0], len(self.model.lifted.groups)
        room = self.leeway.give * sizes(rows, rows.jacobian, self.iterate.variables)
        return [z - room if k == place else z for k, z in enumerate(pieces)]

    def _stiffness(self, block: Block, reach: Array) -> Array:
        """Of each equality: so far above that of its softest variable that two solves meet it."""
        squares, usual = block.jacobian.mapped(jnp.square), self.diagonal() * reach**2
        usual += self.mu + self.model.problem.eps * usual.mean() + (usual.sum() == 0)
        mean = ratio(squares.times((usual + usual.mean()) * reach**2), squares.times(reach**2) ** 2)
        softest = ratio(1.0, squares.times(reach**2 / usual))
        return jnp.where(block.equal, _STIFFER * mean + self.model.problem.eps**-0.45 * softest, 0)

    @property
    def is_concave(self) -> Array:
        """Whether a smooth term bends down, although nobody has promised that the sum does not."""
        found = jnp.asarray(False)
        promised = self.model.problem.convex and not self.model.lifted.gaps
        for _, weights in () if promised else self.smooth:
            found |= (weights < -(jnp.finfo(weights.dtype).eps ** 0.5) * abs(weights).max()).any()
        return found

    def _times(self, terms: Sequence[tuple[Jacobian, Array]], step: Array) -> Array:
        """The product with the Hessian and these terms of the matrix."""
        start = jnp.zeros_like(step) if self.hessian is None else dot(self.hessian, step)
        return sum((j.back(w * j.times(step), len(step)) for j, w in terms), start)

    def direction(self, residuals: Residuals, aims: list[Array]) -> Direction:
        """What undoes the residuals, and changes s / W + W y by the aims."""
        each = zip(self.parts, residuals.primal, aims, residuals.weights, strict=True)
        fixed, force = [part.response(z, aim, w) for part, z, aim, w in each], residuals.dual
        for part, scaled in zip(self.parts, fixed, strict=True):
            force += part.force(part.scaling.over(scaled), len(force))

        def pushed(force: Array, duals: list[Array]) -> Array:
            for block, y in zip(self.limits, duals, strict=True):
                force += block.jacobian.back(y, len(force))
            return -self.solve(force)

        springs = list(zip(self.limits, self._springs, residuals.equalities, strict=True))
        step = pushed(force, [k * miss for _, k, miss in springs])
        equalities = [k * (miss + block.jacobian.times(step)) for block, k, miss in springs]
        if self.model.has_equalities:  # a second proximal step, which also refines the first
            second = pushed(force + self._times(self._terms, step), [2 * y for y in equalities])
            pulls = [k * block.jacobian.times(second) for block, k, _ in springs]
            equalities = [2 * y + more for y, more in zip(equalities, pulls, strict=True)]
            step += second
        duals = [
            scaled + part.answer(part.jacobian.times(step))
            for part, scaled in zip(self.parts, fixed, strict=True)
        ]
        return Direction(step, jax.tree.map(jnp.subtract, aims, duals), duals, equalities)

    def response(self, change: Residuals) -> Direction:
        """The direction that keeps s o y. Near the end of the path the stiff pieces drown the
        others in the matrix, so a second solve corrects the variables by what is left of (1).
        """
        aims = [jnp.zeros_like(y) for y in self.iterate.duals]
        first = step, _, duals, equalities = self.direction(change, aims)
        left, size = change.dual + self._times(self.smooth, step) + self.pull(step), len(step)
        for part, y in zip(self.parts, duals, strict=True):
            left += part.force(part.scaling.over(y), size)
        for block, y in zip(self.limits, equalities, strict=True):
            left += block.jacobian.back(y, size)
        second = self.direction(jax.tree.map(jnp.zeros_like, change)._replace(dual=left), aims)
        return first._replace(variables=step + second.variables)

    def predictor(self) -> Prediction:
        found = self.direction(self.residuals, [-part.scaling.point for part in self.parts])
        primal, dual = (jnp.minimum(share, 1) for share in self._shares(found))
        each = zip(self.parts, found.slacks, found.duals, strict=True)
        gap = total(
            (p.scaling.point + primal * s) * (p.scaling.point + dual * y) for p, s, y in each
        )
        return Prediction(found, primal, dual, jnp.abs(gap).astype(primal.dtype))

    def corrector(self, predicted: Prediction, least: Array) -> Direction:
        """The direction to a mu that suits the predictor's progress, but is at least `least`."""
        wanted = jnp.minimum(ratio(predicted.gap, self.gap), 1) ** 3 * self.mu
        # The second-order term is that of the whole predictor, and misleads far short of that.
        trust = jnp.where(least > wanted, jnp.maximum(1 - ratio(least, self.mu), 0), 1) ** 2
        trust *= jnp.minimum(jnp.minimum(predicted.primal, predicted.dual) / _TRUSTED, 1)
        mu, (_, slacks, duals, _), aims = jnp.maximum(wanted, least), predicted.direction, []
        for part, s, y in zip(self.parts, slacks, duals, strict=True):
            target = mu * part.cone.unit(s) - trust * part.cone.product(s, y)
            aims.append(part.scaling.quotient(target) - part.scaling.point)
        return self.direction(self.residuals, aims)

    def _shares(self, direction: Direction) -> tuple[Array, Array]:
        """How far the primal and the dual direction can go. They part only in a linear problem."""

        def pace(steps: list[Array]) -> Array:
            paces = [p.scaling.pace(d) for p, d in zip(self.parts, steps, strict=True)]
            return jnp.stack([jnp.zeros_like(self.gap), *paces]).max()

        primal, dual = (1 / jnp.abs(pace(steps)) for steps in (direction.slacks, direction.duals))
        both = jnp.minimum(primal, dual)
        linear = self.model.lifted.degree == 1 and all(p.cone == Orthant() for p in self.parts)
        return (primal, dual) if linear else (both, both)

    def advanced(
        self, direction: Direction, boldness: float = _TO_BOUNDARY
    ) -> tuple[Iterate, Array, Array]:
        """The next iterate, the share of the direction taken, and whether NaN limited that."""
        primal, dual = (jnp.minimum(boldness * a, 1) for a in self._shares(direction))
        blocked = jnp.asarray(False)
        if self.model.curved:
            primal, blocked = self._backtracked(direction, primal)
            dual = primal
        return self.moved(direction, primal, dual), jnp.minimum(primal, dual), blocked

    def moved(self, direction: Direction, primal: Array, dual: Array) -> Iterate:
        v, slacks, duals, equalities = self.iterate
        each = list(zip(self.parts, slacks, duals, direction.slacks, direction.duals, strict=True))
        return Iterate(
            v + primal * direction.variables,
            [s + primal * part.scaling.times(ds) for part, s, _, ds, _ in each],
            [y + dual * part.scaling.over(dy) for part, _, y, _, dy in each],
            [y + dual * dy for y, dy in zip(equalities, direction.equalities, strict=True)],
        )

    def _backtracked(self, direction: Direction, share: Array) -> tuple[Array, Array]:
        """Armijo's rule on the Lagrangian, whose excess over its tangent must repay the step."""
        v, step, at = self.iterate.variables, direction.variables, self.at
        start, slope = self.lagrangian(self.iterate), dot(self.residuals.dual, step)
        energy = total(w * j.times(step) ** 2 for j, w in self.smooth)
        energy += 0 if self.hessian is None else dot(step, dot(self.hessian, step))
        energy = jnp.maximum(energy + total(s * s for s in direction.slacks), -slope)
        noise = 64 * jnp.finfo(v.dtype).eps * (jnp.abs(at.value) + dot(abs(at.gradient), abs(v)))

        def tried(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            share, _, blocked, tries = carry
            value = self.lagrangian(self.iterate._replace(variables=v + share * step))
            good = jnp.abs(value - start - share * slope) <= _LOSS * share * energy + noise
            blocked = jnp.where(good, blocked, ~jnp.isfinite(value))
            return jnp.where(good, share, share / 2), good, blocked, tries + 1

        no = jnp.asarray(False)
        first: tuple[Array, ...] = share, no, no, jnp.int32(0)
        found = lax.while_loop(lambda carry: ~carry[1] & (carry[3] < _HALVINGS), tried, first)
        return found[0], found[2]
