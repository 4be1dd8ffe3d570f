"""Linear maps that live on the host, such as SciPy's sparse matrices and their factors.

A traced program cannot hold such an object, so it holds the arrays to build it from, and their
hash. The host keeps the last few objects by that hash. This is only a cache: a call that misses it
sends the arrays, so every operation is pure, and JAX may repeat, reorder or transpose it.
"""

import collections
import dataclasses
import functools
import hashlib
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from .._core import wide

# The hash is this many integers of 32 bits.
_WORDS = 4

Map = Callable[[Any, np.ndarray], np.ndarray]


class Shelf:
    """The most recently used objects of one kind."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._lock = capacity, threading.Lock()
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def find(self, key: Hashable) -> Any:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
            return self._entries.get(key)

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if (entry := self.find(key)) is None:
            entry = make()
            with self._lock:
                self._entries[key] = entry
                if len(self._entries) > self._capacity:
                    self._entries.popitem(last=False)
        return entry


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Hosted:
    """The object `build(*inputs)`. The inputs are pytrees of arrays and of other such objects."""

    build: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    shelf: Shelf = dataclasses.field(metadata={"static": True})
    key: Array
    inputs: tuple[Any, ...]

    @classmethod
    def of(cls, build: Callable[..., Any], shelf: Shelf, *inputs: Any) -> "Hosted":
        parts = jax.tree.leaves(inputs, is_leaf=_is_hosted)
        arrays = [part.key if _is_hosted(part) else part for part in parts]
        (key,) = _CALL.bind(*arrays, fun=_key, types=(jax.core.ShapedArray((_WORDS,), np.int32),))
        return cls(build, shelf, key, inputs)

    def apply(self, forward: Map, backward: Map, vector: Array, size: int) -> Array:
        """`forward(object, vector)`, which has this size. `backward` is its transpose."""
        leaves, structure = jax.tree.flatten(self)
        maps = forward, backward
        return _APPLY.bind(vector, *leaves, structure=structure, maps=maps, size=size)

    def opened(self) -> Any:
        """The object itself, if the arrays are NumPy's."""

        def built() -> Any:
            parts, structure = jax.tree.flatten(self.inputs, is_leaf=_is_hosted)
            # XLA may reuse the memory of a callback's operands.
            own = [part.opened() if _is_hosted(part) else np.array(part) for part in parts]
            with np.errstate(all="ignore"):
                return self.build(*jax.tree.unflatten(structure, own))

        return self.shelf.get((jax.tree.structure(self), self.key.tobytes()), built)


def _is_hosted(part: Any) -> bool:
    return isinstance(part, Hosted)


def digest(arrays: Iterable[np.ndarray]) -> bytes:
    found = hashlib.sha256()
    for array in arrays:
        found.update(f"{array.dtype}{array.shape}".encode())
        found.update(np.ascontiguousarray(array).data)
    return found.digest()


def _key(*arrays: np.ndarray) -> list[np.ndarray]:
    return [np.frombuffer(digest(arrays), np.int32, _WORDS)]


def _mapped(fun: Map, found: Any, vector: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(fun(found, vector), vector.dtype)


def _applied(vector: Any, *leaves: Any, structure: Any, maps: tuple[Map, Map], size: int) -> Any:
    return _mapped(maps[0], structure.unflatten(leaves).opened(), vector)


def in_numpy(equation: JaxprEqn) -> Callable[..., Any] | None:
    """The function of NumPy arrays that the equation stands for, if this module made it."""
    if equation.primitive is _APPLY:
        return functools.partial(_applied, **equation.params)
    return equation.params["fun"] if equation.primitive is _CALL else None


# `jax.pure_callback` would put each operand on a device again, which takes ten times as long.
_CALL = Primitive("host_call")
_CALL.multiple_results = True
_APPLY = Primitive("host_linear_map")


def _lower_call(context: Any, *operands: Any, fun: Callable[..., Any], types: Any) -> Any:
    """Doubles return as pairs of integers, since the callback's thread may not allow float64."""

    def callback(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(map(_as_pairs, fun(*arrays)))

    paired = [aval for aval in types if aval.dtype == np.float64]
    if not paired:
        avals = context.avals_in, context.avals_out
        return mlir.emit_python_callback(
            context, callback, None, list(operands), *avals, has_side_effect=False
        )[0]

    def in_pairs(*arrays: Array) -> list[Array]:
        pairs = jax.eval_shape(wide.narrowed, types)
        avals = tuple(jax.core.ShapedArray(pair.shape, pair.dtype) for pair in pairs)
        return wide.widened(_CALL.bind(*arrays, fun=fun, types=avals))

    return mlir.lower_fun(in_pairs)(context, *operands)


def _as_pairs(array: np.ndarray) -> np.ndarray:
    if array.dtype != np.float64:
        return array
    return np.ascontiguousarray(array).view(np.uint32).reshape(*array.shape, 2)


def _asked_twice(vector: Array, *leaves: Array, **params: Any) -> Array:
    """A callback copies its operands, so the first one sends the hash alone."""
    structure, size, forward = params["structure"], params["size"], params["maps"][0]
    hosted = structure.unflatten(leaves)
    shelf = hosted.shelf
    result = jax.core.ShapedArray((size,), vector.dtype)

    def by_key(vector: np.ndarray, key: np.ndarray) -> list[np.ndarray]:
        if (found := shelf.find((structure, key.tobytes()))) is None:
            return [np.zeros(size, vector.dtype), np.asarray(False)]
        return [_mapped(forward, found, vector), np.asarray(True)]

    def by_arrays() -> Array:
        def fun(*arrays: np.ndarray) -> list[np.ndarray]:
            return [_applied(*arrays, **params)]

        return _CALL.bind(vector, *leaves, fun=fun, types=(result,))[0]

    types = result, jax.core.ShapedArray((), bool)
    answer, known = _CALL.bind(vector, hosted.key, fun=by_key, types=types)
    return lax.cond(known, lambda: answer, by_arrays)


def _in_sequence(
    primitive: Primitive, operands: Sequence[Any], axes: Sequence[int | None], **params: Any
) -> Any:
    pairs = list(zip(operands, axes, strict=True))

    def lane(own: list[Array]) -> Any:
        given = iter(own)
        return primitive.bind(*(a if axis is None else next(given) for a, axis in pairs), **params)

    found = lax.map(lane, [jnp.moveaxis(a, axis, 0) for a, axis in pairs if axis is not None])
    return found, [0] * len(found) if primitive.multiple_results else 0


def _batched(primitive: Primitive, _: Any, operands: Any, axes: Any, **params: Any) -> Any:
    if any(axis is not None for axis in axes):
        return _in_sequence(primitive, operands, axes, **params)
    found = primitive.bind(*operands, **params)
    return found, [None] * len(found) if primitive.multiple_results else None


def _transposed(cotangent: Any, vector: Any, *leaves: Any, **params: Any) -> list[Any]:
    params |= {"maps": params["maps"][::-1], "size": vector.aval.size}
    return [_APPLY.bind(ad.instantiate_zeros(cotangent), *leaves, **params), *[None] * len(leaves)]


def _tangent(primals: Any, tangents: Any, **params: Any) -> tuple[Array, Array]:
    """The object is a constant: derivatives in its arrays are never asked for."""
    assert all(isinstance(tangent, ad.Zero) for tangent in tangents[1:])
    return _APPLY.bind(*primals, **params), _APPLY.bind(tangents[0], *primals[1:], **params)


_CALL.def_abstract_eval(lambda *_, fun, types: types)
_CALL.def_impl(lambda *a, fun, types: [*map(jnp.asarray, fun(*map(np.asarray, a)))])
mlir.register_lowering(_CALL, _lower_call, cacheable=False)
_APPLY.def_abstract_eval(lambda v, *_, size, **__: jax.core.ShapedArray((size,), v.dtype))
_APPLY.def_impl(_asked_twice)
mlir.register_lowering(
    _APPLY, mlir.lower_fun(_asked_twice, multiple_results=False), cacheable=False
)
ad.primitive_jvps[_APPLY] = _tangent
ad.primitive_transposes[_APPLY] = _transposed
for _primitive in (_CALL, _APPLY):
    batching.fancy_primitive_batchers[_primitive] = functools.partial(_batched, _primitive)
