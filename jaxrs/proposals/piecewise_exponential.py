"""A one-dimensional density whose log is piecewise linear."""

import jax.numpy as jnp
from jax import Array

from jaxrs.core.arrays import masked, take
from jaxrs.core.bits import uniform
from jaxrs.core.pytree import Pytree
from jaxrs.proposals.inversion import first_words, pick

_FLAT = 1e-12  # the least fall in log density across a piece, in nats; it prevents division by zero


class PiecewiseExponential(Pytree):
    """Adjacent truncated exponentials. Fields have shape `(pieces,)`, except for the two bounds.

    Each piece is measured from the end where its density is higher, so that nothing overflows
    however long the piece is.
    """

    start: Array  # the end at which the density is higher
    scale: Array  # the signed distance over which the density falls by a factor of e
    kept: Array  # the share of the untruncated exponential that lies within the piece
    log_start: Array  # the normalised log density at `start`
    firsts: Array  # the first random word that picks each piece
    lower: Array  # the scalar bounds of the support
    upper: Array

    num_words = 2

    @classmethod
    def of(
        cls, edges: Array, x: Array, value: Array, slope: Array
    ) -> tuple["PiecewiseExponential", Array]:
        """Build the density whose log on each piece is the line through `(x, value)` with `slope`.

        `edges` are the finite ends of the pieces, `(pieces + 1,)`. Returns the normalised density,
        and the log of its mass before normalising.
        """
        width = jnp.diff(edges)
        start = jnp.where(slope > 0, edges[1:], edges[:-1])
        log_start = value + slope * (start - x)
        length = jnp.minimum(1 / abs(slope), jnp.minimum(width / _FLAT, jnp.finfo(x.dtype).max))
        kept = jnp.where(width > 0, -jnp.expm1(-width / length), 0.0)
        live = (width > 0) & (log_start > -jnp.inf)
        top = masked(live, log_start).max()
        mass = jnp.where(live, jnp.exp(log_start - top) * (length * kept), 0.0)
        log_mass = top + jnp.log(mass.sum())
        pieces = cls(
            start=start,
            scale=jnp.where(slope > 0, -length, length),
            kept=kept,
            log_start=log_start - log_mass,
            firsts=first_words(mass),
            lower=edges[0],
            upper=edges[-1],
        )
        return pieces, log_mass

    def draw(self, words: Array) -> tuple[Array, Array, Array]:
        """Return points, their log density and the indices of their pieces, each `(count,)`."""
        piece = pick(self.firsts, words[0])
        start, scale, kept = (take(row, piece) for row in (self.start, self.scale, self.kept))
        passed = kept * uniform(words[1], kept.dtype)
        left = 1 - kept + kept * uniform(~words[1], kept.dtype)
        fall = -jnp.where(passed < 0.5, jnp.log1p(-passed), jnp.log(left))
        # A point is NaN only if the pieces are, and even then it must be safe to evaluate.
        x = jnp.fmin(jnp.fmax(start + scale * fall, self.lower), self.upper)
        return x, take(self.log_start, piece) - (x - start) / scale, piece

    def propose(self, words: Array) -> tuple[Array, Array]:
        x, log_density, _ = self.draw(words)
        return x[None], log_density
