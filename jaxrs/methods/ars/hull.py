"""Tangents above a concave log density and chords below it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import take, unfused
from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.proposals.piecewise_exponential import PiecewiseExponential

# Past a point this far below the top, a concave log density has e^-100 of its mass at most. A
# tangent from further down would reach the top with a large rounding error.
DEPTH = 100.0
_FEW_KEYS = 16


class Knots(Pytree):
    """Points, with the log density and its slope at each."""

    x: Array
    value: Array
    slope: Array

    @classmethod
    def at(cls, target: Target, x: Array) -> "Knots":
        """Evaluate the density at `x.size` points."""

        def log_f(point: Array) -> Array:
            return target.code.at(point[None])

        def forward(point: Array) -> tuple[Array, Array]:
            return jax.jvp(log_f, (point,), (jnp.ones_like(point),))

        # Forward mode is cheaper, and takes no NaN from the unused side of a `where`.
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
        """Points that are not evaluated and count as zero density."""
        return cls(x=x, value=jnp.full_like(x, -jnp.inf), slope=jnp.zeros_like(x))

    @classmethod
    def join(cls, *parts: "Knots") -> "Knots":
        return jax.tree.map(lambda *rows: jnp.hstack(rows), *parts)

    def __getitem__(self, index: object) -> "Knots":
        return jax.tree.map(lambda row: row[index], self)

    @property
    def usable(self) -> Array:
        """Whether each has a tangent."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.slope)

    def tangent(self, x: Array) -> Array:
        return self.value + self.slope * (x - self.x)

    def crossing(self, other: "Knots") -> Array:
        """Where two tangents meet; not finite if they are parallel."""
        return self.x + (other.tangent(self.x) - self.value) / (self.slope - other.slope)


def rounding(value: Array) -> Array:
    """The error in a log density that is computed with no cancellation."""
    return 4 * jnp.finfo(value.dtype).eps * (jnp.abs(value) + 8)


def tolerance(value: Array, top: Array) -> Array:
    """The largest departure from concavity that cancellation could explain."""
    cancellation = 0.02 if value.dtype == jnp.float32 else 1e-6
    return cancellation * (1 + jnp.abs(top - value) / 2) + 4 * rounding(top)


class Hull(Pytree):
    """The envelope and the squeeze. Piece k of the envelope follows the tangent at knot k."""

    knots: Knots  # (capacity,), in order; the last one is repeated to fill the spare slots
    count: Array
    chords: Array  # (capacity + 1,), slopes between knots; infinite beyond the outer ones
    pieces: PiecewiseExponential
    log_mass: Array
    top: Array  # the highest value at a knot

    num_words = 3  # the last is for the squeeze test

    @classmethod
    def of(cls, knots: Knots, wanted: Array, lower: Array, upper: Array, capacity: int) -> "Hull":
        """The hull on the first `capacity` of the `wanted` knots that have a tangent."""
        top = jnp.where(wanted & knots.usable, knots.value, -jnp.inf).max()
        wanted &= knots.usable & (knots.value >= top - DEPTH)
        wanted &= jnp.cumsum(wanted) <= capacity
        count = wanted.sum(dtype=jnp.int32)
        knots = _in_order(knots, wanted, jnp.minimum(np.arange(capacity), count - 1))

        # Every tangent lies above the density, so any edge between two knots is a safe one.
        left, right = knots[:-1], knots[1:]
        crossing = left.crossing(right)
        crossing = jnp.where(left.slope > right.slope, crossing, left.x / 2 + right.x / 2)
        edges = jnp.hstack([lower, jnp.clip(crossing, left.x, right.x), upper])
        pieces, log_mass = PiecewiseExponential.of(
            edges, knots.x, knots.value - top + rounding(knots.value), knots.slope
        )
        chords = (right.value - left.value) / (right.x - left.x)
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
        """A lower bound on the log density at points of the given pieces."""
        offset, value = x - take(self.knots.x, piece), take(self.knots.value, piece)
        chord = value - rounding(value) + take(self.chords, piece + (offset > 0)) * offset
        return jnp.where(jnp.isnan(chord), -jnp.inf, chord)

    def breached(self, log_f: Array, squeeze: Array, log_g: Array) -> Array:
        """Which values lie under the squeeze or over the envelope by more than noise."""
        envelope = log_g + self.log_mass
        allowed = tolerance(envelope, self.top)
        return (log_f < squeeze - allowed) | ((log_f > envelope + allowed) & (log_f < jnp.inf))

    def bend(self) -> tuple[Array, Array]:
        """Whether a knot lies above a neighbour's tangent, and where."""
        left, right = self.knots[:-1], self.knots[1:]
        excess = jnp.maximum(
            right.value - left.tangent(right.x), left.value - right.tangent(left.x)
        )
        bent = excess > tolerance(jnp.minimum(left.value, right.value), self.top)
        return bent.any(), jnp.where(bent, left.x / 2 + right.x / 2, -jnp.inf).max()


def narrowed(lower: Array, upper: Array, seen: Knots, inside: Knots) -> tuple[Array, Array]:
    """Cut the range at points of no density: a log-concave density has none beyond them."""
    empty = ~(seen.value >= inside.value - DEPTH)
    lower = jnp.maximum(lower, jnp.where(empty & (seen.x < inside.x), seen.x, -jnp.inf).max())
    upper = jnp.minimum(upper, jnp.where(empty & (seen.x > inside.x), seen.x, jnp.inf).min())
    return lower, upper


def _in_order(knots: Knots, wanted: Array, places: Array) -> Knots:
    """The wanted knots at the given places from the left."""
    keys = jnp.where(wanted, knots.x, jnp.inf)
    chosen = take(_argsort(keys), jnp.maximum(places, 0))
    return jax.tree.map(lambda row: take(row, chosen), knots)


def _argsort(keys: Array) -> Array:
    """Stable. Under `vmap`, a few keys are ranked far faster by comparing every pair."""
    index = lax.iota(jnp.int32, len(keys))
    if len(keys) > _FEW_KEYS:
        return lax.sort_key_val(keys, index)[1]
    keys = unfused(keys)
    before = (keys[:, None] < keys) | ((keys[:, None] == keys) & (index[:, None] < index))
    rank = before.sum(0, dtype=jnp.int32)
    return jnp.where(rank[:, None] == index, index[:, None], 0).max(0)
