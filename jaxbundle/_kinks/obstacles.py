"""What makes a function unreadable. Each check raises `Unreadable`, with the reason."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from .._core import compat, memory, operations, sharding
from .._oracle import interpreter
from . import curvature
from .graph import Node, Unreadable

# Effects that change no value: printing, `checkify`, and the use of a named axis.
_HARMLESS = ("Debug", "ErrorEffect", "NamedAxis")


# What to write in place of an operation that hides a kink, or that cannot be expanded.
_ADVICE = {
    "while": "Write it as a scan, or as a fori_loop with fixed limits.",
    "custom_vjp_call custom_jvp_call": "Call the plain function, without a derivative rule.",
    "pure_callback io_callback": "Write that code with jax.numpy.",
    "cond": "Write jnp.maximum, jnp.minimum or jnp.abs.",
    "lt le gt ge eq ne is_finite": (
        "Write a kink with jnp.maximum, jnp.minimum or jnp.abs, an entropy with "
        "jax.scipy.special.entr or xlogy, and a limit on x in bounds."
    ),
    "argmax argmin": "Write z.max() for z[z.argmax()], and likewise z.min().",
    "sign bitcast_convert_type": "Write jnp.abs(z) for z times its sign.",
    "convert_element_type floor ceil round rem _interp": (
        "Write a convex function that is linear between knots as the jnp.max of its lines."
    ),
    "sort top_k": (
        "Write the sum of the k largest as lax.top_k(z, k)[0].sum(). "
        "A median is not convex; to fit one, minimize a sum of jnp.abs."
    ),
    "eigh svd eig": "Use only the largest or least values of eigvalsh or svd, or a sum of those.",
    "cummax cummin reduce_window_max reduce_window_min scatter-max scatter-min reduce": (
        "Arrange the entries in rows, and write z.max(axis) or z.min(axis)."
    ),
}
_ANY = "Write it with smooth operations, abs, maximum, minimum, max, min and norms."


class Failure(Unreadable):
    """An error that arose while a method expanded the function, and that nobody foresaw."""


@contextlib.contextmanager
def as_failure() -> Iterator[None]:
    """Raise any error of tracing as a `Failure`, after which another method can still be tried."""
    try:
        yield
    except Unreadable:
        raise
    except memory.TooLargeError as error:
        raise Unreadable(str(error).removesuffix(".")) from error
    except (ArithmeticError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise Failure(f"tracing it raised {type(error).__name__}: {error}") from error


def _advice(*names: str) -> str:
    """The advice for the first of these operations or functions that has any."""
    found = (text for name in names for key, text in _ADVICE.items() if name in key.split())
    return next(found, _ANY)


def hidden_kink(node: Node) -> Unreadable:
    """The reason to give for a node that may hide a kink."""
    if node.row.kind is operations.Kind.COMPARISON:
        what = "compares x with something, and that branch"
    elif node.name == "custom_jvp_call":
        what = "passes x through a custom_jvp, which"
    elif node.name == "convert_element_type":
        what = "turns x into an integer, which"
    else:
        what = f"passes x through {node.name}, which"
    functions = (compat.params(caller).get("name", "") for caller in node.callers)
    return Unreadable(f"it {what} may hide a kink or a jump", node, _advice(*functions, node.name))


def check_state(jaxpr: Any) -> None:
    """The reader follows the flow of values, and would miss what passes through memory."""
    for equation in compat.equations(jaxpr):
        atoms = (*equation.invars, *equation.outvars)
        if not all(isinstance(atom.aval, jax.core.ShapedArray) for atom in atoms):
            reason = f"it calls {compat.name(equation)} on a ref, or on another non-array"
            raise Unreadable(reason, Node("", equation, [], [], ()), "Use arrays and .at[].set.")


def check_effects(node: Node) -> None:
    """The method runs a node that the value needs more often than the oracle does."""
    if node.name == "scan" and node.varies:  # its body is read
        return
    for effect in node.equation.effects:
        if not any(word in type(effect).__name__ for word in _HARMLESS):
            reason = f"its value depends on {node.name}, which has a side effect"
            raise Unreadable(reason, node, "Compute that before the solve, and pass it in args.")


def check_devices(node: Node) -> None:
    """Inside a `shard_map`, each device must be able to run the node by itself, without types."""
    if "axis_name" in node.params or node.name.startswith(("psum", "pmax", "pmin")):
        raise Unreadable(f"it calls {node.name} across a shard_map around the solve", node)
    rebuilt = node.name in ("logaddexp", "hypot") or (node.name == "scan" and node.varies)
    if any(compat.inner(node.equation)) and not rebuilt and sharding.varying(node.equation.outvars):
        raise Unreadable(f"it has a {node.name} inside a shard_map around the solve", node)


def check_known(node: Node) -> None:
    """Look for the obstacles that the table of operations lists."""
    inside = (e for jaxpr in compat.inner(node.equation) for e in compat.equations(jaxpr))
    for equation in (node.equation, *inside):
        if obstacle := operations.row(name := compat.name(equation)).obstacle:
            raise Unreadable(f"it passes x through {obstacle}", node, _advice(name))


def check_second_derivative(node: Node) -> None:
    """No list of operations could be complete, so JAX is asked for a product with the Hessian."""
    places = [k for k, value in enumerate(node.inputs) if value.varies and value.inexact]
    if not places or curvature.of(node) is not None or curvature.is_bilinear(node):
        return
    plain = node.row.fusible and node.row.smooth
    if plain or not any(value.inexact for value in node.outputs):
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
        reason = f"JAX has no second derivative of {node.name}"
        raise Unreadable(reason, node, _advice(node.name)) from error
