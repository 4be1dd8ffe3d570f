"""The quadratic program, and its optimality conditions."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, entry, indicator, nearly_argmin, ratio
from .vectors import Vectors

NONE = -1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Groups:
    """The simplex of each weight. A *loose* weight, a constraint's multiplier, has NONE."""

    index: Array
    count: int = dataclasses.field(metadata={"static": True})
    any_loose: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def one(cls, size: int) -> "Groups":
        return cls(jnp.zeros(size, jnp.int32), 1, False)

    def with_loose(self, count: int) -> "Groups":
        """With this many loose weights at the end."""
        index = jnp.pad(self.index, (0, count), constant_values=NONE)
        return Groups(index, self.count, self.any_loose or count > 0)

    def pick(self, grouped: Array | float, loose: Array | float) -> Array:
        """For each weight, the value that applies to its kind."""
        return (
            jnp.where(self.index != NONE, grouped, loose)
            if self.any_loose
            else jnp.asarray(grouped)
        )

    def sums(self, a: Array) -> Array:
        """For each weight, the sum of `a` over its group, or 0; one scalar if all are alike."""
        if self.count == 1:
            return self.pick(self.pick(a, 0).sum(), 0)
        return self.pick(jax.ops.segment_sum(a, self.index, self.count)[self.index], 0)

    def leaders(self, a: Array) -> Array:
        """Marks in each group the place of the least of `a` >= 0."""
        own = positions(a)
        if self.count == 1:
            return own == nearly_argmin(self.pick(a, jnp.inf))
        lowest = a == jax.ops.segment_min(a, self.index, self.count)[self.index]
        first = jax.ops.segment_min(jnp.where(lowest, own, a.size), self.index, self.count)
        return self.pick(first[self.index] == own, False)

    def fellows(self, position: Array) -> Array:
        """Which weights share a simplex with this one."""
        if self.count == 1 and not self.any_loose:
            return jnp.ones(self.index.shape, bool)
        return (self.index == entry(self.index, position)) & (self.index != NONE)


class Program(NamedTuple):
    """Minimize <s, W s> / 2 + <c, w> over w >= 0, where s = sum w_j g_j and each group sums to 1.

    The vectors g_j may be dependent and of any lengths. Weights that are not `used` are padding
    and stay 0; their g_j and c_j must be finite. Each group has a weight that is used.
    """

    vectors: Vectors
    linear: Array  # c
    groups: Groups
    used: Array
    # The objective may miss its minimum by this share of <s, W s> + <c, w>.
    tolerance: Array | float = 0.0


def positions(like: Array) -> Array:
    return jnp.arange(len(like), dtype=jnp.int32)


def normalized(groups: Groups, weights: Array) -> Array:
    return weights * groups.pick(ratio(1, groups.sums(weights)), 1)


def feasible(program: Program, guess: Array) -> Array:
    """Any guess as a feasible point. A group that has no weight starts at its best vertex."""
    groups, used = program.groups, program.used
    weights = jnp.where(used & (guess > 0) & (guess < jnp.inf), guess, 0)
    values = program.vectors.lengths**2 / 2 + jnp.abs(program.linear)
    best = groups.leaders(jnp.where(used, values, jnp.inf))
    return normalized(groups, weights + indicator(best & (groups.sums(weights) == 0), weights))


class Prices(NamedTuple):
    """Weights are optimal when the costs are zero on their support and nonnegative elsewhere."""

    costs: Array  # the gradient, less its level on each simplex
    margins: Array  # within which a cost counts as zero
    rounding: Array  # of <s, W s> + <c, w>


def prices(program: Program, weights: Array, image: Array) -> Prices:
    """The reduced costs, where `image` is W s."""
    groups, vectors, eps = program.groups, program.vectors, jnp.finfo(weights.dtype).eps
    gradient = vectors.products(image, program.used) + program.linear
    noise = vectors.lengths * vectors.blur(weights, image) + eps * jnp.abs(program.linear)
    levels, rounding = (
        ratio(groups.sums(weights * gradient), groups.sums(weights)),
        dot(weights, noise),
    )
    allowed = program.tolerance * jnp.abs(dot(weights, gradient)) / groups.count
    # A constraint must hold as well as rounding lets it, whatever the objective gains.
    margins = 4 * noise + groups.pick(4 * groups.sums(weights * noise) + allowed, 0)
    return Prices(gradient - levels, margins, rounding)
