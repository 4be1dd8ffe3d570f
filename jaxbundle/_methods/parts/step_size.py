"""How t follows the outcome of each step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Rule(NamedTuple):
    descent: float  # the share of the predicted decrease that makes a descent step
    most: float  # the largest factor, after a descent step
    run: float  # the least factor, after four descent steps in a row
    far: float  # t shrinks for a cut whose error is this many predicted decreases
    least: float  # by at most this factor


def factor(rule: Rule, quality: Array, error: Array, descent: Array, streak: Array) -> Array:
    """What multiplies t. `quality` and `error` are the gain and the new cut's error, each over the
    predicted decrease; `streak` counts the steps before this one.
    """
    # This takes the step to the minimum of a parabola through what is known along it.
    fit = 1 / (2 * jnp.maximum(1 - quality, 0.5 / rule.most))
    longer = jnp.maximum(fit, jnp.where(streak >= 4, rule.run, 1))
    shorter = jnp.where(
        (jnp.abs(error) > rule.far) & (streak <= -3), jnp.maximum(fit, rule.least), 1
    )
    return jnp.where(descent, longer, shorter)


def weary(descent: Array, streak: Array) -> Array:
    """A further factor after many null steps in a row.

    Among many kinks, the null steps that a descent needs grow in proportion to t.
    """
    return jnp.where(~descent & (streak <= -10), 0.9, 1)


def overshot(quality: Array, streak: Array) -> Array:
    """A further factor for models of terms, after a null step that was followed by a rise of f.

    Such models predict so much that no error looks large beside it, and t would never shrink.
    """
    return jnp.where((quality < 0) & (streak < 0), 0.6, 1)


def streak_after(streak: Array, descent: Array) -> Array:
    """Descent steps in a row, or minus the null steps in a row."""
    return jnp.where(descent, jnp.maximum(streak, 0) + 1, jnp.minimum(streak, 0) - 1)
