"""Problems of real size with the default method, beside cvxpy with Clarabel.

The ten problems are in `everyday.py`, beside the folder of reference data.
"""

import functools
import inspect
import runpy
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxbundle as jb

from . import data, instances
from .report import (
    in_new_process,
    markdown,
    once,
    products,
    relative_error,
    seconds,
    status,
)

MINUTE = 60.0


@functools.cache
def _source() -> dict[str, Any]:
    return runpy.run_path(str(data.FOLDER.parent / "everyday.py"))


def _conic(name: str, fun: Callable[..., Any], shape: tuple[int, ...]) -> cp.Problem:
    """The same problem in cvxpy, on the arrays that `fun` closes over."""
    given, x = inspect.getclosurevars(fun).nonlocals, cp.Variable(shape)
    a, y, rules = given.get("A"), given.get("y"), []
    match name:
        case "lasso":
            value = cp.sum_squares(a @ x - y) / 2 + given["weight"] * cp.norm1(x)
        case "denoising":
            variation = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
            value = cp.sum_squares(x - y) / 2 + 0.08 * variation
        case "trend":
            value = cp.sum_squares(x - y) / 2 + 20 * cp.norm1(cp.diff(x, 2))
        case "multiclass_svm":
            scores, labels = given["X"] @ x, given["Y"]
            losses = cp.max(scores + 1 - labels, 1) - cp.sum(cp.multiply(scores, labels), 1)
            value = cp.mean(losses) + 0.005 * cp.sum_squares(x)
        case "quantile":
            residuals = cp.Variable(len(y))
            rules = [residuals == y - a @ x]
            value = cp.mean(cp.maximum(0.9 * residuals, -0.1 * residuals))
        case "group_logistic":
            groups = cp.norm(cp.reshape(x, (shape[0] // 5, 5), order="C"), 2, axis=1)
            value = cp.mean(cp.logistic(cp.multiply(-y, a @ x))) + 0.08 * cp.sum(groups)
        case "completion":
            value = cp.sum_squares(cp.multiply(given["seen"], x - given["M"])) / 2 + cp.normNuc(x)
        case "max_cut":
            value = given["n"] * cp.lambda_max(given["L"] - cp.diag(x)) + cp.sum(x)
        case "shortfall":
            value, rules = 2 * cp.sum_largest(-given["returns"] @ x, 50), [x >= 0, cp.sum(x) == 1]
        case "transport":
            value = cp.mean(cp.max(x[None, :] - given["cost"], 1)) - cp.mean(x)
    return cp.Problem(cp.Minimize(value), rules)


def _peer(problem: cp.Problem, solver: str, optimum: float) -> float:
    """The solver's own time, without cvxpy's; infinite if it does not finish in a minute."""
    with warnings.catch_warnings(action="ignore"):
        problem.solve(solver, time_limit=MINUTE)
    right = problem.value is not None and abs(relative_error(problem.value, optimum)) < 1e-5
    return problem.solver_stats.solve_time if right else np.inf


def _end(result: jb.Result, optimum: float) -> str:
    error = f"{abs(relative_error(result.fun, optimum)):.0e}"
    return error if result.success else f"{error}, {status(result)}"


def waits(name: str, method: str) -> None:
    """Print the seconds of a first and a second solve."""
    fun, x0, options, _ = _source()[name]()
    solve = functools.partial(jb.minimize, fun, method=eval(method, vars(jb)), **options)
    first, (second,) = once(lambda: solve(x0)), seconds(lambda: solve(x0), rounds=2)
    print(first, second)


def _waits(name: str, method: str = "None") -> list[float]:
    return in_new_process(f"from benchmarks import everyday; everyday.waits({name!r}, {method!r})")


def table() -> str:
    if not data.available():
        return data.MISSING
    rows = []
    for make in _source()["ALL"]:
        name, (fun, x0, options, optimum) = make.__name__, make()
        solve = functools.partial(jb.minimize, fun, x0, max_evals=5000, **options)
        result, conic, found = solve(), _conic(name, fun, x0.shape), []
        whole = once(lambda c=conic, f=found, o=optimum: f.append(_peer(c, cp.CLARABEL, o)))
        with jax.enable_x64(False):
            ends = _end(result, optimum), _end(solve(), optimum)
        ran = result.method, int(result.nfev)
        rows.append([name, x0.size, *ran, *ends, *_waits(name), whole, *found])
        jax.clear_caches()
    header = ["problem", "n", "method", "evaluations", "error", "in float32"]
    return markdown([*header, "first call, s", "second, s", "cvxpy, s", "Clarabel alone, s"], rows)


def newton() -> str:
    """The wait for a first answer of `SemismoothNewton`, in first solves of optimistix."""
    if not data.available():
        return data.MISSING
    rows = []
    for name in (make.__name__ for make in _source()["ALL"]):
        (unit,) = in_new_process("from benchmarks import latency; latency.notebook('optimistix')")
        first, second = _waits(name, "SemismoothNewton()")
        rows.append([name, first, second, (first - second) / unit])
    rows.append(["geometric mean", *np.exp(np.log([row[1:] for row in rows]).mean(0))])
    return markdown(["", "first call, s", "second, s", "their difference, in units"], rows)


def _further() -> Iterator[tuple[str, Any, Any, dict[str, Any], float]]:
    y = 7 + np.cumsum(np.random.default_rng(0).normal(0, 0.012, 300))

    def trend(x: Any) -> Any:
        return jnp.sum((x - y) ** 2) / 2 + 50 * jnp.abs(jnp.diff(x, 2)).sum()

    yield "stiff trend", trend, y, {}, 0.263103
    dual = instances.load("scpnrg1")
    options = {"args": dual.args, "has_aux": True, "bounds": dual.bounds}
    yield dual.name, dual.fun, dual.x0, options, dual.optimum
    fun, x0, *_ = _source()["max_cut"](250)
    yield "max_cut", fun, x0, {}, _low_rank_cut(inspect.getclosurevars(fun).nonlocals["L"])
    for problem in (jb.problems.get(name, 1000) for name in jb.problems.SCALABLE):
        yield problem.name, problem.fun, problem.x0, {}, problem.optimum


def _low_rank_cut(laplacian: np.ndarray) -> float:
    """The primal value, by a power method on unit vectors (Burer and Monteiro 2003)."""
    vectors = np.random.default_rng(0).normal(size=(len(laplacian), 30))
    for _ in range(20_000):
        vectors = laplacian @ vectors + 1e-3 * vectors
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return (vectors * (laplacian @ vectors)).sum()


def further() -> str:
    if not data.available():
        return data.MISSING
    rows = []
    for name, fun, x0, options, optimum in _further():
        results: list[jb.Result] = []
        solve = functools.partial(jb.minimize, fun, x0, max_evals=5000, **options)
        time = once(lambda found=results, solve=solve: found.append(solve()))
        (result,) = results
        rows.append(
            [name, x0.size, int(result.nfev), products(result), _end(result, optimum), time]
        )
    header = ["problem", "n", "evaluations", "products", "error", "seconds, with compiling"]
    return markdown(header, rows)
