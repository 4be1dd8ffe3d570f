"""What several test files share."""

import jax
import pytest

from benchmarks import data

needs_data = pytest.mark.skipif(not data.available(), reason=data.MISSING)


def optimized(fun):
    """`jax.jit` with the optimization level that users get."""
    return jax.jit(fun, compiler_options={"xla_backend_optimization_level": 3})
