"""Newton's equations for the central path, and the predictor-corrector step of Mehrotra (1992).

Each block has a slack s and a dual y in its cone. With e for the cone's unit, the path is

    (1)  gradient + sum of J' y = 0
    (2)  z + s = 0,  or for flat kinks  z + s = t e  with any t, and  <e, y> = weight
    (3)  s o y = mu e.

An equality has no slack, and a dual of any sign, which is called its price.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import dot, ratio
from .._core.stored import stored
from .._model.gauge import FINE
from . import dense, equations, sparse
from .cones import across
from .equations import Coupling, Equations, Term
from .jacobians import Dense, Jacobian, Picks, Sparse
from .model import Block, Model, sizes, total

# A step goes between these shares of the way to the nearest boundary.
_TIMID, _BOLD = 0.9, 0.995
# A predictor that can go this share of its way is trusted for the second-order term.
_TRUSTED = 0.3
# Where f curves, a step may lose this share of its predicted gain to that.
_LOSS = 0.75
# Halving a step this often shortens it by more than the range of a raw column.
_HALVINGS = 100
# A sum is taken to be rounded by up to this many eps times the sizes of its terms.
ROUNDINGS = 64
# A row gives way by this many eps times its terms, so that rounding cannot close a gap between two.
_ROOM = 4
# An equality gives way by this share of its data's rounding, under a usual force.
_SOFTNESS = 0.01


@stored("variables slacks duals prices")
class Iterate(NamedTuple):
    variables: Array
    slacks: list[Array]  # the unit for a piece that is not live, and so are its duals
    duals: list[Array]
    prices: list[Any]  # None for a block without limits, and 0 but for the equalities


@stored("units variation")
class Scale(NamedTuple):
    """The sizes that the data suggest."""

    units: Array  # of each variable
    variation: Array  # of f


class Direction(NamedTuple):
    """The changes of the slacks and the duals are scaled by W, and add up to the aim of (3)."""

    variables: Array
    slacks: list[Array]
    duals: list[Array]
    prices: list[Array | None]


class Prediction(NamedTuple):
    """The direction to mu = 0, the shares of it that stay in the cones, and the gap there."""

    direction: Direction
    primal: Array
    dual: Array
    gap: Array


class Residuals(NamedTuple):
    """The residuals of the equations, or their changes with the data."""

    dual: Array  # (1)
    primal: list[Array]  # z + s
    weights: list[Array | None]  # weight - <e, y>
    misses: list[Array | None]  # of the equalities


def boldness(predicted: Prediction) -> Array:
    """A short predictor shows an iterate far from the path, which a bold step would make worse."""
    return _TIMID + (_BOLD - _TIMID) * jnp.minimum(predicted.primal, predicted.dual)


class Part:
    """One block at an iterate."""

    def __init__(self, block: Block, jacobian: Jacobian, s: Array, y: Array) -> None:
        self.block, self.jacobian, self.cone = block, jacobian, block.cone
        self.scaling, self.dual = block.cone.scaling(s, y, block.live), self.masked(y)
        self.lack = None
        if block.weight is not None:
            self.lack = block.weight - across(self.unit * y)
            self._along = self.scaling.over(block.cone.unit(s))
            self._relief = self._along * ratio(1.0, across(self._along**2))[None]
        # The response to a change of 1 in the argument, if that is a number.
        self._each = self.response(block.spread(jnp.ones_like(s[0]))) if block.signs else None

    @property
    def unit(self) -> Array:
        """Made at each use. Stored, it would cost a GPU kernels to pass it into the rare loops."""
        return self.masked(self.cone.unit(self.dual))

    def reduced(self, z: Array) -> Array:
        """The pieces of flat kinks, less the kinks' values. That saves the largest's digits."""
        if self.block.weight is None:
            return z
        return z - self.masked(self.unit * self.cone.largest(z, self.block.live)[None])

    def masked(self, a: Array) -> Array:
        return jnp.where(self.block.live, a, 0)

    def miss(self, z: Array) -> Array | None:
        """How far the equalities are above their limits."""
        equalities = self.block.equalities
        return None if equalities is None else jnp.where(equalities.mask, z[1], 0)

    def response(self, change: Array, aim: Array | float = 0.0, lack: Array | None = None) -> Array:
        """The scaled change of the duals, if z + s changes so. Flat kinks choose t to keep (2)."""
        found = aim + self.scaling.over(change)
        if self.block.weight is None:
            return found
        for _ in range(2):  # the first pass cancels nearly all digits of a kink's largest piece
            excess = across(self._along * found) - (0 if lack is None else lack)
            found -= self._relief * excess[None]
        return found

    def term(self) -> Term:
        """Its rows in the linear system."""
        if self._each is not None:
            return Term(self.jacobian, across(self._each**2), self.block.equalities)
        if isinstance(self.jacobian, Dense):  # whose rows become the responses to its columns
            respond = jax.vmap(lambda column: self.response(self.block.spread(column)).ravel())
            columns = respond(self.jacobian.columns)
            return Term(Dense(columns), jnp.ones_like(columns[0]))
        stiffness, direction = self.scaling.square()
        corner = jnp.ones_like(direction[0])
        if self.cone.is_polyhedral:  # a maximum, whose t is the further variable
            direction, corner = self.unit, 0 * corner
        elif self.block.weight is not None:  # a norm, whose t takes up its first row
            stiffness, direction = stiffness * (1 - self.unit), direction * (1 - self.unit)
        return Term(self.jacobian, stiffness.ravel(), coupling=Coupling(direction, corner))

    def answer(self, pull: Array) -> Array:
        """The scaled change of the duals that makes up this pull of its `term`."""
        if self._each is not None:
            return self._each * ratio(pull, across(self._each**2))[None]
        pull = self.block.spread(pull)
        return pull if isinstance(self.jacobian, Dense) else self.scaling.times(pull)

    def net(self, y: Array, price: Array | None) -> Array:
        """The multiplier of the argument."""
        return self.block.gathered(y) + (0 if price is None else price)

    def gross(self, y: Array, price: Array | None) -> Array:
        """The sum of the sizes of what makes up that multiplier."""
        found = across(y) if self.block.signs else abs(y).ravel()
        return found + (0 if price is None else abs(price))


class System:
    """The equations at an iterate, factored.

    Args:
        lenient: Whether the data are taken to be uncertain by their rounding, and not only by the
            method's own. None if these are the same.

    Attributes:
        gap: The sum of <s, y>, and `mu` its mean over the `count` of live pieces.
        reach: The size that all variables together suggest for each, whatever its own.
        work: How much f or a term of the Lagrangian changes when a variable moves by its reach.
        grain: The relative uncertainty of the data.
    """

    def __init__(self, model: Model, iterate: Iterate, scale: Scale, lenient: Any) -> None:
        self.model, self.iterate, self.scale, v = model, iterate, scale, iterate.variables
        self.at = at = model.expand(v)
        each = zip(model.blocks, at.jacobians, iterate.slacks, iterate.duals, strict=True)
        self.parts = parts = [Part(*block) for block in each]
        self.count, products = model.count(v), zip(parts, iterate.slacks, strict=True)
        self.gap = jnp.zeros((), v.dtype) + total(part.dual * s for part, s in products)
        self.mu = ratio(self.gap, self.count)

        eps = float(jnp.finfo(v.dtype).eps)
        self.grain = eps if lenient is None else jnp.where(lenient, model.problem.eps, eps)
        forces = self.forces([part.dual for part in parts], iterate.prices, at.jacobians)
        least = jnp.minimum(scale.units, 1)  # as the 1 in 1 + |f|
        self.reach = scale.units * jnp.exp(jnp.log((abs(v) + least) / scale.units).mean())
        kinks = [f for f, part in zip(forces, parts, strict=True) if part.block.weight is not None]
        strain = sum(map(abs, kinks), abs(at.gradient) + model.constants.bending * abs(v))
        self.work = (strain * self.reach).mean() + self.mu + FINE * jnp.minimum(scale.variation, 1)
        natural = self.work / self.reach**2

        pieces = zip(parts, at.pieces, iterate.slacks, strict=True)
        self.residuals = Residuals(
            sum(forces, at.gradient),
            [part.masked(part.reduced(z) + s - self._room(part)) for part, z, s in pieces],
            [part.lack for part in parts],
            [part.miss(z) for part, z in zip(parts, at.pieces, strict=True)],
        )
        self.smooth, self.hessian = model.curvature(v, [part.dual for part in parts])
        self.terms = [*(part.term() for part in parts), *self.smooth]
        if lenient is not None:  # a proximal term outweighs slopes that are only rounding
            usual = scale.variation / (len(v) * scale.units**2)
            tether = jnp.where(lenient, ROUNDINGS * self.grain * usual, 0)
            self.terms.append(Term(Picks(jnp.ones_like(v), None), tether))
        posed = Equations(self.terms, self.hessian, natural, _SOFTNESS * model.problem.eps)
        by_cholesky = functools.partial(dense.factor, valleys=model.problem.needs(True))
        self.factor = equations.factor(
            posed, sparse.factor if model.problem.sparse else by_cholesky
        )

    def _room(self, part: Part) -> Array | float:
        """Rounded limits may leave no point between them, so each row gives way by its rounding."""
        if part.block.weight is not None or (
            self.model.curved and isinstance(part.jacobian, Picks)
        ):
            return 0.0  # a bound may be that of the domain of f
        share = jnp.maximum(self.grain / 2, _ROOM * jnp.finfo(self.gap.dtype).eps)
        return share * part.unit * sizes(part.block, part.jacobian, self.extent)

    @property
    def extent(self) -> Array:
        return abs(self.iterate.variables) + self.reach

    def forces(
        self, duals: list[Array], prices: list[Any], jacobians: list[Jacobian]
    ) -> list[Array]:
        """Each block's J' y."""
        each = zip(self.parts, jacobians, duals, prices, strict=True)
        return [j.back(part.net(y, p), len(self.iterate.variables)) for part, j, y, p in each]

    def bent(self, step: Array) -> Array:
        """The product with the Hessian."""
        terms = (
            t.jacobian.back(t.stiffness * t.jacobian.times(step), len(step)) for t in self.smooth
        )
        return sum(
            terms, jnp.zeros_like(step) if self.hessian is None else self.hessian.times(step)
        )

    def lagrangian(self, at: Iterate) -> Array:
        """No feasible value is below it where (1) holds."""
        value, pieces = self.model.values(at.variables)
        for part, y, price, z in zip(self.parts, at.duals, at.prices, pieces, strict=True):
            value += total([part.masked(y * part.reduced(z))])
            value += 0 if (miss := part.miss(z)) is None else dot(price, miss)
        return value

    @property
    def is_concave(self) -> Array:
        """Whether a smooth term bends down, although nobody has promised that the sum does not."""
        found = jnp.asarray(False)
        promised = self.model.problem.convex and not self.model.lifted.gaps
        for _, weights, *_ in () if promised else self.smooth:
            found |= (weights < -(jnp.finfo(weights.dtype).eps ** 0.5) * abs(weights).max()).any()
        if isinstance(self.hessian, Sparse) and not promised:
            found |= ~sparse.is_semidefinite(self.hessian, self.reach)
        return found

    def direction(self, residuals: Residuals, aims: list[Array]) -> Direction:
        """What undoes the residuals, and changes s / W + W y by the aims."""
        each = zip(self.parts, residuals.primal, aims, residuals.weights, strict=True)
        fixed, force = [part.response(z, aim, w) for part, z, aim, w in each], residuals.dual
        for part, scaled in zip(self.parts, fixed, strict=True):
            force += part.jacobian.back(part.block.gathered(part.scaling.over(scaled)), len(force))
        return self._solved(force, residuals.misses, fixed, aims)

    def correction(self, slope: Array) -> Direction:
        """What undoes this residual of (1), and changes neither the other residuals nor s o y."""
        zeros = [jnp.zeros_like(part.dual) for part in self.parts]
        return self._solved(slope, [None] * len(zeros), zeros, zeros)

    def _solved(self, force: Array, misses: list[Any], fixed: list[Array], aims: Any) -> Direction:
        step, pulls = self.factor.solve(force, misses + [None] * (len(self.terms) - len(misses)))
        duals, prices = [], []
        for part, scaled, pull, old in zip(
            self.parts, fixed, pulls, self.iterate.prices, strict=False
        ):
            duals.append(scaled + part.answer(pull))
            equalities = part.block.equalities
            prices.append(old if equalities is None else jnp.where(equalities.mask, pull, 0))
        return Direction(step, jax.tree.map(jnp.subtract, aims, duals), duals, prices)

    def predictor(self) -> Prediction:
        found = self.direction(self.residuals, [-part.scaling.point for part in self.parts])
        primal, dual = (jnp.minimum(share, 1) for share in self._shares(found))
        each = zip(self.parts, found.slacks, found.duals, strict=True)
        gap = total(
            (p.scaling.point + primal * s) * (p.scaling.point + dual * y) for p, s, y in each
        )
        return Prediction(found, primal, dual, jnp.abs(gap).astype(primal.dtype))

    def corrector(self, predicted: Prediction, least: Array, whole: Array) -> Direction:
        """The direction to a mu that suits the predictor's progress, but is at least `least`.

        Unless it undoes the `whole` residuals, they fall in step with mu. If they fell faster, the
        duals would run away where the rows leave no interior, and the variables where the duals
        have none (Mizuno, Todd and Ye 1995).
        """
        wanted = jnp.minimum(ratio(predicted.gap, self.gap), 1) ** 3 * self.mu
        # The second-order term is that of the whole predictor, and misleads far short of that.
        trust = jnp.where(least > wanted, jnp.maximum(1 - ratio(least, self.mu), 0), 1) ** 2
        trust *= jnp.minimum(jnp.minimum(predicted.primal, predicted.dual) / _TRUSTED, 1)
        mu, (_, slacks, duals, _), aims = jnp.maximum(wanted, least), predicted.direction, []
        for part, s, y in zip(self.parts, slacks, duals, strict=True):
            target = mu * part.cone.unit(s) - trust * part.cone.product(s, y)
            aims.append(part.scaling.quotient(target) - part.scaling.point)
        share = jnp.where(whole, 1, 1 - ratio(wanted, self.mu))
        return self.direction(jax.tree.map(lambda a: share * a, self.residuals), aims)

    def _shares(self, direction: Direction) -> tuple[Array, Array]:
        """How far the primal and the dual direction can go. They part only in a linear problem."""

        def pace(steps: list[Array]) -> Array:
            paces = [p.scaling.pace(d) for p, d in zip(self.parts, steps, strict=True)]
            return jnp.stack([jnp.zeros_like(self.gap), *paces]).max()

        primal, dual = (1 / jnp.abs(pace(steps)) for steps in (direction.slacks, direction.duals))
        both = jnp.minimum(primal, dual)
        linear = self.model.lifted.degree == 1 and all(p.cone.is_polyhedral for p in self.parts)
        return (primal, dual) if linear else (both, both)

    def advanced(
        self, direction: Direction, boldness: Array | float
    ) -> tuple[Iterate, Array, Array]:
        """The next iterate, the share of the direction taken, and whether NaN limited that."""
        primal, dual = (jnp.minimum(boldness * a, 1) for a in self._shares(direction))
        blocked = jnp.asarray(False)
        if self.model.curved:
            primal, blocked = self._backtracked(direction, primal)
            dual = primal
        return self.moved(self.iterate, direction, primal, dual), jnp.maximum(primal, dual), blocked

    def moved(self, start: Iterate, direction: Direction, primal: Any, dual: Any) -> Iterate:
        v, slacks, duals, prices = start
        each = list(zip(self.parts, slacks, duals, direction.slacks, direction.duals, strict=True))
        return Iterate(
            v + primal * direction.variables,
            [s + primal * part.scaling.times(ds) for part, s, _, ds, _ in each],
            [y + dual * part.scaling.over(dy) for part, _, y, _, dy in each],
            jax.tree.map(lambda price, change: price + dual * change, prices, direction.prices),
        )

    def _backtracked(self, direction: Direction, share: Array) -> tuple[Array, Array]:
        """Armijo's rule on the Lagrangian, whose excess over its tangent must repay the step."""
        v, step, at = self.iterate.variables, direction.variables, self.at
        start, slope = self.lagrangian(self.iterate), dot(self.residuals.dual, step)
        energy = dot(step, self.bent(step)) + total(s * s for s in direction.slacks)
        energy, eps = jnp.maximum(energy, -slope), jnp.finfo(v.dtype).eps
        noise = ROUNDINGS * eps * (jnp.abs(at.value) + dot(abs(at.gradient), abs(v)))

        def tried(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            share, _, blocked, tries = carry
            value = self.lagrangian(self.iterate._replace(variables=v + share * step))
            good = jnp.abs(value - start - share * slope) <= _LOSS * share * energy + noise
            blocked = jnp.where(good, blocked, ~jnp.isfinite(value))
            return jnp.where(good, share, share / 2), good, blocked, tries + 1

        no = jnp.asarray(False)
        first: tuple[Array, ...] = share, ~self.model.problem.needs(~no), no, jnp.int32(0)
        found = lax.while_loop(lambda carry: ~carry[1] & (carry[3] < _HALVINGS), tried, first)
        return found[0], found[2]
