"""Convex problems whose start or scale can fool a stopping test, to count false successes.

Each problem is solved once, and then restarted twice from the point returned, whether or not that
was a success. Errors are those of the data as passed, evaluated in float64 at `res.x`. The optima
come from HiGHS, from a dual solved by enumeration, or from a closed form.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linprog, nnls

import jaxbundle as jb

from .report import MAIN_METHODS, markdown, relative_error

TOLERANCES = {"float64": 1e-7, "float32": 1e-5}
# A success is false if its error exceeds this many `tol`.
FALSE = 100
COUNT, SIZE, RESTARTS, MAX_EVALS = 5000, 8, 2, 1000
# The rows of a design for each variable, and the rows of a penalty.
_ROWS, _PENALIZED = 5, 3


def quantile(x: Array, design: Array, y: Array, level: Array) -> Array:
    residual = y - design @ x
    return jnp.maximum(level * residual, (level - 1) * residual).sum()


def penalized(x: Array, design: Array, y: Array, rows: Array, weight: Array) -> Array:
    return ((design @ x - y) ** 2).sum() + weight * jnp.abs(rows @ x).sum()


def roots(x: Array, offset: Array, price: Array, worth: Array, power: Array) -> Array:
    return offset + (price * x - worth * x**power).sum()


def entropy(x: Array, offset: Array, price: Array, scale: Array, guarded: bool = True) -> Array:
    """The guard makes the slope at 0 look finite."""
    return (
        offset + scale * (price * x + x * jnp.log(jnp.where(x > 0, x, 1) if guarded else x)).sum()
    )


class Instance(NamedTuple):
    """One problem; or many, with a leading axis on each field."""

    kind: Any
    x0: np.ndarray
    args: tuple[Any, ...]
    optimum: Any


def _rounded(dtype: str, *arrays: Any) -> tuple[np.ndarray, ...]:
    """The numbers that the solver will see, in float64."""
    return tuple(np.asarray(a, dtype).astype(float) for a in arrays)


def _design(rng: np.random.Generator, size: int, raw: bool) -> tuple[np.ndarray, np.ndarray]:
    """A matrix, and a response that depends on its weakest directions as much as on the others."""
    count = _ROWS * size
    design = rng.normal(size=(count, size))
    if raw:
        year = rng.choice([100.0, 2000.0]) + rng.integers(0, 30, count)
        design[:, 0], design[:, 1] = 1, year
        design[:, 2] = year**2 if rng.random() < 0.5 else rng.lognormal(7, 0.4, count)
        design[:, 3] = 47.5 + 0.1 * design[:, 3]
    else:
        left, _, right = np.linalg.svd(design, full_matrices=False)
        weak = np.linspace(0, 1, size) if rng.random() < 0.5 else np.arange(size) == size - 1
        design = left * 10 ** (1 - rng.uniform(0, 8) * weak) @ right
    signal = np.linalg.qr(design)[0] @ rng.normal(size=size) * count**0.5 * 10 ** rng.uniform(-1, 1)
    return design, (signal + rng.standard_t(3, count)) * 10 ** rng.uniform(-1, 3)


def _start(
    rng: np.random.Generator, design: np.ndarray, y: np.ndarray, best: Any, neighbour: Any
) -> tuple[str, np.ndarray]:
    """Zero; the solution of a neighbouring problem; or a point on the floor of the valley."""
    kind = str(rng.choice(["cold", "warm", "in the valley"]))
    if kind != "in the valley":
        return kind, neighbour if kind == "warm" else np.zeros_like(best)
    units = np.linalg.norm(design, axis=0)
    _, sizes, axes = np.linalg.svd(design / units, full_matrices=False)
    length = np.linalg.norm(design @ best - y) / sizes[-1] * 10 ** rng.uniform(-2, 0.5)
    return kind, best + length * axes[-1] / units


def _quantile_fit(design: np.ndarray, y: np.ndarray, level: Any) -> tuple[np.ndarray, float]:
    """By HiGHS on the dual, in an orthonormal basis."""
    (basis, triangle), unit = np.linalg.qr(design), np.abs(y).mean()
    zeros = np.zeros(len(triangle))
    dual = linprog(-y / unit, A_eq=basis.T, b_eq=zeros, bounds=(level - 1, level))
    return np.linalg.solve(triangle, -unit * dual.eqlin.marginals), -unit * dual.fun


def _draw_quantile(rng: np.random.Generator, size: int, dtype: str) -> Instance:
    raw = rng.random() < 0.5
    design, y, level = args = _rounded(dtype, *_design(rng, size, raw), rng.uniform(0.2, 0.8))
    best, optimum = _quantile_fit(design, y, level)
    start, x0 = _start(rng, design, y, best, _quantile_fit(design, y, level - 0.1)[0])
    return Instance(f"quantiles, {'raw columns' if raw else 'narrow'}, {start}", x0, args, optimum)


def _penalized_fit(
    design: np.ndarray, y: np.ndarray, rows: np.ndarray, weight: Any
) -> tuple[np.ndarray, float]:
    """The dual is least squares in a box, in few variables. Each face of the box is tried."""
    basis, triangle = np.linalg.qr(design)
    target, normals = basis.T @ y, np.linalg.solve(triangle.T, rows.T) / 2
    signs = np.array(list(itertools.product((-1, 0, 1), repeat=len(rows))))
    rests = target - weight * signs @ normals.T
    free = np.linalg.pinv(normals * (signs == 0)[:, None]) @ rests[..., None]
    pulls = np.where(signs == 0, np.clip(free[..., 0], -weight, weight), weight * signs) @ normals.T
    gains = (pulls * (2 * target - pulls)).sum(1)
    optimum = ((y - basis @ target) ** 2).sum() + gains.max()
    return np.linalg.solve(triangle, target - pulls[gains.argmax()]), optimum


def _draw_penalized(rng: np.random.Generator, size: int, dtype: str) -> Instance:
    kind = str(rng.choice(["raw columns", "narrow", "heavy penalty"]))
    design, y = _design(rng, size, kind == "raw columns")
    rows, weight = np.eye(size)[-_PENALIZED:], np.abs(y).mean() * 10 ** rng.uniform(-9, 0)
    if kind == "heavy penalty":
        design, weight = rng.normal(size=design.shape), 10 ** rng.uniform(2, 12)
        rows = rng.normal(size=rows.shape) if rng.random() < 0.75 else rows
    design, y, rows, weight = args = _rounded(dtype, design, y, rows, weight)
    best, optimum = _penalized_fit(*args)
    neighbour = _penalized_fit(design, y + y.std() / 3 * rng.normal(size=y.size), rows, weight)[0]
    start, x0 = _start(rng, design, y, best, neighbour)
    return Instance(f"squares, {kind}, {start}", x0, args, optimum)


def _at_the_edge(rng: np.random.Generator, best: np.ndarray) -> np.ndarray:
    """All variables at 0 or barely above it; or some of them, with the others at their optimum."""
    edge = 0.0 if rng.random() < 0.4 else 10 ** rng.uniform(-30, -6)
    return np.where(rng.random(best.size) < rng.choice([0.3, 1.0]), edge, best)


def _offset(rng: np.random.Generator) -> float:
    return rng.choice([0, 1]) * 10 ** rng.uniform(0, 2)


def _draw_roots(rng: np.random.Generator, size: int, dtype: str) -> Instance:
    numbers = _offset(rng), *10 ** rng.uniform(-0.5, 0.5, (2, size)), rng.uniform(0.2, 0.8)
    offset, price, worth, power = args = _rounded(dtype, *numbers)
    best = (power * worth / price) ** (1 / (1 - power))
    optimum = offset + (price * best - worth * best**power).sum()
    return Instance("roots, at the edge", _at_the_edge(rng, best), args, optimum)


def _draw_entropy(rng: np.random.Generator, size: int, dtype: str) -> Instance:
    numbers = _offset(rng), rng.uniform(rng.choice([-3, 0]), 3, size), 10 ** rng.uniform(-1, 3)
    offset, price, scale = args = _rounded(dtype, *numbers)
    best = np.exp(-1 - price)
    optimum = offset - scale * best.sum()
    return Instance("entropy, at the edge", _at_the_edge(rng, best), args, optimum)


def nonnegative(x: Array, design: Array, y: Array, rows: Array, limits: Array) -> Array:
    """Its `rows` and `limits` are those of the equalities."""
    return ((design @ x - y) ** 2).sum()


def _draw_nonnegative(rng: np.random.Generator, size: int, dtype: str) -> Instance:
    """A fit on a simplex, from anywhere. Two variables must sum to a 0 that is rounding."""
    design, y = _rounded(
        dtype, rng.normal(size=(_ROWS * size, size)), rng.normal(size=_ROWS * size)
    )
    rows = np.array([np.ones(size), np.arange(size) < 2, np.arange(size) >= 2], float)
    errors = np.finfo(dtype).eps * rng.uniform(-0.5, 0.5, 3)
    (limits,) = _rounded(dtype, np.array([1, 0, 1]) + errors)
    # On a simplex the fit is the point of a convex hull that is nearest to y (Wolfe 1976).
    corners = design[:, 2:] - y[:, None]
    weights = nnls(np.vstack([corners, rows[0, 2:]]), np.append(0 * y, 1))[0]
    optimum = ((corners @ weights / weights.sum()) ** 2).sum()
    x0 = 10 ** rng.uniform(-30, 30, size)
    return Instance(
        "simplex, rounded limits, from anywhere", x0, (design, y, rows, limits), optimum
    )


def _draw_anywhere(rng: np.random.Generator, size: int, dtype: str) -> Instance:
    drawn = (_draw_roots(rng, size, dtype))._replace(kind="roots, from anywhere")
    return drawn._replace(x0=10 ** rng.uniform(-30, 30, size))


class Family(NamedTuple):
    fun: Callable[..., Array]
    draw: Callable[[np.random.Generator, int, str], Instance]
    bounds: Any
    share: float  # of all problems


FAMILIES = {
    "quantile": Family(quantile, _draw_quantile, None, 0.36),
    "penalized": Family(penalized, _draw_penalized, None, 0.48),
    "roots": Family(roots, _draw_roots, (0, None), 0.08),
    "entropy": Family(entropy, _draw_entropy, (0, None), 0.08),
}
# Starts from 1e-30 to 1e30 off a bound. They are for `InteriorPoint`, which hardly looks at x0.
FAR_STARTS = {
    "simplex": Family(nonnegative, _draw_nonnegative, (0, None), 0.08),
    "far roots": Family(roots, _draw_anywhere, (0, None), 0.08),
}
_ALL = FAMILIES | FAR_STARTS


@functools.cache
def draw(name: str, count: int, dtype: str, seed: int = 0, size: int = SIZE) -> Instance:
    """`count` problems of one family, stacked. A larger count only appends to them."""
    rng = np.random.default_rng([seed, list(_ALL).index(name)])
    drawn = [_ALL[name].draw(rng, size, dtype) for _ in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)


class Outcomes(NamedTuple):
    """Each field has a row for each problem. All but `kind` have a column for each solve."""

    kind: np.ndarray
    success: np.ndarray
    error: np.ndarray  # in units of `tol`
    calls: np.ndarray
    verdict: np.ndarray  # each of which is false, since every problem has a solution

    @property
    def false(self) -> np.ndarray:
        return self.verdict | (self.success & ~(self.error <= FALSE))


@functools.partial(jax.jit, static_argnames=("name", "method", "convex"))
def _solve(x0: Array, args: Any, name: str, method: Any, convex: bool) -> tuple[Array, ...]:
    fun, _, bounds, _ = _ALL[name]
    if fun is entropy and isinstance(method, jb.InteriorPoint):
        fun = functools.partial(entropy, guarded=False)  # it refuses the branch

    def one(x0: Array, args: Any) -> tuple[Array, ...]:
        options = {"method": method, "convex": convex, "bounds": bounds, "max_evals": MAX_EVALS}
        rules = jb.LinearConstraint(*args[2:], args[3]) if fun is nonnegative else ()
        result = jb.minimize(fun, x0, args, constraints=rules, **options)
        return result.x, result.status, result.nfev

    return jax.vmap(one)(x0, args)


def solve(name: str, problems: Instance, method: Any, dtype: str, convex: bool) -> Outcomes:
    """The first solve and the restarts of stacked problems of one family."""
    x, args = jax.tree.map(lambda a: a.astype(dtype), (problems.x0, problems.args))
    columns = []
    for _ in range(1 + RESTARTS):
        with jax.enable_x64(dtype == "float64"):
            x, status, calls = jax.device_get(_solve(x, args, name, method, convex))
        with jax.enable_x64(True):
            values = jax.jit(jax.vmap(_ALL[name].fun))(x.astype(float), *problems.args)
        error = relative_error(values, problems.optimum) / TOLERANCES[dtype]
        verdict = np.isin(status, [jb.Status.INFEASIBLE, jb.Status.UNBOUNDED])
        columns.append((status == jb.Status.CONVERGED, error, calls, verdict))
    return Outcomes(problems.kind, *(np.stack(field, 1) for field in zip(*columns, strict=True)))


def outcomes(
    method: Any,
    dtype: str,
    count: int = COUNT,
    seed: int = 0,
    size: int = SIZE,
    families: Iterable[str] = tuple(FAMILIES),
) -> Outcomes:
    """Of `count` problems, if all families are taken. Every other one has `convex=True`."""
    parts = []
    for name in families:
        problems = draw(name, 2 * max(round(count * _ALL[name].share / 2), 1), dtype, seed, size)
        for first, convex in enumerate((True, False)):
            half = jax.tree.map(lambda a, first=first: a[first::2], problems)
            parts.append(solve(name, half, method, dtype, convex))
    return Outcomes(*map(np.concatenate, zip(*parts, strict=True)))


def _row(label: str, found: Outcomes) -> list[Any]:
    first, last = (f"{100 * share:.1f} %" for share in found.success.mean(0)[[0, -1]])
    worst = float(found.error[found.success].max(initial=0))
    calls = float(found.calls[:, 0].mean())
    return [label, len(found.kind), first, last, int(found.false.any(1).sum()), worst, calls]


def table(
    methods: Iterable[Any] = MAIN_METHODS,
    dtypes: Iterable[str] = tuple(TOLERANCES),
    count: int = COUNT,
    by_kind: bool = False,
    **options: Any,
) -> str:
    """A row for each method and precision. The options are those of `outcomes`."""
    rows = []
    for method, dtype in itertools.product(methods, dtypes):
        found = outcomes(method, dtype, count, **options)
        name = "default" if method is None else f"`{type(method).__name__}`"
        rows.append(_row(f"{name}, {dtype}", found))
        for kind in np.unique(found.kind) if by_kind else ():
            rows.append(_row(kind, Outcomes(*(field[found.kind == kind] for field in found))))
    header = ["", "problems", "successes", "at the last restart", "with a false success or verdict"]
    return markdown([*header, "worst success, in `tol`", "mean calls"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hard_starts", description=__doc__)
    parser.add_argument("methods", nargs="+", help="such as ProximalBundle, or default")
    parser.add_argument("--dtypes", nargs="+", default=list(TOLERANCES), choices=TOLERANCES)
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=_ALL)
    for name, default in [("count", COUNT), ("seed", 0), ("size", SIZE)]:
        parser.add_argument(f"--{name}", type=int, default=default)
    options = vars(parser.parse_args())
    methods = [None if n == "default" else getattr(jb, n)() for n in options.pop("methods")]
    print(table(methods, by_kind=True, **options))


if __name__ == "__main__":
    main()
