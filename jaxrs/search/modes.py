"""The table of distinct peaks that a search has found."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import dot, invert_lower, spacing, take
from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.search.unbounded import log_jacobian

NEGLIGIBLE = 25.0  # a peak this many nats lighter than the heaviest is no peak
DROPPED = 16  # modes that are kept on the side when the table is full
_DEEPEST = 1e3  # further under the top than this, a peak is only rounding in a far tail
_MAX_DROPPED = math.log(1e-3)  # their share of the mass, for the table to count as complete
LIGHT = 16.0  # a peak this many nats under the heaviest is not worth searching on for
_SPIKE = 64  # a peak fewer floats wide than this is noise or a pole
_SAME_PEAK = 1.5  # peaks are one if each lies within this many of the other's widths
_FALL = 0.495  # times the squared distance in widths: just under a Gaussian's 1/2


class Modes(Pytree):
    """Peaks with their Laplace approximations, heaviest first. Slots lie on the first axis."""

    peaks: Array  # (slots, dim)
    log_f: Array
    factors: Array  # (slots, dim, dim), lower Cholesky factors of each peak's covariance
    whiten: Array  # their inverses
    log_mass: Array  # -inf in an empty slot
    settled: Array  # False where the optimiser was stopped on its way, as on a long ridge

    @classmethod
    def of(cls, peaks: Array, log_f: Array, factors: Array) -> "Modes":
        log_mass = log_f + log_volume(factors)
        return cls(
            peaks=peaks,
            log_f=log_f,
            factors=factors,
            whiten=invert_lower(factors),
            log_mass=jnp.where(jnp.isfinite(log_mass), log_mass, -jnp.inf),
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
        return jax.tree.map(lambda leaf: leaf[index], self)

    @property
    def live(self) -> Array:
        return self.log_mass > -jnp.inf

    @property
    def significant(self) -> Array:
        return self.live & (self.log_mass >= self.log_mass[0] - NEGLIGIBLE)

    @property
    def heavy(self) -> Array:
        """Which are worth searching on for."""
        return self.heavy_beside(self)

    def heavy_beside(self, table: "Modes") -> Array:
        return self.log_mass > table.log_mass[0] - LIGHT

    @property
    def plausible(self) -> Array:
        """Which say something of where and how narrow the density's peaks are."""
        return self.live & self.settled & (self.log_f > self.log_f[0] - _DEEPEST)

    @property
    def resolved(self) -> Array:
        """Those of them that floats can resolve."""
        return self.plausible & (self.reach > _SPIKE * spacing(self.peaks)).all(1)

    @property
    def log_volume(self) -> Array:
        return self.log_mass - self.log_f

    @property
    def reach(self) -> Array:
        """How far each peak's ellipse extends along each axis, `(slots, dim)`."""
        return jnp.abs(self.factors).sum(2)

    def lowered(self, nats: Array) -> "Modes":
        log_mass = jnp.where(self.live, self.log_mass - nats, -jnp.inf)
        return self.replace(log_f=self.log_f - nats, log_mass=log_mass)

    def heights(self, target: Target) -> Array:
        """The peaks' log densities in the coordinates of the search."""
        return self.log_f + log_jacobian(target, self.peaks.T)

    def ceilings(self, target: Target, points: Array) -> tuple[Array, Array, Array]:
        """For each point: the most height that any peak explains, the next most, and the peak."""
        heights = self.heights(target)

        def note(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            highest, second, owner = carry
            z = dot(self.whiten[index], points - self.peaks[index, :, None])
            own = heights[index] + 1 - _FALL * jnp.maximum((z * z).sum(0) - 4, 0)
            second = jnp.where(own > highest, highest, jnp.fmax(own, second))
            return jnp.fmax(own, highest), second, jnp.where(own > highest, index, owner)

        nothing = jnp.full_like(points[0], -jnp.inf)
        start = nothing, nothing, jnp.zeros(len(nothing), jnp.int32)
        return lax.fori_loop(np.int32(0), self.live.sum(dtype=jnp.int32), note, start)

    def merged(self, found: "Modes", target: Target) -> tuple["Modes", Array, "Modes"]:
        """The table with these peaks in it, which are new to it, and those with no room.

        Of two that are one peak, the higher is kept, since the other stopped short of it. If they
        are about as high, the one that settled is kept, since only its widths were measured.
        """
        slots, both = len(self.log_f), self._joined(found)
        same = are_same(found.peaks, found.whiten, both.peaks, both.whiten)
        same &= both.live & found.live[:, None]
        place, index = slots + np.arange(len(found.log_f))[:, None], np.arange(len(both.log_f))
        heights = both.heights(target) + both.settled / 2
        own = heights[slots:, None]
        loses = (heights > own) | ((heights == own) & (index < place))
        repeats, ousted = (same & loses).any(1), (same & ~loses)[:, :slots].any(0)
        log_mass = jnp.where(jnp.concatenate([ousted, repeats]), -jnp.inf, both.log_mass)
        ranked = both.replace(log_mass=log_mass).heaviest(len(log_mass))
        new = ~repeats & ~same[:, :slots].any(1) & (found.log_mass > ranked.log_mass[slots])
        return ranked[:slots], new, ranked[slots:]

    def extended(self, more: "Modes") -> "Modes":
        """The table with these in it, whether or not they overlap."""
        return self._joined(more).heaviest(len(self.log_f))

    def _joined(self, more: "Modes") -> "Modes":
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), self, more)

    def heaviest(self, slots: int) -> "Modes":
        # Counted from the top, masses keep their order in float32.
        relative = self.log_mass - jnp.maximum(self.log_mass.max(), jnp.finfo(self.log_f.dtype).min)
        order = lax.top_k(relative.astype(jnp.float32), slots)[1]
        return jax.tree.map(lambda leaf: take(leaf, order), self)


class ModeList(Pytree):
    """The modes that a search found."""

    kept: Modes
    dropped: Modes  # the heaviest of those that the table had no room for

    @property
    def overflowed(self) -> Array:
        """Whether those that were dropped hold mass enough to matter."""
        dropped, kept = (jax.nn.logsumexp(table.log_mass) for table in (self.dropped, self.kept))
        return dropped > kept + _MAX_DROPPED


def distances(peaks: Array, whiten: Array, others: Array, their_whiten: Array) -> Array:
    """From each of some peaks to each of the others, in the narrower one's widths."""
    offsets = (peaks[:, None] - others)[:, :, None]
    own, theirs = (whiten[:, None] * offsets).sum(3), (their_whiten * offsets).sum(3)
    return jnp.maximum(jnp.abs(own), jnp.abs(theirs)).max(2)


def are_same(peaks: Array, whiten: Array, others: Array, their_whiten: Array) -> Array:
    """The one rule for whether two peaks are one mode, for each pair."""
    return distances(peaks, whiten, others, their_whiten) <= _SAME_PEAK


def log_volume(factors: Array) -> Array:
    """The log of a Gaussian's mass over its height."""
    widths = jnp.diagonal(factors, axis1=-2, axis2=-1)
    return jnp.log(widths).sum(-1) + factors.shape[-1] / 2 * math.log(2 * math.pi)
