"""The protocol between the driver and a method."""

import abc
import math
import numbers
from collections.abc import Collection
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from ..._core import sharding
from ..._core.arrays import blank
from ..._core.problem import Answer, Minorant, Prices, Problem, default_tol
from ..._core.stored import stored
from ..._core.variables import Layout
from ..._model.bundle import Bundle
from ..._model.gauge import magnitude
from ..._newton.smoothing import Smoothing
from ..._status import Status

State = TypeVar("State")

# Values that differ by this many times `tol` belong to different local minima.
_APART = 100


class Proposal(NamedTuple):
    point: Array
    status: Array  # RUNNING to have the oracle called at `point`
    descents: Array  # so far
    # On success, the point to return if it proves as good as the best. See `Manner`.
    last: Array | None = None
    # The call is to be at the best point so far instead, which only the driver knows.
    at_best: Array | bool = False


@stored("minorant bundle normals noise smoothing prices path penalty")
class Report(NamedTuple):
    """What a method knows at the end, beyond the best point."""

    minorant: Minorant | None = None  # the certificate
    bundle: Bundle | None = None  # cuts of f and their multipliers, for derivatives and the primal
    normals: Array | None = None  # the multipliers of the linear constraints come first
    noise: Array | None = None  # the bound on the error in values
    smoothing: Smoothing | None = None  # in place of a bundle, for derivatives
    prices: Prices | None = None
    path: Any = None  # a point of the central path, for derivatives
    penalty: Array | None = None  # the weight of the violation, if all this is of an exact penalty

    def speaks_for(self, problem: Problem, value: Array) -> Array:
        """Whether the method ended at this value. Under a penalty the best may lie elsewhere."""
        if self.penalty is None or self.minorant is None:
            return jnp.asarray(True)
        return alike(problem, self.minorant.value, value)


class Manner(NamedTuple):
    """How the driver treats a method's proposals."""

    # They are moved clear of kinks, by enough that a derivative finds the same piece again.
    clear_of_kinks: bool = True
    # A success may come with a last point, which is kept if it is as good within `tol`.
    last_call: bool = False
    # They are taken as they are, and the oracle is spared those that miss a linear constraint.
    # A success is a claim about the last point that the oracle was shown.
    verbatim: bool = False


class Method(abc.ABC, Generic[State]):
    """A pure state machine over flat vectors, which never calls the oracle.

    The driver calls `_init` with the answer at x0, then `_propose` and `_observe` in turn. A state
    is a pytree of arrays whose shapes and dtypes never change. The driver keeps the best point,
    counts the calls, clips proposals to the box, and detects UNBOUNDED and a NOT_FINITE start.

    Subclasses are frozen dataclasses of their options.
    """

    def _honours(self) -> Collection[str]:
        """Which of "bounds", "constraints", "recover_primal" and "sum_terms" it can take."""
        return ()

    def _most_groups(self, size: int) -> int:
        """With "sum_terms", how many models it can keep in this many variables."""
        raise NotImplementedError

    def _needs(self) -> Collection[str]:
        """Which of "hessian" and "pieces" each answer must carry."""
        return ()

    def _arguments_of(self, option: str, layout: Layout) -> tuple[Any, ...]:
        """Examples of the arguments of an option that is a function. Each solve traces it."""
        raise NotImplementedError

    def _reads(self) -> bool:
        """Whether the method evaluates the traced objective itself, as `problem.objective`."""
        return False

    def _manner(self) -> Manner:
        return Manner()

    def _prepare(self, problem: Problem) -> Any:
        """What is computed once for each solve and never saved, as `problem.prepared`."""
        return None

    def _blank(self, problem: Problem, answer: Answer) -> State:
        """Zeros in the shapes of the state."""
        return blank(sharding.uniformly(self._init), problem, answer)

    def _admits(self, problem: Problem, state: State, first: Array, point: Array) -> Array | bool:
        """Whether the oracle may be called at the point proposed, or at the `first` one."""
        return True

    def _check_bounds(self, sides: Any) -> None:
        """Raise if the bounds, as far as they are known before tracing, are of no use."""
        return

    def _check(self, problem: Problem) -> None:
        """Raise, naming the argument, if the method cannot solve this problem."""
        return

    @abc.abstractmethod
    def _init(self, problem: Problem, answer: Answer) -> State: ...

    @abc.abstractmethod
    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]: ...

    @abc.abstractmethod
    def _observe(self, problem: Problem, state: State, answer: Answer) -> State: ...

    def _report(self, problem: Problem, state: State) -> Report:
        return Report()


def alike(problem: Problem, value: Array, other: Array) -> Array:
    """Whether two values may be those of one local minimum."""
    gap = jnp.abs(value - other.astype(value.dtype))
    return gap <= _APART * jnp.maximum(problem.tol, default_tol(problem.eps)) * (1 + jnp.abs(value))


def overtaken(
    problem: Problem, proposal: Proposal, proof: Minorant | None, least: Array, first_value: Array
) -> Array:
    """Whether a method claims success clearly above the `least` value seen.

    Without convexity a trial point may lie lower than the stationary point that was found, in
    another basin. That point would be returned, so the method must start again from it.
    """
    if proof is None:
        return jnp.asarray(False)
    margin = problem.tol * magnitude(least, first_value - least)
    return (proposal.status == Status.CONVERGED) & (least < proof.value - margin)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_count(name: str, value: Any, least: int) -> None:
    """None, for the default, or an integer of at least `least`."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")


def check_real(name: str, value: Any, above: float = 0.0, below: float = math.inf) -> None:
    """A number strictly between the limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not above < float(value) < below:
        raise ValueError(f"{name} must lie strictly between {above} and {below}, not {value}")
