"""The table of distinct peaks that a search has found."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import invert_lower, spacing, take
from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.search.climb import Climbers

NEGLIGIBLE = 25.0  # a peak this many nats lighter than the heaviest is no peak
SAME_PEAK = 1.5  # peaks are one if each lies within this many of the other's widths


class Modes(Pytree):
    """Peaks with their Laplace approximations, heaviest first. Slots lie on the first axis."""

    peaks: Array  # (slots, dim)
    log_f: Array
    factors: Array  # (slots, dim, dim), lower Cholesky factors of each peak's covariance
    whiten: Array  # their inverses
    log_mass: Array  # -inf in an empty slot

    @classmethod
    def of(cls, peaks: Array, log_f: Array, factors: Array) -> "Modes":
        log_mass = log_f + log_volume(factors)
        return cls(
            peaks=peaks,
            log_f=log_f,
            factors=factors,
            whiten=invert_lower(factors),
            log_mass=jnp.where(jnp.isfinite(log_mass), log_mass, -jnp.inf),
        )

    @classmethod
    def empty(cls, slots: int, target: Target) -> "Modes":
        dim, dtype = target.dim, target.dtype
        eye = np.broadcast_to(np.eye(dim, dtype=dtype), (slots, dim, dim))
        nothing = np.full(slots, -np.inf, dtype)
        arrays = {"factors": eye, "whiten": eye, "log_f": nothing, "log_mass": nothing}
        return cls(peaks=np.zeros((slots, dim), dtype), **arrays)  # type: ignore[arg-type]

    def __getitem__(self, index: object) -> "Modes":
        return jax.tree.map(lambda leaf: leaf[index], self)

    @property
    def live(self) -> Array:
        return self.log_mass > -jnp.inf

    @property
    def weighty(self) -> Array:
        return self.live & (self.log_mass >= self.log_mass[0] - NEGLIGIBLE)

    @property
    def reach(self) -> Array:
        """How far each peak's ellipse extends along each axis, `(slots, dim)`."""
        return jnp.abs(self.factors).sum(2)

    def apart(self, others: "Modes") -> Array:
        """The distance from each of these to each of the others, in the narrower one's widths."""
        offsets = (self.peaks[:, None] - others.peaks)[:, :, None]
        own, theirs = (self.whiten[:, None] * offsets).sum(3), (others.whiten * offsets).sum(3)
        return jnp.maximum(jnp.abs(own), jnp.abs(theirs)).max(2)

    def merged(self, found: "Modes") -> tuple["Modes", Array]:
        """The table with these peaks in it, and which of them are new."""
        slots, both = len(self.log_f), self._joined(found)
        same = (found.apart(both) <= SAME_PEAK) & both.live & found.live[:, None]
        lane, index = slots + np.arange(len(found.log_f))[:, None], np.arange(len(both.log_f))
        own = found.log_mass[:, None]
        loses = (both.log_mass > own) | ((both.log_mass == own) & (index < lane))
        repeats, ousted = (same & loses).any(1), (same & ~loses)[:, :slots].any(0)
        log_mass = jnp.where(jnp.concatenate([ousted, repeats]), -jnp.inf, both.log_mass)
        new = found.live & ~repeats & ~same[:, :slots].any(1)
        return both.replace(log_mass=log_mass).heaviest(slots), new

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


def log_volume(factors: Array) -> Array:
    """The log of a Gaussian's mass over its height."""
    widths = jnp.diagonal(factors, axis1=-2, axis2=-1)
    return jnp.log(widths).sum(-1) + factors.shape[-1] / 2 * math.log(2 * math.pi)


def lower_factor(directions: Array) -> Array:
    """The Cholesky factor of the ellipse that the rows of each matrix span."""
    factors = directions if directions.shape[1] == 1 else jnp.linalg.qr(directions, mode="r").mT
    return jnp.where(jnp.diagonal(factors, axis1=1, axis2=2)[:, None] < 0, -factors, factors)


def triangular_factors(climbers: Climbers) -> Array:
    """Lower-triangular factors, shape `(lanes, dim, dim)`, of the ellipses that steps span."""
    dim = len(climbers.steps)
    factors = lower_factor(jnp.transpose(climbers.steps, (2, 0, 1)))
    least = spacing(climbers.points).T[:, None]
    return jnp.where(np.eye(dim, dtype=bool), jnp.maximum(factors, least), factors)
