"""Turn the stored cuts into the pieces of the model around a centre."""

import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, ratio
from .._core.problem import Answer
from . import bundle as bundles
from .bundle import Bundle
from .dual import Planes
from .gauge import Axes

# A cut moved by its Hessian keeps at least this share of the curvature's effect as its error.
_DISTRUST = 0.15
# A held eta may be off by this factor, and is 0 once it has faded to this share of its peak.
_ORDER, _FADED = 8, 1e-3


def linear(
    bundle: Bundle,
    centre: Array,
    value: Array,
    slack: Array,
    eta: Array | None,
    axes: Axes,
    held: Array | None = None,
) -> tuple[Planes, Array | None]:
    """Return the cuts of f + eta |y - centre|^2 / 2, and that eta; those of f if eta is None.

    The norm is weighted by `axes`. eta is raised until no error is negative (Hare, Sagastizabal
    and Solodov 2016). One that rounding or `slack` can explain is no sign of concavity. A `held`
    eta goes on tilting the slopes while it is of the right order, since new slopes need a new
    factor in the QP.
    """
    cuts = bundle.cuts
    errors, rounding = bundles.errors(bundle, centre, value)
    deficit = jnp.maximum(-errors - rounding - slack, 0)
    errors = jnp.maximum(errors, 0) + rounding
    if eta is None:
        return Planes(cuts.slope, errors + deficit, bundle.used), None
    offsets = cuts.point - centre[None, :]
    weighted = axes.weights[None, :] * offsets
    squares = (weighted**2).sum(1)
    # The parts of a merged cut are taken to be spread along its own offset.
    squares += cuts.spread * ratio(squares, (offsets**2).sum(1), 1)
    eta = jnp.maximum(eta, 3 * jnp.where(bundle.used, ratio(2 * deficit, squares), 0).max())
    tilt = eta
    if held is not None:
        tilt = jnp.where(eta > _FADED * jnp.where(bundle.used, cuts.eta, 0).max(), eta, 0)
        tilt = jnp.where((held <= _ORDER * tilt) & (tilt <= _ORDER * held), held, tilt)
    # A cut from a concave stretch must not regain trust when eta falls.
    errors += jnp.maximum(jnp.maximum(eta, tilt), cuts.eta) * squares / 2 - deficit
    # A tilt along a variable that f ignores would set it adrift, in the end without limit.
    tilts = jnp.where(axes.felt, tilt * axes.weights, 0)
    return Planes(cuts.slope + tilts[None, :] * weighted, errors, bundle.used), tilt


def concavity(bundle: Bundle, answer: Answer, slack: Array, eps: float, axes: Axes) -> Array:
    """Find the least eta under which the answer and each cut agree with a convex function."""
    cuts, (value, slope) = bundle.cuts, map(bundle.own, (answer.terms or answer.cut)[1:])
    offsets, rise = answer.point[None, :] - cuts.point, value - cuts.value
    old, new = cuts.slope * offsets, slope * offsets
    size = jnp.abs(cuts.value) + jnp.abs(value) + (jnp.abs(old) + jnp.abs(new)).sum(1)
    deficit = jnp.maximum(old.sum(1) - rise, rise - new.sum(1)) - 100 * eps * size - slack
    telling = bundle.used & (cuts.spread == 0) & (cuts.doubt == 0) & answer.finite & (deficit > 0)
    squares = ((axes.weights[None, :] * offsets) ** 2).sum(1)
    return jnp.where(telling, ratio(2 * deficit, squares), 0).max()


def moved(slope: Array, error: Array, hessian: Array, offset: Array) -> tuple[Array, Array]:
    """Return the slope and error of a cut that its Hessian carries by `offset`, to the centre.

    As in a bundle-Newton method, it is no minorant, and so proves nothing.
    """
    turn = dot(hessian, offset)
    bend = dot(turn, offset) / 2
    return slope + turn, jnp.maximum(jnp.abs(error - bend), _DISTRUST * jnp.abs(bend))
