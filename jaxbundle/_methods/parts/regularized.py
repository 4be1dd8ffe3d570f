"""What the two methods of Chretien and Hero (1998) share: their options and the regularizer's cuts.

Both work on f + weight * psi(centre, .), whose stationary points need not be those of f (section
3.1). So where they come to rest they check f itself, by plain bundle steps. Only that check ends a
solve. If it finds lower values instead, the centre was pinned, and the regularizer's weight falls.
"""

import dataclasses
from collections.abc import Callable, Collection, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import counter, dot, norm, ratio
from ..._core.problem import Answer, Problem
from ..._core.variables import Layout
from ..._model import gauge as gauges
from ..._model.bundle import Bundle
from ..._oracle.autodiff import check_scalar, value_and_subgrad
from ...regularizers import Quadratic
from .base import Method, State, check_real

# A fall of f by this many tolerances ends a check, and shows that the centre was pinned.
REAL_GAIN = 10
# What the regularizer's weight is then multiplied by.
RELIEF = 0.1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Regularized(Method[State]):
    regularizer: Callable[[Any, Any], Array] = dataclasses.field(default_factory=Quadratic)
    weight: float | Callable[[Array], Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.regularizer) or isinstance(self.regularizer, type):
            raise TypeError(
                "regularizer must be a function of the centre and the point, such as "
                f"regularizers.L1(), not {self.regularizer!r}"
            )
        if self.weight is not None and not callable(self.weight):
            check_real("weight", self.weight)
        for name in ("regularizer", "weight"):
            if not isinstance(getattr(self, name), Hashable):
                raise TypeError(f"{name} must be hashable; wrap it in a function")

    def _honours(self) -> Collection[str]:
        return ("bounds", "recover_primal")

    def _arguments_of(self, option: str, layout: Layout) -> tuple[Any, ...]:
        iteration = jax.ShapeDtypeStruct((), jnp.int32)
        return (iteration,) if option == "weight" else (layout.example, layout.example)

    def _check(self, problem: Problem) -> None:
        tree = problem.layout.unflatten(problem.x0)
        value = jax.eval_shape(lambda x: self.regularizer(x, x), tree)
        if not hasattr(value, "shape"):
            raise TypeError(f"regularizer must return a scalar, not a {type(value).__name__}")
        check_scalar(value, "regularizer")
        if callable(schedule := self.weight):
            weight = jax.eval_shape(lambda k: jnp.asarray(schedule(k), float), counter())
            check_scalar(weight, "weight")

    def _penalty(self, problem: Problem, centre: Array, point: Array) -> Answer:
        """The regularizer's cut at a point; outside its domain the trivial one, psi >= 0."""
        unflatten = problem.layout.unflatten
        psi = value_and_subgrad(lambda y: self.regularizer(unflatten(centre), unflatten(y)))
        value, slope = psi(point)
        value = value.astype(point.dtype)
        finite = jnp.isfinite(value) & jnp.isfinite(dot(slope, slope))
        return Answer(point, jnp.where(finite, value, 0), jnp.where(finite, slope, 0), finite)

    def _penalties(self, problem: Problem, centre: Array, bundle: Bundle) -> Answer:
        """The same at every point of a bundle. These cuts change with the centre."""
        return jax.vmap(lambda point: self._penalty(problem, centre, point))(bundle.cuts.point)

    def _weight(self, iteration: Array, own: Array) -> Array:
        """The weight that the options ask for, or the method's own where they give none."""
        if self.weight is None:
            return own
        weight = self.weight(iteration) if callable(self.weight) else self.weight
        weight = jnp.asarray(weight, own.dtype)
        return jnp.where(jnp.isfinite(weight) & (weight > 0), weight, own)


def first_weight(problem: Problem, answer: Answer) -> Array:
    """The weight at which a quadratic term gives a good first step."""
    weight = ratio(norm(answer.slope), gauges.first_length(problem, answer))
    return jnp.where(weight > 0, weight, 1)
