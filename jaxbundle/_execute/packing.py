"""A pytree in few buffers. A call from Python pays for each buffer, whatever its size."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Beyond this many entries, copying an array costs more than passing it.
_SMALL = 2048


class _Places:
    """Which leaves are joined with which. Every call compares two of these, so that is quick."""

    def __init__(self, tree: Any) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        self.types = [(leaf.shape, leaf.dtype) for leaf in leaves]
        self.groups: dict[Any, list[int]] = {}
        self.large: list[int] = []
        for place, (shape, dtype) in enumerate(self.types):
            if math.prod(shape) <= _SMALL and not jnp.issubdtype(dtype, jax.dtypes.extended):
                joined = jnp.dtype("int32") if dtype == jnp.bool else dtype
                self.groups.setdefault(joined, []).append(place)
            else:
                self.large.append(place)
        self._text = str(self.types)

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: Any) -> bool:
        return self._text == other._text and self.structure == other.structure


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Packed:
    """The small leaves joined into one vector for each dtype, and the large ones as they are."""

    places: _Places = dataclasses.field(metadata={"static": True})
    joined: list[Array]
    large: list[Array]


def pack(tree: Any) -> Packed:
    places, leaves = _Places(tree), jax.tree.leaves(tree)
    joined = [
        lax.concatenate([jnp.ravel(leaves[place]).astype(dtype) for place in group], 0)
        for dtype, group in places.groups.items()
    ]
    return Packed(places, joined, [leaves[place] for place in places.large])


def unpack(packed: Any) -> Any:
    """The tree that was packed. Any other is returned as it is."""
    if not isinstance(packed, Packed):
        return packed
    places = packed.places
    leaves = dict(zip(places.large, packed.large, strict=True))
    for group, joined in zip(places.groups.values(), packed.joined, strict=True):
        end = 0
        for place in group:
            shape, dtype = places.types[place]
            start, end = end, end + math.prod(shape)
            leaves[place] = lax.reshape(lax.slice(joined, (start,), (end,)), shape).astype(dtype)
    return jax.tree.unflatten(places.structure, [leaves[place] for place in sorted(leaves)])
