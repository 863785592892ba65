"""Mixtures of logistic distributions, one for each point, cut off at two walls.

Their tails are heavier than a normal's, and their CDF is cheap. So a wall costs no proposals, and
an integer gets the whole mass of its cell.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import dot, unfused
from jaxrs.core.bits import uniform
from jaxrs.core.pytree import Pytree

_END = 40.0  # scales; no word reaches so far


class Logistics(Pytree):
    """Fields have shape `(..., parts, count)`. Points and walls lack the axis of parts."""

    shares: Array  # before the walls cut them; they need not add up to 1
    centres: Array
    log_scales: Array

    def scaled(self, place: Array) -> Array:
        return (place[..., None, :] - self.centres) * jnp.exp(-self.log_scales)

    def cut_off(self, walls: Array) -> tuple[Array, Array, Array]:
        """The share of each part that lies below, between and above the walls."""
        below, above = 1 / (1 + _exp(-self.scaled(walls[0]))), 1 / (1 + _exp(self.scaled(walls[1])))
        return below, jnp.maximum(1 - below - above, 0), above

    def draw(self, walls: Array, words: Array) -> Array:
        """A word picks a part, and what is left of it picks the place."""
        (below, inside, above), size = self.cut_off(walls), len(self.shares)
        ends = dot(np.tri(size, dtype=inside.dtype), self.shares * inside)
        cuts = jnp.minimum(ends[:-1] / ends[-1] * 2.0**32, 2.0**32 - 256).astype(jnp.uint32)
        passed = words >= cuts
        first = jnp.where(passed, cuts, 0).max(0)
        last = jnp.where(passed, np.uint32(2**32 - 1), cuts - 1).min(0)
        chosen = passed.sum(0, jnp.int32, keepdims=True)
        centre, log_scale, below, inside, above = (
            jnp.take_along_axis(leaf, chosen, 0, mode="promise_in_bounds")[0]
            for leaf in (self.centres, self.log_scales, below, inside, above)
        )
        before, after = (uniform(gap, centre.dtype) for gap in (words - first, last - words))
        unit = inside / (before + after)
        odds = (below + unit * before) / (above + unit * after)
        return centre + jnp.exp(log_scale) * jnp.log(odds)


def log_density_and_score(
    mixture: Logistics, u: Array, walls: Array, cell: Array, slack: float
) -> tuple[Array, Logistics]:
    """The log of the mean over a cell of this width around u, and its derivative by each field.

    Each part counts as having `slack` more between the walls than it has. Without some, a fit can
    push every part out, until rounding makes the density look infinite.
    """
    z, steepness = mixture.scaled(u), jnp.exp(-mixture.log_scales)
    half = jnp.maximum(cell[..., None, :] / 2 * steepness, 1e-6)
    right, left = 1 / (1 + _exp(z - half)), 1 / (1 + _exp(-z - half))
    fullness = -jnp.expm1(-2 * half) / (2 * half)
    below, inside, above = mixture.cut_off(walls)
    inside += slack
    heights = steepness * fullness * left * right
    # A sum over this axis is ten times slower on CPU if it is fused with its terms.
    terms = unfused((mixture.shares * heights, mixture.shares * inside))
    height, mass = (term.sum(-2, keepdims=True) for term in terms)

    owned, kept = terms[0] / height, mixture.shares / mass
    at_low, at_high = kept * below * (1 - below), kept * above * (1 - above)
    widening = jnp.clip(z, -_END, _END) * (left - right) + half * (left + right) - 1 / fullness
    low, high = (jnp.clip(mixture.scaled(wall), -_END, _END) for wall in walls)
    score = Logistics(
        shares=heights / height - inside / mass,
        centres=steepness * (owned * (left - right) + at_high - at_low),
        log_scales=owned * widening + high * at_high - low * at_low,
    )
    return jnp.log(height / mass)[..., 0, :], score


@jax.custom_jvp
def log_density(mixture: Logistics, u: Array, walls: Array, cell: Array, slack: float) -> Array:
    """Only the mixture is differentiated. JAX's own derivative would take twice as long."""
    return log_density_and_score(mixture, u, walls, cell, slack)[0]


@log_density.defjvp
def _(inputs: tuple, changes: tuple) -> tuple[Array, Array]:
    value, score = log_density_and_score(*inputs)
    terms = jax.tree.leaves(jax.tree.map(jnp.multiply, unfused(score), changes[0]))
    return value, (terms[0] + terms[1] + terms[2]).sum(-2)


def _exp(x: Array) -> Array:
    return jnp.exp(jnp.clip(x, -_END, _END))
