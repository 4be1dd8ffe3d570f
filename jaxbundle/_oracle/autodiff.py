"""Subgradients by automatic differentiation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr

from .._core import compat
from . import interpreter


class Traced(NamedTuple):
    """A function of one pytree, as a jaxpr apart from the arrays that it closes over."""

    jaxpr: Jaxpr
    structure: Any  # of the output

    def __call__(self, consts: list[Any], x: Any) -> Any:
        leaves = interpreter.evaluate(self.jaxpr, consts, *jax.tree.leaves(x))
        return jax.tree.unflatten(self.structure, leaves)


def trace(fun: Callable[[Any], Any], x: Any) -> tuple[Traced, list[Any], Any]:
    """Trace `fun` once: the function, the arrays that it closes over, and its output's shapes."""
    closed, shapes = jax.make_jaxpr(lambda x: fun(x), return_shape=True)(x)
    return Traced(compat.bare(closed), jax.tree.structure(shapes)), list(closed.consts), shapes


def check_scalar(value: Any, name: str = "fun") -> None:
    if not hasattr(value, "shape"):
        hint = "; pass has_aux=True if it returns (value, aux)" if isinstance(value, tuple) else ""
        raise TypeError(f"{name} must return a scalar, not a {type(value).__name__}{hint}")
    if value.shape != ():
        raise ValueError(f"{name} must return a scalar, not an array of shape {value.shape}")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"{name} must return a real floating-point scalar, not {value.dtype}")


def split_aux(output: Any, has_aux: bool) -> tuple[Any, Any]:
    if not has_aux:
        return output, None
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError("with has_aux=True, fun must return a pair (value, aux)")
    return output[0], output[1]


def differentiate(fun: Callable[[Any], tuple[Any, Any]], x: Any) -> tuple[tuple[Any, Any], Any]:
    """`value_and_grad` with aux, in forward mode if a `while_loop` rules out the reverse."""
    forward = jax.jacfwd(lambda x: ((output := fun(x))[0], output), has_aux=True)
    return either(lambda: jax.value_and_grad(fun, has_aux=True)(x), lambda: forward(x)[::-1])


def either(first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    """A derivative in the first mode that JAX allows. If it refuses both, the first one's error."""
    try:
        return first()
    except (TypeError, ValueError) as error:
        try:
            return second()
        except (TypeError, ValueError):
            raise error from error.__cause__


def value_and_subgrad(fun: Callable[..., Any], has_aux: bool = False) -> Callable[..., Any]:
    """Like `jax.value_and_grad` in the first argument, and right at kinks.

    Maxima select exactly one winner also under `jit`, norms and roots have the subgradient 0 at
    0, and custom derivative rules are left as they are.

    >>> value, slope = value_and_subgrad(lambda x: jnp.linalg.norm(x) + 3 * x[0])(jnp.zeros(2))
    >>> slope.tolist()
    [3.0, 0.0]
    """

    @compat.settings()
    def wrapped(x: Any, *args: Any, **kwargs: Any) -> Any:
        traced, consts, shapes = trace(lambda x: fun(x, *args, **kwargs), x)
        check_scalar(split_aux(shapes, has_aux)[0])
        output, slope = differentiate(lambda x: split_aux(traced(consts, x), has_aux), x)
        return (output if has_aux else output[0]), slope

    return wrapped
