"""The dual of the proximal subproblem, as a QP that is solved a few pivots at a time."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from .. import _qp
from .._core import platforms
from .._core.arrays import dot
from .._core.problem import Box
from .._core.stored import stored
from .._metrics.base import Dense, Metric
from .._metrics.limited import Limited

# Up to this many variables for each plane, the QP works on the slopes and not on their products.
_LONG = 8
# Up to this many variables, whitening the slopes of a batch costs less than the launches it saves.
_WHITENED = 32


@stored("slopes errors used")
class Planes(NamedTuple):
    """The pieces <slope, d> - error of the model, relative to the centre and its value."""

    slopes: Array
    errors: Array
    used: Array


@stored("direction slope error decrease rounding weights normals")
class Step(NamedTuple):
    """The solution. `slope` and `error` include the normal cone of the feasible set."""

    direction: Array
    slope: Array  # the aggregate subgradient G + nu
    error: Array  # the aggregate error E
    decrease: Array  # the predicted decrease E + t <G + nu, W (G + nu)>
    rounding: Array  # how far the QP's rounding can move the model's value at the step
    weights: Array  # the multipliers of the planes
    normals: Array  # the multipliers of the rows


class Dual(Protocol):
    """A subproblem for any t. Its work in progress has the flag `finished`."""

    def start(self, t: Array, weights: Array, normals: Array, factor: _qp.AnyFactor | None) -> Any:
        """From the multipliers of an earlier subproblem."""

    def advance(self, t: Array, work: Any) -> Any: ...

    def reopened(self, work: Any, changed: Array) -> Any:
        """Finished work as the start for another t, if that has `changed`."""

    def step(self, t: Array, work: Any) -> Step: ...


class Stack(NamedTuple):
    """The cuts, and after them the constraints, whose multipliers lie outside every simplex."""

    slopes: Array
    errors: Array
    used: Array
    groups: _qp.Groups
    scales: Array  # by which the constraints were divided

    def joined(self, weights: Array, normals: Array) -> Array:
        return jnp.concatenate([weights, normals * self.scales])

    def split(self, multipliers: Array) -> tuple[Array, Array]:
        weights, normals = jnp.split(multipliers, [multipliers.size - self.scales.size])
        return weights, normals / self.scales


class Direct(NamedTuple):
    """One QP: the dual divided by t. With `room` for the step, the bounds are its last rows."""

    stack: Stack
    room: Box | None
    rows: _qp.Rows
    vectors: _qp.Vectors
    tolerance: float

    @classmethod
    def of(cls, stack: Stack, room: Box | None, metric: Metric, tolerance: float) -> "Direct":
        rows = _qp.Rows.of(stack.slopes, metric, axes=room is not None)
        count, size = stack.slopes.shape
        if platforms.target().in_step and isinstance(metric, Dense) and size <= _WHITENED:
            return cls(stack, room, rows, _qp.Whitened.of(rows, metric.factor), tolerance)
        if room is not None or not (isinstance(metric, Limited) or size > _LONG * count):
            return cls(stack, room, rows, rows, tolerance)
        return cls(stack, room, rows, _qp.Gram.of(metric.gram(stack.slopes), size), tolerance)

    def program(self, t: Array) -> _qp.Program:
        _, errors, used, groups, _ = self.stack
        return _qp.Program(self.vectors, errors / t, groups, used, self.tolerance)

    def start(
        self, t: Array, weights: Array, normals: Array, factor: _qp.AnyFactor | None
    ) -> _qp.Solution:
        return _qp.start(self.program(t), self.stack.joined(weights, normals), factor)

    def advance(self, t: Array, work: _qp.Solution) -> _qp.Solution:
        return _qp.advance(self.program(t), work)

    def reopened(self, work: _qp.Solution, changed: Array) -> _qp.Solution:
        return _qp.reopened(work, changed)

    def step(self, t: Array, work: _qp.Solution) -> Step:
        program = self.program(t)
        multipliers = work.weights(program)
        slope, error = self.rows.total(multipliers), dot(multipliers, self.stack.errors)
        total, image = work.point.total, work.point.image
        if isinstance(self.vectors, _qp.Gram):
            total, image = slope, self.rows.metric.apply(slope)
        decrease = error + t * dot(total, image)
        if isinstance(self.vectors, _qp.Whitened):
            image = dot(self.vectors.factor, image)
        direction = -t * image
        if self.room is not None:
            # An active bound is met exactly, and not to the accuracy of the QP.
            at_lower, at_upper = multipliers[-2 * slope.size :].reshape(2, -1) > 0
            direction = jnp.where(at_lower, self.room.lower, direction)
            direction = jnp.where(at_upper, self.room.upper, direction)
        rounding = t * work.rounding(program)
        return Step(direction, slope, error, decrease, rounding, *self.stack.split(multipliers))
