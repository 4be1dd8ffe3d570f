"""The tangents of the minimizer, the value and the multipliers, from the central path."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core import compat, sharding
from .._core.problem import Problem
from .._interior import path as paths
from .._interior.newton import Iterate
from .._interior.precision import cast, computed
from .._methods.parts.base import Report
from .._result import Result
from .calculus import Tangents, moves
from .guards import vouched
from .lanes import one_by_one


def tangents(
    problem: Problem,
    data: list[Any],
    result: Result,
    report: Report,
    d_problem: Problem,
    d_data: list[Any],
    causes: list[Array],
) -> Tangents:
    path, real, traced = report.path, problem.x0.dtype, []
    given = jax.tree.leaves((d_problem.box, d_problem.ranges, d_data))
    places = [k for k, tangent in enumerate(given) if moves(tangent)]

    def changes(problem: Problem, blocks: Any, at: Iterate, moving: list[Array]) -> Any:
        """Those of the Lagrangian and of the residuals, for these tangents of the moving leaves."""
        leaves, structure = jax.tree.flatten((problem.box, problem.ranges, problem.objective))

        def conditions(moving: list[Array]) -> Any:
            own = dict(zip(places, moving, strict=True))
            merged = [own.get(*pair) for pair in enumerate(leaves)]
            box, ranges, data = jax.tree.unflatten(structure, merged)
            moved = dataclasses.replace(problem, box=box, ranges=ranges)
            return paths.conditions(path.lifted, blocks, at, moved, data)

        return jax.jvp(conditions, ([jnp.asarray(leaves[k]) for k in places],), (moving,))[1]

    def factored(problem: Problem, path: paths.Path) -> Any:
        respond, example, blocks, holds = paths.responding(path, problem, problem.objective)
        closed, shapes = jax.make_jaxpr(
            lambda change: jax.jvp(respond, (example,), (change,))[1], return_shape=True
        )(example)
        traced.append((compat.opened(closed), jax.tree.structure(shapes)))
        point = path.iterate.variables[: problem.size].astype(real)
        return [jnp.asarray(const) for const in closed.consts], blocks, holds, point

    def of_value(problem: Problem, blocks: Any, at: Iterate, moving: list[Array]) -> Array:
        return cast(changes(problem, blocks, at, moving)[0], real)

    def of_point(problem: Problem, blocks: Any, at: Iterate, held: Any, moving: Any) -> Any:
        (jaxpr, structure), change = traced[-1], changes(problem, blocks, at, moving)[1]
        found = jax.core.eval_jaxpr(jaxpr, (), *held, *jax.tree.leaves(change))
        return jax.tree.unflatten(structure, [cast(leaf, real) for leaf in found])

    def masked(trusted: Array) -> list[Array]:
        """A failed solve may hold NaN, which must not reach a loss that masks it."""
        return [jnp.where(trusted, given[k], 0) for k in places]

    posed = dataclasses.replace(problem, objective=data)  # where integers are left as they are
    held, blocks, holds, point = one_by_one(lambda: _precisely(factored, posed, path))
    holds &= result.success
    optimum = path.iterate if path.optimum is None else path.optimum
    d_value = _precisely(of_value, posed, blocks, optimum, masked(result.success))
    response = _precisely(of_point, posed, blocks, path.iterate, held, masked(holds))
    d_x, d_prices = vouched(holds, response, causes)
    if problem.smoothing is None:
        point = problem.layout.flatten(result.x)
    return Tangents(d_x, d_value, point, result.success, d_prices)


def _precisely(fun: Any, *args: Any) -> Any:
    return sharding.uniformly(functools.partial(computed, fun))(*sharding.replicated(args))
