"""Derivatives of a solve, from the final bundle.

Each active cut stands for one smooth piece of f. The optimal value moves as the multiplier-weighted
mean of the pieces does. The minimizer moves so that the pieces stay equal and their weighted
gradients stay in balance.
"""

from .guards import first_order_only, is_differentiated, vouched
from .rule import attach

__all__ = ["attach", "first_order_only", "is_differentiated", "vouched"]
