"""The default on raw columns and under constraints, where it is mostly `InteriorPoint`."""

import collections
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

import jaxbundle as jb

from . import composed, data, programs
from .report import markdown, once, seconds

_PRECISIONS = {"float64": True, "float32": False}
# The sets of data for each program.
_SETS = {"float64": 50, "float32": 6}
# Clarabel's minimizers are differenced with these two steps, which must agree to the third number.
_STEP, _HALF, _AGREEMENT = 1e-3, 5e-4, 3e-3


def _seeds() -> Iterator[int]:
    """Of the composed programs that `InteriorPoint` takes."""
    drawn = ((seed, composed.program(seed)) for seed in itertools.count())
    return (seed for seed, program in drawn if not composed.NOT_LIFTED & {*program.names})


def raw(count: int = 40, sets_by_precision: dict[str, int] = _SETS) -> str:
    """Composed programs with inequalities, raw and nearly collinear columns, and warm starts."""
    rows = []
    for name, sets in sets_by_precision.items():
        totals: Any = collections.defaultdict(collections.Counter)
        with jax.enable_x64(_PRECISIONS[name]):
            for seed in itertools.islice(_seeds(), count):
                for outcome in composed.outcomes(composed.harder(seed), sets, seed, max_evals=3000):
                    found = [key for key, value in outcome._asdict().items() if value is True]
                    for method in ("all", outcome.method):
                        totals[method].update(["problems", *found])
        keys = "problems", "success", "false_success", "certified", "false_certificate"
        rows += [[name, method, *map(total.__getitem__, keys)] for method, total in totals.items()]
    header = ["problems", "successes", "false ones", "certificates", "false ones"]
    return markdown(["", "first method", *header], rows)


def slope_errors(seed: int, sets: int) -> Iterator[tuple[str, float]]:
    """Of the minimizer's derivative in the offsets, weights and limits, in units of x."""
    program, rng = composed.harder(seed)._replace(convex=True), np.random.default_rng(seed)

    def minimizer(t: Any, start: composed.Data, change: dict[str, Any]) -> Any:
        moved = start._replace(**{k: getattr(start, k) + t * d for k, d in change.items()})
        options = program.options(moved) | {"method": jb.InteriorPoint()}
        return jb.minimize(program.fun, jnp.zeros(program.size), (moved,), **options).x

    slope = jax.jit(lambda *more: jax.jvp(lambda t: minimizer(t, *more), [0.0], [1.0])[1])
    for _ in range(sets):
        start = composed.draw(program, rng)
        names = "offsets", "weights", "limits"
        change = {k: getattr(start, k) * rng.normal(size=getattr(start, k).shape) for k in names}

        def reference(t: float, start: Any = start, change: Any = change) -> Any:
            moved = start._replace(**{k: getattr(start, k) + t * d for k, d in change.items()})
            return program.reference(moved, **composed.TIGHT) / start.units

        wanted, check = ((reference(h) - reference(-h)) / (2 * h) for h in (_STEP, _HALF))
        size = max(np.linalg.norm(wanted), 0.01)
        for name, x64 in _PRECISIONS.items():
            with jax.enable_x64(x64):
                error = np.linalg.norm(np.asarray(slope(start, change)) / start.units - wanted)
            # Where the differences disagree there is a kink nearby, or Clarabel is too rough.
            if np.linalg.norm(check - wanted) <= _AGREEMENT * size:
                yield name, error / size


def slopes(count: int = 150, sets: int = 10) -> str:
    errors, seeds = collections.defaultdict(list), _seeds()
    while len(errors["float64"]) < count:
        for name, error in slope_errors(next(seeds), sets):
            errors[name].append(error)
    rows = [
        [name, len(found), np.isnan(found).sum(), (np.array(found) > 0.01).sum(), np.nanmax(found)]
        for name, found in errors.items()
    ]
    return markdown(["", "derivatives", "NaN", "off by 1 %", "worst error"], rows)


def _lasso() -> tuple[Any, Any, Any]:
    rng = np.random.default_rng(0)
    a, y = rng.normal(size=(72, 7000)), rng.normal(size=72)
    weight = 0.01 * np.abs(a.T @ y).max()
    return lambda w: ((a @ w - y) ** 2).sum() / 2 + weight * jnp.abs(w).sum(), np.zeros(7000), ()


def _svm() -> tuple[Any, Any, Any]:
    def fun(w: Any, features: Any, labels: Any) -> Any:
        return jnp.maximum(1 - labels * (features @ w), 0).sum() + w @ w / 2

    stored = np.load(data.FOLDER / "programs" / "a9a_t.npz")
    features = BCOO.from_scipy_sparse(programs.matrix(stored, "X").astype(float))
    return fun, np.zeros(features.shape[1]), (features, stored["y"].astype(float))


def tall_and_wide() -> str:
    rows = []
    for name, make in [("lasso, 72 x 7000", _lasso), ("hinge SVM on a9a_t", _svm)]:
        for method in (None, jb.SemismoothNewton()):
            solve = functools.partial(jb.minimize, *make(), convex=True, method=method)
            first, result = once(solve), solve()
            ran = result.method, bool(result.success), float(result.fun)
            rows.append([name, *ran, int((result.x != 0).sum()), first, *seconds(solve, rounds=1)])
    header = ["method", "success", "value", "nonzeros", "first call, s", "second, s"]
    return markdown(["", *header], rows)
