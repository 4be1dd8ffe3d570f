"""The change of a solve's inputs, as each rule takes it."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import noise
from .._core.problem import Problem
from .calculus import moves


class Change(NamedTuple):
    """The tangents of the problem and of the data. Those that stand still are symbolic zeros."""

    problem: Problem
    data: list[Any]

    @property
    def causes(self) -> list[Array]:
        """The tangents that move."""
        return [tangent for tangent in jax.tree.leaves(self) if moves(tangent)]

    def with_causes(self, causes: Iterable[Array]) -> "Change":
        """Return the change in which the same arrays move by these tangents."""
        given = iter(causes)
        return jax.tree.map(lambda tangent: next(given) if moves(tangent) else tangent, self)

    def masked(self, trusted: Array) -> "Change":
        """Return no change unless `trusted`, lest NaN reach a loss that masks a failed solve."""
        return self.with_causes(jnp.where(trusted, cause, 0) for cause in self.causes)

    def shift(self, problem: Problem) -> Problem:
        """Return the tangent of the problem, with arrays of zeros for what stands still."""
        return jax.tree.map(
            lambda t, a: t if moves(t) else jnp.zeros_like(a), self.problem, problem
        )

    def arbitrary(self, problem: Problem, data: list[Any]) -> "Change":
        """Return a change without pattern, of the arrays that move, and of the size of each."""
        seeds = itertools.count()

        def seeded(tangent: Any, a: Array) -> Any:
            if not moves(tangent):
                return tangent
            size = jnp.where(jnp.isfinite(a), jnp.abs(a), 0).mean()
            size = jnp.where(size > 0, size, 1)
            return (noise(jnp.shape(a), next(seeds), size.dtype) * size).astype(tangent.dtype)

        return jax.tree.map(seeded, self, Change(problem, data))
