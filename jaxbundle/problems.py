"""Standard nonsmooth test problems, written the plain way.

>>> problem = get("Maxquad")
>>> problem.x0.shape, problem.convex
((10,), True)

`LUKSAN_VLCEK` names the problems of Luksan and Vlcek (2000) that formulas alone define, `SCALABLE`
those of Haarala, Miettinen and Makela (2004), and `FERRIER` the polynomials of Hare, Sagastizabal
and Solodov (2016).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

__all__ = ["FERRIER", "LUKSAN_VLCEK", "SCALABLE", "Problem", "get"]


class Problem(NamedTuple):
    """A test problem. `optimum` is NaN where it is not known, and local for HS78."""

    name: str
    fun: Callable[[Array], Array]
    x0: Array
    optimum: float
    convex: bool


def _largest(*pieces: Array) -> Array:
    return jnp.max(jnp.stack(pieces), axis=0)


def _count(x: Array) -> Array:
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def _rosenbrock(x: Array) -> Array:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def _cb2(x: Array) -> Array:
    u, v = x
    return _largest(u**2 + v**4, (2 - u) ** 2 + (2 - v) ** 2, 2 * jnp.exp(v - u))


def _dem(x: Array) -> Array:
    u, v = x
    return _largest(v + 5 * u, v - 5 * u, u**2 + v**2 + 4 * v)


def _ql(x: Array) -> Array:
    u, v = x
    return x @ x + 10 * jnp.maximum(0, jnp.maximum(4 - 4 * u - v, 6 - u - 2 * v))


def _mifflin1(x: Array) -> Array:
    return -x[0] + 20 * jnp.maximum(x @ x - 1, 0)


def _wolfe(x: Array) -> Array:
    u, v = x
    outside = 9 * u + 16 * jnp.abs(v) - jnp.minimum(u, 0) ** 9
    return jnp.where(u > jnp.abs(v), 5 * jnp.sqrt(9 * u**2 + 16 * v**2), outside)


def _rosen_suzuki(x: Array) -> Array:
    a, b, c, d = x
    cost = a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d
    worst = _largest(
        x @ x + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    )
    return cost + 10 * jnp.maximum(worst, 0)


def _hs78(x: Array) -> Array:
    a, b, c, d, e = x
    gaps = jnp.stack([x @ x - 10, b * c - 5 * d * e, a**3 + b**3 + 1])
    return a * b * c * d * e + 10 * jnp.abs(gaps).sum()


def _el_attar(x: Array) -> Array:
    t = jnp.linspace(0, 5, 51, dtype=x.dtype)
    y = jnp.exp(-t) / 2 - jnp.exp(-2 * t) + jnp.exp(-3 * t) / 2
    y += 1.5 * jnp.exp(-1.5 * t) * jnp.sin(7 * t) + jnp.exp(-2.5 * t) * jnp.sin(5 * t)
    fit = x[0] * jnp.exp(-x[1] * t) * jnp.cos(x[2] * t + x[3]) + x[4] * jnp.exp(-x[5] * t)
    return jnp.abs(fit - y).sum()


def _maxquad(x: Array) -> Array:
    k, i, j = np.ogrid[1:6, 1:11, 1:11]
    off = np.exp(np.minimum(i, j) / np.maximum(i, j)) * np.cos(i * j) * np.sin(k) * (i != j)
    squares = off + (i == j) * (np.abs(np.sin(k)) * i / 10 + np.abs(off).sum(2, keepdims=True))
    linear = (np.exp(i / k) * np.sin(i * k))[..., 0]
    return jnp.max((jnp.asarray(squares, x.dtype) @ x - jnp.asarray(linear, x.dtype)) @ x)


def _gill(x: Array) -> Array:
    t, power = np.arange(1, 30)[:, None] / 29, np.arange(10)
    values = jnp.asarray(t**power, x.dtype) @ x
    slopes = jnp.asarray(power * t ** (power - 1.0), x.dtype) @ x
    return _largest(
        ((x - 1) ** 2).sum() + 0.001 * (x @ x - 0.25) ** 2,
        ((slopes - values**2 - 1) ** 2).sum() + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2,
        (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[1:]) ** 2).sum(),
    )


def _maxq(x: Array) -> Array:
    return jnp.max(x**2)


def _maxl(x: Array) -> Array:
    return jnp.max(jnp.abs(x))


def _goffin(x: Array) -> Array:
    return x.size * jnp.max(x) - x.sum()


def _hilbert(x: Array) -> Array:
    return (1 / (_count(x)[:, None] + _count(x)[None, :] - 1)) @ x


def _mxhilb(x: Array) -> Array:
    return jnp.max(jnp.abs(_hilbert(x)))


def _l1hilb(x: Array) -> Array:
    return jnp.abs(_hilbert(x)).sum()


def _chained_lq(x: Array) -> Array:
    u, v = x[:-1], x[1:]
    return (-u - v + jnp.maximum(u**2 + v**2 - 1, 0)).sum()


def _cb3_pieces(x: Array) -> Array:
    u, v = x[:-1], x[1:]
    return jnp.stack([u**4 + v**2, (2 - u) ** 2 + (2 - v) ** 2, 2 * jnp.exp(v - u)])


def _chained_cb3_1(x: Array) -> Array:
    return _cb3_pieces(x).max(0).sum()


def _chained_cb3_2(x: Array) -> Array:
    return _cb3_pieces(x).sum(1).max()


def _active_faces(x: Array) -> Array:
    return jnp.log1p(jnp.maximum(jnp.abs(x.sum()), jnp.abs(x).max()))


def _brown2(x: Array) -> Array:
    u, v = x[:-1], x[1:]
    return (jnp.abs(u) ** (v**2 + 1) + jnp.abs(v) ** (u**2 + 1)).sum()


def _chained_mifflin2(x: Array) -> Array:
    q = x[:-1] ** 2 + x[1:] ** 2 - 1
    return (-x[:-1] + 2 * q + 1.75 * jnp.abs(q)).sum()


def _crescents(x: Array) -> Array:
    return x[:-1] ** 2 + (x[1:] - 1) ** 2 - 1


def _chained_crescent_1(x: Array) -> Array:
    return jnp.maximum((x[1:] + _crescents(x)).sum(), (x[1:] - _crescents(x)).sum())


def _chained_crescent_2(x: Array) -> Array:
    return (x[1:] + jnp.abs(_crescents(x))).sum()


def _ferrier(x: Array) -> Array:
    return _count(x) * x**2 - 2 * x + x.sum()


def _signed_count(n: int) -> np.ndarray:
    i = np.arange(1, n + 1)
    return np.where(i <= n // 2, i, -i)


# name: (function, start, optimum, convex)
_FIXED = {
    "Rosenbrock": (_rosenbrock, [-1.2, 1], 0.0, False),
    "Crescent": (_chained_crescent_2, [-1.5, 2], 0.0, False),
    "CB2": (_cb2, [1, -0.1], 1.9522244938707, True),
    "CB3": (_chained_cb3_1, [2, 2], 2.0, True),
    "DEM": (_dem, [1, 1], -3.0, True),
    "QL": (_ql, [-1, 5], 7.2, True),
    "LQ": (_chained_lq, [-0.5, -0.5], -math.sqrt(2), True),
    "Mifflin1": (_mifflin1, [0.8, 0.6], -1.0, True),
    "Mifflin2": (_chained_mifflin2, [-1, -1], -1.0, True),
    "Wolfe": (_wolfe, [3, 2], -8.0, True),
    "RosenSuzuki": (_rosen_suzuki, [0] * 4, -44.0, True),
    "HS78": (_hs78, [-2, 1.5, 2, -1, -1], -2.9197004089636, False),
    "ElAttar": (_el_attar, [2, 2, 7, 0, -2, 1], 0.55981306536072, False),
    "Maxquad": (_maxquad, [1] * 10, -0.84140833459641, True),
    "Gill": (_gill, [-0.1] * 10, 9.7857720808178, False),
    "Maxq": (_maxq, _signed_count(20), 0.0, True),
    "Maxl": (_maxl, _signed_count(20), 0.0, True),
    "Goffin": (_goffin, np.arange(1, 51) - 25.5, 0.0, True),
    "MXHILB": (_mxhilb, [1] * 50, 0.0, True),
    "L1HILB": (_l1hilb, [1] * 50, 0.0, True),
}

_MIFFLIN2_OPTIMA = {
    2: -1.0,
    5: -2.974730880929,
    10: -6.514614210678,
    20: -13.5831178692,
    50: -34.79518140955,
    100: -70.15018778112,
    200: -140.8607071729,
    1000: -706.5460085829,
}


def _scalable(n: int) -> dict[str, tuple]:
    def repeat(*values: float) -> np.ndarray:
        return np.resize(values, n)

    falling = 1 / np.arange(1.0, n + 1) ** 2
    return {
        "Maxq": (_maxq, _signed_count(n), 0.0, True),
        "MXHILB": (_mxhilb, repeat(1), 0.0, True),
        "ChainedLQ": (_chained_lq, repeat(-0.5), -(n - 1) * math.sqrt(2), True),
        "ChainedCB3I": (_chained_cb3_1, repeat(2), 2.0 * (n - 1), True),
        "ChainedCB3II": (_chained_cb3_2, repeat(2), 2.0 * (n - 1), True),
        "ActiveFaces": (_active_faces, repeat(1), 0.0, False),
        "Brown2": (_brown2, repeat(-1, 1), 0.0, False),
        "ChainedMifflin2": (_chained_mifflin2, repeat(-1), _MIFFLIN2_OPTIMA.get(n, math.nan), True),
        "ChainedCrescentI": (_chained_crescent_1, repeat(-1.5, 2), 0.0, False),
        "ChainedCrescentII": (_chained_crescent_2, repeat(-1.5, 2), 0.0, False),
    } | {name: (fun, falling, 0.0, False) for name, fun in _FERRIER.items()}


_FERRIER = {
    "Ferrier1": lambda x: jnp.abs(_ferrier(x)).sum(),
    "Ferrier2": lambda x: (_ferrier(x) ** 2).sum(),
    "Ferrier3": lambda x: jnp.abs(_ferrier(x)).max(),
    "Ferrier4": lambda x: jnp.abs(_ferrier(x)).sum() + x @ x / 2,
    "Ferrier5": lambda x: jnp.abs(_ferrier(x)).sum() + jnp.linalg.norm(x) / 2,
}

LUKSAN_VLCEK = tuple(_FIXED)
FERRIER = tuple(_FERRIER)
SCALABLE = tuple(name for name in _scalable(2) if name not in _FERRIER)


def get(name: str, n: int | None = None) -> Problem:
    """A problem by name. Those of `SCALABLE` and `FERRIER` take their number of variables `n`."""
    if name not in LUKSAN_VLCEK + SCALABLE + FERRIER:
        raise ValueError(f"name must be in LUKSAN_VLCEK, SCALABLE or FERRIER, not {name!r}")
    if n is None and name not in _FIXED:
        raise ValueError(f"{name} needs n, the number of variables")
    if n is not None and (name not in SCALABLE + FERRIER or n < 2):
        raise ValueError(f"n must be at least 2, and is for the scalable problems; got {name}, {n}")
    fun, start, optimum, convex = (_FIXED if n is None else _scalable(n))[name]
    return Problem(name, fun, jnp.asarray(np.asarray(start, float)), optimum, convex)
