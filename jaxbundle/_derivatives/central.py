"""The tangents of the minimizer and the value, from the end of the central path."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core import compat, sharding
from .._core.arrays import noise
from .._core.problem import Problem
from .._interior import path as paths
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
    lifted, held = report.path.lifted, []
    given = jax.tree.leaves((d_problem.box, d_problem.rows, d_data))
    places = [k for k, tangent in enumerate(given) if moves(tangent)]

    def changes(problem: Problem, end: paths.End, change: Any) -> Any:
        """Of the Lagrangian and the residuals, if `change(k, leaf)` is that of each moving leaf."""
        leaves, structure = jax.tree.flatten((problem.box, problem.rows, problem.objective))

        def conditions(moving: list[Array]) -> Any:
            own = dict(zip(places, moving, strict=True))
            box, rows, data = jax.tree.unflatten(
                structure, [own.get(*pair) for pair in enumerate(leaves)]
            )
            return paths.conditions(
                lifted, end, dataclasses.replace(problem, box=box, rows=rows), data
            )

        primals = [jnp.asarray(leaves[k]) for k in places]
        return jax.jvp(conditions, (primals,), ([change(*pair) for pair in enumerate(primals)],))[1]

    def follow(problem: Problem, path: paths.Path) -> Any:
        probe = functools.partial(changes, problem, change=_random)
        end, respond, example = paths.followed(path, problem, problem.objective, probe)
        closed = jax.make_jaxpr(lambda change: jax.jvp(respond, (example,), (change,))[1])(example)
        held.append(compat.opened(closed))
        return end, [jnp.asarray(const) for const in closed.consts]

    def of_value(problem: Problem, end: paths.End, moving: list[Array]) -> Array:
        return cast(changes(problem, end, lambda k, _: moving[k])[0], problem.x0.dtype)

    def of_point(problem: Problem, end: paths.End, factored: Any, moving: Any) -> Array:
        change = jax.tree.leaves(changes(problem, end, lambda k, _: moving[k])[1])
        return cast(jax.core.eval_jaxpr(held[-1], (), *factored, *change)[0], problem.x0.dtype)

    def masked(trusted: Array) -> list[Array]:
        """A failed solve may hold NaN, which must not reach a loss that masks it."""
        return [jnp.where(trusted, given[k], 0) for k in places]

    x = problem.layout.flatten(result.x)
    posed = dataclasses.replace(problem, objective=data)  # where integers are left as they are
    end, factored = one_by_one(lambda: _precisely(follow, posed, report.path))
    value_holds, point_holds = (result.success & flag for flag in end[2:])
    d_value = _precisely(of_value, posed, end, masked(value_holds))
    d_x = _precisely(of_point, posed, end, factored, masked(point_holds))
    return Tangents(vouched(point_holds, d_x, causes), d_value, x, value_holds)


def _precisely(fun: Any, *args: Any) -> Any:
    return sharding.uniformly(functools.partial(computed, fun))(*sharding.replicated(args))


def _random(seed: int, leaf: Array) -> Array:
    """A change in proportion to each entry, or to the usual one where that is 0."""
    size = jnp.where(jnp.isfinite(leaf), jnp.abs(leaf), 0)
    usual = jnp.where(size.any(), size.sum() / jnp.maximum((size > 0).sum(), 1), 1)
    change = jnp.where(size > 0, size, usual) * noise(leaf.shape, seed, size.dtype)
    return change.astype(leaf.dtype)
