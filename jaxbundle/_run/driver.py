"""The step around a method: it counts, records, and keeps the best point."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import memory, sharding
from .._core.arrays import blank, counter, ratio, select, with_entry
from .._core.problem import Answer, Problem, shortfall
from .._core.stored import stored
from .._methods.parts.base import Method, overtaken
from .._model import gauge, trial
from .._model.gauge import FINE, magnitude
from .._oracle.objective import Oracle
from .._result import History
from .._status import RUNNING, Status, first_status

# The answer for the method, and the value and the aux output for the user.
Reply = tuple[Answer, Array, Any]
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
    state = blank(sharding.uniformly(method._init), problem, answer)
    for leaf in jax.tree.leaves(state):
        memory.check(f"method={method!r}", leaf.shape, leaf.dtype, _LEANER)
    return Progress(
        state, x0, x0, status, counter(), counter(), zero, best, jnp.asarray(True), counter()
    )


def keep_best(problem: Problem, progress: Progress, answer: Answer, value: Array, aux: Any) -> Best:
    best = progress.best
    short = shortfall(problem, answer)
    excess = short if answer.excess is None else answer.excess
    # At the end, the point on the bounds wins a tie. One with exact zeros may cost `tol`.
    tie = jnp.zeros_like(value)
    if problem.objective is not None:
        size = gauge.magnitude(answer.value, progress.first_value - answer.value)
        tie = (problem.tol * size).astype(value.dtype)
    lower = jnp.where(progress.status == RUNNING, value < best.value, value <= best.value + tie)
    better = (short < best.shortfall) | ((short == best.shortfall) & lower)
    better = (progress.nfev == 0) | (jnp.isfinite(value) & jnp.isfinite(excess) & better)
    return select(better, Best(answer.point, value, aux, excess, short, progress.on_bounds), best)


def advance(method: Method, problem: Problem, progress: Progress, answer: Answer) -> Progress:
    """Tell the method an answer, and get the next point. `progress.best` is up to date."""
    first = progress.nfev == 0
    state = lax.cond(
        progress.afresh,
        lambda state: method._init(problem, answer),
        lambda state: method._observe(problem, state, answer),
        progress.method,
    )
    state, proposal = method._propose(problem, state)
    first_value = jnp.where(first, answer.value, progress.first_value)
    best, afresh = progress.best, jnp.asarray(False)
    if not problem.convex and answer.excess is None:
        minorant = method._report(problem, state).minorant
        least = best.value.astype(first_value.dtype)
        afresh = overtaken(problem, proposal, minorant, least, first_value)
        point = jnp.where(afresh, best.point, proposal.point)
        proposal = proposal._replace(
            point=point, status=jnp.where(afresh, RUNNING, proposal.status)
        )
    # A gap of exactly 0 is luck, and proves no `tol` of which even 100 are lost in rounding f.
    lost = 400 * problem.tol * (1 + jnp.abs(answer.value)) < problem.eps * jnp.abs(answer.value)
    status = first_status(
        (progress.afresh & ~answer.finite, Status.NOT_FINITE),
        (_ran_away(problem, best, first_value, proposal.status), Status.UNBOUNDED),
        ((proposal.status == Status.CONVERGED) & lost, Status.PRECISION_LIMIT),
        (proposal.status != RUNNING, proposal.status),
        (~jnp.isfinite(proposal.point).all(), Status.PRECISION_LIMIT),
    )
    point = trial.project(problem, proposal.point)
    size = magnitude(answer.value, FINE * (first_value - answer.value))
    allowance = jnp.where(
        answer.finite, ratio(problem.tol * size / 32, jnp.abs(answer.slope).sum()), 0
    )
    if problem.objective is not None:  # whose envelopes have no pieces to tell apart
        allowance = jnp.zeros_like(allowance)
    if proposal.last is not None:
        last = problem.layout.round(proposal.last)
        best = best._replace(on_bounds=jnp.where(status == Status.CONVERGED, last, best.on_bounds))
    point, on_bounds = map(
        problem.layout.round, trial.nudge(problem, point, best.point, allowance, progress.nfev)
    )
    nfev, nit = progress.nfev + 1, progress.earlier_nit + proposal.descents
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


def step(method: Method, problem: Problem, run: Run, reply: Reply) -> Run:
    """The run after the oracle's reply at its next point."""
    (before, history), (answer, value, _) = run, reply
    after = sharding.uniformly(functools.partial(_learn, method))(problem, before, *reply)
    if history is not None:
        entry = History(value, after.nit > before.nit, answer.point, answer.slope)
        if history.x is None:
            entry = entry._replace(x=None, subgradient=None)
        history = jax.tree.map(lambda a, new: with_entry(a, before.nfev, new), history, entry)
    return Run(after, history)


def _learn(
    method: Method, problem: Problem, before: Progress, answer: Answer, value: Array, aux: Any
) -> Progress:
    after = before._replace(best=keep_best(problem, before, answer, value, aux))

    def go_on() -> Progress:
        return advance(method, problem, after, answer)

    def finish() -> Progress:
        best = after.best._replace(on_bounds=after.best.point)
        return after._replace(best=best, nfev=after.nfev + 1)

    if problem.box is None and problem.objective is None:
        return go_on()
    return lax.cond(before.status == RUNNING, go_on, finish)


def due(progress: Progress, limit: Array) -> Array:
    """Whether a call is due: the method's, or a last one exactly on the active bounds."""
    off_bounds = (progress.best.on_bounds != progress.best.point).any()
    wanted = (progress.status == RUNNING) | ((progress.status == Status.CONVERGED) & off_bounds)
    return wanted & (progress.nfev < limit)


@dataclasses.dataclass(frozen=True, eq=False)
class Driver:
    """The steps as one compiled loop."""

    equipped: Callable[[Problem, Any], tuple[Method, Problem]]
    objective: Oracle
    ported: Callable[..., Run] | None = None  # `advanced`, traced to run on another mesh

    def advanced(self, problem: Problem, functions: Any, run: Run, reply: Reply) -> Run:
        return step(*self.equipped(problem, functions), run, reply)

    def run(
        self,
        problem: Problem,
        data: list[Any],
        run: Run,
        limit: Array,
        notify: Callable[[Array, Array], None] | None = None,
    ) -> Run:
        """Go on until the method stops, or until `limit` calls are made.

        `data` holds the functions of the method, and the data of the objective.
        """

        def call(run: Run) -> Run:
            reply = self.objective(data[1], next_point(run.progress))
            after = (self.ported or self.advanced)(problem, data[0], run, reply)
            if notify is not None:
                notify(due(run.progress, limit).astype(jnp.int32), after.progress.best.value)
            return after

        return lax.while_loop(lambda run: due(run.progress, limit), call, run)
