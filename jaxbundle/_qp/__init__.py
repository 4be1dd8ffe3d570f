"""The quadratic program over a product of simplices. It knows nothing of bundles."""

from .active_set import Solution, advance, minimize, reopened, start
from .factor import AnyFactor
from .program import Groups, Program
from .vectors import Gram, Rows, Vectors, Whitened

__all__ = [
    "AnyFactor",
    "Gram",
    "Groups",
    "Program",
    "Rows",
    "Solution",
    "Vectors",
    "Whitened",
    "advance",
    "minimize",
    "reopened",
    "start",
]
