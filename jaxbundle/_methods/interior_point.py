"""A primal-dual interior-point method on the kinks and constraints that tracing finds."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import memory
from .._core.arrays import counter, ratio, select
from .._core.problem import Answer, Minorant, Prices, Problem, default_tol, shortfall
from .._core.stored import stored
from .._interior import claims, costs, lifting, model, precision, start, verdicts
from .._interior.claims import Claim, Trend
from .._interior.model import Model
from .._interior.newton import Iterate, Leeway, Prediction, System
from .._interior.path import Path
from .._kinks.graph import Unreadable
from .._model.gauge import FINE, magnitude
from .._status import Status, first_status
from .parts.base import Manner, Method, Proposal, Report

# An attempt ends after this many steps, or after this many setbacks in a row.
_STEPS, _SETBACKS = 150, 6
# A step of less than this share of its direction is a setback.
_SHORT = 0.02
# The first steps aim at meeting the equalities, at most this many.
_CENTRING = 2
# After a failure it starts again this often, each time this much further from the boundaries.
_RESTARTS, _BOLDER = 2, 100.0

# The phases. Only if f is not finite at the start does it seek the linear constraints without f.
_TRYING, _SEEKING, _FOUND = range(3)


@stored("iterate units scale tether trend")
class Course(NamedTuple):
    """What is kept in the method's own precision."""

    iterate: Iterate
    units: Array
    scale: Array  # of f
    tether: Array | None  # None unless the data are less precise than the method
    trend: Trend


@stored("course claim made confirmed phase steps setbacks restarts")
class State(NamedTuple):
    course: Course
    claim: Claim  # whose point is the start until there is one
    made: Array  # the point proposed is that of the claim
    confirmed: Array  # and the oracle agrees with it
    phase: Array
    steps: Array  # of this attempt
    setbacks: Array  # in a row
    restarts: Array


@dataclasses.dataclass(frozen=True)
class InteriorPoint(Method[State]):
    """A primal-dual interior-point method for convex functions whose kinks can be read.

    It takes smooth terms; `abs`, hinges, maxima, the k largest and Euclidean norms, also nested;
    bounds; and linear and convex nonlinear constraints. It needs 5 to 30 factorizations however
    badly the problem is scaled, and so suits up to a few thousand variables. The steps are those
    of Mehrotra (1992), with the scaling of Nesterov and Todd (1997) for norms.

    Args:
        dtype: Of its own arithmetic. None is float64 on a CPU or a CUDA device, whatever
            `jax_enable_x64` says, and that of x elsewhere. Results have the dtypes of x0.

    >>> from jaxbundle import minimize
    >>> fun = lambda x: jnp.abs(x - 3).sum()
    >>> minimize(fun, [0, 0], bounds=(0, 2), method=InteriorPoint()).x.tolist()
    [2.0, 2.0]
    """

    dtype: Any = None
    # It goes on to this share of `tol`, and further if it is more precise than x. Where rounding
    # stops it first, `tol` is enough.
    _AIM: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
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

    def _real(self, problem: Problem) -> Any:
        usual = "float64" if jax.default_backend() in ("cpu", "gpu") else problem.x0.dtype
        return np.dtype(self.dtype or usual)

    def _check(self, problem: Problem) -> None:
        shape = costs.largest_array(_lifted(problem), problem.spans)
        remedy = "The matrices of this method are dense"
        if objection := memory.objection("its step", shape, self._real(problem), remedy):
            raise Unreadable(objection.removesuffix("."))

    def _precisely(self, fun: Callable[..., Any], problem: Problem, *args: Any) -> Any:
        return precision.computed(functools.partial(fun, self._real(problem)), problem, *args)

    def _prepare(self, problem: Problem) -> Any:
        def constants(real: Any, problem: Problem) -> model.Constants:
            data, x = problem.objective.data, problem.x0.astype(real)
            return model.constants(problem, _lifted(problem), data, x)

        return self._precisely(constants, problem)

    def _blank(self, problem: Problem, answer: Answer) -> State:
        lifted, x, real = _lifted(problem), problem.x0, self._real(problem)

        def zeros(*shape: int) -> Array:
            return precision.zeros(shape, real, x.dtype)

        shapes = model.shapes(problem, lifted)
        cones = [zeros(*shape) for shape in shapes]
        equalities = [zeros(count) for _, count in shapes[len(lifted.groups) :]]
        no = jnp.asarray(False)
        vector, none = zeros(lifted.size), jnp.full((), jnp.inf, x.dtype)
        iterate = Iterate(vector, cones, cones, equalities)
        tether = vector if problem.eps > np.finfo(real).eps else None
        course = Course(iterate, vector, zeros(), tether, Trend(vector, vector, no))
        prices = Prices(
            None if problem.box is None else jnp.zeros_like(x),
            None if problem.rows is None else jnp.zeros_like(problem.two_sided()[1]),
            [jnp.zeros(shape, x.dtype) for shape in lifted.constraint_shapes],
        )
        claim = Claim(x, none, none, Minorant(x, -none, jnp.zeros_like(x)), prices)
        return State(course, claim, no, no, *[counter()] * 4)

    def _init(self, problem: Problem, answer: Answer) -> State:
        state = self._blank(problem, answer)
        return state._replace(claim=state.claim._replace(point=answer.point))

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        claim = state.claim
        slack = claims.ROUNDING * problem.tol * (1 + jnp.abs(claim.value))
        agrees = (jnp.abs(answer.value - claim.value) <= slack) & (shortfall(problem, answer) == 0)
        claim = claim._replace(error=jnp.where(state.made & ~agrees, jnp.inf, claim.error))
        state = state._replace(confirmed=state.made & agrees, claim=claim)
        if not _may_seek(problem):
            return state
        anew = state._replace(claim=claim._replace(point=answer.point), phase=counter(_FOUND))
        return select(
            (state.phase == _SEEKING) & answer.finite, anew._replace(steps=counter()), state
        )

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        def finished() -> tuple[State, Array, Array]:
            return state, state.claim.point, counter(Status.CONVERGED)

        def iterated() -> tuple[State, Array, Array]:
            return self._precisely(functools.partial(_iterated, self._AIM), problem, state)

        done = state.confirmed & _suffices(problem, state.claim)
        state, point, status = lax.cond(done, finished, iterated)
        return state, Proposal(point, status, counter())

    def _report(self, problem: Problem, state: State) -> Report:
        claim, lifted = state.claim, _lifted(problem)
        path = Path(lifted, *state.course[:4], state.restarts)
        # A lower bound on the Lagrangian needs convex constraints.
        proved = lifted.proves_convex_constraints(problem.objective.data)
        minorant = claim.minorant._replace(value=jnp.where(proved, claim.minorant.value, -jnp.inf))
        return Report(minorant, prices=claim.prices, path=path)


class Exacting(InteriorPoint):
    """For a minimizer that is accurate also where f curves, as `prox` needs it."""

    _AIM = 1e-4


def _lifted(problem: Problem) -> lifting.Lifted:
    return lifting.of(problem.objective.source)


def _suffices(problem: Problem, claim: Claim) -> Array:
    """An exact fit is judged in absolute terms, however large its data, and so gets some room."""
    room = claims.ROUNDING * problem.tol
    return claim.error <= jnp.where(jnp.abs(claim.value) <= room, room, problem.tol)


def _may_seek(problem: Problem) -> bool:
    return problem.rows is not None and _lifted(problem).degree > 2


class _Examined(NamedTuple):
    """An iterate, and what the test finds there."""

    system: System
    predicted: Prediction
    newton: Array  # the correction that makes the duals feasible
    test: claims.Test
    unbounded: Array


class _Taken(NamedTuple):
    """The step from it."""

    following: Iterate
    share: Array  # of its direction
    blocked: Array  # by NaN
    broken: Array


def _iterated(aim: float, real: Any, problem: Problem, state: State) -> tuple[State, Array, Array]:
    """The test at the present iterate, and one step. It returns the next point and a status."""
    state, now = _examined(real, problem, state)
    corrector = now.system.corrector(now.predicted, _least_mu(now.system, now.test, state))
    following, share, blocked = now.system.advanced(corrector)
    broken = ~jnp.isfinite(following.variables.sum() + share + now.system.at.value)
    aim *= default_tol(float(jnp.finfo(real).eps)) / default_tol(problem.eps)
    state, status = _decided(aim, problem, state, now, _Taken(following, share, blocked, broken))
    point = claims.rounded(problem, state.course.iterate.variables)
    return state, jnp.where(state.made, state.claim.point, point), status


def _examined(real: Any, problem: Problem, state: State) -> tuple[State, _Examined]:
    """Factor the equations, at the first iterate of an attempt if one begins, and test it."""
    here = Model(problem, _lifted(problem), problem.objective.data, problem.prepared)
    (iterate, units, scale, tether, trend), fresh = state.course, state.steps == 0
    seeking = state.phase == _SEEKING
    here = here.without_objective(seeking) if _may_seek(problem) else here
    x, boldness = state.claim.point.astype(real), _BOLDER ** state.restarts.astype(real)
    iterate, units = lax.cond(
        fresh, lambda: start.first(here, x, boldness), lambda: (iterate, units)
    )

    # Rounded data may leave no room between the rows, so a second attempt widens them by as much.
    give = jnp.where(state.restarts > 0, problem.eps, 0)
    system = System(here, iterate, units, Leeway(give, tether, iterate.variables))
    predicted, newton = system.predictor(), system.solve(system.residuals.dual)
    scale = jnp.where(fresh & (state.restarts == 0), start.scale(system, newton), scale)
    test, trend = claims.test(system, predicted, newton, scale, trend)
    test = test._replace(holds=test.holds & ~seeking)
    claim, unbounded = lax.cond(
        test.holds | verdicts.diverges(predicted.direction.variables, units),
        lambda: claims.judged(system, predicted, test, units, scale, state.claim),
        lambda: (state.claim, jnp.asarray(False)),
    )
    state = state._replace(course=Course(iterate, units, scale, tether, trend), claim=claim)
    return state, _Examined(system, predicted, newton, test, unbounded & ~seeking)


def _decided(
    aim: float, problem: Problem, state: State, now: _Examined, step: _Taken
) -> tuple[State, Array]:
    """Make the claim, go on, begin another attempt, or give up."""
    (iterate, units, scale, tether, trend), claim = state.course, state.claim
    system, fresh, seeking = now.system, state.steps == 0, state.phase == _SEEKING
    goal = jnp.where(system.tethered, 1, aim)  # further steps would only slide down the tilt
    close = now.test.error <= goal * problem.tol * magnitude(system.at.value, FINE * scale)
    close &= now.test.holds if system.model.curved else True  # Newton's method may be far from done
    setbacks = jnp.where((step.share < _SHORT) | close, state.setbacks + 1, 0)
    concave = ~system.model.constants.convex | system.is_concave
    stuck = step.broken | concave | (setbacks >= _SETBACKS) | (state.steps >= _STEPS)
    ripe = close & ~verdicts.is_undecided(system, claim.point)
    made = (ripe & (claim.error <= problem.tol)) | (stuck & _suffices(problem, claim))

    undefined = fresh & ~jnp.isfinite(system.at.value + system.at.gradient.sum())
    seeks = undefined & (state.phase == _TRYING) & _may_seek(problem)
    hopeless = concave | seeking | (fresh & step.broken) | jnp.isfinite(claim.minorant.value)
    again = stuck & ~hopeless & (state.restarts < _RESTARTS)
    restarts = state.restarts + counter(again)
    if tether is not None:  # an attempt that a tilt has ruined is repeated as it was
        due, loose = stuck & ~hopeless & ~system.tethered, tether
        tether = lax.cond(
            due, lambda: verdicts.tether(system, now.newton, units, scale), lambda: loose
        )
        tilted = due & tether.any()
        again, restarts = again | tilted, jnp.where(tilted, state.restarts, restarts)

    fails = stuck & ~made & ~again & ~seeks
    infeasible = verdicts.is_infeasible(system, now.predicted.direction, units)
    infeasible &= seeking | (~concave & system.model.constants.convex_constraints)
    status = first_status(
        (infeasible, Status.INFEASIBLE),
        (now.unbounded, Status.UNBOUNDED),
        (fails & (undefined | seeking | (step.blocked & ~step.broken)), Status.NOT_FINITE),
        (fails, Status.PRECISION_LIMIT),
    )

    # A step beyond the proof may end in rounding, from where no derivative finds the path again.
    following = select(step.broken | (made & ~state.made), iterate, step.following)
    steps, setbacks = select(again | seeks, (counter(), counter()), (state.steps + 1, setbacks))
    phase = jnp.where(seeks, _SEEKING, state.phase)
    course, no = Course(following, units, scale, tether, trend), jnp.asarray(False)
    return State(course, claim, made, no, phase, steps, setbacks, restarts), status


def _least_mu(system: System, test: claims.Test, state: State) -> Array:
    least = jnp.zeros_like(system.mu)
    if system.model.curved:  # mu must not run ahead of Newton's method
        least = jnp.minimum(ratio(test.decrement, system.count), system.mu)
    if system.model.has_equalities:  # a step that only centres can be whole, and then meets them
        missed = (system.residuals.equalities[0] != 0).any()
        least = jnp.where(missed & (state.steps < _CENTRING), system.mu, least)
    return least
