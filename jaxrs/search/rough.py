"""Search on when the first scan shows more narrow modes than it can resolve.

Each scan is four times the last, and most of it covers the box around the modes so far. It keeps
the highest points that those modes do not account for, and the survey climbs from them in turn.
The search has saturated when either

- a scan fine enough to land on a peak as narrow as the narrowest yet leads to no new mass, or
- climb after climb, many times more of them than there are modes, ends on a known one.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.compiler.marks import on_need
from jaxrs.core.arrays import fold_rows, spacing, take
from jaxrs.core.bits import fold, spread_words, uniform
from jaxrs.core.pytree import Pytree, loop
from jaxrs.core.target import Target
from jaxrs.search.modes import Modes, log_volume
from jaxrs.search.scan import log_cell, scan_points

_MANY = 4  # peaks from one scan; with fewer, it has most likely seen the slopes of all
_BLURRED = math.log(100.0)  # or two, if the scan is this much coarser than they are
_VALLEY = 3.0  # nats; proposals find their own way across shallower ripples
_CROSSINGS = np.array([0.31, 0.45, 0.62])  # uneven, so that a lattice seldom has a peak on two
_DEEPEST = 1e3  # further under the top than this, a peak is only rounding in a far tail
_LIGHT = 16.0  # a peak this many nats under the heaviest is not worth searching on for
_SPIKE = 64  # a peak fewer floats wide than this is noise or a pole, which `texture` judges
_LOG_HIT = math.log(2.0)  # a point lands on a peak within twice its volume, along each axis
_POOL = 256
_SLAB = 4096
_LOCAL = 3 * _SLAB // 4
_CLIMBS_PER_MODE = 8  # leaves e^-8 as the chance to miss one as easy to reach as the others
_MAX_PASSES = 160


class Hunt(Pytree):
    """How far the search has got."""

    pool: Array  # (dim, _POOL), points to climb from
    log_f: Array  # -inf once used
    log_finest: Array  # the volume of the narrowest peak
    slabs: Array  # in the last scan; 0 before the first
    log_cell: Array  # the volume that each of its points stood for
    fruitless: Array  # climbs in a row that found nothing new
    passes: Array
    unfinished: Array

    @classmethod
    def idle(cls, target: Target) -> "Hunt":
        dtype, zero = target.dtype, np.int32(0)
        return cls(
            pool=jnp.zeros((target.dim, _POOL), dtype),
            log_f=jnp.full(_POOL, -jnp.inf, dtype),
            log_finest=jnp.asarray(jnp.inf, dtype),
            slabs=jnp.asarray(zero),
            log_cell=jnp.asarray(jnp.inf, dtype),
            fruitless=jnp.asarray(zero),
            passes=jnp.asarray(zero),
            unfinished=jnp.zeros((), bool),
        )


def plausible(modes: Modes, among: Modes) -> Array:
    return modes.live & (modes.log_f > among.log_f[0] - _DEEPEST)


def can_hunt(modes: Modes) -> np.bool_:
    """The table is short where there are too many dimensions for any scan to resolve."""
    return np.bool_(len(modes.log_f) >= _POOL)


def heavy(modes: Modes, among: Modes | None = None) -> Array:
    """Which are worth searching on for."""
    return modes.log_mass > (modes if among is None else among).log_mass[0] - _LIGHT


def blurred(target: Target, modes: Modes, scanned: int) -> Array:
    """Which are heavy, and far narrower than a scan of so many points can resolve."""
    cells = jax.vmap(lambda peak: log_cell(target, peak, scanned))(modes.peaks)
    return heavy(modes) & (cells > modes.log_mass - modes.log_f + _BLURRED)


def crowded(modes: Modes) -> Array:
    """Whether so many modes have weight that a hunt may be needed."""
    return (heavy(modes).sum() >= _MANY) & can_hunt(modes)


def too_many(target: Target, modes: Modes, scanned: int) -> Array:
    """How many separate peaks, found from one scan, would suggest that it has missed others."""
    return jnp.where(blurred(target, modes[:1], scanned)[0], np.int32(2), np.int32(_MANY))


def is_rough(target: Target, modes: Modes, lanes: int, many: Array) -> tuple[Array, int]:
    """Whether deep valleys part `many` peaks from their neighbours, and the cost of finding out."""
    some = modes[:lanes]
    real = plausible(some, modes) & (some.reach > _SPIKE * spacing(some.peaks)).all(1)
    apart = jnp.where(real & ~np.eye(lanes, dtype=bool), some.apart(some), jnp.inf)
    nearest = some[jnp.nan_to_num(apart, nan=jnp.inf).argmin(1)]
    way = _CROSSINGS.astype(target.dtype)[:, None, None] * (nearest.peaks - some.peaks)
    between = target.confine((some.peaks + way).reshape(-1, target.dim).T)
    log_f = jnp.nan_to_num(target.raw(between), nan=-jnp.inf).reshape(-1, lanes)
    parted = real & (jnp.sort(log_f, 0)[1] < jnp.minimum(some.log_f, nearest.log_f) - _VALLEY)
    return parted.sum() >= jnp.maximum(many, real.sum() // 2), log_f.size


def advance(
    seed: Array, target: Target, hunt: Hunt, modes: Modes, found: Modes, new: Array, spent: Array
) -> tuple[Hunt, Array]:
    """Take note of a pass of climbs, and scan again if need be. Returns the evaluations too."""
    lanes, first = len(new), hunt.slabs == 0
    real = plausible(modes, modes)
    # A lane that ran into a pole or a wall says nothing of how wide the peaks are.
    volumes = jnp.where(real, log_volume(modes.factors), jnp.inf)
    log_finest = jnp.minimum(hunt.log_finest, jnp.sort(volumes)[1])
    new &= plausible(found, modes)
    fruitful = (new & heavy(found, modes)).any()
    log_f = jnp.where(_explained(modes, hunt.pool, hunt.log_f), -jnp.inf, hunt.log_f)
    exhausted = log_f.max() == -jnp.inf
    fruitless = jnp.where(new.any() | first, 0, hunt.fruitless + jnp.where(exhausted, _POOL, lanes))
    hunt = hunt.replace(
        log_f=log_f, log_finest=log_finest, fruitless=fruitless, passes=hunt.passes + 1
    )

    lower, upper = _box(target, modes)
    log_needed = jnp.log(upper - lower).sum() - log_finest - target.dim * _LOG_HIT
    resolved = hunt.log_cell <= log_finest + target.dim * _LOG_HIT
    drained = log_f.max() < modes.log_f[0] - _LIGHT
    saturated = (resolved & drained & ~fruitful) | (
        fruitless >= _CLIMBS_PER_MODE * real.sum() + 2 * lanes
    )
    enough = jnp.ceil(jnp.exp(jnp.minimum(log_needed + 0.2, 20.0)) / _LOCAL).astype(jnp.int32)
    slabs = jnp.clip(enough, 1, jnp.maximum(4 * hunt.slabs, 2))
    # While the scan is too coarse for what it finds, a finer one is worth more than the pool.
    again = ~saturated & (exhausted | (new.any() & ~resolved))
    allowance = (target.max_evals // 2 - spent) // _SLAB
    broke = (allowance < jnp.where(again, slabs, 0)) | (hunt.passes >= _MAX_PASSES)

    scanning, going = again & ~broke, ~saturated & ~broke
    operands = fold(seed, hunt.passes), target, modes, lower, upper, slabs
    hunt = on_need(scanning, _scan, hunt, *operands, hot=True).replace(unfinished=~saturated)
    return hunt.replace(passes=jnp.where(going, hunt.passes, -1)), scanning * slabs * _SLAB


def take_best(hunt: Hunt, dim: int, lanes: int) -> tuple[Hunt, Array, Array, Array]:
    """Points to climb from, the log density there, and first steps too short to leave the peak."""
    relative = hunt.log_f - jnp.maximum(hunt.log_f.max(), -1e30)
    best = lax.top_k(relative.astype(jnp.float32), lanes)[1]
    best = jnp.where(take(hunt.log_f, best) > -jnp.inf, best, best[0])
    points, log_f = take(hunt.pool, (..., best)), take(hunt.log_f, best)
    steps = jnp.maximum(jnp.exp(hunt.log_finest / dim) / 2, 16 * spacing(points))
    return hunt.replace(log_f=hunt.log_f.at[best].set(-jnp.inf)), points, log_f, steps


def _box(target: Target, modes: Modes) -> tuple[Array, Array]:
    """Around the modes, with room for as many again on every side."""
    real, (least, greatest) = plausible(modes, modes)[:, None], target.interior()
    lower = jnp.where(real, modes.peaks - 3 * modes.reach, jnp.inf).min(0)
    upper = jnp.where(real, modes.peaks + 3 * modes.reach, -jnp.inf).max(0)
    room = (upper - lower) / 2
    return jnp.maximum(lower - room, least), jnp.minimum(upper + room, greatest)


def _explained(modes: Modes, points: Array, log_f: Array) -> Array:
    """Which points are no higher than a known mode, generously widened, would make them."""

    def note(index: Array, ceiling: Array) -> Array:
        mode = modes[index]
        z = (mode.whiten[..., None] * (points - mode.peaks[:, None])).sum(1)
        fall = 0.4 * jnp.maximum(fold_rows(jnp.add, z * z) - 4, 0)
        return jnp.fmax(ceiling, mode.log_f + 1 - fall)

    count = modes.live.sum(dtype=jnp.int32)
    return log_f <= lax.fori_loop(np.int32(0), count, note, jnp.full_like(log_f, -jnp.inf))


def _scan(
    hunt: Hunt, seed: Array, target: Target, modes: Modes, lower: Array, upper: Array, slabs: Array
) -> Hunt:
    """Deal the points into `_POOL` groups, and keep the highest unexplained one of each."""
    dim = target.dim

    def next_slab(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slab, pool, best = carry
        even = spread_words(seed, dim, _LOCAL, slab * _LOCAL)
        words = jnp.concatenate([even, spread_words(fold(seed, ~slab), dim, _SLAB - _LOCAL)], 1)
        local = lower[:, None] + (upper - lower)[:, None] * uniform(words, target.dtype)
        # The rest look at the whole domain, but would only crowd the pool inside the box.
        far = scan_points(fold(seed, slab + 1), target, _SLAB - _LOCAL, regular=False)[0]
        outside = ((far < lower[:, None]) | (far > upper[:, None])).any(0)
        rest = jnp.where(outside, far, local[:, _LOCAL:])
        points = target.confine(jnp.concatenate([local[:, :_LOCAL], rest], 1))
        log_f = target.raw(points)
        log_f = jnp.where(jnp.isfinite(log_f) & ~_explained(modes, points, log_f), log_f, -jnp.inf)
        log_f = jnp.concatenate([best, log_f]).reshape(-1, _POOL)
        points = jnp.concatenate([pool, points], 1).reshape(dim, -1, _POOL)
        row = log_f.argmax(0)
        return slab + 1, points[:, row, np.arange(_POOL)], log_f.max(0)

    pool = jnp.broadcast_to(modes.peaks[0][:, None], (dim, _POOL))
    start = jnp.zeros((), jnp.int32), pool, jnp.full(_POOL, -jnp.inf, target.dtype)
    _, pool, log_f = loop(lambda carry: carry[0] < slabs, next_slab, start)
    cell = jnp.log(upper - lower).sum() - jnp.log(slabs.astype(log_f.dtype) * _LOCAL)
    return hunt.replace(pool=pool, log_f=log_f, slabs=slabs, log_cell=cell)
