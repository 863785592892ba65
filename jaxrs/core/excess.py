"""How much of the target's mass may lie above a bound that is only the largest ratio seen.

With N proposals under it, the next exceeds the bound M with chance 1 / (N + 1). If the ratios have
a Pareto tail of index k, it then does so by M k / (1 - k) on average. The product, over the
evidence, is the share of the mass that the envelope leaves out. The index is Hill's estimate.

That only extends the ratios seen. Particles that went on from the highest give a second estimate,
as ratios with the mass that each stands for, and the larger of the two is the one reported.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import dot, take
from jaxrs.core.pytree import Pytree

MAX_CHANGED = 3  # draws that the mass above the bound may be expected to change, with no warning
WALKED = 512
_KEPT = 48
_CLIFF = 1.0  # nats; a walk that ends so far above every proposal has found what they cannot reach
_CAUTION = 2.0  # how many times a particle counts, for each nat that it stands above the bound
_COVERED = 1.0  # draws that the mass above a covering bound may change
_PER_FINDING = 0.4  # draws; calibrated on a horseshoe and on Rosenbrock's ridge
_FEWEST_POINTS = 100  # in effect, for an estimate of the evidence to be kept
_MAX_ERROR = 0.1  # likewise
_HEAVIEST = 0.999  # from an index of 1 the mean is infinite


class RatioTail(Pytree):
    """The largest of f/g over the proposals so far."""

    log_evidence: Array
    top: Array  # logs, less the log evidence, in falling order; float32
    count: Array
    walked: Array  # (2, WALKED): log ratios as in `top`, over logs of their shares of the mass
    allowance: Array  # the least mass to report, once any walk has found more
    log_evidence_se: Array  # NaN if the estimate is not sound

    @classmethod
    def empty(cls, log_evidence: Array) -> "RatioTail":
        top = jnp.full(_KEPT, -jnp.inf, jnp.float32)
        return cls(
            log_evidence=log_evidence,
            top=top,
            count=jnp.zeros_like(log_evidence),
            walked=jnp.full((2, WALKED), -jnp.inf, jnp.float32),
            allowance=jnp.zeros_like(log_evidence),
            log_evidence_se=jnp.full_like(log_evidence, jnp.nan),
        )

    def cleared(self) -> "RatioTail":
        """For a new proposal."""
        return self.empty(self.log_evidence).replace(allowance=self.allowance)

    def extended(self, log_ratio: Array, count: Any) -> "RatioTail":
        """With `count` more proposals. Any other entries of `log_ratio` must be -inf."""
        new = (log_ratio - self.log_evidence).astype(jnp.float32)
        both = jnp.concatenate([self.top, new])
        top = take(both, lax.top_k(both, _KEPT)[1])  # asked for values alone, a CPU sorts them all
        return self.replace(top=top, count=self.count + jnp.asarray(count, self.count.dtype))

    def about(self, log_evidence: Array) -> "RatioTail":
        """The same ratios, given a better estimate of the evidence."""
        shift = jnp.nan_to_num(self.log_evidence - log_evidence).astype(jnp.float32)
        return self.replace(
            log_evidence=log_evidence, top=self.top + shift, walked=self.walked + shift
        )

    def with_walk(
        self, log_ratio: Array, log_mass: Array, log_highest: Array, draws: Array
    ) -> "RatioTail":
        """`log_highest` is the largest ratio that was seen without walking.

        Fitting goes on until a walk finds little, and a walk can miss, so the last one understates
        the mass. Each earlier walk that found a region out of the proposals' reach makes it
        likelier that another such region is left, and so raises the least mass to report.
        """
        walked = jnp.stack([log_ratio - self.log_evidence, log_mass])
        tail = self.replace(walked=walked.astype(jnp.float32))
        steep = log_ratio.max() > log_highest + _CLIFF
        found = tail._walked_above(log_highest - self.log_evidence) * draws > _COVERED
        raised = jnp.maximum(self.allowance + _PER_FINDING / draws, _COVERED / draws)
        return tail.replace(allowance=jnp.where(steep & found, raised, self.allowance))

    def judged(self, log_weight: Array, log_highest: Array) -> "RatioTail":
        """With the error of an evidence that these weights gave, and that misses the walk's."""
        variance = (jax.nn.softmax(log_weight) ** 2).sum()
        error = jnp.sqrt(variance + self._walked_above(log_highest - self.log_evidence) ** 2)
        sound = (variance < 1 / _FEWEST_POINTS) & (error < _MAX_ERROR) & (self.index < 0.5)
        return self.replace(log_evidence_se=jnp.where(sound, error, jnp.nan))

    def _walked_above(self, heights: Array) -> Array:
        """The mass that a bound at each of these heights leaves out.

        A short walk fills only the start of a long ridge. So a particle counts for more the further
        it has got above the bound, by a rule that is about right on a horseshoe's ridges.
        """
        log_ratio, log_mass = self.walked
        left_out = jnp.fmax(log_ratio - heights[..., None].astype(jnp.float32), 0)
        return dot(_CAUTION * left_out, jnp.exp(log_mass)).astype(self.count.dtype)

    def covering_bound(self, draws: Array) -> Array:
        """The least under which what the particles found would hardly change so many draws."""
        heights = self.walked[0].reshape(-1, 8).max(1)
        enough = self._walked_above(heights) * draws <= _COVERED
        return self.log_evidence + jnp.where(enough, heights, jnp.inf).min()

    @property
    def index(self) -> Array:
        hill = (self.top[:-1] - self.top[-1]).mean()
        return jnp.fmin(hill, _HEAVIEST).astype(self.count.dtype)

    def _growth(self, log_bound: Array, draws: Array) -> Array:
        """The log of how many times more proposals `draws` will take than have been seen.

        The largest of N ratios grows as N to the tail's index, and N grows with it in turn.
        """
        needed = jnp.log(draws / self.count) + jnp.maximum(log_bound - self.log_evidence, 0)
        return jnp.maximum(needed, 0) / (1 - self.index)

    def log_rate(self, log_bound: Array, draws: Array) -> Array:
        """The log acceptance rate to expect once so many draws have raised the bound."""
        height = self.top[0] + self.index * self._growth(log_bound, draws)
        return -jnp.maximum(jnp.maximum(log_bound - self.log_evidence, height), 0)

    def mass_above(self, log_bound: Array, seen: Any = 0) -> Array:
        """`seen` may count proposals, all under the bound, that were not entered here.

        A bound above every ratio gets no credit for that: past them, the tail is only a guess.
        """
        chance = 1 / (1 + jnp.maximum(self.count, seen))
        excess = jnp.exp(log_bound - self.log_evidence) * self.index / (1 - self.index)
        walked = jnp.maximum(self._walked_above(log_bound - self.log_evidence), self.allowance)
        return jnp.where(self.count > 0, jnp.clip(chance * excess, walked, 1.0), jnp.nan)
