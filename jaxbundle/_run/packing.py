"""A pytree in few buffers. A call from Python pays for each buffer, whatever its size."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Beyond this many entries, copying an array costs more than passing it.
_SMALL = 2048

Packed = tuple[list[Array], list[Array]]


class Packing:
    """The small leaves joined into one vector for each dtype, and the large ones as they are."""

    def __init__(self, example: Any) -> None:
        self._leaves = jax.tree.leaves(example)
        self._structure: Any = jax.tree.structure(example)
        self._groups: dict[Any, list[int]] = {}
        self._large: list[int] = []
        for place, leaf in enumerate(self._leaves):
            if math.prod(leaf.shape) <= _SMALL and not jnp.issubdtype(
                leaf.dtype, jax.dtypes.extended
            ):
                dtype = jnp.dtype("int32") if leaf.dtype == bool else leaf.dtype
                self._groups.setdefault(dtype, []).append(place)
            else:
                self._large.append(place)

    def pack(self, tree: Any) -> Packed:
        leaves = self._structure.flatten_up_to(tree)
        joined = [
            lax.concatenate([jnp.ravel(leaves[place]).astype(dtype) for place in places], 0)
            for dtype, places in self._groups.items()
        ]
        return joined, [leaves[place] for place in self._large]

    def unpack(self, packed: Packed) -> Any:
        leaves = dict(zip(self._large, packed[1], strict=True))
        for places, joined in zip(self._groups.values(), packed[0], strict=True):
            end = 0
            for place in places:
                like = self._leaves[place]
                start, end = end, end + math.prod(like.shape)
                part = lax.reshape(lax.slice(joined, (start,), (end,)), like.shape)
                leaves[place] = part.astype(like.dtype)
        return self._structure.unflatten([leaves[place] for place in sorted(leaves)])
