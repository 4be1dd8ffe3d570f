"""The entry for finite minimax problems."""

from collections.abc import Callable
from typing import Any

from ._methods.minimax import Minimax
from ._minimize import minimize
from ._oracle.supplied import Supplied
from ._result import Result


def minimax(pieces: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> Result:
    """Minimize the largest entry of the smooth array `pieces(x, *args)`.

    Each step minimizes the largest of the linearized pieces plus a quasi-Newton model of the
    Lagrangian's curvature. Seeing every piece, it needs far fewer calls than `minimize` does on
    their maximum. One call evaluates the pieces and their Jacobian.

    Args:
        pieces: Returns an array of any shape, or `(array, aux)` with `has_aux`. An entry of minus
            infinity is ignored.
        x0: The start, as for `minimize`.
        args: Further arguments of `pieces`.
        **options: The keywords of `minimize`, except `method`, `recover_primal` and nonlinear
            constraints. `convex` promises that every piece is convex.

    Returns:
        A `Result` whose `fun` is the largest piece at `x`.
    """
    if "method" in options:
        raise TypeError("minimax takes no method; to choose one, minimize the maximum")
    if isinstance(pieces, Supplied) or not callable(pieces):
        raise TypeError("pieces must be a JAX function that returns an array")
    return minimize(pieces, x0, args, method=Minimax(), **options)
