"""Spread the fill loop over the devices of a mesh.

Only the draws are sharded. After each call of the fill loop, the devices agree on one bound and
keep equally many draws, so everything else is the same on every device and on every host.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxrs.core.bits import random_words
from jaxrs.core.evidence import Evidence
from jaxrs.core.method import Sampler
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.drawing.fill import Draws, blank, fill, thin
from jaxrs.drawing.run import Run
from jaxrs.runtime import placement
from jaxrs.runtime.jit import jit

_COUNTERS = ("num_evals", "num_bound_evals", "num_violations")
_POINTS = ("failure_point", "violation_point", "nan_point")
# Which fields of the draws are sharded.
_SHARDED = Draws(points=True, first=False, count=False, proposals=False, evidence=False)  # type: ignore[arg-type]


@jit
def empty(mesh: Mesh, n: int, target: Target) -> Draws:
    """Return an empty output of `n` rows, sharded over the mesh."""
    shard = functools.partial(Draws.empty, n // mesh.size, target)
    return placement.on_each_device(mesh, shard, (), _SHARDED)()


@functools.partial(jit, donate=True)
def fill_shards(
    draws: Draws,
    seed: Array,
    sampler: Sampler,
    mesh: Mesh,
    max_evals: Any,
    max_blocks: Any,
    block: int,
) -> tuple[Sampler, Draws]:
    """Run `fill` on every device without adapting the envelope, and combine the results.

    Each device has its own random stream and an equal share of the budget. Afterwards each thins
    its draws to the highest bound that any device reached.
    """
    axes, devices = mesh.axis_names, mesh.size

    def on_device(shared: tuple[Any, ...], draws: Draws) -> tuple[Sampler, Draws]:
        seed, sampler, max_evals, max_blocks = shared
        fill_seed, thin_seed = random_words(seed, lax.axis_index(axes), (2, 2))
        before = sampler.replace(num_evals=sampler.num_evals // devices)
        mine = draws.replace(
            count=draws.count // devices, evidence=Evidence.empty(draws.points.dtype)
        )
        limits = jnp.int32(len(mine.points)), max_evals // devices, max_blocks, block
        after, mine = fill(fill_seed, before, mine, *limits, learn=False)

        log_bound = lax.pmax(after.log_bound, axes)
        word = random_words(thin_seed, mine.proposals, (1,))[0]
        kept = thin(mine.count, jnp.exp(after.log_bound - log_bound), word)
        evidence, _ = lax.scan(
            lambda total, part: (total.merge(part), None),
            draws.evidence,
            lax.all_gather(mine.evidence, axes),
        )
        # MAX_EVALS has the lowest code of any failure, so any other takes precedence.
        status = lax.pmax(after.status, axes)
        combined = {"log_bound": log_bound, "status": status}
        for name in _COUNTERS:
            spent = getattr(after, name) - getattr(before, name)
            combined[name] = getattr(sampler, name) + lax.psum(spent, axes)
        for name in _POINTS:
            rows = lax.all_gather(getattr(after, name), axes)
            combined[name] = rows[jnp.isnan(rows[:, 0]).argmin()]
        return sampler.replace(**combined), mine.replace(
            count=jnp.where(status <= int(Status.MAX_EVALS), lax.pmin(kept, axes) * devices, 0),
            proposals=lax.pmax(mine.proposals, axes),
            evidence=evidence,
        )

    each = placement.on_each_device(mesh, on_device, (False, _SHARDED), (False, _SHARDED))
    return each((seed, sampler, max_evals, max_blocks), draws)


@functools.partial(jit, donate=True)
def blank_shards(points: Array, count: Array, mesh: Mesh) -> Array:
    """Set the unfilled rows of each shard to NaN. The `count` draws are shared equally."""
    return placement.on_each_device(mesh, blank, (True, False), True)(points, count // mesh.size)


def spread(mesh: Mesh, result: Run) -> Run:
    """Shard draws that were made on one device, as they are for a density that runs on the host.

    If the run ended early, every shard gets equally many valid draws, followed by NaN.
    """
    x, each = np.asarray(result.samples), int(result.num_draws) // mesh.size
    shards = np.full_like(x, np.nan).reshape(mesh.size, -1, *x.shape[1:])
    shards[:, :each] = x[: each * mesh.size].reshape(shards[:, :each].shape)
    samples = placement.spread(mesh, shards.reshape(x.shape))
    return result.replace(samples=samples, num_draws=jnp.int32(each * mesh.size))
