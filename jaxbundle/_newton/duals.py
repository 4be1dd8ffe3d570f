"""The multiplier and the width of each array of kinks, and the function that they smooth."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import ratio
from .._core.stored import stored
from .._kinks.composite import Composite
from .._kinks.sets import Caution
from .._kinks.smoothed import entries, is_entry
from .smoothing import sites

# A concave kink counts as met within this many times the accuracy to which convex ones are.
_NEAR = 10
# An argument that spreads this many times wider than ever, and than its width, needs a new width.
_GROWTH = 4
# The width of concave kinks, as a share of their spread.
_SHARP = 1e-4
# The caution with new multipliers, and its factors after a whole step and after a shortened one.
_CAUTION = 0.02
_BOLDER = 0.3
_WARIER = 2


@stored("multipliers widths scales guesses caution")
class Duals(NamedTuple):
    multipliers: list[Any]  # an array for each array of kinks; a list for those of a scan
    widths: Array  # mu, one for each array
    scales: Array  # the largest spread that its argument has had
    guesses: list[Any]  # the multipliers that the last Newton step predicted
    caution: Array  # `Caution.least`

    def sites(self) -> list[Any]:
        return sites(self.multipliers, self.widths)

    def cautious_sites(self, *bumps: list[Array]) -> list[Any]:
        cautions = (Caution(q, self.caution.astype(q.dtype)) for q in jax.tree.leaves(self.guesses))
        return sites(self.multipliers, self.widths, cautions, *bumps)


class Local(NamedTuple):
    """The smoothed function at a point."""

    value: Array
    gradient: Array
    product: Callable[[Array], Array]  # with the generalized Hessian
    # How much a small move changes the gradient, and the terms of each array's kinks that are met.
    jitter: Callable[[Array], tuple[Array, Array]]
    multipliers: list[Any]  # the p of the envelopes
    # Those after a step, and the kinks' part of the curvature along it.
    predict: Callable[[Array], tuple[list[Any], Array]]
    pinned: list[Array | None]  # `Record.pinned` of each array
    spectra: list[Array | None]  # the weights of each array whose arguments are matrices
    gaps: Array  # by how much each array of envelopes lowers or raises the value
    spreads: Array
    concave: Array  # which arrays have negative weights, and no others
    doubt: Array  # the fall that concave kinks at this very point could hide
    cuts: Array  # whether the tangent here lies below f everywhere


def _each(values: Any, like: Array) -> Array:
    return jnp.asarray([value.astype(like.dtype) for value in values], like.dtype)


def _multipliers(records: list[Any]) -> list[Any]:
    return jax.tree.map(lambda record: record.multiplier, records, is_leaf=is_entry)


def start(composite: Composite, x: Array) -> Duals:
    """Subgradients as multipliers, and widths as large as the arguments."""
    value, records = composite(x, None)
    spreads = _each((record.spread.mean() for record in entries(records)), x)
    # Where all is tied, guess that the kinks will make up the value.
    sizes = jnp.asarray([record.gap.size for record in entries(records)], x.dtype)
    guesses = jnp.where(jnp.abs(value) > 0, jnp.abs(value) / sizes, 1)
    p, widths = _multipliers(records), jnp.where(spreads > 0, spreads, guesses)
    return Duals(p, widths, spreads, p, jnp.ones_like(value))


def outgrown(duals: Duals, local: Local) -> Array:
    """Whether a width was chosen near a tie, as at x = 0, and is now far too small; or is wide,
    where the kinks have proved concave.
    """
    small = local.spreads > _GROWTH * jnp.maximum(duals.scales, duals.widths)
    return jnp.where(local.concave, duals.widths > _GROWTH * _sharp(duals, local), small).any()


def _sharp(duals: Duals, local: Local) -> Array:
    """The width of a concave kink. It holds no minimum, and a wide one would merge its basins."""
    scales = jnp.maximum(duals.scales, local.spreads)
    return jnp.where(scales > 0, _SHARP * scales, duals.widths)


def updated(duals: Duals, local: Local, factors: Array) -> Duals:
    """The step of the method of multipliers, with these factors for the widths."""
    grown = local.spreads > _GROWTH * duals.scales
    widths = jnp.maximum(factors * duals.widths, jnp.where(grown, local.spreads, 0))
    widths = jnp.where(local.concave, jnp.minimum(widths, _sharp(duals, local)), widths)
    scales = jnp.where(grown, local.spreads, duals.scales)
    caution = jnp.full_like(duals.caution, _CAUTION)
    return Duals(local.multipliers, widths, scales, duals.guesses, caution)


def guessed(duals: Duals, guesses: list[Any], whole: Array) -> Duals:
    """Ready for the end of a step. `whole` says that the one before was not shortened."""
    caution = jnp.minimum(duals.caution * jnp.where(whole, _BOLDER, _WARIER), 1)
    return duals._replace(guesses=guesses, caution=caution)


def largest_move(duals: Duals, local: Local) -> Array:
    """The most that the step which was `guessed` changes a multiplier."""
    pairs = zip(*map(jax.tree.leaves, (duals.guesses, local.multipliers)), strict=True)
    return _each((jnp.abs(guess - p).max(initial=0) for guess, p in pairs), local.value).max(
        initial=0
    )


def expand(composite: Composite, duals: Duals, x: Array, convex: bool = False) -> Local:
    """One evaluation of the value and the gradient, which keeps what products need."""
    reading = composite.source.reading
    classified = reading.classified_after_kinks if convex else reading.classified
    shapes = entries(jax.eval_shape(lambda: composite(x, duals.sites())[1]))
    bumps = [jnp.zeros(record.gap.shape, record.gap.dtype) for record in shapes]

    def smoothed(x: Array, bumps: list[Array], audit: Array) -> tuple[Array, Any]:
        return composite(
            x, duals.cautious_sites(bumps), audit=audit if classified else None, convex=convex
        )

    def gradient(x: Array) -> tuple[Any, Any]:
        differentiated = jax.value_and_grad(smoothed, (0, 1, 2), has_aux=True)
        output, (slope, *adjoints) = differentiated(x, bumps, jnp.zeros_like(x[0]))
        arguments = [record.argument for record in entries(output[1])]
        return (slope, _multipliers(output[1]), arguments), (*output, *adjoints)

    (slope, p, _), change, aux = jax.linearize(gradient, x, has_aux=True)
    value, records, weights, wrong = aux

    # It is traced once, however many places use it.
    change = jax.jit(change)

    def product(v: Array) -> Array:
        return _finite(change(v)[0])

    def jitter(move: Array) -> tuple[Array, Array]:
        image, moves, _ = change(move)
        pairs = zip(weights, jax.tree.leaves(moves), strict=True)
        sizes = _each((jnp.abs(w).mean() * jnp.abs(dp).sum() for w, dp in pairs), x)
        return _finite(image), duals.widths * sizes

    def predict(step: Array) -> tuple[list[Any], Array]:
        _, moves, shifts = change(step)
        each = zip(weights, jax.tree.leaves(moves), shifts, strict=True)
        held = _each((jnp.abs(w).mean() * (dp * dz).sum() for w, dp, dz in each), x).sum()
        return jax.tree.map(jnp.add, p, moves), held

    flat = entries(records)
    gaps = _each((jnp.abs(w * r.gap).sum() for w, r in zip(weights, flat, strict=True)), x)
    spreads = _each((record.spread.mean() for record in flat), x)
    concave = _each(((w <= 0).all() & (w < 0).any() for w in weights), x) > 0
    doubt = _doubt(duals, flat, weights, jnp.maximum(duals.scales, spreads))
    pinned = [record.pinned for record in flat]
    spectra = [None if r.spectral is None else w for r, w in zip(flat, weights, strict=True)]
    each, cuts = (pinned, spectra, gaps, spreads, concave), (wrong == 0) & classified
    return Local(value, slope, product, jitter, p, predict, *each, doubt, cuts)


def _finite(image: Array) -> Array:
    """A curvature may be infinite, as that of |z| ** 1.5 at 0."""
    return jnp.where(jnp.isfinite(image), image, 0)


def _doubt(duals: Duals, records: list[Any], weights: list[Array], scales: Array) -> Array:
    """At a kink with a negative weight, one multiplier does not speak for all directions."""
    pairs = zip(records, jax.tree.leaves(duals.multipliers), strict=True)
    moves = _each(
        (jnp.abs(record.multiplier - before).max(initial=0) for record, before in pairs), scales
    )
    scales = jnp.where(scales > 0, scales, 1)
    accuracy = ratio(duals.widths * moves, scales).max(initial=0)
    near = _NEAR * (accuracy + _NEAR * jnp.finfo(scales.dtype).eps) * scales
    met = (
        jnp.where(record.margin <= radius.astype(weight.dtype), jnp.maximum(-weight, 0), 0).sum()
        for record, weight, radius in zip(records, weights, near, strict=True)
    )
    return (_each(met, scales) * scales).sum()
