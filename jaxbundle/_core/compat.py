"""What differs between versions of JAX, or between its flags: the form of traced programs.

Newer versions put some operations into one primitive as Python objects: a checkpoint under
`jax_remat3`, the custom rules under `jax_custom_jvp3` and `jax_custom_vjp3`, and `searchsorted`.
Here they have the names and the inner programs that they have in JAX 0.10.2.
`tests/test_compat.py` pins down what this module relies on.
"""

import contextlib
import functools
import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.api_util import debug_info
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, primitives

from . import products

T = TypeVar("T")

_AS_IT_IS = contextlib.nullcontext()
# In the newest JAX a jaxpr holds its constants, and the closed kind is on its way out.
_CLOSED: Any = getattr(core, "ClosedJaxpr", Jaxpr)
_RENAMED = {"eval_jaxpr": "closed_call"}
_OBJECT = "call_hi_primitive"
# These objects have no derivative of their own, so each is read as a call of what it expands to.
_EXPANDED = ("SearchSorted", "Nonzero", "CheckpointName")
_OBJECTS = {
    "RematTraced": "remat2",
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    **dict.fromkeys(_EXPANDED, "closed_call"),
}
# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# What these packages define at the top of a module holds none of the user's data.
_LIBRARIES = ("jax", "optax")
# A trace does not list the static arguments of a custom rule. Those with these names show in the
# program of the value. Others need not, such as the `tangent_solve` of `custom_root`.
_SHOWN = frozenset(
    "axis keepdims return_sign rtol hermitian series_order k n v complement kl log".split()  # noqa: SIM905
)


@contextlib.contextmanager
def _without(flag: str) -> Iterator[None]:
    """Turn a flag off in this thread. The public `update` would change it for all threads."""
    flags: Any = jax.config
    with flags._value_holders[flag](False) if getattr(flags, flag, False) else _AS_IT_IS:
        yield


def plain_scans() -> contextlib.AbstractContextManager[None]:
    """Under `jax_scan3` a scan carries mutable arrays, and JAX can neither batch nor reverse it."""
    return _without("jax_scan3")


@contextlib.contextmanager
def settings() -> Iterator[None]:
    """A context, or a decorator, with the settings under which every part of a solve is traced.

    A rule that JAX calls later must enter it again.
    """
    with plain_scans(), jax.default_matmul_precision(products.precision()):
        yield


def recomputed(fun: Callable[..., T], *args: Any) -> T:
    """`jax.checkpoint(fun)(*args)`. Under `jax_remat3`, JAX 0.10 could not transpose that."""
    with _without("jax_remat3") if jax.__version_info__ < (0, 12) else _AS_IT_IS:
        return jax.checkpoint(fun)(*args)


def named(value: jax.Array, label: str) -> jax.Array:
    """Like `checkpoint_name`, but the trace has the primitive "name" also under `jax_remat3`."""
    return primitives.name_p.bind(value, name=label)


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | _CLOSED)


def is_closed(value: Any) -> bool:
    return isinstance(value, _CLOSED)


def bare(jaxpr: Any) -> Jaxpr:
    """The equations and variables of a jaxpr, closed or not."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr


def consts(jaxpr: Any) -> Sequence[Any]:
    return getattr(jaxpr, "consts", ())


def opened(closed: Any) -> Jaxpr:
    """The jaxpr with its constants as the first inputs."""
    jaxpr = bare(closed)
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def with_equations(closed: Any, equations: list[JaxprEqn]) -> Any:
    """The closed jaxpr with other equations between the same inputs and outputs."""
    jaxpr = bare(closed).replace(eqns=equations)
    return jaxpr if isinstance(closed, Jaxpr) else _CLOSED(jaxpr, closed.consts)


def name(equation: JaxprEqn) -> str:
    """The name that JAX 0.10.2 gives to the equation's primitive."""
    if not is_object(equation):
        return _RENAMED.get(equation.primitive.name, equation.primitive.name)
    kind = type(equation.params["_prim"])
    if not _is_library(kind.__module__):
        return _OBJECT
    # An expansion is traced apart from the program, where the axes of a mesh are unknown.
    avals: list[Any] = [atom.aval for atom in equation.invars]
    if kind.__name__ in _EXPANDED and not all(aval.sharding.mesh.empty for aval in avals):
        return _OBJECT
    return _OBJECTS.get(kind.__name__, _OBJECT)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def is_object(equation: JaxprEqn) -> bool:
    """Whether a Python object stands for the operation, with rules that run later."""
    return equation.primitive.name == _OBJECT


def params(equation: JaxprEqn) -> dict[str, Any]:
    """The parameters to read. To bind the primitive again, use `equation.params`."""
    return equation.params["_prim"].params if is_object(equation) else equation.params


def called(equation: JaxprEqn) -> Any:
    """The jaxpr that gives the equation's values from its operands, if it is a call; or None."""
    if name(equation) not in _CALLS:
        return None
    if is_object(equation) and name(equation) == "closed_call":
        return _expansion(equation.params["_prim"])
    found = params(equation)
    return found["traced"].jaxpr if "traced" in found else found[_CALLS[name(equation)]]


@functools.lru_cache(256)
def _expansion(operation: Any) -> Any:
    """The jaxpr by which JAX would compute the object's results."""
    types = [*operation.in_avals_flat, *operation.out_avals_flat]
    with jax.enable_x64(any("64" in str(aval.dtype) for aval in types)), settings():
        return jax.make_jaxpr(lambda *operands: operation.expand(*operands))(*operation.in_avals)


def inner(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The jaxprs directly inside the equation."""
    if is_object(equation) and called(equation) is not None:
        return iter([bare(called(equation))])
    return core.jaxprs_in_params(params(equation))


def bind(primitive: Primitive, operands: list[Any], params: dict[str, Any]) -> Sequence[Any]:
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def evaluate(closed: Any, *operands: Any) -> list[Any]:
    return jax.core.eval_jaxpr(bare(closed), consts(closed), *operands)


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are carried.

    JAX's versions store these counts differently, but slices have one axis less in all.
    """
    body = equation.params["jaxpr"]

    def whole(atoms: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.shape for a, b in zip(atoms, inner, strict=True))

    carried = whole(equation.outvars, body.out_avals)
    return whole(equation.invars, body.in_avals) - carried, carried


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Every equation, at any depth."""
    for equation in bare(jaxpr).eqns:
        yield equation
        for nested in inner(equation):
            yield from equations(nested)


def calls(equation: JaxprEqn, function: str, primitive: str = "custom_jvp_call") -> bool:
    """Whether this is the call of that primitive which a function of `jax.nn` or `jnp` makes."""
    if name(equation) != primitive:
        return False
    known = _origins(function, primitive, is_object(equation))
    return _origin(equation) in known and not _is_wrapper(equation)


def _is_wrapper(equation: JaxprEqn) -> bool:
    """Whether this is a user's rule around a function, whose origin it has taken over."""
    inside = (e for e in equations(called(equation)) if name(e) == name(equation))
    return any(_origin(e) == _origin(equation) for e in inside)


def _origin(equation: JaxprEqn) -> str | None:
    return bare(called(equation)).debug_info.func_src_info


@functools.cache
def _origins(function: str, primitive: str, _: bool) -> frozenset[str | None]:
    """The origins of such calls, as a trace of the function itself shows them."""
    unary = hasattr(jax.nn, function)
    fun, example = getattr(jax.nn if unary else jnp, function), jax.ShapeDtypeStruct((), "float32")
    traced = jax.make_jaxpr(lambda a: fun(a) if unary else fun(a, a))(example)
    return frozenset(_origin(e) for e in equations(traced) if name(e) == primitive)


def library_rule(equation: JaxprEqn) -> Any:
    """The rule of a `custom_jvp_call`, if it is one of JAX's or optax's own; or None."""
    function = _library_function(_origin(equation) or "")
    if function is None or _is_wrapper(equation):
        return None
    if is_object(equation):
        held = inspect.getclosurevars(inspect.unwrap(params(equation)["jvp_rule"])).nonlocals
        same = held.get("jvp_fun") is function.jvp
    else:
        same = equation.params["jvp_jaxpr_fun"].debug_info.func_src_info == _source(function.jvp)
    return function.jvp if same else None


@functools.lru_cache(256)
def _library_function(origin: str) -> Any:
    """The `custom_jvp` that a library defines at this origin, unless it hides an argument."""
    spaces = [vars(m) for key, m in list(sys.modules.items()) if m and _is_library(key)]
    home = next((names for names in spaces if f" {names.get('__file__')}:" in origin), {})
    for function in list(home.values()):
        if isinstance(function, jax.custom_jvp) and _source(function.fun) == origin:
            arguments = [*inspect.signature(function.fun).parameters]
            static = {arguments[place] for place in function.nondiff_argnums}
            return function if static <= _SHOWN else None
    return None


@functools.cache
def _source(function: Any) -> str | None:
    """Where a library's function is defined, in the words of a trace."""
    return debug_info("", function, (), {}).func_src_info


def meaning(equation: JaxprEqn) -> dict[str, Any] | None:
    """Parameters that determine the equation's values and derivatives, given its primitive.

    It is None if they also depend on a user's Python code, which runs later.
    """
    kind, found = name(equation), dict(params(equation))
    if kind in ("custom_vjp_call", "custom_vmap_call"):
        return None
    if kind == "custom_jvp_call":
        rule = library_rule(equation)
        return rule and {"jaxpr": called(equation), "rule": rule}
    if kind == "jit":
        del found["name"]
    if not is_object(equation):
        return found
    operation = type(equation.params["_prim"])
    # The policy of a checkpoint decides only what is stored.
    functions = [key for key, value in found.items() if callable(value) and key != "policy"]
    if functions or not _is_library(operation.__module__):
        return None
    return found | {"operation": operation}


def shard_map_options(equation: JaxprEqn) -> dict[str, Any]:
    """The keywords of the `jax.shard_map` that made this equation."""
    found = equation.params
    return {
        "mesh": found["mesh"],
        "in_specs": tuple(found["in_specs"]),
        "out_specs": tuple(found["out_specs"]),
        "axis_names": found.get("newly_manual_axes") or found["manual_axes"],
        "check_vma": found["check_vma"],
    }
