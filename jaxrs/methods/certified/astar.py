"""A* sampling: find the maximum of a Gumbel process by branch and bound.

A block runs many independent searches at once, and each gives one draw. A search has a priority
queue of boxes. Each box has a value G, the maximum over it of a Gumbel process on Lebesgue measure,
and an upper bound `high` on the log density. So G + high bounds the perturbed log density in the
box. In each iteration:

1. Pop the box with the highest bound. Stop if that is under the best value so far.
2. Place its maximum at a uniform point X. Keep X if G + log f(X) is the best so far.
3. Split the box at X, and give each half a Gumbel truncated at G.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import masked
from jaxrs.core.bits import random_words, uniform
from jaxrs.core.method import Sampler, Trial
from jaxrs.core.pytree import Pytree
from jaxrs.core.squeeze import fill_in
from jaxrs.core.status import Status
from jaxrs.methods.certified.base import Partitioned
from jaxrs.methods.certified.partition import Boxes, halves
from jaxrs.methods.certified.sums import summed_as_trees
from jaxrs.proposals.cells import log_volume
from jaxrs.proposals.uniform import along

_MAX_ITERATIONS = 128  # a search that needs more iterations fails with LOOSE_BOUNDS
_MAX_SEARCHES = 512  # the most searches in a block


class Search(Pytree):
    """The state of a block of searches, which lie along the last axis.

    `bounds` is the priority queue. It has a row for each box of the shared partition, followed by
    two rows for each iteration. A row that has been popped, or is not yet filled, is -inf.
    """

    bounds: Array  # (rows, searches), G + high for each box
    children: Boxes  # the halves made so far, with trailing axes (2 * iterations, searches)
    best: Array  # (searches,), the highest perturbed log density so far
    point: Array  # (dim, searches), where `best` was found
    excess: Array  # (searches,), positive if the log density exceeded its bound, at `point`
    log_weight: Array  # (searches,), log f - high at the first point, to estimate the evidence
    turn: Array  # the number of iterations so far
    num_evals: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class AStar(Partitioned):
    """A* sampling: exact draws by branch and bound, with the same proved bounds as `OSStar`.

    Each draw is the location of the maximum of the log density perturbed by a Gumbel process. All
    draws start from one small partition of the domain into boxes, and each refines it only where it
    needs to. Set-up is cheap and each draw is expensive, which suits a few draws from each of many
    densities.

    Args:
        bound_fn: as in `OSStar`.
        max_boxes: the most boxes in the shared partition. The default is 128 in 1-D, 512 in 2-D and
            2,048 in more dimensions.

    Reference: Maddison, Tarlow and Minka, "A* Sampling", 2014.
    """

    def default_boxes(self, dim: int, planned: int) -> int:
        return {1: 128, 2: 512}.get(dim, 2048)

    def planned_draws(self, n: int | None) -> int:
        return 0

    def block_size(self, n: int, wanted: int = 0) -> int:
        """Return the number of searches in a block. Each gives a draw, so it is at most `n`."""
        return max(min(n, _MAX_SEARCHES, max(n // 128, 32, wanted)), 1)

    def trial(self, words: Array, sampler: Sampler) -> Trial:
        target, roots = summed_as_trees(sampler.target), sampler.state.boxes
        dim, dtype, searches = target.dim, target.dtype, words.shape[1]
        seed, num_roots, column = words[:2, 0], len(roots.high), np.arange(searches)
        # Log values are relative to the envelope's log mass, so that float32 resolves them.
        log_unit = sampler.log_bound

        def gumbel(words: Array) -> Array:
            near_one = -jnp.log1p(-uniform(~words, dtype))
            return -jnp.log(jnp.where(words >> 31 > 0, near_one, -jnp.log(uniform(words, dtype))))

        def expand(inputs: tuple[Boxes, Array]) -> tuple[Array, Array, Boxes]:
            """Draw a uniform point in each box. Returns it, its log density and the halves."""
            boxes, words = inputs
            x = along(boxes.lower, boxes.upper, uniform(words, dtype))
            on_axis = np.arange(dim)[:, None] == boxes.splits.argmin(0)
            pair = halves(boxes, x, on_axis, functools.partial(self.bounds, target))
            pair = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], 2, -1), pair)
            x = target.confine(x)
            return x, target.log_density(x), pair

        def one_iteration(search: Search) -> Search:
            slot, top = lax.argmax(search.bounds, 0, jnp.int32), search.bounds.max(0)
            active = top > search.best
            boxes = jax.tree.map(
                lambda root, child: jnp.where(
                    slot < num_roots,
                    root[..., jnp.minimum(slot, num_roots - 1)],
                    child[..., jnp.maximum(slot - num_roots, 0), column],
                ),
                roots,
                search.children,
            )
            words = random_words(seed, search.turn + 1, (dim + 2, searches))
            inputs = boxes, words[2:]
            unset = jax.tree.map(jnp.zeros_like, jax.eval_shape(expand, inputs))
            (x, log_f, pair), count = fill_in(expand, inputs, unset, active, max(searches // 64, 1))

            excess = masked(active, log_f - boxes.high)
            broken = excess > 0  # this ends the search, since no bound can beat an infinite value
            value = jnp.where(broken, jnp.inf, top + excess)
            better = value > search.best
            fresh = log_volume(pair.lower, pair.upper) + (pair.high - log_unit) + gumbel(words[:2])
            bounds = -jnp.logaddexp(-fresh, -(top + (pair.high - boxes.high)))
            bounds = masked(active & (fresh > -jnp.inf), bounds)
            queue = search.bounds.at[slot, column].set(-jnp.inf)
            return Search(
                bounds=lax.dynamic_update_slice_in_dim(
                    queue, bounds, num_roots + 2 * search.turn, 0
                ),
                children=jax.tree.map(
                    lambda old, new: lax.dynamic_update_slice_in_dim(old, new, 2 * search.turn, -2),
                    search.children,
                    pair,
                ),
                best=jnp.where(better, value, search.best),
                point=jnp.where(better, x, search.point),
                excess=jnp.where(broken, excess, search.excess),
                # The first point is a draw from the envelope, so its ratio estimates the evidence.
                log_weight=jnp.where(search.turn == 0, excess, search.log_weight),
                turn=search.turn + 1,
                num_evals=search.num_evals + count,
            )

        def unfinished(search: Search) -> Array:
            return (search.bounds.max(0) > search.best).any()

        log_masses = roots.log_masses()[1] - log_unit
        bounds = log_masses[:, None] + gumbel(random_words(seed, 0, (num_roots, searches)))
        zeros, zero = jnp.zeros(searches, dtype), jnp.int32(0)
        search = Search(
            bounds=jnp.pad(bounds, ((0, 2 * _MAX_ITERATIONS), (0, 0)), constant_values=-np.inf),
            children=jax.tree.map(
                lambda leaf: jnp.zeros(
                    (*leaf.shape[:-1], 2 * _MAX_ITERATIONS, searches), leaf.dtype
                ),
                roots,
            ),
            best=zeros - jnp.inf,
            point=jnp.zeros((dim, searches), dtype),
            excess=zeros,
            log_weight=zeros,
            turn=zero,
            num_evals=zero,
        )
        search = lax.while_loop(
            lambda s: unfinished(s) & (s.turn < _MAX_ITERATIONS), one_iteration, search
        )
        # Fail if any search ran out of iterations. Dropping it would bias the draws towards places
        # that are quick to reach.
        stuck = unfinished(search) | (search.best == -jnp.inf).any()
        return Trial(
            points=search.point,
            log_f=zeros,
            log_g=zeros,
            log_ratio=search.excess,
            log_weight=search.log_weight + log_unit + jax.nn.logsumexp(log_masses),
            num_evals=search.num_evals,
            num_bound_evals=2 * search.num_evals,
            status=jnp.where(stuck, int(Status.LOOSE_BOUNDS), 0),
        )
