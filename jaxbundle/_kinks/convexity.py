"""Whether a function is spelled as a convex one, by the rules of Grant, Boyd and Ye (2006).

Constant factors are taken to be positive and quadratic forms to be semidefinite, since their values
may not be known yet. So this guides the choice of a method, and proves nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

from . import curvature, ranks, squares
from .graph import Value
from .reading import Loop, Reading, Step, is_sum_of_exps
from .rules import Rewrite


class Form(NamedTuple):
    convex: bool = True
    concave: bool = True
    positive: bool = False  # or zero

    @property
    def affine(self) -> bool:
        return self.convex and self.concave

    def negated(self) -> "Form":
        return Form(self.concave, self.convex)


_UNKNOWN = Form(False, False)
# These rise with each operand. The other curved ones fall with a negative operand.
_RISING = {"exp", "exp2", "expm1", "logaddexp", "max", "min", "log", "log1p", "sqrt"}


def of_outputs(reading: Reading) -> list[bool]:
    return [form.convex for form in _forms(reading, [Form()] * len(reading.inputs))]


def _forms(reading: Reading, inputs: Sequence[Form]) -> list[Form]:
    forms = dict(zip(reading.inputs, inputs, strict=True))
    for step in reading.steps:
        if step.node.varies:
            found = _of_loop(step, forms) if isinstance(step.how, Loop) else None
            outputs = step.node.outputs
            forms.update(zip(outputs, found or [_of(step, forms)] * len(outputs), strict=True))
    return [forms.get(output, Form()) for output in reading.outputs]


def _of_loop(step: Step, forms: dict[Value, Form]) -> list[Form]:
    loop, inputs = step.how, [forms.get(value, Form()) for value in step.operands]
    assert isinstance(loop, Loop)
    while True:
        outputs, before = _forms(loop.body, inputs), list(inputs)
        for place, output in enumerate(outputs[: loop.carried], loop.constants):
            inputs[place] = _joined([inputs[place], output])
        if inputs == before:
            return outputs


def _joined(forms: Sequence[Form]) -> Form:
    return Form(*map(all, zip(*forms, strict=True)))


def _of(step: Step, forms: dict[Value, Form]) -> Form:
    node, name = step.node, step.node.name
    if not node.outputs[0].inexact or name == "stop_gradient":
        return Form() if name != "stop_gradient" or _is_shift(node.inputs[0]) else _UNKNOWN
    # The root of a quadratic form is a norm of the other operands.
    root = name in ("sqrt", "pow") and isinstance(step.how, Rewrite)
    operands = [value for value in step.operands if not (root and value is node.inputs[0])]
    varying = [forms.get(value, Form()) for value in operands if value.varies and value.inexact]
    inner = _joined(varying or [Form()])
    constants = any(not v.varies and v.inexact and v.number() != 0 for v in step.operands)
    rectifies = name == "max" and any(value.number() == 0 for value in node.inputs)
    if name == "neg":
        return inner.negated()
    if name == "sub":
        left, right = (forms.get(value, Form()) for value in node.inputs)
        return _joined([left, right.negated()])
    if name == "log" and (size := node.inputs[0].node) and is_sum_of_exps(size):
        return Form(inner.convex, False)
    if is_sum_of_exps(node):
        return inner
    if isinstance(step.how, Rewrite) and name in (
        "reduce_sum",
        "slice",
        "reduce_max",
        "reduce_min",
    ):
        found = ranks.extreme(node)
        if found is None or (found.source is not found.ordered.source and not inner.affine):
            return _UNKNOWN
        form = inner if found.side > 0 else inner.negated()
        form = Form(form.convex, False, form.positive or found.source is not found.ordered.source)
        return form if found.side * found.ordered.sign > 0 else form.negated()
    if isinstance(step.how, Rewrite) and (base := squares.base(node)) and base.made_by("sqrt"):
        return inner
    even = isinstance(step.how, Rewrite) and name not in ("max", "min", "clamp")
    sign = curvature.CONVEX if even else curvature.of(node)
    if sign == curvature.LINEAR:
        scales = name in ("mul", "div", "dot_general")
        return inner._replace(positive=inner.positive and (scales or not constants))
    if sign is None:
        squared = name in ("mul", "dot_general") and inner.affine and _is_form(step)
        return Form(True, False, True) if squared else _UNKNOWN
    if sign == curvature.CONCAVE:
        return Form(False, inner.concave)
    if name in _RISING and not even:
        return Form(inner.convex, False, rectifies or name in ("exp", "logaddexp"))
    return Form(inner.affine or (inner.convex and inner.positive), False, name != "select_n")


def _is_shift(value: Value) -> bool:
    """Whether this is the largest entry that `logsumexp` takes out and puts back."""
    return bool(value.made_by("select_n", "reduce_max", "max"))


def _is_form(step: Step) -> bool:
    """Whether a product of two affine values is likely a square or a quadratic form."""
    node = step.node
    return curvature.factor_of_square(node) is not None or (
        node.name == "dot_general" and not node.outputs[0].shape
    )
