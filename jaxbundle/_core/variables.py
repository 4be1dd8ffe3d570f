"""The user's pytree of variables as one flat vector, and back."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MODELS = (
    "Of a model, pass the parameters alone, and rebuild it inside fun. With Equinox: params, rest "
    "= eqx.partition(model, eqx.is_inexact_array), then eqx.combine(params, rest). With NNX: "
    "graph, params, rest = nnx.split(model, nnx.Param, ...), then nnx.merge(graph, params, rest)."
)


def is_plain_vector(value: Any) -> bool:
    """Whether this is a list or tuple of plain numbers, which counts as one vector."""
    plain = type(value) in (list, tuple)
    return plain and len(value) > 0 and all(isinstance(v, numbers.Number) for v in value)


def as_arrays(x0: Any, name: str = "x0") -> Any:
    """`x0` as a pytree of arrays that `jit` accepts."""

    def convert(path: Any, leaf: Any) -> Any:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        if not key and array.dtype.kind in "biufcV":
            return array
        kind = "random key" if key else type(leaf).__name__
        if not path:
            raise TypeError(f"{name} must hold numbers, not a {kind}")
        where = name + jax.tree_util.keystr(path)
        raise TypeError(f"{name} must hold numbers, but {where} is a {kind}. {_MODELS}")

    return jax.tree.map_with_path(convert, x0, is_leaf=is_plain_vector)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the flat vector, whose dtype is the widest among them."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @staticmethod
    def of(x0: Any, name: str = "x0") -> "Layout":
        leaves, structure = jax.tree.flatten(x0)
        dtypes = [jnp.result_type(leaf) for leaf in leaves]
        if any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in dtypes):
            raise TypeError(f"{name} must be real; pass real and imaginary parts as two arrays")
        if not any(jnp.size(leaf) for leaf in leaves):
            raise ValueError(f"{name} is empty")
        dtypes = [d if jnp.issubdtype(d, jnp.floating) else jnp.result_type(float) for d in dtypes]
        return Layout(structure, tuple(jnp.shape(leaf) for leaf in leaves), tuple(dtypes))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> Any:
        return jnp.float64 if jnp.float64 in self.dtypes else jnp.float32

    @property
    def eps(self) -> float:
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    @property
    def example(self) -> Any:
        """The shapes and dtypes of the variables, as a pytree."""
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    def flatten(self, tree: Any) -> Array:
        leaves = self.structure.flatten_up_to(tree)
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, self.dtype)) for leaf in leaves])

    def _parts(self, x: Array) -> list[Array]:
        if len(self.shapes) == 1:
            return [x]
        xp: Any = np if isinstance(x, np.ndarray) else jnp
        return xp.split(x, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])

    def unflatten(self, x: Any) -> Any:
        parts = zip(self._parts(x), self.shapes, self.dtypes, strict=True)
        return self.structure.unflatten([p.reshape(s).astype(d) for p, s, d in parts])

    def round(self, x: Array) -> Array:
        """The nearest vector that the leaves can hold."""
        if all(dtype == x.dtype for dtype in self.dtypes):
            return x
        # XLA may skip a conversion down and up again, but never this.
        parts = zip(self._parts(x), map(jnp.finfo, self.dtypes), strict=True)
        return jnp.concatenate([jax.lax.reduce_precision(p, i.nexp, i.nmant) for p, i in parts])

    def round_towards(self, x: Array, sign: int) -> Array:
        """The nearest such vector above (`sign` = 1) or below (-1)."""
        rounded = self.round(x)
        further = self.round(rounded + sign * self.eps * jnp.abs(rounded))
        return jnp.where(sign * (rounded - x) < 0, further, rounded)
