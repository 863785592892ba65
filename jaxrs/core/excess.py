"""Estimate how much of the target's mass lies above a bound that is only the largest ratio seen.

A ratio is f/g, the target's density over the proposal's. There are two estimates, and the larger is
reported.

1. From the ratios seen. After N proposals under the bound M, the next exceeds it with probability
   1 / (N + 1). If the ratios have a Pareto tail of index k, it then does so by M k / (1 - k) on
   average. The product, over the evidence, is the share of the mass that the envelope leaves out.
   The index is Hill's estimate.
2. From a walk: a subset simulation whose particles start at the highest ratios and move on to
   higher ones. It gives a list of ratios, with the mass that each represents.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import dot, take
from jaxrs.core.pytree import Pytree

MAX_CHANGED = 3  # draws that the mass above the bound may be expected to change, with no warning
WALKED = 512  # the most particles that a walk records
_KEPT = 48  # the number of largest ratios that Hill's estimate uses
_CLIFF = 1.0  # nats; a walk that ends this far above every proposal has found a new region
_CAUTION = 2.0  # a particle's mass is multiplied by this times its log ratio above the bound
_COVERED = 1.0  # draws that the mass above a covering bound may change
# The least mass to report, in draws, after a walk has found a new region. Each later walk that
# finds none takes 1 off, so it takes two of those to get back to `_COVERED`.
_AFTER_NEW_REGION = 2.9
_FEWEST_POINTS = 100  # the least effective sample size for an estimate of the evidence to be kept
_MAX_ERROR = 0.1  # the largest standard error for the same
_HEAVIEST = 0.999  # the largest tail index; from 1, the mean would be infinite


class RatioTail(Pytree):
    """The upper tail of f/g for the present proposal.

    Attributes:
        log_evidence: the estimate by which the ratios are normalised.
        top: the largest normalised log ratios so far, in falling order and in float32.
        count: the number of proposals that those were chosen from.
        walked: `(2, WALKED)`. The first row has the normalised log ratios of the last walk's
            particles, and the second the logs of their shares of the mass.
        allowance: the least share of the mass to report; 0 until a walk finds a new region.
        log_evidence_se: the standard error of `log_evidence`, or NaN if that is unreliable.
    """

    log_evidence: Array
    top: Array
    count: Array
    walked: Array
    allowance: Array
    log_evidence_se: Array

    @classmethod
    def empty(cls, log_evidence: Array) -> "RatioTail":
        zero = jnp.zeros_like(log_evidence)
        return cls(
            log_evidence=log_evidence,
            top=jnp.full(_KEPT, -jnp.inf, jnp.float32),
            count=zero,
            walked=jnp.full((2, WALKED), -jnp.inf, jnp.float32),
            allowance=zero,
            log_evidence_se=jnp.full_like(log_evidence, jnp.nan),
        )

    def cleared(self) -> "RatioTail":
        """Forget the ratios, as is needed when the proposal changes."""
        return self.empty(self.log_evidence).replace(allowance=self.allowance)

    def extended(self, log_ratio: Array, count: Any) -> "RatioTail":
        """Add the log ratios of `count` more proposals. Any other entries must be -inf."""
        new = (log_ratio - self.log_evidence).astype(jnp.float32)
        both = jnp.concatenate([self.top, new])
        top = take(both, lax.top_k(both, _KEPT)[1])  # the values alone would cost a full sort
        return self.replace(top=top, count=self.count + jnp.asarray(count, self.count.dtype))

    def about(self, log_evidence: Array) -> "RatioTail":
        """The same ratios, normalised by a better estimate of the evidence."""
        shift = jnp.nan_to_num(self.log_evidence - log_evidence).astype(jnp.float32)
        return self.replace(
            log_evidence=log_evidence, top=self.top + shift, walked=self.walked + shift
        )

    def with_walk(
        self, log_ratio: Array, log_mass: Array, log_highest: Array, draws: Array
    ) -> "RatioTail":
        """Record a walk's particles. `log_highest` is the largest log ratio seen before the walk.

        One walk can miss a ridge, so after a walk has found a new region, a single walk that finds
        none does not show that the proposal is complete. `allowance` remembers that.
        """
        walked = jnp.stack([log_ratio - self.log_evidence, log_mass])
        tail = self.replace(walked=walked.astype(jnp.float32))
        steep = log_ratio.max() > log_highest + _CLIFF
        found = tail._walked_above(log_highest - self.log_evidence) * draws > _COVERED
        lowered = jnp.clip(self.allowance - 1 / draws, _COVERED / draws, self.allowance)
        return tail.replace(allowance=jnp.where(steep & found, _AFTER_NEW_REGION / draws, lowered))

    def needs_another_walk(self, draws: Array) -> Array:
        """Whether either of the last two walks found a new region."""
        return self.allowance * draws > 1.5 * _COVERED

    def judged(self, log_weight: Array, log_highest: Array) -> "RatioTail":
        """Set `log_evidence_se` from the importance weights, and the mass that the walk found."""
        variance = (jax.nn.softmax(log_weight) ** 2).sum()
        error = jnp.sqrt(variance + self._walked_above(log_highest - self.log_evidence) ** 2)
        sound = (variance < 1 / _FEWEST_POINTS) & (error < _MAX_ERROR) & (self.index < 0.5)
        return self.replace(log_evidence_se=jnp.where(sound, error, jnp.nan))

    def _walked_above(self, heights: Array) -> Array:
        """The walk's estimate of the mass above a bound at each of these normalised log heights.

        A short walk reaches only the start of a long ridge. To allow for the rest, each particle's
        mass is multiplied by a factor that grows with its height above the bound. The factor was
        calibrated on a horseshoe posterior.
        """
        log_ratio, log_mass = jnp.unstack(self.walked)
        above = log_ratio - heights[..., None].astype(jnp.float32)
        left_out = jnp.where(above > 0, above, 0)
        return dot(_CAUTION * left_out, jnp.exp(log_mass)).astype(self.count.dtype)

    def covering_bound(self, draws: Array) -> Array:
        """The lowest log bound at which the walk's mass would change at most one of `draws`."""
        heights = self.walked[0].reshape(-1, 8).max(1)
        enough = self._walked_above(heights) * draws <= _COVERED
        return self.log_evidence + jnp.where(enough, heights, jnp.inf).min()

    @property
    def index(self) -> Array:
        """Hill's estimate of the Pareto index of the ratios."""
        hill = (self.top[:-1] - self.top[-1:]).mean()
        return jnp.where(hill < _HEAVIEST, hill, _HEAVIEST).astype(self.count.dtype)

    def log_rate(self, log_bound: Array, draws: Array) -> Array:
        """The log acceptance rate to expect once so many draws have raised the bound."""
        index, height = self.index, jnp.maximum(log_bound - self.log_evidence, 0)
        # This is the log of how many times more proposals the draws will take than have been seen.
        # The largest of N ratios grows as N to the tail's index, and N grows with it in turn.
        growth = jnp.maximum(jnp.log(draws / self.count) + height, 0) / (1 - index)
        return -jnp.maximum(height, self.top[0] + index * growth)

    def mass_above(self, log_bound: Array, seen: Any = 0) -> Array:
        """The share of the mass above the bound, or NaN if no ratios have been seen.

        `seen` may give a larger count of proposals that were all under the bound. The estimate does
        not fall when the bound is above every ratio, since the tail beyond those is unknown.
        """
        chance = 1 / (1 + jnp.maximum(self.count, seen))
        index, height = self.index, log_bound - self.log_evidence
        excess = jnp.exp(height) * index / (1 - index)
        walked = jnp.maximum(self._walked_above(height), self.allowance)
        return jnp.where(self.count > 0, jnp.clip(chance * excess, walked, 1.0), jnp.nan)
