import gc
import os
from importlib.metadata import version

# Compilation is most of the suite's time. Tests of what the optimizer can break ask for it back
# with `optimized`. The older code generator, where it still exists, is twice as quick.
FLAGS = " --xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + FLAGS
# Idle BLAS threads spin, which starves the other worker.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes so many objects that the collector would run all the time.
gc.set_threshold(100_000)

import jax  # noqa: E402
import pytest  # noqa: E402

from jaxbundle._derivatives import rule  # noqa: E402
from jaxbundle._run import driver  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """A process runs out of memory maps long before it could hold those of the whole suite."""
    yield
    jax.clear_caches()


def strictly(fun):
    def wrapped(*args):
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            return fun(*args)

    return wrapped


# In every test, methods and derivatives may promote neither dtypes nor ranks. The test itself may.
driver.advance, rule._tangent = strictly(driver.advance), strictly(rule._tangent)
