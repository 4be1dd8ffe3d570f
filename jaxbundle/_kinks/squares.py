"""Sums of squares, whose roots are Euclidean norms."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.operations import Kind
from . import forms
from .graph import Node, Unreadable, Value

# Each operation above the squares is one more level of Python's stack, at every evaluation.
_DEEPEST = 100
TOO_DEEP = "it has too long a chain of operations below a kink"
SHALLOWER = "Use arrays in place of a Python loop."


class Components(NamedTuple):
    """The value is the sum of the squares of `stack(*operands)` along its first axis."""

    operands: list[Value]
    stack: Callable[..., Array]
    depth: int = 0
    factored: bool = False  # it holds a quadratic form, whose matrix may prove indefinite

    def are_real(self, *operands: Any) -> Array:
        """Whether no weight is negative and no matrix indefinite."""
        return ~jnp.isnan(self.stack(*operands)).any()

    def then(self, function: Callable[..., Array], *more: Value) -> "Components":
        count = len(more)
        if self.depth > _DEEPEST:
            raise Unreadable(TOO_DEEP, advice=SHALLOWER)
        return _made_of([self], lambda *a: function(self.stack(*a[count:]), *a[:count]), more)


def _made_of(
    parts: Sequence[Components], stack: Callable[..., Array], more: Sequence[Value] = ()
) -> Components:
    operands = [*more, *(operand for part in parts for operand in part.operands)]
    depth = 1 + max((part.depth for part in parts), default=0)
    return Components(operands, stack, depth, any(part.factored for part in parts))


def base(node: Node) -> Value | None:
    """What the node squares, if it does."""
    first, *others = node.inputs
    squares = {
        "square": True,
        "integer_pow": node.params.get("y") == 2,
        "mul": others == [first],
        "pow": [other.number() for other in others] == [2],
    }
    return first if squares.get(node.name) else None


def _stacked(z: Array) -> Array:
    return jnp.stack([z.real, z.imag]) if jnp.iscomplexobj(z) else z[None]


def _square(z: Value) -> Components:
    if (root := z.made_by("sqrt")) and (inner := components(root.inputs[0])):
        return inner
    size = z.made_by("abs")
    return Components(size.inputs if size else [z], _stacked)


def _summed(stack: Array, axes: tuple[int, ...], kept: tuple[int, ...]) -> Array:
    stack = stack.transpose(0, *(1 + axis for axis in (*axes, *kept)))
    return stack.reshape(math.prod(stack.shape[: 1 + len(axes)]), *stack.shape[1 + len(axes) :])


def _widened(stack: Array, shape: tuple[int, ...]) -> Array:
    return jax.vmap(lambda part: jnp.broadcast_to(part, shape))(stack)


def _joined(shape: tuple[int, ...], *parts: Components) -> Components:
    def stack(*operands: Array) -> Array:
        given = iter(operands)
        stacks = [part.stack(*(next(given) for _ in part.operands)) for part in parts]
        return jnp.concatenate([s if s.shape[1:] == shape else _widened(s, shape) for s in stacks])

    return _made_of(parts, stack)


def _terms(total: Value) -> list[Value]:
    """The terms of a chain of additions in order, however long a Python loop made it."""
    terms, pending = [], [total]
    while pending:
        value = pending.pop()
        if value.varies and (node := value.made_by("add")):
            pending += reversed(node.inputs)
        else:
            terms.append(value)
    return terms


def _scaled(parts: Components, shape: Any, factor: Callable[[Array], Array], by: Value) -> Any:
    def scale(stack: Array, constant: Array) -> Array:
        root = jnp.sqrt(factor(constant).astype(stack.dtype))
        return _widened(stack, shape) * jnp.broadcast_to(root, shape)[None]

    return parts.then(scale, by)


def _masked(parts: Components, shape: Any, mask: Value, wanted: bool) -> Components:
    """No factor of 0 would do: the other case may be NaN, as it is in `jnp.std`."""

    def keep(stack: Array, mask: Array) -> Array:
        return jnp.where(jnp.broadcast_to(mask == wanted, shape)[None], _widened(stack, shape), 0)

    return parts.then(keep, mask)


def components(value: Value) -> Components | None:
    """A negative weight or constant makes them NaN, which stalls the method at once."""
    node, shape = value.node, value.shape
    if not value.varies:
        return Components([value], lambda c: jnp.sqrt(jnp.asarray(c, value.aval.dtype))[None])
    if node is None:
        return None
    first, last = node.inputs[0], node.inputs[-1]
    if (z := base(node)) is not None and z.real:
        return _square(z)
    if node.name == "real" and (product := first.made_by("mul")):
        for z, other in (product.inputs, product.inputs[::-1]):
            if (conjugate := other.made_by("conj")) and conjugate.inputs == [z]:
                return _square(z)
    if node.name == "dot_general" and first is last and first.real:
        (axes, same_axes), (kept, same_kept) = node.params["dimension_numbers"]
        if (axes, kept) == (same_axes, same_kept) and len(axes) + len(kept) == len(first.shape):
            return _square(first).then(lambda stack: _summed(stack, axes, kept))
    if node.name == "dot_general":
        return _weighted(node) if first.varies != last.varies else _factored(node)
    if node.name in ("concatenate", "stack"):
        return _side_by_side(node)
    if node.name == "mul" and not first.varies:
        first, last = last, first
    if node.name == "select_n" and not first.varies and len(node.inputs) == 3:
        no, yes = map(components, node.inputs[1:])
        if no is None or yes is None:
            return None
        return _joined(shape, _masked(no, shape, first, False), _masked(yes, shape, first, True))
    if node.name == "max" and last.number() == 0:  # which guards a form against its rounding
        return form if (form := components(first)) and form.factored else None
    if node.name == "add":
        terms = [components(term) if term.real else None for term in _terms(value)]
        return None if None in terms else _joined(shape, *filter(None, terms))
    moves = node.row.kind is Kind.REARRANGEMENT or (node.name == "pad" and last.number() == 0)
    moves |= node.name == "gather" and not last.varies
    if not moves and node.name not in ("mul", "div", "reduce_sum", "convert_element_type"):
        return None
    if not first.real or (inner := components(first)) is None:
        return _factored(node)
    if node.name in ("mul", "div"):
        factor: Any = jnp.asarray if node.name == "mul" else jnp.reciprocal
        return None if last.varies else _scaled(inner, shape, factor, last)
    if node.name == "reduce_sum":
        axes = node.params["axes"]
        kept = tuple(axis for axis in range(len(first.shape)) if axis not in axes)
        return inner.then(lambda stack: _summed(stack, axes, kept))
    return inner.then(
        lambda stack, *more: jax.vmap(lambda part: node(part, *more)[0])(stack), *node.inputs[1:]
    )


def _factored(node: Node) -> Components | None:
    form = forms.form(node)
    return None if form is None else Components(form.operands, form.stack, factored=True)


def _weighted(node: Node) -> Components | None:
    """A constant matrix times a vector of squares, as for groups that overlap."""
    side = int(node.inputs[1].varies)
    vector, matrix = node.inputs[side], node.inputs[1 - side]
    axes = node.params["dimension_numbers"][0][1 - side]
    if len(vector.shape) != 1 or len(axes) != 1 or (inner := components(vector)) is None:
        return None

    def weigh(stack: Array, weights: Array) -> Array:
        roots = jnp.sqrt(jnp.moveaxis(weights, axes[0], 0).astype(stack.dtype))
        terms = jnp.expand_dims(stack, range(2, 1 + roots.ndim)) * roots[None]
        return terms.reshape(-1, *roots.shape[1:])

    return inner.then(weigh, matrix)


def _side_by_side(node: Node) -> Components | None:
    parts = [part for part in map(components, node.inputs) if part is not None]

    def stack(*operands: Array) -> Array:
        given = iter(operands)
        stacks = [part.stack(*(next(given) for _ in part.operands)) for part in parts]
        most = max(map(len, stacks))
        even = [jnp.pad(s, [(0, most - len(s))] + [(0, 0)] * (s.ndim - 1)) for s in stacks]
        return jax.vmap(lambda *own: node(*own)[0])(*even)

    return _made_of(parts, stack) if len(parts) == len(node.inputs) else None


def segments(value: Value) -> tuple[Components, Node] | None:
    """Squares that a scatter sums by segments, as `segment_sum` does."""
    node = value.made_by("scatter-add")
    if node is None or node.inputs[0].number() != 0 or node.inputs[1].varies:
        return None
    parts = components(node.inputs[2])
    return None if parts is None else (parts, node)
