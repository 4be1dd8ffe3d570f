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
from .._core.arrays import counter, dot, ratio, select
from .._core.problem import Answer, Minorant, Prices, Problem, default_tol, shortfall
from .._core.stored import stored
from .._interior import costs, lifting, model, precision, start, verdicts
from .._interior.model import Model
from .._interior.newton import Iterate, Prediction, System
from .._interior.path import Path
from .._kinks.reading import Unreadable
from .._model import trial
from .._model.gauge import FINE, magnitude
from .._status import Status, first_status
from .parts.base import Manner, Method, Proposal, Report

# An attempt ends after this many steps, or after this many setbacks in a row.
_STEPS, _SETBACKS = 150, 6
# A step of less than this share of its direction is a setback.
_SHORT = 0.02
# The first steps aim at meeting the equalities, at most this many.
_CENTRING = 2
# A predicted gap counts as at least this share of the present one, for the errors of the solve.
_FORESEEN = 1e-4
# After a failure it starts again this often, each time this much further from the boundaries.
_RESTARTS, _BOLDER = 2, 100.0
# `fun` may round its value by this many `tol`, which leaves a success well short of a false one.
_ROUNDING = 30


@stored("point value error minorant prices")
class Claim(NamedTuple):
    """The best point for which there is a proof, in the dtype of x."""

    point: Array
    value: Array
    error: Array  # at most this far above the least value; infinite if nothing is proved
    minorant: Minorant
    prices: Prices


@stored("iterate units scale gains bending")
class Course(NamedTuple):
    """What is kept in the method's own precision."""

    iterate: Iterate
    units: Array
    scale: Array  # of f
    gains: Array  # of the last Newton step, by variable
    bending: Array  # the Hessian's diagonal at that step


@stored("course claim made confirmed steady steps setbacks restarts descents")
class State(NamedTuple):
    course: Course
    claim: Claim
    made: Array  # the point proposed is that of the claim
    confirmed: Array  # and the oracle agrees with it
    steady: Array  # the test held at the last iterate
    steps: Array  # of this attempt
    setbacks: Array
    restarts: Array
    descents: Array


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
        vector, none = zeros(lifted.size), jnp.full((), jnp.inf, x.dtype)
        course = Course(Iterate(vector, cones, cones, equalities), vector, zeros(), vector, vector)
        prices = Prices(
            None if problem.box is None else jnp.zeros_like(x),
            None if problem.rows is None else jnp.zeros_like(problem.two_sided()[1]),
            [jnp.zeros(shape, x.dtype) for shape in lifted.constraint_shapes],
        )
        claim = Claim(x, none, none, Minorant(x, -none, jnp.zeros_like(x)), prices)
        return State(course, claim, *[jnp.asarray(False)] * 3, *[counter()] * 4)

    def _init(self, problem: Problem, answer: Answer) -> State:
        state = self._blank(problem, answer)
        return state._replace(claim=state.claim._replace(point=answer.point))

    def _observe(self, problem: Problem, state: State, answer: Answer) -> State:
        claim = state.claim
        slack = _ROUNDING * problem.tol * (1 + jnp.abs(claim.value))
        agrees = answer.finite | jnp.isfinite(answer.value)  # a slope may be infinite on a bound
        agrees &= (jnp.abs(answer.value - claim.value) <= slack) & (shortfall(problem, answer) == 0)
        error = jnp.where(state.made & ~agrees, jnp.inf, claim.error)
        return state._replace(confirmed=state.made & agrees, claim=claim._replace(error=error))

    def _propose(self, problem: Problem, state: State) -> tuple[State, Proposal]:
        def finished() -> tuple[State, Array, Array]:
            return state, state.claim.point, counter(Status.CONVERGED)

        def iterated() -> tuple[State, Array, Array]:
            return self._precisely(functools.partial(_iterated, self._AIM), problem, state)

        done = state.confirmed & (state.claim.error <= problem.tol)
        state, point, status = lax.cond(done, finished, iterated)
        return state, Proposal(point, status, state.descents)

    def _report(self, problem: Problem, state: State) -> Report:
        claim = state.claim
        path = Path(_lifted(problem), *state.course[:3], state.restarts)
        return Report(claim.minorant, prices=claim.prices, path=path)


class Exacting(InteriorPoint):
    """For a minimizer that is accurate also where f curves, as `prox` needs it."""

    _AIM = 1e-4


def _lifted(problem: Problem) -> lifting.Lifted:
    return lifting.of(problem.objective.source)


def _iterated(aim: float, real: Any, problem: Problem, state: State) -> tuple[State, Array, Array]:
    """The test at the present iterate, and one step. It returns the next point and a status."""
    here = Model(problem, _lifted(problem), problem.objective.data, problem.prepared)
    fresh, course = state.steps == 0, state.course
    iterate, units = lax.cond(
        fresh,
        lambda: start.first(
            here, state.claim.point.astype(real), _BOLDER ** state.restarts.astype(real)
        ),
        lambda: (course.iterate, course.units),
    )
    system = System(here, iterate, units, jnp.where(state.restarts > 0, problem.eps, 0))
    predicted, newton = system.predictor(), system.solve(system.residuals.dual)
    decrement = jnp.abs(dot(system.residuals.dual, newton))
    first_scale = system.gap + decrement + dot(system.diagonal(), iterate.variables**2)
    scale = jnp.where(fresh & (state.restarts == 0), first_scale, course.scale)
    course = Course(iterate, units, scale, *course[3:])

    # The dual point is feasible after a Newton correction, which costs the decrement. That stays
    # inside the cones if it is below mu. Where the equations are exact, so is the predicted gap.
    value, tol = system.at.value, problem.tol.astype(real)
    error = decrement + (system.gap if here.curved else predicted.gap + _FORESEEN * system.gap)
    holds = error <= tol * magnitude(value, scale)
    holds &= (decrement <= system.mu) | (system.count == 0)
    solved, least = holds, jnp.zeros_like(error)
    if here.curved:
        course, steepening = _watched(system, course, newton)
        holds &= ~steepening
        solved, least = holds & state.steady, jnp.minimum(ratio(decrement, system.count), system.mu)

    if here.has_equalities:  # a step that only centres can be whole, and then meets them
        missed = (system.residuals.equalities[0] != 0).any()
        least = jnp.where(missed & (state.steps < _CENTRING), system.mu, least)

    ray = verdicts.diverges(predicted.direction.variables, units)
    claim, unbounded = lax.cond(
        solved | ray,
        lambda: _judged(system, course, predicted, decrement, solved, state.claim),
        lambda: (state.claim, jnp.asarray(False)),
    )
    following, share = system.advanced(system.corrector(predicted, least))

    aim *= default_tol(float(jnp.finfo(real).eps)) / default_tol(problem.eps)
    wanted = error <= aim * tol * magnitude(value, FINE * scale)
    setbacks = jnp.where((share < _SHORT) | wanted, state.setbacks + 1, 0)
    if here.curved:  # where Newton's method may be far from done when the gap is small
        setbacks = jnp.where(wanted & ~solved & (share >= _SHORT), state.setbacks, setbacks)
    broken = ~jnp.isfinite(following.variables.sum() + share + value)
    concave = ~here.constants.convex | system.is_concave
    stuck = broken | concave | (setbacks >= _SETBACKS) | (state.steps >= _STEPS)
    made = (claim.error <= problem.tol) & (wanted | stuck)
    again = stuck & ~made & ~concave & ~jnp.isfinite(claim.minorant.value)
    again &= (state.restarts < _RESTARTS) & ~(fresh & broken)
    status = first_status(
        (verdicts.is_infeasible(system, units), Status.INFEASIBLE),
        (unbounded, Status.UNBOUNDED),
        (fresh & ~jnp.isfinite(value + system.at.gradient.sum()), Status.NOT_FINITE),
        (stuck & ~made & ~again, Status.PRECISION_LIMIT),
    )
    following = select(broken, iterate, following)
    point = jnp.where(made, claim.point, _rounded(problem, following.variables))
    steps, restarts = jnp.where(again, 0, state.steps + 1), state.restarts + counter(again)
    return (
        State(
            course._replace(iterate=following),
            *(claim, made, jnp.asarray(False), holds),
            *(steps, jnp.where(again, 0, setbacks), restarts, state.descents + 1),
        ),
        point,
        status,
    )


def _watched(system: System, course: Course, newton: Array) -> tuple[Course, Array]:
    """Whether some variable is on its way out of a steep corner, as of a root near 0.

    The decrement is tiny there, but grows as the curvature falls. Along a flat tail both fall.
    """
    gains = jnp.abs(system.residuals.dual * newton)
    bending = model.diagonal_of(system.smooth, system.hessian, newton)
    steepening = ((gains > course.gains) & (bending < 0.9 * course.bending)).any()
    return course._replace(gains=gains, bending=bending), steepening


def _rounded(problem: Problem, variables: Array) -> Array:
    return trial.clip(
        problem, problem.layout.round(variables[: problem.size].astype(problem.x0.dtype))
    )


def _judged(
    system: System,
    course: Course,
    predicted: Prediction,
    decrement: Array,
    solved: Array,
    old: Claim,
) -> tuple[Claim, Array]:
    """Evaluate the function itself: at the end of the path if it is solved, and else far along."""
    here, real, dtype = system.model, decrement.dtype, old.point.dtype
    problem, size, predictor = here.problem, len(old.point), predicted.direction
    point = _rounded(problem, verdicts.vertex(system, predictor))
    far, admitted = verdicts.far_along(system, predictor.variables, course.units)
    value, excess = here.lifted.exact(here.data, jnp.where(solved, point.astype(real), far))
    unbounded = (
        ~solved & admitted & (excess <= 0) & verdicts.is_far_below(value, system, course.scale)
    )

    end = (
        system.iterate if here.curved else system.moved(predictor, predicted.primal, predicted.dual)
    )
    bound = system.lagrangian(end) - decrement
    error = jnp.maximum(value - bound, 0) / magnitude(value, course.scale)
    error = jnp.where(trial.feasible(problem, point) & jnp.isfinite(value), error, jnp.inf)
    slope = system.residuals.dual[:size] * (1 if here.curved else 1 - predicted.dual)
    minorant = Minorant(end.variables[:size], bound, slope)
    found = verdicts.multipliers(system, predictor)
    others = iter(found[len(here.lifted.groups) :])
    rows = None if problem.rows is None else next(others)
    prices = Prices(next(others, None), rows, here.lifted.of_constraints(found))
    new = jax.tree.map(lambda a: a.astype(dtype), Claim(point, value, error, minorant, prices))
    return select(solved & ~(new.error > old.error), new, old), unbounded
