"""One trip of the method: factor, test, step, and decide how to go on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import counter, dot, ratio, select
from .._core.branches import either, rarely
from .._core.problem import Prices, Problem, default_tol
from .._core.stored import stored
from .._model.gauge import FINE, magnitude
from .._status import RUNNING, Status, first_status
from . import claims, lifting, newton, path, start, verdicts
from .claims import Claim
from .model import Model
from .newton import Direction, Iterate, Prediction, Scale, System
from .start import Start

# An attempt ends after this many steps, or after this many setbacks in a row.
_STEPS, _SETBACKS = 150, 6
# So many first steps try to meet the constraints at once, so that the oracle sees feasible points
# early. Under a few rows they also keep mu until that is done, which lets a step be whole.
_EAGER, _FEW_ROWS = 5, 32
# A step of less than this share of its direction is a setback.
_SHORT = 0.02

# The phases. The first is for a start at which f is not finite, and looks at the rows alone. The
# last three are for a derivative, and follow the claim: see `path`.
SEEKING, SOLVING, CENTRING, ARRIVED, LOST = range(5)


@stored(
    "iterate scale barrier optimum claim made confirmed admitted lenient phase steps age setbacks"
)
class State(NamedTuple):
    # The first four are in the method's own precision.
    iterate: Iterate
    scale: Scale
    barrier: Array  # the mu to which it is centring
    optimum: Iterate | None  # with smoothing, where the claim was made
    claim: Claim
    made: Array  # the point proposed is that of the claim
    confirmed: Array  # and the oracle agrees with it
    admitted: Array  # the oracle is to be called at the point proposed
    lenient: Array  # this is the second attempt, which allows for the rounding of the data
    phase: Array
    steps: Array
    age: Array  # the steps of this attempt
    setbacks: Array  # in a row


class _Findings(NamedTuple):
    """What the test finds at an iterate."""

    claim: Claim
    close: Array  # the gap is as small as the method aims for
    ripe: Array  # and the claim is new, within `tol`, and exact in its zeros and bounds
    barrier: Array


class _Step(NamedTuple):
    following: Iterate
    short: Array
    blocked: Array  # by NaN
    broken: Array
    arrives: Array  # at the barrier


def lifted_of(problem: Problem) -> lifting.Lifted:
    return lifting.of(problem.objective.source)


def step(aim: float, real: Any, problem: Problem, state: State) -> tuple[State, Array, Array]:
    """The next state, the point to propose, and a status. It aims at this share of `tol`."""
    constants, first = problem.prepared
    model = Model(problem, lifted_of(problem), problem.objective.data, constants)
    state, eps = _begun(state, first), float(jnp.finfo(real).eps)
    seen = model.without_objective(state.phase == SEEKING) if start.may_seek(model) else model
    system = System(seen, state.iterate, state.scale, state.lenient if problem.eps > eps else None)

    predicted, decrement = system.predictor(), jnp.zeros_like(system.gap)
    gap = predicted.gap + claims.FORESEEN * system.gap
    if model.curved:  # where that prediction is too rough
        slope = system.residuals.dual
        decrement = jnp.abs(dot(slope, system.correction(slope).variables))
        gap = system.gap + decrement
    aim *= default_tol(eps) / default_tol(problem.eps)
    found = _tested(system, predicted, gap, aim, state)
    taken = _taken(system, predicted, decrement, found, state)

    after, status = _decided(system, state, found, taken)
    after, status = _verdict(system, predicted.direction, after, status)
    if start.may_seek(model):
        now = start.after_seeking(model, Start(*after[:2], after.phase == SEEKING))
        phase = jnp.where(now.seeking, SEEKING, jnp.maximum(after.phase, SOLVING))
        after = after._replace(iterate=now.iterate, scale=now.scale, phase=phase)
    point = claims.rounded(problem, after.iterate.variables)
    feasible = problem.ranges is None or claims.is_feasible(system, point)
    after = after._replace(admitted=after.made | feasible)
    if problem.differentiated is not None:
        after = _for_derivative(system, predicted, state, after, taken)
    return after, jnp.where(after.made, after.claim.point, point), status


def _begun(state: State, first: Start) -> State:
    """An attempt begins at the first iterate. A solve that goes on has left the path's point."""
    fresh, centring = state.age == 0, state.phase == CENTRING
    iterate, scale = select(fresh, first[:2], state[:2])
    seeking = jnp.where(fresh, first.seeking, state.phase == SEEKING)
    phase = jnp.where(centring, CENTRING, jnp.where(seeking, SEEKING, SOLVING))
    return state._replace(iterate=iterate, scale=scale, phase=counter(phase))


def _tested(
    system: System, predicted: Prediction, gap: Array, aim: float, state: State
) -> _Findings:
    """The test of optimality, where the gap calls for it."""
    problem, value, variation = system.model.problem, system.at.value, system.scale.variation
    no = jnp.asarray(False)
    nothing = _Findings(state.claim, no, no, state.barrier)

    def optimality() -> _Findings:
        terms = claims.slope_terms(system)
        claim, plain = claims.judged(system, predicted, terms, state.claim, promising)
        # A constant in f, as from an outlier, must not cost the point and the multipliers digits.
        size = jnp.minimum(abs(value), dot(terms, abs(system.iterate.variables)))
        close = gap <= aim * problem.tol * magnitude(size, FINE * variation)
        ripe = close & plain & (claim.error <= problem.tol)
        return _Findings(claim, close, ripe, path.barrier(system, terms))

    enough = claims.tolerance(problem, value) * magnitude(value, variation)
    promising = problem.needs((state.phase == SOLVING) & (gap <= enough))
    return either(promising, optimality, lambda: nothing)


def _verdict(
    system: System, predictor: Direction, after: State, status: Array
) -> tuple[State, Array]:
    """The state and the status, with a proof that there is no solution if one is found."""
    model, problem, seeking = system.model, system.model.problem, after.phase == SEEKING

    def examined(so_far: tuple[Prices, Array]) -> tuple[Prices, Array]:
        infeasible, weights = verdicts.conflict(system, predictor)
        infeasible &= seeking | model.constants.convex_constraints
        weights = jax.tree.map(lambda a: a.astype(problem.x0.dtype), weights)
        convex = model.constants.convex & ~system.is_concave
        unbounded = verdicts.is_unbounded(system, predictor.variables) & (after.phase == SOLVING)
        return select(infeasible, weights, so_far[0]), first_status(
            (infeasible & (seeking | convex), Status.INFEASIBLE),
            (unbounded, Status.UNBOUNDED),
            (so_far[1] != RUNNING, so_far[1]),
        )

    suspect = (after.phase != CENTRING) & verdicts.is_suspect(system, predictor)
    prices, status = rarely(problem.needs(suspect), examined, (after.claim.prices, status))
    return after._replace(claim=after.claim._replace(prices=prices)), status


def _taken(
    system: System, predicted: Prediction, decrement: Array, found: _Findings, state: State
) -> _Step:
    """Mehrotra's step. Its mu neither runs ahead of Newton's method, nor passes the barrier."""
    centring = state.phase == CENTRING
    least = jnp.minimum(ratio(decrement, system.count), system.mu)
    eager, ranges = state.age < _EAGER, system.model.problem.ranges
    if ranges is not None and len(ranges.lower) <= _FEW_ROWS:
        least = jnp.where(eager & ~centring & ~state.admitted, system.mu, least)
    floor = jnp.where(centring | found.ripe, path.next_mu(system, found.barrier), 0)
    direction = system.corrector(predicted, jnp.maximum(least, floor), centring | eager)
    boldness = jnp.where(
        centring & (system.mu <= 2 * found.barrier), path.DAMPED, newton.boldness(predicted)
    )
    following, share, blocked = system.advanced(direction, boldness.astype(least.dtype))
    broken = ~jnp.isfinite(following.variables.sum() + share + system.at.value)
    following = select(broken, system.iterate, following)
    arrives = ~broken & path.has_arrived(system, direction, found.barrier)
    return _Step(following, share < _SHORT, blocked, broken, arrives)


def _decided(system: System, state: State, found: _Findings, taken: _Step) -> tuple[State, Array]:
    """Make the claim, go on, begin the second attempt, or give up."""
    model, problem, seeking = system.model, system.model.problem, state.phase == SEEKING
    proved = claims.suffices(problem, found.claim)
    concave = ~model.constants.convex | system.is_concave
    # Near a minimizer more steps soon meet rounding. A curved f may only seem to be near one.
    unproved = ~jnp.isfinite(found.claim.minorant.value)
    spent = (system.mu <= found.barrier) & ~(unproved & model.curved)
    setback = taken.short | (found.close & (proved | spent))
    setbacks = jnp.where(setback, state.setbacks + 1, 0)
    stuck = taken.broken | concave | (setbacks >= _SETBACKS) | (state.age >= _STEPS)
    # A claim that `fun` rounds too much to confirm is a setback. A batch would wait for them all.
    made = (found.ripe | (stuck & proved)) & ~concave & (setbacks < _STEPS)

    # Data that were rounded may leave no feasible point, or tilt a direction in which f is level.
    coarse = problem.eps > jnp.finfo(system.gap.dtype).eps
    again = stuck & unproved & coarse & ~concave & ~state.lenient
    fails = stuck & ~made & ~again
    undefined = seeking | ~jnp.isfinite(system.at.value + system.at.gradient.sum())
    status = first_status(
        (fails & (undefined | (taken.blocked & ~taken.broken)), Status.NOT_FINITE),
        (fails, Status.PRECISION_LIMIT),
    )
    after = state._replace(
        iterate=taken.following,
        barrier=found.barrier,
        claim=found.claim,
        made=made,
        confirmed=jnp.asarray(False),
        lenient=state.lenient | again,
        steps=state.steps + counter(state.phase != CENTRING),
        age=jnp.where(again, 0, state.age + 1),
        setbacks=jnp.where(again | fails, 0, setbacks),
    )
    return after, status


def _for_derivative(
    system: System, predicted: Prediction, before: State, after: State, taken: _Step
) -> State:
    """A claim is held back, and the oracle is not called, until the path's point is reached."""
    problem, centring = system.model.problem, before.phase == CENTRING
    sets_out = problem.differentiated & after.made & ~centring
    ends = centring & (taken.arrives | after.made)  # here a claim is made only if it is stuck
    waits = sets_out | (centring & ~ends)
    phase = jnp.where(ends, jnp.where(taken.arrives, ARRIVED, LOST), after.phase)
    after = after._replace(
        phase=counter(jnp.where(waits, CENTRING, phase)),
        made=(after.made | ends) & ~waits,
        admitted=(after.admitted | ends) & ~waits,
        age=jnp.where(sets_out, 1, after.age),
        setbacks=jnp.where(sets_out | ends, 0, after.setbacks),
    )
    if problem.smoothing is None:
        return after
    # That point lies far back on the path, and is found from the first iterate.
    end = system.moved(system.iterate, predicted.direction, predicted.primal, predicted.dual)
    anew = after._replace(
        iterate=problem.prepared[1].iterate,
        barrier=problem.smoothing.astype(after.barrier.dtype),
        optimum=end,
    )
    return select(sets_out, anew, after)
