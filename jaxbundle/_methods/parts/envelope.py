"""What the two methods built on the Moreau-Yosida envelope share."""

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import norm, ratio
from ..._core.problem import Answer, Problem
from ..._metrics.base import Dense, Diagonal, Metric
from ..._model import model as models
from ..._model.model import Candidate, Model

# The share m of the nominal decrease that a descent step must achieve.
DESCENT = 0.1
# The least curvature, relative to M, that an update is shown. It stands for none at all, since
# the dual QP needs M to be invertible.
FLAT = 0.2
# m'' of Lemarechal and Sagastizabal 1993, (30).
_REMOTE = 10.0


def first_metric(answer: Answer) -> Diagonal:
    """A multiple of I under which the first subgradient has length 1."""
    return Diagonal(jnp.full_like(answer.point, ratio(1, norm(answer.slope), 1)))


def known_step_size(problem: Problem, answer: Answer, metric: Metric, t: Array) -> Array:
    """t, or its first value if every slope so far was zero."""
    return jnp.where((t == 0) & answer.finite, models.first_step_size(problem, answer, metric), t)


def kept_step_size(candidate: Candidate, t: Array) -> Array:
    """What lasts of a change that the model made to t.

    The stopping test may raise t by many orders, which is harmless only while the cuts stay.
    """
    return jnp.minimum(candidate.fraction * candidate.t, 10 * t)


def nominal_decrease(candidate: Candidate) -> Array:
    """delta: the predicted decrease less the proximal term."""
    fraction = candidate.fraction
    return candidate.decrease - fraction * (candidate.decrease - fraction * candidate.error) / 2


def remote(model: Model, candidate: Candidate, answer: Answer) -> Array:
    """Whether the answer's cut passes too far below the centre to shape the next candidate."""
    error = answer.cut.error_at(model.centre)
    return answer.finite & (jnp.abs(error) > _REMOTE * nominal_decrease(candidate))


def shortening(model: Model, candidate: Candidate, answer: Answer) -> Array:
    """The factor on t that a parabola through the centre and a failed trial suggests."""
    rise = jnp.maximum(answer.value - model.centre.value, 0)
    return jnp.clip(ratio(candidate.decrease, 2 * (candidate.decrease + rise)), 0.1, 0.5)


def confirming(model: Model) -> Array:
    """Whether the model's candidates now serve to confirm a stop.

    Then any descent must move the centre, for that is how the model learns that the stop is
    refuted; and no other point may be tried, for a distant cut could certify it.
    """
    return (model.probes > 0) | model.local


def worn(problem: Problem, model: Model, candidate: Candidate, idle: Array) -> tuple[Array, Array]:
    """Whether the metric should restart, and the new count of calls that promised next to nothing.

    Updates across a kink can make W so ill-conditioned that no t serves every direction. The
    restart comes before the model would give up.
    """
    idle = jnp.where(candidate.decrease < 100 * models.accuracy(problem, model).aim, idle + 1, 0)
    due = idle >= 10 + min(problem.size, 50)
    return due, jnp.where(due, 0, idle)


def isotropic(metric: Dense) -> Dense:
    """The multiple of I with the trace of W."""
    return Dense(jnp.diag(jnp.full_like(metric.factor[0], jnp.sqrt(metric.diagonal().mean()))))
