"""The fill loop: run blocks of the kernel and pack the accepted points into the output."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.compiler import platform
from jaxrs.core.bits import block_words, uniform
from jaxrs.core.evidence import Evidence
from jaxrs.core.flags import Flags
from jaxrs.core.method import LEAST_BLOCK, Sampler, Trial
from jaxrs.core.pytree import Pytree, loop, select
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.drawing.kernel import accept_reject, words_shape
from jaxrs.runtime.phases import frequent_phase


class Draws(Pytree):
    """The draws of a run so far. `points` holds all of them, or only the latest buffer."""

    points: Array  # (rows,) + x.shape, holding draws `first` to `count - 1`
    first: Array  # the index in the run of the draw in row 0
    count: Array  # the number of draws in the whole run so far
    proposals: Array  # the number of proposals so far, which is the position in the random stream
    evidence: Evidence  # estimated from those proposals

    @classmethod
    def empty(cls, rows: int, target: Target, zeros: Any = jnp.zeros) -> "Draws":
        """Return an empty output. With `np.zeros` it is on the host, and compiles nothing."""
        zero: Any = np.int32(0)
        return cls(
            points=zeros((rows, *target.point_shape), target.dtype),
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
    size: int,
    learn: bool,
) -> tuple[Sampler, Draws]:
    """Draw blocks of `size` proposals in one device loop, which includes the density.

    The loop ends when there are `n` draws, the buffer is full, the run fails or must adapt, or
    `max_blocks` blocks have been made. With `learn`, the method observes each block and may change
    the envelope. Returns the updated sampler and draws.
    """

    def affordable(sampler: Sampler, draws: Draws) -> Array:
        # With a squeeze a proposal may cost no evaluation, so proposals are capped as well.
        return max_evals - jnp.maximum(sampler.num_evals, draws.proposals) >= size

    def wanted(sampler: Sampler, draws: Draws) -> Array:
        return sampler.ok & (draws.count < n) & (sampler.ready | (not learn))

    def going(carry: tuple[Sampler, Draws, Any]) -> Array:
        sampler, draws, blocks = carry
        room = jnp.minimum(draws.count + size, n) - draws.first <= len(draws.points)
        return wanted(sampler, draws) & affordable(sampler, draws) & room & (blocks < max_blocks)

    def one_block(carry: tuple[Sampler, Draws, Any]) -> tuple[Sampler, Draws, Any]:
        sampler, draws, blocks = carry
        words = block_words(seed, draws.proposals, words_shape(sampler, size))
        trial = sampler.method.trial(words, sampler)
        return *_test_and_pack(words, trial, sampler, draws, n, learn), blocks + 1

    sampler, draws, _ = loop(going, one_block, (sampler, draws, np.int32(0)))
    spent = wanted(sampler, draws) & ~affordable(sampler, draws)
    return sampler.fail(spent, Status.MAX_EVALS), draws


def fill_one_block(
    seed: Array, sampler: Sampler, draws: Draws, n: Any, max_evals: Any
) -> tuple[Sampler, Draws]:
    """Fill an empty buffer from one block, evaluating the density between two jitted functions.

    This runs on the host. It evaluates only as many proposals as the acceptance rate so far
    suggests are needed to reach `n` draws.
    """
    count, evidence, log_bound, spent = jax.device_get(
        (draws.count, draws.evidence, sampler.log_bound, sampler.num_evals)
    )
    size, step, left = len(draws.points), platform.current().least_block, max_evals - spent
    if left < LEAST_BLOCK:
        return sampler.fail(True, Status.MAX_EVALS), draws.replace(first=draws.count)
    with np.errstate(all="ignore"):
        rate = evidence.mean * np.exp(evidence.log_unit - log_bound) if evidence.count else 1.0
        needed = int(np.fmax(np.fmin((n - count) / rate, size), LEAST_BLOCK))
    # The count must be even, for `block_words`.
    used = np.int32(min(-(-needed // step) * step, left) & -2)
    words, points, log_g = _propose_block(seed, sampler, draws.proposals, size)
    log_f = sampler.target.raw(points, used)
    return _accept_block(words, (points, log_f, log_g, used), sampler, draws, n)


@frequent_phase
def _propose_block(seed: Array, sampler: Sampler, first: Array, size: int) -> tuple[Array, ...]:
    """Return a block's words for the accept test, its points and their log proposal density."""
    words = block_words(seed, first, words_shape(sampler, size))
    return words[-1:], *sampler.method.propose(words[:-1], sampler)


@frequent_phase
def _accept_block(
    words: Array, evaluated: tuple, sampler: Sampler, draws: Draws, n: Array
) -> tuple[Sampler, Draws]:
    """Test a block, given as `(points, log_f, log_g, used)`, and pack it into a new buffer."""
    trial, draws = sampler.method.judge(sampler, *evaluated), draws.replace(first=draws.count)
    return _test_and_pack(words, trial, sampler, draws, n, True, evaluated[-1])


def _test_and_pack(
    words: Array,
    trial: Trial,
    sampler: Sampler,
    draws: Draws,
    n: Any,
    learn: bool,
    used: Array | None = None,
) -> tuple[Sampler, Draws]:
    """Test a block, thin the earlier draws if the bound rose, and append the accepted points."""
    sampler, outcome = accept_reject(words, trial, sampler, learn, used)
    kept = thin(draws.count, outcome.surviving, words[-1, 0] << 16)
    first, accepted = jnp.minimum(draws.first, kept), Flags.of(outcome.accepted)
    row = kept - first + accepted.ranks(unset=len(draws.points))
    evidence = draws.evidence.merge(outcome.evidence)
    return sampler, Draws(
        points=draws.points.at[row].set(
            sampler.target.to_user(outcome.points), mode="drop", wrap_negative_indices=False
        ),
        first=first,
        count=jnp.minimum(kept + accepted.total, n),
        proposals=draws.proposals + (words.shape[1] if used is None else used),
        evidence=select(outcome.surviving > 0, evidence, Evidence.empty(evidence.mean.dtype)),
    )


def blank(points: Array, count: Array) -> Array:
    """Set every row after the first `count` to NaN."""
    return jnp.where(lax.broadcasted_iota(jnp.int32, points.shape, 0) < count, points, jnp.nan)


def thin(count: Array, surviving: Array, word: Array) -> Array:
    """Return how many of `count` earlier draws to keep after the bound has risen.

    Each draw was accepted under the old bound, so it would also be accepted under the new one with
    probability `surviving`, wherever it lies. The draws are exchangeable, so dropping the last few
    is equivalent to testing them all again. The number to drop is rounded at random, using `word`.
    """
    dropped = jnp.ceil(count * (1 - surviving) - uniform(word, surviving.dtype))
    return jnp.where(surviving > 0, count - jnp.clip(dropped.astype(jnp.int32), 0, count), 0)
