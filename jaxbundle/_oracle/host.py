"""Oracles in plain Python on NumPy arrays: called directly, or back from a compiled loop."""

import contextlib
import dataclasses
import functools
import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .._core import devices, products
from .._core.advice import called
from .._core.variables import Layout
from . import arguments, terms
from .autodiff import split_aux

# The shapes that each oracle gave last. They spare a batch or a resumed solve one call.
_SHAPES: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
# A compiled loop that many solves share finds the host of each by its ticket.
_HOSTS: weakref.WeakValueDictionary[int, "Host"] = weakref.WeakValueDictionary()
_TICKETS = itertools.count()


class Host:
    """One solve's oracle. `host(x, arrays)` is the list of the leaves of `shapes`."""

    def __init__(
        self,
        fn: Callable[..., Any],
        args: tuple[Any, ...],
        layout: Layout,
        has_aux: bool,
        sum_terms: bool,
    ) -> None:
        self._fn, self._layout, self._has_aux, self._sum_terms = fn, layout, has_aux, sum_terms
        self.arrays, self._merge = arguments.split(args)
        self._ahead: list[tuple[Any, Any]] = []  # a call made to learn the shapes, and its answer
        self.shapes: Any = jax.ShapeDtypeStruct((), layout.dtype), None, layout.example
        self.error: BaseException | None = None  # XLA would only pass on its text
        # The oracle may use JAX itself, and must not notice the settings of the solve.
        self._precision, self._device = products.chosen(), devices.chosen()

    def learn_shapes(self, start: Callable[[], Any], recall: bool) -> None:
        """Learn those of aux and of the terms by making the first call now, or recall them."""
        if not (self._has_aux or self._sum_terms):
            return
        owner = getattr(self._fn, "__self__", self._fn)
        kind = getattr(self._fn, "__func__", None), self._has_aux, self._sum_terms
        call = kind, self._layout, [*map(_shape, self.arrays)]
        known, shapes = None, None
        with contextlib.suppress(TypeError):  # not every callable has weak references
            known, shapes = _SHAPES.get(owner, (None, None))
        if not recall or known != call:
            inputs = [_on_host(a) for a in (start(), *self.arrays)]
            output = self._call(*map(np.copy, inputs))
            self._ahead.append((inputs, output))
            shapes = self._shapes_of(*self._parts(output))
            with contextlib.suppress(TypeError):
                _SHAPES[owner] = call, shapes
        self.shapes = shapes

    def _shapes_of(self, values: Any, aux: Any, slopes: Any) -> Any:
        axis = terms.checked_on_host(values, slopes, self._layout) if self._sum_terms else ()
        value, slope = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(axis + a.shape, a.dtype), self.shapes[::2]
        )
        return value, jax.tree.map(_shape, aux), slope

    def __call__(self, x: Any, arrays: Sequence[Any]) -> list[np.ndarray]:
        inputs = [_on_host(a) for a in (x, *arrays)]
        try:
            earlier, output = self._ahead.pop()
        except IndexError:
            earlier = None
        if earlier is None or not all(map(np.array_equal, earlier, inputs)):
            output = self._call(*inputs)
        parts = zip(("value", "aux", "subgradient"), self.shapes, self._parts(output), strict=True)
        return [leaf for part in parts for leaf in _conformed(*part)]

    def directly(self, x: Any) -> list[np.ndarray]:
        """The answer to a call from Python, as opposed to one from compiled code."""
        with jax.default_device(self._device):
            return self(x, self.arrays)

    def _call(self, x: np.ndarray, *arrays: np.ndarray) -> Any:
        with jax.default_matmul_precision(self._precision):
            return called(self._fn, self._layout.unflatten(x), self._merge(arrays), traced=False)

    def _parts(self, output: Any) -> tuple[Any, Any, Any]:
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("an oracle given as fun must return (value, subgradient)")
        return *split_aux(output[0], self._has_aux), output[1]

    def line(self, lasting: bool) -> tuple["Line", list[Any]]:
        """The way back here from compiled code, and its data.

        Code that is `lasting`, as under the user's `jit`, keeps this host alive. Other code is
        shared between solves, and must have run before this host is dropped.
        """
        ticket = next(_TICKETS) % 2**31
        _HOSTS[ticket] = self
        line = Line(
            tuple(jax.tree.leaves(self.shapes)), len(self.arrays), self if lasting else None
        )
        return line, [np.int32(0 if lasting else ticket), *self.arrays]


@dataclasses.dataclass(frozen=True)
class Line:
    """`line(data, x)` replaces the ticket and the arrays that end `data` by the host's answer."""

    shapes: tuple[jax.ShapeDtypeStruct, ...]
    count: int  # of those arrays
    host: Host | None

    def __call__(self, data: list[Any], x: Array) -> list[Any]:
        cut, callback = len(data) - self.count - 1, functools.partial(_answer, self.host)
        shapes = list(self.shapes)
        answer = jax.pure_callback(callback, shapes, x, *data[cut:], vmap_method="sequential")
        return [*data[:cut], *answer]


def _answer(host: Host | None, x: Any, ticket: Any, *arrays: Any) -> list[np.ndarray]:
    if host is not None:
        return host(x, arrays)
    host = _HOSTS[int(ticket)]
    try:
        return host(x, arrays)
    except BaseException as error:
        host.error = error
        raise


def _shape(a: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(a)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def _on_host(a: Any) -> np.ndarray:
    """A writable copy, since NumPy code may work in place. Zeros stand in for a tracer."""
    aval = jax.typeof(a)
    traced = isinstance(a, jax.core.Tracer)
    return np.zeros(aval.shape, aval.dtype) if traced else np.array(a, aval.dtype)


def _conformed(name: str, shapes: Any, output: Any) -> list[np.ndarray]:
    def convert(shape: jax.ShapeDtypeStruct, leaf: Any) -> np.ndarray:
        array = np.array(leaf, shape.dtype)
        if array.shape != shape.shape:
            raise ValueError(f"it has shape {array.shape}, and not {shape.shape}")
        return array

    structure: Any = jax.tree.structure(shapes)
    try:
        return list(map(convert, jax.tree.leaves(shapes), structure.flatten_up_to(output)))
    except (TypeError, ValueError) as error:
        raise ValueError(f"fun returned a misshapen {name}: {error}") from None
