"""Shor's r-algorithm: dilation along the difference of subgradients (Lemarechal 1989, (5.16))."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import counter, dot, norm, ratio, select
from .._core.problem import Answer, Problem
from .._core.stored import stored
from .._metrics import updates
from .._metrics.base import Dense
from .._model import gauge as gauges
from .._model import model as models
from .._model.model import Model
from .parts.base import check_real
from .parts.confirmed import Confirmed, Move, lost


@stored("point slope factor length steps quiet record idle origin")
class State(NamedTuple):
    point: Array  # the last finite answer's
    slope: Array  # g_k, from the start of this search
    factor: Array  # H = B B'
    length: Array  # of one step, in the dilated space
    steps: Array  # in this search
    quiet: Array  # searches in a row that could gain less than the tolerance
    record: Array  # the best value when it last fell by the tolerance
    idle: Array  # calls since then
    origin: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class RAlgorithm(Confirmed[State]):
    """Walk along -H g until f rises, then dilate the space along the change of the subgradient.

    The step adapts: it grows during a long walk and shrinks after a walk of one step. The method
    has no optimality test, so its stop is confirmed by the bundle's.

    Attributes:
        dilation: The factor, above 1, by which the space is stretched. The beta of (5.16c) is
            1 - 1 / dilation^2.
        step: The length of the first step. By default it is guessed from the first call.
    """

    dilation: float = 3.0
    step: float | None = None

    def __post_init__(self) -> None:
        check_real("dilation", self.dilation, above=1)
        if self.step is not None:
            check_real("step", self.step)

    def _start(self, problem: Problem, answer: Answer, model: Model, last: State | None) -> State:
        x, length = answer.point, gauges.first_length(problem, answer)
        if last is not None:
            length = jnp.minimum(length, norm(x - last.origin))
        elif self.step is not None:
            length = jnp.full_like(length, self.step)
        identity = jnp.eye(problem.size, dtype=x.dtype)
        zero = counter()
        return State(x, answer.slope, identity, length, zero, zero, answer.value, zero, x)

    def _move(self, problem: Problem, inner: State, model: Model) -> tuple[State, Move]:
        step = _step(inner)
        stalled = (inner.quiet >= 3) | (inner.idle > 100 + 20 * problem.size)
        return inner, Move(inner.point + step, stalled | lost(problem, step, inner.point))

    def _learn(self, problem: Problem, inner: State, answer: Answer, model: Model) -> State:
        aim = models.accuracy(problem, model).aim
        gained = model.centre.value < inner.record - aim
        inner = inner._replace(
            record=jnp.where(gained, model.centre.value, inner.record),
            idle=jnp.where(gained, 0, inner.idle + 1),
        )
        step, steps = _step(inner), inner.steps + 1
        growth = jnp.where(steps > 10, 2, jnp.where(steps >= 3, 1.2, 1)).astype(aim.dtype)
        walking = inner._replace(point=answer.point, length=inner.length * growth, steps=steps)

        change = answer.slope - inner.slope
        factor = updates.shor(Dense(inner.factor), change, float(self.dilation)).factor
        # Only the product of B and the length matters; B alone would underflow.
        size = jnp.abs(factor).max()
        small = -steps.astype(aim.dtype) * dot(inner.slope, step) <= aim
        turned = inner._replace(
            point=answer.point,
            slope=answer.slope,
            factor=factor / size,
            length=size * jnp.where(steps == 1, 0.95 * inner.length, inner.length),
            steps=counter(),
            quiet=jnp.where(small, inner.quiet + 1, 0),
        )
        moved = select(dot(answer.slope, step) < 0, walking, turned)
        return select(answer.finite, moved, inner._replace(length=inner.length / 2))


def _step(state: State) -> Array:
    image = dot(state.slope, state.factor)
    return -state.length * dot(state.factor, ratio(image, norm(image)))
