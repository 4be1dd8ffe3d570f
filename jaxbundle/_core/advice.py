"""What to write instead, added to the errors that common mistakes raise in a user's function."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.errors import ConcretizationTypeError, TracerArrayConversionError

_NUMPY = (
    "{name} is traced by JAX, so it cannot hand x to NumPy, SciPy or pandas. Write jnp.abs for "
    "np.abs, and so on, and make arrays of the data that it multiplies."
)
_HOST = " To keep such code, return (value, subgradient) and pass oracle(fun, host=True)."
_PYTHON = (
    "{name} is traced by JAX, so Python cannot look at x. Write jnp.maximum(a, b) or jnp.max(v) "
    "for the built-in max, likewise for min, jnp.where for if, and jnp for math."
)


def called(
    fun: Callable[..., Any], x: Any, args: tuple[Any, ...], name: str = "fun", traced: bool = True
) -> Any:
    """`fun(x, *args)`. An error keeps its type, and gets advice from the innermost such call."""
    try:
        return fun(x, *args)
    except TypeError as error:
        if len(args) == 1 and isinstance(args[0], list) and not _takes_one_argument(fun):
            lines = [f"args is a list, which {name} gets as one argument. Write args=tuple(args)."]
        else:
            lines = [*_on_tracing(error, args, name)] if traced else []
        if lines and not hasattr(error, "advised"):
            error.args = ("\n\n".join([str(error), *lines]),)
            vars(error)["advised"] = True
        raise


def _on_tracing(error: TypeError, args: tuple[Any, ...], name: str) -> Iterator[str]:
    converted = isinstance(error, TracerArrayConversionError)
    for path, leaf in jax.tree.leaves_with_path(args):
        kind, where = type(leaf).__name__, f"args{jax.tree_util.keystr(path)}"
        if hasattr(leaf, "to_numpy") and (converted or kind in str(error)):
            passed = f"{where}.to_numpy()"
            yield f"{where} is a {kind}, which JAX cannot compute with. Pass {passed} in its place."
    if converted:
        yield _NUMPY.format(name=name) + (_HOST if name == "fun" else "")
    elif isinstance(error, ConcretizationTypeError):
        yield _PYTHON.format(name=name)


def _takes_one_argument(fun: Any) -> bool:
    """Beside x. The signature that counts is that of the function inside an oracle."""
    try:
        inspect.signature(getattr(fun, "fn", fun)).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True
