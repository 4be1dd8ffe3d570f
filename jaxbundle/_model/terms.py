"""A model for each term of a sum, and its collapse into one model of the sum.

Subgradients of the terms need add up to a subgradient of the sum only if the terms are convex:
|x| and x / 2 - |x| have subgradients that cancel at 0, where their sum has the slope 1 / 2. So
without the promise of convexity, separate models may lead the way but prove nothing. They collapse
when they would stop, or as soon as a term shows concavity. From then on the first term holds the
whole sum, and the others have no cuts.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import in_groups, indicator, select
from .._core.problem import Answer, Minorant, Problem
from .._status import RUNNING
from . import endgame as endgames
from .bundle import Bundle
from .model import Candidate, Model

# A call takes a pivot for each group, on a few cuts of each. So its cost grows as groups^2 n,
# which the first number bounds. With few variables the second bounds the pivots.
_WORK, _GROUPS = 4_000_000, 128
# The slots for each group: a cut at the vertex, the newest one, and some that wait.
SLOTS = 4


def most_groups(size: int, capacity: int | None) -> int:
    """How many models a bundle can serve."""
    served = _GROUPS if capacity is None else capacity // SLOTS
    return max(min(served, math.isqrt(_WORK // size)), 1)


def presented(problem: Problem, answer: Answer, collapsed: Array | bool = False) -> Answer:
    """The answer as the bundle stores it.

    A cut keeps the aux rows of its own group; or all rows, if the model may collapse.
    """
    if answer.terms is None:
        return answer
    point, values, _ = answer.terms
    if problem.convex:
        return answer._replace(
            primal=jax.tree.map(lambda a: in_groups(a, values.size), answer.primal)
        )
    first = indicator(jnp.arange(values.size) == 0, values)
    whole = Minorant(point, first * answer.value, first[:, None] * answer.slope[None, :])
    return answer._replace(
        terms=select(jnp.asarray(collapsed), whole, answer.terms),
        primal=jax.tree.map(lambda a: jnp.broadcast_to(a, (values.size, *a.shape)), answer.primal),
    )


def withheld(model: Model, candidate: Candidate) -> Candidate:
    """The candidate; or, where separate models cannot be trusted, the centre once more."""
    due = ~model.bundle.collapsed & ((candidate.status != RUNNING) | (model.eta > 0))
    again = candidate._replace(
        point=model.centre.point, recheck=jnp.asarray(True), status=jnp.int32(RUNNING)
    )
    return select(due, again, candidate)


def collapse(model: Model) -> Model:
    """The model of the sum, which has no cut until it observes the next answer."""
    assert model.parts is not None
    return model._replace(
        bundle=model.bundle.emptied(),
        parts=jnp.zeros_like(model.parts).at[0].set(model.centre.value),
        eta=jnp.zeros_like(model.eta),
        unwanted=jnp.zeros_like(model.unwanted),
        endgame=endgames.start(model.centre),
    )


def members(bundle: Bundle) -> Array:
    """For each cut, which groups it is a cut of."""
    groups = jnp.arange(bundle.groups.count, dtype=jnp.int32)
    return (bundle.groups.index[:, None] == groups[None, :]) | bundle.collapsed


def primal(bundle: Bundle, count: int) -> Any:
    """The aux rows of each of `count` terms, averaged with the multipliers of its own model."""
    groups = bundle.groups.count
    weights = jnp.where(members(bundle), bundle.weights[:, None], 0)

    def mean(stored: Array) -> Array:
        shares, precision = weights.astype(stored.dtype), jax.lax.Precision.HIGHEST
        if stored.shape[1] == count:
            rows = jax.vmap(lambda a: in_groups(a, groups))(stored)
            rows = jnp.einsum("kg,kg...->g...", shares, rows, precision=precision)
        else:
            rows = jnp.tensordot(shares, stored, (0, 0), precision=precision)
        return rows.reshape(-1, *rows.shape[2:])[:count]

    return jax.tree.map(mean, bundle.cuts.primal)
