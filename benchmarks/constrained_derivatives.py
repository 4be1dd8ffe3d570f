"""Derivatives of a minimizer under bounds and linear inequalities, against exact ones.

Each problem is least squares, with or without an L1 term, whose response and limits move along a
random direction. Clarabel says which constraints are met, the conditions of optimality confirm
that, and the exact derivative solves their linearization.
"""

import argparse
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxbundle as jb

from .report import MAIN_METHODS, markdown

COUNT, SIZE = 300, 70
# A finite derivative is wrong if it is off by more than this share.
WRONG = 0.01
# Nearer than this to a change of the constraints that are met, the derivative is not defined.
_MARGIN = 1e-7


class Kind(NamedTuple):
    bounded: bool  # x >= lower
    rows: str | None  # rows @ x <= limits
    weight: float  # of the L1 term


KINDS = {
    "bounds": Kind(True, None, 0.0),
    "rising": Kind(False, "differences", 0.0),
    "bounds and rows": Kind(True, "dense", 0.0),
    "lasso, bounds and rows": Kind(True, "dense", 5.0),
}


class Instance(NamedTuple):
    design: np.ndarray
    rows: np.ndarray
    point: tuple[np.ndarray, ...]  # the response, the lower bounds, and the limits of the rows
    direction: tuple[np.ndarray, ...]


def draw(kind: Kind, seed: int, size: int) -> Instance:
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(size + 50, size))
    y = design @ (rng.normal(size=size) * (rng.random(size) < 0.3)) + rng.normal(size=size + 50)
    rows = rng.normal(size=(size // 3 if kind.rows else 0, size))
    limits = rng.uniform(0, 1, len(rows))
    if kind.rows == "differences":
        rows, limits = -np.diff(np.eye(size), axis=0), np.zeros(size - 1)
    point = y, np.full(size, -0.1 if kind.weight else 0.0), limits
    return Instance(design, rows, point, tuple(rng.normal(size=a.shape) for a in point))


def exact(kind: Kind, instance: Instance) -> np.ndarray | None:
    """The derivative, or None if the constraints that are met could not be told."""
    design, rows, (y, lower, limits), (d_y, d_lower, d_limits) = instance
    size, x = len(lower), cp.Variable(len(lower))
    if kind.bounded:
        rows = np.r_[rows, -np.eye(size)]
        limits, d_limits = np.r_[limits, -lower], np.r_[d_limits, -d_lower]
    value = cp.sum_squares(design @ x - y) / 2 + kind.weight * cp.norm1(x)
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-12)
    cp.Problem(cp.Minimize(value), [rows @ x <= limits]).solve(cp.CLARABEL, **tight)
    met, zero = limits - rows @ x.value < _MARGIN, (np.abs(x.value) < _MARGIN) & (kind.weight > 0)
    normals, signs = np.r_[rows[met], np.eye(size)[zero]], np.sign(x.value) * ~zero
    system = np.block([[design.T @ design, normals.T], [normals, np.zeros(2 * [len(normals)])]])
    if np.linalg.matrix_rank(normals) < len(normals):
        return None
    rest = np.zeros(zero.sum())
    found = np.linalg.solve(system, np.r_[y @ design - kind.weight * signs, limits[met], rest])
    best, forces, slopes = np.split(found, [size, size + met.sum()])
    margins = [forces, kind.weight - np.abs(slopes), (limits - rows @ best)[~met]]
    if np.concatenate([*margins, (signs * best)[~zero & (kind.weight > 0)]]).min() < _MARGIN:
        return None
    return np.linalg.solve(system, np.r_[d_y @ design, d_limits[met], rest])[:size]


@functools.partial(jax.jit, static_argnames=("kind", "method"))
def derivative(kind: Kind, method: Any, instance: Instance, tol: Any = None) -> Any:
    def solve(y: Any, lower: Any, limits: Any) -> Any:
        def fun(x: Any) -> Any:
            squares = ((instance.design @ x - y) ** 2).sum() / 2
            return squares + kind.weight * jnp.abs(x).sum() if kind.weight else squares

        options: dict[str, Any] = {"bounds": (lower, None)} if kind.bounded else {}
        if kind.rows:
            options["constraints"] = jb.LinearConstraint(instance.rows, upper=limits)
        return jb.minimize(fun, 0 * lower, method=method, convex=True, tol=tol, **options).x

    return jax.jvp(solve, instance.point, instance.direction)[1]


def errors(
    kind: Kind, method: Any, count: int, size: int = SIZE, tol: float | None = None
) -> Iterator[float]:
    """The relative errors of `count` derivatives; NaN where the method gives none."""
    drawn = (draw(kind, seed, size) for seed in itertools.count())
    known = ((one, right) for one in drawn if (right := exact(kind, one)) is not None)
    for instance, right in itertools.islice(known, count):
        found = np.asarray(derivative(kind, method, instance, tol))
        yield float(np.linalg.norm(found - right) / np.linalg.norm(right))


def table(methods: Iterable[Any] = MAIN_METHODS, count: int = COUNT) -> str:
    rows = []
    for method, (name, kind) in itertools.product(methods, KINDS.items()):
        found = np.array([*errors(kind, method, count // len(KINDS))])
        label = "default" if method is None else f"`{type(method).__name__}`"
        counts = [int(a.sum()) for a in (found <= WRONG, np.isnan(found), found > WRONG)]
        rows.append([f"{label}, {name}", *counts, f"{np.nan_to_num(found).max():.0e}"])
    return markdown(["", "right", "NaN", "finite and wrong", "worst error"], rows)


def main() -> None:
    prog = "python -m benchmarks.constrained_derivatives"
    parser = argparse.ArgumentParser(prog=prog, description=__doc__)
    parser.add_argument("methods", nargs="+", help="such as SemismoothNewton, or default")
    parser.add_argument("--count", type=int, default=COUNT)
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    methods = [None if name == "default" else getattr(jb, name)() for name in options.methods]
    print(table(methods, options.count))


if __name__ == "__main__":
    main()
