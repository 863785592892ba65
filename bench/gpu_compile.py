"""Compile every method for an H100 with XLA's GPU back end, on a machine that has no GPU.

    python -m bench.gpu_compile [NAME ...]

It needs JAX's CUDA packages. Nothing is run on a GPU. On one, each conditional, and each turn of a
loop whose length is data, makes the host wait for the device.
"""

import re
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxrs
from bench import report
from jaxrs.compiler import platform

MOST_CONDITIONALS = 1  # in a draw from a fitted sampler
_DEVICE = {  # an H100 SXM, as XLA's GpuDeviceInfoProto describes it
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 84_942_979_072,
    "cuda_compute_capability": "{ major: 9 }",
}
Program = Callable[[jax.Array], object]


def _h100() -> jax.sharding.Sharding:
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = (
        f'gpu_device_info {{ {fields} }} platform_name: "CUDA" '
        'dnn_version_info { major: 9 minor: 10 } device_description_str: "NVIDIA H100 80GB HBM3"'
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def _normal(x: jax.Array) -> jax.Array:
    return -jnp.sum(x * x) / 2


def _draw(dim: int) -> Program:
    sampler = jaxrs.fit(jax.random.key(0), _normal, dim=dim)
    return lambda key: jaxrs.draw(key, sampler, 2**22).samples


def _sample(method: object, dim: int | None = None) -> Callable[[], Program]:
    box = {"lower": -5.0, "upper": 5.0, "dim": dim}
    return lambda: lambda key: jaxrs.sample(key, _normal, 10_000, method=method, **box).samples


PROGRAMS: dict[str, Callable[[], Program]] = {
    "draw-2d": lambda: _draw(2),
    "draw-4d": lambda: _draw(4),
    "ERS-1d": _sample(jaxrs.ERS()),
    "ERS-4d": _sample(jaxrs.ERS(), 4),
    "quick-4d": _sample(jaxrs.ERS(effort="quick"), 4),
    "paper": _sample(jaxrs.ERS.paper()),
    **{
        name: _sample(getattr(jaxrs, name)())
        for name in "OSStar AStar ARS InverseCDF SRS PRS EPRS NNARS".split()
    },
}


def counts(program: Program) -> dict[str, float]:
    """The operations of each kind in the optimised program, and the seconds that compiling took."""
    key = jax.ShapeDtypeStruct((2,), jnp.uint32, sharding=_h100())
    describe, began = platform.describe, time.perf_counter()
    platform.describe = lambda device: platform.GPU  # so that it takes a GPU's sizes
    try:
        text = jax.jit(program).lower(key).compile().as_text()
    finally:
        platform.describe = describe
    found = {kind: text.count(f" {kind}(") for kind in ("fusion", "while", "conditional")}
    fixed = len(re.findall(r" while\(.*known_trip_count", text))
    return found | {"unknown": found["while"] - fixed, "seconds": time.perf_counter() - began}


def main(names: list[str]) -> int:
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # which registers the CUDA plug-in
    header = ["under jit", "fusions", "loops", "of unknown length", "conditionals", "CPU seconds"]
    print(report.table(header, []), flush=True)
    too_many = False
    for name in names or PROGRAMS:
        found = counts(PROGRAMS[name]())
        columns = (found[kind] for kind in ("fusion", "while", "unknown", "conditional", "seconds"))
        print(f"| {name} | {' | '.join(f'{figure:,.0f}' for figure in columns)} |", flush=True)
        too_many |= name == "draw-2d" and found["conditional"] > MOST_CONDITIONALS
    return int(too_many)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
