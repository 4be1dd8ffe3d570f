"""The bundle: a padded buffer of cuts, with eviction and aggregation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import dot, indicator, ratio, with_entry
from .._core.problem import Answer, Minorant
from .._core.stored import stored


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


@stored("cuts used weights idle")
class Bundle(NamedTuple):
    cuts: Cuts
    used: Array
    weights: Array  # the multipliers of the last subproblem
    idle: Array  # additions since each cut last had weight

    @property
    def capacity(self) -> int:
        return self.used.shape[0]


def _cut(answer: Answer, doubt: float) -> Cuts:
    zero = jnp.zeros_like(answer.value)
    point, value, slope = answer.point, answer.value, answer.slope
    return Cuts(point, value, slope, zero, zero + doubt, zero, answer.primal, answer.hessian)


def start(answer: Answer, capacity: int, doubt: float = 1.0) -> Bundle:
    """A bundle of the cut at x0. The padding repeats it, so that every entry is finite."""
    cuts = jax.tree.map(lambda a: jnp.broadcast_to(a, (capacity, *a.shape)), _cut(answer, doubt))
    used = jnp.arange(capacity) == 0
    return Bundle(cuts, used, indicator(used, answer.value), jnp.zeros(capacity, jnp.int32))


def errors(bundle: Bundle, centre: Array, value: Array) -> tuple[Array, Array]:
    """The linearization errors at the centre, and a bound on their rounding errors.

    They are computed afresh from the points, since errors carried from centre to centre would
    keep the rounding of the largest values ever seen.
    """
    cuts = bundle.cuts
    terms = cuts.slope * (centre[None, :] - cuts.point)
    rise = value - cuts.value
    size = jnp.abs(rise) + jnp.abs(terms).sum(1)
    return rise - terms.sum(1), jnp.finfo(value.dtype).eps * size


def average(bundle: Bundle, stacked: Any) -> Any:
    """The mean of a pytree with one entry per cut, under the multipliers."""

    def mean(a: Array) -> Array:
        return dot(bundle.weights.astype(a.dtype), a.reshape(len(a), -1)).reshape(a.shape[1:])

    return jax.tree.map(mean, stacked)


def aggregate(bundle: Bundle, centre: Array, value: Array) -> Minorant:
    """The mean of the cuts. It is a minorant under any multipliers, whatever problem gave them."""
    gaps, rounding = errors(bundle, centre, value)
    error, slope = average(bundle, (gaps + rounding, bundle.cuts.slope))
    return Minorant(centre, value - error, slope)


def sizes(bundle: Bundle, centre: Minorant) -> Array:
    """How steep f is around the centre, along each coordinate."""
    return jnp.abs(centre.slope) + dot(bundle.weights, jnp.abs(bundle.cuts.slope))


def doubted(bundle: Bundle, tol: Array) -> Array:
    """Whether the multipliers lean on the cut at x0."""
    return dot(bundle.weights, bundle.cuts.doubt) > tol


def without_doubt(bundle: Bundle) -> Bundle:
    """The multipliers moved off the cut at x0, if there is another cut."""
    others = bundle.used & (bundle.cuts.doubt < 1)
    weights = jnp.where(others, bundle.weights + jnp.finfo(bundle.weights.dtype).eps, 0)
    return bundle._replace(weights=ratio(weights, weights.sum(), bundle.weights))


def drop(bundle: Bundle, unwanted: Array) -> Bundle:
    weights = jnp.where(unwanted, 0, bundle.weights)
    return bundle._replace(used=bundle.used & ~unwanted, weights=weights)


def add(bundle: Bundle, answer: Answer) -> Bundle:
    """Store a cut in a free slot, or in place of the longest idle one.

    If every cut is active the two lightest are merged first. The aggregate cut then stays in the
    model, which is all that convergence needs.
    """
    bundle = lax.cond((bundle.weights > 0).all(), _merge, lambda bundle: bundle, bundle)
    idle = jnp.where(bundle.weights > 0, 0, bundle.idle + 1)
    slot = jnp.argmax(jnp.where(bundle.used, idle, jnp.iinfo(jnp.int32).max))
    here = jnp.arange(bundle.capacity) == slot
    cuts = _store(bundle.cuts, slot, _cut(answer, 0))
    return Bundle(cuts, bundle.used | here, bundle.weights, jnp.where(here, 0, idle))


def _store(cuts: Cuts, slot: Array, cut: Cuts) -> Cuts:
    return jax.tree.map(lambda a, new: with_entry(a, slot, new), cuts, cut)


def _merge(bundle: Bundle) -> Bundle:
    slots = jnp.arange(bundle.capacity)
    freed = jnp.argmin(bundle.weights)
    kept = jnp.argmin(jnp.where(slots == freed, jnp.inf, bundle.weights))
    total = bundle.weights[freed] + bundle.weights[kept]
    share = ratio(bundle.weights[freed], total)
    a, b = (jax.tree.map(lambda field, i=i: field[i], bundle.cuts) for i in (freed, kept))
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
