"""What the subproblem asks of a metric, and the two plain kinds."""

from typing import NamedTuple, Protocol

from jax import Array

from .._core.arrays import dot, gram
from .._core.stored import stored


class Metric(Protocol):
    def apply(self, slope: Array) -> Array:
        """W times a vector."""

    def gram(self, slopes: Array) -> Array:
        """The products <g_i, W g_j> of the rows of a matrix."""

    def diagonal(self) -> Array:
        """The diagonal of W, or a positive stand-in of the same scale."""


@stored("factor")
class Diagonal(NamedTuple):
    """W = diag(factor)^2. Equal entries make the scalar metric."""

    factor: Array

    def apply(self, slope: Array) -> Array:
        return self.factor * (self.factor * slope)

    def gram(self, slopes: Array) -> Array:
        return gram(slopes.T * self.factor[:, None])

    def diagonal(self) -> Array:
        return self.factor**2


@stored("factor")
class Dense(NamedTuple):
    """W = B B' for a square factor B, which keeps W semidefinite whatever the rounding."""

    factor: Array

    def apply(self, slope: Array) -> Array:
        return dot(self.factor, dot(slope, self.factor))

    def gram(self, slopes: Array) -> Array:
        return gram(dot(self.factor.T, slopes.T))

    def diagonal(self) -> Array:
        return (self.factor**2).sum(1)
