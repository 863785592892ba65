"""The table of distinct peaks that a search has found.

The mass and the widths of a peak are those of its Laplace approximation, and a heavier peak is one
with more mass. The table has a fixed number of slots, and a slot that holds a peak is live.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import diagonal, dot, invert_lower, masked, spacing, take
from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.search.unbounded import log_jacobian

NEGLIGIBLE = 25.0  # a peak with this many nats less mass than the heaviest is ignored
DROPPED = 16  # the number of modes that are recorded separately when the table is full
_MAX_DEPTH = 1e3  # a peak this many nats below the main mode is put down to rounding in a far tail
# The largest mass of the dropped modes, relative to the kept ones, for which the table counts as
# complete.
_MAX_DROPPED = 1e-3
# A peak with this many nats less mass than the heaviest is no reason to search further.
LIGHT = 16.0
_MIN_RESOLVED_FLOATS = 64  # a peak that is fewer floats wide than this is noise or a pole
_SAME_PEAK = 1.5  # two peaks are the same if each lies within this many of the other's widths
# A mode's ceiling falls by this many nats per squared width. It is just under a Gaussian's 1/2.
_CEILING_DECAY = 0.495


class Modes(Pytree):
    """Peaks with their Laplace approximations. Slots lie on the first axis.

    In a table they are sorted heaviest first, and the properties below compare each with slot 0.
    """

    peaks: Array  # (slots, dim), the location of each peak
    log_f: Array  # (slots,), the log density there
    factors: Array  # (slots, dim, dim), lower Cholesky factors of each peak's covariance
    whiten: Array  # their inverses
    log_mass: Array  # (slots,); -inf in an empty slot
    settled: Array  # (slots,); False if the optimiser stopped before it converged, as on a ridge

    @classmethod
    def of(cls, peaks: Array, log_f: Array, factors: Array) -> "Modes":
        log_mass = log_f + log_volume(factors)
        return cls(
            peaks=peaks,
            log_f=log_f,
            factors=factors,
            whiten=invert_lower(factors),
            log_mass=masked(jnp.isfinite(log_mass), log_mass),
            settled=jnp.ones(len(peaks), bool),
        )

    @classmethod
    def empty(cls, slots: int, target: Target) -> "Modes":
        dim, dtype = target.dim, target.dtype
        eye = np.broadcast_to(np.eye(dim, dtype=dtype), (slots, dim, dim))
        nothing = np.full(slots, -np.inf, dtype)
        arrays = {"factors": eye, "whiten": eye, "log_f": nothing, "log_mass": nothing}
        peaks, settled = np.zeros((slots, dim), dtype), np.zeros(slots, bool)
        return cls(peaks=peaks, settled=settled, **arrays)  # type: ignore[arg-type]

    def __getitem__(self, index: object) -> "Modes":
        """Select slots. Any indices must be in range and not negative."""
        return jax.tree.map(lambda leaf: take(jnp.asarray(leaf), index), self)

    @property
    def live(self) -> Array:
        return self.log_mass > -jnp.inf

    @property
    def significant(self) -> Array:
        """Which modes have a mass that is not negligible."""
        return self.live & (self.log_mass >= self.log_mass[0] - NEGLIGIBLE)

    @property
    def heavy(self) -> Array:
        """Which modes have enough mass to justify searching for more like them."""
        return self.heavy_beside(self)

    def heavy_beside(self, table: "Modes") -> Array:
        """Which of these modes are heavy in comparison with the main mode of `table`."""
        return self.log_mass > table.log_mass[0] - LIGHT

    @property
    def plausible(self) -> Array:
        """Which modes converged and are high enough for their location and widths to be trusted."""
        return self.live & self.settled & (self.log_f > self.log_f[0] - _MAX_DEPTH)

    @property
    def resolved(self) -> Array:
        """Which plausible modes are wide enough for floats to resolve."""
        return self.plausible & (self.reach > _MIN_RESOLVED_FLOATS * spacing(self.peaks)).all(1)

    @property
    def log_volume(self) -> Array:
        return self.log_mass - self.log_f

    @property
    def reach(self) -> Array:
        """How far each peak's ellipse extends along each axis, `(slots, dim)`."""
        return jnp.abs(self.factors).sum(2)

    def lowered(self, nats: Array) -> "Modes":
        """Return the modes with their log density and log mass reduced by `nats`."""
        log_mass = masked(self.live, self.log_mass - nats)
        return self.replace(log_f=self.log_f - nats, log_mass=log_mass)

    def heights(self, target: Target) -> Array:
        """Return each peak's log density in the coordinates y of the search, `(slots,)`."""
        return self.log_f + log_jacobian(target, self.peaks.T)

    def ceilings(self, target: Target, points: Array) -> tuple[Array, Array, Array]:
        """Return the greatest height that the known modes explain at each of `(dim, count)` points.

        A mode's ceiling is one nat above its peak out to two widths, and then falls slightly more
        slowly than its Laplace approximation. Returns the highest ceiling, the second highest, and
        the index of the mode that gives the highest, each `(count,)`.
        """
        heights = self.heights(target)

        def note(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            highest, second, owner = carry
            z = dot(take(self.whiten, index), points - take(self.peaks, index)[:, None])
            own = take(heights, index) + 1 - _CEILING_DECAY * jnp.maximum((z * z).sum(0) - 4, 0)
            second = jnp.where(own > highest, highest, jnp.fmax(own, second))
            return jnp.fmax(own, highest), second, jnp.where(own > highest, index, owner)

        nothing = jnp.full_like(points[0], -jnp.inf)
        start = nothing, nothing, jnp.zeros(len(nothing), jnp.int32)
        return lax.fori_loop(np.int32(0), self.live.sum(dtype=jnp.int32), note, start)

    def merged(self, found: "Modes", target: Target) -> tuple["Modes", Array, "Modes"]:
        """Merge the peaks `found` into this table, removing duplicates.

        Of two peaks that are the same mode, the higher is kept, since the other stopped short of
        it. If they are about equally high, the one that settled is kept, since only its widths were
        measured.

        Returns the new table, a flag for each of `found` that entered it as a new mode, and the
        modes that did not fit.
        """
        slots, both = len(self.log_f), self._joined(found)
        same = are_same(found.peaks, found.whiten, both.peaks, both.whiten)
        same &= both.live & found.live[:, None]
        place, index = slots + np.arange(len(found.log_f))[:, None], np.arange(len(both.log_f))
        heights = both.heights(target) + both.settled / 2
        own = heights[slots:, None]
        loses = (heights > own) | ((heights == own) & (index < place))
        repeats, replaced = (same & loses).any(1), (same & ~loses)[:, :slots].any(0)
        log_mass = jnp.where(jnp.concatenate([replaced, repeats]), -jnp.inf, both.log_mass)
        ranked = both.replace(log_mass=log_mass).heaviest(len(log_mass))
        new = ~repeats & ~same[:, :slots].any(1) & (found.log_mass > ranked.log_mass[slots])
        return ranked[:slots], new, ranked[slots:]

    def extended(self, more: "Modes") -> "Modes":
        """Add `more` without removing duplicates, and keep the heaviest that fit in the table."""
        return self._joined(more).heaviest(len(self.log_f))

    def _joined(self, more: "Modes") -> "Modes":
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), self, more)

    def heaviest(self, slots: int) -> "Modes":
        """Return the heaviest `slots` modes, in order."""
        # Subtract the largest first, so that the masses keep their order in float32.
        relative = self.log_mass - jnp.maximum(self.log_mass.max(), jnp.finfo(self.log_f.dtype).min)
        return self[lax.top_k(relative.astype(jnp.float32), slots)[1]]


class ModeList(Pytree):
    """The modes that a search found."""

    kept: Modes  # the table
    dropped: Modes  # the heaviest of the modes that did not fit in the table

    @property
    def overflowed(self) -> Array:
        """Whether the dropped modes hold enough mass to matter."""
        dropped, kept = (
            jnp.exp(table.log_mass - self.kept.log_mass[0]).sum()
            for table in (self.dropped, self.kept)
        )
        return dropped > _MAX_DROPPED * kept


def distances(peaks: Array, whiten: Array, others: Array, their_whiten: Array) -> Array:
    """Return the distance between each of `peaks` and each of `others`, `(peaks, others)`.

    It is the largest coordinate of their offset after whitening by either peak, and so is in units
    of the narrower one's widths.
    """
    offsets = (peaks[:, None] - others)[:, :, None]
    own, theirs = (whiten[:, None] * offsets).sum(3), (their_whiten * offsets).sum(3)
    return jnp.maximum(jnp.abs(own), jnp.abs(theirs)).max(2)


def are_same(peaks: Array, whiten: Array, others: Array, their_whiten: Array) -> Array:
    """Return whether each pair of peaks is the same mode, `(peaks, others)`."""
    return distances(peaks, whiten, others, their_whiten) <= _SAME_PEAK


def log_volume(factors: Array) -> Array:
    """Return the log of a Gaussian's mass divided by its peak density, from its Cholesky factor."""
    widths = diagonal(factors)
    return jnp.log(widths).sum(-1) + factors.shape[-1] / 2 * math.log(2 * math.pi)
