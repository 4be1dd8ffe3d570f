"""The stopping test, and the search for a step that either passes it or is worth a call."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import counter, dot, ratio
from .subproblem import Planes, Step

# In units of the aim: the bound on the gap that a stop needs, the predicted decrease below which
# probing begins, and the decrease that a probe must promise. The distance between the first two
# lets a few cuts surround the centre.
_BOUND, FLAT, _PROBE = 8, 0.3, 4


class Test(NamedTuple):
    """E + <|G|, reach> bounds the gap, if a minimizer lies within the reach."""

    cuts: Planes
    aim: Array
    reach: Array
    least_reach: Callable[[Array], Array]
    eps: float
    probed: Array

    def verdict(self, step: Step) -> tuple[Array, Array]:
        """The bound, to compare with the aim, and whether it is a certificate.

        The reach is a guess, so that takes two failed probes too, unless G is zero to rounding.
        """
        sizes, slope = dot(step.weights, jnp.abs(self.cuts.slopes)), jnp.abs(step.slope)
        bound = (step.error + dot(slope, jnp.maximum(self.reach, self.least_reach(sizes)))) / _BOUND
        exact = (slope <= 100 * self.eps * sizes).all()
        return bound, (bound <= self.aim) & (exact | self.probed)


def worthwhile_step(
    solve: Callable[[Array, Step], Step],
    guess: Step,
    t: Array,
    test: Test,
    probing: Array,
    futile: Array,
) -> tuple[Step, Array, tuple[Array, Array]]:
    """A solution of the subproblem, its t, and the test's verdict on it.

    A small t makes the predicted decrease small anywhere. So when that falls below the aim and the
    test fails, t grows until the model promises a decrease that is worth a call.
    """
    # The verdict holds for any multipliers. So after `futile` calls it is worth trying a t at which
    # the QP's rounding blurs the errors, since that resolves a smaller G.
    daring = jnp.where(futile >= 4, 1 << (2 * (futile % 5)), 1).astype(t.dtype)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        step, t, _, growth, tries = carry
        t = t * growth
        step = _with_true_rounding(solve(t, step), test.cuts)
        bound, certified = test.verdict(step)
        room = ratio(daring * test.aim, 8 * step.rounding, jnp.inf)
        quadratic = jnp.maximum(step.decrease - step.error, 0)
        growth = jnp.minimum(jnp.clip(ratio(2 * test.aim, quadratic, jnp.inf), 4, 1000), room)
        wanted = jnp.where(probing | (tries > 0), _PROBE, FLAT) * test.aim * daring
        growth = jnp.where((step.decrease < wanted) & (growth > 2), growth, 1)
        # With too large a t, the QP's rounding drowns the errors of the cuts.
        drowned = (step.decrease < 8 * step.rounding) & (room < 0.5)
        growth = jnp.where(certified, 1, jnp.where(drowned, jnp.maximum(room, 0.01), growth))
        return step, t, (bound, certified), growth, tries + 1

    return lax.while_loop(
        lambda carry: (carry[4] == 0) | ((carry[3] != 1) & (carry[4] < 8)),
        attempt,
        (guess, t, (jnp.zeros_like(t), jnp.asarray(False)), jnp.ones_like(t), counter()),
    )[:3]


def _with_true_rounding(step: Step, cuts: Planes) -> Step:
    """A cut much steeper than the active ones feels more of the QP's rounding than they do."""
    heights = jnp.where(cuts.used, dot(cuts.slopes, step.direction) - cuts.errors, -jnp.inf)
    return step._replace(rounding=jnp.maximum(step.rounding, (heights.max() + step.decrease) / 4))
