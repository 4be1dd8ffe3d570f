"""The stopping test, and the point that it proves optimal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import dot, select
from .._core.problem import Minorant, Prices, Problem
from .._core.stored import stored
from .._model import trial
from .._model.gauge import magnitude
from . import verdicts
from .model import diagonal_of
from .newton import Prediction, System

# A predicted gap counts as at least this share of the present one, for the errors of the solve.
_FORESEEN = 1e-4
# Below this share of `tol`, a gap that exceeds the decrement leaves no room for a hidden slope.
_CLOSED = 1e-3
# A curvature that keeps less than this share of itself is falling, and not merely rounded.
_FALLING = 0.9
# `fun` may round its value by this many `tol`, which leaves a success well short of a false one.
ROUNDING = 30


@stored("point value error minorant prices")
class Claim(NamedTuple):
    """The best point for which there is a proof, in the dtype of x."""

    point: Array
    value: Array
    error: Array  # relative; infinite if nothing is proved
    minorant: Minorant
    prices: Prices


@stored("gains bending held")
class Trend(NamedTuple):
    """What the test remembers of the last iterate, where f curves."""

    gains: Array  # of the Newton step, by variable
    bending: Array  # the Hessian's diagonal
    held: Array


class Test(NamedTuple):
    decrement: Array
    error: Array  # of the lifted problem
    holds: Array


def test(
    system: System, predicted: Prediction, newton: Array, scale: Array, trend: Trend
) -> tuple[Test, Trend]:
    """The duals are feasible after the `newton` correction, which costs the decrement.

    Where the equations are exact, so is the predicted gap. Elsewhere the decrement can mislead: in
    a steep corner, as of a root near 0, it is tiny but grows as the curvature falls. So there the
    test must hold twice in a row, with no variable in such a corner.
    """
    model, residual = system.model, system.residuals.dual
    decrement = jnp.abs(dot(residual, newton))
    error = decrement + (system.gap if model.curved else predicted.gap + _FORESEEN * system.gap)
    holds = error <= model.problem.tol * magnitude(system.at.value, scale)
    holds &= (decrement <= system.gap) | (system.count == 0) | system.tethered
    if not model.curved:
        return Test(decrement, error, holds), trend
    gains, bending = jnp.abs(residual * newton), diagonal_of(system.smooth, system.hessian, newton)
    v = system.iterate.variables
    grows = (gains > trend.gains) | (predicted.direction.variables * v > (1 - _FALLING) * v * v)
    holds &= ~(grows & (bending < _FALLING * trend.bending)).any()
    if model.problem.box is not None:
        holds &= ~_is_cornered(system, bending)
    return Test(decrement, error, holds & trend.held), Trend(gains, bending, holds)


def _is_cornered(system: System, bending: Array) -> Array:
    """Whether f pulls a variable far from its nearer bound, which the barrier there could mask."""
    problem, bounds = system.model.problem, system.parts[-1]
    assert problem.box is not None
    slope = system.residuals.dual - bounds.force(bounds.dual, len(bending))
    x, slope, bending = (a[: problem.size] for a in (system.iterate.variables, slope, bending))
    lower, upper = (side.astype(x.dtype) for side in problem.box)
    behind = jnp.where(slope < 0, x - lower, upper - x)
    nearer = behind < (upper - lower) / 2
    return ((bending > 0) & nearer & (jnp.abs(slope) > bending * behind / 2)).any()


def rounded(problem: Problem, variables: Array) -> Array:
    """The x among the variables, as the user's dtypes and bounds allow it."""
    x = variables[: problem.size].astype(problem.x0.dtype)
    return trial.clip(problem, problem.layout.round(x))


def judged(
    system: System, predicted: Prediction, test: Test, units: Array, scale: Array, old: Claim
) -> tuple[Claim, Array]:
    """The better claim, and whether f is unbounded. Both rest on the function itself, unlifted.

    It is evaluated at the end of the path if the test holds, and else far along the predictor.
    """
    model, predictor, size = system.model, predicted.direction, len(old.point)
    problem, real = model.problem, scale.dtype
    point = rounded(problem, verdicts.vertex(system, predictor))
    far, admitted = verdicts.far_along(system, predictor.variables, units)
    value, excess = model.lifted.exact(model.data, jnp.where(test.holds, point.astype(real), far))
    falls = verdicts.is_far_below(value, far, system, scale)
    unbounded = ~test.holds & admitted & (excess <= 0) & falls

    end, slope = system.iterate, system.residuals.dual[:size]
    if not model.curved:
        end = system.moved(predictor, predicted.primal, predicted.dual)
        slope -= predicted.dual * (slope + system.pull(predictor.variables)[:size])
    bound = system.lagrangian(end) - test.decrement
    error = jnp.maximum(value - bound, 0) / magnitude(value, scale)
    error = jnp.where(trial.feasible(problem, point) & jnp.isfinite(value), error, jnp.inf)
    found = verdicts.multipliers(system, predictor)
    limits = iter(found[len(model.lifted.groups) :])
    rows = None if problem.rows is None else next(limits)
    prices = Prices(next(limits, None), rows, model.lifted.of_constraints(found))
    lost = verdicts.lost_slopes(system, jnp.abs(value) + scale)
    rounding = dot(lost, abs(end.variables))
    minorant = Minorant(end.variables[:size], bound - rounding, slope)
    new = Claim(point, value, error, minorant, prices)
    new = jax.tree.map(lambda a: a.astype(point.dtype), new)
    # Along an unbounded set of minimizers some duals must be exactly 0, and the correction misses.
    closed = system.gap <= _CLOSED * problem.tol * magnitude(value, scale)
    proved = test.holds & (verdicts.is_dual_feasible(system) | closed)
    proved &= verdicts.hides_nothing(system, lost)
    # The barrier may have pushed x so far along that set that value and bound are both rounding.
    proved &= ~system.singular | (rounding <= ROUNDING * problem.tol * (1 + jnp.abs(value)))
    return select(proved & ~(new.error > old.error), new, old), unbounded
