"""What a method is told: the problem, once, and the oracle's answer at each call."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from ._variables import Layout


class Box(NamedTuple):
    lower: Array
    upper: Array


class Rows(NamedTuple):
    """The linear constraints `normals @ x <= limits`; a limit may be infinite."""

    normals: Array
    limits: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A problem over flat vectors, apart from its objective."""

    x0: Array
    tol: Array
    box: Box | None
    rows: Rows | None
    convex: bool = dataclasses.field(metadata={"static": True})
    # The machine epsilon of the coarsest dtype among the variables and the value.
    eps: float = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def size(self) -> int:
        return self.x0.shape[0]


class Answer(NamedTuple):
    """One oracle call. `point` may differ from the proposal by a nudge and by rounding."""

    point: Array
    value: Array
    slope: Array  # a subgradient
    finite: Array  # if false, no other field but `point` may be used
    primal: Any = None  # the aux output, with recover_primal
    hessian: Array | None = None  # for a method that needs "hessian"
    pieces: Array | None = None  # with `jacobian`, for a method that needs "pieces"
    jacobian: Array | None = None
    excess: Array | None = None  # the largest violation of the nonlinear constraints, or 0
    excess_slope: Array | None = None


class Minorant(NamedTuple):
    """f(y) >= value + <slope, y - point> at every feasible y, if f is convex."""

    point: Array
    value: Array
    slope: Array
