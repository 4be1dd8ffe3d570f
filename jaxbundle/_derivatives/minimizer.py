"""How the minimizer answers a change of the pieces and the constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, ratio

# The expansion of a slope errs by less than its turn. Slopes must differ by this many turns.
_MARGIN = 30
# A direction that nothing resists means that the minimizer is not unique. One that gives this much
# over eps turns the rounding of the Hessian, which is a few eps, into half a percent.
_LOOSEST = 1e-3


class Response(NamedTuple):
    """Two matrices, which give the change of x from those of the gradient and of the gaps."""

    to_gradient: Array
    to_gaps: Array

    def __call__(self, d_gradient: Array, d_gaps: Array) -> Array:
        return dot(self.to_gradient, d_gradient) + dot(self.to_gaps, d_gaps)


def response(
    normals: Array, active: Array, turns: Array, hessian: Array, eps: float
) -> tuple[Response, Array, Array]:
    """The map that keeps the active gaps closed and the gradients in balance, and if it is unique.

    The first rows of `normals` are the slopes of pieces, which have changed by `turns` on their way
    to x; the others belong to constraints. Several cuts may stand for one piece. So a direction is
    held only if the normals differ along it by more than their errors. The last output projects
    onto the directions that are not held.
    """
    n, pieces = len(hessian), jnp.arange(len(normals)) < len(turns)
    rounding = eps**0.7
    errors = jnp.pad(_MARGIN * jnp.sqrt((turns**2).sum(1)), (0, len(normals) - len(turns)))
    trust = jnp.where(active, rounding / (rounding + errors), 0)
    # The pieces need only stay equal, so their mean is taken out.
    shares = jnp.where(pieces, trust**2, 0)
    shares = ratio(shares, shares.sum())
    normals = trust[:, None] * (normals - jnp.where(pieces[:, None], dot(shares, normals)[None], 0))
    padded = jnp.pad(jnp.nan_to_num(normals), ((0, max(n - len(normals), 0)), (0, 0)))
    left, sizes, axes = jnp.linalg.svd(padded, full_matrices=False)
    held = sizes > rounding
    inverse = dot(axes.T * jnp.where(held, ratio(1, sizes), 0)[None], left[: len(normals)].T)
    inverse *= trust[None]
    inverse -= jnp.where(pieces[None], inverse, 0).sum(1)[:, None] * shares[None]

    free = jnp.where(held[:, None], 0, axes)
    reduced = dot(dot(free, hessian), free.T) + jnp.diag(held.astype(hessian.dtype))
    give = dot(free.T, jnp.linalg.solve(reduced, free))
    unique = jnp.abs(give).max() < _LOOSEST / eps
    return Response(-give, dot(give, dot(hessian, inverse)) - inverse), unique, dot(free.T, free)
