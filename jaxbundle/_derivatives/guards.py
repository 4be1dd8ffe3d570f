"""How a derivative that is not known shows itself: as an error, or as NaN."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from .._core import compat, sharding


@jax.custom_jvp
def first_order_only(tree: Any) -> Any:
    """The same arrays, which refuse to be differentiated."""
    return tree


@first_order_only.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise ValueError("a solve has first derivatives only; the cuts do not determine higher ones")


@jax.custom_jvp
def is_differentiated(tree: Any) -> Array:
    """Whether a derivative in these arrays is being taken. Code that `jit` has traced finds out."""
    return jnp.asarray(False)


@functools.partial(is_differentiated.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Array, Any]:
    return jnp.asarray(True), np.zeros((), jax.dtypes.float0)


def _refuse(*_: Any, message: str) -> Any:
    raise ValueError(message)


_REFUSAL = Primitive("refusal")
_REFUSAL.def_impl(_refuse)
_REFUSAL.def_abstract_eval(lambda message: jax.core.ShapedArray((), bool))
mlir.register_lowering(_REFUSAL, _refuse)


def refused(message: str, like: Array, causes: Any) -> Array:
    """A tangent that raises when code which uses it is compiled. Unused, it is dropped before."""

    def tangent(causes: Any) -> Array:
        return vouched(_REFUSAL.bind(message=message), jnp.zeros_like(like), causes)

    return compat.recomputed(tangent, causes)


def _real_parts(a: Array) -> tuple[Array, ...]:
    return (jnp.real(a), jnp.imag(a)) if jnp.iscomplexobj(a) else (a,)


def vouched(trusted: Array, tangent: Any, causes: Any) -> Any:
    """`tangent` if it is trusted, and otherwise NaN in each of the input tangents `causes`.

    A factor of NaN would not do. In reverse it would miss the inputs that the wrong pieces do not
    read, and would spoil the gradient of a loss that masks this output.
    """
    parts = [part for leaf in jax.tree.leaves(causes) for part in _real_parts(leaf)]
    total = sum(jnp.sum(part).astype(jnp.float32) for part in parts)

    def forward(_: Any, a: Array) -> Array:
        return jnp.where(trusted, jnp.zeros_like(a), jnp.nan)

    def backward(_: Any, a: Array) -> Array:
        return jnp.where(trusted | (a == 0), jnp.zeros_like(a), jnp.nan)

    def mark(leaf: Any) -> Any:
        if leaf.dtype == jax.dtypes.float0:
            return leaf
        kept = jnp.where(trusted, leaf, 0)
        # Data that is spread over the devices of a shard_map may move what they all share.
        apart = tuple(sharding.varying(total) - sharding.varying(kept))
        cause = lax.psum(total, apart) if apart else total
        spread = jnp.where(trusted, kept, jnp.asarray(cause, leaf.dtype))
        # Only this function lets a linear map name its own transpose, and still be batched.
        return kept + lax.custom_linear_solve(lambda a: a, spread, forward, backward)

    return jax.tree.map(mark, tangent)
