"""The main loop of the mode search.

    repeat:
        take candidates: the user's starts and a sum's terms, then a scan, then further sweeps
        until none is left:
            move them uphill by BFGS
            measure the best, list the new peaks, and drop the candidates that those explain
    until a sweep leads to no new mass, and would have led to the mode that is hardest to find

An iteration of the outer loop is a sweep, and one of the inner loop is a pass: see `passes.py`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.bits import fold
from jaxrs.core.pytree import is_traced, select
from jaxrs.core.target import Target
from jaxrs.runtime.phases import phase, repeat, value, when
from jaxrs.search import candidates, stopping
from jaxrs.search.candidates import Candidates
from jaxrs.search.config import SearchConfig
from jaxrs.search.modes import DROPPED, ModeList, Modes
from jaxrs.search.passes import Queue, Search, new_queue, one_pass
from jaxrs.search.stopping import Progress


def find_modes(seed: Array, target: Target, config: SearchConfig) -> Search:
    """Find the modes over the whole domain. The search stops once it passes `target.max_evals`."""
    terms, num_evals = candidates.term_peaks(seed, target, config.term_starts)
    num_terms, size = target.code.num_terms, config.candidates
    xp: Any = jnp if is_traced((target, terms)) else np
    starts = xp.concatenate(
        [value(target.starts), value(terms)[:, : num_terms * (num_terms > 1)]], 1
    )
    count = starts.shape[1]
    known = np.int32(count), np.int32(num_terms), np.bool_(target.starts.size)
    starts = xp.pad(starts, ((0, 0), (0, -count % size)))
    starts = starts.reshape(target.dim, -(-count // size), size)

    def from_starts(queue: Queue) -> Queue:
        left = value(queue.search.progress.starts_left)
        found = candidates.given(target, starts[:, (count - left) // size], xp.minimum(left, size))
        return _start_sweep(
            target, queue.search, found, queue.search.scan, xp.minimum(left, size), None, config
        )

    def from_hilltops(queue: Queue) -> Queue:
        search = queue.search
        operands = search.seed, target, search.modes.kept, search.progress.first, config
        return _start_sweep(target, search, *candidates.hilltops(*operands), None, config)

    def from_sweep(queue: Queue) -> Queue:
        search, progress = queue.search, queue.search.progress
        operands = target, search.modes.kept, progress.batches, progress.first, config
        return _start_sweep(target, search, *candidates.sweep(search.seed, *operands), config)

    def one_sweep(queue: Queue) -> Queue:
        progress = queue.search.progress
        given = value(progress.starts_left) > 0
        small = ~given & (value(progress.sweeps) < 2 * config.hilltops)
        queue = when(given, from_starts, queue) if count else queue
        queue = when(small, from_hilltops, queue, likely=True) if config.hilltops else queue
        queue = when(~given & ~small, from_sweep, queue, likely=not config.hilltops)
        queue = repeat(lambda queue: queue.waiting, lambda q: one_pass(q, target, config), queue)
        search = queue.search
        progress, spent = stopping.review(
            search.progress, search.modes, search.num_evals, target, config
        )
        return queue.replace(search=search.replace(progress=progress, num_evals=spent))

    start = _begun(seed, target, num_evals, known, config)
    return repeat(lambda queue: queue.search.progress.going, one_sweep, start).search


@phase
def _begun(
    seed: Array, target: Target, num_evals: Array, given: tuple, config: SearchConfig
) -> Queue:
    """Return the initial state, with no modes and no candidates.

    `given` holds the arguments of `Progress.at_first`.
    """
    search = Search(
        modes=ModeList(
            kept=Modes.empty(config.slots, target), dropped=Modes.empty(DROPPED, target)
        ),
        progress=Progress.at_first(*given),
        seed=seed,
        scan=(jnp.zeros((target.dim, config.scan), target.dtype), jnp.zeros(config.scan, float)),
        num_evals=num_evals,
    )
    zeros = jnp.zeros((target.dim, config.candidates), target.dtype)
    none = Candidates(
        points=zeros, values=zeros[0], steps=zeros, priority=zeros[0], required=zeros[0] > 0
    )
    return new_queue(target, search, none, config)


@phase
def _start_sweep(
    target: Target,
    search: Search,
    found: Candidates,
    seen: tuple,
    cost: Array,
    hits: Any,
    config: SearchConfig,
) -> Queue:
    """Record a sweep, and return a queue of its candidates.

    `seen` holds the points and values of the batch that they came from, and `cost` is the
    evaluations spent. `hits` is as `candidates.sweep` returns it, or None for any other source.
    """
    progress, scan = search.progress, search.scan
    if seen[1].shape == scan[1].shape:
        scan = select(progress.first, seen, scan)
    search = search.replace(
        progress=progress.after_sweep(hits, config),
        seed=fold(search.seed, progress.sweeps),
        scan=scan,
        num_evals=search.num_evals + cost,
    )
    return new_queue(target, search, found, config)
