"""The confirmation of a stop from nearby cuts alone, where distant ones may mislead."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, ratio, select
from .._core.problem import Minorant, Problem
from .._core.stored import stored
from .bundle import Bundle, sizes
from .dual import Step


@stored("confirming value radius purged")
class Vicinity(NamedTuple):
    confirming: Array
    value: Array  # when that began
    radius: Array  # what nearby means, along each coordinate
    purged: Array  # distant cuts were dropped in a stall, since the last real descent


def needed(problem: Problem, noise: float) -> bool:
    """Whether distant cuts may mislead: by concavity, or by the errors of their slopes."""
    return not problem.convex or noise > 0


def start(centre: Minorant) -> Vicinity:
    no = jnp.asarray(False)
    return Vicinity(no, jnp.zeros_like(centre.value), jnp.ones_like(centre.point), no)


def natural_radius(
    problem: Problem, bundle: Bundle, centre: Minorant, magnitude: Array, noise: float
) -> Array:
    """About how closely the accuracy of the value fixes a smooth minimizer."""
    slopes = sizes(bundle, centre)
    lengths = jnp.minimum(ratio(magnitude, slopes, jnp.inf), 1 + jnp.abs(centre.point))
    tol = jnp.clip(ratio(noise, magnitude), problem.tol, 1)
    radius = jnp.sqrt(tol) * lengths + 100 * problem.eps * jnp.abs(centre.point)
    return jnp.maximum(radius, jnp.finfo(radius.dtype).tiny ** 0.25)


def squared_distances(bundle: Bundle, centre: Minorant, radius: Array) -> Array:
    """Of the cuts, in radii."""
    offsets = jnp.abs(bundle.cuts.point - centre.point[None, :]) / radius[None, :]
    return offsets.max(1) ** 2 + bundle.cuts.spread / (radius**2).sum()


def confine(
    vicinity: Vicinity, bundle: Bundle, centre: Minorant, radius: Array, passed: Array, stall: Array
) -> tuple[Vicinity, Array]:
    """The cuts to drop if distant ones carry weight: for a confirmation once the test has
    `passed`, and once in a `stall`, which they may have caused.
    """
    squares = squared_distances(bundle, centre, radius)
    distant = ~vicinity.confirming & (dot(bundle.weights, squares) > bundle.weights.sum())
    begins, purges = distant & passed, distant & stall & ~vicinity.purged
    purged = vicinity.purged | purges
    vicinity = select(begins, Vicinity(begins, centre.value, radius, purged), vicinity)
    return vicinity._replace(purged=purged), (begins | purges) & (squares > 1)


def shorten(vicinity: Vicinity, step: Step, fraction: Array, passed: Array) -> tuple[Array, Array]:
    """The share of the step during a confirmation, and whether it probes out of the vicinity, as
    it does once the test has `passed`.
    """
    extent = (jnp.abs(step.direction) / vicinity.radius).max()
    inside = jnp.minimum(ratio(0.5, extent, 1), fraction)
    probe = vicinity.confirming & passed
    return jnp.where(vicinity.confirming & ~probe, inside, fraction), probe


def follow(vicinity: Vicinity, old: Minorant, new: Minorant, aim: Array) -> Vicinity:
    """After a call, which may have moved the centre. A real fall of f ends a confirmation."""
    confirming = vicinity.confirming & (vicinity.value - new.value <= 2 * aim)
    # Where descent steps meet its edge, the vicinity is too narrow to hold a minimizer.
    narrow = confirming & (4 * jnp.abs(new.point - old.point) > vicinity.radius)
    return vicinity._replace(
        confirming=confirming,
        radius=vicinity.radius * jnp.where(narrow, 4, 1),
        purged=vicinity.purged & (old.value - new.value <= aim),
    )
