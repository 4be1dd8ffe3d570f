"""The step around a method: it counts, records, and keeps the best point."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import memory, sharding
from .._core.arrays import counter, ratio, select, with_entry
from .._core.branches import either
from .._core.problem import Answer, Problem, first_order_answer, shortfall
from .._core.stored import stored
from .._methods.parts.base import Manner, Method, overtaken
from .._model import gauge, trial
from .._model.gauge import FINE, magnitude
from .._result import History
from .._status import RUNNING, Status, first_status

# The answer for the method, and the value and the aux output for the user.
Reply = tuple[Answer, Array, Any]
# A gap of exactly 0 is luck. It proves no `tol` if this many of those are lost in rounding f: the
# 100 that make a success false, with a margin of four.
_LOST = 400
_LEANER = "Leave method at its default, whose memory is linear in the number of variables"


@stored("point value aux excess shortfall on_bounds")
class Best(NamedTuple):
    point: Array
    value: Array
    aux: Any
    excess: Array  # the violation of the nonlinear constraints
    shortfall: Array  # the same, but 0 where it is tolerable
    on_bounds: Array  # the point, back on the bounds that the nudge took it off


@stored("method point on_bounds status nfev nit first_value best afresh earlier_nit")
class Progress(NamedTuple):
    """What advances with each answer, whoever calls the oracle."""

    method: Any
    point: Array  # of the next call
    on_bounds: Array
    status: Array
    nfev: Array
    nit: Array
    first_value: Array
    best: Best
    afresh: Array  # the next answer starts the method
    earlier_nit: Array  # before its last start


@stored("progress history")
class Run(NamedTuple):
    progress: Progress
    history: History | None


@stored("progress history x0 tol checksum")
class Saved(NamedTuple):
    """A run, and what it was a run of."""

    progress: Progress
    history: History | None
    x0: Array
    tol: Array
    checksum: Array


def resumed(saved: Saved, problem: Problem, fresh: Run) -> tuple[Problem, Run]:
    """The saved run; or the fresh one, if no call was made."""
    valid, status = saved.progress.nfev > 0, saved.progress.status
    # A verdict holds for its own tolerance only.
    judged = (status == Status.CONVERGED) | (status == Status.PRECISION_LIMIT)
    status = jnp.where(judged & (saved.tol != problem.tol), RUNNING, status)
    if problem.differentiated is not None:  # for which the method may have more to do
        status = jnp.where(problem.differentiated & (status == Status.CONVERGED), RUNNING, status)
    run = Run(saved.progress._replace(status=status), saved.history)
    # The first call sets the method's state, whatever it was.
    fresh = fresh._replace(progress=fresh.progress._replace(method=saved.progress.method))
    return problem.starting_at(jnp.where(valid, saved.x0, problem.x0)), select(valid, run, fresh)


def begin(method: Method, problem: Problem, answer: Answer, value: Array, aux: Any) -> Progress:
    """The state before the first call. Only the shapes of the last three arguments matter."""
    x0, zero = problem.x0, jnp.zeros_like(answer.value)
    empty = ~trial.feasible(problem, x0, slack=1e3)
    if problem.box is not None:
        empty |= ~(problem.box.lower <= problem.box.upper).all()
    best = Best(x0, jnp.full_like(value, jnp.nan), aux, zero, zero, x0)
    status = first_status(
        (~jnp.isfinite(x0).all() & ~empty, Status.NOT_FINITE), (empty, Status.INFEASIBLE)
    )
    state = method._blank(problem, answer)
    for leaf in jax.tree.leaves(state):
        memory.check(f"method={method!r}", leaf.shape, leaf.dtype, _LEANER)
    return Progress(
        state, x0, x0, status, counter(), counter(), zero, best, jnp.asarray(True), counter()
    )


def keep_best(manner: Manner, problem: Problem, progress: Progress, reply: Reply) -> Best:
    (answer, value, _), best = reply, progress.best
    new = _as_best(problem, progress, reply)
    # At the end, the point on the bounds wins a tie. One with exact zeros may cost `tol`.
    tie = jnp.zeros_like(value)
    if manner.last_call:
        size = gauge.magnitude(answer.value, progress.first_value - answer.value)
        tie = (problem.tol * size).astype(value.dtype)
    lower = jnp.where(progress.status == RUNNING, value < best.value, value <= best.value + tie)
    better = (new.shortfall < best.shortfall) | ((new.shortfall == best.shortfall) & lower)
    finite = jnp.isfinite(value) & jnp.isfinite(new.excess)
    return select((progress.nfev == 0) | (finite & (better | jnp.isnan(best.value))), new, best)


def _as_best(problem: Problem, progress: Progress, reply: Reply) -> Best:
    answer, value, aux = reply
    short = shortfall(problem, answer)
    excess = short if answer.excess is None else answer.excess
    return Best(answer.point, value, aux, excess, short, progress.on_bounds)


def advance(method: Method, problem: Problem, progress: Progress, answer: Answer) -> Progress:
    """Tell the method an answer, and get the next point. `progress.best` is up to date."""
    first = progress.nfev == 0
    state = either(
        progress.afresh,
        lambda state: method._init(problem, answer),
        lambda state: method._observe(problem, state, answer),
        progress.method,
    )
    state, proposal = method._propose(problem, state)
    first_value = jnp.where(first, answer.value, progress.first_value)
    best, afresh = progress.best, jnp.asarray(False)
    nfev, nit = progress.nfev + 1, progress.earlier_nit + proposal.descents
    lost = _LOST * problem.tol * (1 + jnp.abs(answer.value)) < problem.eps * jnp.abs(answer.value)
    unproved = (proposal.status == Status.CONVERGED) & lost
    proposal = proposal._replace(
        status=jnp.where(unproved, counter(Status.PRECISION_LIMIT), proposal.status)
    )
    if method._manner().verbatim:
        point, status, earlier = proposal.point, proposal.status, progress.earlier_nit
        return Progress(state, point, point, status, nfev, nit, first_value, best, afresh, earlier)
    if not problem.convex and answer.excess is None:
        minorant = method._report(problem, state).minorant
        least = best.value.astype(first_value.dtype)
        afresh = overtaken(problem, proposal, minorant, least, first_value)
        point = jnp.where(afresh, best.point, proposal.point)
        proposal = proposal._replace(
            point=point, status=jnp.where(afresh, RUNNING, proposal.status)
        )
    status = first_status(
        (progress.afresh & ~answer.finite, Status.NOT_FINITE),
        (_ran_away(problem, best, first_value, proposal.status), Status.UNBOUNDED),
        (proposal.status != RUNNING, proposal.status),
        (~jnp.isfinite(proposal.point).all(), Status.PRECISION_LIMIT),
    )
    point = trial.project(problem, jnp.where(proposal.at_best, best.point, proposal.point))
    size = magnitude(answer.value, FINE * (first_value - answer.value))
    allowance = jnp.where(
        answer.finite, ratio(problem.tol * size / 32, jnp.abs(answer.slope).sum()), 0
    )
    if not method._manner().clear_of_kinks:
        allowance = jnp.zeros_like(allowance)
    if proposal.last is not None:
        last = problem.layout.round(proposal.last)
        best = best._replace(on_bounds=jnp.where(status == Status.CONVERGED, last, best.on_bounds))
    point, on_bounds = map(
        problem.layout.round, trial.nudge(problem, point, best.point, allowance, progress.nfev)
    )
    earlier = jnp.where(afresh, nit, progress.earlier_nit)
    return Progress(state, point, on_bounds, status, nfev, nit, first_value, best, afresh, earlier)


def _ran_away(problem: Problem, best: Best, first_value: Array, status: Array) -> Array:
    """Whether the point or the value left every plausible range, or rounding ended a long fall."""
    far = float(jnp.finfo(problem.x0.dtype).max) ** 0.4 if problem.x0.dtype == jnp.float32 else 1e30
    distance = jnp.abs(best.point - problem.x0).max() / (1 + jnp.abs(problem.x0).max())
    fall = (first_value - best.value.astype(first_value.dtype)) / (1 + jnp.abs(first_value))
    stuck = (status == Status.PRECISION_LIMIT) & (distance > 1 / problem.eps) & (fall > 1)
    return (best.shortfall == 0) & ((distance > far) | (fall > far) | stuck)


def start(method: Method, problem: Problem, reply: Reply, history: bool | str, length: int) -> Run:
    """The run before its first call. Only the shapes of the reply matter."""
    record = None
    if history:
        values, path = jnp.full(length, jnp.nan, reply[1].dtype), None
        if history == "path":
            remedy = "Pass history=True for the values alone, or a smaller max_evals"
            memory.check('history="path"', (length, problem.size), problem.x0.dtype, remedy)
            path = jnp.full((length, problem.size), jnp.nan, problem.x0.dtype)
        record = History(values, jnp.zeros(length, bool), path, path)
    return Run(begin(method, problem, *reply), record)


def next_point(progress: Progress) -> Array:
    return jnp.where(progress.status == RUNNING, progress.point, progress.best.on_bounds)


def shown(method: Method, problem: Problem, progress: Progress) -> Array | bool:
    """Whether the oracle is to be called at the next point. If not, any reply will do."""
    return method._admits(problem, progress.method, progress.afresh, progress.point)


def step(method: Method, problem: Problem, run: Run, reply: Reply, called: Array | bool) -> Run:
    """The run after the oracle's reply at its next point, which `shown` said was `called`."""
    (before, history), (answer, value, _) = run, reply
    learn = functools.partial(_learn_verbatim if method._manner().verbatim else _learn, method)
    after = sharding.uniformly(learn)(problem, before, reply, jnp.asarray(called))
    if history is not None:
        fell = after.best.value < before.best.value
        descent = fell if method._manner().verbatim else after.nit > before.nit
        entry = History(value, descent, answer.point, answer.slope)
        if history.x is None:
            entry = entry._replace(x=None, subgradient=None)
        if called is not True:
            entry = select(jnp.asarray(called), entry, jax.tree.map(lambda a: a[-1], history))
        history = jax.tree.map(lambda a, new: with_entry(a, before.nfev, new), history, entry)
    return Run(after, history)


def _learn(method: Method, problem: Problem, before: Progress, reply: Reply, _: Array) -> Progress:
    after = before._replace(best=keep_best(method._manner(), problem, before, reply))

    def go_on() -> Progress:
        return advance(method, problem, after, _off_the_edge(problem, reply[0], before.afresh))

    def finish() -> Progress:
        best = after.best._replace(on_bounds=after.best.point)
        return after._replace(best=best, nfev=after.nfev + 1)

    if problem.box is None and not method._manner().last_call:
        return go_on()
    return either(before.status == RUNNING, go_on, finish)


def _off_the_edge(problem: Problem, answer: Answer, first: Array) -> Answer:
    """Without the infinite slopes that a start on a bound may have, as under an entropy.

    No method trusts the first slope, and all later points are a hair inside the bounds.
    """
    others = answer.hessian, answer.pieces, answer.excess, answer.terms
    if problem.box is None or any(other is not None for other in others):
        return answer
    x, value, slope = answer.cut
    edge = first & ~jnp.isfinite(slope) & ((x == problem.box.lower) | (x == problem.box.upper))
    slope = jnp.where(edge, 0, slope)
    finite = answer.finite | (edge.any() & first_order_answer(x, value, slope).finite)
    return answer._replace(slope=slope, finite=finite)


def _learn_verbatim(
    method: Method, problem: Problem, before: Progress, reply: Reply, called: Array
) -> Progress:
    answer, value, aux = reply
    answer = answer._replace(point=before.point, finite=answer.finite & called)
    answer = answer._replace(value=jnp.where(called, answer.value, jnp.nan))
    reply = answer, jnp.where(called, value, jnp.nan), aux
    best = keep_best(method._manner(), problem, before, reply)
    after = advance(method, problem, before._replace(best=best), answer)
    best = select(after.status == Status.CONVERGED, _as_best(problem, before, reply), best)
    return after._replace(best=best, nfev=before.nfev + counter(called))


def due(progress: Progress, limit: Array) -> Array:
    """Whether a call is due: the method's, or a last one exactly on the active bounds."""
    off_bounds = (progress.best.on_bounds != progress.best.point).any()
    wanted = (progress.status == RUNNING) | ((progress.status == Status.CONVERGED) & off_bounds)
    return wanted & (progress.nfev < limit)
