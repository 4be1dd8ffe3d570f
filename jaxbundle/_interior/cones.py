"""The two cones, with the algebra that a primal-dual method needs (Vandenberghe 2010).

An array holds many points of a cone. The components of each lie along the first axis.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_FEW = 2


def across(a: Array, combine: Callable[[Array, Array], Array] = lax.add) -> Array:
    """The sum or the maximum of the components. For a few, XLA fuses it if it is spelled out."""
    if len(a) > _FEW:
        return a.sum(0) if combine is lax.add else a.max(0)
    return functools.reduce(combine, (lax.index_in_dim(a, k, 0, False) for k in range(len(a))))


class Scaling(NamedTuple):
    """The symmetric map W of Nesterov and Todd (1997), with W dual = slack / W = point.

    All of it is 0 for a piece that is not live.
    """

    times: Callable[[Array], Array]
    over: Callable[[Array], Array]
    point: Array
    quotient: Callable[[Array], Array]  # the x with product(point, x) = b
    pace: Callable[[Array], Array]  # 1 over the share of a step from the point to the boundary
    # The d and the a for which W squared is diag(1 / d) + a a'.
    square: Callable[[], tuple[Array, Array]]


@dataclasses.dataclass(frozen=True)
class Orthant:
    """Vectors without a negative entry, for maxima and inequalities."""

    is_polyhedral: ClassVar[bool] = True

    def unit(self, like: Array) -> Array:
        return jnp.ones_like(like)

    def largest(self, z: Array, live: Array) -> Array:
        """The least t for which t * unit - z is in the cone."""
        return across(jnp.where(live, z, -jnp.inf), lax.max)

    def least(self, a: Array) -> Array:
        """How far a point is inside the cone, along the unit."""
        return a

    def product(self, a: Array, b: Array) -> Array:
        return a * b

    def inverse(self, a: Array) -> Array:
        return 1 / a

    def scaling(self, slack: Array, dual: Array, live: Array) -> Scaling:
        inverse = live.astype(slack.dtype) / jnp.sqrt(slack * dual)
        return Scaling(
            lambda a: a * slack * inverse,
            lambda a: a * dual * inverse,
            slack * dual * inverse,
            lambda b: b * inverse,
            lambda step: across(-step * inverse, lax.max).max(),
            lambda: ((dual * inverse) ** 2, jnp.zeros_like(slack)),
        )


def _length(a: Array) -> Array:
    return jnp.sqrt((a[1:] * a[1:]).sum(0))


def _determinant(a: Array) -> Array:
    return (a[0] - (length := _length(a))) * (a[0] + length)


def _joined(first: Array, others: Array) -> Array:
    return lax.concatenate([first[None], others], 0)


@dataclasses.dataclass(frozen=True)
class Lorentz(Orthant):
    """Vectors whose first entry is at least the length of the others, for Euclidean norms."""

    is_polyhedral: ClassVar[bool] = False

    def unit(self, like: Array) -> Array:
        return _joined(jnp.ones_like(like[0]), jnp.zeros_like(like[1:]))

    def largest(self, z: Array, live: Array) -> Array:
        return z[0] + _length(z)

    def least(self, a: Array) -> Array:
        return (a[0] - _length(a))[None]

    def product(self, a: Array, b: Array) -> Array:
        return _joined((a * b).sum(0), a[:1] * b[1:] + b[:1] * a[1:])

    def inverse(self, a: Array) -> Array:
        return _joined(a[0], -a[1:]) / _determinant(a)[None]

    def scaling(self, slack: Array, dual: Array, live: Array) -> Scaling:
        sizes = jnp.sqrt(_determinant(slack)), jnp.sqrt(_determinant(dual))
        s, y, on = slack / sizes[0][None], dual / sizes[1][None], live[:1].astype(slack.dtype)
        w = _joined(s[0] + y[0], s[1:] - y[1:]) / jnp.sqrt(2 + 2 * (s * y).sum(0))[None]
        factor, size = jnp.sqrt(sizes[0] / sizes[1])[None], jnp.sqrt(sizes[0] * sizes[1])[None]

        def boost(a: Array, to: Array, sign: int) -> Array:
            """The hyperbolic rotation that takes the unit to this point, or back from it."""
            along = sign * to[1:]
            inner = (along * a[1:]).sum(0)
            return _joined(to[0] * a[0] + inner, a[1:] + (a[0] + inner / (1 + to[0]))[None] * along)

        p = boost(y, w, 1)  # the point, with a determinant of 1

        def quotient(b: Array) -> Array:
            first = p[0] * b[0] - (p[1:] * b[1:]).sum(0)
            return _joined(first, (b[1:] - first[None] * p[1:]) / p[:1]) * (on / size)

        return Scaling(
            lambda a: boost(a, w, 1) * (on * factor),
            lambda a: boost(a, w, -1) * (on / factor),
            p * (on * size),
            quotient,
            lambda step: (-self.least(boost(step, p, -1)) / size).max(),
            lambda: ((1 - 2 * self.unit(w)) * (on / factor**2), 2**0.5 * w * (on * factor)),
        )
