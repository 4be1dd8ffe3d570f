"""A model for each term beside one for the sum: calls, the solver's own time, and growth."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbundle as jb

from . import costs, data, sums
from .report import calls_to, markdown, status

LEVEL, CALLS = 1e-6, 1500


def _row(name: str, problem: sums.Sum, peer: Any = "") -> list[Any]:
    stamps = []

    def stamped(x: np.ndarray) -> Any:
        stamps.append(time.perf_counter())
        answer = problem.terms(x)
        stamps.append(time.perf_counter())
        return answer

    options = {"history": True, "max_evals": CALLS}
    apart = problem._replace(terms=stamped).solve(True, recover_primal=True, **options)
    # The pauses after the first two calls hold the compiling.
    own = 1e3 * np.diff(stamps)[5::2].mean()
    results = apart, problem.solve(False, **options)
    ends = [f"{status(result)}, {result.nfev}" for result in results]
    calls = [calls_to(LEVEL, result, problem.optimum) for result in results]
    return [name, len(apart.aux), problem.size, ends[0], calls[0], own, ends[1], calls[1], peer]


def calls_table() -> str:
    rows = [_row("two-stage LP", sums.two_stage()), _row("multicommodity", sums.multicommodity())]
    if data.available():
        rows += [_row(name, sums.knapsacks(name), row[1]) for name, row in sums.KNAPSACKS.items()]
    header = ["", "terms", "n", "by term: end", "calls to 1e-6", "own ms a call"]
    return markdown([*header, "the sum: end", "calls to 1e-6", "ConicBundle by term"], rows)


def many_terms(count: int) -> None:
    """Stocks of 20 parts are bought for scenarios of demand, in which the worst shortage counts."""
    rng = np.random.default_rng(0)
    uses, demands = jnp.asarray(rng.random((20, 50))), jnp.asarray(rng.gamma(3, 3, (count, 50)))

    def solve(demands: Array) -> jb.Result:
        def scenarios(stock: Array) -> tuple[Array, Array]:
            shortages = jnp.maximum(demands - (stock @ uses)[None], 0)
            return (stock.sum() + 20 * shortages.max(1)) / count, shortages

        options = {"convex": True, "has_aux": True, "recover_primal": True, "max_evals": 10}
        return jb.minimize(scenarios, jnp.zeros(20), bounds=(0, None), sum_terms=True, **options)

    compiled = jax.jit(solve).lower(demands).compile()
    costs.measured(compiled, demands)
    assert compiled(demands).nfev == 10


def growth_table() -> str:
    code = "from benchmarks import decomposition; decomposition.many_terms({})"
    small, large = (costs.seconds_and_peak(code.format(m)) * [100, 1] for m in (1000, 10_000))
    growth = large / small
    rows = [[1000, small[0], "", small[1], ""], [10_000, large[0], growth[0], large[1], growth[1]]]
    return markdown(["terms", "ms a call", "growth", "peak MB beyond the data", "growth"], rows)


def table() -> str:
    return "\n\n".join([calls_table(), growth_table()])
