"""Draws of a count on 10,000 values, against samplers that are handed its table."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import sampling

import jaxrs
from bench.timing import N, row, take_turns
from jaxrs.domains import Integer

VALUES = 10_000


def zipf(k: jax.Array) -> jax.Array:
    return -1.1 * jnp.log(k)


def counts() -> Iterator[dict[str, object]]:
    logits = zipf(jnp.arange(1, VALUES + 1))
    chances = jax.nn.softmax(logits)
    urn = sampling.DiscreteAliasUrn(
        np.asarray(chances, float), random_state=np.random.default_rng(0)
    )
    few = N // VALUES  # categorical makes a random number for every value of every draw
    peers = {
        "jax.random.choice": (
            jax.jit(lambda key: jax.random.choice(key, VALUES, (N,), p=chances)),
            N,
        ),
        "jax.random.categorical": (
            jax.jit(lambda key: jax.random.categorical(key, logits, shape=(few,))),
            few,
        ),
        "DiscreteAliasUrn": (lambda _: urn.rvs(N), N),
    }
    for method in (jaxrs.ERS(), jaxrs.OSStar()):
        sampler = jaxrs.fit(jax.random.key(0), zipf, domain=Integer(1, VALUES), method=method)
        ours, *others = take_turns(
            lambda key, sampler=sampler: jaxrs.draw(key, sampler, N).samples,
            *(peer for peer, _ in peers.values()),
        )
        for (name, (_, draws)), theirs in zip(peers.items(), others, strict=True):
            ratio = float(np.median(N / ours / (draws / theirs)))
            rates = f"{N / np.median(ours) / 1e6:.3g} and {draws / np.median(theirs) / 1e6:.3g} M/s"
            yield row(f"warm {type(method).__name__}, Zipf on 10,000 values", name, ratio, rates)
