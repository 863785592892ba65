"""Draw and evaluate a round's batch, estimate the evidence and the bound, and check for failure.

Half of a batch comes from the proposal (its "own" draws), and half from a widened copy of it. Test
points replace a few of the draws:

- the point that last violated the bound;
- the modes that the search dropped because its table was full;
- draws from the Laplace approximation of each mode that it kept.

A mixture of Gaussians uses only the first kind. Test points are left out of the estimate of the
evidence. They check the bound, and show the next fit where the proposal is too low.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import dot, fold_rows, masked, spacing, take
from jaxrs.core.bits import low_discrepancy_words, scrambled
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

# A log ratio must exceed the other large ones by this many nats to count as an outlier.
OUTLIER_GAP = 1.5
# With a larger share of its mass beyond the overflow thresholds, a density is taken to be improper.
# One that has equal mass in every e-fold of the radius exceeds this share.
_IMPROPER_MASS = 0.04
_DROPPED = slice(2, 2 + DROPPED)  # the columns of a batch that hold the dropped modes


class Batch(Pytree):
    """An evaluated batch. Arrays have shape `(count,)` unless another is given.

    Attributes:
        words: `(num_words, count)`, the random words from which the points were made.
        widened: whether each point comes from the widened copy of the proposal.
        x: `(dim, count)`, the points.
        raw: the log density as the user's function returned it, NaN included.
        log_f: the log density after `Target.clean`.
        log_g: the proposal's log density.
        log_q: the log density of the mixture from which the whole batch was drawn, for importance
            weights. It is +inf at a point that gets no weight.
        drawn: False for a test point, and for a draw that fell outside the box.
        log_share: the log of the share of the target's mass that each point represents.
        counted: the log ratios that set the bound. They are those of the proposal's own draws, and
            of any other point with enough mass to change a draw. The rest are -inf.
        typical: 16 points resampled by weight, `(dim, 16)`, and log f at each. They are used to
            check for rounding error.
    """

    words: Array
    widened: Array
    x: Array
    raw: Array
    log_f: Array
    log_g: Array
    log_q: Array
    drawn: Array
    log_share: Array
    counted: Array
    typical: tuple[Array, Array]

    @property
    def log_ratio(self) -> Array:
        return self.log_f - self.log_g


def explore(seed: Array, sampler: Sampler, config: Config) -> tuple[Sampler, Batch]:
    """Draw and evaluate a batch. Return the updated sampler and the batch.

    The batch goes into the cache, and its largest counted ratio becomes the bound. If the proposal
    has not changed since the last round, the bound can only rise.
    """
    words, widened, given, log_laplace = _batch_inputs(seed, sampler, config)
    points = draw(sampler.proposal.in_use(), words, widened, given)
    raw = sampler.target.raw(points.x)
    return _record(sampler, words, widened, given, log_laplace, points, raw, config)


draw = phase(Proposal.points, calls=10)


@phase
def _batch_inputs(seed: Array, sampler: Sampler, config: Config) -> tuple[Array, Array, Array, Any]:
    """Prepare the inputs of a batch.

    Returns the random words, the flags for the widened copy, the test points, and the second result
    of `_mode_test_points` or None. The test points have shape `(dim, batch)`, with NaN in the
    columns that are to be drawn from the proposal.
    """
    target, count, rows = sampler.target, config.batch, sampler.proposal.num_words
    given = jnp.full((target.dim, count), jnp.nan, target.dtype)
    widened, log_laplace = jnp.arange(count) % 2 == 0, None
    if sampler.proposal.is_gaussian:
        words = low_discrepancy_words(seed, rows, count)
    else:
        words = scrambled(seed, 0, rows * count).reshape(rows, count)
        if sampler.modes is not None:
            given, log_laplace = _mode_test_points(
                sampler, words[-target.dim :], config.mode_points
            )
    return words, widened, given.at[:, 0].set(sampler.violation_point), log_laplace


def _mode_test_points(sampler: Sampler, words: Array, count: int) -> tuple[Array, Array]:
    """Make test points: the dropped modes, and `count` draws shared among the kept modes.

    Returns:
        The points, `(dim, batch)`, with NaN in unused columns.
        An array `(2, batch)` for weighting the draws, with -inf in other columns. If each mode gets
            m draws, row 0 is the log of m times the density of the draw's Laplace approximation,
            and row 1 is log m.
    """
    target, kept, dropped = sampler.target, sampler.modes.kept, sampler.modes.dropped
    index, live = np.arange(_DROPPED.stop + count, dtype=np.int32), kept.live.sum(dtype=jnp.int32)
    modes, z = kept[index % jnp.maximum(live, 1)], normal_of(words[:, : len(index)], target.dtype)
    x = modes.peaks.T + (modes.factors * z.T[:, None]).sum(2).T
    log_copies = jnp.log(count / live.astype(target.dtype))
    usable = (index >= _DROPPED.stop) & (x == target.confine(x)).all(0)
    log_laplace = jnp.stack(
        [log_copies - (z**2).sum(0) / 2 - modes.log_volume, 0 * z[0] + log_copies]
    )
    x = jnp.where(usable, x, jnp.nan)
    x = x.at[:, _DROPPED].set(jnp.where(dropped.live, target.confine(dropped.peaks.T), jnp.nan))
    padding = (0, 0), (0, words.shape[1] - len(index))
    log_laplace = jnp.pad(masked(usable, log_laplace), padding, constant_values=-jnp.inf)
    return jnp.pad(x, padding, constant_values=jnp.nan), log_laplace


@phase
def _record(
    sampler: Sampler,
    words: Array,
    widened: Array,
    given: Array,
    log_laplace: Any,
    points: Drawn,
    raw: Array,
    config: Config,
) -> tuple[Sampler, Batch]:
    """Weight an evaluated batch, and update the cache, the evidence, the tail and the bound."""
    state, (x, (log_g, log_wide), inside) = sampler.state, points
    log_f, test = sampler.target.clean(x, raw), ~jnp.isnan(given[0])
    drawn, own, violator = inside & ~test, ~test & ~widened, test & (np.arange(len(raw)) == 0)
    log_q = jnp.logaddexp(log_g, log_wide) - math.log(2)
    log_count = jnp.log((~test).sum(dtype=x.dtype))
    log_evidence = jax.nn.logsumexp(jnp.where(drawn, log_f - log_q, -1e30)) - log_count

    weighted, log_copies = drawn | violator, jnp.zeros((), x.dtype)
    if log_laplace is not None:
        on_mode = log_laplace[0] > -jnp.inf
        log_q = jnp.logaddexp(log_q, log_laplace[0] - log_count)
        weighted, log_copies = weighted | on_mode, jnp.where(on_mode, log_laplace[1], 0)
    log_q = jnp.where(weighted, log_q, jnp.inf)
    log_share = jnp.where(violator, 0, log_f - log_q - log_count - log_evidence + log_copies)
    own_ratio = masked(drawn & own, log_f - log_g)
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
        # Earlier ratios remain valid as long as the proposal has not been refitted.
        tail = select(state.refitted, tail.cleared(), tail).about(log_evidence)
        tail = tail.extended(own_ratio, own.sum())
        # The largest ratio is too noisy to show whether the last fit helped. So the score averages
        # two steadier measures, from the tail of the ratios and from the effective sample size. The
        # largest ratio counts only if it is far above that average.
        stable = (jnp.maximum(tail.top[8], 0) + 4 * tail.index - jnp.log(effective / len(raw))) / 2
        score, worst = jnp.maximum(stable, bound - log_evidence - 2 * OUTLIER_GAP), counted.argmax()
        state = with_worst(state.replace(score=score), x[:, worst], log_f[worst])
        sampler = sampler.replace(tail=tail.judged(log_share, counted.max()))
    bound = jnp.where(state.refitted, bound, jnp.maximum(bound, sampler.log_bound))
    typical = resampled(masked(drawn, log_share), 16)[0]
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
    """Return `count` indices chosen by systematic resampling, and the sum of the shares."""
    cumulative = jnp.cumsum(jnp.exp(jnp.fmax(log_share, -jnp.inf)))
    positions = cumulative[-1] * ((np.arange(count) + 0.5) / count).astype(cumulative.dtype)
    return (cumulative[:-1] <= positions[:, None]).sum(1, dtype=jnp.int32), cumulative[-1]


def with_worst(state: Any, point: Array, log_f: Array) -> Any:
    """Record the point of highest f/g, and how far log f there exceeds its expected value."""
    cache = state.cache
    shares = jax.nn.softmax(jnp.fmax(cache.log_f + cache.log_volume, -1e30))
    usual = dot(shares, jnp.fmax(cache.log_f - state.log_evidence, -1e9))
    return state.replace(worst_point=point, worst_rise=log_f - state.log_evidence - usual)


def truncated(log_f: Array, log_q: Array, count: int) -> tuple[Array, Array]:
    """Compute truncated importance weights for points drawn from q.

    The `count` largest weights are capped at the smallest of them. Otherwise a few points would
    dominate the early fits.

    Returns each point's log volume, which is its log weight minus `log_f`, and the effective sample
    size. The weights are scaled to sum to that size.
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
    """Estimate the share of the dropped modes' mass that lies above the bound, from their peaks."""
    excess = jnp.fmax(batch.log_ratio[_DROPPED] - sampler.log_bound, 0)
    return dot(jax.nn.softmax(sampler.modes.dropped.log_mass), -jnp.expm1(-excess))


def check_for_failure(sampler: Sampler, batch: Batch) -> Sampler:
    """Fail the sampler if a batch shows that the density cannot be sampled.

    The causes are an infinite density, too much mass beyond the overflow thresholds, and too much
    mass on single floats. In the last round, this also records any NaN next to the mass, for a
    warning.
    """
    x, ready, highest = batch.x, sampler.ready, batch.log_f.argmax()
    # The mode search probes the tails along the axes. If a tail is heavy in several coordinates at
    # once, its mass can grow with the radius although it decays along every line.
    lowest, greatest = sampler.state.overflow_at
    beyond = fold_rows(jnp.logical_or, (x < lowest) | (x > greatest))
    far = jnp.where(beyond & batch.drawn, jnp.exp(batch.log_share), 0).sum()
    # Estimate the mass of a single float from the share of 128 of the proposal's own draws that lie
    # within 64 floats of each one.
    own = x[:, -255::2]
    close = (jnp.abs(own[:, None] - own[..., None]) < 64 * spacing(own)[:, None]).mean(1, x.dtype)
    inside = batch.drawn[-255::2]
    float_mass = jnp.where(inside, close.max(0) - 1 / len(inside), 0) / 128
    coarse = ready & ((float_mass**2).mean() > MAX_FLOAT_MASS**2)

    sampler = sampler.fail(batch.log_f[highest] == jnp.inf, Status.INFINITE_DENSITY, x[:, highest])
    status = jnp.where(far > _IMPROPER_MASS, int(Status.NOT_INTEGRABLE), int(Status.LOW_PRECISION))
    allowed = jnp.where(ready, MAX_LOST_MASS, _IMPROPER_MASS)
    sampler = sampler.fail(far > allowed, status, x[:, beyond.argmax()])
    sampler = sampler.fail(coarse, Status.LOW_PRECISION, own[:, float_mass.argmax()])
    nan_point = nan_beside_mass(x, batch.raw, jnp.where(batch.drawn, batch.log_g, jnp.inf))
    first_nan = ready & jnp.isnan(sampler.nan_point)
    return sampler.replace(nan_point=jnp.where(first_nan, nan_point, sampler.nan_point))
