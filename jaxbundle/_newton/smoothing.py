"""What the method of multipliers leaves behind for the derivatives of a solve."""

from typing import Any, NamedTuple

import jax
from jax import Array

from .._core.stored import stored
from .._kinks.smoothed import Site
from .face import Face


@stored("point multipliers widths face")
class Smoothing(NamedTuple):
    """The last smoothed function, and its minimizer."""

    point: Array
    multipliers: list[Any]
    widths: Array
    face: Face


def sites(multipliers: list[Any], widths: Array, *more: Any) -> list[Any]:
    """A site for each array of multipliers. `more` has a sequence for each further field."""
    leaves, structure = jax.tree.flatten(multipliers)
    return jax.tree.unflatten(structure, map(Site, leaves, widths, *more))
