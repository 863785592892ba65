"""Measurements that need a process of their own. Each prints one line of JSON."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxrs
from jaxrs import densities


def measure(name: str, cache: str = "") -> dict[str, float]:
    """Run one of the functions below in a new process, with this compilation cache or none."""
    return output_of(["bench.fresh", name], cache)


def output_of(module_and_arguments: list[str], cache: str = "") -> dict[str, float]:
    environment = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": str(bool(cache)),
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command, root = [sys.executable, "-m", *module_and_arguments], Path(__file__).parents[1]
    output = subprocess.check_output(command, env=environment, cwd=root, text=True)
    return json.loads(output.splitlines()[-1])


def _ring(x: jax.Array) -> jax.Array:
    return -8 * (jnp.hypot(x[0], x[1]) - 2) ** 2


def _quartic(x: jax.Array) -> jax.Array:
    return x[0] * x[1] - jnp.sum(x**4)


def _logistic(x: jax.Array) -> jax.Array:
    slopes = np.linspace(-2, 2, 40)
    return jax.nn.log_sigmoid(np.cos(7 * slopes) * (x[0] + slopes * x[1])).sum() - x @ x / 8


def _shifted(x: jax.Array) -> jax.Array:
    return densities.clutter(1.5 * x - 1)


LATER = {
    "banana": densities.banana,
    "ring": _ring,
    "quartic": _quartic,
    "logistic": _logistic,
    "shifted clutter": _shifted,
    "another banana": lambda x: densities.banana(jnp.flip(x) - 2),
}


def _seconds(job: Callable[..., jax.Array], *args: object) -> float:
    began = time.perf_counter()
    job(*args).block_until_ready()
    return time.perf_counter() - began


def _ers(density: Callable, n: int = 100_000) -> jax.Array:
    return jaxrs.sample(jax.random.key(0), density, n, dim=2).samples


def _nuts(density: Callable) -> jax.Array:
    from bench.peers import tuned_nuts

    first, second = jax.random.split(jax.random.key(0))
    return tuned_nuts(first, density, 2)(second)


def cold_ers() -> dict[str, float]:
    jax.random.key(0)
    return {"clutter": _seconds(_ers, densities.clutter)}


def cold_nuts() -> dict[str, float]:
    import bench.peers  # noqa: F401 (imports are not timed)

    jax.random.key(0)
    return {"clutter": _seconds(_nuts, densities.clutter)}


def session_ers() -> dict[str, float]:
    """What someone does who edits a density and runs the cell again."""
    return cold_ers() | {
        "another n": _seconds(_ers, densities.clutter, 120_000),
        "a new function": _seconds(_ers, lambda x: densities.clutter(x)),
        **{name: _seconds(_ers, density) for name, density in LATER.items()},
    }


def session_nuts() -> dict[str, float]:
    return cold_nuts() | {
        "a new function": _seconds(_nuts, lambda x: densities.clutter(x)),
        **{name: _seconds(_nuts, density) for name, density in LATER.items()},
    }


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def memory() -> dict[str, float]:
    """The process's peak memory after 10^7 draws, then early and late in a stream of 10^9."""
    key = jax.random.key(0)
    result = jaxrs.sample(key, densities.peakiness, 10**7, lower=0, args=(20.0,))
    peaks, blocks = {"sample": peak_gigabytes()}, jaxrs.stream(key, result.sampler, 10**7)
    for name, count in (("early", 10**8), ("late", 10**9)):
        while blocks.num_draws < count:
            next(blocks).block_until_ready()
        peaks[name] = peak_gigabytes()
    return peaks


def many_densities() -> dict[str, float]:
    """The peak memory after 20 densities of different structure, and after 120."""
    waves, peaks = (jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, jnp.square), {}
    for index in range(120):

        def density(x: jax.Array, index: int = index) -> jax.Array:
            bump = x
            for digit in np.base_repr(index, 5):
                bump = waves[int(digit)](jnp.tanh(bump))
            return bump.sum() - x @ x

        _ers(density, 10_000)
        peaks[index + 1] = peak_gigabytes()
    return {"early": peaks[20], "late": peaks[120]}


def many_rows() -> dict[str, float]:
    """A logistic regression on 10^6 rows, whose posterior is normal to a few parts in 1,000."""
    jax.config.update("jax_enable_x64", True)
    rng, n = np.random.default_rng(0), 1000
    rows = np.c_[np.ones(10**6), rng.normal(size=(10**6, 2))]
    rows *= np.where(rng.random(10**6) < special.expit(rows @ [0.5, -1, 2]), 1, -1)[:, None]
    mode = np.zeros(3)
    for _ in range(12):
        missed = special.expit(-rows @ mode)
        curvature = (rows.T * missed * (1 - missed)) @ rows
        mode += np.linalg.solve(curvature, missed @ rows)

    began = time.perf_counter()
    result = jaxrs.sample(jax.random.key(0), lambda x: jax.nn.log_sigmoid(rows @ x).sum(), n, dim=3)
    z = (np.asarray(result.samples) - mode) @ np.linalg.cholesky(curvature)
    return {
        "seconds": time.perf_counter() - began,
        "gigabytes": peak_gigabytes(),
        "pvalue": float(stats.kstest(z.ravel(), "norm").pvalue),
    }


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
