"""The ellipsoid method (Lemarechal 1989, (5.14))."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, norm, outer, ratio, select
from .._core.problem import Answer, Problem
from .._core.stored import stored
from .._model import model as models
from .._model.model import Model
from .parts.base import check_real
from .parts.confirmed import Confirmed, Move, lost


@stored("centre factor lower fraction stuck origin radius")
class State(NamedTuple):
    """The ellipsoid is centre + B u over |u| <= 1. Keeping B keeps H = B B' definite."""

    centre: Array
    factor: Array
    lower: Array  # bounds a convex f from below on the first ball
    fraction: Array  # of the way from the best point to the centre; below 1 outside the domain
    stuck: Array
    origin: Array  # the first ball
    radius: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ellipsoid(Confirmed[State]):
    """Halve an ellipsoid that holds a minimizer by the subgradient at its centre, and enclose it.

    A digit takes up to about 5 n^2 calls. The stop is confirmed by the bundle's test, so a wrong
    radius or a nonconvex function costs restarts and never a false success.

    Attributes:
        radius: A bound on the distance from x0 to a minimizer. It has no default.
        growth: The alpha of (5.14a), which multiplies H. By default n^2 / (n^2 - 1).
        contraction: Its beta, below 1: the share of H that goes along the subgradient. By default
            2 / (n + 1).
        step: Its t, as a share of the way to the edge. By default 1 / (n + 1).
    """

    radius: float | None = None
    growth: float | None = None
    contraction: float | None = None
    step: float | None = None

    def __post_init__(self) -> None:
        if self.radius is None:
            raise ValueError("Ellipsoid needs radius, a bound on the distance to a minimizer")
        check_real("radius", self.radius)
        for name, below in (("growth", math.inf), ("contraction", 1), ("step", math.inf)):
            if getattr(self, name) is not None:
                check_real(name, getattr(self, name), below=below)

    def _start(self, problem: Problem, answer: Answer, model: Model, last: State | None) -> State:
        x, one = answer.point, jnp.ones_like(answer.value)
        if last is None:
            radius = jnp.asarray(self.radius, x.dtype)
        else:
            radius = jnp.maximum(4 * norm(x - last.origin), last.radius / 4)
        ball = radius * jnp.eye(problem.size, dtype=x.dtype)
        state = State(x, ball, -jnp.inf * one, one, one < 0, x, radius)
        return self._cut(problem, state, answer, model)

    def _move(self, problem: Problem, inner: State, model: Model) -> tuple[State, Move]:
        best = model.centre
        point = inner.centre + (1 - inner.fraction) * (best.point - inner.centre)
        closed = best.value - inner.lower <= models.accuracy(problem, model).aim
        return inner, Move(point, closed | inner.stuck | (inner.fraction < problem.eps))

    def _learn(self, problem: Problem, inner: State, answer: Answer, model: Model) -> State:
        # A cut taken short of the centre serves there too if f rises towards the centre.
        serves = (inner.fraction < 1) & (dot(answer.slope, inner.centre - answer.point) >= 0)
        moved = inner._replace(centre=jnp.where(serves, inner.centre, answer.point))
        shortened = inner._replace(fraction=inner.fraction / 2)
        return select(answer.finite, self._cut(problem, moved, answer, model), shortened)

    def _cut(self, problem: Problem, state: State, answer: Answer, model: Model) -> State:
        """(5.14a). With (5.14b), the smallest ellipsoid around the half in which f may be lower."""
        n = problem.size
        # On a line nothing lies across the cut, and the method is bisection.
        alpha, beta = (n * n / (n * n - 1), 2 / (n + 1)) if n > 1 else (1, 3 / 4)
        alpha, beta = float(self.growth or alpha), float(self.contraction or beta)
        image = dot(answer.slope, state.factor)
        width = norm(image)
        unit = ratio(image, width)
        axis = dot(state.factor, unit)
        factor = math.sqrt(alpha) * (state.factor - (1 - math.sqrt(1 - beta)) * outer(axis, unit))
        step = -float(self.step or 1 / (n + 1)) * axis
        if self.growth or self.contraction or self.step:
            # This ellipsoid may have lost the minimizer, so only its width tells when to stop.
            lower = model.centre.value - width
        else:
            lower = jnp.maximum(state.lower, answer.value - width)
        return state._replace(
            centre=state.centre + step,
            factor=factor,
            lower=lower,
            fraction=jnp.ones_like(width),
            stuck=lost(problem, step, state.centre),
        )
