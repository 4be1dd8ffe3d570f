"""The stopping test, and the search for a step that either passes it or is worth a call."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core import platforms
from .._core.arrays import blank, counter, dot, dot_of_sizes, ratio
from .._core.branches import either, loop
from .dual import Dual, Step

# In units of the aim: the bound on the gap that a stop needs, the predicted decrease below which
# probing begins, and the decrease that a probe must promise. The distance between the first two
# lets a few cuts surround the centre.
_BOUND, FLAT, _PROBE = 8, 0.3, 4
# The values of t that one search may try.
_TRIES = 8


class Verdict(NamedTuple):
    bound: Array  # on the gap, to compare with the aim
    certified: Array


class Test(NamedTuple):
    """E + <|G|, reach> bounds the gap, if a minimizer lies within the reach."""

    slopes: Array
    aim: Array
    least_error: Array  # below which E is not believed
    reach: Array
    least_reach: Callable[[Array], Array]
    eps: float
    probed: Array  # enough probes have failed
    uncancelled: Array  # the share of the slopes that G may then keep

    def verdict(self, step: Step) -> Verdict:
        """The reach is a guess, so a stop takes failed probes too, unless G is zero to rounding."""
        sizes, slope = dot_of_sizes(step.weights, self.slopes), jnp.abs(step.slope)
        reach = jnp.maximum(self.reach, self.least_reach(sizes))
        fall = dot(slope, reach)
        bound = (jnp.maximum(step.error, self.least_error) + fall) / _BOUND
        exact = (slope <= 100 * self.eps * sizes).all()
        small = fall / self.uncancelled <= dot(sizes, reach)
        return Verdict(bound, (bound <= self.aim) & (exact | (self.probed & small)))


class Attempt(NamedTuple):
    """The subproblem at one value of t, with the verdict on its solution."""

    work: Any  # of the dual
    t: Array
    tries: Array
    found: Any  # the `Step` and the `Verdict`


def worthwhile_step(
    dual: Dual,
    work: Any,
    t: Array,
    test: Test,
    probing: Array,
    daring: Array,
    needs: Callable[[Array], Array],
) -> Attempt:
    """A solution of the subproblem, its t, and the test's verdict on it.

    A small t makes the predicted decrease small anywhere. So when that falls below the aim and the
    test fails, t grows until the model promises a decrease that is worth a call: `daring` times
    the usual one. This is the only loop of an iteration: a trip is a few pivots at whatever t.
    """

    def judge(work: Any, t: Array, tries: Array) -> tuple[tuple[Step, Verdict], Array]:
        step = dual.step(t, work)
        verdict = test.verdict(step)
        wanted = jnp.where(probing | (tries > 0), _PROBE, FLAT) * daring
        growth = _growth(step, test.aim, wanted, daring)
        return (step, verdict), jnp.where(verdict.certified | (tries + 1 >= _TRIES), 1, growth)

    # In step, each array that the loop carries costs launches. Judging once more costs fewer.
    carries = not platforms.target().in_step

    def trip(attempt: Attempt, _: Array | None) -> Attempt:
        work, t, tries = dual.advance(attempt.t, attempt.work), attempt.t, attempt.tries
        if carries:
            same = attempt.found, jnp.ones_like(t)
            found, growth = either(work.finished, lambda: judge(work, t, tries), lambda: same)
        else:
            found, growth = None, jnp.where(work.finished, judge(work, t, tries)[1], 1)
        tries += work.finished.astype(jnp.int32)
        return Attempt(dual.reopened(work, growth != 1), t * growth, tries, found)

    def going(attempt: Attempt) -> Array:
        return needs(~attempt.work.finished)

    start = Attempt(work, t, counter(), None)
    if carries:
        nothing = blank(dual.step, t, work), Verdict(jnp.zeros_like(t), jnp.asarray(False))
        return loop(going, trip, start._replace(found=nothing))
    end = loop(going, trip, start)
    return end._replace(found=judge(end.work, end.t, end.tries)[0])


def _growth(step: Step, aim: Array, wanted: Array, daring: Array) -> Array:
    """The factor on t towards a predicted decrease of `wanted` aims; 1 if the step will do."""
    room = ratio(daring * aim, 8 * step.rounding, jnp.inf)
    quadratic = jnp.maximum(step.decrease - step.error, 0)
    growth = jnp.minimum(jnp.clip(ratio(2 * aim, quadratic, jnp.inf), 4, 1000), room)
    growth = jnp.where((step.decrease < wanted * aim) & (growth > 2), growth, 1)
    # With too large a t, the QP's rounding drowns the errors of the cuts.
    drowned = (step.decrease < 8 * step.rounding) & (room < 0.5)
    return jnp.where(drowned, jnp.maximum(room, 0.01), growth)
