"""Each kink is the support function h(z) = max <p, z> of a convex set. These are the sets.

An argument z holds many kinks. Where one kink has several components, they lie along the first
axis, or along the last two for a matrix.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, diagonal, indicator, ratio

Linear = Callable[[Array], Array]

# Bisection alone would find a threshold to the last bit in this many rounds.
_ROUNDS = 64
# From this size on, a product takes only the eigenvectors of the largest eigenvalues, if one of
# these shares of them carries all the weight.
_LARGE, _SHARES = 96, (8, 4)


def huge(z: Array) -> float:
    """What stands in for infinity, as in a masked maximum. Its square is finite."""
    return float(jnp.finfo(z.dtype).max) ** 0.4


def clipped(z: Array) -> Array:
    """z, with its size limited to `huge`."""
    return jnp.where(z > huge(z), huge(z), jnp.where(z < -huge(z), -huge(z), z))


class Shape(NamedTuple):
    """The kinks at one argument."""

    value: Array  # h(z)
    margin: Array  # how far z is from the nearest tie
    spread: Array  # the typical distance from a tie, or 0 if all is tied


class Caution(NamedTuple):
    """What a Newton step is told about kinks that it has not reached.

    Outside the set the projection is flat, so a step is blind to them. In place of that slope of 0
    it is given the secant to a guess of the multiplier, as in Chan, Golub and Mulet (1999).
    """

    guess: Array
    least: Array  # the guess counts as this far inside the set, at a distance of 1 from it

    def slopes(self, y: Array, p: Array | float) -> Array:
        """The slopes of the projection p of y onto [0, 1], where that is flat."""
        outside = jnp.abs(y - p)
        inside = jnp.maximum(jnp.abs(p - jnp.clip(self.guess, 0, 1)), self.least / (1 + outside))
        return ratio(inside, inside + outside)


def _slopes(y: Array, free: Array, caution: Caution | None) -> Array:
    flat = 0 if caution is None else caution.slopes(y, jnp.clip(y, 0, 1))
    return jnp.where(free, jnp.ones_like(y), flat)


class Set(abc.ABC):
    moves = False  # whether the set itself depends on data that may be differentiated

    @abc.abstractmethod
    def inner(self, p: Array, z: Array) -> Array:
        """The inner product, for each kink."""

    @abc.abstractmethod
    def project(self, y: Array, caution: Caution | None = None) -> tuple[Array, Linear]:
        """The nearest point of the set, and a generalized derivative of that map."""

    @abc.abstractmethod
    def shape(self, z: Array) -> Shape: ...

    def centre(self, z: Array) -> Array:
        """The multiplier that favours no side of a tie."""
        return jnp.zeros_like(z)

    def reduced(self, z: Array) -> Array:
        """z less a part that no projection sees, and that would cost it digits."""
        return z

    def pinned(self, p: Array) -> Array:
        """Where the multiplier says that the argument is zero."""
        return jnp.zeros(p.shape, bool)


def _mean(values: Array, chosen: Array) -> Array:
    return ratio(jnp.where(chosen, values, 0).sum(), indicator(chosen, values).sum())


@dataclasses.dataclass(frozen=True)
class Interval(Set):
    """[0, 1], for max(z, 0)."""

    def inner(self, p: Array, z: Array) -> Array:
        return p * z

    def project(self, y: Array, caution: Caution | None = None) -> tuple[Array, Linear]:
        slopes = _slopes(y, (y > 0) & (y < 1), caution)
        return jnp.clip(y, 0, 1), lambda dy: slopes * dy

    def shape(self, z: Array) -> Shape:
        size = jnp.abs(z)
        # The interval is half as long as that of |z|.
        return Shape(jnp.maximum(z, 0), size, 2 * _mean(size, size < huge(z)))

    def centre(self, z: Array) -> Array:
        return jnp.full_like(z, 0.5)

    def pinned(self, p: Array) -> Array:
        return (p > 0) & (p < 1)


@dataclasses.dataclass(frozen=True)
class Ball(Set):
    """The unit ball, for the Euclidean norm."""

    def _spread_out(self, each: Array) -> Array:
        return each[None]

    def inner(self, p: Array, z: Array) -> Array:
        return (p * z).sum(0)

    def project(self, y: Array, caution: Caution | None = None) -> tuple[Array, Linear]:
        length = self._spread_out(jnp.maximum(jnp.sqrt(self.inner(y, y)), 1))
        p = y / length
        normal = jnp.where(length > 1, p, 0)
        lost = normal
        if caution is not None:  # along the diameter through y, as an interval
            along = self._spread_out(self.inner(normal, caution.guess))
            slope = caution._replace(guess=(1 + along) / 2).slopes((1 + length) / 2, 1)
            lost = normal * (1 - slope * length)
        return p, lambda dy: (dy - lost * self._spread_out(self.inner(normal, dy))) / length

    def shape(self, z: Array) -> Shape:
        length = jnp.sqrt(self.inner(z, z))
        return Shape(length, length, length.mean())

    def pinned(self, p: Array) -> Array:
        inside = self.inner(p, p) < 1 - 64 * jnp.finfo(p.dtype).eps
        return jnp.broadcast_to(self._spread_out(inside), p.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Balls(Ball):
    """A ball for each segment of the components. `pool` sums over the segments."""

    pool: Linear
    like: Array

    def _spread_out(self, each: Array) -> Array:
        # A component of no segment gets length 1, and enters no sum.
        spread = jax.linear_transpose(self.pool, self.like)
        lost = spread(jnp.ones(each.shape, self.like.dtype))[0] == 0
        return jnp.where(lost, 1, spread(each.astype(self.like.dtype))[0])[None].astype(each.dtype)

    def inner(self, p: Array, z: Array) -> Array:
        return self.pool((p * z).sum(0))


@dataclasses.dataclass(frozen=True)
class Simplex(Set):
    """Entries in [0, 1] whose sum is `count`, for the sum of that many largest.

    With `at_most` the sum may be less, which counts only the positive ones.
    """

    count: int = 1
    at_most: bool = False

    def inner(self, p: Array, z: Array) -> Array:
        return (p * z).sum(0)

    def _largest(self, z: Array) -> tuple[Array, Array, Array]:
        """The sum of the largest, the least of them, and the next."""
        if self.count == 1:
            top = z.max(0)
            tied = (z == top[None]).sum(0) > 1
            return top, top, jnp.where(tied, top, jnp.where(z < top[None], z, -jnp.inf).max(0))
        tops = lax.top_k(jnp.moveaxis(z, 0, -1), min(self.count + 1, len(z)))[0]
        following = tops[..., -1] if self.count < len(z) else jnp.zeros_like(z[0])
        return tops[..., : self.count].sum(-1), tops[..., self.count - 1], following

    def reduced(self, z: Array) -> Array:
        return z if self.at_most else z - self._largest(lax.stop_gradient(z))[1][None]

    def _threshold(self, y: Array) -> Array:
        """The t at which clip(y - t, 0, 1) sums to `count`, by Newton's method in a bracket."""
        high = self._largest(y)[1]

        def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            t, low, high, _, rounds = carry
            above = y - t[None]
            surplus = jnp.clip(above, 0, 1).sum(0) - self.count
            slope = indicator((above > 0) & (above <= 1), y).sum(0)
            low, high = jnp.where(surplus > 0, t, low), jnp.where(surplus < 0, t, high)
            new = t + ratio(surplus, slope, jnp.inf)
            new = jnp.where((low <= new) & (new < high), new, (low + high) / 2)
            noise = 2 * jnp.finfo(y.dtype).eps * (self.count + slope * jnp.abs(t))
            moves = jnp.abs(surplus) > noise
            return jnp.where(moves, new, t), low, high, (moves & (new != t)).any(), rounds + 1

        start: tuple[Array, ...] = (high - 1, high - 1, high, (high == high).any(), counter())
        return lax.while_loop(lambda carry: carry[3] & (carry[4] < _ROUNDS), improve, start)[0]

    def parts(self, y: Array, caution: Caution | None) -> tuple[Array, Array, Array]:
        """The projection, its slopes, and the share of their sum that each entry gives up."""
        t = jnp.zeros_like(y[0]) if self.count >= len(y) else self._threshold(y)
        binds = t > 0 if self.at_most else jnp.ones(t.shape, bool)
        above = y - jnp.where(binds, t, 0)[None]
        p, free = jnp.clip(above, 0, 1), (above >= 0) & (above < 1)

        def shares(slopes: Array) -> Array:
            return slopes * jnp.where(binds, ratio(1.0, slopes.sum(0)), 0)[None]

        # The rounding of a large threshold must not leave the set.
        p -= shares(indicator(free, y)) * (p.sum(0, keepdims=True) - self.count)
        slopes = _slopes(above, free, caution)
        return jnp.clip(p, 0, 1), slopes, shares(slopes)

    def project(self, y: Array, caution: Caution | None = None) -> tuple[Array, Linear]:
        p, free, share = self.parts(y, caution)
        return p, lambda dy: free * dy - share * (free * dy).sum(0, keepdims=True)

    def shape(self, z: Array) -> Shape:
        total, least, following = self._largest(z)
        distance = jnp.abs(z - least[None])
        if self.at_most:
            return Shape(total, least - following, z.mean())
        # Entries far below, as those masked by a large number, say nothing about the scale.
        apart = (distance > 0) & (distance < huge(z) / 2)
        spread = _mean(distance, apart & (distance <= 1.001 * _mean(distance, apart)))
        return Shape(total, least - following, 2 * spread)


def _product(*factors: Array) -> Array:
    left, *others = factors
    for right in others:
        left = jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
    return left


def _turned(caution: Caution | None, left: Array, right: Array) -> Caution | None:
    """The caution, with the diagonal of its guess in these bases."""
    if caution is None:
        return None
    guess = (left * _product(caution.guess, right)).sum(-2)
    return caution._replace(guess=jnp.moveaxis(guess, -1, 0))


class _Spectrum(NamedTuple):
    """The projection of a spectrum, and its divided differences (Lewis and Sendov 2001)."""

    p: Array
    quotients: Array
    free: Array
    share: Array

    @classmethod
    def of(cls, simplex: Simplex, values: Array, caution: Caution | None = None) -> "_Spectrum":
        parts = simplex.parts(simplex.reduced(jnp.moveaxis(values, -1, 0)), caution)
        p, free, share = (jnp.moveaxis(part, 0, -1) for part in parts)
        quotients = ratio(p[..., None] - p[..., None, :], values[..., None] - values[..., None, :])
        both = jnp.sqrt(free[..., None] * free[..., None, :])
        alike = (p[..., None] == p[..., None, :]) | (both == 1)
        return cls(p, jnp.where(alike, both, jnp.clip(quotients, 0, 1)), free, share)

    def change(self, symmetric: Array) -> Array:
        """The derivative, in the basis of the eigenvectors."""
        eye = jnp.expand_dims(jnp.eye(self.p.shape[-1], dtype=bool), range(self.p.ndim - 1))
        total = jnp.where(eye, symmetric * self.free[..., None], 0).sum((-2, -1))
        return self.quotients * symmetric - jnp.where(
            eye, (self.share * total[..., None])[..., None], 0
        )

    def by_largest(self, q: Array, rank: int) -> Linear:
        """The derivative in 4 rank k^2 operations, if only so many eigenvalues carry weight.

        That is exact without caution (Zhao, Sun and Toh 2010). The slopes that caution gives the
        others go to the rows in which their eigenvectors lie.
        """
        top, lower = q[:, -rank:], lax.iota(jnp.int32, len(q)) < len(q) - rank
        # Adding the transpose counts the block of the largest twice.
        quotients = self.quotients[-rank:] * jnp.where(lower, 1, 0.5).astype(q.dtype)[None]
        rows = (q * q * jnp.where(lower, self.free, 0)[None]).sum(1)
        roots, weighted = jnp.sqrt(rows), self.free[-rank:, None] * top.T
        scale, eye = ratio(1.0, self.free.sum()), jnp.eye(len(q), dtype=bool)

        def derivative(dy: Array) -> Array:
            dy = (dy + dy.T) / 2
            left = _product(top.T, dy)
            total = scale * ((weighted * left).sum() + (rows * diagonal(dy)).sum())
            turned = _product(quotients * _product(left, q), q.T)
            half = _product(top, turned - total / 2 * weighted)
            rest = roots[:, None] * roots[None] * (dy - jnp.where(eye, total, 0))
            return half + half.T + rest

        return derivative


@dataclasses.dataclass(frozen=True)
class Eigenvalues(Set):
    """Symmetric matrices whose spectrum lies in a simplex. An argument need not be symmetric."""

    simplex: Simplex

    def inner(self, p: Array, z: Array) -> Array:
        return (p * z).sum((-2, -1))

    def project(self, y: Array, caution: Caution | None = None) -> tuple[Array, Linear]:
        values, q = jnp.linalg.eigh(y)
        spectrum = _Spectrum.of(self.simplex, values, _turned(caution, q, q))
        p, size = _product(q * spectrum.p[..., None, :], q.mT), values.shape[-1]

        def whole(dy: Array) -> Array:
            return _product(q, spectrum.change(_product(q.mT, (dy + dy.mT) / 2, q)), q.mT)

        if y.ndim > 2 or size < _LARGE:
            return p, whole
        ranks = [size // share for share in _SHARES]
        ways = [*(spectrum.by_largest(q, rank) for rank in ranks), whole]
        weighty = ((spectrum.p > 0) | (spectrum.free == 1)).sum()
        way = (weighty > jnp.asarray(ranks, weighty.dtype)).sum()
        return p, lambda dy: lax.switch(way, ways, dy)

    def shape(self, z: Array) -> Shape:
        return self.simplex.shape(jnp.moveaxis(jnp.linalg.eigvalsh(z), -1, 0))


@dataclasses.dataclass(frozen=True)
class SingularValues(Eigenvalues):
    """Matrices, no wider than tall, whose singular values lie in a simplex."""

    def project(self, y: Array, caution: Caution | None = None) -> tuple[Array, Linear]:
        u, values, vt = jnp.linalg.svd(y, full_matrices=False)
        spectrum = _Spectrum.of(self.simplex, values, _turned(caution, u, vt.mT))
        p = spectrum.p
        turning = ratio(p[..., None] + p[..., None, :], values[..., None] + values[..., None, :], 1)
        moves = (spectrum.free[..., None] == 1) | (p[..., None] + p[..., None, :] > 0)
        turning = jnp.where(moves, turning, 0)
        shrink = jnp.diagonal(turning, axis1=-2, axis2=-1)[..., None, :]

        def derivative(dy: Array) -> Array:
            turned = _product(dy, vt.mT)
            a = _product(u.mT, turned)
            core = spectrum.change((a + a.mT) / 2) + turning * (a - a.mT) / 2
            return _product(_product(u, core - a * shrink) + turned * shrink, vt)

        return _product(u * p[..., None, :], vt), derivative

    def shape(self, z: Array) -> Shape:
        return self.simplex.shape(jnp.moveaxis(jnp.linalg.svd(z, compute_uv=False), -1, 0))
