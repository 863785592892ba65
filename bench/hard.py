"""The evidence of the targets in `bench.hard_targets`, against nautilus.

Each sampler gets a new process for each target, and is timed after its imports. nautilus runs to
its end with its defaults, which takes many minutes for each target.
"""

import argparse
import json
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrs
from bench import fresh, report
from bench.hard_targets import HARD
from bench.timing import row

N = 10_000
Figures = dict[str, float]


def ers(target: Any) -> Figures:
    result = jaxrs.sample(jax.random.key(0), target.logdensity, N, **target.problem)
    return {"calls": int(result.num_evals), "log_evidence": float(result.log_evidence)}


def nested(target: Any) -> Figures:
    """Its prior is flat on a box that holds the mass."""
    import nautilus

    (lower, upper), logdensity = target.box, jax.jit(jax.vmap(target.logdensity))
    sampler = nautilus.Sampler(
        lambda u: lower + (upper - lower) * u,
        lambda x: np.array(logdensity(x), float),
        n_dim=len(lower),
        vectorized=True,
        seed=0,
    )
    sampler.run()
    log_evidence = float(sampler.log_z + np.log(upper - lower).sum())
    return {"calls": int(sampler.n_like), "log_evidence": log_evidence}


SAMPLERS = {sampler.__name__: sampler for sampler in (ers, nested)}


def measured(sampler: Callable[[Any], Figures], target: Any) -> Figures:
    began, cpu = time.perf_counter(), time.process_time()
    found = sampler(target)
    times = {"seconds": time.perf_counter() - began, "cpu_seconds": time.process_time() - cpu}
    return times | {"calls": found["calls"], "error": found["log_evidence"] - target.log_evidence}


@jax.jit
def _log_envelope(sampler: jaxrs.Sampler, x: jax.Array) -> jax.Array:
    words = np.zeros((sampler.proposal.num_words, x.shape[1]), np.uint32)
    return sampler.log_bound + sampler.proposal.points(words, None, x).log_g[0]


def mass_above_bound(sampler: jaxrs.Sampler, exact: np.ndarray) -> float:
    """The truth, for a flow: the mean over exact draws of 1 - M g / f, where that is positive."""
    x = jnp.asarray(exact.T)
    log_excess = sampler.target.raw(x) - _log_envelope(sampler, x)
    return float(-np.expm1(-np.maximum(log_excess, 0)).mean())


def cell(run: Figures) -> str:
    return f"{run['error']:+.3f}, {run['calls'] / 1e3:,.0f}k, {run['cpu_seconds']:,.0f}"


def hard(names: Iterable[str] = HARD) -> Iterator[dict[str, object]]:
    """A row for each target, which keeps all its figures. Then prints them as one table."""
    lines = []
    for name in names:
        runs = {each: fresh.output_of(["bench.hard", name, each]) for each in SAMPLERS}
        lines.append([name, *map(cell, runs.values())])
        ours, theirs = (run["cpu_seconds"] for run in runs.values())
        note = f"{ours:.0f} and {theirs:.0f} CPU s"
        yield row(f"evidence: {name}", "nautilus", theirs / ours, note) | runs
    headings = [f"{name}: error in log Z, calls, CPU s" for name in ("jaxrs", "nautilus")]
    print(f"\n{report.table(['target', *headings], lines)}\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Print one sampler's figures on one target.")
    parser.add_argument("target", choices=HARD)
    parser.add_argument("sampler", choices=SAMPLERS)
    chosen = parser.parse_args()
    print(json.dumps(measured(SAMPLERS[chosen.sampler], HARD[chosen.target])))
