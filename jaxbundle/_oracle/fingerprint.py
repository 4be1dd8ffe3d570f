"""A hashable value that two jaxprs share only if they compute the same, derivatives included."""

import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from .._core import compat

# An array that cannot be made an input is compared by its contents, up to this many bytes.
_SPELLED = 1 << 16
# JAX reuses the jaxprs of its own functions.
_KNOWN: weakref.WeakKeyDictionary[Jaxpr, Hashable] = weakref.WeakKeyDictionary()


class _Opaque(Exception):
    """The jaxpr holds Python code that runs later, or an array too large to compare."""


def fingerprint(jaxpr: Jaxpr) -> Hashable | None:
    """The jaxpr's fingerprint, or None if the jaxpr does not tell all that it depends on."""
    try:
        return _of_jaxpr(jaxpr)
    except _Opaque:
        return None


def _of_jaxpr(jaxpr: Jaxpr) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: number for number, var in enumerate(inputs)}

    def name(atom: Any) -> Hashable:
        return (atom.aval, _of_array(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    parts: list[Hashable] = [tuple(var.aval for var in inputs)]
    for equation in jaxpr.eqns:
        operands = tuple(map(name, equation.invars))
        parts.append((equation.primitive, operands, _of_params(equation), equation.ctx))
        for var in equation.outvars:
            numbers[var] = len(numbers)
    return (*parts, tuple(map(name, jaxpr.outvars)))


def _of_params(equation: JaxprEqn) -> Hashable:
    params = compat.meaning(equation)
    if params is None or ("callback" in params and _may_hold_data(params["callback"])):
        raise _Opaque
    return tuple((key, _of_param(value)) for key, value in params.items())


def _may_hold_data(callback: Any) -> bool:
    """Compiled code keeps its callbacks alive, which is harmless only for a module's function."""
    fun = getattr(callback, "callback_func", callback)
    return not isinstance(fun, types.FunctionType) or "<locals>" in fun.__qualname__


def _of_param(value: Any) -> Hashable:
    if compat.is_jaxpr(value):
        jaxpr = compat.bare(value)
        if (known := _KNOWN.get(jaxpr)) is None:
            known = _KNOWN[jaxpr] = _of_jaxpr(jaxpr)
        return known, tuple(map(_of_array, compat.consts(value)))
    if isinstance(value, tuple | list):
        return tuple(map(_of_param, value))
    if isinstance(value, np.ndarray | jax.Array):
        return _of_array(value)
    try:
        hash(value)
    except TypeError:
        raise _Opaque from None
    return value


def _of_array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer) or getattr(value, "nbytes", 0) > _SPELLED:
        raise _Opaque
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype == object:
        raise _Opaque
    return array.dtype, array.shape, array.tobytes()
