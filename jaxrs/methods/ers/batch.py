"""Draw and evaluate a round's batch, and read from it the evidence, the ratios and any fault.

Half of a batch is the proposal's own, and half its widened copy's. A few test points take the place
of draws: the point that last broke the bound, the modes that the search had no room for, and draws
from the normal on each of the others. They say nothing of the evidence, but they test the bound
and show a fit what it lacks.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import dot, fold_rows, spacing, take
from jaxrs.core.bits import scrambled, spread_words
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree, select
from jaxrs.core.status import MAX_LOST_MASS, Status
from jaxrs.drawing.kernel import HEADROOM, nan_beside_mass
from jaxrs.methods.ers.config import Config
from jaxrs.methods.ers.points import written
from jaxrs.methods.ers.proposal import Drawn, Proposal
from jaxrs.methods.ers.state import Cache, planned
from jaxrs.proposals.truncated_normal import normal_of
from jaxrs.runtime.phases import phase
from jaxrs.search.design import MAX_FLOAT_MASS
from jaxrs.search.modes import DROPPED

APART = 1.5  # nats by which a ratio must stand out from the others, to be more than their tail
_ENDLESS_MASS = 0.04  # mass that is the same in every e-fold of radius has more than this there
_DROPPED = slice(2, 2 + DROPPED)


class Batch(Pytree):
    """What a batch showed. Points lie on the last axis."""

    words: Array
    widened: Array
    x: Array
    raw: Array  # the log density, NaN included
    log_f: Array
    log_g: Array  # the proposal's log density
    log_q: Array  # that of the batch as a whole
    drawn: Array  # False for a test point, and for a draw outside the box
    log_share: Array  # of the mass, that each point stands for
    counted: Array  # log f/g of own draws, and of other points with mass enough to change a draw
    typical: tuple[Array, Array]  # a few points that are picked by their shares, and log f at each

    @property
    def log_ratio(self) -> Array:
        return self.log_f - self.log_g


def explore(seed: Array, sampler: Sampler, config: Config) -> tuple[Sampler, Batch]:
    """The sampler with a new batch in its cache, and the largest ratio in that as its bound."""
    words, widened, given, log_sent = _inputs(seed, sampler, config)
    points = draw(sampler.proposal.in_use(), words, widened, given)
    raw = sampler.target.raw(points.x)
    return _recorded(sampler, words, widened, given, log_sent, points, raw, config)


draw = phase(Proposal.points, calls=10)


@phase
def _inputs(seed: Array, sampler: Sampler, config: Config) -> tuple[Array, Array, Array, Any]:
    """The words, which are for the widened copy, the test points or NaN, and `_on_modes`'s logs."""
    target, count, rows = sampler.target, config.batch, sampler.proposal.num_words
    given = jnp.full((target.dim, count), jnp.nan, target.dtype)
    widened, log_sent = jnp.arange(count) % 2 == 0, None
    if sampler.proposal.is_gaussian:
        words = spread_words(seed, rows, count)
    else:
        words = scrambled(seed, 0, rows * count).reshape(rows, count)
        if sampler.modes is not None:
            given, log_sent = _on_modes(sampler, words[-target.dim :], config.mode_points)
    return words, widened, given.at[:, 0].set(sampler.violation_point), log_sent


def _on_modes(sampler: Sampler, words: Array, count: int) -> tuple[Array, Array]:
    """Test points, padded with NaN. Also the log density of the draws on each one's mode, times
    their number, over the log of that number."""
    target, kept, dropped = sampler.target, sampler.modes.kept, sampler.modes.dropped
    index, live = np.arange(_DROPPED.stop + count, dtype=np.int32), kept.live.sum(dtype=jnp.int32)
    modes, z = kept[index % jnp.maximum(live, 1)], normal_of(words[:, : len(index)], target.dtype)
    x = modes.peaks.T + (modes.factors * z.T[:, None]).sum(2).T
    log_copies = jnp.log(count / live.astype(target.dtype))
    usable = (index >= _DROPPED.stop) & (x == target.confine(x)).all(0)
    log_sent = jnp.stack([log_copies - (z**2).sum(0) / 2 - modes.log_volume, 0 * z[0] + log_copies])
    x = jnp.where(usable, x, jnp.nan)
    x = x.at[:, _DROPPED].set(jnp.where(dropped.live, target.confine(dropped.peaks.T), jnp.nan))
    padding = (0, 0), (0, words.shape[1] - len(index))
    log_sent = jnp.pad(jnp.where(usable, log_sent, -jnp.inf), padding, constant_values=-jnp.inf)
    return jnp.pad(x, padding, constant_values=jnp.nan), log_sent


@phase
def _recorded(
    sampler: Sampler,
    words: Array,
    widened: Array,
    given: Array,
    log_sent: Any,
    points: Drawn,
    raw: Array,
    config: Config,
) -> tuple[Sampler, Batch]:
    state, (x, (log_g, log_wide), inside) = sampler.state, points
    log_f, test = sampler.target.clean(x, raw), ~jnp.isnan(given[0])
    drawn, own, violator = inside & ~test, ~test & ~widened, test & (np.arange(len(raw)) == 0)
    log_q = jnp.logaddexp(log_g, log_wide) - math.log(2)
    log_count = jnp.log((~test).sum(dtype=x.dtype))
    log_evidence = jax.nn.logsumexp(jnp.where(drawn, log_f - log_q, -1e30)) - log_count

    shown, log_copies = drawn | violator, jnp.zeros((), x.dtype)
    if log_sent is not None:
        sent = log_sent[0] > -jnp.inf
        log_q = jnp.logaddexp(log_q, log_sent[0] - log_count)
        shown, log_copies = shown | sent, jnp.where(sent, log_sent[1], 0)
    log_q = jnp.where(shown, log_q, jnp.inf)
    log_share = jnp.where(violator, 0, log_f - log_q - log_count - log_evidence + log_copies)
    own_ratio = jnp.where(drawn & own, log_f - log_g, -jnp.inf)
    counted = jnp.where(log_share > -jnp.log(planned(sampler)), log_f - log_g, own_ratio)
    bound = counted.max() + HEADROOM + 4 * spacing(log_evidence)

    log_volume, effective = truncated(log_f, log_q, config.truncated)
    first = state.written % config.batches * config.batch
    state = state.replace(
        cache=written(state.cache, first, Cache(x=x, log_f=log_f, log_volume=log_volume)),
        written=state.written + 1,
        log_evidence=log_evidence,
        effective=effective,
    )
    if tail := sampler.tail:
        # If the proposal is as it was, so is what has been seen of it.
        tail = select(state.refitted, tail.cleared(), tail).about(log_evidence)
        tail = tail.extended(own_ratio, own.sum())
        # The largest ratio is too noisy to say whether the last fit gained.
        steady = (jnp.maximum(tail.top[8], 0) + 4 * tail.index - jnp.log(effective / len(raw))) / 2
        score, worst = jnp.maximum(steady, bound - log_evidence - 2 * APART), counted.argmax()
        state = with_worst(state.replace(score=score), x[:, worst], log_f[worst])
        sampler = sampler.replace(tail=tail.judged(log_share, counted.max()))
    bound = jnp.where(state.refitted, bound, jnp.maximum(bound, sampler.log_bound))
    typical = resampled(jnp.where(drawn, log_share, -jnp.inf), 16)[0]
    batch = Batch(
        words=words,
        widened=widened,
        x=x,
        raw=raw,
        log_f=log_f,
        log_g=log_g,
        log_q=log_q,
        drawn=drawn,
        log_share=log_share,
        counted=counted,
        typical=(take(x, (..., typical)), take(log_f, typical)),
    )
    return sampler.spend(len(raw)).replace(state=state, log_bound=bound), batch


def resampled(log_share: Array, count: int) -> tuple[Array, Array]:
    """The indices that systematic resampling picks, and the sum of the shares."""
    ends = jnp.cumsum(jnp.exp(jnp.fmax(log_share, -jnp.inf)))
    marks = ends[-1] * ((np.arange(count) + 0.5) / count).astype(ends.dtype)
    return (ends[:-1] <= marks[:, None]).sum(1, dtype=jnp.int32), ends[-1]


def with_worst(state: Any, point: Array, log_f: Array) -> Any:
    """Note where f/g was highest, and how far the density there stands above its usual value."""
    cache = state.cache
    shares = jax.nn.softmax(jnp.fmax(cache.log_f + cache.log_volume, -1e30))
    usual = dot(shares, jnp.fmax(cache.log_f - state.log_evidence, -1e9))
    return state.replace(worst_point=point, worst_rise=log_f - state.log_evidence - usual)


def truncated(log_f: Array, log_q: Array, count: int) -> tuple[Array, Array]:
    """The log volume of points from q, such that f times it sums to their effective size; and that.

    The `count` largest weights are cut to one size, or early fits would hang on a few points.
    """
    log_weight = jnp.fmax(log_f - log_q, -jnp.inf)
    top = jnp.maximum(log_weight.max(), -1e30)
    relative = jnp.fmax(log_weight - top, -1e4).astype(jnp.float32)
    level = top + relative[lax.top_k(relative, count)[1][-1]]
    weight = jnp.exp(jnp.minimum(log_weight - level, 0))
    total, squares = jnp.maximum(jnp.stack([weight, weight**2]).sum(1), 1)
    log_volume = jnp.log(total / squares) - log_q - jnp.maximum(log_weight, level)
    return log_volume, total**2 / squares


def missed_share(sampler: Sampler, batch: Batch) -> Array:
    """Of the mass of the modes that the search dropped, the share that lies above the bound."""
    excess = jnp.fmax(batch.log_ratio[_DROPPED] - sampler.log_bound, 0)
    return dot(jax.nn.softmax(sampler.modes.dropped.log_mass), -jnp.expm1(-excess))


def find_fault(sampler: Sampler, batch: Batch) -> Sampler:
    """Fail if a batch shows that the density cannot be sampled."""
    x, ready, highest = batch.x, sampler.ready, batch.log_f.argmax()
    # The search judges tails along the axes. In a tail that is heavy in several coordinates at
    # once, the mass can grow with the radius while it falls along every line.
    lowest, greatest = sampler.state.overflow_at
    beyond = fold_rows(jnp.logical_or, (x < lowest) | (x > greatest))
    far = jnp.where(beyond & batch.drawn, jnp.exp(batch.log_share), 0).sum()
    # Draws within 64 floats of one another show how much mass single floats hold.
    own = x[:, -255::2]
    close = (jnp.abs(own[:, None] - own[..., None]) < 64 * spacing(own)[:, None]).mean(1, x.dtype)
    inside = batch.drawn[-255::2]
    float_mass = jnp.where(inside, close.max(0) - 1 / len(inside), 0) / 128
    coarse = ready & ((float_mass**2).mean() > MAX_FLOAT_MASS**2)

    sampler = sampler.fail(batch.log_f[highest] == jnp.inf, Status.INFINITE_DENSITY, x[:, highest])
    status = jnp.where(far > _ENDLESS_MASS, int(Status.NOT_INTEGRABLE), int(Status.LOW_PRECISION))
    most = jnp.where(ready, MAX_LOST_MASS, _ENDLESS_MASS)
    sampler = sampler.fail(far > most, status, x[:, beyond.argmax()])
    sampler = sampler.fail(coarse, Status.LOW_PRECISION, own[:, float_mass.argmax()])
    nan_point = nan_beside_mass(x, batch.raw, jnp.where(batch.drawn, batch.log_g, jnp.inf))
    unseen = ready & jnp.isnan(sampler.nan_point)
    return sampler.replace(nan_point=jnp.where(unseen, nan_point, sampler.nan_point))
