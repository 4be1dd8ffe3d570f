"""The tangents of the minimizer, the value and the multipliers, from the central path."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core import compat, platforms, sharding, wide
from .._core.problem import Prices, Problem
from .._interior import path as paths
from .._interior.newton import Iterate
from .._interior.path import Path
from .._interior.precision import cast, computed
from .._result import Result
from .calculus import Tangents, moves
from .change import Change
from .guards import vouched
from .lanes import one_by_one


def tangents(
    problem: Problem, data: list[Any], result: Result, path: Path, change: Change
) -> Tangents:
    given = jax.tree.leaves((change.problem.box, change.problem.ranges, change.data))
    moving = {place: tangent for place, tangent in enumerate(given) if moves(tangent)}
    posed = dataclasses.replace(problem, objective=data)  # where integers are left as they are
    arrays = posed, path, result.success, moving, change.causes
    d_x, d_value, d_prices = platforms.per_platform(_suited, *arrays)
    point = problem.layout.flatten(result.x)
    if problem.smoothing is not None:
        variables = path.iterate.variables
        point = wide.unpaired(variables) if variables.ndim == 2 else variables
        point = point[: problem.size].astype(problem.x0.dtype)
    return Tangents(d_x, d_value, point, result.success, d_prices)


def _suited(*arrays: Any) -> tuple[Array, Array, Prices]:
    """A batch is formed only later, and an accelerator will take its lanes in step."""
    return (_responses if platforms.target().fuses else platforms.in_step(_responses))(*arrays)


def _responses(
    posed: Problem, path: Path, success: Array, given: dict[int, Array], causes: list[Array]
) -> tuple[Array, Array, Prices]:
    """The tangents of x, the value and the multipliers, from those `given` for some leaves."""
    real, places, traced = posed.x0.dtype, sorted(given), []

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

    def factored(problem: Problem, path: Path) -> Any:
        respond, example, blocks, holds = paths.responding(path, problem, problem.objective)
        closed, shapes = jax.make_jaxpr(
            lambda change: jax.jvp(respond, (example,), (change,))[1], return_shape=True
        )(example)
        traced.append((compat.opened(closed), jax.tree.structure(shapes)))
        return [jnp.asarray(const) for const in closed.consts], blocks, holds

    def of_value(problem: Problem, blocks: Any, at: Iterate, moving: list[Array]) -> Array:
        return cast(changes(problem, blocks, at, moving)[0], real)

    def of_point(problem: Problem, blocks: Any, at: Iterate, held: Any, moving: Any) -> Any:
        (jaxpr, structure), change = traced[-1], changes(problem, blocks, at, moving)[1]
        found = jax.core.eval_jaxpr(jaxpr, (), *held, *jax.tree.leaves(change))
        return jax.tree.unflatten(structure, [cast(leaf, real) for leaf in found])

    def masked(trusted: Array) -> list[Array]:
        """A failed solve may hold NaN, which must not reach a loss that masks it."""
        return [jnp.where(trusted, given[k], 0) for k in places]

    def precisely(fun: Any, *args: Any) -> Any:
        inside = functools.partial(computed, path.dtype, fun)
        return sharding.uniformly(inside)(*sharding.replicated((posed, *args)))

    held, blocks, holds = one_by_one(lambda: precisely(factored, path))
    holds &= success
    optimum = path.iterate if path.optimum is None else path.optimum
    d_value = precisely(of_value, blocks, optimum, masked(success))
    response = precisely(of_point, blocks, path.iterate, held, masked(holds))
    d_x, d_prices = vouched(holds, response, causes)
    return d_x, d_value, d_prices
