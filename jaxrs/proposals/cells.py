"""A proposal that is constant on each of a set of boxes, and the alias table that picks a box.

The table gives each box, or cell, an integer count out of 2^31, so the probability of each cell is
known exactly and no mass is lost to rounding. A cell with any weight gets a count of at least 1. A
cell of less weight than that is proposed too often, and the accept test corrects for this because
it is given the true probability.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrs.core.arrays import masked, take
from jaxrs.core.bits import uniform
from jaxrs.core.pytree import Pytree
from jaxrs.proposals.uniform import along

TOTAL_COUNT = 2**31


def apportion(log_weights: Array) -> tuple[Array, Array]:
    """Divide `TOTAL_COUNT` among the entries in proportion to their weights, rounding up.

    Returns the uint32 counts, and the log of the weight that a count of 1 represents. If no weight
    is positive and finite, the first entry gets the whole count.
    """
    top = log_weights.max()
    weights = jnp.nan_to_num(jnp.exp(log_weights - top))
    # A float sum has no useful error bound. A sum of integers, each rounded up, is a true bound.
    scale = TOTAL_COUNT / 2 / jnp.maximum(weights.sum(), 1)
    rough_total = jnp.ceil(weights * scale).astype(jnp.uint32).sum(dtype=jnp.uint32)
    room = (TOTAL_COUNT - len(weights)) * (1 - 2.0**-20)
    scale *= room / jnp.maximum(rough_total, 1).astype(weights.dtype)
    counts = jnp.maximum(jnp.ceil(weights * scale).astype(jnp.uint32), log_weights > -jnp.inf)
    spare = np.uint32(TOTAL_COUNT) - counts.sum(dtype=jnp.uint32)
    return counts.at[weights.argmax()].add(spare), top - jnp.log(scale)


class AliasTable(Pytree):
    """Walker's alias table: one random word and one look-up pick an index."""

    # A uint32 for each slot, of which there are a power of two. The low bits hold the slot's alias,
    # and the high bits hold the count that the slot keeps for itself.
    slots: Array

    @classmethod
    def of(cls, counts: Array) -> "AliasTable":
        """Build the table for uint32 counts that sum to `TOTAL_COUNT`.

        A slot is light if its count is below the average, and heavy otherwise. The construction
        needs no loop: it aligns the running sum of the light slots' shortfalls with that of the
        heavy slots' surpluses. A light slot's alias is the heavy slot whose surplus covers the
        start of its shortfall. A heavy slot that gives away too much is topped up by the next heavy
        slot.
        """
        bits = (len(counts) - 1).bit_length()
        counts = jnp.pad(counts, (0, 2**bits - len(counts)))
        share = np.uint32(TOTAL_COUNT >> bits)
        light = counts < share
        shortfall = jnp.where(light, share - counts, 0)
        needed, offered = jnp.cumsum(shortfall), jnp.cumsum(jnp.where(light, 0, counts - share))
        donor = jnp.searchsorted(offered, jnp.where(light, needed - shortfall, offered), "right")
        overdraft = needed[jnp.searchsorted(needed, offered)] - offered
        kept = jnp.where(light, counts, share - jnp.where(counts > share, overdraft, 0))
        return cls(slots=kept << bits | jnp.minimum(donor, 2**bits - 1).astype(jnp.uint32))

    def pick(self, words: Array) -> Array:
        """Return an int32 index for each word."""
        bits = len(self.slots).bit_length() - 1
        mask = np.uint32(len(self.slots) - 1)
        slot = words & mask
        packed = take(self.slots, slot)
        return jnp.where(words >> (bits + 1) < packed >> bits, slot, packed & mask).astype("int32")


class Cells(Pytree):
    """A piecewise-constant proposal on boxes that do not overlap."""

    lower: Array  # (dim, cells)
    upper: Array  # (dim, cells)
    log_density: Array  # (cells,), normalised, and computed from the table's rounded counts
    table: AliasTable

    @classmethod
    def under(cls, lower: Array, upper: Array, log_height: Array) -> tuple["Cells", Array]:
        """Return a proposal, and a log bound that lifts it to at least `log_height` on each box."""
        log_size = log_volume(lower, upper)
        log_mass = masked(log_height > -jnp.inf, log_height + log_size)
        counts, log_unit = apportion(log_mass)
        log_chance = jnp.log(counts.astype(log_size.dtype) / float(TOTAL_COUNT))
        log_density = masked(counts > 0, log_chance - log_size)
        cells = cls(lower=lower, upper=upper, log_density=log_density, table=AliasTable.of(counts))
        return cells, log_unit + math.log(TOTAL_COUNT)

    @classmethod
    def unset(cls, dim: int, count: int, dtype: DTypeLike) -> "Cells":
        """Return a placeholder with the shapes of `count` cells."""
        corners = jnp.zeros((dim, count), dtype)
        table = AliasTable(slots=jnp.zeros(2 ** (count - 1).bit_length(), jnp.uint32))
        return cls(lower=corners, upper=corners, log_density=corners[0], table=table)

    @property
    def num_words(self) -> int:
        return 1 + self.lower.shape[-2]

    def propose(self, words: Array) -> tuple[Array, Array]:
        cell = self.table.pick(words[0])
        return place(words[1:], self.lower, self.upper, cell), take(self.log_density, cell)


def log_volume(lower: Array, upper: Array) -> Array:
    """Return the log volume of each box, from corners of shape `(dim, ...)`."""
    return jnp.log(upper - lower).sum(0)


def place(words: Array, lower: Array, upper: Array, cell: Array) -> Array:
    """Draw a uniform point in each of the boxes that `cell` indexes, `(dim, count)`."""
    rows = [
        along(take(lows, cell), take(highs, cell), uniform(word, lows.dtype))
        for word, lows, highs in zip(words, lower, upper, strict=True)
    ]
    return jnp.stack(rows)
