"""A solve apart from its objective: what selects its code, its arrays, and its parts."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _constraints
from .._core import bounds as boxes
from .._core import sharding
from .._core.problem import Problem, default_tol
from .._core.variables import Layout
from .._execute.cache import cached
from .._kinks.composite import Composite, Source
from .._kinks.obstacles import as_failure
from .._methods.parts.base import Method, Report
from .._model import trial
from .._oracle.program import Function, Program
from .._result import Result
from .._store import state as states
from . import driver, options, outcome
from .driver import Reply, Run, Saved

# The key of the objective among the functions of a method that reads it.
OBJECTIVE = "objective"

Functions = dict[str, Function]


@dataclasses.dataclass(frozen=True)
class Plan:
    layout: Layout
    method: Method  # whose functions are among the inputs
    convex: bool
    history: bool | str
    history_length: int
    eps: float  # as in `Problem`
    axes: frozenset[Any] = frozenset()  # of `shard_map`, along which the solves differ
    terms: int = 0  # of a sum that is modelled apart
    nonlinear: tuple[tuple[int, ...], ...] = ()  # the shapes of those constraints
    equalities: tuple[int, int] = (0, 0)  # as in `Problem`, for the method that asks
    sparse: bool = False

    def settings(self) -> str:
        """What a saved state must agree with."""
        return states.settings(self.method, self.convex)

    def start(self, problem: Problem, functions: Functions, reply: Reply) -> Run:
        """The run before its first call. Only the shapes of the reply matter."""
        with self._equipped(problem, functions) as (method, problem):
            method._check(problem)
            return driver.start(method, problem, reply, self.history, self.history_length)

    def prepared(self, problem: Problem, functions: Functions) -> Any:
        with self._equipped(problem, functions) as (method, problem):
            return sharding.uniformly(method._prepare)(problem)

    def step(self, problem: Problem, functions: Functions, prepared: Any, *rest: Any) -> Run:
        """`driver.step`, whose other arguments follow."""
        with self._equipped(problem, functions) as (method, problem):
            return driver.step(method, dataclasses.replace(problem, prepared=prepared), *rest)

    def finish(
        self, problem: Problem, functions: Functions, run: Run, checksum: Array
    ) -> tuple[Result, Report]:
        """The result, whose state is still a `Saved`."""
        with self._equipped(problem, functions) as (method, problem):
            report = method._report(problem, run.progress.method)
        saved = Saved(*run, problem.x0, problem.tol, checksum)
        return outcome.result(problem, saved, report, self.terms, self.nonlinear), report

    @contextlib.contextmanager
    def _equipped(self, problem: Problem, functions: Functions) -> Iterator[tuple[Method, Problem]]:
        """The method and the problem, each with the traced functions that belong to it."""
        functions = dict(functions)
        if (objective := functions.pop(OBJECTIVE, None)) is not None:
            composite = Composite(source(objective.program), objective.data)
            problem = dataclasses.replace(problem, objective=composite)
        with contextlib.nullcontext() if objective is None else as_failure():
            yield options.restored(self.method, functions), problem


def source(program: Program) -> Source:
    """The objective's program, with what has been read from it."""
    return cached(Source, program, keep=program.reusable)


class Inputs(NamedTuple):
    """The arrays of a call, as the user gave them."""

    x0: Any
    sides: Any
    linear: list[Any]
    tol: Any
    functions: Functions  # that the method's step evaluates
    smoothing: Any = None

    @property
    def reusable(self) -> bool:
        return all(function.program.reusable for function in self.functions.values())


def pose(plan: Plan, inputs: Inputs, project: bool = True) -> Problem:
    """The problem, with x0 inside the bounds. For most methods it meets the linear constraints."""
    with sharding.on_mesh(inputs):
        inputs, layout = sharding.replicated(inputs._replace(functions={})), plan.layout
        x0 = layout.flatten(inputs.x0)
        tol = jnp.asarray(default_tol(plan.eps) if inputs.tol is None else inputs.tol, x0.dtype)
        box, spans = boxes.as_box(inputs.sides, layout), _constraints.spans(inputs.linear)
        problem = Problem(x0, tol, box, None, plan.convex, plan.eps, layout, spans=spans)
        if plan.method._manner().verbatim:
            ranges = _constraints.as_ranges(inputs.linear, layout)
            own: dict[str, Any] = {
                "ranges": ranges,
                "equalities": plan.equalities,
                "sparse": plan.sparse,
            }
            if inputs.smoothing is not None:
                own["smoothing"] = jnp.asarray(inputs.smoothing, x0.dtype)
        else:
            own = {"rows": _constraints.as_rows(inputs.linear, layout)}
        problem, move = (
            dataclasses.replace(problem, **own),
            trial.project if project else trial.clip,
        )
        moved = sharding.uniformly(lambda problem: move(problem, problem.x0))
        start = layout.round(moved(lax.stop_gradient(problem)))
        # The tangent of x0 stays attached, since a solve that stops early depends on it.
        return problem.starting_at(start + jnp.nan_to_num(x0 - lax.stop_gradient(x0)))


def checksum(given: Any, inputs: Inputs) -> Array:
    """The checksum of the arrays that a saved state must agree with."""
    with sharding.on_mesh(inputs, given):
        return states.checksum((given, inputs.sides, inputs.linear))
