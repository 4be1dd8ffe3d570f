import os

# Compilation is most of the suite's time. Tests of what the optimizer can break ask for it back
# with `optimized`. Idle BLAS threads spin, which starves the other worker.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """A process runs out of memory maps long before it could hold those of the whole suite."""
    yield
    jax.clear_caches()
