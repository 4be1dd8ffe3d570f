"""What several test files share."""

import jax
import numpy as np
import pytest

from benchmarks import data

needs_data = pytest.mark.skipif(not data.available(), reason=data.MISSING)


def optimized(fun):
    """`jax.jit` with the optimization level that users get."""
    return jax.jit(fun, compiler_options={"xla_backend_optimization_level": 3})


def relative_error(value, optimum):
    return (np.asarray(value) - optimum) / (1 + np.abs(optimum))
