"""Random convex programs, composed of kinks and smooth terms, against cvxpy.

Each term is spelled once in JAX, as a user might, and once in cvxpy.
"""

import collections
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import jaxbundle as jb

from .report import markdown, relative_error

ROWS = 36  # of each term's argument z = A x - b
# The reference must meet the inequalities, or it would lie below the optimum.
TIGHT = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 1e-11)


def _pairs(z: Any) -> Any:
    return cp.reshape(z, (ROWS // 2, 2), order="C")


def _square(z: Any) -> Any:
    return cp.reshape(z, (6, 6), order="C")


def _symmetric(matrix: Any) -> Any:
    return (matrix + matrix.T) / 2


def _scanned(z: Any) -> Any:
    return lax.scan(lambda total, row: (total + jnp.abs(row).max(), None), 0.0, z.reshape(6, 6))[0]


def _lengths(z: Any) -> Any:
    return cp.norm(_pairs(z), 2, axis=1)


def _huber(z: Any) -> Any:
    return cp.sum(cp.huber(z)) / 2


TERMS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "abs": (lambda z: jnp.abs(z).sum(), cp.norm1),
    "abs by where": (lambda z: jnp.where(z > 0, z, -z).sum(), cp.norm1),
    "relu": (lambda z: jax.nn.relu(z).sum(), lambda z: cp.sum(cp.pos(z))),
    "pinball": (
        lambda z: jnp.maximum(0.8 * z, -0.2 * z).sum(),
        lambda z: cp.sum(cp.maximum(0.8 * z, -0.2 * z)),
    ),
    "max": (jnp.max, cp.max),
    "max norm": (lambda z: jnp.linalg.norm(z, jnp.inf), cp.norm_inf),
    "row maxima": (lambda z: z.reshape(6, 6).max(1).sum(), lambda z: cp.sum(cp.max(_square(z), 1))),
    "norm": (jnp.linalg.norm, cp.norm2),
    "hypot": (lambda z: jnp.hypot(z[::2], z[1::2]).sum(), lambda z: cp.sum(_lengths(z))),
    "roots": (lambda z: jnp.sqrt(z[::2] ** 2 + z[1::2] ** 2).sum(), lambda z: cp.sum(_lengths(z))),
    "top_k": (lambda z: lax.top_k(z, 5)[0].mean(), lambda z: cp.sum_largest(z, 5) / 5),
    "sort": (lambda z: jnp.sort(jnp.abs(z))[-4:].sum(), lambda z: cp.sum_largest(cp.abs(z), 4)),
    "eigenvalue": (
        lambda z: jnp.linalg.eigvalsh(z.reshape(6, 6))[-1],
        lambda z: cp.lambda_max(_symmetric(_square(z))),
    ),
    "nuclear": (
        lambda z: jnp.linalg.norm(z.reshape(6, 6), "nuc"),
        lambda z: cp.normNuc(_square(z)),
    ),
    "spectral": (lambda z: jnp.linalg.norm(z.reshape(6, 6), 2), lambda z: cp.sigma_max(_square(z))),
    # Nested kinks.
    "longest": (
        lambda z: jax.vmap(jnp.linalg.norm)(z.reshape(-1, 2)).max(),
        lambda z: cp.max(_lengths(z)),
    ),
    "tube": (
        lambda z: jax.nn.relu(jnp.abs(z) - 0.5).sum(),
        lambda z: cp.sum(cp.pos(cp.abs(z) - 0.5)),
    ),
    "squared L1": (lambda z: jnp.abs(z).mean() ** 2, lambda z: (cp.norm1(z) / ROWS) ** 2),
    "scan": (_scanned, lambda z: cp.sum(cp.max(cp.abs(_square(z)), 1))),
    # Kinks that cancel, or have a negative weight.
    "optax's Huber": (lambda z: optax.huber_loss(z).sum(), _huber),
    "Huber by where": (
        lambda z: jnp.where(jnp.abs(z) < 1, z**2 / 2, jnp.abs(z) - 0.5).sum(),
        _huber,
    ),
    "softplus by hand": (
        lambda z: (jnp.maximum(z, 0) + jnp.log1p(jnp.exp(-jnp.abs(z)))).sum(),
        lambda z: cp.sum(cp.logistic(z)),
    ),
    "abs less relu": (lambda z: (jnp.abs(z) - jax.nn.relu(z)).sum(), lambda z: cp.sum(cp.neg(z))),
    "beyond a clip": (
        lambda z: jnp.abs(z - jnp.clip(z, -1, 1)).sum(),
        lambda z: cp.sum(cp.pos(cp.abs(z) - 1)),
    ),
    "less a cap": (
        lambda z: (jnp.abs(z) - jnp.minimum(jnp.abs(z), 1)).sum(),
        lambda z: cp.sum(cp.pos(cp.abs(z) - 1)),
    ),
    "range": (lambda z: z.max() - z.min(), lambda z: cp.max(z) - cp.min(z)),
    # Smooth terms.
    "squares": (lambda z: z @ z / 2, lambda z: cp.sum_squares(z) / 2),
    "squared hinge": (
        lambda z: (jnp.maximum(z, 0) ** 2).sum(),
        lambda z: cp.sum_squares(cp.pos(z)),
    ),
    "logsumexp": (jax.nn.logsumexp, cp.log_sum_exp),
    "softplus": (lambda z: jax.nn.softplus(z).sum(), lambda z: cp.sum(cp.logistic(z))),
}
# `InteriorPoint` refuses these, or its relaxation of them is not exact.
NOT_LIFTED = {
    "eigenvalue",
    "nuclear",
    "spectral",
    "Huber by where",
    "softplus by hand",
    "beyond a clip",
}
# One of these acts on the variables themselves, so that there is a minimum.
ANCHORS = ("abs", "norm", "squares", "hypot", "max norm")


class Data(NamedTuple):
    matrices: Any
    offsets: Any
    weights: Any  # of the anchor, then of the terms
    scale: Any  # of f
    units: Any  # of x
    centre: Any  # of the anchor, in those units
    normals: Any  # of the inequalities, which the centre of the bounds meets
    limits: Any


class Program(NamedTuple):
    size: int
    names: tuple[str, ...]  # the anchor first
    bounded: bool
    budget: bool  # the variables, in their units, sum to 1 about the centre
    convex: bool  # whether the solver is told so
    hard: bool = False  # columns are scaled over eight orders, and nearly collinear
    inequalities: int = 0

    def fun(self, x: Any, data: Data) -> Any:
        y = x / data.units - data.centre
        arguments = [y, *(data.matrices @ y - data.offsets)]
        parts = [TERMS[name][0](z) for name, z in zip(self.names, arguments, strict=True)]
        return data.scale * (data.weights @ jnp.stack(parts))

    def options(self, data: Data) -> dict[str, Any]:
        options: dict[str, Any] = {"convex": self.convex}
        if self.bounded:
            options["bounds"] = tuple((data.centre + side) * data.units for side in (-0.1, 0.4))
        rules = options["constraints"] = []
        if self.budget:
            total = 1 + data.centre.sum()
            rules.append(jb.LinearConstraint(1 / data.units, total, total))
        if self.inequalities:
            limits = data.limits + data.normals @ data.centre
            rules.append(jb.LinearConstraint(data.normals / data.units, upper=limits))
        return options

    def reference(self, data: Data, **accuracy: float) -> Any:
        """Clarabel's minimizer, of the problem without its scales."""
        y = cp.Variable(self.size)
        anchor = self.names[0]
        pairs = cp.reshape(y, (self.size // 2, 2), order="C")
        parts = [cp.sum(cp.norm(pairs, 2, axis=1)) if anchor == "hypot" else TERMS[anchor][1](y)]
        for name, a, b in zip(self.names[1:], data.matrices, data.offsets, strict=True):
            parts.append(TERMS[name][1](a @ y - b))
        rules = [y >= -0.1, y <= 0.4] * self.bounded + [cp.sum(y) == 1] * self.budget
        rules += [data.normals @ y <= data.limits] if self.inequalities else []
        with warnings.catch_warnings(action="ignore"):
            cp.Problem(cp.Minimize(data.weights @ cp.hstack(parts)), rules).solve(
                cp.CLARABEL, **accuracy
            )
        found = np.clip(y.value, -0.1, 0.4) if self.bounded else y.value
        return (found + data.centre) * data.units


def program(seed: int) -> Program:
    rng = np.random.default_rng(seed)
    names = rng.choice(ANCHORS), *rng.choice(list(TERMS), rng.integers(1, 4), replace=False)
    flags = (bool(flag) for flag in rng.random(3) < (0.25, 0.15, 0.5))
    return Program(int(rng.choice([12, 30, 70, 120])), tuple(map(str, names)), *flags)


def harder(seed: int) -> Program:
    rows = int(np.random.default_rng([seed, 1]).choice([0, 5, 40]))
    return program(seed)._replace(hard=True, inequalities=rows)


def draw(program: Program, rng: np.random.Generator) -> Data:
    count, size = len(program.names) - 1, program.size
    matrices = rng.normal(size=(count, ROWS, size)) / size**0.5
    matrices += rng.choice([0, 1]) * rng.normal(size=(count, ROWS, 1)) / size**0.5
    offsets = rng.normal(size=(count, ROWS)) * 10 ** rng.uniform(-1, 1, (count, 1))
    weights = 10 ** rng.uniform(-1.5, 1, count + 1)
    # A term that is not bounded below falls at most this fast.
    falling = {"max", "row maxima", "top_k", "eigenvalue", "logsumexp"} & {*program.names}
    if falling and program.names[0] != "squares":
        weights[0] = max(weights[0], 2 * weights[1:].sum())
    units = 10 ** (rng.choice([0, 1.5]) * rng.uniform(-1, 1, size) + rng.uniform(-2, 2))
    centre = rng.choice([0, 1, 30]) * rng.normal(size=size)
    scale, normals = 10 ** rng.uniform(-3, 3), rng.normal(size=(program.inequalities, size))
    limits = normals.mean(1) + rng.uniform(0, 0.5, program.inequalities)
    if program.hard:
        units = 10 ** rng.uniform(-4, 4, size)
        matrices[..., 1:4] = matrices[..., :1] + 10 ** rng.uniform(-7, -2) * matrices[..., 1:4]
    return Data(matrices, offsets, weights, scale, units, centre, normals, limits)


class Outcome(NamedTuple):
    success: bool
    error: float  # relative
    false_success: bool
    certified: bool
    false_certificate: bool
    calls: int
    method: str  # that ran first


def outcomes(program: Program, count: int, seed: int, **options: Any) -> Iterator[Outcome]:
    """Solves of `count` sets of data, from 0, from afar, and from beside the minimizer."""
    rng, fun = np.random.default_rng(seed), jax.jit(program.fun)
    for index in range(count):
        data = draw(program, rng)
        best = program.reference(data, **(TIGHT if program.hard else {}))
        noise = data.units * rng.normal(size=program.size)
        x0 = [0 * best, best + 10 * noise, best + 1e-3 * noise][index % 3]
        result = jb.minimize(program.fun, x0, (data,), **program.options(data), **options)
        eps, tol = np.finfo(result.x.dtype).eps, float(result.state["tol"])
        optimum, x = float(fun(best, data)), np.asarray(result.x, float)
        error = relative_error(result.fun, optimum)
        # The certificate must hold at every feasible point.
        others = [best, *(x + share * (best - x) for share in (0.1, 0.5))]
        if not (program.bounded or program.budget or program.inequalities):
            others += [x + length * noise for length in (1e-3, 1, -1, 100)]
        slope, level = np.asarray(result.subgradient, float), float(result.fun - result.error)
        slack = (
            (1e3 * eps + 1e-8 * (program.budget or program.inequalities > 0))
            * data.scale
            * data.weights.sum()
        )
        slack *= 1 + np.abs(data.centre).max()
        values = np.array([float(fun(y, data)) for y in others])
        cuts = level + (np.array(others) - x) @ slope
        yield Outcome(
            success=bool(result.success),
            error=error,
            false_success=bool(result.success and error > 100 * tol),
            certified=bool(np.isfinite(result.error)),
            false_certificate=bool((cuts > values + slack + 1e3 * eps * np.abs(values)).any()),
            calls=int(result.nfev),
            method=result.method,
        )


def table(programs: int = 50, sets: int = 10) -> str:
    total: collections.Counter[str] = collections.Counter()
    worst, calls = 0.0, []
    for seed in range(programs):
        for outcome in outcomes(program(seed), sets, seed, method=jb.SemismoothNewton()):
            total.update(key for key, value in outcome._asdict().items() if value is True)
            worst = max(worst, outcome.error if outcome.success else 0)
            calls.append(outcome.calls)
    counts = ["success", "false_success", "certified", "false_certificate"]
    header = ["problems", "successes", "false ones", "certificates", "false ones"]
    row = [len(calls), *(total[key] for key in counts), f"{worst:.0e}", float(np.median(calls))]
    return markdown([*header, "worst error of a success", "median calls"], [row])
