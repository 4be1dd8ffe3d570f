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
from jax import Array

from .._core.arrays import diagonal
from .._core.problem import Problem
from . import matrices
from .cones import Lorentz, Orthant, across
from .lifting import Group, Lifted
from .matrices import Dense, Jacobian, Picks

# Modelling languages write a missing limit as this number.
_INFINITE = 1e20


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """Many cones of one kind. Their pieces z are an argument u, or `signs` times u less `limits`.

    So a hinge has the signs (1, 0), and a row with two limits has (-1, 1) and one row of Jacobian.
    """

    cone: Orthant = dataclasses.field(metadata={"static": True})
    signs: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    jacobian: Any  # of u; None where it changes from point to point
    live: Array  # false for a piece that is infinitely far, or has no weight
    weight: Array | None = None  # of flat kinks
    limits: Array | None = None
    equal: Any = None  # with limits, the rows that are equalities; their pieces are not live

    def miss(self, v: Array, lower: Array | None = None) -> Array:
        """How far the equalities are above their upper limits, or above the `lower` ones."""
        assert self.limits is not None
        level = (
            self.limits[1] if lower is None else jnp.where(lower, -self.limits[0], self.limits[1])
        )
        return jnp.where(self.equal, self.jacobian.times(v) - level, 0)

    def spread(self, u: Array) -> Array:
        """The change of the pieces for this change of the argument."""
        if not self.signs:
            return u.reshape(self.live.shape)
        return np.asarray(self.signs, u.dtype)[:, None] * u[None]

    def pieces(self, u: Array) -> Array:
        z = self.spread(u)
        return jnp.where(self.live, z if self.limits is None else z - self.limits, 0)

    def gathered(self, y: Array) -> Array:
        """The transpose of `spread`."""
        if not self.signs:
            return y.ravel()
        return across(np.asarray(self.signs, y.dtype)[:, None] * y)


class Constants(NamedTuple):
    """What does not change in a solve."""

    blocks: list[Block]  # of the groups, then of the linear constraints, then of the bounds
    inner: list[Jacobian]  # of the values in which the Hessian is diagonal
    curvature: Any  # if it is constant
    pieces: Array  # the number of live ones, with one for each norm
    convex: Array  # false if a weight or that curvature says otherwise
    convex_constraints: Array  # proved for these data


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
    blind: Any = None  # to all but the linear constraints and the bounds

    def without_objective(self, blind: Array) -> "Model":
        own = self.blocks[: len(self.lifted.groups)]
        blocks = [dataclasses.replace(b, live=b.live & ~blind) for b in own] + self.limits
        constants = self.constants._replace(
            blocks=blocks, pieces=_count(blocks, self.constants.pieces)
        )
        return dataclasses.replace(self, constants=constants, blind=blind)

    def unless_blind(self, tree: Any) -> Any:
        if self.blind is None:
            return tree
        return jax.tree.map(lambda a: jnp.where(self.blind, jnp.zeros_like(a), a), tree)

    @property
    def blocks(self) -> list[Block]:
        return self.constants.blocks

    @property
    def limits(self) -> list[Block]:
        """The blocks of the linear constraints and of the bounds."""
        return self.blocks[len(self.lifted.groups) :]

    @property
    def curved(self) -> bool:
        """Whether Newton's equations are inexact for more reasons than the cones."""
        return self.lifted.degree > 2

    @property
    def has_equalities(self) -> bool:
        """Whether a linear constraint may be one. Its limits are not known yet."""
        return any(lower and upper for _, lower, upper in self.problem.spans)

    def values(self, v: Array) -> tuple[Array, list[Array]]:
        """The objective and the pieces."""
        value, arguments, *_ = self.lifted(self.data, v)
        arguments += [block.jacobian.times(v) for block in self.blocks[len(arguments) :]]
        pieces = [block.pieces(u) for block, u in zip(self.blocks, arguments, strict=True)]
        return self.unless_blind(value), pieces

    def expand(self, v: Array) -> Expansion:
        (value, pieces), gradient = jax.value_and_grad(self.values, has_aux=True)(v)
        jacobians = [
            block.jacobian or self.unless_blind(_jacobian(self.lifted, self.data, v, place))
            for place, block in enumerate(self.blocks)
        ]
        return Expansion(value, self.unless_blind(gradient), pieces, jacobians)

    def curvature(self, v: Array, duals: list[Array]) -> tuple[list[Any], Array | None]:
        """The Hessian of the Lagrangian, as terms of a Newton matrix and as a dense part."""
        found = self.constants.curvature
        if found is None:
            weights = [b.gathered(y) for b, y in zip(self.blocks, duals, strict=True)]
            found = self.unless_blind(_curvature(self.lifted, self.data, v, weights))
        return list(zip(self.constants.inner, found[0], strict=True)), found[1]


def diagonal_of(terms: list[Any], hessian: Array | None, like: Array) -> Array:
    """Of the matrix that `matrices.factor` takes."""
    start = jnp.zeros_like(like) if hessian is None else diagonal(hessian)
    return sum((j.mapped(jnp.square).back(w, len(like)) for j, w in terms), start)


def _jacobian(lifted: Lifted, data: list[Any], v: Array, place: int) -> Jacobian:
    group = list(lifted.groups)[place]
    return matrices.jacobian(lambda v: lifted(data, v).arguments[place], v, group.picks)


def _curvature(lifted: Lifted, data: list[Any], v: Array, weights: list[Array]) -> Any:
    def lagrangian(v: Array, shifts: list[Array] | None = None) -> Array:
        value, arguments, *_ = lifted(data, v, shifts=shifts)
        for group, u, weight in zip(lifted.groups, arguments, weights, strict=False):
            value += 0 if group.affine else jnp.where(weight == 0, 0, weight * u.ravel()).sum()
        return value

    if lifted.structure.coupled:
        return [], matrices.jacobian(jax.grad(lagrangian), v, picks=False)[0]
    inner = lifted.structure.inner.values()
    zeros = [jnp.zeros(sum(value.aval.size for value in values), v.dtype) for values in inner]
    if not zeros:
        return [], None
    slopes = jax.grad(functools.partial(lagrangian, v))
    diagonals = jax.jvp(slopes, (zeros,), ([zero + 1 for zero in zeros],))[1]
    # A power such as |z| ** 1.5 has no second derivative at 0.
    return [jnp.where(jnp.isfinite(d), d, 0) for d in diagonals], None


def weights(lifted: Lifted, data: list[Any], v: Array) -> dict[Group, Array]:
    """Of the flat kinks."""
    zeros = {g: jnp.zeros(lifted.count(g), v.dtype) for g in lifted.groups if g.flat}
    return jax.grad(lambda added: lifted(data, v, added).value)(zeros)


def constants(problem: Problem, lifted: Lifted, data: list[Any], x: Array) -> Constants:
    """`x` is any point in the precision of the method."""
    _, arguments, _, v = lifted(data, x)
    found, blocks, convex = weights(lifted, data, v), [], lifted.pieces_meet(data)
    masked = lifted.masked(data, v.dtype)
    for place, (group, u) in enumerate(zip(lifted.groups, arguments, strict=True)):
        signs = {"hinge": (1, 0), "inequality": (1,)}.get(group.kind, ())
        cone, weight = Lorentz() if group.kind == "norm" else Orthant(), found.get(group)
        # NaN is missing data if it has no weight, and an infinite piece masks itself or its rival.
        live = ~masked[place]
        if weight is not None:
            convex &= (weight >= 0).all()
            live &= (weight > 0) if signs else (weight > 0)[None]
        live = jnp.broadcast_to(live, (len(signs), len(u))) if signs else live
        jacobian = _jacobian(lifted, data, v, place) if group.affine else None
        blocks.append(Block(cone, signs, jacobian, live, weight))
    blocks += limits(problem, v)
    inner = [
        matrices.jacobian(lambda v, picks=picks: lifted(data, v).inner[picks], v, picks)  # type: ignore[misc]
        for picks in lifted.structure.inner
    ]
    curvature = _curvature(lifted, data, v, []) if lifted.degree <= 2 else None
    if curvature is not None and curvature[1] is not None and not problem.convex:
        convex &= matrices.is_semidefinite(curvature[1])
    proved = lifted.proves_convex_constraints(data)
    return Constants(blocks, inner, curvature, _count(blocks, v[0]), convex, proved)


def _count(blocks: list[Block], like: Array) -> Array:
    ones = (block.cone.unit(block.live.astype(like.dtype)) * block.live for block in blocks)
    return jnp.zeros_like(like) + total(ones)


def shapes(problem: Problem, lifted: Lifted) -> list[tuple[int, int]]:
    """Of the pieces of each block."""
    found = [(g.components or 1 + (g.kind == "hinge"), lifted.count(g)) for g in lifted.groups]
    rows = sum(count for count, *sides in problem.spans if any(sides))
    return found + [(2, rows)] * bool(rows) + [(2, problem.size)] * (problem.box is not None)


def limits(problem: Problem, v: Array) -> list[Block]:
    """The blocks of the linear constraints and of the bounds."""

    def block(jacobian: Jacobian, lower: Array, upper: Array) -> Block:
        sides = jnp.stack([-lower, upper]).astype(v.dtype)
        finite, equal = ~(sides >= _INFINITE), lower == upper
        live, sides = finite & ~equal[None], jnp.where(finite, sides, 0)
        return Block(Orthant(), (-1, 1), jacobian, live, None, sides, equal & finite.all(0))

    blocks = []
    if problem.rows is not None:
        normals, lower, upper = problem.two_sided()
        columns = jnp.pad(normals.T.astype(v.dtype), [(0, len(v) - problem.size), (0, 0)])
        blocks.append(block(Dense(columns), lower, upper))
    if problem.box is not None:
        blocks.append(block(Picks(jnp.ones(problem.size, v.dtype), None), *problem.box))
    return blocks


def sizes(block: Block, jacobian: Jacobian, v: Array) -> Array:
    """For each piece, the sum of the sizes of the terms that make it, which sets its rounding."""
    terms = jnp.abs(block.spread(jacobian.mapped(jnp.abs).times(jnp.abs(v))))
    return terms if block.limits is None else terms + jnp.abs(block.limits)


def total(terms: Any) -> Any:
    """The sum of all entries of several arrays."""
    return sum((across(term) if term.ndim == 2 else term).sum() for term in terms)
