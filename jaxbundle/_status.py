"""Why a solve ended."""

import enum

import jax.numpy as jnp
from jax import Array

RUNNING = -1


class Status(enum.IntEnum):
    """Why a solve ended. `Result.status` compares equal to one of these."""

    CONVERGED = 0
    MAX_EVALS = 1
    PRECISION_LIMIT = 2
    NOT_FINITE = 3
    UNBOUNDED = 4
    INFEASIBLE = 5


MESSAGES = {
    Status.CONVERGED: "The optimality test holds at the requested tolerance.",
    Status.MAX_EVALS: (
        "The oracle calls ran out before the optimality test held. "
        "Raise max_evals and pass resume=result.state to go on."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding errors stopped all progress before the optimality test held. "
        "Use float64, loosen tol, or rescale the problem; x is the best point found."
    ),
    Status.NOT_FINITE: (
        "fun or its subgradient is NaN or infinite at x0, or right beside x. "
        "Check the data, start inside the domain, or describe the domain with bounds."
    ),
    Status.UNBOUNDED: (
        "The value falls without limit. Check the sign of fun, or add bounds or a regularizer."
    ),
    Status.INFEASIBLE: (
        "No point that meets the bounds and constraints was found. "
        "Check them; x is the least infeasible point seen."
    ),
}


def message(status: Status, double: bool) -> str:
    """The text for a solve in float64, or in a coarser precision."""
    return (
        MESSAGES[status].replace("Use float64, loosen tol,", "Loosen tol")
        if double
        else MESSAGES[status]
    )


def first_status(*cases: tuple[Array, Status | Array]) -> Array:
    """The status of the first case whose condition holds, or RUNNING."""
    status = jnp.asarray(RUNNING, jnp.int32)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.asarray(value, jnp.int32), status)
    return status
