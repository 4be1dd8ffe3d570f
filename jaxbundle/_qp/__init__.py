"""The quadratic program over a simplex. It knows nothing of bundles."""

from .program import Program
from .solve import Solution, solve

__all__ = ["Program", "Solution", "solve"]
