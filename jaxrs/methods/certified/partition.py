"""Partition the domain into boxes, and check the finished partition for failures.

A box's lower and upper masses are its volume times the bounds on the density in it. Their
difference is its gap, and the boxes with the largest gaps are split first.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.compiler import platform
from jaxrs.core.arrays import masked, midpoint, spacing, take
from jaxrs.core.bits import low_discrepancy_words, uniform
from jaxrs.core.flags import Flags
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree, select
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.methods.certified.edges import refuse_cut_tails
from jaxrs.proposals.cells import log_volume, place
from jaxrs.search.design import MAX_FLOAT_MASS, too_large

# Maps corners of shape (dim, boxes) to a lower and an upper bound on the log density in each box.
BoundFn = Callable[[Array, Array], tuple[Array, Array]]

_GEOMETRIC_RATIO = 16.0  # a side whose ends differ by more than this factor is split geometrically
_TIGHT = 1e-4  # refinement stops when the total gap is this fraction of the lower mass
# The largest share of the mass that may lie between a finite bound and the nearest interior float.
# With more, the run fails with LOW_PRECISION.
_MAX_EDGE_MASS = 2.2e-4
# A density counts as improper if a larger share of its mass lies there, or extremely far out.
_IMPROPER_MASS = 1e-3
# The log ratio of upper mass to true mass, in nats, beyond which the run fails at once. No budget
# of evaluations gives a draw at an acceptance rate of e^-21.
_MAX_LOG_LOOSENESS = 21.0
_PROBES = 1024  # the number of points used to estimate the mass when its bounds are far apart
_LARGEST_LOG = 88  # the log of the largest float32


class Boxes(Pytree):
    """Boxes along the last axis, with bounds on the log density. A free slot has `high` -inf."""

    lower: Array  # (dim, count), the lower corners
    upper: Array  # (dim, count), the upper corners
    low: Array  # (count,), lower bounds on the log density
    high: Array  # (count,), upper bounds on the log density
    splits: Array  # (dim, count), how often each side has been cut

    @classmethod
    def whole(cls, target: Target, capacity: int) -> "Boxes":
        """Make one box that covers the domain, with infinite bounds, followed by free slots.

        The box extends exactly to each finite bound of the domain. Between that bound and the
        nearest interior float, the density is taken to have its value at that float.
        """
        least, greatest = target.interior()
        least = jnp.where(jnp.isfinite(target.lower), target.lower, least)
        greatest = jnp.where(jnp.isfinite(target.upper), target.upper, greatest)
        shape, nothing = (target.dim, capacity), jnp.full(capacity, -jnp.inf, target.dtype)
        return cls(
            lower=jnp.broadcast_to(least[:, None], shape),
            upper=jnp.broadcast_to(greatest[:, None], shape),
            low=nothing,
            high=nothing.at[0].set(jnp.inf),
            splits=jnp.zeros(shape, jnp.int32),
        )

    def __getitem__(self, index: Array) -> "Boxes":
        return jax.tree.map(lambda leaf: take(leaf, (..., index)), self)

    def log_masses(self) -> tuple[Array, Array]:
        """Return a lower and an upper bound on the log mass of each box."""
        size = log_volume(self.lower, self.upper)
        live = (self.high > -jnp.inf) & (size > -jnp.inf)
        return masked(live, self.low + size), masked(live, self.high + size)

    def log_gaps(self) -> Array:
        """Return the log of each box's upper mass minus its lower mass."""
        upper = self.log_masses()[1]
        looseness = jnp.nan_to_num(self.high - self.low, nan=0.0, posinf=100.0)
        return masked(looseness > 0, upper + jnp.log(-jnp.expm1(-looseness)))

    def log_total(self) -> Array:
        """Return bounds on the log of the total mass, shape `(2,)`, padded for rounding."""
        ends = jax.nn.logsumexp(jnp.stack(self.log_masses()), 1)
        ulps = 1024 + 8 * abs(jnp.nan_to_num(ends))
        # A device's error in `log` enters once for each side of a box, and once for the sum.
        if coarse := platform.current().ulps.get("log"):
            ulps += coarse * _LARGEST_LOG * (len(self.lower) + 1)
        rounding = jnp.finfo(ends.dtype).eps * ulps
        return ends + rounding * np.array([-1, 1], ends.dtype)


def halves(boxes: Boxes, cut: Array, on_axis: Array, bound: BoundFn) -> Boxes:
    """Split each box at `cut`, in the coordinate that `on_axis` marks, and bound the halves.

    Returns twice as many boxes: all the lower halves, and then all the upper halves.
    """
    lower = jnp.concatenate([boxes.lower, jnp.where(on_axis, cut, boxes.lower)], 1)
    upper = jnp.concatenate([jnp.where(on_axis, cut, boxes.upper), boxes.upper], 1)
    low, high = bound(lower, upper)
    return Boxes(
        lower=lower,
        upper=upper,
        low=jnp.maximum(low, jnp.tile(boxes.low, 2)),
        high=jnp.minimum(high, jnp.tile(boxes.high, 2)),
        splits=jnp.tile(boxes.splits + on_axis, 2),
    )


def refine(boxes: Boxes, bound: BoundFn, batch: int) -> tuple[Boxes, Array]:
    """Split up to `batch` boxes, at the cost of bounding `2 * dim * batch` boxes.

    Returns the new partition, and whether refinement should continue.
    """
    dim, capacity = boxes.lower.shape
    cuts = _cuts(boxes.lower, boxes.upper)
    room = (cuts > boxes.lower) & (cuts < boxes.upper)
    gaps = masked(room.any(0), boxes.log_gaps())
    top, floor = gaps.max(), jax.nn.logsumexp(boxes.log_masses()[0])
    chosen = lax.top_k(jnp.clip(gaps, -3e38, 3e38).astype(jnp.float32), batch)[1]
    # While the bounds are very loose, the order of the gaps says little, so split a wide range of
    # them. As the bounds tighten, split only the gaps that are close to the largest.
    least = jnp.where(top < jnp.inf, top - jnp.maximum(2, abs(top - floor) / 4), jnp.inf)
    free = Flags.of(boxes.high == -jnp.inf)
    rank = jnp.arange(batch, dtype=jnp.int32)
    wanted = (gaps[chosen] >= least) & (gaps[chosen] > -jnp.inf) & (rank < free.total)

    # Try a split along every axis, and choose the one that leaves the smallest gap. If none is much
    # better than the others, prefer the side that has been cut least often.
    tried = jnp.tile(chosen, dim)
    on_axis: Any = np.eye(dim, dtype=bool).repeat(batch, 1)
    options = halves(boxes[tried], cuts[:, tried], on_axis, bound)
    left = jnp.logaddexp(*options.log_gaps().reshape(2, dim, batch))
    left = jnp.nan_to_num(left - left.min(0), nan=0.0, posinf=1e3)
    score = jnp.minimum(left, 1.0) + 0.05 * boxes.splits[:, chosen].astype(left.dtype)
    axis = lax.argmin(jnp.where(room[:, chosen], score, jnp.inf), 0, jnp.int32)
    picked = axis * batch + rank

    slots = jnp.where(jnp.tile(wanted, 2), jnp.concatenate([chosen, free.find(rank)]), capacity)
    children = options[jnp.concatenate([picked, picked + dim * batch])]
    boxes = jax.tree.map(lambda old, new: old.at[..., slots].set(new, mode="drop"), boxes, children)
    loose = ~(jax.nn.logsumexp(gaps) < floor + math.log(_TIGHT))
    return boxes, wanted.any() & loose


def _cuts(lower: Array, upper: Array) -> Array:
    """Return the point at which to cut each side of each box, shape `(dim, count)`.

    A side that contains 0 is cut there. One that spans many orders of magnitude is cut
    geometrically, so that few cuts reach the limits of the dtype. Any other is cut in the middle.
    """
    near, far = jnp.minimum(abs(lower), abs(upper)), jnp.maximum(abs(lower), abs(upper))
    outward = jnp.sqrt(jnp.maximum(near, 1)) * jnp.sqrt(far)
    inward = jnp.maximum(jnp.maximum(far * far, jnp.sqrt(near) * jnp.sqrt(far)), far * 2.0**-16)
    inward = jnp.maximum(inward, 4 * jnp.finfo(far.dtype).tiny)  # a smaller cut would round to 0
    long = far > _GEOMETRIC_RATIO * jnp.maximum(near, 1)
    close_to_zero = (far < 1 / _GEOMETRIC_RATIO) & (far > _GEOMETRIC_RATIO * near)
    geometric = jnp.sign(lower + upper) * jnp.where(long, outward, inward)
    cut = jnp.where(long | close_to_zero, geometric, midpoint(lower, upper))
    return jnp.where((lower < 0) & (upper > 0), 0.0, cut)


def judge(boxes: Boxes, sampler: Sampler) -> Sampler:
    """Fail if the finished partition shows that the density cannot be sampled."""
    target = sampler.target
    lower_mass, upper_mass = boxes.log_masses()
    floor, ceiling = jax.nn.logsumexp(lower_mass), jax.nn.logsumexp(upper_mass)
    # If the bounds on the mass are far apart, either may be the loose one. Only evaluating the
    # density can show which.
    wide = (ceiling > floor + _MAX_LOG_LOOSENESS) & (ceiling < jnp.inf)
    seen = lax.cond(wide, lambda: _estimate_mass(boxes, upper_mass, target), lambda: floor)
    # There may be no lower bounds where the mass is, or a bound function may give none at all.
    proved = (floor > -jnp.inf) & ~(seen > floor + _MAX_LOG_LOOSENESS)
    log_mass, log_f = select(proved, (lower_mass, boxes.low), (upper_mass, boxes.high))
    middle, heaviest = midpoint(boxes.lower, boxes.upper), log_mass.argmax()
    centre = middle[:, heaviest]
    share = jax.nn.softmax(jnp.clip(log_mass, -3e38, 3e38))
    info = jnp.finfo(target.dtype)
    width = jnp.maximum(boxes.upper - boxes.lower, info.tiny)
    spread = (share * (abs(middle - centre[:, None]) + width / 4)).sum(1)
    on_one_float = _marginal_peaks(share, spacing(middle), width, spread)
    coarse = too_large(log_f[heaviest]) | (on_one_float > MAX_FLOAT_MASS)
    found = jnp.maximum(floor, seen)
    hopeless = (found > -jnp.inf) & (ceiling > found + _MAX_LOG_LOOSENESS) & ~coarse

    # Near the square root of the largest float, x * x overflows, which would hide an improper tail.
    far = math.sqrt(info.max) / 100
    lower, upper = target.lower[:, None], target.upper[:, None]
    remote = (jnp.isinf(lower) & (boxes.lower < -far)) | (jnp.isinf(upper) & (boxes.upper > far))
    remote, blown = remote.any(0), boxes.low == jnp.inf
    endless = (share.sum(where=remote) > _IMPROPER_MASS) | (blown & remote).any()
    wild = (upper_mass.max() == jnp.inf) | endless

    # Find the share of the mass that lies between a finite bound and the nearest interior float.
    least, greatest = (end[:, None] for end in target.interior())
    gap = jnp.where(boxes.lower == lower, least - lower, 0)
    gap += jnp.where(boxes.upper == upper, upper - greatest, 0)
    in_gap = share * (gap / width)
    edge_mass = in_gap.sum(1).max()
    # Near a bound at 0, floats span so many factors of e that even the improper 1/x has only a
    # small share of its mass in the last one. So the threshold there is set by their number.
    at_zero, e_folds = in_gap.sum(1, where=gap < 1e-30).max(), -math.log(info.tiny)
    pole = (~coarse & (edge_mass > _IMPROPER_MASS)) | (at_zero > 0.7 / e_folds)

    sampler = (
        sampler.spend(wide * _PROBES)
        .fail(upper_mass.max() == -jnp.inf, Status.NO_MASS)
        .fail(proved & endless, Status.NOT_INTEGRABLE, centre)
        .fail(blown.any(), Status.INFINITE_DENSITY, centre)
        .fail(wild, Status.LOOSE_BOUNDS, boxes.lower[:, upper_mass.argmax()])
        .fail(hopeless, Status.LOOSE_BOUNDS)
        .fail(pole, Status.NOT_INTEGRABLE)
        .fail(coarse | (edge_mass > _MAX_EDGE_MASS), Status.LOW_PRECISION, centre)
    )
    return refuse_cut_tails(sampler, log_f, share, spread)


def _estimate_mass(boxes: Boxes, upper_mass: Array, target: Target) -> Array:
    """Estimate the log of the total mass, by importance sampling from the envelope.

    `upper_mass` has the log of each box's upper mass. The points come from a fixed
    low-discrepancy sequence.
    """
    words = low_discrepancy_words(jnp.zeros(2, jnp.uint32), target.dim + 1, _PROBES)
    running = jnp.cumsum(jax.nn.softmax(upper_mass))
    box = jnp.searchsorted(running, running[-1] * uniform(words[0], target.dtype))
    points = target.confine(place(words[1:], boxes.lower, boxes.upper, box))
    log_ratio = jnp.fmax(target.log_density(points) - boxes.high[box], -jnp.inf)
    return jax.nn.logsumexp(upper_mass) + jax.nn.logsumexp(log_ratio) - math.log(_PROBES)


def _marginal_peaks(share: Array, step: Array, width: Array, spread: Array) -> Array:
    """Estimate the root mean square probability of a single float, in the worst coordinate.

    Args:
        share: each box's share of the mass, `(count,)`.
        step, width: the spacing of floats in each box, and the box's sides, `(dim, count)`.
        spread: the mean absolute deviation of the mass along each coordinate, `(dim,)`.
    """
    if len(width) == 1:
        return jnp.sqrt((share * (share * jnp.minimum(step / width, 1)) ** 2).sum())
    # The boxes overlap when projected on an axis, so assume that each marginal is normal.
    return ((share * step).sum(1) / spread).max() * 0.24
