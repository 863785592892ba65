"""How the cost of a multilevel model grows with its groups. Each run is in a new process."""

import json
import sys
import time
from collections.abc import Iterator

import jax
import numpy as np

import jaxrs
from bench import fresh
from bench.timing import Row, row

N, ROWS = 1000, 3  # draws, and observations in each group


def run(count: int) -> dict[str, float]:
    """Centred varying intercepts, with an unknown mean, spread and noise."""
    import numpyro
    import numpyro.distributions as dist

    rng, group = np.random.default_rng(0), np.arange(count).repeat(ROWS)
    y = np.float32(rng.normal(1, 0.5, count)[group] + rng.normal(size=len(group)))

    def model() -> None:
        mean = numpyro.sample("mean", dist.Normal(0, 5))
        spread, noise = (numpyro.sample(name, dist.HalfNormal(2)) for name in ("spread", "noise"))
        level = numpyro.sample("level", dist.Normal(mean, spread).expand([count]))
        numpyro.sample("y", dist.Normal(level[group], noise), obs=y)

    began = time.perf_counter()
    result = jax.block_until_ready(jaxrs.interop.sample_numpyro(jax.random.key(0), model, N))
    figures = {"seconds": time.perf_counter() - began, "peak": fresh.peak_gigabytes()}
    return figures | {"spread": float(result.samples["spread"].mean())}


def groups(count: int = 1000) -> Iterator[Row]:
    few, many = (fresh.output_of(["bench.groups", str(size)]) for size in (count, 10 * count))
    for name, what, unit in (("seconds", "time", "s"), ("peak", "peak host memory", "GB")):
        detail = f"{many[name]:.3g} and {few[name]:.3g} {unit}"
        detail += f"; spread {many['spread']:.3f} and {few['spread']:.3f}, where 0.5 made the data"
        work = f"{what} of sample_numpyro, {10 * count:,} groups"
        yield row(work, f"the same for {count:,}", many[name] / few[name], detail)


if __name__ == "__main__":
    print(json.dumps(run(int(sys.argv[1]))))
