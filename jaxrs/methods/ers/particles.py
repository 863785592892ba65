"""Estimate how much mass has a higher f/g than any proposal has shown, by subset simulation.

Particles start at a batch's highest ratios, whose mass the batch estimates. They take Metropolis
steps that leave f invariant, restricted to ratios above the current level. Then the lower half
stop, each of the upper half splits in two, and the level rises to the median, which halves the
remaining mass (Au and Beck, 2001). In this way they follow a funnel or a ridge, until the remaining
mass is too small to change a draw. One such simulation is called a walk.

The particles move in the space of the random words that the proposal maps to points. There the
target's density is proportional to f/g, so the steps follow the shape that the proposal has learnt,
whatever its family.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import dot, masked
from jaxrs.core.bits import scrambled, uniform
from jaxrs.core.excess import WALKED
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree, select
from jaxrs.core.target import Target
from jaxrs.methods.ers import batch
from jaxrs.methods.ers.config import Config
from jaxrs.methods.ers.points import written
from jaxrs.methods.ers.proposal import Drawn
from jaxrs.methods.ers.state import Cache, planned
from jaxrs.methods.ers.tuning import Particles
from jaxrs.proposals.truncated_normal import normal_of
from jaxrs.runtime.phases import frequent_phase, phase, repeat


class _Population(Pytree):
    """The particles of a walk. Arrays have shape `(count,)` unless another is given.

    Attributes:
        scores: `(num_words, count)`, the random words as normal scores, which are standard normal
            under the proposal.
        widened: whether the words are for the proposal's widened copy.
        log_stride: the log of the Crank-Nicolson step size.
        log_weight: the log importance weight. Up to a constant, it is the log of the scores'
            density under the target over their standard normal density.
        log_mass: the log of the share of the target's mass that the particle represents.
        places: `(2 + dim, count)`, whose rows are the log ratio, log f and x.
    """

    scores: Array
    widened: Array
    log_stride: Array
    log_weight: Array
    log_mass: Array
    places: Array

    def __getitem__(self, index: object) -> "_Population":
        return jax.tree.map(lambda leaf: leaf[..., index], self)


class _Walk(Pytree):
    """The state of a subset simulation.

    Attributes:
        particles: the particles that are still moving.
        proposed: `(num_words, count)`, the scores proposed for the next step.
        words: the same proposals as random words.
        stopped: `(3 + dim, WALKED)`, the particles that have stopped, in order of level. Row 0 is
            the log mass, and the other rows are as in `_Population.places`. Unused columns are
            -inf.
        level: the log ratio that a step must exceed to be accepted.
        levels: the number of levels completed.
        steps: the number of steps taken in all.
        waited: the number of steps taken on the current level.
        going: whether the simulation continues.
    """

    particles: _Population
    proposed: Array
    words: Array
    stopped: Array
    level: Array
    levels: Array
    steps: Array
    waited: Array
    going: Array


def raise_bound(sampler: Sampler, seed: Array, seen: batch.Batch, config: Config) -> Sampler:
    """Run a walk, and raise the bound over the mass that it finds if the budget allows.

    The particles are also added to the cache, for the next fit.
    """
    target, proposal = sampler.target, sampler.proposal.in_use()
    walk, draws = _initial_walk(sampler, seen, config.particles)

    def one_step(walk: _Walk) -> _Walk:
        points = batch.draw(proposal, walk.words, walk.particles.widened, None)
        return _metropolis_step(
            walk, points, target.raw(points.x), seed, target, draws, config.particles
        )

    return _with_walk(sampler, seen, repeat(lambda walk: walk.going, one_step, walk), config)


@phase
def _initial_walk(sampler: Sampler, seen: batch.Batch, tuning: Particles) -> tuple[_Walk, Array]:
    """Start a walk. Return it and the planned number of draws.

    The first level is the lowest of the `tuning.count` highest ratios among the proposal's own
    draws. The particles are resampled by weight from the draws at or above it. Their first proposed
    step is to stay where they are, so it does not count towards a level.
    """
    own = masked(seen.drawn & ~seen.widened, seen.log_ratio)
    relative = (own - sampler.state.log_evidence).astype(jnp.float32)
    level = own[lax.top_k(relative, tuning.count)[1][-1]]
    high = seen.drawn & (seen.log_ratio >= level)
    chosen, mass = batch.resampled(masked(high, seen.log_share), tuning.count)
    particles = _Population(
        scores=normal_of(seen.words[:, chosen], jnp.float32),
        widened=seen.widened[chosen],
        log_stride=jnp.full(tuning.count, math.log(tuning.first_stride), jnp.float32),
        log_weight=(seen.log_f - seen.log_q)[chosen],
        log_mass=jnp.log(mass / tuning.count).repeat(tuning.count),
        places=jnp.vstack([seen.log_ratio, seen.log_f, seen.x])[:, chosen],
    )
    walk = _Walk(
        particles=particles,
        proposed=particles.scores,
        words=seen.words[:, chosen],
        stopped=jnp.full((1 + len(particles.places), WALKED), -jnp.inf, mass.dtype),
        level=level,
        going=mass > 0,
        waited=jnp.int32(-1),
        **dict.fromkeys(("levels", "steps"), jnp.int32(0)),
    )
    return walk, planned(sampler)


@frequent_phase
def _metropolis_step(
    walk: _Walk,
    points: Drawn,
    raw: Array,
    seed: Array,
    target: Target,
    draws: Array,
    tuning: Particles,
) -> _Walk:
    """Accept or reject the proposed steps, split the particles if due, and propose new steps.

    `points` are the proposed positions, and `raw` is the log density there.
    """
    old, (x, (log_g, log_wide), inside) = walk.particles, points
    rows = len(old.scores) + 2
    words = scrambled(seed, 1 + walk.steps, rows * tuning.count).reshape(rows, -1)
    log_f = target.clean(x, raw)
    log_weight = log_f - jnp.logaddexp(log_g, log_wide) + math.log(2)
    places = jnp.vstack([log_f - log_g, log_f, x])
    accepted = log_weight > old.log_weight + jnp.log(uniform(words[0], log_weight.dtype))
    accepted &= inside & (places[0] > walk.level) & (places[0] < jnp.inf)
    new = select(
        accepted, old.replace(scores=walk.proposed, log_weight=log_weight, places=places), old
    )
    adaptation = 0.7 * (accepted.astype(jnp.float32) - tuning.acceptance) * (walk.steps > 0)
    walk = _split(
        walk, new.replace(log_stride=jnp.minimum(old.log_stride + adaptation, 0)), draws, tuning
    )

    # A preconditioned Crank-Nicolson step leaves the standard normal distribution invariant.
    jitter, noise = jnp.split(normal_of(words[1:], jnp.float32), [1])
    step_size = jnp.minimum(jnp.exp(walk.particles.log_stride + 0.7 * jitter), 1)
    scores = jnp.sqrt(1 - step_size**2) * walk.particles.scores + step_size * noise
    # Map the scores back to words by the normal CDF, scaled to 2^32.
    tail = jnp.minimum(lax.erfc(jnp.abs(scores) * 0.5**0.5) * 2.0**31, 2.0**31 - 128)
    words = jnp.where(scores < 0, tail.astype(jnp.uint32), ~tail.astype(jnp.uint32))
    return walk.replace(proposed=scores, words=words)


def _split(walk: _Walk, particles: _Population, draws: Array, tuning: Particles) -> _Walk:
    """If the level has had enough steps, stop the lower half of the particles and split the rest.

    After the last level, all the particles stop.
    """
    order, half = jnp.argsort(particles.places[0]), tuning.count // 2
    stopped = jnp.vstack([particles.log_mass, particles.places])[:, order]
    median = stopped[1, half - 1]
    # A level gets more steps when the highest ratio is far above the median, since the particles
    # then have further to go.
    excess = jnp.clip(stopped[1] - median, 0, 1e3)
    least, per_nat, most = tuning.steps
    due = walk.waited + 1 >= jnp.minimum(least + per_nat * excess[-1], most)
    last = draws * dot(jnp.exp(stopped[0]), excess) < tuning.unexplored
    last |= walk.levels == WALKED // half - 2
    particles = particles[jnp.where(due, order[half:].repeat(2), order)]
    return walk.replace(
        particles=particles.replace(log_mass=particles.log_mass - due * math.log(2)),
        # The upper half are recorded too. If the walk continues, the next level overwrites them.
        stopped=lax.dynamic_update_slice_in_dim(walk.stopped, stopped, walk.levels * half, 1),
        level=jnp.where(due, median, walk.level),
        levels=walk.levels + due,
        steps=walk.steps + 1,
        waited=jnp.where(due, 0, walk.waited + 1),
        going=~(due & last),
    )


@phase
def _with_walk(sampler: Sampler, seen: batch.Batch, walk: _Walk, config: Config) -> Sampler:
    """Update the sampler's bound, ratio tail, cache and worst point from a finished walk."""
    state, bound, draws = sampler.state, sampler.log_bound, planned(sampler)
    tuning = config.particles
    (log_mass, log_ratio, log_f), x = walk.stopped[:3], walk.stopped[3:]
    assert sampler.tail is not None
    tail = sampler.tail.with_walk(log_ratio, log_mass, bound, draws)
    covering = jnp.maximum(bound, tail.covering_bound(draws))
    if not config.quick:
        # Keep the old bound if the new one is too expensive. A warning then reports the mass.
        budget = tail.log_evidence + jnp.log(tuning.budget_share * state.max_evals / draws)
        covering = jnp.where(
            covering < jnp.minimum(budget, bound + tuning.max_rise), covering, bound
        )

    # The stopped particles replace the last points of the latest batch in the cache.
    log_weight = jnp.clip(log_mass + jnp.log(state.effective), *tuning.log_weights)
    first = ((state.written - 1) % config.batches + 1) * config.batch - WALKED
    last = jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, first, WALKED, -1), state.cache)
    new = select(log_mass > -jnp.inf, Cache(x=x, log_f=log_f, log_volume=log_weight - log_f), last)
    worst = log_ratio.argmax()
    worse = batch.with_worst(state, x[:, worst], log_f[worst])
    state = select(log_ratio[worst] > bound, worse, state)
    return sampler.spend(tuning.count * walk.steps).replace(
        state=state.replace(cache=written(state.cache, first, new)),
        tail=tail.judged(seen.log_share, seen.counted.max()),
        log_bound=covering,
    )
