"""The entry: check the arguments, trace the functions, and launch the solve."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from . import _constraints
from ._core import bounds as boxes
from ._core import compat, devices
from ._core.variables import Layout, as_arrays
from ._methods.parts.base import Method, check_choice, check_count, check_real
from ._result import Result
from ._run import choice, explanation, relay
from ._run.call import Call, read
from ._run.plan import Inputs, Plan, source


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Method | None = None,
    convex: bool = False,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | Array | None = None,
    max_evals: int | None = None,
    has_aux: bool = False,
    recover_primal: bool = False,
    sum_terms: bool = False,
    history: bool | str = False,
    progress: bool = False,
    resume: dict[str, Any] | None = None,
    smoothing: float | Array | None = None,
) -> Result:
    """Minimize a function with kinks. The solve works under `jit`, `vmap` and `grad`.

    Args:
        fun: `fun(x, *args)` returns a scalar, or `(scalar, aux)` with `has_aux`. It may close
            over traced values. Or an oracle made by `oracle`.
        x0: A pytree of arrays or numbers; a list or tuple of plain numbers is one vector.
        args: Arrays and Python floats are traced. Anything else is static.
        method: A method object. The default is `InteriorPoint()` for a convex function of moderate
            size whose kinks can be read, `SemismoothNewton()` for others from 64 variables on, and
            else `ProximalBundle()`. With `resume` it is the one that saved the state.
        convex: The promise that `fun` is convex. It buys fewer calls and a global certificate.
            Without it the solver finds a stationary point.
        bounds: `(lower, upper)`, each None, a scalar or like x0; or one of SciPy's forms.
            `fun` is never called outside them.
        constraints: One or several of `LinearConstraint` and `NonlinearConstraint`.
        tol: The relative accuracy aimed at in the value: 1e-7 in float64, 1e-5 in float32.
        max_evals: The cap on oracle calls: 2000 + 200 n for n variables, and at most 50,000.
        has_aux: `fun` returns `(value, aux)`.
        recover_primal: Average the aux outputs with the final multipliers into `Result.primal`.
        sum_terms: `fun` returns a vector, whose sum is minimized with a model for each term. The
            subgradients of an oracle, and the aux outputs to recover, have a row for each term.
            `convex` then promises that each term is convex.
        history: True records the value at each call; "path" adds points and subgradients.
        progress: Show a tqdm bar.
        resume: The `state` of an earlier result on the same function and arguments.
        smoothing: A positive number, which changes only the derivatives of `x`, `aux` and the
            multipliers. They become those of the central path's point at which each slack times
            its multiplier is this number, so a linear program has a useful gradient. It needs
            `InteriorPoint`.

    Returns:
        A `Result`. What depends on values is reported by its `status`, and never raised.

    >>> import jax.numpy as jnp
    >>> result = minimize(lambda x: jnp.abs(x - 3).sum(), [0, 0], convex=True)
    >>> bool(result.success), result.x.round(3).tolist()
    (True, [3.0, 3.0])
    """
    call, free, limit = _checked_call(**locals())
    with compat.settings(), devices.as_default(call.place.device):
        resume = call.place.brought(resume)
        legs, _, sparse = choice.choose(call, source(call.objective.traced), free, resume)
        result = relay.run(call.held(sparse), legs, limit, resume, bool(progress))
    result = call.place.returned(result, x0)
    if (found := result.multipliers) is None:
        return result
    ordered = _constraints.in_order(constraints, found.constraints)
    return dataclasses.replace(result, multipliers=found._replace(constraints=ordered))


def explain(fun: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> str:
    """Say how `minimize` would treat this problem, without solving it.

    The text gives the sizes, the kinks that were found, whether `fun` is shown to be convex, the
    device, and the methods in order. For each better method that is passed over it says why, where
    in your code, and what to write instead. It is for people to read, and its wording may change.

    Args:
        fun: The function, as for `minimize`.
        x0: The start, as for `minimize`.
        args: Further arguments of `fun`.
        **options: Any keywords of `minimize`.

    >>> import jax.numpy as jnp
    >>> "InteriorPoint" in explain(lambda x: jnp.abs(x - 3).sum(), [0, 0], convex=True)
    True
    """
    arguments = inspect.signature(minimize).bind(fun, x0, args, **options)
    arguments.apply_defaults()
    call, free, _ = _checked_call(**arguments.arguments)
    with compat.settings(), devices.as_default(call.place.device):
        return explanation.of(call, free, options.get("resume"))


def _checked_call(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    *,
    method: Method | None,
    convex: bool,
    bounds: Any,
    constraints: Any,
    tol: float | Array | None,
    max_evals: int | None,
    has_aux: bool,
    recover_primal: bool,
    sum_terms: bool,
    history: bool | str,
    progress: bool,
    resume: dict[str, Any] | None,
    smoothing: float | Array | None,
) -> tuple[Call, bool, int]:
    """The traced call, whether the default is free to choose the method, and the cap on calls."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, not a {type(fun).__name__}")
    for name, flag in [
        ("convex", convex),
        ("has_aux", has_aux),
        ("recover_primal", recover_primal),
        ("sum_terms", sum_terms),
        ("progress", progress),
    ]:
        check_flag(name, flag)
    check_choice("history", history, (False, True, "path"))
    check_count("max_evals", max_evals, 1)
    if recover_primal and not has_aux:
        raise ValueError("recover_primal averages the aux outputs of fun, so it needs has_aux=True")

    x0 = as_arrays(x0)
    layout = Layout.of(x0)
    sides = boxes.as_sides(bounds, layout)
    linear, nonlinear = _constraints.split(constraints, layout)
    method, free = choice.resolved(checked_method(method), resume)
    checked_method(
        method,
        bounds=sides is not None,
        constraints=bool(linear or nonlinear),
        recover_primal=recover_primal,
        sum_terms=sum_terms,
    )
    method._check_bounds(sides)
    limit = min(2000 + 200 * layout.size, 50_000) if max_evals is None else int(max_evals)
    limit = min(limit, np.iinfo(np.int32).max)
    plan = Plan(
        layout=layout,
        method=method,
        convex=bool(convex),
        history=history,
        history_length=limit if history else 0,
        eps=layout.eps,
    )
    call = read(
        fun,
        args if isinstance(args, tuple) else (args,),
        nonlinear,
        plan,
        Inputs(x0, sides, linear, _positive("tol", tol, 1), {}, _positive("smoothing", smoothing)),
        resumed=resume is not None,
        has_aux=bool(has_aux),
        recover_primal=bool(recover_primal),
        most_groups=method._most_groups(layout.size) if sum_terms else 0,
    )
    return call.placed(resume), free, limit


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")


def checked_method(method: Any, **wanted: bool) -> Method:
    """The method to use, if it can honour every argument that is wanted."""
    method = choice.DEFAULT if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method object such as ProximalBundle(), not {method!r}")
    for name, given in wanted.items():
        if given and name not in method._honours():
            raise ValueError(f"{type(method).__name__} cannot honour {name}")
    return method


def _positive(name: str, value: Any, below: float = math.inf) -> Any:
    """None, a traced scalar, or a float between 0 and this limit."""
    if value is None:
        return None
    if getattr(value, "ndim", 0) != 0:
        raise ValueError(f"{name} must be a scalar, not an array of shape {value.shape}")
    if isinstance(value, jax.core.Tracer):
        return value
    value = value.item() if hasattr(value, "item") else value
    check_real(name, value, below=below)
    return float(value)
