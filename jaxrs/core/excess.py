"""How much of the target's mass may lie above a bound that is only the largest ratio seen.

With N proposals under it, the next exceeds the bound M with chance 1 / (N + 1). If the ratios have
a Pareto tail of index k, it then does so by M k / (1 - k) on average. The product, over the
evidence, is the share of the mass that the envelope leaves out. The index is Hill's estimate.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.pytree import Pytree

_KEPT = 48
_SAFEST = 0.3  # a heavier tail is too uncertain to extend; draws must raise the bound themselves
_HEAVIEST = 0.999  # from an index of 1 the mean is infinite


class RatioTail(Pytree):
    """The largest of f/g over the proposals so far."""

    log_evidence: Array
    top: Array  # logs, less the log evidence, in falling order; float32
    count: Array  # NaN if the proposal has since been given up

    @classmethod
    def empty(cls, log_evidence: Array) -> "RatioTail":
        top = jnp.full(_KEPT, -jnp.inf, jnp.float32)
        return cls(log_evidence=log_evidence, top=top, count=jnp.zeros_like(log_evidence))

    def extended(self, log_ratio: Array, count: Any) -> "RatioTail":
        """With `count` more proposals. Any other entries of `log_ratio` must be -inf."""
        new = (log_ratio - self.log_evidence).astype(jnp.float32)
        top = lax.top_k(jnp.concatenate([self.top, new]), _KEPT)[0]
        return self.replace(top=top, count=self.count + jnp.asarray(count, self.count.dtype))

    def about(self, log_evidence: Array) -> "RatioTail":
        """The same ratios, given a better estimate of the evidence."""
        shift = jnp.nan_to_num(self.log_evidence - log_evidence).astype(jnp.float32)
        return self.replace(log_evidence=log_evidence, top=self.top + shift)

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

    def safe_bound(self, log_bound: Array, draws: Array) -> Array:
        """This bound, raised until the mass above it should change under one of so many draws."""
        index = jnp.clip(self.index, 1e-6, _SAFEST)
        lacking = jnp.log(draws / self.count * index / (1 - index)) + self.top[0]
        return jnp.fmax(log_bound, self.log_evidence + self.top[0] + lacking * index / (1 - index))

    def mass_above(self, log_bound: Array, seen: Any = 0) -> Array:
        """`seen` may count proposals, all under the bound, that were not entered here.

        A bound above every ratio gets no credit for that: past them, the tail is only a guess.
        """
        chance = 1 / (1 + jnp.maximum(self.count, seen))
        excess = jnp.exp(log_bound - self.log_evidence) * self.index / (1 - self.index)
        return jnp.minimum(chance * excess, 1.0)
