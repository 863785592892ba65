"""Climb by the gradient, and where that finds several modes, look for more under their slopes.

In many dimensions a wide mode's slope covers nearly all the ground around a narrow one, so few
climbs end there. But one evaluation can show that a point is higher than the known modes would make
it. So sweep a cloud of points around them, and climb from the most surprising. Go on until a sweep
leads to nothing new, and the sweeps have often landed on the mode that is hardest to land on.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxrs.compiler.marks import on_need
from jaxrs.core.arrays import dot, take
from jaxrs.core.bits import fold, scrambled, uniform
from jaxrs.core.pytree import Pytree, branch, loop
from jaxrs.core.target import Target
from jaxrs.search import newton, rough
from jaxrs.search.modes import Modes
from jaxrs.search.unbounded import bounded, moved, offset, units

_SLABS = 8  # in a sweep, each as large as the scan
_MAX_SWEEPS = 4
_ENOUGH_HITS = 64  # then a mode ten times as hard to land on is missed once in 600 times
_TOO_FEW_HITS = 3  # with fewer, another mode like it could well have been missed
_SEPARATE = 4.0  # widths; a nearer peak is a feature of the main one


class _Sweeps(Pytree):
    """What one round of climbs hands to the next."""

    seed: Array
    points: Array  # to climb from, and then the user's starts
    scores: Array
    latest: newton.Ascent
    before: newton.Ascent  # all the earlier rounds together
    count: Array
    hits: Array  # on the hardest mode, in the last sweep
    going: Array
    unfinished: Array


def find_modes(
    seed: Array, target: Target, points: Array, values: Array, scanned: int, empty: Modes
) -> tuple[newton.Ascent, Array]:
    """As `newton.ascend`. Says too whether it ended with reason to think that there are more."""

    def one_round(sweeps: _Sweeps) -> _Sweeps:
        latest = newton.ascend(sweeps.seed, target, sweeps.points, sweeps.scores, scanned, empty)
        wanted = (sweeps.count > 0) | (latest.conclusive & rough.heavy(latest.modes)[1])
        sweeps = sweeps.replace(latest=latest, going=np.False_)
        return on_need(wanted, functools.partial(_look_further, scanned=scanned), sweeps, target)

    zero, yes = np.int32(0), np.True_
    nothing = newton.Ascent(modes=empty, conclusive=yes, num_evals=zero)  # type: ignore[arg-type]
    first = _Sweeps(
        seed=seed,
        points=points,
        scores=values,
        latest=nothing,
        before=nothing,
        count=jnp.asarray(zero),
        hits=jnp.asarray(zero),
        going=jnp.asarray(yes),
        unfinished=jnp.asarray(~yes),
    )
    last = loop(lambda sweeps: sweeps.going, one_round, first)
    return last.latest, last.unfinished


def _look_further(sweeps: _Sweeps, target: Target, scanned: int) -> _Sweeps:
    """Take note of the latest climbs, and sweep again if need be."""
    before, latest = sweeps.before, sweeps.latest
    found = latest.modes[: newton.MOST_MODES]
    modes, new = before.modes.merged(found)
    modes = branch(sweeps.count == 0, latest.modes, modes)  # starts may have led to more
    total = newton.Ascent(
        modes=modes,
        conclusive=before.conclusive & latest.conclusive,
        num_evals=before.num_evals + latest.num_evals,
    )
    gaps = dot(modes.whiten[0], (modes.peaks - modes.peaks[0]).T)
    separate = (rough.heavy(modes) & (jnp.abs(gaps).max(0) > _SEPARATE)).any()
    worthwhile = total.conclusive & separate & rough.blurred(target, modes, scanned).any()

    fruitful, hits = (new & rough.heavy(found, modes)).any(), sweeps.hits * sweeps.count
    affordable = total.num_evals + _SLABS * scanned < target.max_evals // 2
    affordable &= sweeps.count < _MAX_SWEEPS
    # A mode that a term led to says nothing of how hard the others are to land on.
    stumbled_on = rough.heavy(modes).sum() > target.num_terms
    going = worthwhile & affordable & (fruitful | (stumbled_on & (hits < _ENOUGH_HITS)))
    unaided = target.num_starts <= target.num_terms * (target.num_terms > 1)
    by_luck = stumbled_on & unaided & (hits < _TOO_FEW_HITS)
    unfinished = worthwhile & (fruitful | by_luck)
    sweeps = sweeps.replace(latest=total, before=total, going=going, unfinished=unfinished)
    return on_need(going, functools.partial(_sweep, size=scanned), sweeps, target, hot=True)


def _sweep(sweeps: _Sweeps, target: Target, size: int) -> _Sweeps:
    """Put the most surprising points of a cloud in the scan's place, best first."""
    modes, seed = sweeps.before.modes, fold(sweeps.seed, 1)

    def next_slab(carry: tuple) -> tuple:
        slab, pool, best, hits = carry
        points = _cloud(fold(seed, slab), target, modes, size)
        log_f, (expected, owner) = target.raw(points), _laplace(modes, points)
        # The share of the expected fall that did not come.
        surprise = (log_f - expected - 1) / (1 + take(modes.log_f, owner) - expected)
        better = jnp.isfinite(surprise) & (surprise > best)
        pool, best = jnp.where(better, points, pool), jnp.where(better, surprise, best)
        return slab + 1, pool, best, hits.at[owner].add(1)

    nothing, hits = jnp.full(size, -jnp.inf, target.dtype), jnp.zeros(len(modes.log_f), jnp.int32)
    start = jnp.zeros((), jnp.int32), sweeps.points[:, :size], nothing, hits
    _, pool, best, hits = loop(lambda carry: carry[0] < _SLABS, next_slab, start)
    best, order = lax.top_k(best.astype(jnp.float32), size)
    return sweeps.replace(
        seed=seed,
        points=sweeps.points.at[:, :size].set(take(pool, (..., order))),
        scores=sweeps.scores.at[:size].set(best.astype(target.dtype)),
        before=sweeps.before.replace(num_evals=sweeps.before.num_evals + _SLABS * size),
        count=sweeps.count + 1,
        hits=jnp.where(rough.heavy(modes), hits, _SLABS * size).min(),
    )


def _laplace(modes: Modes, points: Array) -> tuple[Array, Array]:
    """The height of the highest mode's Gaussian at each point, and which mode that is."""

    def note(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        mode, (highest, owner) = modes[index], carry
        z = dot(mode.whiten, points - mode.peaks[:, None])
        height = mode.log_f - (z * z).sum(0) / 2
        return jnp.fmax(height, highest), jnp.where(height > highest, index, owner)

    nowhere = jnp.full_like(points[0], -jnp.inf), jnp.zeros(points.shape[1], jnp.int32)
    return lax.fori_loop(np.int32(0), modes.live.sum(dtype=jnp.int32), note, nowhere)


def _cloud(seed: Array, target: Target, modes: Modes, size: int) -> Array:
    """Where one more mode would lie, if it were drawn as the known ones were.

    Half the points lie about their centroid, and half about the origin. Half spread each coordinate
    as the modes do, and half pool those spreads, which a few modes tell little of.
    """
    dim, lane, heavy = target.dim, np.arange(size), rough.heavy(modes)
    peaks, count = target.confine(modes.peaks.T), heavy.sum().astype(target.dtype)
    main = peaks[:, :1]

    def mean(rows: Array) -> Array:
        return jnp.where(heavy, rows, 0).sum(1, keepdims=True) / count

    places = offset(target, main, peaks)
    widths = mean(jnp.sqrt((modes.factors**2).sum(2)).T / units(target, peaks)[0])
    centroid, fixed = mean(places), bounded(target) | (lane % 2 == 0)
    centre = jnp.where(fixed, centroid, -main)
    variance = mean((places - centroid) ** 2)
    variance = jnp.where(
        fixed, variance * (count + 1) / (count - 1), variance + (centroid + main) ** 2
    )
    variance = 1 + variance / widths**2
    variance = jnp.where(lane % 4 < 2, variance, variance.mean(0))
    unit = uniform(scrambled(seed, 0, (dim + 1) * size), target.dtype).reshape(-1, size)
    normal = ndtri(jnp.clip(unit, 1e-6, 1 - 1e-6))
    spread = widths * jnp.sqrt(variance) * jnp.exp(normal[0] / 4)
    return moved(target, main, centre + spread * normal[1:])
