"""The text of `explain`: what was read in a call, which methods would run, and why no others."""

import collections
import itertools
import linecache
import math
import os
import sys
import textwrap
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .. import _constraints
from .._core import compat
from .._core.tracing import is_traced
from .._interior import lifting, precision
from .._kinks import convexity
from .._kinks.composite import Source
from .._kinks.graph import Node, Unreadable
from .._kinks.reading import Reading, Step
from .._kinks.rules import Rewrite
from . import choice
from .call import Call
from .choice import Leg
from .launch import Launch

_WIDTH = 88
# A list of places in the user's code ends after this many.
_LISTED = 6
# The code of these packages is not the user's to change.
_LIBRARIES = ("jax", "jaxbundle", "optax", "equinox", "flax")
_KINKS = {
    "max": "maximum",
    "min": "minimum",
    "reduce_max": "max",
    "reduce_min": "min",
    "select_n": "where",
    **dict.fromkeys(("sqrt", "pow", "hypot"), "norm"),
    **dict.fromkeys(("reduce_sum", "slice", "dot_general"), "sorted values"),
}


class Text(str):
    """A string that a notebook or a prompt shows as it is printed."""

    def __repr__(self) -> str:
        return str(self)


def of(call: Call, free: bool, resume: Any) -> Text:
    # The cached source may be that of an equal function, whose lines are elsewhere.
    source = Source(call.objective.traced)
    legs, passed_over, sparse = _tried(call, source, free, resume)
    lines = [_sizes(call), *_findings(call, source), f"Device: {call.place.words}."]
    lines += _methods(call.held(sparse), source, legs)
    for reason, group in itertools.groupby(passed_over, lambda method: str(passed_over[method])):
        methods = [*group]
        lines += [f"Not {' or '.join(methods)}: {reason}.", *_remedy(passed_over[methods[0]])]
    return Text("\n".join(map(_wrapped, lines)))


def _wrapped(line: str) -> str:
    """Indented lines show paths and code, which must stay whole."""
    return line if line.startswith(" ") else textwrap.fill(line, _WIDTH, subsequent_indent="  ")


def _tried(call: Call, source: Source, free: bool, resume: Any) -> choice.Choice:
    """The choice, without the methods that would refuse once they see the shapes."""
    try:
        legs, passed_over, sparse = choice.choose(call, source, free, resume)
    except ValueError as refusal:
        if not isinstance(refusal.__cause__, Unreadable):
            raise
        return choice.Choice([], {choice.name(call.plan.method): refusal.__cause__})
    while legs and legs[0].method._reads():
        try:
            Launch(call.held(sparse).using(legs[0].method)).shapes()
            break
        except Unreadable as reason:
            passed_over[choice.name(legs.pop(0).method)] = reason
    return choice.Choice(legs, passed_over, sparse)


def _counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def _sizes(call: Call) -> str:
    parts = [f"{_counted(call.plan.layout.size, 'variable')} in {np.dtype(call.plan.layout.dtype)}"]
    if call.inputs.sides is not None:
        parts.append("bounds")
    if rows := sum(span[0] for span in _constraints.spans(call.inputs.linear)):
        parts.append(_counted(rows, "linear constraint"))
    if shapes := call.objective.nonlinear:
        parts.append(_counted(sum(map(math.prod, shapes)), "nonlinear constraint"))
    return f"Problem: {', '.join(parts)}."


def _findings(call: Call, source: Source) -> Iterator[str]:
    promise = "You promise it with convex=True." if call.plan.convex else ""
    try:
        reading = None if call.objective.supplied else source.convex_reading
    except Unreadable:
        reading = None
    if reading is None:
        yield "Kinks: unknown, since the function cannot be read."
        yield f"Convex: not shown. {promise}"
        return
    yield from _kinks(reading)
    traced = is_traced(call.data)
    proof = convexity.Guess() if traced else convexity.Proof(reading, call.data, precision.bound)
    with jax.core.eval_context():
        analysis = convexity.Analysis(reading, proof)
        value, *gaps = reading.outputs
        doubts = [output for output in reading.outputs if not analysis.of(output).convex]
        culprits = {output: analysis.culprit(output) for output in doubts}
    shown = "yes, if the traced data have the likely signs" if traced else "yes"
    yield f"Convex: {'not shown' if value in doubts else shown}. {promise * (value in doubts)}"
    yield from _place(culprits.get(value))
    if gaps:
        failing = [culprits[gap] for gap in gaps if gap in doubts]
        yield f"Convex constraints: {'not shown' if failing else shown}."
        yield from _place(failing[0] if failing else None)


def _kinks(reading: Reading) -> Iterator[str]:
    found: collections.Counter[tuple[str, str]] = collections.Counter()
    for step in reading.all_steps():
        if isinstance(step.how, Rewrite) and step.kinked and step.how.smooth_if is None:
            found[_KINKS.get(step.node.name, step.node.name), _brief(step)] += step.node.outputs[
                0
            ].aval.size
    hidden = reading.hidden
    others = ", but some may be hidden" if hidden else ""
    yield f"Kinks: {f'{found.total():,}' if found else 'none'} found{others}."
    for (kind, where), number in [*found.items()][:_LISTED]:
        yield f"  {number:,} of {kind}{where}"
    if len(found) > _LISTED:
        yield f"  and others in {_counted(len(found) - _LISTED, 'place')}"


def _methods(call: Call, source: Source, legs: list[Leg]) -> Iterator[str]:
    if not legs:
        yield "Methods: none. minimize would raise ValueError."
        return
    names = [choice.name(leg.method) for leg in legs]
    yield f"Methods: {', and if that stalls, '.join(names)}."
    if names[0] == "InteriorPoint":
        yield _algebra(call, lifting.of(source))


def _algebra(call: Call, lifted: lifting.Lifted) -> str:
    """Say whether `InteriorPoint` would factor dense matrices or sparse ones."""
    kind = "sparse, and factored on the host" if call.plan.sparse else "dense"
    return f"Its matrices are {kind}, in {_counted(lifted.size, 'variable')}."


def _remedy(reason: Unreadable) -> Iterator[str]:
    yield from _place(reason.node)
    if reason.advice:
        yield textwrap.fill(reason.advice, _WIDTH, initial_indent="  ", subsequent_indent="  ")


def _frame(node: Node | None) -> Any:
    """The innermost frame of the user's code that led to the node, or None.

    JAX traces each function of a library only once, so inside one the frames are those of its first
    caller. The search stops at the call of such a function.
    """
    found = None
    for equation in (*node.callers, node.equation) if node else ():
        frames = getattr(equation.source_info.traceback, "frames", ())
        found = next((frame for frame in frames if _is_users(frame.file_name)), found)
        if (called := compat.called(equation)) is not None:
            origin = compat.bare(called).debug_info.func_src_info or ""
            if not _is_users(origin.partition(" at ")[2]):
                break
    return found


def _is_users(file: str) -> bool:
    packages = (sys.modules[name] for name in _LIBRARIES if name in sys.modules)
    folders = tuple(os.path.dirname(package.__file__ or "") + os.sep for package in packages)
    standard = file.startswith("<frozen") or os.path.dirname(file) == os.path.dirname(os.__file__)
    return bool(file) and not standard and not file.startswith(folders)


def _brief(step: Step) -> str:
    frame = _frame(step.node)
    return f", in {frame.function_name} at line {frame.line_num}" if frame else ""


def _place(node: Node | None) -> Iterator[str]:
    if (frame := _frame(node)) is not None:
        yield f'  File "{frame.file_name}", line {frame.line_num}, in {frame.function_name}'
        if code := linecache.getline(frame.file_name, frame.line_num).strip():
            yield f"    {code}"
