"""The envelope and the squeeze of adaptive rejection sampling.

A knot is a point at which the concave log density and its slope are known. Tangents at the knots
lie above the log density and form the envelope. Chords between the knots lie below it and form the
squeeze.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import masked, midpoint, take, unfused
from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.proposals.piecewise_exponential import PiecewiseExponential

# A point whose log density is this far below the maximum, in nats, is treated as the end of the
# support. A log-concave density has at most e^-100 of its mass beyond it, and a tangent from any
# lower would have a large rounding error near the mode.
DEPTH = 100.0
_FEW_KEYS = 16  # up to this many keys are sorted by comparing every pair


class Knots(Pytree):
    """Points `x`, with the log density `value` and its `slope` at each. All have one shape."""

    x: Array
    value: Array
    slope: Array

    @classmethod
    def at(cls, target: Target, x: Array) -> "Knots":
        """Evaluate the log density and its slope at each element of `x`."""

        def log_f(point: Array) -> Array:
            return target.code.at(point[None])

        def forward(point: Array) -> tuple[Array, Array]:
            return jax.jvp(log_f, (point,), (jnp.ones_like(point),))

        # Forward mode is cheaper, and does not propagate NaN from the unused branch of a `where`.
        try:
            value, slope = jax.vmap(forward)(x.ravel())
        except (TypeError, ValueError, NotImplementedError):
            try:
                value, slope = jax.vmap(jax.value_and_grad(log_f))(x.ravel())
            except (TypeError, ValueError, NotImplementedError) as error:
                raise TypeError(
                    "ARS needs the slope of the log density, and JAX cannot differentiate this "
                    "one. Give it a jax.custom_jvp rule, or use the default method."
                ) from error
        return cls(x=x, value=value.reshape(x.shape), slope=slope.reshape(x.shape))

    @classmethod
    def wall(cls, x: Array) -> "Knots":
        """Make boundary points, which are not evaluated and count as having zero density."""
        return cls(x=x, value=jnp.full_like(x, -jnp.inf), slope=jnp.zeros_like(x))

    def __getitem__(self, index: object) -> "Knots":
        return jax.tree.map(lambda row: row[index], self)

    @property
    def usable(self) -> Array:
        """Whether each point has a tangent, which needs a finite value and slope."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.slope)

    def tangent(self, x: Array) -> Array:
        return self.value + self.slope * (x - self.x)

    def crossing(self, other: "Knots") -> Array:
        """Return the x at which two tangents meet. It is not finite if they are parallel."""
        return self.x + (other.tangent(self.x) - self.value) / (self.slope - other.slope)


def rounding(value: Array) -> Array:
    """Bound the rounding error in a log density that is computed with no cancellation."""
    return 4 * jnp.finfo(value.dtype).eps * (abs(value) + 8)


def tolerance(value: Array, top: Array) -> Array:
    """Return the largest violation of concavity, in nats, that rounding error could explain.

    It allows for cancellation, and grows with the distance of `value` from the maximum, `top`.
    """
    cancellation = 0.02 if value.dtype == jnp.float32 else 1e-6
    return cancellation * (1 + abs(top - value) / 2) + 4 * rounding(top)


class Hull(Pytree):
    """The envelope and the squeeze. Piece k of the envelope follows the tangent at knot k."""

    knots: Knots  # (capacity,), sorted; the last one is repeated to fill the unused slots
    count: Array  # the number of knots in use
    chords: Array  # (capacity + 1,), slopes between knots; infinite beyond the outer ones
    pieces: PiecewiseExponential  # the normalised envelope
    log_mass: Array  # the log of the envelope's integral
    top: Array  # the highest log density at a knot

    num_words = 3  # two random words for a point, and one for the squeeze test

    @classmethod
    def of(cls, knots: Knots, wanted: Array, lower: Array, upper: Array, capacity: int) -> "Hull":
        """Build the hull over `[lower, upper]` on the first `capacity` usable, `wanted` knots."""
        wanted &= knots.usable
        top = masked(wanted, knots.value).max()
        wanted &= knots.value >= top - DEPTH
        wanted &= jnp.cumsum(wanted) <= capacity
        count = wanted.sum(dtype=jnp.int32)
        order = _argsort(jnp.where(wanted, knots.x, jnp.inf))
        chosen = take(order, jnp.clip(count - 1, 0, np.arange(capacity)))
        knots = jax.tree.map(lambda row: take(row, chosen), knots)

        # Every tangent lies above the log density, so the envelope is valid wherever the edge
        # between two knots is put.
        left, right = knots[:-1], knots[1:]
        crossing = jnp.where(
            left.slope > right.slope, left.crossing(right), midpoint(left.x, right.x)
        )
        edges = jnp.hstack([lower, jnp.clip(crossing, left.x, right.x), upper])
        pieces, log_mass = PiecewiseExponential.of(
            edges, knots.x, knots.value - top + rounding(knots.value), knots.slope
        )
        chords = jnp.diff(knots.value) / jnp.diff(knots.x)
        return cls(
            knots=knots,
            count=count,
            chords=jnp.pad(chords, 1, constant_values=(np.inf, -np.inf)),
            pieces=pieces,
            log_mass=top + log_mass,
            top=top,
        )

    def propose(self, words: Array) -> tuple[Array, Array]:
        return self.pieces.propose(words)

    def squeeze(self, x: Array, piece: Array) -> Array:
        """Return a lower bound on the log density at points `x`, given the piece of each."""
        offset, value = x - take(self.knots.x, piece), take(self.knots.value, piece)
        chord = value - rounding(value) + take(self.chords, piece + (offset > 0)) * offset
        return masked(~jnp.isnan(chord), chord)

    def breached(self, log_f: Array, squeeze: Array, log_g: Array) -> Array:
        """Flag the values that are below the squeeze or above the envelope, beyond `tolerance`."""
        envelope = log_g + self.log_mass
        allowed = tolerance(envelope, self.top)
        return (log_f < squeeze - allowed) | ((log_f > envelope + allowed) & (log_f < jnp.inf))

    def bend(self) -> Array:
        """Return an x near which a knot is above a neighbour's tangent, or -inf if none is."""
        left, right = self.knots[:-1], self.knots[1:]
        excess = jnp.maximum(
            right.value - left.tangent(right.x), left.value - right.tangent(left.x)
        )
        bent = excess > tolerance(jnp.minimum(left.value, right.value), self.top)
        return masked(bent, midpoint(left.x, right.x)).max()


def narrowed(ends: Any, seen: Knots, inside: Knots) -> tuple[Array, Array]:
    """Move a range's two `ends` in to the nearest `seen` points of negligible density on each side.

    `inside` is a point near the mode. By log-concavity, the density beyond them is negligible too.
    """
    empty = ~(seen.value >= inside.value - DEPTH)
    lower = seen.x.max(where=empty & (seen.x < inside.x), initial=ends[0])
    upper = seen.x.min(where=empty & (seen.x > inside.x), initial=ends[1])
    return lower, upper


def _argsort(keys: Array) -> Array:
    """Return a stable argsort. Under `vmap`, comparing every pair is far faster for a few keys."""
    index = lax.iota(jnp.int32, len(keys))
    if len(keys) > _FEW_KEYS:
        return lax.sort_key_val(keys, index)[1]
    keys = unfused(keys)
    before = (keys[:, None] < keys) | ((keys[:, None] == keys) & (index[:, None] < index))
    rank = before.sum(0, dtype=jnp.int32)
    return jnp.where(rank[:, None] == index, index[:, None], 0).max(0)
