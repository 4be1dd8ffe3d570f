"""A solve apart from its objective: what selects its code, its arrays, and its start."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .. import _constraints
from .._core import bounds as boxes
from .._core import sharding
from .._core.problem import Problem, default_tol
from .._core.variables import Layout
from .._kinks.composite import Composite, Source
from .._methods.parts.base import Method
from .._model import trial
from .._oracle.program import Function, Program
from . import options
from . import state as states
from .cache import cached

# The key of the objective among the functions of a method that reads it.
OBJECTIVE = "objective"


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

    def settings(self) -> str:
        """What a saved state must agree with."""
        return states.settings(self.method, self.convex)

    def equipped(self, problem: Problem, functions: dict[str, Function]) -> tuple[Method, Problem]:
        """The method and the problem, each with the traced functions that belong to it."""
        functions = dict(functions)
        if (objective := functions.pop(OBJECTIVE, None)) is not None:
            composite = Composite(source(objective.program), objective.data)
            problem = dataclasses.replace(problem, objective=composite)
        return options.restored(self.method, functions), problem


def source(program: Program) -> Source:
    """The objective's program, with what has been read from it."""
    return cached(Source, program, keep=program.reusable)


class Inputs(NamedTuple):
    """The arrays of a call, as the user gave them."""

    x0: Any
    sides: Any
    linear: list[Any]
    tol: Any
    functions: dict[str, Function]  # that the method's step evaluates

    @property
    def reusable(self) -> bool:
        return all(function.program.reusable for function in self.functions.values())


def pose(layout: Layout, convex: bool, eps: float, inputs: Inputs) -> Problem:
    """The problem, with x0 projected onto the bounds and the linear constraints."""
    with sharding.on_mesh(inputs):
        inputs = sharding.replicated(inputs._replace(functions={}))
        x0 = layout.flatten(inputs.x0)
        tol = jnp.asarray(default_tol(eps) if inputs.tol is None else inputs.tol, x0.dtype)
        box, rows = boxes.as_box(inputs.sides, layout), _constraints.as_rows(inputs.linear, layout)
        problem = Problem(x0, tol, box, rows, convex, eps, layout)
        projected = sharding.uniformly(lambda problem: trial.project(problem, problem.x0))
        start = layout.round(projected(lax.stop_gradient(problem)))
        # The tangent of x0 stays attached, since a solve that stops early depends on it.
        return problem.starting_at(start + jnp.nan_to_num(x0 - lax.stop_gradient(x0)))


def starter(plan: Plan) -> Callable[[Inputs], Problem]:
    """`pose`, compiled."""
    return cached(_starter, plan.layout, plan.convex, plan.eps)


def _starter(*key: Any) -> Callable[[Inputs], Problem]:
    return jax.jit(functools.partial(pose, *key))
