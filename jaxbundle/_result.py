"""What a solve returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._core.problem import Prices, Problem
from ._core.stored import stored
from ._core.tracing import is_concrete
from ._status import Status, message


@stored("value descent x subgradient")
class History(NamedTuple):
    """One entry per oracle call: entry k is call k + 1, and NaN or False beyond `nfev`."""

    value: Array
    descent: Array  # whether the call ended a descent step
    x: Any  # with history="path", the points, stacked like x0
    subgradient: Any  # and the subgradients there


class Multipliers(NamedTuple):
    """Lagrange multipliers: positive at an upper limit, and negative at a lower one.

    `bounds`, plus each constraint's Jacobian transposed times its array, plus a subgradient of the
    function, is 0. They are NaN where the method has none.
    """

    bounds: Any  # like x0
    constraints: tuple[Array, ...]  # an array for each constraint passed, in its shape and units


def arranged(problem: Problem, prices: Prices, shapes: Any) -> Multipliers:
    """With the linear constraints first. `shapes` are those of the nonlinear ones."""

    def unknown(shape: Any, limited: bool) -> Array:
        return jnp.full(shape, jnp.nan if limited else 0, problem.x0.dtype)

    found, end = [], 0
    for count, *sides in problem.spans:
        start, end = end, end + count * any(sides)
        if prices.rows is None or start == end:
            found.append(unknown(count, any(sides)))
        else:
            found.append(prices.rows[start:end])
    found += prices.nonlinear or [unknown(shape, True) for shape in shapes]
    bounds = (
        unknown(problem.size, problem.box is not None) if prices.bounds is None else prices.bounds
    )
    return Multipliers(problem.layout.unflatten(bounds), tuple(found))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a solve. It is a pytree; under `vmap` every field gains the batch axis.

    Attributes:
        x: The best feasible point, with the structure and dtypes of x0.
        fun: The value at exactly `x`.
        aux: The aux output at exactly `x`, with `has_aux`.
        status: Compares equal to a `Status`.
        nfev: Oracle calls, all of them.
        nit: Descent steps; for `InteriorPoint`, all of its steps.
        subgradient: With `error`, the certificate. For a convex function and every feasible y,
            f(y) >= fun + <subgradient, y - x> - error.
        error: Infinite where the method has no certificate.
        violation: The largest violation of `constraints` at `x`.
        primal: With `recover_primal`, the aux outputs averaged with the final multipliers.
        history: With `history`: `value` and `descent` per call, and for "path" also `x` and
            `subgradient`.
        state: For `resume`; a dict of arrays.
        multipliers: With `bounds` or `constraints`: `bounds`, like x0, and `constraints`, a tuple
            with an array for each. Positive at an upper limit, and NaN if the method has none.
        method: The name of the method that the solve began with. It is a string, and no leaf.
    """

    x: Any
    fun: Array
    aux: Any
    status: Array
    nfev: Array
    nit: Array
    subgradient: Any
    error: Array
    violation: Array
    primal: Any
    history: History | None
    state: dict[str, Array]
    multipliers: Multipliers | None = None
    # A result that an older release pickled has the default.
    method: str = dataclasses.field(default="", metadata={"static": True})

    @property
    def success(self) -> Array:
        """Whether `status` is CONVERGED."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> Any:
        """What the status means and what to do next; for a batch, an array of such strings."""
        double = all(a.dtype == np.float64 for a in jax.tree.leaves((self.x, self.fun)))
        texts = np.array([message(status, double) for status in Status], object)
        return texts[np.asarray(self.status)]

    def __repr__(self) -> str:
        names = ["fun", "x", "nfev", "nit", "error", "violation"]
        lines = [f"status={_describe_status(self.status)}"]
        if self.method:
            lines.append(f"method={self.method!r}")
        with np.printoptions(threshold=12, edgeitems=3, linewidth=88):
            lines += [f"{name}={jax.tree.map(_Shown, getattr(self, name))!r}" for name in names]
        if is_concrete(self.status) and self.status.ndim == 0 and not self.success:
            lines.append(f"message={self.message!r}")
        return (
            "Result(\n"
            + "".join(f"  {line},".replace("\n", "\n    ") + "\n" for line in lines)
            + ")"
        )


class _Shown:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __repr__(self) -> str:
        return str(np.asarray(self.value)) if is_concrete(self.value) else repr(self.value)


def _describe_status(status: Any) -> str:
    if not is_concrete(status) or not np.isin(status, list(Status)).all():
        return repr(status)
    if status.ndim == 0:
        return Status(int(status)).name
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return (
        "[" + ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True)) + "]"
    )
