"""The fill loop: run blocks of the kernel and pack the accepted points into the output."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.bits import random_words, uniform
from jaxrs.core.evidence import Evidence
from jaxrs.core.flags import Flags
from jaxrs.core.kernel import accept_reject, words_shape
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree, select
from jaxrs.core.status import Status


class Draws(Pytree):
    """The output so far."""

    points: Array  # (n,) + x.shape; the first `count` rows are draws
    count: Array
    num_blocks: Array
    evidence: Evidence

    @classmethod
    def empty(cls, n: int, sampler: Sampler) -> "Draws":
        point_shape, dtype = sampler.target.program.point_shape, sampler.target.dtype
        return cls(
            points=jnp.zeros((n, *point_shape), dtype),
            count=jnp.zeros((), jnp.int32),
            num_blocks=jnp.zeros((), jnp.int32),
            evidence=Evidence.empty(dtype),
        )


def fill(
    seed: Array,
    sampler: Sampler,
    draws: Draws,
    max_evals: Array,
    max_blocks: Array,
    learn: bool,
) -> tuple[Sampler, Draws]:
    """Draw until the output is full, the run fails or must adapt, or `max_blocks` more have run."""
    n = len(draws.points)
    if n == 0:
        return sampler, draws
    block = sampler.method.block_size(n)
    shape = words_shape(sampler, block)
    first_block = draws.num_blocks

    def affordable(sampler: Sampler, draws: Draws) -> Array:
        # A squeeze makes proposals free, so they get a cap of their own.
        return (sampler.num_evals <= max_evals - block) & (draws.num_blocks < max_evals // block)

    def wanted(sampler: Sampler, draws: Draws) -> Array:
        return sampler.ok & (draws.count < n) & (sampler.ready | (not learn))

    def going(carry: tuple[Sampler, Draws, Array]) -> Array:
        sampler, draws, _ = carry
        in_turn = draws.num_blocks - first_block < max_blocks
        return wanted(sampler, draws) & affordable(sampler, draws) & in_turn

    def one_block(carry: tuple[Sampler, Draws, Array]) -> tuple[Sampler, Draws, Array]:
        sampler, draws, words = carry
        sampler, outcome = accept_reject(words, sampler, learn)
        kept = thin(draws.count, outcome.surviving, words[-1, -1] << 16)
        accepted = Flags.of(outcome.accepted)
        row = kept + accepted.ranks(unset=n)
        num_blocks = draws.num_blocks + 1
        evidence = draws.evidence.merge(outcome.evidence)
        draws = Draws(
            points=draws.points.at[row].set(
                sampler.target.to_user(outcome.points), mode="drop", wrap_negative_indices=False
            ),
            count=jnp.minimum(kept + accepted.total, n),
            num_blocks=num_blocks,
            evidence=select(outcome.surviving > 0, evidence, Evidence.empty(evidence.mean.dtype)),
        )
        # Made a block ahead, the words are computed once and not again in each of their users.
        return sampler, draws, random_words(seed, num_blocks, shape)

    words = random_words(seed, draws.num_blocks, shape)
    sampler, draws, _ = lax.while_loop(going, one_block, (sampler, draws, words))
    spent = wanted(sampler, draws) & ~affordable(sampler, draws)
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
