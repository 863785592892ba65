"""Measurements that need a process of their own. Each prints one line of JSON."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax

import jaxrs
from jaxrs import densities


def measure(name: str, cache: str = "") -> dict[str, float]:
    """Run one of the functions below in a new process, with this compilation cache or none."""
    environment = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": str(bool(cache)),
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command, root = [sys.executable, "-m", "bench.fresh", name], Path(__file__).parents[1]
    output = subprocess.check_output(command, env=environment, cwd=root, text=True)
    return json.loads(output.splitlines()[-1])


def cold_ers() -> dict[str, float]:
    key = jax.random.key(0)
    began = time.perf_counter()
    jaxrs.sample(key, densities.clutter, 100_000, dim=2).samples.block_until_ready()
    return {"seconds": time.perf_counter() - began}


def cold_nuts() -> dict[str, float]:
    from bench.peers import tuned_nuts

    first, second = jax.random.split(jax.random.key(0))
    began = time.perf_counter()
    tuned_nuts(first, densities.clutter, 2)(second).block_until_ready()
    return {"seconds": time.perf_counter() - began}


def _peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def memory() -> dict[str, float]:
    """The process's peak memory after 10^7 draws, then early and late in a stream of 10^9."""
    key = jax.random.key(0)
    result = jaxrs.sample(key, densities.peakiness, 10**7, lower=0, args=(20.0,))
    peaks, blocks = {"sample": _peak_gigabytes()}, jaxrs.stream(key, result.sampler, 10**7)
    for name, count in (("early", 10**8), ("late", 10**9)):
        while blocks.num_draws < count:
            next(blocks).block_until_ready()
        peaks[name] = _peak_gigabytes()
    return peaks


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (cold_ers, cold_nuts, memory)}
    print(json.dumps(jobs[sys.argv[1]]()))
