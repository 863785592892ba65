"""Compare `mass_above_bound` with the truth, which exact draws give, on two hard targets."""

import argparse
import warnings

import jax
import numpy as np

import jaxrs
from bench import report
from bench.hard import mass_above_bound
from bench.hard_targets import Horseshoe, rosenbrock

N, EXACT_DRAWS = 1000, 2**17
TARGETS = {"a horseshoe": Horseshoe(), "Rosenbrock's ridge": rosenbrock(12)}


def measure(name: str, keys: int) -> list[str]:
    """The range of the estimate and of the truth over the keys, both in draws."""
    target, figures = TARGETS[name], []
    exact = target.draw(np.random.default_rng(0), EXACT_DRAWS)
    for key in jax.random.split(jax.random.key(0), keys):
        with warnings.catch_warnings(action="ignore"):
            result = jaxrs.sample(key, target.logdensity, N, **target.problem)
        figures.append([result.mass_above_bound, mass_above_bound(result.sampler, exact)])
    return [name, *(f"{row.min():.1f} to {row.max():.1f}" for row in N * np.transpose(figures))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=20)
    rows = [measure(name, parser.parse_args().keys) for name in TARGETS]
    print(report.table(["target", "estimate, in draws", "truth, in draws"], rows))
