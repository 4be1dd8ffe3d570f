"""What a method is told: the problem, once, and the oracle's answer at each call."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import dot
from .stored import stored
from .variables import Layout


class Box(NamedTuple):
    lower: Array
    upper: Array


class Rows(NamedTuple):
    """The linear constraints `normals @ x <= limits`; a limit may be infinite."""

    normals: Array
    limits: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Entries:
    """A sparse matrix. Entries in one place add up, and those outside the shape do not count."""

    rows: Any
    columns: Any
    values: Any
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    def __len__(self) -> int:
        return self.shape[0]

    def times(self, x: Array) -> Array:
        terms = self.values * x.at[self.columns].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(terms, self.rows, len(self))

    def dense(self) -> Array:
        values = jnp.asarray(self.values)
        return jnp.zeros(self.shape, values.dtype).at[self.rows, self.columns].add(values)


def product(matrix: Array | Entries, x: Array) -> Array:
    return matrix.times(x) if isinstance(matrix, Entries) else dot(matrix, x)


def sizes(matrix: Array | Entries) -> Array | Entries:
    if isinstance(matrix, Entries):
        return dataclasses.replace(matrix, values=abs(matrix.values))
    return abs(matrix)


class Ranges(NamedTuple):
    """The linear constraints `lower <= matrix @ x <= upper`; a limit may be infinite."""

    matrix: Array | Entries
    lower: Array
    upper: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A problem over flat vectors."""

    x0: Array
    tol: Array
    box: Box | None
    rows: Rows | None
    convex: bool = dataclasses.field(metadata={"static": True})
    # The machine epsilon of the coarsest dtype among the variables and the value.
    eps: float = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})
    # Cheap steps matter more than the proof of a stop, as in training.
    frugal: bool = dataclasses.field(default=False, metadata={"static": True})
    objective: Any = None  # the traced function, for a method that reads its kinks
    prepared: Any = None  # by the method, once for each solve
    # For each linear constraint: its number of rows, and whether `rows` holds them once for a
    # lower limit and once for an upper one.
    spans: tuple[tuple[int, bool, bool], ...] = dataclasses.field(
        default=(), metadata={"static": True}
    )
    # `InteriorPoint` gets the linear constraints as they were given, in place of `rows`.
    ranges: Ranges | None = None
    # At most this many of the linear constraints' rows, and of the nonlinear ones', are equalities.
    equalities: tuple[int, int] = dataclasses.field(default=(0, 0), metadata={"static": True})
    # Whether that method holds its matrices as sparse ones.
    sparse: bool = dataclasses.field(default=False, metadata={"static": True})
    smoothing: Array | None = None  # the mu at which it takes the derivatives of x
    differentiated: Any = None  # a flag; None outside any transformation
    # In a batch in step: this lane has finished, and what it computes is dropped.
    idle: Array | None = None

    @property
    def size(self) -> int:
        return self.x0.shape[0]

    def needs(self, work: Any) -> Any:
        """The flag, unless this lane is idle. Such a lane must not keep the others waiting."""
        return work if self.idle is None else work & ~self.idle

    def starting_at(self, x0: Array) -> "Problem":
        return dataclasses.replace(self, x0=x0)


def default_tol(eps: float) -> float:
    return 1e-7 if eps < 1e-10 else 1e-5


@stored("bounds rows nonlinear")
class Prices(NamedTuple):
    """Multipliers, which are positive at an upper limit and negative at a lower one."""

    bounds: Array | None
    rows: Array | None  # of the constraints that have a limit, in their order
    nonlinear: list[Array] | None


@stored("point value slope")
class Minorant(NamedTuple):
    """f(y) >= value + <slope, y - point> at every feasible y, if f is convex."""

    point: Array
    value: Array
    slope: Array

    def error_at(self, centre: "Minorant") -> Array:
        """The linearization error: how far this passes below the value at the centre."""
        return centre.value - self.value - dot(self.slope, centre.point - self.point)


@stored("point value slope finite primal hessian pieces jacobian excess excess_slope terms")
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
    # Of a sum, to be modelled apart: values and slopes with a leading axis, which `primal` has too.
    terms: Minorant | None = None

    @property
    def cut(self) -> Minorant:
        return Minorant(self.point, self.value, self.slope)


def first_order_answer(point: Array, value: Array, slope: Array) -> Answer:
    # The Gram matrix squares the slope.
    return Answer(point, value, slope, jnp.isfinite(value + (slope * slope).sum()))


def shortfall(problem: Problem, answer: Answer) -> Array:
    """The violation of the nonlinear constraints, or 0 where it is tolerable.

    Tolerable is `tol`, less for a constraint in small units, and never less than its rounding.
    """
    if answer.excess is None or answer.excess_slope is None:
        return jnp.zeros_like(answer.value)
    slope, size = jnp.abs(answer.excess_slope), jnp.abs(answer.point)
    tolerable = problem.tol * jnp.minimum(dot(slope, 1 + size), 1) + 16 * problem.eps * dot(
        slope, size
    )
    return jnp.where(answer.excess <= tolerable, 0, answer.excess)
