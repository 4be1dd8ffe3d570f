"""The default device and the host, and the way from one device to another."""

import contextlib
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def chosen() -> Any:
    """The value of `jax.default_device`: a device, the name of a platform, or None."""
    flags: Any = jax.config
    return flags.jax_default_device


def default() -> Any:
    """The device on which JAX now computes with arrays that are committed to none."""
    device = chosen()
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


def is_cpu() -> bool:
    """Whether the default device is a CPU."""
    return default().platform == "cpu"


def host() -> Any:
    """The first CPU; None if JAX was started without one, as under JAX_PLATFORMS=cuda."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def as_default(device: Any) -> contextlib.AbstractContextManager[Any]:
    """`jax.default_device`, unless that changes nothing. JAX would still trace everything anew."""
    return contextlib.nullcontext() if device in (None, default()) else jax.default_device(device)


def of(array: Any) -> Any:
    """The device of an array that has only one."""
    (device,) = array.sharding.device_set
    return device


def moved(tree: T, device: Any) -> T:
    """The tree with its JAX arrays on the device. They are not committed to it."""

    def move(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or (of(leaf) == device and not leaf.committed):
            return leaf
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            bits = move(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf))
        # Only an array from NumPy arrives without a commitment.
        return jax.device_put(jax.device_get(leaf))

    with as_default(device), jax.transfer_guard("allow"):
        return jax.tree.map(move, tree)
