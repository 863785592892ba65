"""How much ERS spends, and every threshold by which it decides."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jaxrs.methods.ers.refine import Schedule
from jaxrs.proposals.mixture import CHUNK
from jaxrs.search.hunt import max_modes

# The bound
MARGIN = 1e-3  # added to the log bound, since a climb stops just short of its peak
FIRST_STEP = 0.3  # of a climb, in widths of the component that it starts in
MASSLESS = 1e-9  # a peak of f/g with a smaller share of the mass is left for a proposal to find
WITNESS_ROUNDS = 16  # how many rounds' worst points stay in the cache
SURPRISE = 0.4  # nats between two bounds that count as a real difference
THAW = math.log(2)  # a rise of the log bound past this would waste half the proposals: adapt again

# Stopping
MAX_ROUNDS = 64
SHORT_RUN = 1000  # the horizon of a call for a few draws
_STALL = 0.15  # a round stalls if it gains less than this share of the log rate
_EXPECTED_SAVING = 0.25  # the share of the wasted evaluations that one more round tends to save
# Fitting takes time too. This many evaluations of one component count as one of the density.
_COMPONENTS_PER_EVAL = 20_000

# Fitting
EM_STEPS = 15
_EM_MISMATCH = 0.1  # nats of KL divergence under which EM would only undo the last refinement
MANY_PATCHES = 12  # while modes turn up by the dozen, a fit would smear those already found
_SHORT_CUT = 10  # a call for a few draws refines for this many times fewer steps
# A mixture doubles only while its log acceptance rate is below minus this for each component:
# every component slows every later draw.
_LOSS_PER_COMPONENT = 1 / 128
_POINTS_PER_ENTRY = 16  # of a covariance; with fewer, more components would only fit noise
_MIN_MISMATCH = 0.01  # nats of KL divergence under which more components would not help

# Refusing
MAX_BRINK_MASS = 1e-3  # the share that may lie where floats are about to overflow
ENDLESS_BRINK_MASS = 0.04  # mass that is the same in every e-fold of radius has more than this

#            components, batch, batches, lanes, steps, review
_DEFAULTS = {
    1: (32, 512, 4, 8, 400, 1),
    2: (64, 1024, 4, 16, 400, 4),
    3: (64, 2048, 4, 32, 250, 2),
    4: (64, 4096, 3, 32, 150, 2),
    5: (128, 8192, 3, 64, 150, 2),
    6: (192, 8192, 3, 64, 150, 2),
}


def horizon(n: Array) -> Array:
    """The number of draws that fitting must pay for itself in; `n` is negative in `fit`."""
    return jnp.where((n < 0) | (n > 300_000), 1_000_000, jnp.where(n > 100, 100_000, SHORT_RUN))


def stalls(before: Array, log_rate: Array, gain: Array, rise: Array, promise: Array) -> Array:
    """Count rounds that neither gained nor met a surprise.

    One whose candidate looked far better on the cache than it turned out counts for a third.
    """
    moved = (gain > -_STALL * log_rate) | (rise > THAW / 2)
    return jnp.where(moved, 0, before + jnp.where(promise > SURPRISE, 0.34, 1))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """The settings for one dimension."""

    dim: int
    components: int  # the most that splitting may lead to
    slots: int  # the most in all, with one on every mode
    batch: int  # evaluations in a round
    batches: int  # rounds that the cache holds
    lanes: int  # climbers
    steps: int  # of refinement
    given_steps: int | None  # the user's
    review: int  # steps between two searches for the worst points

    @classmethod
    def of(cls, dim: int, max_components: int | None, refine_steps: int | None) -> "Plan":
        components, batch, batches, lanes, steps, review = _DEFAULTS[min(dim, max(_DEFAULTS))]
        return cls(
            dim=dim,
            components=max_components or components,
            slots=max_components or max(components, max_modes(dim)),
            batch=batch,
            batches=batches,
            lanes=lanes,
            steps=refine_steps or steps,
            given_steps=refine_steps,
            review=review,
        )

    @property
    def capacity(self) -> int:
        return -(-self.slots // CHUNK) * CHUNK

    @property
    def witnesses(self) -> int:
        """The cache holds batches, then from here the climbers' points."""
        return self.batch * self.batches

    @property
    def landmarks(self) -> int:
        """From here it holds the survey's peaks and tail probes, for good."""
        return self.witnesses + WITNESS_ROUNDS * self.lanes

    @property
    def min_tail_share(self) -> float:
        return 0.002 * self.dim

    def schedule(self, horizon: Array) -> Schedule:
        return Schedule(
            steps=jnp.where(horizon > SHORT_RUN, self.steps, -(-self.steps // _SHORT_CUT)),
            sharpness=(5.0 / self.dim**0.5, 400.0 / self.dim**1.5),
            learning_rate=(0.03, 0.002),
            min_tail_share=self.min_tail_share,
            group=8,
            memory=0.99,
            review=self.review,
        )

    def worth_a_round(
        self, log_rate: Array, stalls: Array, count: Array, evals: Array, horizon: Array
    ) -> Array:
        """Whether a round like the last, which took `evals`, would pay back in `horizon` draws."""
        fitting = count.astype(log_rate.dtype) * (
            self.witnesses * self.steps / _COMPONENTS_PER_EVAL
        )
        saving = _EXPECTED_SAVING * horizon * jnp.expm1(-log_rate)
        patience = jnp.clip(1 - 2.5 * log_rate, 2, 8)  # the more is wasted, the longer
        return (saving > evals.astype(log_rate.dtype) + fitting) & (stalls < patience)

    def _crowding(self, count: Array) -> Array:
        """The points that EM needs to place so many components, over those that the cache has."""
        return count * (_POINTS_PER_ENTRY * self.dim**2 / self.witnesses)

    def worth_em(self, count: Array, mismatch: Array) -> Array:
        """Whether EM would remove more KL divergence than its noise adds."""
        return mismatch > _EM_MISMATCH * jnp.maximum(self._crowding(count), 1)

    def next_count(self, count: Array, log_rate: Array, gain: Array, mismatch: Array) -> Array:
        """How many components to fit next, after a round that lowered the log bound by `gain`."""
        needed = -log_rate > _LOSS_PER_COMPONENT * count.astype(log_rate.dtype)
        needed &= self._crowding(2 * count) <= 1
        grow = needed & (gain < -log_rate) & (mismatch > _MIN_MISMATCH)
        least = 8 if self.dim <= 2 else jnp.where(grow, CHUNK, 1)
        wanted = jnp.maximum(jnp.where(grow, 2 * count // CHUNK * CHUNK, 0), least)
        return jnp.maximum(jnp.minimum(wanted, self.components), count).astype(count.dtype)
