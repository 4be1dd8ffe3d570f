"""The two cones, with the algebra that a primal-dual method needs (Vandenberghe 2010).

An array holds many points of a cone. The components of each lie along the first axis.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import ratio


class Scaling(NamedTuple):
    """The symmetric map W of Nesterov and Todd (1997), with W dual = slack / W = point."""

    times: Callable[[Array], Array]
    over: Callable[[Array], Array]
    point: Array


@dataclasses.dataclass(frozen=True)
class Orthant:
    """Vectors without a negative entry, for maxima and inequalities."""

    def unit(self, like: Array) -> Array:
        return jnp.ones_like(like)

    def largest(self, z: Array, live: Array) -> Array:
        """The least t for which t * unit - z is in the cone."""
        return jnp.where(live, z, -jnp.inf).max(0)

    def least(self, a: Array) -> Array:
        """How far a point is inside the cone, along the unit."""
        return a

    def product(self, a: Array, b: Array) -> Array:
        return a * b

    def quotient(self, b: Array, a: Array) -> Array:
        """The x with product(a, x) = b."""
        return b / a

    def scaling(self, slack: Array, dual: Array) -> Scaling:
        root = jnp.sqrt(dual / slack)
        return Scaling(lambda a: a / root, lambda a: a * root, slack * root)

    def pace(self, point: Array, step: Array) -> Array:
        """The inverse of the longest share of the step that stays in the cone."""
        return (-step / point).max()


def _length(a: Array) -> Array:
    return jnp.sqrt((a[1:] * a[1:]).sum(0))


def _determinant(a: Array) -> Array:
    return (a[0] - (length := _length(a))) * (a[0] + length)


def _joined(first: Array, others: Array) -> Array:
    return lax.concatenate([first[None], others], 0)


@dataclasses.dataclass(frozen=True)
class Lorentz(Orthant):
    """Vectors whose first entry is at least the length of the others, for Euclidean norms."""

    def unit(self, like: Array) -> Array:
        return _joined(jnp.ones_like(like[0]), jnp.zeros_like(like[1:]))

    def largest(self, z: Array, live: Array) -> Array:
        return z[0] + _length(z)

    def least(self, a: Array) -> Array:
        return (a[0] - _length(a))[None]

    def product(self, a: Array, b: Array) -> Array:
        return _joined((a * b).sum(0), a[:1] * b[1:] + b[:1] * a[1:])

    def quotient(self, b: Array, a: Array) -> Array:
        first = (a[0] * b[0] - (a[1:] * b[1:]).sum(0)) / _determinant(a)
        return _joined(first, (b[1:] - first[None] * a[1:]) / a[:1])

    def scaling(self, slack: Array, dual: Array) -> Scaling:
        sizes = jnp.sqrt(_determinant(slack)), jnp.sqrt(_determinant(dual))
        s, y = slack / sizes[0][None], dual / sizes[1][None]
        w = _joined(s[0] + y[0], s[1:] - y[1:]) / jnp.sqrt(2 + 2 * (s * y).sum(0))[None]
        factor = jnp.sqrt(sizes[0] / sizes[1])[None]

        def boost(a: Array, along: Array) -> Array:
            inner = (along * a[1:]).sum(0)
            return _joined(w[0] * a[0] + inner, a[1:] + (a[0] + inner / (1 + w[0]))[None] * along)

        def times(a: Array) -> Array:
            return boost(a, w[1:]) * factor

        return Scaling(times, lambda a: boost(a, -w[1:]) / factor, times(dual))

    def pace(self, point: Array, step: Array) -> Array:
        size = jnp.sqrt(_determinant(point))
        p = point / size[None]
        first = p[0] * step[0] - (p[1:] * step[1:]).sum(0)
        others = step[1:] - ((first + step[0]) / (1 + p[0]))[None] * p[1:]
        return ratio(jnp.sqrt((others * others).sum(0)) - first, size).max()
