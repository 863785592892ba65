"""Sum a density on the integers upwards from its lower bound, if its mass decays quickly.

That holds for most distributions of counts, and takes a few hundred evaluations where a table takes
thousands. For any other density the sum reports failure, and the caller builds a table.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import unfused
from jaxrs.core.pytree import loop
from jaxrs.quadrature.line import Line
from jaxrs.quadrature.table import BLOCK, Limits
from jaxrs.search.design import too_large

_MAX_BLOCKS = 32  # the most blocks of `BLOCK` integers that are summed


class Series(NamedTuple):
    """A partial sum of the density. All fields are scalars."""

    log_total: Array  # the log of the sum
    blocks: Array  # the number of blocks of `BLOCK` integers that were summed
    centre: Array  # the flat point with the most mass
    ok: Array  # whether the sum can be used as the normaliser
    top: Array  # the log of the largest term
    more: Array  # whether the latest terms were too large to stop at


def block_of(line: Line, index: Any) -> Array:
    """Return the `BLOCK` flat points of one block. They are meaningless without a lower bound."""
    first = jnp.maximum(lax.stop_gradient(line.bounds[0]), -(2.0**20))
    return first + (index * BLOCK + np.arange(BLOCK, dtype=np.int32)).astype(first.dtype)


def summed(line: Line) -> Series:
    """Add blocks of integers until the terms are negligible, and check that they stay so."""
    lower, upper = line.bounds
    log_aim = math.log(Limits.of(lower.dtype).aim / 1000)

    def add(series: Series) -> Series:
        points = block_of(line, series.blocks)
        raw = unfused(line.log_density(points))
        log_f = jnp.fmax(raw, -jnp.inf)
        top = jnp.maximum(jnp.maximum(series.top, log_f.max()), jnp.finfo(raw.dtype).min)
        log_total = top + jnp.log(jnp.exp(series.log_total - top) + jnp.exp(log_f - top).sum())
        centre = jnp.where(top > series.top, points[log_f.argmax()], series.centre)
        # A zero inside the bounds may be due to overflow, which only the table checks for.
        valid = jnp.isfinite(raw) | (points >= upper) | ((points == lower) & (raw < jnp.inf))
        more = ~(log_f[-8:].max() < log_total + log_aim)
        return Series(log_total, series.blocks + 1, centre, valid.all(), top, more)

    def going(series: Series) -> Array:
        return series.ok & series.more & (series.blocks < _MAX_BLOCKS)

    nothing = jnp.full_like(lower, -jnp.inf)
    suits = (block_of(line, 0)[0] == lower) & (not line.may_favour_multiples)
    series = loop(going, add, Series(nothing, jnp.int32(0), lower, suits, nothing, jnp.array(True)))
    fine = ~series.more & ~too_large(series.log_total) & jnp.isfinite(series.log_total)
    return series._replace(ok=series.ok & fine & _has_ended(line, series, log_aim))


def _has_ended(line: Line, series: Series, log_aim: float) -> Array:
    """Whether the mass beyond the sum is negligible, judged at geometrically spaced points.

    Neither the density nor any of its terms may rise there, and no switch may change.
    """
    last = block_of(line, series.blocks)[0] - 1
    distances = np.r_[0, np.geomspace(BLOCK, 2**30, 31).round()].astype(last.dtype)
    points = last + distances
    log_values = line.log_density(points)[:, None]
    negligible = ~(log_values[:, 0] + np.log1p(distances) > series.log_total + log_aim)
    if line.num_terms > 1:
        log_values = jnp.hstack([log_values, line.terms(points)])
    cells = line.guides(points)
    decaying = ~(log_values[1:] > log_values[:-1]).any(1) & (cells[1:] == cells[:-1]).all(1)
    return negligible.all() & (decaying | (points[:-1] >= line.bounds[1] - 1)).all()
