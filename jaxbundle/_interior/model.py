"""The lifted problem in arrays:

    minimize  s(v) + sum of weight * largest(z(v)) over the flat kinks
    so that   -z(v) is in its cone, for each other block.

Here s is smooth, and v holds x and the variables of nested kinks.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arrays import counter, diagonal, indicator
from .._core.problem import Problem
from . import dense, equations, jacobians
from .cones import Lorentz, Orthant, across
from .equations import Equalities, Term
from .jacobians import Dense, Jacobian, Picks
from .lifting import Group, Lifted

# Modelling languages write a missing limit as this number.
_INFINITE = 1e20
_SIGNS = {"hinge": (1, 0), "inequality": (1,), "range": (-1, 1)}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """Many cones of one kind. Their pieces z are an argument u, or `signs` times u plus constants.

    So a hinge has the signs (1, 0), and a row with two limits has (-1, 1) and one row of Jacobian.
    """

    cone: Orthant = dataclasses.field(metadata={"static": True})
    signs: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    jacobian: Any  # of u; None where it changes from point to point
    live: Array  # false for a piece that is infinitely far, has no weight, or is an equality's
    weight: Any = None  # of flat kinks
    limits: Array | None = None  # of rows with two sides, whose pieces are signs * J v - limits
    equalities: Equalities | None = None

    @property
    def counted(self) -> Array:
        """The pieces that are live, or belong to an equality."""
        return self.live if self.equalities is None else self.live | self.equalities.mask[None]

    def spread(self, u: Array) -> Array:
        """The change of the pieces for this change of the argument."""
        if not self.signs:
            return u.reshape(self.live.shape)
        return np.asarray(self.signs, u.dtype)[:, None] * u[None]

    def pieces(self, u: Array) -> Array:
        z = self.spread(u)
        return jnp.where(self.counted, z if self.limits is None else z - self.limits, 0)

    def gathered(self, y: Array) -> Array:
        """The transpose of `spread`."""
        if not self.signs:
            return y.ravel()
        return across(np.asarray(self.signs, y.dtype)[:, None] * y)


class Constants(NamedTuple):
    """What does not change in a solve."""

    blocks: list[Block]  # of the groups, then of the linear constraints, then of the bounds
    inner: list[Jacobian]  # of the values in which the Hessian is diagonal
    curvature: "Curvature | None"  # if it is constant
    bending: Array  # the diagonal of that Hessian, or zeros
    convex: Array  # false if a weight or that curvature says otherwise
    convex_constraints: Array  # proved for these data
    crossed: Array  # a limit is infinite on the wrong side


class Curvature(NamedTuple):
    """The Hessian of the Lagrangian: a diagonal in each of the inner values, or else a matrix."""

    weights: list[Array]
    matrix: Jacobian | None


class Expansion(NamedTuple):
    """The problem around one point."""

    value: Array  # of the objective
    gradient: Array  # of s
    pieces: list[Array]
    jacobians: list[Jacobian]


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    problem: Problem
    lifted: Lifted
    data: list[Any]
    constants: Constants
    seeking: Any = None  # if true, only the blocks with limits are seen, and the objective is 0

    def without_objective(self, seeking: Array) -> "Model":
        blocks = [
            b if b.limits is not None else dataclasses.replace(b, live=b.live & ~seeking)
            for b in self.blocks
        ]
        constants = self.constants._replace(blocks=blocks)
        return dataclasses.replace(self, constants=constants, seeking=seeking)

    def unless_seeking(self, tree: Any) -> Any:
        if self.seeking is None:
            return tree
        return jax.tree.map(lambda a: jnp.where(self.seeking, jnp.zeros_like(a), a), tree)

    @property
    def blocks(self) -> list[Block]:
        return self.constants.blocks

    @property
    def curved(self) -> bool:
        """Whether Newton's equations are inexact for more reasons than the cones."""
        return self.lifted.degree > 2

    def count(self, like: Array) -> Array:
        """The number of live pieces, with one for each norm."""
        ones = (b.cone.unit(indicator(b.live, like)) * b.live for b in self.blocks)
        return jnp.zeros((), like.dtype) + total(ones)

    def values(self, v: Array) -> tuple[Array, list[Array]]:
        """The objective and the pieces."""
        value, arguments, *_ = self.lifted(self.data, v)
        pieces = [
            block.pieces(arguments[k] if block.limits is None else block.jacobian.times(v))
            for k, block in enumerate(self.blocks)
        ]
        return self.unless_seeking(value), pieces

    def expand(self, v: Array) -> Expansion:
        (value, pieces), gradient = jax.value_and_grad(self.values, has_aux=True)(v)
        found = [
            block.jacobian or group_jacobian(self.lifted, self.data, v, place, self.problem.sparse)
            for place, block in enumerate(self.blocks)
        ]
        if self.seeking is not None:  # where f is not defined, neither are they
            found = [b.jacobian or _finite(j) for b, j in zip(self.blocks, found, strict=True)]
        return Expansion(value, self.unless_seeking(gradient), pieces, found)

    def curvature(self, v: Array, duals: list[Array]) -> tuple[list[Term], Jacobian | None]:
        """The Hessian of the Lagrangian, as terms of Newton's equations and as a matrix."""
        found = self.constants.curvature
        if found is None:
            weights = [b.gathered(y) for b, y in zip(self.blocks, duals, strict=True)]
            found = curvature_at(
                self.lifted, self.data, v, weights, self.problem.sparse, self.seeking
            )
        return [*map(Term, self.constants.inner, found.weights)], found.matrix


def _finite(jacobian: Jacobian) -> Jacobian:
    if not isinstance(jacobian, Dense):
        return jacobian
    return Dense(jnp.where(jnp.isfinite(jacobian.columns), jacobian.columns, 0))


def bending(terms: list[Term], matrix: Jacobian | None, like: Array) -> Array:
    """The diagonal of a Hessian. Of a sparse matrix it takes the lengths of the rows instead."""
    found = equations.diagonal(terms, like)
    if isinstance(matrix, Dense):
        return found + diagonal(matrix.columns)
    return found if matrix is None else found + jnp.sqrt(matrix.sizes(2).times(0 * like + 1))


def group_jacobian(lifted: Lifted, data: list[Any], v: Array, place: int, sparse: bool) -> Jacobian:
    group = list(lifted.groups)[place]

    def argument(v: Array) -> Array:
        u = lifted(data, v).arguments[place]
        return u[1] if group.kind == "range" else u

    return jacobians.of_function(argument, v, group.picks, sparse)


def inner_jacobian(
    lifted: Lifted, data: list[Any], v: Array, picks: bool, sparse: bool
) -> Jacobian:
    return jacobians.of_function(lambda v: lifted(data, v).inner[picks], v, picks, sparse)


def curvature_at(
    lifted: Lifted,
    data: list[Any],
    v: Array,
    weights: list[Array],
    sparse: bool,
    seeking: Array | None = None,
) -> Curvature:
    def lagrangian(v: Array, shifts: list[Array] | None = None) -> Array:
        value, arguments, *_ = lifted(data, v, shifts=shifts)
        for group, u, weight in zip(lifted.groups, arguments, weights, strict=False):
            value += 0 if group.affine else jnp.where(weight == 0, 0, weight * u.ravel()).sum()
        return value

    def seen(a: Array) -> Array:
        return a if seeking is None else jnp.where(seeking, 0, a)

    if lifted.structure.coupled:
        slope = jax.grad(lagrangian)
        return Curvature([], jacobians.of_function(lambda v: seen(slope(v)), v, False, sparse))
    inner = lifted.structure.inner.values()
    zeros = [jnp.zeros(sum(value.aval.size for value in values), v.dtype) for values in inner]
    if not zeros:
        return Curvature([], None)
    slopes = jax.grad(functools.partial(lagrangian, v))
    diagonals = jax.jvp(slopes, (zeros,), ([zero + 1 for zero in zeros],))[1]
    # A power such as |z| ** 1.5 has no second derivative at 0.
    return Curvature([seen(jnp.where(jnp.isfinite(d), d, 0)) for d in diagonals], None)


def weights(lifted: Lifted, data: list[Any], v: Array) -> dict[Group, Array]:
    """The factor with which each flat kink enters the objective."""
    zeros = {g: jnp.zeros(lifted.count(g), v.dtype) for g in lifted.groups if g.flat}
    return jax.grad(lambda added: lifted(data, v, added).value)(zeros)


def constants(problem: Problem, lifted: Lifted, data: list[Any], real: Any) -> Constants:
    """They are read at 0, in the precision `real`, and so do not depend on x0."""
    v = jnp.zeros(lifted.size, real)
    arguments, masked = lifted(data, v).arguments, lifted.masked(data, real)
    blocks, found, convex = [], weights(lifted, data, v), lifted.pieces_meet(data)
    for place, group in enumerate(lifted.groups):
        jacobian = group_jacobian(lifted, data, v, place, problem.sparse) if group.affine else None
        if group.kind == "range":
            below, above = arguments[place]
            blocks.append(_limited(problem, jacobian, below, -above, problem.equalities[1]))
        else:
            blocks.append(_kinked(group, jacobian, ~masked[place], found.get(group)))
            convex &= (found[group] >= 0).all() if group.flat else True
    if problem.ranges is not None:
        matrix, lower, upper = problem.ranges
        rows = jacobians.of_matrix(matrix, v, problem.sparse)
        limits = lower.astype(real), upper.astype(real)
        blocks.append(_limited(problem, rows, *limits, problem.equalities[0]))
    if problem.box is not None:
        limits = problem.box.lower.astype(real), problem.box.upper.astype(real)
        blocks.append(_limited(problem, Picks(jnp.ones(problem.size, real), None), *limits, len(v)))

    inner = [inner_jacobian(lifted, data, v, k, problem.sparse) for k in lifted.structure.inner]
    crossed = jnp.array(
        [jnp.isneginf(b.limits).any() for b in blocks if b.limits is not None], bool
    )
    proved = lifted.proves_convex_constraints(data)
    fixed = Constants(blocks, inner, None, v, convex, proved, crossed.any())
    if lifted.degree > 2:
        return fixed
    curvature = curvature_at(lifted, data, v, [], problem.sparse)
    if isinstance(curvature.matrix, Dense) and not problem.convex:
        convex &= dense.is_semidefinite(curvature.matrix.columns)
    bent = bending([*map(Term, fixed.inner, curvature.weights)], curvature.matrix, v)
    return fixed._replace(curvature=curvature, bending=jnp.abs(bent), convex=convex)


def _kinked(group: Group, jacobian: Any, live: Array, weight: Array | None) -> Block:
    """The block of a group of kinks or inequalities. Missing data have no weight."""
    signs, cone = _SIGNS.get(group.kind, ()), Lorentz() if group.kind == "norm" else Orthant()
    if weight is not None:
        live &= (weight > 0) if signs else (weight > 0)[None]
    live = jnp.broadcast_to(live, (len(signs), len(live))) if signs else live
    return Block(cone, signs, jacobian, live, weight)


def _limited(problem: Problem, jacobian: Any, lower: Array, upper: Array, most: int) -> Block:
    """The block of rows with two limits, of which at `most` so many are equalities."""
    sides = jnp.stack([-lower, upper])
    finite = ~(sides >= _INFINITE)
    block = Block(Orthant(), _SIGNS["range"], jacobian, finite, None, jnp.where(finite, sides, 0))
    if not most:
        return block
    equal = (lower == upper) & finite.all(0)
    chosen = None if problem.sparse or most >= len(equal) else _first(equal, most, lower)
    return dataclasses.replace(
        block, live=finite & ~equal[None], equalities=Equalities(equal, chosen)
    )


def _first(mask: Array, count: int, like: Array) -> Array:
    """The matrix whose columns pick the first `count` entries of the mask."""
    # `cumsum` would keep a small solve from being one kernel.
    ranks = lax.scan(lambda rank, flag: (rank + counter(flag), rank), counter(), mask)[1]
    return indicator(mask[:, None] & (ranks[:, None] == lax.iota(jnp.int32, count)[None]), like)


def shapes(problem: Problem, lifted: Lifted) -> list[tuple[int, int]]:
    """The shapes of the pieces of each block."""
    found = [(len(_SIGNS.get(g.kind, ())) or g.components, lifted.count(g)) for g in lifted.groups]
    rows = [] if problem.ranges is None else [(2, len(problem.ranges.lower))]
    return found + rows + [(2, problem.size)] * (problem.box is not None)


def sizes(block: Block, jacobian: Jacobian, v: Array) -> Array:
    """For each piece, the sum of the sizes of the terms in v that make it."""
    return jnp.abs(block.spread(jacobian.sizes().times(jnp.abs(v))))


def total(terms: Any) -> Any:
    """The sum of all entries of several arrays."""
    return sum((across(term) if term.ndim == 2 else term).sum() for term in terms)
