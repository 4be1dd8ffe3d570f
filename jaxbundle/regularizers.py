"""Ready regularizers for `ProximalPoint` and `GeneralizedBundle`.

A regularizer is a JAX function `psi(centre, point)` of two pytrees like x0. It returns a scalar
that is zero where they are equal, positive elsewhere, and NaN or infinite outside its domain.

>>> float(L1()({"w": jnp.zeros(2)}, {"w": jnp.array([1.0, -2.0])}))
3.0
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

__all__ = ["L1", "KullbackLeibler", "Log", "PhiDivergence", "Quadratic"]


def _total(term: Callable[[Array, Array], Array], centre: Any, point: Any) -> Array:
    """The sum of an elementwise function over all entries of two pytrees."""
    sums = jax.tree.map(lambda x, y: term(jnp.asarray(x), jnp.asarray(y)).sum(), centre, point)
    return jnp.asarray(sum(jax.tree.leaves(sums)))


def _check_function(name: str, value: Any) -> None:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function or None, not {value!r}")


@dataclasses.dataclass(frozen=True)
class Quadratic:
    """|point - centre|^2 / 2, the Moreau-Yosida regularizer: smooth and convex."""

    def __call__(self, centre: Any, point: Any) -> Array:
        return _total(lambda x, y: (y - x) ** 2 / 2, centre, point)


@dataclasses.dataclass(frozen=True)
class L1:
    """The sum of |point - centre|: convex, with a kink at the centre."""

    def __call__(self, centre: Any, point: Any) -> Array:
        return _total(lambda x, y: jnp.abs(y - x), centre, point)


@dataclasses.dataclass(frozen=True)
class Log:
    """The sum of log(1 + |point - centre|): not convex, with a kink at the centre."""

    def __call__(self, centre: Any, point: Any) -> Array:
        return _total(lambda x, y: jnp.log1p(jnp.abs(y - x)), centre, point)


@dataclasses.dataclass(frozen=True)
class KullbackLeibler:
    """The sum of p log(p / q) - p + q, where p belongs to the centre and q to the point.

    Attributes:
        log_probabilities: Maps the variables to log p, an array or a pytree. If that is the
            posterior of a model's hidden data, `ProximalPoint` with weight 1 on the negative
            log-likelihood is the EM algorithm. By default p is the variables themselves, which
            must then be positive.
    """

    log_probabilities: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        _check_function("log_probabilities", self.log_probabilities)

    def __call__(self, centre: Any, point: Any) -> Array:
        def term(log_p: Array, log_q: Array) -> Array:
            p = jnp.exp(log_p)
            return p * jnp.where(p == 0, 0, log_p - log_q) + (jnp.exp(log_q) - p)

        logs = self.log_probabilities or (lambda tree: jax.tree.map(jnp.log, tree))
        return _total(term, logs(centre), logs(point))


@dataclasses.dataclass(frozen=True)
class PhiDivergence:
    """The sum of centre * phi(point / centre), for positive variables.

    Attributes:
        phi: An elementwise function that is zero at 1 and positive elsewhere. The default is
            t log t - t + 1, which on a Lagrangian dual gives the exponential multiplier method.
    """

    phi: Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        _check_function("phi", self.phi)

    def __call__(self, centre: Any, point: Any) -> Array:
        phi = self.phi or _entropy
        return _total(lambda x, y: jnp.where(x > 0, x * phi(y / x), jnp.inf), centre, point)


def _entropy(t: Array) -> Array:
    return t * jnp.log(jnp.where(t == 0, 1, t)) - (t - 1)
