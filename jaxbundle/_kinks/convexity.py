"""Whether a function is convex, by the rules of Grant, Boyd and Ye (2006).

The answer depends on data, such as the signs of factors. So the rules ask a source of `Evidence`.
A `Guess` needs only the program, and guides the choice of a method. A `Proof` looks at the data,
which may be traced, and then so is its answer.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._core.operations import CONCAVE, CONVEX, EVEN, FALLS, LINEAR, RISES, Curve, Kind
from .._core.tracing import is_concrete
from . import curvature, forms, softmax
from .graph import Arrays, Node, Value, evaluate
from .reading import Loop, Reading, Step, tests_for_missing
from .rules import Rewrite

# A bool, or an array of one that is traced.
Flag = Any
# A guess at the sign of a product looks at this many of its factors.
_MOST_FACTORS = 32


class Facts(NamedTuple):
    """What is known of all entries of a value, as functions of x."""

    convex: Flag = False
    concave: Flag = False
    positive: Flag = False  # or zero
    negative: Flag = False
    log_convex: Flag = False

    @property
    def affine(self) -> Flag:
        return _all(self.convex, self.concave)

    def negated(self) -> "Facts":
        return Facts(self.concave, self.convex, self.negative, self.positive)


_AFFINE = Facts(True, True)


def _all(*flags: Flag) -> Flag:
    if any(flag is False for flag in flags):
        return False
    return functools.reduce(operator.and_, [f for f in flags if f is not True] or [True])


def _any(*flags: Flag) -> Flag:
    if any(flag is True for flag in flags):
        return True
    return functools.reduce(operator.or_, [f for f in flags if f is not False] or [False])


class Evidence:
    """What the text of the program proves, which is all that is known inside a scan."""

    presumes = False  # that a likely thing is so

    def signs(self, constant: Value) -> tuple[Flag, Flag]:
        """Whether no entry is negative, and whether none is positive."""
        number = constant.number()
        return (False, False) if number is None else (number >= 0, number <= 0)

    def holds(self, test: Callable[..., Any], operands: Sequence[Value]) -> Flag:
        """The result of `test(*operands)`, with zeros for the operands that vary."""
        return self.presumes


class Guess(Evidence):
    """It takes a constant to be positive, unless it is negated or among the `known` arrays."""

    presumes = True

    def __init__(self, known: Mapping[Value, np.ndarray] | None = None) -> None:
        self._known = known or {}

    def signs(self, constant: Value) -> tuple[Flag, Flag]:
        negative, factors = False, [constant]
        for value in itertools.islice(factors, _MOST_FACTORS):  # the list grows meanwhile
            source = value.unbroadcast()
            array = self._known.get(source, source.number() or 0)
            negative ^= bool(np.any(array < 0) and not np.any(array > 0))
            node = source.node
            if node and (node.name in ("neg", "mul", "div") or node.row.kind is Kind.REARRANGEMENT):
                negative ^= node.name == "neg"
                factors += node.inputs
        return not negative, negative or constant.number() == 0


class Proof(Evidence):
    """It evaluates the constants from the data. `apply(node, operands)` gives a node's outputs."""

    def __init__(self, reading: Reading, data: Sequence[Any], apply: Any) -> None:
        self._graph, self._apply = reading.graph, apply
        self._arrays = Arrays(zip(reading.graph.inputs, data, strict=False))

    def _array(self, value: Value) -> Any:
        if value.varies:
            return jnp.zeros(value.shape, value.aval.dtype)
        nodes = [n for n in self._graph.needed([value]) if n.outputs[0] not in self._arrays]
        return jnp.asarray(evaluate(nodes, self._arrays, self._apply)[value])

    def signs(self, constant: Value) -> tuple[Flag, Flag]:
        if constant.number() is not None or not constant.real:
            return super().signs(constant)
        array = self._array(constant)  # in which NaN is missing data
        return ~(array < 0).any(), ~(array > 0).any()

    def holds(self, test: Callable[..., Any], operands: Sequence[Value]) -> Flag:
        return test(*map(self._array, operands))


class AtHand(Proof):
    """A proof that knows nothing of what depends on traced data."""

    def _is_traced(self, *values: Value) -> bool:
        constants = [value for value in values if not value.varies]
        read = [*constants, *(v for node in self._graph.needed(constants) for v in node.inputs)]
        return not all(is_concrete(self._arrays[v]) for v in read if v in self._graph.inputs)

    def signs(self, constant: Value) -> tuple[Flag, Flag]:
        return (False, False) if self._is_traced(constant) else super().signs(constant)

    def holds(self, test: Callable[..., Any], operands: Sequence[Value]) -> Flag:
        return not self._is_traced(*operands) and super().holds(test, operands)


class Analysis:
    """The facts about each value of a reading, given those about its `inputs`."""

    def __init__(
        self, reading: Reading, evidence: Evidence, inputs: Sequence[Facts] | None = None
    ) -> None:
        self._reading, self._evidence = reading, evidence
        given = zip(reading.inputs, inputs or [_AFFINE] * len(reading.inputs), strict=True)
        self._facts = {value: facts for value, facts in given if value.varies}
        self._steps = {value: step for step in reading.steps for value in step.outputs}

    def of(self, value: Value) -> Facts:
        """The facts about a value. Only the steps that lead to it are looked at."""
        if not value.varies:
            positive, negative = self._evidence.signs(value)
            return Facts(True, True, positive, negative, positive)
        pending = [value]
        while pending:
            if pending[-1] in self._facts:
                pending.pop()
                continue
            step = self._steps[pending[-1]]
            missing = [v for v in step.inputs if v.varies and v not in self._facts]
            pending += missing
            if not missing:
                self._facts.update(zip(step.outputs, self._of_step(step), strict=True))
        return self._facts[value]

    def are_convex(self, values: Sequence[Value]) -> Flag:
        return _all(*(self.of(value).convex for value in values))

    def culprit(self, output: Value) -> Node | None:
        """The first node on the way to this output that is neither convex nor concave."""
        value = output
        while value in self._steps:
            step = self._steps[value]
            facts = ((v, self.of(v)) for v in step.inputs if v.varies)
            unknown = [v for v, known in facts if not (known.convex or known.concave)]
            if not unknown:
                return step.node
            value = unknown[0]
        return None

    def _of_step(self, step: Step) -> list[Facts]:
        if isinstance(step.how, Loop):
            return self._of_loop(step.how, step.inputs)
        found = self._of_rewrite(step.how) if step.how else self._of_node(step.node)
        return [found] * len(step.outputs)

    def _of_loop(self, loop: Loop, operands: list[Value]) -> list[Facts]:
        evidence = Guess() if self._evidence.presumes else Evidence()
        inputs = [Facts(*(flag is True for flag in self.of(value))) for value in operands]
        while True:
            body, before = Analysis(loop.body, evidence, inputs), list(inputs)
            outputs = [body.of(output) for output in loop.body.outputs]
            for place, output in enumerate(outputs[: loop.carried], loop.constants):
                inputs[place] = _joined([inputs[place], output])
            if inputs == before:
                return [*inputs[loop.constants :][: loop.carried], *outputs[loop.carried :]]

    def _of_rewrite(self, rewrite: Rewrite) -> Facts:
        found = self._composed(rewrite.curve, rewrite.arguments or rewrite.operands, True)
        if rewrite.curved_if is None or _any(found.convex, found.concave) is False:
            return found
        return _provided(found, self._evidence.holds(rewrite.curved_if, rewrite.operands))

    def _of_node(self, node: Node) -> Facts:
        if tests_for_missing(node):
            fixed = node.varying[0] not in self._reading.partial
            return _provided(_AFFINE, self._evidence.presumes or fixed)
        if not all(value.inexact for value in (*node.varying, *node.outputs)):
            return self._of_bits(node)
        if (logits := softmax.of_logsumexp(node)) is not None:
            return Facts(self.of(logits).convex)
        if (logits := softmax.of_log_softmax(node)) is not None:
            return Facts(concave=self.of(logits).affine, negative=True)
        if node.name == "sub":
            return _joined([self.of(node.inputs[0]), self.of(node.inputs[1]).negated()])
        if node.scales and node.name != "triangular_solve":
            return self._scaled(self.of(node.varying[0]), [v for v in node.inputs if not v.varies])
        if node.name in ("xlogy", "xlog1py") and len(node.varying) == 1:
            weight, argument = node.inputs
            if weight.varies:
                return _provided(_AFFINE, self.of(weight).affine)
            return self._scaled(Facts(concave=self.of(argument).concave), [weight])
        if (curve := curvature.curve(node)).curvature is None:
            return self._of_product(node)
        extreme = node.row.kind is Kind.KINK or node.name == "logaddexp"
        found, inner = self._composed(curve, node.inputs, extreme), self.of(node.varying[0])
        if node.name in ("log", "log1p"):
            return found._replace(convex=inner.log_convex)
        return found._replace(log_convex=inner.convex) if node.name == "exp" else found

    def _of_bits(self, node: Node) -> Facts:
        """A mask of missing data is the same for all x. No other bit or integer is."""
        masks = [self.of(value).affine for value in node.varying if not value.inexact]
        if len(masks) == len(node.varying):
            return _provided(_AFFINE, _all(*masks))
        if node.name == "select_n":
            return _provided(_joined([self.of(case) for case in node.inputs[1:]]), _all(*masks))
        return Facts()

    def _composed(self, curve: Curve, operands: Sequence[Value], extreme: bool) -> Facts:
        """Apply the rule for a function with this curve, of these operands.

        An `extreme` that rises has the sign of any operand that lies on its side of 0.
        """
        each = [self.of(value) for value in operands if value.inexact and value.varies]
        inner = _joined(each)
        if curve.trend == RISES and (curve.curvature != LINEAR or _any(*inner[2:]) is not False):
            each += [self.of(value) for value in operands if value.inexact and not value.varies]
        if curve.curvature == LINEAR and curve.trend in (RISES, FALLS):
            return _joined(each) if curve.trend == RISES else inner.negated()
        if curve.trend == EVEN:
            outward = _any(_all(inner.convex, inner.positive), _all(inner.concave, inner.negative))
            inner = Facts(convex=_any(inner.affine, outward), concave=inner.affine)
        elif curve.trend != RISES:
            inner = inner.negated() if curve.trend == FALLS else Facts(inner.affine, inner.affine)
        extreme &= curve.trend == RISES
        above = curve.curvature == CONVEX and extreme and _any(*(f.positive for f in each))
        below = curve.curvature == CONCAVE and extreme and _any(*(f.negative for f in each))
        return Facts(
            _all(curve.curvature in (LINEAR, CONVEX), inner.convex),
            _all(curve.curvature in (LINEAR, CONCAVE), inner.concave),
            _any(curve.sign == 1, above),
            _any(curve.sign == -1, below),
        )

    def _scaled(self, facts: Facts, factors: Sequence[Value]) -> Facts:
        for factor in factors:
            if factor.inexact and not (facts.affine is True and _any(*facts[2:]) is False):
                positive, negative = self._evidence.signs(factor)
                cases = _provided(facts, positive), _provided(facts.negated(), negative)
                facts = Facts(*map(_any, *cases, _provided(_AFFINE, facts.affine)))
        return facts

    def _of_product(self, node: Node) -> Facts:
        """Two things that vary: a square with a factor, an entropy, or a quadratic form."""
        if len(node.varying) != 2 or node.name not in ("mul", "dot_general", "xlogy"):
            return Facts()
        if (factor := curvature.factor_of_square(node)) is not None:
            affine = _all(*(self.of(value).affine for value in node.inputs))
            return self._scaled(Facts(convex=affine, positive=True), [factor])
        if node.name == "xlogy":
            return self._of_entropy(*node.inputs)
        if node.name == "dot_general" and node.outputs[0].shape:
            return Facts()
        aligned = node.name == "mul" or len(node.inputs[0].shape) == 1
        for weight, other in (node.inputs, node.inputs[::-1]) if aligned else ():
            while (shift := other.made_by("add", "sub")) and shift.varying == shift.inputs[:1]:
                other = shift.inputs[0]  # which adds an affine term
            if logarithm := other.made_by("log"):
                return self._of_entropy(weight, logarithm.inputs[0])
        affine = _all(*(self.of(value).affine for value in node.inputs))
        if node.name == "mul" or affine is False:
            return Facts()
        semidefinite = self._evidence.presumes
        if not semidefinite and (form := forms.form(node)) is not None:
            semidefinite = self._evidence.holds(form.is_semidefinite, form.operands)
        return _provided(Facts(convex=affine, positive=True), semidefinite)

    def _of_entropy(self, weight: Value, argument: Value) -> Facts:
        """`(c z) log(d z)` has the curvature of the sign of c d, and so has `(c z) log(z + e)`."""
        (z, outer), (same, inner) = _as_multiple(weight), _as_multiple(argument)
        convex, node = self.of(z).affine, same.made_by("add", "div")
        if same is not z and node and node.name == "add" and node.varying == [z] and not inner:
            convex = _all(convex, *(self.of(e).positive for e in node.inputs if not e.varies))
        elif same is not z and node and node.name == "div" and node.inputs[0] is z:
            # A relative entropy, unless both its operands are negative.
            convex = _all(convex, self.of(node.inputs[1]).affine, self._evidence.presumes)
        elif same is not z:
            return Facts()
        found = Facts(convex)
        for link in (*outer, *inner):
            constants = [value for value in link.inputs if not value.varies]
            found = self._scaled(found, constants) if constants else found.negated()
        return found


def _as_multiple(value: Value) -> tuple[Value, list[Node]]:
    """The z of which the value is a multiple, and the nodes that scale it."""
    links = []
    while (node := value.made_by("neg", "mul", "div")) and (node.scales or node.name == "neg"):
        links.append(node)
        value = node.varying[0]
    return value, links


def _joined(each: Sequence[Facts]) -> Facts:
    """What holds for each of several values holds for their sum, and for them side by side."""
    return Facts(*map(_all, *each)) if each else _AFFINE


def _provided(facts: Facts, condition: Flag) -> Facts:
    return Facts(*(_all(flag, condition) for flag in facts))
