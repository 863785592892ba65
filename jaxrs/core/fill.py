"""The fill loop: run blocks of the kernel and pack the accepted points into the output."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrs.compiler import platform
from jaxrs.core.bits import block_words, uniform
from jaxrs.core.evidence import Evidence
from jaxrs.core.flags import Flags
from jaxrs.core.kernel import accept_reject, words_shape
from jaxrs.core.method import LEAST_BLOCK, Sampler
from jaxrs.core.pytree import Pytree, loop, select
from jaxrs.core.status import Status
from jaxrs.core.target import Target


class Draws(Pytree):
    """The output so far, or its latest page."""

    points: Array  # (rows,) + x.shape, holding draws number `first` to `count`
    first: Array
    count: Array
    proposals: Array  # how many were made, which is the place in the random stream
    evidence: Evidence

    @classmethod
    def empty(cls, rows: int, target: Target) -> "Draws":
        zero = jnp.zeros((), jnp.int32)
        return cls(
            points=jnp.zeros((rows, *target.point_shape), target.dtype),
            first=zero,
            count=zero,
            proposals=zero,
            evidence=Evidence.empty(target.dtype),
        )


def fill(
    seed: Array,
    sampler: Sampler,
    draws: Draws,
    n: Any,
    max_evals: Any,
    max_blocks: Any,
    lanes: int,
    learn: bool,
) -> tuple[Sampler, Draws]:
    """Draw until there are `n`, the page is full, the run fails or must adapt, or time is up.

    With the density set apart, a block evaluates only as many of its `lanes` as seem needed.
    """
    rows, shape = len(draws.points), words_shape(sampler, lanes)
    elastic = sampler.target.asks_host and sampler.method.takes_any_block
    least = LEAST_BLOCK if elastic else lanes

    def budget(sampler: Sampler, draws: Draws) -> Array:
        # A squeeze makes proposals free, so they get a cap of their own.
        return max_evals - jnp.maximum(sampler.num_evals, draws.proposals)

    def wanted(sampler: Sampler, draws: Draws) -> Array:
        return sampler.ok & (draws.count < n) & (sampler.ready | (not learn))

    def going(carry: tuple[Sampler, Draws, Array]) -> Array:
        sampler, draws, blocks = carry
        room = jnp.minimum(draws.count + lanes, n) - draws.first <= rows
        affordable = budget(sampler, draws) >= least
        return wanted(sampler, draws) & affordable & room & (blocks < max_blocks)

    def one_block(carry: tuple[Sampler, Draws, Array]) -> tuple[Sampler, Draws, Array]:
        sampler, draws, blocks = carry
        used = None
        if elastic:
            needed = (n - draws.count) / draws.evidence.rate_under(sampler.log_bound)
            used = jnp.fmax(jnp.fmin(needed, lanes), least).astype(jnp.int32)
            step = platform.current().least_block
            used = jnp.minimum((used + step - 1) & -step, budget(sampler, draws))
            used &= -2  # even, for `block_words`
        words = block_words(seed, draws.proposals, shape)
        sampler, outcome = accept_reject(words, sampler, learn, used)
        kept = thin(draws.count, outcome.surviving, words[-1, 0] << 16)
        first, accepted = jnp.minimum(draws.first, kept), Flags.of(outcome.accepted)
        row = kept - first + accepted.ranks(unset=rows)
        evidence = draws.evidence.merge(outcome.evidence)
        draws = Draws(
            points=draws.points.at[row].set(
                sampler.target.to_user(outcome.points), mode="drop", wrap_negative_indices=False
            ),
            first=first,
            count=jnp.minimum(kept + accepted.total, n),
            proposals=draws.proposals + (lanes if used is None else used),
            evidence=select(outcome.surviving > 0, evidence, Evidence.empty(evidence.mean.dtype)),
        )
        return sampler, draws, blocks + 1

    sampler, draws, _ = loop(going, one_block, (sampler, draws, jnp.zeros((), jnp.int32)))
    spent = wanted(sampler, draws) & (budget(sampler, draws) < least)
    return sampler.fail(spent, Status.MAX_EVALS), draws


def blank(points: Array, count: Array) -> Array:
    """NaN in every row past the first `count`."""
    return jnp.where(lax.broadcasted_iota(jnp.int32, points.shape, 0) < count, points, jnp.nan)


def thin(count: Array, surviving: Array, word: Array) -> Array:
    """How many earlier draws stand after the bound has risen.

    Each of them lay under the old bound, so each would pass the test again under the new one with
    the same chance, `surviving`, wherever it is. They are exchangeable, so dropping the last few
    is the same as testing them all again. The number to drop is rounded at random.
    """
    dropped = jnp.ceil(count * (1 - surviving) - uniform(word, surviving.dtype))
    return jnp.where(surviving > 0, count - jnp.clip(dropped.astype(jnp.int32), 0, count), 0)
