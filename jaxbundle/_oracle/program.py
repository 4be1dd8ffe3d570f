"""A user's function as it is now: a traced program, and apart from it the arrays that it reads.

Tracing is the only complete way to learn what a function depends on, so it happens at every call.
Equal programs then share their compiled code, whatever function or data they came from.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .._core import compat, products, sharding, wide
from . import interpreter, originals
from .fingerprint import fingerprint


class Program:
    """`program(data, *args)`, with the rules of `kinks`. It is hashable, and holds no data.

    Attributes:
        jaxpr: Its inputs are the data, and then the leaves of the arguments.
        structure: The tree structure of the output.
        reusable: False if it holds what cannot be compared, such as a user's derivative rule,
            which may read data of its own. It then equals only itself, and must not be cached.
    """

    def __init__(self, jaxpr: Jaxpr, structure: Any) -> None:
        self.jaxpr, self.structure = jaxpr, structure
        key = fingerprint(jaxpr)
        self.reusable = key is not None
        # What is derived from the program and cached by it has products of its own.
        self._key = structure, key if self.reusable else object(), products.precision()
        self._hash = hash(self._key)

    @functools.cached_property
    def checks(self) -> bool:
        """Whether it holds a `checkify.check`."""
        found = (e for e in compat.equations(self.jaxpr) if e.primitive.name == "check")
        return any(not equation.params["debug"] for equation in found)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __call__(self, data: Sequence[Any], *args: Any) -> Any:
        leaves = interpreter.evaluate(self.jaxpr, data, *jax.tree.leaves(args))
        return self.structure.unflatten(leaves)


class Spent(Program):
    """A program whose derivatives are all taken, so that it needs no rules."""

    def __call__(self, data: Sequence[Any], *args: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, (), *data, *jax.tree.leaves(args))
        return self.structure.unflatten(leaves)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """A program with its data, as a pytree that can be called."""

    program: Program = dataclasses.field(metadata={"static": True})
    data: list[Any]

    def __call__(self, *args: Any) -> Any:
        return self.program(self.data, *args)


@compat.settings()
def trace(
    fun: Callable[..., Any], given: list[Any], *examples: Any, kind: type[Program] = Program
) -> tuple[Function, Any]:
    """`fun(given, *args)` as a function of the arguments, and the shapes of its output.

    Its data are the arrays that it reads, among those given or from anywhere else.
    """
    jaxpr, data, shapes, copies = _opened(fun, given, examples)
    for place, copy in copies.items():
        # A copy that outlives this trace is older than it, and misses any edit in place since.
        if (original := originals.of(copy())) is not None:
            data[place] = np.asarray(original, data[place].dtype).view()
    return Function(kind(jaxpr, jax.tree.structure(shapes)), data), shapes


def spend(fun: Callable[..., Any], *examples: Any) -> Function:
    """`fun` without custom derivative rules. What they read on the way is now among its data."""
    return trace(lambda _, *args: sharding.portable(fun, *args)(*args), [], *examples, kind=Spent)[
        0
    ]


def _opened(
    fun: Callable[..., Any], given: list[Any], examples: Sequence[Any]
) -> tuple[Jaxpr, list[Any], Any, dict[int, Any]]:
    """The jaxpr, its data, its shapes, and weak references to the data that JAX may have copied."""
    # JAX remembers the trace of a function that it has seen, so it gets a new one.
    closed, shapes = jax.make_jaxpr(lambda *args: fun(*args), return_shape=True)(given, *examples)
    if any(map(_hides_arrays, closed.eqns)):
        closed = jax.make_jaxpr(functools.partial(_inlined, closed))(*closed.in_avals)
    jaxpr = compat.bare(_with_precision(closed))
    inputs, values = [*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *given]
    read = {id(atom) for equation in jaxpr.eqns for atom in equation.invars}
    read.update(map(id, jaxpr.outvars))
    data = {var: value for var, value in zip(inputs, values, strict=False) if id(var) in read}
    equations = [_with_inputs_for_numbers(equation, data) for equation in jaxpr.eqns]
    opened = jaxpr.replace(constvars=[], invars=[*data, *inputs[len(values) :]], eqns=equations)
    narrowed = () if wide.is_enabled() else jaxpr.constvars
    copies = {
        place: weakref.ref(value)
        for place, (var, value) in enumerate(data.items())
        if isinstance(value, np.ndarray) and var in narrowed
    }
    return opened, [_current(value, var.aval) for var, value in data.items()], shapes, copies


def _with_precision(param: Any) -> Any:
    """A jaxpr, or any parameter of an equation, in which each product has a precision.

    Those that were traced before the solve lack one, as in a function from `jax.linearize`.
    """
    if isinstance(param, tuple) and any(map(compat.is_jaxpr, param)):
        parts = [*map(_with_precision, param)]
        return tuple(parts) if type(param) is tuple else type(param)(*parts)
    if not compat.is_jaxpr(param) or not any(map(products.is_unset, compat.equations(param))):
        return param

    def settled(equation: JaxprEqn) -> JaxprEqn:
        if products.is_unset(equation):
            return products.settled(equation)
        params = {key: _with_precision(value) for key, value in equation.params.items()}
        return equation.replace(params=params)

    return compat.with_equations(param, [*map(settled, compat.bare(param).eqns)])


def _current(value: Any, aval: Any) -> Any:
    on_host = isinstance(value, np.ndarray | np.generic | int | float | complex)
    return np.asarray(value, aval.dtype).view() if on_host else value


def _with_inputs_for_numbers(equation: JaxprEqn, data: dict[Any, Any]) -> JaxprEqn:
    """The equation with its numbers moved to `data`, so that a new weight compiles nothing.

    Integers, exponents, zeros and infinities stay, since they say what kind of function it is.
    """

    def operand(place: int, atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        aval: Any = atom.aval
        if not aval.shape:
            exponent = place == 1 and equation.primitive.name == "pow"
            real = jax.dtypes.issubdtype(aval.dtype, np.floating)
            if exponent or not real or abs(float(atom.val)) in (0, np.inf):
                return atom
        data[var := Var(aval)] = atom.val
        return var

    if not any(isinstance(atom, Literal) for atom in equation.invars):
        return equation
    return equation.replace(invars=[operand(*pair) for pair in enumerate(equation.invars)])


def _hides_arrays(equation: JaxprEqn) -> bool:
    """Loops and branches pass the arrays that they close over as operands, but `jit` does not."""
    if equation.primitive.name != "jit":
        return False
    inner = equation.params["jaxpr"]
    return bool(inner.consts) or any(map(_hides_arrays, inner.eqns))


def _inlined(closed: Any, *args: Any) -> list[Any]:
    def apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if _hides_arrays(equation):
            return _inlined(equation.params["jaxpr"], *operands)
        return compat.bind(equation.primitive, operands, equation.params)

    return interpreter.walk(apply, compat.bare(closed), closed.consts, *args)
