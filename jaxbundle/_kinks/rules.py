"""Each spelling of a kink, as a rule that rewrites it by the support function of a set.

A rule looks at a node, and returns None or a `Rewrite`. To add a kind of kink, add a rule.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.operations import CONVEX, IDENTITY, NORM, RISES, Curve
from . import ranks, softmax, squares
from .graph import Node, Value
from .permutahedron import Permutahedron
from .sets import Ball, Balls, Set, Simplex


class Kinks(abc.ABC):
    """What a method puts in the place of each kink."""

    def __init__(self) -> None:
        self._hinges: dict[tuple[int, int], tuple[Array, Any]] = {}

    @abc.abstractmethod
    def support(self, set: Set, z: Array) -> Array:
        """h(z), or what stands in for it."""

    @abc.abstractmethod
    def finite(self, z: Array) -> Array:
        """z, with what counts as infinite replaced by a constant. It uses selections alone."""

    @abc.abstractmethod
    def _hinge(self, z: Array, of_pair: bool) -> Array: ...

    def hinge(self, a: Array, b: Array | None = None) -> Array:
        """max(a - b, 0). Equal arguments share one multiplier, so that kinks can cancel."""
        if (key := (id(a), id(b))) not in self._hinges:
            z = jnp.asarray(a if b is None else a - b)
            self._hinges[key] = self._hinge(z, b is not None), (a, b)
        return self._hinges[key][0]


class Rewrite(NamedTuple):
    """The node's first output is `function(kinks, *operands)`.

    The two tests take the operands too, with zeros for those that vary.
    """

    operands: list[Value]
    function: Callable[..., Array]
    curve: Curve = Curve()  # of the output, as a function of the arguments
    linear: bool = True  # in its operands and its kinks
    at_zero: bool = False  # the kink is where the operands that vary are 0
    kinked: bool = True  # the function calls `kinks`
    arguments: list[Value] | None = None  # if some operands are only a fallback, the others
    curved_if: Callable[..., Any] | None = None  # the data must pass it for `curve` to hold
    smooth_if: Callable[..., Any] | None = None  # and this one, or else a kink is hidden

    def __call__(self, kinks: Kinks, operands: list[Any], aval: Any) -> Array:
        """The output, with the shape and the dtype of `aval`."""
        output = self.function(kinks, *operands)
        # An untouched array keeps its identity, by which hinges know their twins.
        same = (output.shape, output.dtype) == (aval.shape, aval.dtype)
        return output if same else jnp.broadcast_to(output, aval.shape).astype(aval.dtype)


Rule = Callable[[Node], Rewrite | None]
RULES: dict[str, list[Rule]] = {}


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        for name in names:
            RULES.setdefault(name, []).append(rule)
        return rule

    return register


def rewrite(node: Node) -> Rewrite | None:
    if not (node.outputs[0].real and node.outputs[0].aval.size):
        return None
    return next(filter(None, (rule(node) for rule in RULES.get(node.name, ()))), None)


def _same_as(value: Value) -> Rewrite:
    return Rewrite([value], lambda _, a: a, IDENTITY, kinked=False)


def _unsigned(value: Value) -> tuple[Value, bool]:
    """The value without a leading minus, and whether it had one."""
    node = value.made_by("neg")
    return (node.inputs[0], True) if node else (value, False)


def _larger(kinks: Kinks, a: Array, b: Array, sign: int = 1) -> Array:
    """max(a, b), or the minimum for a negative sign, with the rounding of the winner alone."""
    hinge, z = kinks.hinge(a, b), kinks.finite(a - b)
    high, low = (a, b) if sign > 0 else (b, a)
    return jnp.where(z > 0, high + sign * (hinge - z), low + sign * hinge)


def _extreme_of(a: Value, b: Value, sign: int) -> Rewrite:
    return Rewrite([a, b], lambda kinks, a, b: _larger(kinks, a, b, sign), Curve(sign, RISES))


@_rule("abs")
def _absolute(node: Node) -> Rewrite | None:
    def modulus(kinks: Kinks, z: Array) -> Array:
        return kinks.support(Ball(), jnp.stack([z.real, z.imag]))

    (z,) = node.inputs
    if softmax.is_size_of_sum(node):
        return _same_as(z)
    if not z.real:
        return Rewrite([z], modulus, NORM)
    return Rewrite([_unsigned(z)[0]], lambda kinks, z: 2 * kinks.hinge(z) - z, NORM, at_zero=True)


@_rule("max", "min")
def _pair(node: Node) -> Rewrite | None:
    sign, (a, b) = 1 if node.name == "max" else -1, node.inputs
    if not a.varies:
        a, b = b, a
    if b.number() != 0 or a.shape != node.outputs[0].shape:
        return _extreme_of(a, b, sign)
    if sign > 0 and ranks.is_norm(a):  # as `norm` spells them
        return _same_as(a)
    z, negated = _unsigned(a)

    def function(kinks: Kinks, z: Array) -> Array:
        hinge = kinks.hinge(z)
        return sign * (hinge if negated == (sign < 0) else hinge - kinks.finite(z))

    return Rewrite([z], function, Curve(sign, -1 if negated else 1, sign), at_zero=True)


@_rule("clamp")
def _clamp(node: Node) -> Rewrite | None:
    return Rewrite(
        node.inputs, lambda kinks, low, z, high: _larger(kinks, _larger(kinks, z, low), high, -1)
    )


def _multiple(value: Value, z: Value) -> tuple[list[Value], Callable[..., Any]] | None:
    """The constants c, and their function, such that value = c z."""
    if value is z or value.number() == 0:
        return [], lambda: float(value is z)
    node = value.made_by("neg", "mul")
    if node is None:
        return None
    first, *others = sorted(node.inputs, key=lambda operand: not operand.varies)
    inner = None if any(other.varies for other in others) else _multiple(first, z)
    if inner is None:
        return None
    if not others:
        return inner[0], lambda *constants: -inner[1](*constants)
    return [*others, *inner[0]], lambda factor, *constants: factor * inner[1](*constants)


@_rule("select_n")
def _where(node: Node) -> Rewrite | None:
    """`where(a > b, a, b)`, and `where(z > 0, c z, d z)` as in a leaky relu or a pinball loss."""
    comparison = node.inputs[0].made_by("gt", "ge", "lt", "le")
    if comparison is None or not comparison.varies or len(node.inputs) != 3:
        return None
    (a, b), (below, above) = comparison.inputs, node.inputs[1:]
    if (comparison.name in ("lt", "le")) != (not a.varies):
        below, above = above, below
    if not a.varies:
        a, b = b, a
    if b.number() != 0:
        cases = [above.unbroadcast(), below.unbroadcast()]
        if {*cases} != {a.unbroadcast(), b.unbroadcast()}:
            return None
        return _extreme_of(a, b, 1 if cases[0] is a.unbroadcast() else -1)
    left, right = _multiple(below, a), _multiple(above, a)
    if left is None or right is None or a.shape != node.outputs[0].shape:
        return None

    def slopes(*constants: Array) -> tuple[Array, Array]:
        return left[1](*constants[: len(left[0])]), right[1](*constants[len(left[0]) :])

    def function(kinks: Kinks, z: Array, *constants: Array) -> Array:
        low, high = slopes(*constants)
        return low * z + (high - low) * kinks.hinge(z)

    def steepens(_: Array, *constants: Array) -> Array:
        return jnp.less_equal(*slopes(*constants)).all()

    operands = [a, *left[0], *right[0]]
    return Rewrite(operands, function, Curve(CONVEX), at_zero=True, curved_if=steepens)


def _candidates(value: Value, side: int) -> Rewrite | None:
    """The entries of a value that may be its largest or least, if sorted ones can be left out."""
    if (node := value.node) is None or not (value.varies and value.real):
        return None
    if found := ranks.end(value, side):

        def extreme(kinks: Kinks, source: Array) -> Array:
            set, z, weight = found.read(source)
            return (weight * kinks.support(set, z)).ravel()

        return Rewrite([found.source], extreme)
    signs = {"neg": [-1], "sub": [1, -1]}.get(node.name, [1] * len(node.inputs))
    shifts = node.name in ("add", "sub") and any(
        a.unbroadcast().aval.size == 1 for a in node.inputs
    )
    joins = node.name in ("concatenate", "reshape", "squeeze", "convert_element_type", "neg")
    if not (shifts or joins):
        return None
    inner = [_candidates(a, sign * side) for a, sign in zip(node.inputs, signs, strict=True)]
    if not any(inner):
        return None
    plain = map(Value.unbroadcast, node.inputs) if shifts else node.inputs
    parts = [
        p or Rewrite([a], lambda _, a: jnp.ravel(a)) for p, a in zip(inner, plain, strict=True)
    ]

    def function(kinks: Kinks, *operands: Array) -> Array:
        given = iter(operands)
        found = [part.function(kinks, *(next(given) for _ in part.operands)) for part in parts]
        found = [sign * a.astype(value.aval.dtype) for a, sign in zip(found, signs, strict=True)]
        return found[0] + found[1] if shifts else jnp.concatenate(found)

    return Rewrite([operand for part in parts for operand in part.operands], function)


@_rule("reduce_max", "reduce_min")
def _largest_beside_sorted(node: Node) -> Rewrite | None:
    """The largest of several things, some of them sorted, as in the violation of constraints."""
    side, (operand,) = 1 if node.name == "reduce_max" else -1, node.inputs
    if node.outputs[0].shape or ranks.end(operand, side):
        return None
    if (inner := _candidates(operand, side)) is None:
        return None

    def function(kinks: Kinks, *operands: Array) -> Array:
        z = inner.function(kinks, *operands)
        return z[0] if len(z) == 1 else side * kinks.support(Simplex(), side * z)

    return Rewrite(inner.operands, function)


@_rule("reduce_max", "reduce_min", "reduce_sum", "slice")
def _largest(node: Node) -> Rewrite | None:
    """The sum of the largest or the least entries, eigenvalues or singular values."""
    found = ranks.extreme(node)
    if found is None:
        return None

    def function(kinks: Kinks, source: Array) -> Array:
        set, z, weight = found.read(source)
        total = weight * kinks.support(set, z)
        if node.name == "slice":
            return total.reshape(node.outputs[0].shape)
        total = jnp.expand_dims(total, found.axes)
        if total.size == node.outputs[0].aval.size:
            return total.reshape(node.outputs[0].shape)
        # The reduction also runs over several spectra, or several sorted rows.
        axes = tuple(node.params["axes"])
        if node.name == "reduce_sum":
            return total.sum(axes)
        side = 1 if node.name == "reduce_max" else -1
        return side * kinks.support(Simplex(), ranks.gathered(side * total, axes))

    # The least of several largest entries, say, is neither convex nor concave.
    mixed = node.row.curve.curvature == -found.bend and found.ordered.source is not node.inputs[0]
    return Rewrite([found.source], function, Curve() if mixed else found.curve)


@_rule("reduce_sum", "dot_general")
def _weighted_ranks(node: Node) -> Rewrite | None:
    """Sorted entries with weights, as in SLOPE or Gini's mean difference.

    The weights are data. So they are split into a monotone part and a rest, which is mostly 0.
    """
    found = ranks.weighted(node)
    if found is None:
        return None

    def function(kinks: Kinks, source: Array, *constants: Array) -> Array:
        z, weights = found.read(source, *constants)
        # Unless the entries are sizes, a weight that all of them share makes no kink.
        shared = jnp.zeros_like(weights[-1]) if found.sizes else weights[-1]
        weights -= shared[None]
        drops = -jnp.diff(lax.stop_gradient(weights), axis=0, append=0 * shared[None])
        side = jnp.where(drops.sum(0) < 0, -1, 1).astype(z.dtype)
        rest = lax.cumsum(jnp.maximum(-side[None] * lax.stop_gradient(drops), 0), reverse=True)

        def support(weights: Array, empty: float) -> Array:
            scale = lax.stop_gradient(weights[0])
            unit = jnp.where(scale > 0, scale, 1)
            value = kinks.support(Permutahedron(weights / unit[None], found.sizes), z)
            return jnp.where(scale > 0, scale, empty) * value

        # Weights of 0 still have a derivative, which the first part carries.
        kinked = support(side[None] * weights + rest, 1) - support(rest, 0)
        return (side * kinked + shared * z.sum(0)).sum()

    return Rewrite([found.source, *found.chain.constants], function, at_zero=found.sizes)


@_rule("sqrt", "pow")
def _norm(node: Node) -> Rewrite | None:
    if node.name == "pow" and node.inputs[1].number() != 0.5:
        return None
    total = node.inputs[0]
    if (parts := squares.components(total)) is not None:
        return _root_of_form(total, parts) if parts.factored else _root_of_squares(parts)
    if (pooled := squares.segments(total)) is None:
        return None
    terms, scatter = pooled

    def function(kinks: Kinks, zeros: Array, segments: Array, *operands: Array) -> Array:
        z = terms.stack(*operands)
        return kinks.support(Balls(lambda each: scatter(zeros, segments, each)[0], z[0]), z)

    operands = [*scatter.inputs[:2], *terms.operands]
    return Rewrite(
        operands, function, NORM, at_zero=True, curved_if=lambda *a: terms.are_real(*a[2:])
    )


def _root_of_squares(parts: squares.Components) -> Rewrite:
    def function(kinks: Kinks, *operands: Array) -> Array:
        return kinks.support(Ball(), parts.stack(*operands))

    return Rewrite(parts.operands, function, NORM, at_zero=True, curved_if=parts.are_real)


def _root_of_form(total: Value, parts: squares.Components) -> Rewrite:
    """The root is left as it is where a matrix proves indefinite."""

    def function(kinks: Kinks, total: Array, *operands: Array) -> Array:
        z = parts.stack(*operands)
        plain = jnp.isnan(z).any(0)
        length = kinks.support(Ball(), jnp.where(plain[None], 0, z))
        return jnp.where(plain, jnp.sqrt(jnp.where(plain, total, 1)), length)

    return Rewrite(
        [total, *parts.operands],
        function,
        Curve(CONVEX, sign=1),
        at_zero=True,
        arguments=parts.operands,
        curved_if=lambda _, *operands: parts.are_real(*operands),
    )


@_rule("hypot")
def _hypot(node: Node) -> Rewrite | None:
    def function(kinks: Kinks, *sides: Array) -> Array:
        z = jnp.stack(jnp.broadcast_arrays(*sides), dtype=node.outputs[0].aval.dtype)
        return kinks.support(Ball(), z)

    return Rewrite(node.inputs, function, NORM, at_zero=True)


@_rule("square", "integer_pow", "mul", "pow")
def _squared_norm(node: Node) -> Rewrite | None:
    """The square of a norm has no kink."""
    base = squares.base(node)
    root = None if base is None else base.made_by("sqrt")
    if root is None or squares.components(root.inputs[0]) is None:
        return None
    return _same_as(root.inputs[0])


@_rule("pow")
def _varying_power(node: Node) -> Rewrite | None:
    """|z| ** e has a kink where e is 1. What stands in for |z| may be a little below 0."""
    if not (node.inputs[1].varies and node.inputs[0].made_by("abs")):
        return None

    def function(_: Kinks, size: Array, power: Array) -> Array:
        return size * jnp.where(size == 0, 1, jnp.abs(size)) ** (power - 1)

    return Rewrite(node.inputs, function, linear=False, kinked=False)
