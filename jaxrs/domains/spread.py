"""Convert flat draws to values, including the integers that floats cannot tell apart.

Far from the origin, an integer's unit interval contains few floats or none, so rounding favours
some integers over their neighbours. A block of about a thousand floats still has the right
probability. So each such draw takes one Metropolis step to a uniformly random integer in its block.
The step preserves the target distribution, and is always accepted if the density is flat across the
block.

If the density is far from flat where floats are sparsest, even the probabilities of the blocks are
unreliable, and the run fails with `LOW_PRECISION`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxrs.core.bits import fold, threefry, uniform
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import is_traced
from jaxrs.core.squeeze import fill_in
from jaxrs.core.status import Status
from jaxrs.domains.base import float_info
from jaxrs.domains.integer import Integer, blank
from jaxrs.domains.space import Chart, Space
from jaxrs.runtime.jit import jit
from jaxrs.runtime.placement import on_each_device

_BLOCK_BITS = 10  # log2 of the number of floats in a block
_CHUNK = 256  # the most draws whose Metropolis steps are computed at once
_SPARSE_BITS = _BLOCK_BITS - 3  # with this many free bits or more, an integer has at most 8 floats
_MAX_LOG_CHANGE = 0.5  # a step is uneven if the log density changes by more than this many nats
_MAX_UNEVEN = 0.1  # the largest share of the draws that may be in sparse blocks with uneven steps


def to_values(
    seed: Array, sampler: Sampler, points: Array, mesh: Mesh | None = None, drawn: Any = None
) -> tuple[Any, Sampler]:
    """Convert flat points, one in each row, to values in the domain's structure.

    Also returns the sampler, updated with the evaluations spent and any failure. `drawn` flags the
    rows that are accepted draws, if not all are.
    """
    space = Space.of(sampler.target)
    x, far = _on_shards(mesh, _values, space.chart, points)
    if not (space.chart.has_integers and len(points)) or not (is_traced(far) or far):
        return x, sampler
    x, (num_evals, uneven, count) = _on_shards(mesh, _step, (seed, space), (x, drawn))
    return x, sampler.spend(num_evals).fail(uneven > _MAX_UNEVEN * count, Status.LOW_PRECISION)


@jit
def _on_shards(mesh: Mesh | None, function: Any, shared: Any, rows: Any) -> tuple[Any, Array]:
    """Call `function(shared, rows, shard_index)` on each shard of the rows.

    It returns new rows, which stay sharded, and counts, which are summed over the shards.
    """
    if mesh is None:
        return function(shared, rows, 0)

    def on_device(shared: Any, rows: Any) -> tuple[Any, Array]:
        rows, count = function(shared, rows, lax.axis_index(mesh.axis_names))
        return rows, lax.psum(count, mesh.axis_names)

    return on_each_device(mesh, on_device, (False, True), (True, False))(shared, rows)


def _values(chart: Chart, points: Array, shard: Any) -> tuple[Any, Array]:
    """Return the values, and a count that is non-zero if any integer needs a Metropolis step."""
    integers = points.reshape(len(points), chart.dim)[:, chart.integers]
    far = (jnp.abs(integers) >= 2.0 ** _fine_bits()).any()
    return chart.values(points), far.astype(jnp.int32)


def _fine_bits() -> int:
    """Return log2 of the offset below which each integer is a block by itself."""
    return float_info().nmant + 1 - _BLOCK_BITS


def _free_bits(part: Integer, values: Array) -> Array:
    """Return how many low bits of each value's offset vary within its block.

    A step within a block leaves the block's size unchanged, so the proposal is symmetric.
    """
    offset = values - part.origin
    length = offset.dtype.itemsize * 8 - lax.clz(jnp.where(offset < 0, ~offset, offset))
    # A wide proposal is as coarse near the origin as elsewhere, so no offset is treated as shorter
    # than the mean over the draws.
    length = jnp.maximum(length, length.mean(0, jnp.float32).astype(length.dtype))
    return jnp.where(values == blank(), 0, jnp.maximum(length - _fine_bits(), 0))


def _step(shared: tuple[Array, Space], rows: Any, shard: Any) -> tuple[Any, Any]:
    """Take the Metropolis step for each draw of one shard that needs it.

    Returns the new values, and the numbers of evaluations, of uneven steps and of draws.
    """
    seed, space, (x, drawn) = fold(~shared[0], shard), shared[1], rows
    parts, leaves = space.chart.parts, jax.tree.leaves(x)
    free = {i: _free_bits(p, leaves[i]) for i, p in enumerate(parts) if isinstance(p, Integer)}
    count = len(leaves[0])

    def one(draw: tuple[Array, list[Array], dict[int, Array]]) -> tuple[Any, Array]:
        row, old, free = draw
        counters = lax.iota(jnp.uint32, space.chart.dim)
        words, spare = threefry(seed, jnp.full_like(counters, row), counters)
        new, inside = list(old), jnp.asarray(True)
        for i, bits in free.items():
            part: Any = parts[i]
            noise = words[space.chart.spans[i]].reshape(bits.shape).astype(bits.dtype)
            moved = part.origin + ((old[i] - part.origin) ^ (noise & ((1 << bits) - 1)))
            allowed = part.contains(moved)
            inside &= allowed.all()
            new[i] = jnp.where(allowed, moved, old[i])
        before, after = jax.vmap(space.at)(jax.tree.map(lambda *two: jnp.stack(two), old, new))
        taken = inside & (jnp.log(uniform(spare[0], after.dtype)) <= after - before)
        sparse = jnp.stack([bits.max() for bits in free.values()]).max() >= _SPARSE_BITS
        uneven = sparse & inside & (jnp.abs(after - before) > _MAX_LOG_CHANGE)
        return {i: jnp.where(taken, new[i], old[i]) for i in free}, uneven

    wanted = jnp.hstack([bits.reshape(count, -1) for bits in free.values()]).any(1)
    wanted, total = (wanted, count) if drawn is None else (wanted & drawn, drawn.sum())
    draws = lax.iota(jnp.uint32, count), leaves, free
    columns = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), draws)
    known = {i: columns[1][i] for i in free}, jnp.zeros(count, bool)
    chunk = min(_CHUNK, space.density.chunk, count)
    (moved, uneven), done = fill_in(jax.vmap(one, -1, -1), columns, known, wanted, chunk)
    leaves = [jnp.moveaxis(moved[i], -1, 0) if i in free else v for i, v in enumerate(leaves)]
    return space.chart.join(leaves), (2 * done, (uneven & wanted).sum(), jnp.asarray(total))
