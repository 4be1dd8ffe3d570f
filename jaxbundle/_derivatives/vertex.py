"""The usual end of a piecewise linear problem: n + 1 pieces and constraints that meet in a point.

If f has their common value there, the point is the exact minimizer, and needs no refinement.
"""

import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, indicator, norm, ratio
from .._core.problem import Problem
from .calculus import Calculus
from .minimizer import Response
from .solution import Solution, excess, inequalities

# The most that the system's condition may make of the machine's epsilon.
_ERROR = 1e-6
# What the vertex inherits of its pieces' errors. In float32 that could hide a further kink.
_ROUNDINGS = 64


def settle(
    calculus: Calculus, problem: Problem, cuts: Solution
) -> tuple[Solution, Response, Array]:
    """The vertex of the heaviest pieces and constraints, its response, and whether it is proven."""
    x, n, count = cuts.x, problem.size, len(cuts.weights)
    rows, room, _ = inequalities(problem, x)
    steepness = dot(cuts.weights, jnp.abs(cuts.slopes))
    units = jnp.pad(
        ratio(norm(steepness), jnp.sqrt((rows**2).sum(1))), (count, 0), constant_values=1
    )
    strength = ratio(jnp.append(cuts.weights, cuts.multipliers), units)
    chosen = jnp.argsort(-strength)[: n + 1]

    values = calculus.each(lambda y: calculus.value(calculus.data, y), cuts.points)
    gaps = values[0] - values - (cuts.slopes * (x[None] - cuts.points)).sum(1)
    normals = jnp.concatenate([cuts.slopes, rows])[chosen] * units[chosen, None]
    system = jnp.column_stack([normals, -indicator(chosen < count, x)])
    inverse = jnp.linalg.inv(system)
    step = dot(inverse, (jnp.append(gaps, room) * units)[chosen])
    x += step[:n]
    x = x if problem.box is None else jnp.clip(x, *problem.box)

    rounding = _ROUNDINGS * problem.eps * (jnp.abs(values[0]) + dot(steepness, jnp.abs(x)))
    miss = calculus.value(calculus.data, x) - values[0] - step[n]
    error = problem.eps * dot(jnp.abs(system), jnp.abs(inverse).sum(1)).max()
    proven = (
        (strength[chosen] > 0).all()
        & (error < _ERROR)
        & (-inverse[n] > error).all()  # the multipliers
        & (jnp.abs(miss) <= rounding)
        & ~(excess(problem, x) * units[count:] > rounding).any()
    )
    spread = jnp.zeros((n + 1, len(units)), x.dtype).at[:, chosen].set(-inverse) * units[None]
    weights, multipliers = jnp.split(spread[n], [count])
    found = cuts._replace(x=x, weights=weights, near=weights > 0, multipliers=multipliers)
    return found, Response(jnp.zeros((n, n), x.dtype), spread[:n]), proven
