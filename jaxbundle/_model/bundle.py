"""The bundle: a padded buffer of cuts, with eviction and aggregation.

The terms of a sum share the buffer. Each cut then belongs to one term, and the weights of each
term sum to 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import (
    by_rows,
    counter,
    dot,
    dot_of_sizes,
    entry,
    indicator,
    nearly_argmin,
    ratio,
    with_entry,
)
from .._core.branches import when
from .._core.problem import Answer, Minorant
from .._core.stored import stored
from .._qp import Groups


@stored("point value slope spread doubt eta primal hessian")
class Cuts(NamedTuple):
    """Linearizations value + <slope, y - point>, stacked; or one of them.

    A merged cut holds the weighted mean of each field of its parts.
    """

    point: Array
    value: Array
    slope: Array
    spread: Array  # the mean squared distance of the parts from `point`; 0 unless merged
    doubt: Array  # the share of the cut taken at x0, where autodiff may have lied
    eta: Array  # the largest concavity seen while the cut was stored
    primal: Any
    hessian: Array | None


@stored("cuts used weights idle terms")
class Bundle(NamedTuple):
    cuts: Cuts
    used: Array
    weights: Array  # the multipliers of the last subproblem
    idle: Array  # additions since each cut last had weight
    terms: Groups | None = None  # of a sum

    @property
    def capacity(self) -> int:
        return self.used.shape[0]

    @property
    def groups(self) -> Groups:
        return self.terms or Groups.one(self.capacity)

    @property
    def collapsed(self) -> Array:
        """Whether the first term stands for the whole sum."""
        return (self.groups.index == 0).all()

    def emptied(self) -> "Bundle":
        """Collapsed, and without cuts."""
        terms = Groups(0 * self.groups.index, self.groups.count, False)
        return drop(self, self.used)._replace(terms=terms)

    def own(self, stacked: Array) -> Array:
        """For each cut, its term's entry. Without terms there is one for all, with no axis."""
        return stacked[None] if self.terms is None else stacked[self.terms.index]


def _cuts(answer: Answer, doubt: float) -> Cuts:
    """The answer's cut; or one for each of its terms, stacked."""
    _, value, slope = answer.terms or answer.cut
    point, zero = jnp.broadcast_to(answer.point, slope.shape), jnp.zeros_like(value)
    return Cuts(point, value, slope, zero, zero + doubt, zero, answer.primal, answer.hessian)


def start(answer: Answer, capacity: int, doubt: float = 1.0) -> Bundle:
    """A bundle of the cuts at x0. The padding repeats them, so that every entry is finite."""
    slots, terms, count = jnp.arange(capacity, dtype=jnp.int32), None, 1
    if answer.terms is not None:
        count = answer.terms.value.size
        terms = Groups(slots % count, count, False)
        assert capacity >= 2 * count
    used = slots < count
    bundle = Bundle(_cuts(answer, doubt), used, indicator(used, answer.value), 0 * slots, terms)

    def padded(a: Array) -> Array:
        return jnp.broadcast_to(bundle.own(a), (capacity, *bundle.own(a).shape[1:]))

    return bundle._replace(cuts=jax.tree.map(padded, bundle.cuts))


def errors(bundle: Bundle, centre: Array, value: Array) -> tuple[Array, Array]:
    """The linearization errors at the centre, and a bound on their rounding errors.

    They are computed afresh from the points, since errors carried from centre to centre would
    keep the rounding of the largest values ever seen. With terms, `value` has one entry for each.
    """
    cuts = bundle.cuts
    rise = bundle.own(value) - cuts.value

    def sums(cut: tuple[Array, Array]) -> tuple[Array, Array]:
        terms = cut[0] * (centre - cut[1])
        return terms.sum(), jnp.abs(terms).sum()

    each = cuts.slope, cuts.point
    if by_rows(cuts.slope):
        # Slots fill from the front.
        end = jnp.where(bundle.used, lax.iota(jnp.int32, bundle.capacity), 0).max() + 1

        def put(j: Array, found: Array) -> Array:
            return with_entry(found, j, jnp.stack(sums((entry(each[0], j), entry(each[1], j)))))

        total, size = lax.fori_loop(
            counter(), end, put, jnp.zeros_like(rise, shape=(rise.size, 2))
        ).T
    else:
        total, size = jax.vmap(sums)(each)
    return rise - total, jnp.finfo(value.dtype).eps * (jnp.abs(rise) + size)


def average(bundle: Bundle, stacked: Any) -> Any:
    """The mean of a pytree with one entry per cut, under the multipliers; summed over terms."""

    def mean(a: Array) -> Array:
        return dot(bundle.weights.astype(a.dtype), a.reshape(len(a), -1)).reshape(a.shape[1:])

    return jax.tree.map(mean, stacked)


def aggregate(bundle: Bundle, centre: Array, value: Array) -> Minorant:
    """The mean of the cuts. It is a minorant under any multipliers, whatever problem gave them."""
    # How the value is split among the terms does not matter to the sum of their errors.
    count = bundle.groups.count
    parts = value if bundle.terms is None else jnp.full(count, value / bundle.weights.sum())
    gaps, rounding = errors(bundle, centre, parts)
    error, slope = average(bundle, (gaps + rounding, bundle.cuts.slope))
    return Minorant(centre, value - error, slope)


def sizes(bundle: Bundle, centre: Minorant) -> Array:
    """How steep f is around the centre, along each coordinate."""
    return jnp.abs(centre.slope) + dot_of_sizes(bundle.weights, bundle.cuts.slope)


def doubted(bundle: Bundle, tol: Array) -> Array:
    """Whether the multipliers lean on the cut at x0."""
    return dot(bundle.weights, bundle.cuts.doubt) > tol


def without_doubt(bundle: Bundle) -> Bundle:
    """The multipliers moved off the cut at x0, if there is another cut."""
    others = bundle.used & (bundle.cuts.doubt < 1)
    weights = jnp.where(others, bundle.weights + jnp.finfo(bundle.weights.dtype).eps, 0)
    return bundle._replace(weights=ratio(weights, bundle.groups.sums(weights), bundle.weights))


def drop(bundle: Bundle, unwanted: Array) -> Bundle:
    weights = jnp.where(unwanted, 0, bundle.weights)
    return bundle._replace(used=bundle.used & ~unwanted, weights=weights)


def add(bundle: Bundle, answer: Answer) -> Bundle:
    """Store the answer's cuts in free slots, or in place of the longest idle ones.

    If too many are active, light ones of one term are merged first. The aggregate cut then stays
    in the model, which is all that convergence needs.
    """
    if bundle.terms is not None:
        return _add_terms(bundle, _cuts(answer, 0))
    bundle = when((bundle.weights > 0).all(), _merge, bundle)
    idle, dispensable = _idleness(bundle)
    slots = jnp.arange(bundle.capacity, dtype=jnp.int32)
    slot = jnp.where(dispensable == dispensable.max(), slots, bundle.capacity).min()
    cuts, here = _store(bundle.cuts, slot, _cuts(answer, 0)), slots == slot
    return Bundle(cuts, bundle.used | here, bundle.weights, jnp.where(here, 0, idle))


def _idleness(bundle: Bundle) -> tuple[Array, Array]:
    """After one more addition; and the same with free slots as the most idle."""
    idle = jnp.where(bundle.weights > 0, 0, bundle.idle + 1)
    return idle, jnp.where(bundle.used, idle, jnp.iinfo(jnp.int32).max)


def _add_terms(bundle: Bundle, new: Cuts) -> Bundle:
    """A subproblem often repeats an earlier solution. Its cut then takes the place of its twin."""
    count, nowhere = bundle.groups.count, bundle.capacity
    slots, terms = jnp.arange(nowhere, dtype=jnp.int32), jnp.arange(count, dtype=jnp.int32)
    wanted = (terms == 0) | ~bundle.collapsed
    bundle = lax.while_loop(lambda b: (b.weights == 0).sum() < wanted.sum(), _merge, bundle)
    # Equal slopes make equal cuts only of a convex function, which the sum need not be.
    same = (bundle.cuts.slope == bundle.own(new.slope)).all(1) & bundle.used & ~bundle.collapsed
    twins = jnp.full(count, nowhere, jnp.int32)
    twins = twins.at[bundle.groups.index].min(jnp.where(same, slots, nowhere))
    idle, dispensable = _idleness(bundle)
    _, spare = lax.top_k(dispensable.at[twins].set(-1, mode="drop"), count)
    turns = jnp.cumsum(twins == nowhere, dtype=jnp.int32) - 1
    chosen = jnp.where(wanted & (twins == nowhere), spare[turns], twins)

    def put(stacked: Array, entries: Any) -> Array:
        return stacked.at[chosen].set(entries, mode="drop")

    cuts, groups = jax.tree.map(put, bundle.cuts, new), put(bundle.groups.index, terms)
    used, idle = put(bundle.used, True), put(idle, 0)
    return Bundle(cuts, used, bundle.weights, idle, Groups(groups, count, False))


def _store(cuts: Cuts, slot: Array, cut: Cuts) -> Cuts:
    return jax.tree.map(lambda a, new: with_entry(a, slot, new), cuts, cut)


def _merge(bundle: Bundle) -> Bundle:
    slots = jnp.arange(bundle.capacity, dtype=jnp.int32)
    groups, active = bundle.groups, bundle.weights > 0
    several = groups.sums(indicator(active, bundle.weights)) > 1
    freed = nearly_argmin(jnp.where(active & several, bundle.weights, jnp.inf))
    others = active & groups.fellows(freed) & (slots != freed)
    kept = nearly_argmin(jnp.where(others, bundle.weights, jnp.inf))
    total = entry(bundle.weights, freed) + entry(bundle.weights, kept)
    share = ratio(entry(bundle.weights, freed), total)
    a, b = (jax.tree.map(lambda field, i=i: entry(field, i), bundle.cuts) for i in (freed, kept))
    mean = jax.tree.map(lambda a, b: b + share.astype(a.dtype) * (a - b), a, b)
    apart, mixing = a.point - b.point, share * (1 - share)
    mean = mean._replace(
        value=mean.value - mixing * dot(a.slope - b.slope, apart),
        spread=mean.spread + mixing * dot(apart, apart) + jnp.finfo(share.dtype).tiny,
    )
    weights = jnp.where(slots == kept, total, bundle.weights)
    return drop(
        bundle._replace(cuts=_store(bundle.cuts, kept, mean), weights=weights), slots == freed
    )
