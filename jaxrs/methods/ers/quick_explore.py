"""Evaluate a batch from the Students, with guests that test the bound where no draw may land.

One guest is the point that last broke the bound. Others sit on every peak that the search found,
and on a ladder along each axis, out to the ends of the domain.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import dot
from jaxrs.core.bits import scrambled
from jaxrs.core.method import Sampler
from jaxrs.core.target import Target
from jaxrs.methods.ers.explore import Exploration, evaluate
from jaxrs.methods.ers.flow_explore import Seen
from jaxrs.proposals.students import WarpedStudents

_RUNGS = 2.0 ** np.array([3, 6, 12, 24, 48, 96])  # in widths


class Look(NamedTuple):
    seen: Seen
    counted: Array  # log f/g of the batch, and of the guests with mass enough to change a draw
    endless: Array  # there is such mass on a ladder's last rung


def batch_size(dim: int) -> int:
    return 1024 if dim <= 6 else 2048 if dim <= 16 else 4096


def explore(seed: Array, sampler: Sampler, draws: Array) -> Look:
    target, proposal, modes = sampler.target, sampler.proposal, sampler.census.modes
    students, count, dim = proposal.students, batch_size(target.dim), target.dim
    main = students.shares[:-1].argmax()
    centre = students.centres[main, :, None]
    widths = jax.lax.rsqrt((students.whiten[main] ** 2).sum(0))[:, None]
    ladder = np.kron(np.eye(dim), np.r_[_RUNGS, -_RUNGS]).astype(target.dtype)
    suspect = jnp.where(jnp.isnan(sampler.violation_point), modes.peaks[0], sampler.violation_point)
    known = proposal.warp.forward(target.confine(jnp.vstack([suspect, modes.peaks]).T))[0]
    guests = jnp.concatenate([centre + widths * ladder, known], 1)
    rungs, size = ladder.shape[1], guests.shape[1]

    words = scrambled(seed, 0, proposal.num_words * count).reshape(-1, count)
    y = jnp.concatenate([guests, students.draw(words)[:, size:]], 1)
    batch = _evaluated(target, proposal, y, np.arange(count) >= size)
    log_ratio = batch.log_f - batch.log_g
    own_ratio = jnp.where(batch.drawn, log_ratio, -jnp.inf)
    log_total = jax.nn.logsumexp(own_ratio)
    log_evidence, log_share = log_total - math.log(count - size), own_ratio - log_total

    # A guest stands for as much volume as the main mode has, and more if it is further out.
    height = batch.log_f[:size] - dot(jnp.exp(log_share), jnp.fmax(batch.log_f, -1e30)) - dim / 2
    out = jnp.where(ladder != 0, jnp.abs(batch.y[:, :rungs] - centre) / widths, 0).max(0)
    on_peaks = jnp.maximum(height[rungs + 1 :], modes.log_mass - log_evidence)
    log_mass = jnp.concatenate([height[:rungs] + jnp.log1p(out), jnp.zeros_like(out[:1]), on_peaks])
    weighty = jnp.pad(log_mass > -jnp.log(draws), (0, count - size))
    last = jnp.pad(_is_last(target, proposal, ladder), (0, count - rungs))
    seen = Seen(
        batch=batch,
        words=words,
        widened=jnp.zeros(count, bool),
        own_ratio=own_ratio,
        own_count=jnp.asarray(count - size, target.dtype),
        log_share=log_share,
        log_evidence=log_evidence,
    )
    return Look(seen, jnp.where(weighty, log_ratio, own_ratio), (weighty & last).any())


def _is_last(target: Target, proposal: WarpedStudents, ladder: np.ndarray) -> Array:
    """Which rungs lie where floats give out. None does at a wall, behind which the warp ends."""
    warp = proposal.warp
    below = (warp.lower == target.lower[:, None]) & (ladder == -_RUNGS[-1])
    return (below | (warp.upper == target.upper[:, None]) & (ladder == _RUNGS[-1])).any(0)


def evaluated(target: Target, proposal: WarpedStudents, words: Array, _: Any) -> Exploration:
    """For the walkers."""
    return _evaluated(target, proposal, proposal.students.draw(words), True)


def _evaluated(target: Target, proposal: WarpedStudents, y: Array, fair: Any) -> Exploration:
    x, y, log_slopes, inside = proposal.settled(y)
    batch = evaluate(target, x, y, log_slopes, inside & fair)
    log_g = proposal.students.log_density(y)
    return batch.replace(log_g=log_g, log_q=log_g)
