"""A primal-dual interior-point method on the kinks and constraints that tracing finds."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import counter
from .._core.branches import either
from .._core.problem import Answer, Minorant, Prices, Problem, product, shortfall, sizes
from .._interior import claims, model, precision, start, steps
from .._interior.claims import Claim
from .._interior.model import Constants, Model
from .._interior.newton import Iterate, Scale
from .._interior.path import Path
from .._interior.start import Start
from .._interior.steps import State
from .._status import Status
from .parts.base import Manner, Method, Proposal, Report, check_choice


@dataclasses.dataclass(frozen=True)
class InteriorPoint(Method[State]):
    """A primal-dual interior-point method for convex functions whose kinks can be read.

    It takes smooth terms; `abs`, hinges, maxima, the k largest and Euclidean norms, also nested;
    bounds; and linear and convex nonlinear constraints. It needs 5 to 50 factorizations however
    badly the problem is scaled. So it suits dense problems in up to a few thousand variables, and
    far larger sparse ones. The steps are those of Mehrotra (1992), with the scaling of Nesterov
    and Todd (1997) for norms.

    Args:
        dtype: Of its own arithmetic. None is float64 on a CPU or a GPU, whatever
            `jax_enable_x64` says, and that of x elsewhere. Results have the dtypes of x0.
        sparse: Whether its matrices are sparse, and factored by SciPy on the host. None chooses by
            what each would cost. False keeps the whole solve in JAX.

    >>> from jaxbundle import minimize
    >>> fun = lambda x: jnp.abs(x - 3).sum()
    >>> minimize(fun, [0, 0], bounds=(0, 2), method=InteriorPoint()).x.tolist()
    [2.0, 2.0]
    """

    dtype: Any = None
    sparse: bool | None = None
    # It goes on to this share of `tol`, and further if it is more precise than x. Where rounding
    # stops it first, `tol` is enough.
    _AIM: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        check_choice("sparse", self.sparse, (None, True, False))
        if self.dtype is not None:
            if (name := np.dtype(self.dtype).name) not in ("float32", "float64"):
                raise ValueError(f"dtype must be None, float32 or float64, not {name}")
            object.__setattr__(self, "dtype", name)

    def _honours(self) -> Collection[str]:
        return "bounds", "constraints"

    def _reads(self) -> bool:
        return True

    def _manner(self) -> Manner:
        return Manner(verbatim=True)

    def _precisely(self, fun: Callable[..., Any], problem: Problem, *args: Any) -> Any:
        real = precision.chosen(self.dtype, problem)
        return precision.computed(self.dtype, functools.partial(fun, real), problem, *args)

    def _prepare(self, problem: Problem) -> Any:
        def prepared(real: Any, problem: Problem) -> tuple[Constants, Start]:
            lifted, data, x0 = (
                steps.lifted_of(problem),
                problem.objective.data,
                problem.x0.astype(real),
            )
            constants = model.constants(problem, lifted, data, real)
            return constants, start.first(Model(problem, lifted, data, constants), x0)

        return self._precisely(prepared, problem)

    def _blank(self, problem: Problem, answer: Answer) -> State:
        # The state has the same form on every platform.
        lifted, x, real = steps.lifted_of(problem), problem.x0, np.dtype(self.dtype or "float64")

        def zeros(*shape: int) -> Array:
            return precision.zeros(shape, real, x.dtype)

        shapes, kinds = model.shapes(problem, lifted), [group.kind for group in lifted.groups]
        cones, vector = [zeros(*shape) for shape in shapes], zeros(lifted.size)
        limited = [kind == "range" for kind in kinds] + [True] * (len(shapes) - len(kinds))
        own = [zeros(shape[1]) if has else None for shape, has in zip(shapes, limited, strict=True)]
        prices = Prices(
            None if problem.box is None else jnp.zeros_like(x),
            None if problem.ranges is None else jnp.zeros_like(problem.ranges.lower),
            [jnp.zeros(shape, x.dtype) for shape in lifted.constraint_shapes],
        )
        none = jnp.full((), jnp.inf, x.dtype)
        claim = Claim(x, none, none, Minorant(x, -none, jnp.zeros_like(x)), prices)
        iterate, no = Iterate(vector, cones, cones, own), jnp.asarray(False)
        optimum = None if problem.smoothing is None else iterate
        precise = iterate, Scale(vector, zeros()), zeros(), optimum
        return State(*precise, claim, *[no] * 4, *[counter()] * 4)

    def _init(self, problem: Problem, answer: Answer) -> State:
        return self._blank(problem, answer)

    def _admits(self, problem: Problem, state: State, first: Array, point: Array) -> Array | bool:
        if problem.ranges is None:
            return problem.differentiated is None or first | state.admitted
        matrix, lower, upper = problem.ranges
        values = product(matrix, point)
        room = claims.row_tolerance(problem.eps) * product(sizes(matrix), abs(point))
        holds = (jnp.maximum(lower - values, values - upper) <= room).all()
        return jnp.where(first, holds, state.admitted)

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        claim = state.claim
        slack = claims.ROUNDING * problem.tol * (1 + jnp.abs(claim.value))
        agrees = (jnp.abs(answer.value - claim.value) <= slack) & (shortfall(problem, answer) == 0)
        value, error = (jnp.where(state.made & ~agrees, jnp.inf, a) for a in claim[1:3])
        claim = claim._replace(value=value, error=error)
        return state._replace(confirmed=state.made & agrees, claim=claim)

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        def finished() -> tuple[State, Array, Array]:
            return state, state.claim.point, counter(Status.CONVERGED)

        def iterated() -> tuple[State, Array, Array]:
            idle = None if problem.idle is None else problem.idle | done
            posed = dataclasses.replace(problem, idle=idle)
            step = functools.partial(steps.step, self._AIM)
            after, point, status = self._precisely(step, posed, state)
            return precision.stored_like(state, after), point, status

        done = state.confirmed & claims.suffices(problem, state.claim)
        if problem.differentiated is not None:
            done &= ~problem.differentiated | (state.phase > steps.CENTRING)
        state, point, status = either(done, finished, iterated)
        return state, Proposal(point, status, state.steps)

    def _report(self, problem: Problem, state: State) -> Report:
        claim, lifted = state.claim, steps.lifted_of(problem)
        arrived = state.phase == steps.ARRIVED
        end = state.iterate, state.optimum, state.scale, state.lenient, arrived
        path = Path(lifted, self.dtype, *end)
        # A lower bound on the Lagrangian needs convex constraints.
        proved = lifted.proves_convex_constraints(problem.objective.data)
        minorant = claim.minorant._replace(value=jnp.where(proved, claim.minorant.value, -jnp.inf))
        return Report(minorant, prices=claim.prices, path=path)


class Exacting(InteriorPoint):
    """For a minimizer that is accurate also where f curves, as `prox` needs it."""

    _AIM = 1e-4
