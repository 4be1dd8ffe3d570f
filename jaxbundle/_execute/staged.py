"""Run a traced function on the CPU, and compile only what is hot.

XLA takes milliseconds to compile each operation, in every branch, and NumPy a microsecond to run it
on a small array. So straight code becomes Python source that calls NumPy, and a branch is
translated when it is first taken. XLA gets the loops that go on for long, the code on large arrays,
and any operation that `primitives` lacks. Which is which depends on the call alone, so that it
gives the same bits whatever ran before.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, Var

from .._core import compat, wide
from . import hosted
from .primitives import translate

# A loop is compiled if it goes on for more trips than this.
_COLD_TRIPS = 2
# A scan is compiled if it runs more operations than this.
_COLD_OPERATIONS = 1000
# A scan of so few trips only saves tracing its body again, and runs like straight code.
_SHORT = 6
# XLA's fusion repays its compilation where a third of the arrays, and more than a few, have this
# many entries.
_LARGE, _FEW = 12_000, 3
# A compiled loop returns to Python, where Ctrl-C is heard, after writing about this many entries.
_BETWEEN_SIGNALS = 10**9
# A constant of more entries than this is computed when it is needed, and not kept.
_KEPT = 4096
_CONTROL = ("cond", "while", "scan")

Code = Callable[..., Sequence[Any]]


def staged(fun: Callable[..., Any]) -> Callable[..., Any]:
    """This is like `jax.jit(fun)`, for NumPy arrays.

    It traces once for each structure of the arguments, so their shapes and dtypes must not change.
    """
    known: dict[Any, tuple[Code, Any]] = {}

    def run(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        if (found := known.get(structure)) is None:
            types = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
            closed, shapes = jax.make_jaxpr(fun, return_shape=True)(
                *jax.tree.unflatten(structure, types)
            )
            found = known[structure] = _translated(closed), jax.tree.structure(shapes)
        with np.errstate(all="ignore"):
            return found[1].unflatten(found[0](*leaves))

    return run


def on_host(value: Any) -> Any:
    """Convert an array to the form that this module holds. On a CPU that takes no copy."""
    return value if _is_extended(value) else np.asarray(value)[()]


def _is_extended(value: Any) -> bool:
    """Whether NumPy lacks the dtype of this array or type, as it does that of a random key."""
    return jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)


class _Flat:
    """A jaxpr's equations without calls, repetitions, constant parts or unused ones."""

    def __init__(self, closed: Any) -> None:
        self.constants: dict[Var, Any] = {}
        self._known: dict[Any, Any] = {}
        self._equations: list[JaxprEqn] = []
        self.inputs = [Var(var.aval) for var in compat.bare(closed).invars]
        self.outputs = self._add(closed, self.inputs)
        needed: set[Any] = set(self.outputs)
        self.equations: list[JaxprEqn] = []
        for equation in reversed(self._equations):
            if equation.effects or not needed.isdisjoint(equation.outvars):
                needed.update(equation.invars)
                self.equations.append(equation)
        self.equations.reverse()
        self.constants = {var: value for var, value in self.constants.items() if var in needed}

    def _constant(self, aval: Any, value: Any) -> Var:
        value = on_host(value if isinstance(value, jax.Array) else np.asarray(value, aval.dtype))
        key = (aval, value.tobytes()) if isinstance(value, np.generic) else object()
        var = self._known.setdefault(key, Var(aval))
        self.constants[var] = value
        return var

    def _add(self, closed: Any, inputs: list[Var]) -> list[Var]:
        jaxpr = compat.bare(closed)
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, compat.consts(closed), strict=True):
            names[var] = self._constant(var.aval, value)

        def read(atom: Any) -> Var:
            return self._constant(atom.aval, atom.val) if isinstance(atom, Literal) else names[atom]

        for equation in jaxpr.eqns:
            outputs = self._apply(equation, [read(atom) for atom in equation.invars])
            names.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: JaxprEqn, operands: list[Any]) -> list[Var]:
        if (inner := compat.called(equation) or wide.called(equation)) is not None:
            return self._add(inner, operands)
        if equation.primitive.name == "platform_index":
            platforms = equation.params["platforms"]
            index = next(k for k, names in enumerate(platforms) if not names or "cpu" in names)
            return [self._constant(equation.outvars[0].aval, index)]
        if equation.primitive.name == "cond" and operands[0] in self.constants:
            return self._add(equation.params["branches"][self.constants[operands[0]]], operands[1:])
        outputs: list[Any] = [Var(var.aval) for var in equation.outvars]
        equation = equation.replace(invars=operands, outvars=outputs)
        if len(outputs) == 1 and _is_empty(outputs[0].aval) and not equation.effects:
            return [self._constant(outputs[0].aval, np.zeros(outputs[0].aval.shape))]
        if (rule := translate(equation)) is None:
            self._equations.append(equation)
            return outputs
        key = equation.primitive, *operands, *equation.params.items()
        if key not in self._known:
            if self.constants.keys() >= set(operands) and _entries(equation) <= _KEPT:
                with np.errstate(all="ignore"):
                    values = _function(rule, len(operands))(*map(self.constants.get, operands))
                values = values if equation.primitive.multiple_results else [values]
                outputs = [self._constant(v.aval, a) for v, a in zip(outputs, values, strict=True)]
            else:
                self._equations.append(equation)
            self._known[key] = outputs
        return self._known[key]


def _is_array(aval: Any) -> bool:
    return isinstance(aval, jax.core.ShapedArray)


def _is_empty(aval: Any) -> bool:
    return _is_array(aval) and not aval.size and not _is_extended(aval)


@functools.lru_cache(1024)
def _function(rule: Any, count: int) -> Callable[..., Any]:
    names = [f"a{k}" for k in range(count)]
    return rule if callable(rule) else eval(f"lambda {', '.join(names)}: {rule.format(*names)}")


def _entries(equation: JaxprEqn) -> int:
    return sum(getattr(var.aval, "size", 0) for var in equation.outvars)


def _are_large(equations: Sequence[JaxprEqn]) -> bool:
    count = sum(_entries(equation) > _LARGE for equation in equations)
    return count > max(len(equations) / 3, _FEW)


def _is_control(equation: JaxprEqn) -> bool:
    """Whether the equation runs apart from its neighbours, as a call to the host does too."""
    return equation.primitive.name in _CONTROL or hosted.in_numpy(equation) is not None


def _translated(closed: Any) -> Code:
    flat = _Flat(closed)
    space: dict[str, Any] = {"np": np}
    names: dict[Var, str] = collections.defaultdict(lambda: f"v{len(names)}")
    space.update({names[var]: value for var, value in flat.constants.items()})
    last_use = {var: k for k, e in enumerate(flat.equations) for var in e.invars}
    last_use |= dict.fromkeys(flat.outputs, len(flat.equations))
    lines = [f"def run({', '.join(names[var] for var in flat.inputs)}):"]

    def emit(rule: Any, inputs: Sequence[Any], outputs: Sequence[Any], many: bool = True) -> None:
        operands = [names[var] for var in inputs]
        if callable(rule):
            space[name := f"f{len(lines)}"] = rule
        expression = f"{name}({', '.join(operands)})" if callable(rule) else rule.format(*operands)
        targets = ", ".join(names[var] for var in outputs)
        lines.append(f"    {f'[{targets}]' if many else targets} = {expression}")
        # Memory that is freed at once is reused while it is still in the cache.
        spent = [v for v in {*inputs} - flat.constants.keys() if last_use[v] < done]
        lines.extend(f"    del {names[var]}" for var in spent if var.aval.size > _KEPT)

    # A mutable array cannot leave the compiled code that makes it.
    mutable = not all(_is_array(var.aval) for e in flat.equations for var in e.outvars)
    done = 0
    for control, group in itertools.groupby(
        flat.equations, lambda e: _is_control(e) and not mutable
    ):
        equations = list(group)
        together = mutable or (not control and _are_large(equations))
        for part in [equations] if together else [[equation] for equation in equations]:
            done += len(part)
            rule = None if together else _control(part[0]) if control else translate(part[0])
            if rule is not None:
                emit(rule, part[0].invars, part[0].outvars, part[0].primitive.multiple_results)
                continue
            made = [var for equation in part for var in equation.outvars]
            read, own = dict.fromkeys(var for e in part for var in e.invars), set(made)
            inputs = [var for var in read if var not in own]
            outputs = [var for var in made if last_use.get(var, -1) >= done]
            emit(_compiled(part, inputs, outputs), inputs, outputs)
    lines.append(f"    return [{', '.join(names[var] for var in flat.outputs)}]")
    exec("\n".join(lines), space)
    return space.pop("run")


def _jitted(fun: Code, equations: Iterable[JaxprEqn]) -> Code:
    compiled, double = jax.jit(fun), wide.is_needed(equations)

    def run(*operands: Any) -> list[Any]:
        with jax.enable_x64(double):
            return [on_host(output) for output in compiled(*operands)]

    return run


def _compiled(equations: list[JaxprEqn], inputs: list[Any], outputs: list[Any]) -> Code:
    def evaluate(*operands: Any) -> list[Any]:
        values = dict(zip(inputs, operands, strict=True))
        for equation in equations:
            results = compat.bind(
                equation.primitive, [*map(values.get, equation.invars)], equation.params
            )
            values.update(zip(equation.outvars, results, strict=True))
        return [values[var] for var in outputs]

    return _jitted(evaluate, equations)


def _lazily(closed: Any) -> Code:
    code = functools.cache(lambda: _translated(closed))
    return lambda *operands: code()(*operands)


def _control(equation: JaxprEqn) -> Code | None:
    if (own := hosted.in_numpy(equation)) is not None:
        return own
    params = equation.params
    if equation.primitive.name == "cond":
        branches = [_lazily(branch) for branch in params["branches"]]
        return lambda index, *operands: branches[index](*operands)
    return _while(**params) if equation.primitive.name == "while" else _scan(equation)


def _work(closed: Any) -> int:
    """The entries that the jaxpr reads and writes, with each inner loop taken once."""
    atoms = (atom for e in compat.equations(closed) for atom in (*e.invars, *e.outvars))
    return 1 + sum(getattr(atom.aval, "size", 0) for atom in atoms)


def _while(cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int) -> Code:
    going, body = _lazily(cond_jaxpr), _lazily(body_jaxpr)
    # Of nested loops only the innermost is hot, and only that has trips of a known length.
    nested = any(e.primitive.name == "while" for e in compat.equations(body_jaxpr))
    # A body on large arrays would be compiled in parts even for the first trip.
    first_hot = 0 if _are_large([*compat.equations(body_jaxpr)]) else _COLD_TRIPS
    most = max(_BETWEEN_SIGNALS // _work(body_jaxpr), 1)

    def chunk(tested: Any, held: Any, carry: Any) -> Any:
        return lax.while_loop(
            lambda now: compat.evaluate(cond_jaxpr, *tested, *now[1])[0] & (now[0] < most),
            lambda now: (now[0] + 1, compat.evaluate(body_jaxpr, *held, *now[1])),
            (np.int32(0), carry),
        )[1]

    compiled = _jitted(chunk, (*compat.equations(cond_jaxpr), *compat.equations(body_jaxpr)))

    def loop(*operands: Any) -> Sequence[Any]:
        tested, held = operands[:cond_nconsts], operands[cond_nconsts:][:body_nconsts]
        carry: Sequence[Any] = list(operands[cond_nconsts + body_nconsts :])
        trips = 0
        while going(*tested, *carry)[0]:
            cold, trips = nested or trips < first_hot, trips + 1
            carry = body(*held, *carry) if cold else compiled(tested, held, carry)
        return carry

    return loop


def _scan(equation: JaxprEqn) -> Code | None:
    """Python runs a scan with few trips or with long ones."""
    params, (constants, carried) = equation.params, compat.scan_counts(equation)
    length, body = params["length"], _lazily(params["jaxpr"])
    equations = [*compat.equations(params["jaxpr"])]
    few = length * len(equations) <= _COLD_OPERATIONS and not _are_large(equations)
    few |= length <= _SHORT
    if not length or not (few or length * _work(params["jaxpr"]) > _BETWEEN_SIGNALS):
        return None
    stacks = [
        jnp.stack if _is_extended(var.aval) else np.stack for var in equation.outvars[carried:]
    ]
    order = slice(None, None, -1 if params["reverse"] else 1)

    def loop(*operands: Any) -> Sequence[Any]:
        held, carry = operands[:constants], operands[constants : constants + carried]
        slices = []
        for k in range(length)[order]:
            outputs = body(*held, *carry, *(a[k] for a in operands[constants + carried :]))
            carry = tuple(outputs[:carried])
            slices.append(outputs[carried:])
        columns = zip(*slices[order], strict=True)
        return [*carry, *(stack(column) for stack, column in zip(stacks, columns, strict=True))]

    return loop
