"""Functions of JAX and optax whose code hides what they are, behind a derivative rule or guards.

If a version of JAX renames one, it counts as a hidden kink, and `tests/test_spellings.py` fails.
"""

from typing import Any

from jax.extend.core import JaxprEqn

from .._core import compat, formulas, operations

# Each of these is one node, under its own name.
_NAMED = ("logaddexp", "xlogy", "xlog1py", "_xlogx", "_rel_entr")
# The code of their values is all there is to these.
_OPENED = ("relu", "relu6", "_logsumexp_impl", "weighted_logsoftmax")


def name(equation: JaxprEqn) -> str:
    """The name of the primitive, or of the library's function that it calls."""
    primitive, function = compat.name(equation), _with_rule(equation)
    if primitive == "jit" and equation.params["name"] == "hypot":
        function = "hypot" if compat.calls(equation, "hypot", "jit") else ""
    named = function in (*_NAMED, "hypot") and formulas.keeps_axes(equation)
    return function if named else primitive


def _with_rule(equation: JaxprEqn) -> str:
    """The name of the library's function that has this derivative rule, or an empty string."""
    if compat.name(equation) != "custom_jvp_call" or not compat.library_rule(equation):
        return ""
    return compat.bare(compat.called(equation)).debug_info.func_name


def opened(equation: JaxprEqn, name: str) -> Any:
    """The jaxpr to read in the place of the equation, or None if it is to be one node.

    Its inputs are the last operands of the equation.
    """
    if (formula := formulas.plain(equation)) is not None:
        return formula
    if platforms := equation.params.get("branches_platforms"):  # which all compute the same
        branches = zip(platforms, equation.params["branches"], strict=True)
        return next((branch for names, branch in branches if names is None), None)
    is_call = operations.row(name).kind is operations.Kind.CALL
    return compat.called(equation) if is_call or _with_rule(equation) in _OPENED else None
