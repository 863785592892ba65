"""Sum a density on the integers from its lower bound up, if its mass soon dies away.

Most counts are like that, and this takes a few hundred evaluations where a table takes thousands.
Any other density is left to the table.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import unfused
from jaxrs.core.pytree import Pytree, loop
from jaxrs.quadrature.line import Line
from jaxrs.quadrature.table import BLOCK, Limits
from jaxrs.search.design import too_large

_MAX_BLOCKS = 32


class Series(Pytree):
    """The sum over the first `blocks` blocks of integers."""

    log_total: Array
    blocks: Array
    centre: Array  # the point with the most mass
    ok: Array


def block_of(line: Line, index: Any) -> Array:
    """The points of one block. If the line has no lower bound, they mean nothing."""
    first = jnp.maximum(lax.stop_gradient(line.bounds[0]), -(2.0**20))
    return first + (index * BLOCK + np.arange(BLOCK, dtype=np.int32)).astype(first.dtype)


def summed(line: Line) -> Series:
    lower, upper = line.bounds
    log_aim = math.log(Limits.of(lower.dtype).aim / 1000)

    def add(carry: tuple[Series, Array, Array]) -> tuple[Series, Array, Array]:
        series, top, _ = carry
        points = block_of(line, series.blocks)
        raw = unfused(line.log_density(points))
        log_f = jnp.fmax(raw, -jnp.inf)
        higher = jnp.maximum(jnp.maximum(top, log_f.max()), jnp.finfo(raw.dtype).min)
        log_total = higher + jnp.log(
            jnp.exp(series.log_total - higher) + jnp.exp(log_f - higher).sum()
        )
        # A zero inside the bounds may be overflow, which only the table looks into.
        sound = jnp.isfinite(raw) | (points >= upper) | ((points == lower) & (raw < jnp.inf))
        series = Series(
            log_total=log_total,
            blocks=series.blocks + 1,
            centre=jnp.where(higher > top, points[log_f.argmax()], series.centre),
            ok=series.ok & sound.all(),
        )
        return series, higher, ~(log_f[-8:].max() < log_total + log_aim)

    def going(carry: tuple[Series, Array, Array]) -> Array:
        return carry[0].ok & carry[2] & (carry[0].blocks < _MAX_BLOCKS)

    nothing, begins = jnp.full_like(lower, -jnp.inf), block_of(line, 0)[0] == lower
    first = Series(
        log_total=nothing,
        blocks=jnp.int32(0),
        centre=lower,
        ok=begins & (not line.may_favour_multiples),
    )
    series, _, more = loop(going, add, (first, nothing, jnp.ones((), bool)))
    fine = ~more & ~too_large(series.log_total) & jnp.isfinite(series.log_total)
    return series.replace(ok=series.ok & fine & _has_ended(line, series, log_aim))


def _has_ended(line: Line, series: Series, log_aim: float) -> Array:
    """Whether nothing rises again beyond the sum: not the density, a term of it or a switch."""
    last = block_of(line, series.blocks)[0] - 1
    distances = np.r_[0, np.geomspace(BLOCK, 2**30, 31).round()].astype(last.dtype)
    points = last + distances
    hills = line.log_density(points)[:, None]
    light = ~(hills[:, 0] + np.log1p(distances) > series.log_total + log_aim)
    if line.num_terms > 1:
        hills = jnp.hstack([hills, line.terms(points)])
    cells = line.guides(points)
    calm = ~(hills[1:] > hills[:-1]).any(1) & (cells[1:] == cells[:-1]).all(1)
    return light.all() & (calm | (points[:-1] >= line.bounds[1] - 1)).all()
