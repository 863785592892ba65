"""Spread the fill loop over the devices of a mesh.

Only the draws are sharded. After each call of the fill loop, the devices agree on one bound and
keep equally many draws, so everything else is the same on every device and on every host.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrs.core.bits import random_words
from jaxrs.core.evidence import Evidence
from jaxrs.core.method import Sampler
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.drawing.fill import Draws, blank, fill, thin
from jaxrs.drawing.run import Run

_COUNTERS = ("num_evals", "num_bound_evals", "num_violations")
_POINTS = ("failure_point", "violation_point", "nan_point")


def empty(mesh: Mesh, n: int, target: Target) -> Draws:
    """Return an empty output of `n` rows, sharded over the mesh."""
    return _on_each(mesh, lambda: (None, Draws.empty(n // mesh.size, target)))()[1]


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
        spent = {name: getattr(after, name) - getattr(before, name) for name in _COUNTERS}
        points = {name: lax.all_gather(getattr(after, name), axes) for name in _POINTS}
        sampler = sampler.replace(
            log_bound=log_bound,
            status=status,
            **{name: getattr(sampler, name) + lax.psum(spent[name], axes) for name in _COUNTERS},
            **{name: rows[jnp.isnan(rows[:, 0]).argmin()] for name, rows in points.items()},
        )
        return sampler, mine.replace(
            count=jnp.where(status <= int(Status.MAX_EVALS), lax.pmin(kept, axes) * devices, 0),
            proposals=lax.pmax(mine.proposals, axes),
            evidence=evidence,
        )

    return _on_each(mesh, on_device, takes_draws=True)(
        (seed, sampler, max_evals, max_blocks), draws
    )


def blank_shards(mesh: Mesh, points: Array, count: Array) -> Array:
    """Set the unfilled rows of each shard to NaN. The `count` draws are shared equally."""
    sharded, same = PartitionSpec(mesh.axis_names), PartitionSpec()
    each = jax.shard_map(
        blank, mesh=mesh, in_specs=(sharded, same), out_specs=sharded, check_vma=False
    )
    return each(points, count // mesh.size)


def spread(mesh: Mesh, result: Run) -> Run:
    """Shard draws that were made on one device, as they are for a density that runs on the host.

    If the run ended early, every shard gets equally many valid draws, followed by NaN.
    """
    x, layout = np.asarray(result.samples), NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    if (each := int(result.num_draws) // mesh.size) < len(x) // mesh.size:
        shards = np.full_like(x, np.nan).reshape(mesh.size, -1, *x.shape[1:])
        shards[:, :each] = x[: each * mesh.size].reshape(shards[:, :each].shape)
        x, result = shards.reshape(x.shape), result.replace(num_draws=jnp.int32(each * mesh.size))
    return result.replace(samples=jax.make_array_from_callback(x.shape, layout, x.__getitem__))


def _on_each(mesh: Mesh, function: Callable[..., Any], takes_draws: bool = False) -> Any:
    """Wrap a function that returns `(shared, draws)` in a `shard_map` that shards the points."""
    same: Any = PartitionSpec()
    sharded: Any = PartitionSpec(mesh.axis_names)
    specs = same, Draws(points=sharded, first=same, count=same, proposals=same, evidence=same)
    return jax.shard_map(
        function, mesh=mesh, in_specs=specs if takes_draws else (), out_specs=specs, check_vma=False
    )
