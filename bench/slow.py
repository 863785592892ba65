"""The calls that a slow likelihood gets, and the error in its evidence, against nautilus."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy import special

import jaxrs
from bench.timing import Row, row

N, WORKERS, RUNS = 2000, 32, 5
TIMES = np.linspace(0, 10, 30)
DATA = 2 * np.exp(-0.4 * TIMES) + 0.5 + 0.1 * np.random.default_rng(0).normal(size=len(TIMES))
LOWER, UPPER = np.array([[0, 0, -2, 0.01], [10, 3, 2, 1]])


def log_likelihood(x: np.ndarray) -> float:
    """A decay to a level, with unknown noise."""
    height, rate, level, noise = x
    residuals = DATA - height * np.exp(-rate * TIMES) - level
    return -residuals @ residuals / (2 * noise**2) - len(DATA) * np.log(noise)


def exact() -> float:
    """Its log integral. That over the height and the level is a normal one, well inside the box."""
    rates, noises = np.arange(0.15, 0.8, 0.002), np.arange(0.03, 0.4, 0.001)
    designs = np.stack(np.broadcast_arrays(np.exp(-rates[:, None] * TIMES), 1), -1)
    squares = ((DATA - designs @ np.linalg.pinv(designs) @ DATA) ** 2).sum(1)[:, None]
    volumes = (
        np.log(2 * np.pi * noises**2) - np.linalg.slogdet(designs.mT @ designs)[1][:, None] / 2
    )
    logs = -squares / (2 * noises**2) - len(DATA) * np.log(noises) + volumes
    return float(special.logsumexp(logs, b=0.002 * 0.001))


class CountingPool:
    """It runs in turn, and counts how long `WORKERS` workers would take, in calls."""

    calls = turns = 0

    def map(self, fn: Callable, points: list) -> Any:
        self.calls += len(points)
        self.turns += -(-len(points) // WORKERS)
        return map(fn, points)


def ers(seed: int) -> tuple[float, ...]:
    pool = CountingPool()
    density = jaxrs.from_numpy(log_likelihood, vectorized=False, pool=pool)
    result = jaxrs.sample(jax.random.key(seed), density, N, lower=LOWER, upper=UPPER)
    return pool.calls, float(result.log_evidence), pool.turns


def nested(seed: int) -> tuple[float, ...]:
    """With its defaults, to as many effective draws."""
    import nautilus

    sampler = nautilus.Sampler(lambda u: LOWER + (UPPER - LOWER) * u, log_likelihood, 4, seed=seed)
    sampler.run(n_eff=N)
    return sampler.n_like, sampler.log_z + np.log(UPPER - LOWER).sum()


def slow_likelihood() -> Iterator[Row]:
    ours, theirs = (np.array(list(map(sampler, range(RUNS)))).T for sampler in (ers, nested))
    calls = np.median(ours[0]), np.median(theirs[0])
    errors = (np.sqrt(((runs[1] - exact()) ** 2).mean()) for runs in (ours, theirs))
    detail = "{:,.0f} and {:,.0f} calls; error in log Z {:.3f} and {:.3f}".format(*calls, *errors)
    detail += f"; {np.median(ours[2]):.0f} calls in a row with {WORKERS} workers"
    yield row(f"a slow likelihood in 4-D, {N:,} draws", "nautilus", calls[1] / calls[0], detail)
