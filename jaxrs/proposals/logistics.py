"""Truncated mixtures of logistic distributions, with a separate mixture for each point.

Their tails are heavier than a normal's, and their CDF is cheap. So truncation wastes no proposals,
and an integer gets the whole mass of its cell. The argument `walls` holds the lower and upper
boundaries of the truncation, stacked on its first axis.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import dot, unfused
from jaxrs.core.bits import uniform
from jaxrs.core.pytree import Pytree

# Standardised distances are clipped to this many scales, which is further than any draw.
_END = 40.0


class Logistics(Pytree):
    """Mixtures whose fields have shape `(..., components, count)`.

    Points and boundaries have the same shape, without the axis of components.
    """

    shares: Array  # the weights before truncation, which need not add up to 1
    centres: Array
    log_scales: Array

    def scaled(self, place: Array) -> Array:
        """Standardise points by each component's centre and scale."""
        return (place[..., None, :] - self.centres) * jnp.exp(-self.log_scales)

    def cut_off(self, walls: Array) -> tuple[Array, Array, Array]:
        """Return the share of each component that lies below, between and above the boundaries."""
        below, above = 1 / (1 + _exp(-self.scaled(walls[0]))), 1 / (1 + _exp(self.scaled(walls[1])))
        return below, jnp.maximum(1 - below - above, 0), above

    def draw(self, walls: Array, words: Array) -> Array:
        """Draw one value from each of `count` mixtures, using one word for each.

        The word picks a component, and its position within that component's range of words gives
        the quantile.
        """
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
) -> tuple[Array, Callable[[], Logistics]]:
    """Return the log density at `u`, `(..., count)`, and a function that computes its score.

    The score is the derivative by each of the fields. The density is averaged over a cell of width
    `cell` centred on `u`.

    `slack` is added to the share of each component that lies between the boundaries. Without it, a
    fit can push every component outside them, until rounding makes the density look infinite.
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

    def score() -> Logistics:
        owned, kept = terms[0] / height, mixture.shares / mass
        at_low, at_high = kept * below * (1 - below), kept * above * (1 - above)
        widening = jnp.clip(z, -_END, _END) * (left - right) + half * (left + right) - 1 / fullness
        low, high = (jnp.clip(mixture.scaled(wall), -_END, _END) for wall in walls)
        return Logistics(
            shares=heights / height - inside / mass,
            centres=steepness * (owned * (left - right) + at_high - at_low),
            log_scales=owned * widening + high * at_high - low * at_low,
        )

    return jnp.log(height / mass)[..., 0, :], score


@jax.custom_jvp
def log_density(mixture: Logistics, u: Array, walls: Array, cell: Array, slack: float) -> Array:
    """Return the value of `log_density_and_score`, differentiable only by the mixture.

    The derivative is the closed-form score, since JAX's own would take twice as long.
    """
    return log_density_and_score(mixture, u, walls, cell, slack)[0]


@log_density.defjvp
def _(inputs: tuple, changes: tuple) -> tuple[Array, Array]:
    value, score = log_density_and_score(*inputs)
    terms = jax.tree.leaves(jax.tree.map(jnp.multiply, unfused(score()), changes[0]))
    return value, (terms[0] + terms[1] + terms[2]).sum(-2)


def _exp(x: Array) -> Array:
    return jnp.exp(jnp.clip(x, -_END, _END))
