"""Measure how much mass has a higher f/g than the proposals so far have shown.

Particles start on a batch's highest ratios, whose mass the batch gives. They take Metropolis steps
that keep f, but never to a ratio under the present level. Then the lower half stop, the upper half
split in two, and the level rises: half of the mass is left. This is subset simulation (Au and Beck,
2001). It goes on down a neck or along a ridge, until what is left would not change a draw.

They step among the random words that the proposal turns into points, where the target is f/g
itself. So the steps have the shape that the proposal has learnt, whatever its family.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrs.core.arrays import dot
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
    """Each has a column."""

    scores: Array  # standard normal under the proposal, one for each of its words
    widened: Array  # whether they are words for its widened copy
    log_stride: Array
    log_weight: Array  # the density of the scores under the target, over that normal
    log_mass: Array  # the share of the mass that it stands for
    places: Array  # (2 + dim, count): the log ratio, log f and x

    def __getitem__(self, index: object) -> "_Population":
        return jax.tree.map(lambda leaf: leaf[..., index], self)


class _Walk(Pytree):
    particles: _Population
    proposed: Array  # the scores that are being tried
    words: Array  # and the words that they stand for
    stopped: Array  # log masses over the places where particles stopped, level after level
    level: Array
    levels: Array  # so far
    steps: Array
    waited: Array  # steps on this level
    going: Array


def raise_bound(sampler: Sampler, seed: Array, seen: batch.Batch, config: Config) -> Sampler:
    """Cover what the particles find, where the budget allows, and show it to the next fit."""
    target, proposal = sampler.target, sampler.proposal.in_use()
    walk, draws = _begun(sampler, seen, config.particles)

    def one_step(walk: _Walk) -> _Walk:
        points = batch.draw(proposal, walk.words, walk.particles.widened, None)
        return _stepped(walk, points, target.raw(points.x), seed, target, draws, config.particles)

    return _with_walk(sampler, seen, repeat(lambda walk: walk.going, one_step, walk), config)


@phase
def _begun(sampler: Sampler, seen: batch.Batch, tuning: Particles) -> tuple[_Walk, Array]:
    """Draw particles by weight from the points above the first level. Their first step is nil."""
    own = jnp.where(seen.drawn & ~seen.widened, seen.log_ratio, -jnp.inf)
    relative = (own - sampler.state.log_evidence).astype(jnp.float32)
    level = own[lax.top_k(relative, tuning.count)[1][-1]]
    high = seen.drawn & (seen.log_ratio >= level)
    chosen, mass = batch.resampled(jnp.where(high, seen.log_share, -jnp.inf), tuning.count)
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
def _stepped(
    walk: _Walk,
    points: Drawn,
    raw: Array,
    seed: Array,
    target: Target,
    draws: Array,
    tuning: Particles,
) -> _Walk:
    """Accept or reject the proposed steps, split if it is time, and propose the next."""
    old, (x, (log_g, log_wide), inside) = walk.particles, points
    rows = len(old.scores) + 2
    words = scrambled(seed, 1 + walk.steps, rows * tuning.count).reshape(rows, -1)
    log_f = target.clean(x, raw)
    log_weight = log_f - jnp.logaddexp(log_g, log_wide) + math.log(2)
    places = jnp.vstack([log_f - log_g, log_f, x])
    taken = log_weight > old.log_weight + jnp.log(uniform(words[0], log_weight.dtype))
    taken &= inside & (places[0] > walk.level) & (places[0] < jnp.inf)
    new = select(
        taken, old.replace(scores=walk.proposed, log_weight=log_weight, places=places), old
    )
    adaptation = 0.7 * (taken.astype(jnp.float32) - tuning.acceptance) * (walk.steps > 0)
    walk = _split(
        walk, new.replace(log_stride=jnp.minimum(old.log_stride + adaptation, 0)), draws, tuning
    )

    # A Crank-Nicolson step, which keeps the scores standard normal.
    variety, noise = jnp.split(normal_of(words[1:], jnp.float32), [1])
    stride = jnp.minimum(jnp.exp(walk.particles.log_stride + 0.7 * variety), 1)
    scores = jnp.sqrt(1 - stride**2) * walk.particles.scores + stride * noise
    size = jnp.minimum(lax.erfc(jnp.abs(scores) * 0.5**0.5) * 2.0**31, 2.0**31 - 128)
    words = jnp.where(scores < 0, size.astype(jnp.uint32), ~size.astype(jnp.uint32))
    return walk.replace(proposed=scores, words=words)


def _split(walk: _Walk, particles: _Population, draws: Array, tuning: Particles) -> _Walk:
    """In time the lower half stop and the upper half split. After the last level, all stop."""
    order, half = jnp.argsort(particles.places[0]), tuning.count // 2
    stopped = jnp.vstack([particles.log_mass, particles.places])[:, order]
    middle = stopped[1, half - 1]
    # Where the ratio is steep, there is far to go and much to find.
    leads = jnp.clip(stopped[1] - middle, 0, 1e3)
    least, per_nat, most = tuning.steps
    due = walk.waited + 1 >= jnp.minimum(least + per_nat * leads[-1], most)
    last = draws * dot(jnp.exp(stopped[0]), leads) < tuning.unexplored
    last |= walk.levels == WALKED // half - 2
    particles = particles[jnp.where(due, order[half:].repeat(2), order)]
    return walk.replace(
        particles=particles.replace(log_mass=particles.log_mass - due * math.log(2)),
        # The upper half are written too. If they go on, the next level writes over them.
        stopped=lax.dynamic_update_slice_in_dim(walk.stopped, stopped, walk.levels * half, 1),
        level=jnp.where(due, middle, walk.level),
        levels=walk.levels + due,
        steps=walk.steps + 1,
        waited=jnp.where(due, 0, walk.waited + 1),
        going=~(due & last),
    )


@phase
def _with_walk(sampler: Sampler, seen: batch.Batch, walk: _Walk, config: Config) -> Sampler:
    state, bound, draws = sampler.state, sampler.log_bound, planned(sampler)
    tuning = config.particles
    (log_mass, log_ratio, log_f), x = walk.stopped[:3], walk.stopped[3:]
    assert sampler.tail is not None
    tail = sampler.tail.with_walk(log_ratio, log_mass, bound, draws)
    covering = jnp.maximum(bound, tail.covering_bound(draws))
    if not config.quick:  # if it is not covered, a warning will tell of it
        budget = tail.log_evidence + jnp.log(tuning.budget_share * state.max_evals / draws)
        covering = jnp.where(
            covering < jnp.minimum(budget, bound + tuning.max_rise), covering, bound
        )

    # Where particles stopped takes the place of the batch's last points.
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
