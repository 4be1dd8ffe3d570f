"""The proximal point and the Moreau envelope of a convex function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._core.advice import called
from ._core.variables import Layout, as_arrays
from ._derivatives import first_order_only, vouched
from ._methods.parts.polished import Polished
from ._minimize import checked_method, minimize
from ._oracle.supplied import Supplied
from ._result import Result

_OPTIONS = ("method", "bounds", "constraints", "tol", "max_evals")


def prox(
    fun: Callable[..., Any], x: Any, args: Any = (), *, metric: Any = 1.0, **options: Any
) -> Any:
    """The minimizer of fun(y) + <M (y - x), y - x> / 2, for a convex `fun`; NaN if none is found.

    It is differentiable in `x`, `args` and `metric`.

    Args:
        fun: As for `minimize`.
        x: A pytree, like the x0 of `minimize`.
        args: Further arguments of `fun`.
        metric: M, positive semidefinite: a scalar, a diagonal (a vector, or a pytree like x), or a
            matrix over the flattened variables.
        **options: `method`, `bounds`, `constraints`, `tol` and `max_evals` of `minimize`.

    >>> prox(lambda y: jnp.abs(y).sum(), [3.0, 0.5])[0].round(3).item()
    2.0
    """
    x, metric = _checked(x, metric, options)
    result = _solve(fun, x, args, metric, options)
    return _or_nan(result, result.x)


def moreau_envelope(
    fun: Callable[..., Any], x: Any, args: Any = (), *, metric: Any = 1.0, **options: Any
) -> Array:
    """The minimum of fun(y) + <M (y - x), y - x> / 2. The arguments are those of `prox`.

    Its gradient in `x` is M (x - prox), with any method.
    """
    x, metric = _checked(x, metric, options)
    result = _solve(fun, lax.stop_gradient(x), args, lax.stop_gradient(metric), options)
    return _or_nan(result, _with_gradient(result.fun, result.success, result.x, x, metric))


@jax.custom_jvp
def _with_gradient(value: Array, success: Array, point: Any, x: Any, metric: Array) -> Array:
    """The value of a solve that held x and the metric constant, with its derivatives in them."""
    return value


@_with_gradient.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, success, point, *terms = first_order_only(primals)
    changes = list(tangents[3:])
    term = jax.jvp(lambda x, m: _proximal_term(point, x, m)[0], terms, changes)[1]
    return _with_gradient(*primals), tangents[0] + vouched(
        success, term.astype(value.dtype), changes
    )


def _checked(x: Any, metric: Any, options: dict[str, Any]) -> tuple[Any, Array]:
    """x in floats, and the metric as a scalar, a flat diagonal or a matrix."""
    for name in options:
        if name not in _OPTIONS:
            raise TypeError(f"prox and moreau_envelope take no {name}")
    x = as_arrays(x, "x")
    layout = Layout.of(x, "x")
    metric, n = as_arrays(metric, "metric"), layout.size
    leaves, structure = jax.tree.flatten(metric)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    xp: Any = jnp if traced else np
    if structure == layout.structure and tuple(map(np.shape, leaves)) == layout.shapes:
        metric = xp.concatenate([xp.ravel(leaf) for leaf in leaves])
    if getattr(metric, "shape", None) not in [(), (n,), (n, n)]:
        raise ValueError(f"metric must be a scalar, a diagonal like x, or a {n} x {n} matrix")
    matrix = xp.asarray(lax.stop_gradient(metric) if traced else metric, float)
    sizes = xp.linalg.eigvalsh(matrix + matrix.T) if matrix.ndim == 2 else matrix
    semidefinite = xp.all(sizes >= -(layout.eps**0.75) * xp.abs(sizes).max())
    if traced:
        metric = metric + jnp.where(semidefinite, 0, jnp.nan)
    elif not semidefinite:
        raise ValueError("metric must be positive semidefinite")
    return layout.unflatten(layout.flatten(x)), jnp.asarray(metric, layout.dtype)


def _proximal_term(y: Any, x: Any, metric: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """Its value, and its flat gradient in y; `xp` is NumPy for a host oracle."""
    pairs = zip(jax.tree.leaves(y), jax.tree.leaves(x), strict=True)
    step = xp.concatenate([xp.ravel(a - b) for a, b in pairs])
    slope = ((metric + metric.T) * step[None, :]).sum(1) / 2 if metric.ndim == 2 else metric * step
    return (step * slope).sum() / 2, slope


def _composite(y: Any, fun: Callable[..., Any], args: Any, x: Any, metric: Array) -> Array:
    return called(fun, y, args) + _proximal_term(y, x, metric)[0]


def _composite_oracle(y: Any, fun: Supplied, args: Any, x: Any, metric: Array) -> tuple[Any, Any]:
    xp: Any = np if fun.host else jnp
    term, pull = _proximal_term(y, x, metric, xp)
    value, slope = called(fun, y, args, traced=not fun.host)
    leaves, structure = jax.tree.flatten(y)
    parts = xp.split(pull, np.cumsum([leaf.size for leaf in leaves])[:-1])
    parts = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    pull = jax.tree.unflatten(structure, parts)
    return value + term, jax.tree.map(lambda a, b: a + xp.asarray(b), pull, slope)


def _solve(fun: Any, x: Any, args: Any, metric: Array, options: dict[str, Any]) -> Result:
    if not callable(fun):
        raise TypeError(f"fun must be callable, not a {type(fun).__name__}")
    composite = Supplied(_composite_oracle, fun.host) if isinstance(fun, Supplied) else _composite
    wanted = {
        "bounds": options.get("bounds") is not None,
        "constraints": bool(options.get("constraints")),
    }
    options = options | {"method": Polished(checked_method(options.get("method"), **wanted))}
    args = args if isinstance(args, tuple) else (args,)
    return minimize(composite, x, (fun, args, x, metric), convex=True, **options)


def _or_nan(result: Result, output: Any) -> Any:
    """There is no status to look at, so a failure must show in the numbers."""
    return jax.tree.map(lambda a: a + jnp.where(result.success, 0, jnp.nan).astype(a.dtype), output)
