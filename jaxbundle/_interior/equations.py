"""The linear system of a step, which `dense` and `sparse` both solve:

    H step + sum of J' pull = -force
    J step - pull / stiffness = -miss,    for each term.

A term is a block of rows that act on the variables as springs. An inequality's stiffness is its
multiplier over its slack. An equality is rigid but for the rounding of its data, so that redundant
ones do no harm. Only equalities have a miss.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import ratio
from .jacobians import Jacobian, Picks


class Coupling(NamedTuple):
    """What ties the rows of each cone together: 1 / stiffness gains `direction` squared / `corner`.

    The components of a direction lie along the first axis. Only the sparse solver takes it.
    """

    direction: Array
    corner: Array


class Equalities(NamedTuple):
    """Which rows of a term are equalities."""

    mask: Array
    # The dense solver keeps the rows that this matrix picks. None picks all.
    chosen: Array | None = None


class Term(NamedTuple):
    jacobian: Jacobian
    stiffness: Array  # 0 for the equalities
    equalities: Equalities | None = None
    coupling: Coupling | None = None


class Equations(NamedTuple):
    terms: list[Term]
    hessian: Jacobian | None
    # The natural stiffness of each variable: a usual force on it, over its usual size.
    natural: Array
    # An equality is 1 / `softness` times as stiff as is natural for its row.
    softness: float


class Factor(NamedTuple):
    # From the force and each term's miss or None, to the step and each term's pull.
    solve: Callable[[Array, list[Array | None]], tuple[Array, list[Array]]]
    singular: Array  # some direction is known to be flat to the last digits


def natural_stiffness(jacobian: Jacobian, natural: Array) -> Array:
    """That of each row, from that of the variables. A row of zeros gets 1."""
    return ratio(1.0, jacobian.sizes(2).times(1 / natural), 1)


def diagonal(terms: list[Term], like: Array) -> Array:
    """The diagonal of the sum of J' stiffness J."""
    squares = (term.jacobian.sizes(2).back(term.stiffness, len(like)) for term in terms)
    return sum(squares, jnp.zeros_like(like))


def factor(equations: Equations, solver: Callable[[Equations, Array], Factor]) -> Factor:
    """Rows with one entry only add to the diagonal. The solver gets that, and the other rows."""
    natural, given = equations.natural, equations.terms
    single = {k: _fixed(t, natural) for k, t in enumerate(given) if isinstance(t.jacobian, Picks)}
    others = [k for k in range(len(given)) if k not in single]
    rest = equations._replace(terms=[given[k] for k in others])
    inner = solver(rest, diagonal(list(single.values()), natural))

    def solve(force: Array, misses: list[Array | None]) -> tuple[Array, list[Array]]:
        for k, term in single.items():
            if (miss := misses[k]) is not None:
                force += term.jacobian.back(term.stiffness * miss, len(force))
        step, found = inner.solve(force, [misses[k] for k in others])
        pulls = dict(zip(others, found, strict=True))
        for k, term in single.items():
            miss = misses[k]
            pulls[k] = term.stiffness * (term.jacobian.times(step) + (0 if miss is None else miss))
        return step, [pulls[k] for k in range(len(given))]

    return Factor(solve, inner.singular)


def _fixed(term: Term, natural: Array) -> Term:
    """A fixed variable may be as stiff as we like, since a large diagonal entry costs no digits."""
    if term.equalities is None:
        return term
    rigid = natural_stiffness(term.jacobian, natural) / jnp.finfo(natural.dtype).eps ** 2
    return term._replace(stiffness=jnp.where(term.equalities.mask, rigid, term.stiffness))
