"""Time jaxrs against its peers on whatever backend is present, and record the run as JSON.

Rivals take turns, and each figure is the median of the ratios within a turn.
"""

import argparse
import functools
import statistics
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxrs
from bench import fresh, report
from bench.counts import counts
from bench.groups import groups
from bench.hard import hard
from bench.lanes import lanes
from bench.merge import merge
from bench.normaliser import normaliser
from bench.posteriors import posteriors
from bench.slow import slow_likelihood
from bench.timing import N, Row, row, take_turns
from bench.traffic import traffic
from jaxrs import densities
from jaxrs.core.bits import random_words, uniform
from jaxrs.drawing.kernel import words_shape


def floor(sampler: jaxrs.Sampler) -> Callable[[jax.Array], jax.Array]:
    """For each of N points: make the kernel's random words, evaluate the density, write x."""
    shape = words_shape(sampler, sampler.method.block_size(N))
    target = sampler.target

    @jax.jit
    def run(key: jax.Array) -> jax.Array:
        def one_block(words: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
            u = uniform(words, target.dtype)
            x = u[1 : 1 + target.dim]
            x = jnp.where(target.raw(x) < u[0] + u[-1], x, -x)
            return random_words(seed, index + 1, shape), x.T

        seed = jax.random.bits(key, (2,), jnp.uint32)
        return jax.lax.scan(one_block, random_words(seed, 0, shape), jnp.arange(N // shape[1]))[1]

    return run


def race(work: str, sampler: jaxrs.Sampler, against: str, peer: Callable, draws: float) -> Row:
    """Warm `draw` against a peer that makes `draws` draws in a call."""
    ours, theirs, least = take_turns(
        lambda key: jaxrs.draw(key, sampler, N).samples, peer, floor(sampler)
    )
    ratio = float(np.median(N / ours / (draws / theirs)))
    rates = f"{N / np.median(ours) / 1e6:.3g} and {draws / np.median(theirs) / 1e6:.3g} M/s"
    return row(work, against, ratio, f"{rates}; {np.median(least / ours):.0%} of floor")


def gamma(x: jax.Array, shape: float) -> jax.Array:
    return (shape - 1) * jnp.log(x) - x


def against_nuts(work: str, name: str, turns: list[list[dict]], theirs: str = "") -> Row:
    seconds = np.array([[ers[name], nuts[theirs or name]] for ers, nuts in turns])
    detail = "{:.2f} and {:.1f} s".format(*np.median(seconds, 0))
    return row(work, "NUTS", float(np.median(seconds[:, 1] / seconds[:, 0])), detail)


def cold() -> Iterator[Row]:
    turns = [[fresh.measure(job) for job in ("session_ers", "session_nuts")] for _ in range(3)]
    yield against_nuts("first call, 100,000 clutter-2d draws, no disk cache", "clutter", turns)
    yield against_nuts("then another n", "another n", turns, "a new function")
    yield against_nuts("then the same density in a new function", "a new function", turns)
    for name in fresh.LATER:
        yield against_nuts(f"then a new density: {name}", name, turns)


def cached() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        turns = [
            [fresh.measure(job, folder) for job in ("cold_ers", "cold_nuts")] for _ in range(4)
        ]
    yield against_nuts("first call, compilation cache on disk", "clutter", turns[1:])


def capacity() -> Iterator[Row]:
    peak = fresh.measure("many_densities")
    ratio, detail = peak["late"] / peak["early"], f"{peak['late']:.2f} GB"
    yield row("peak host memory after 120 densities", "the same after 20", ratio, detail)
    found = fresh.measure("many_rows")
    detail = "{gigabytes:.2f} GB; {seconds:.0f} s; KS p = {pvalue:.2g}".format(**found)
    work = "peak host memory, logistic regression on 10^6 rows, float64"
    yield row(work, "2 GB", found["gigabytes"] / 2, detail)


def warm() -> Iterator[Row]:
    from bench import peers

    key = jax.random.key(0)
    for name, density in (("clutter-2d", densities.clutter), ("banana", densities.banana)):
        chain, sampler = peers.tuned_nuts(key, density, 2), jaxrs.fit(key, density, dim=2)
        draws = statistics.median(peers.effective_draws(chain(k)) for k in jax.random.split(key, 3))
        yield race(f"warm ERS, {name}", sampler, "NUTS, effective draws", chain, draws)

    peaked = functools.partial(densities.peakiness, a=20.0)
    for name, density, lower, centre, method in (
        ("peakiness-20", peaked, 0.0, 0.01, jaxrs.ERS()),
        ("peakiness-20", peaked, 0.0, 0.01, jaxrs.OSStar()),
        ("clutter-1d", densities.clutter, -np.inf, 3.0, jaxrs.OSStar()),
    ):
        rvs = peers.polynomial_inverse(density, (lower, np.inf), centre)
        sampler = jaxrs.fit(key, density, lower=lower, method=method)
        work = f"warm {type(method).__name__}, {name}"
        yield race(work, sampler, "NumericalInversePolynomial", lambda _, rvs=rvs: rvs(N), N)

    sampler = jaxrs.fit(key, gamma, lower=0, args=(3.0,))
    peer = jax.jit(lambda key: jax.random.gamma(key, 3.0, (N // 10,)))
    yield race("warm ERS, gamma(3)", sampler, "jax.random.gamma", peer, N // 10)


def many() -> Iterator[Row]:
    from bench import peers

    shapes = np.random.default_rng(0).uniform(2, 20, 10_000)

    def one_draw(key: jax.Array, shape: jax.Array) -> jax.Array:
        return jaxrs.sample(key, gamma, 1, lower=0, args=(shape,), method=jaxrs.ARS()).samples

    batched = jax.jit(lambda key, a: jax.vmap(one_draw)(jax.random.split(key, len(a)), a))
    ours, theirs = take_turns(
        lambda key: batched(key, shapes), lambda _: peers.gamma_by_tdr(shapes), turns=3
    )
    yield row(
        "one draw from each of 10,000 gammas, vmapped ARS",
        "a loop of TransformedDensityRejection",
        float(np.median(theirs / ours)),
        f"{np.median(ours):.3f} and {np.median(theirs):.2f} s",
    )


def scale() -> Iterator[Row]:
    sampler = jaxrs.fit(jax.random.key(0), densities.peakiness, lower=0, args=(20.0,))
    sizes = np.array([10**6, 10**7, 10**8])
    jobs = (lambda key, n=n: jaxrs.draw(key, sampler, n).samples for n in sizes)
    each = np.median(take_turns(*jobs, turns=3), axis=1) / sizes * 1e9
    detail = ", ".join(f"{ns:.0f}" for ns in each) + " ns at 10^6, 10^7, 10^8"
    yield row("time a draw at n = 10^8, ERS", "the same at 10^6", float(each[2] / each[0]), detail)


def growth() -> Iterator[Row]:
    """PRS sums n^(3/4) kernels at each of n points on sine-2d. NNARS is close to linear."""
    for method in (jaxrs.PRS(), jaxrs.NNARS()):
        problem = {"lower": 0, "upper": 1, "dim": 2, "method": method}
        jobs = [
            jax.jit(
                functools.partial(
                    jaxrs.sample, logdensity_fn=densities.sine, n=n, max_evals=n, **problem
                )
            )
            .lower(jax.random.key(0))
            .compile()
            for n in (10**4, 10**5)
        ]
        small, large = take_turns(*jobs, turns=3)
        before, after = (job.memory_analysis().temp_size_in_bytes for job in jobs)
        work = f"time of {type(method).__name__} on sine-2d, 10^5 evaluations"
        detail = f"memory {after / before:.2g}x"
        yield row(work, "the same at 10^4", float(np.median(large / small)), detail)


def memory() -> Iterator[Row]:
    peak = fresh.measure("memory")
    detail = f"{peak['sample']:.2f} GB"
    yield row("peak host memory, 10^7 draws", "1.5 GB", peak["sample"] / 1.5, detail)
    ratio, detail = peak["late"] / peak["early"], f"{peak['late']:.2f} GB"
    yield row("peak host memory, streaming 10^9", "the same after 10^8", ratio, detail)


# An accelerator serves one process at a time. So the parts that start processes come first, and
# `peers`, whose import of BlackJAX starts a backend, is imported only by those that follow.
PARTS = {
    part.__name__: part
    for part in (
        cold,
        cached,
        capacity,
        memory,
        posteriors,
        lanes,
        groups,
        slow_likelihood,
        hard,
        traffic,
        normaliser,
        warm,
        counts,
        many,
        scale,
        growth,
    )
}


def run(parts: list[str], output: Path | None = None) -> Path:
    rows = []
    for found in (found for name, part in PARTS.items() if name in parts for found in part()):
        print("{work}, against {against}: {text}".format(**found), flush=True)
        rows.append(found)
    output = output or report.OUT / f"speed-{jax.default_backend()}-{jax.__version__}.json"
    report.write(output, rows)
    return output


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--output", type=Path)
    written = run(**vars(parser.parse_args()))
    print(f"\n{merge([written])}\n\nWrote {written}")
