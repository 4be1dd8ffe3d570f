"""What makes a function unreadable. Each check raises `Unreadable`, with the reason."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from .._core import compat, sharding
from .._oracle import interpreter
from . import curvature
from .graph import Node, Unreadable

_OBSTACLES = {
    "while": "a while_loop, which has no reverse mode; write it as a scan",
    "custom_vjp_call": "a custom_vjp, which has no forward mode",
    "pure_callback": "a callback, whose inside cannot be traced",
    "io_callback": "a callback, whose inside cannot be traced",
}
# Effects that change no value: printing, `checkify`, and the use of a named axis.
_HARMLESS = ("Debug", "ErrorEffect", "NamedAxis")


@contextlib.contextmanager
def unless_unreadable() -> Iterator[None]:
    """No list could say which functions a method is able to expand, so tracing finds out."""
    try:
        yield
    except Unreadable:
        raise
    except (ArithmeticError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise Unreadable(f"{type(error).__name__}: {error}") from error


def check_state(jaxpr: Any) -> None:
    """The reader follows the flow of values, and would miss what passes through memory."""
    for equation in compat.equations(jaxpr):
        atoms = (*equation.invars, *equation.outvars)
        if not all(isinstance(atom.aval, jax.core.ShapedArray) for atom in atoms):
            raise Unreadable(f"it calls {compat.name(equation)} on a ref, or on another non-array")


def check_effects(node: Node) -> None:
    """The method runs a node that the value needs more often than the oracle does."""
    if node.name == "scan" and node.varies:  # its body is read
        return
    for effect in node.equation.effects:
        if not any(word in type(effect).__name__ for word in _HARMLESS):
            raise Unreadable(f"its value depends on {node.name}, which has a side effect")


def check_devices(node: Node) -> None:
    """Inside a `shard_map`, each device must be able to run the node by itself, without types."""
    if "axis_name" in node.params or node.name.startswith(("psum", "pmax", "pmin")):
        raise Unreadable(f"it calls {node.name} across a shard_map around the solve")
    rebuilt = node.name in ("logaddexp", "hypot") or (node.name == "scan" and node.varies)
    if any(compat.inner(node.equation)) and not rebuilt and sharding.varying(node.equation.outvars):
        raise Unreadable(f"it has a {node.name} inside a shard_map around the solve")


def check_known(node: Node) -> None:
    """The usual obstacles, which deserve advice of their own."""
    inside = (e for jaxpr in compat.inner(node.equation) for e in compat.equations(jaxpr))
    for equation in (node.equation, *inside):
        if (name := compat.name(equation)) in _OBSTACLES:
            raise Unreadable(f"it passes x through {_OBSTACLES[name]}")


def check_second_derivative(node: Node) -> None:
    """No list of operations could be complete, so JAX is asked for a product with the Hessian."""
    places = [k for k, value in enumerate(node.inputs) if value.varies and value.inexact]
    if not places or curvature.of(node) is not None or curvature.is_bilinear(node):
        return
    if not any(value.inexact for value in node.outputs):
        return

    def product(*operands: Any) -> Any:
        def total(moving: list[Any]) -> Any:
            given = dict(zip(places, moving, strict=True))
            inputs = [given.get(k, operand) for k, operand in enumerate(operands)]
            pairs = zip(interpreter.apply(node.equation, inputs), node.outputs, strict=True)
            return sum(jnp.real(a * a).sum().astype(float) for a, out in pairs if out.inexact)

        at = [operands[k] for k in places]
        return jax.jvp(jax.grad(total), (at,), (at,))

    # Types that speak of devices cannot be made up here.
    if not all(value.aval.sharding.mesh.empty for value in node.inputs):
        return
    try:
        with node.equation.ctx.manager:
            jax.make_jaxpr(product)(*(value.aval for value in node.inputs))
    except (NotImplementedError, TypeError, ValueError) as error:
        raise Unreadable(f"JAX has no second derivative of {node.name}") from error
