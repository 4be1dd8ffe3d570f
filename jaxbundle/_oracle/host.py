"""Call plain Python on NumPy arrays from a compiled solve."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core.variables import Layout
from . import arguments
from .autodiff import split_aux
from .supplied import Supplied


class Bridge:
    """The host's side of one compiled solve: the shapes of its answers, and its exceptions."""

    def __init__(self, layout: Layout, has_aux: bool) -> None:
        self._layout, self._has_aux = layout, has_aux
        self._fn: Callable[..., Any]
        self._aux: dict[Any, Any] = {}  # its shapes, by those of the arguments
        self._first: tuple[Any, Any] | None = None  # a call made ahead, and its answer
        self._pending: BaseException | None = None
        self._quiet = False

    def prepare(self, fun: Supplied, args: tuple[Any, ...], start: Callable[[], Any]) -> None:
        """Learn the shapes of aux by making the first call now; zeros stand in for tracers."""
        self._fn, self._pending, self._first = fun.fn, None, None
        static, traced = arguments.split(args)
        if not self._has_aux or _shapes(traced) in self._aux:
            return
        inputs = _on_host((start(), traced))
        x, arrays = _on_host(inputs)
        output = self._fn(x, *static.merge(arrays))
        self._first = inputs, output
        self._aux[_shapes(traced)] = jax.tree.map(_shape, self._parts(output)[1])

    def oracle(self) -> Supplied:
        return Supplied(self._call, host=True)

    def quietly(self, solve: Callable[..., Any], *args: Any) -> Any:
        """Run a solve of one call, and raise what the oracle raised, with no noise from XLA."""
        self._quiet = True
        try:
            result = jax.block_until_ready(solve(*args))
        finally:
            self._quiet = False
        self.raise_pending()
        return result

    def raise_pending(self) -> None:
        error, self._pending = self._pending, None
        if error is not None:
            raise error from error.__cause__

    def _parts(self, output: Any) -> tuple[Any, Any, Any]:
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("an oracle given as fun must return (value, subgradient)")
        return *split_aux(output[0], self._has_aux), output[1]

    def _call(self, x: Any, *args: Any) -> Any:
        static, traced = arguments.split(args)
        value = jax.ShapeDtypeStruct((), self._layout.dtype)
        shapes = value, self._aux.get(_shapes(traced)), jax.tree.map(_shape, x)

        def callback(*inputs: Any) -> Any:
            try:
                (x, arrays), first, self._first = _on_host(inputs), self._first, None
                repeated = first and jax.tree.all(
                    jax.tree.map(np.array_equal, first[0], (x, arrays))
                )
                output = first[1] if first and repeated else self._fn(x, *static.merge(arrays))
                parts = zip(
                    ("value", "aux", "subgradient"), shapes, self._parts(output), strict=True
                )
                return tuple(_conformed(*part) for part in parts)
            except BaseException as error:
                self._pending = error
                if not self._quiet:
                    raise
                return jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes)

        value, aux, slope = jax.pure_callback(callback, shapes, x, traced, vmap_method="sequential")
        return ((value, aux) if self._has_aux else value), slope


def _shape(a: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(a)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def _shapes(arrays: list[Any]) -> tuple[Any, ...]:
    return tuple(map(_shape, arrays))


def _on_host(tree: Any) -> Any:
    """Writable copies, since NumPy code may work in place."""

    def convert(a: Any) -> Any:
        shape = _shape(a)
        traced = isinstance(a, jax.core.Tracer)
        return np.zeros(shape.shape, shape.dtype) if traced else np.array(a, shape.dtype)

    return jax.tree.map(convert, tree)


def _conformed(name: str, shapes: Any, output: Any) -> Any:
    def convert(shape: jax.ShapeDtypeStruct, leaf: Any) -> np.ndarray:
        array = np.array(leaf, shape.dtype)
        if array.shape != shape.shape:
            raise ValueError(f"it has shape {array.shape}, and not {shape.shape}")
        return array

    try:
        return jax.tree.map(convert, shapes, output)
    except (TypeError, ValueError) as error:
        raise ValueError(f"fun returned a misshapen {name}: {error}") from None
