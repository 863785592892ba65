"""Spread the fill loop over the devices of a mesh.

Only the draws are sharded. After each turn the devices agree on one bound and keep equally many
draws, so all else is the same on every device, and on every host.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxrs.core.bits import fold, random_words
from jaxrs.core.evidence import Evidence
from jaxrs.core.fill import Draws, blank, fill, thin
from jaxrs.core.method import Sampler
from jaxrs.core.status import Status

_COUNTERS = ("num_evals", "num_bound_evals", "num_violations")
_POINTS = ("failure_point", "violation_point", "nan_point")


def empty_shards(mesh: Mesh, n: int, sampler: Sampler) -> Draws:
    return _on_each(mesh, lambda: (None, Draws.empty(n // mesh.size, sampler)))()[1]


def fill_shards(
    mesh: Mesh, seed: Array, sampler: Sampler, draws: Draws, max_evals: Array, max_blocks: Array
) -> tuple[Sampler, Draws]:
    """`fill` with a frozen envelope. Each device has its own stream and its share of the budget."""
    axes, devices = mesh.axis_names, mesh.size

    def on_device(shared: tuple[Any, ...], draws: Draws) -> tuple[Sampler, Draws]:
        seed, sampler, max_evals, max_blocks = shared
        seed = fold(seed, lax.axis_index(axes))
        before = sampler.replace(num_evals=sampler.num_evals // devices)
        mine = draws.replace(
            count=draws.count // devices, evidence=Evidence.empty(draws.points.dtype)
        )
        after, mine = fill(seed, before, mine, max_evals // devices, max_blocks, learn=False)

        log_bound = lax.pmax(after.log_bound, axes)
        word = random_words(seed, ~mine.num_blocks, (1,))[0]
        kept = thin(mine.count, jnp.exp(after.log_bound - log_bound), word)
        evidence, _ = lax.scan(
            lambda total, part: (total.merge(part), None),
            draws.evidence,
            lax.all_gather(mine.evidence, axes),
        )
        # Any other failure outranks a spent budget, which has the lowest code.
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
            num_blocks=lax.pmax(mine.num_blocks, axes),
            evidence=evidence,
        )

    return _on_each(mesh, on_device, takes_draws=True)(
        (seed, sampler, max_evals, max_blocks), draws
    )


def blank_shards(mesh: Mesh, draws: Draws) -> Draws:
    def on_device(_: None, draws: Draws) -> tuple[None, Draws]:
        return None, draws.replace(points=blank(draws.points, draws.count // mesh.size))

    return _on_each(mesh, on_device, takes_draws=True)(None, draws)[1]


def _on_each(mesh: Mesh, function: Callable[..., Any], takes_draws: bool = False) -> Any:
    """Run a function that returns `(shared, draws)` on each device."""
    same: Any = PartitionSpec()
    sharded: Any = PartitionSpec(mesh.axis_names)
    specs = same, Draws(points=sharded, count=same, num_blocks=same, evidence=same)
    return jax.shard_map(
        function, mesh=mesh, in_specs=specs if takes_draws else (), out_specs=specs, check_vma=False
    )
