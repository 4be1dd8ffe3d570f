"""What XLA would launch on an H100. It compiles for one without running anything.

That needs the extra `launches`, and JAX_PLATFORMS=cpu on a machine without a GPU.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

_H100 = {
    "cuda_compute_capability": "{ major: 9 }",
    "driver_version": '"13.0.0"',
    "runtime_version": '"12.8.0"',
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# These instructions only name memory.
_VIEWS = {"bitcast", "constant", "get-tuple-element", "parameter", "tuple"}
_OPCODE = re.compile(r" = .*?[)\]}] ([a-z-]+)\(")
_CALLEES = re.compile(r"(?:body|to_apply|_computations?)=(\{[^}]*\}|[^,\s]+)")
_CONDITION = re.compile(r"condition=([^,\s]+)")
_LENGTH = re.compile(r'"known_trip_count":\{"n":"(\d+)"')


class Launches(NamedTuple):
    """The kernels of some code, apart from those in its loops of unknown length."""

    own: int
    loops: list["Launches"]  # one trip of each

    @property
    def inner(self) -> list[int]:
        """Those of a trip of each loop, at any depth."""
        return [count for loop in self.loops for count in (loop.own, *loop.inner)]


def compiled(fun: Callable[..., Any], *args: Any) -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    description = (
        f'gpu_device_info {{ {fields} }} platform_name: "CUDA" '
        'device_description_str: "NVIDIA H100" dnn_version_info { major: 9 minor: 10 }'
    )
    jax.devices()  # which loads the plugin
    (device,) = topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=description
    ).devices
    place = jax.sharding.SingleDeviceSharding(device)
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place) for a in args]
    return jax.jit(fun).lower(*types).compile()


def of(text: str) -> Launches:
    """Those of an optimized HLO module. All branches count, and each trip of a fixed loop."""
    computations, name = defaultdict[str, list[str]](list), ""
    for line in text.splitlines():
        if line.startswith(" "):
            computations[name].append(line)
        elif line:
            name = line.split()[0]

    def walk(*names: str) -> Launches:
        own, loops = 0, []
        for line in (line for name in names for line in computations[name]):
            opcode = _OPCODE.search(line)[1]
            if opcode not in ("call", "conditional", "while"):
                own += opcode not in _VIEWS
                continue
            bodies, length = " ".join(_CALLEES.findall(line)), _LENGTH.search(line)
            called = walk(*re.findall(r"%[\w.-]+", bodies))
            if opcode == "while" and not length:
                test = walk(_CONDITION.search(line)[1])
                loops.append(called._replace(own=called.own + test.own))
            else:
                own += called.own * (int(length[1]) if length else 1)
                loops += called.loops
        return Launches(own, loops)

    return walk("ENTRY")
