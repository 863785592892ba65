"""Where a density's mass is, and whether it can be sampled at all.

1. Scan the domain, and evaluate the starts: the user's, and one on each term of a sum.
2. Find the modes (`hunt`).
3. Look closely at the top peaks, for poles and for rounding (`texture`).
4. Probe the tails (`tails`).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import spacing, unfused
from jaxrs.core.bits import fold
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.search import texture
from jaxrs.search.design import Verdict, too_large
from jaxrs.search.hunt import find_modes
from jaxrs.search.modes import Census, Modes
from jaxrs.search.scan import scan_points
from jaxrs.search.sources import with_term_starts
from jaxrs.search.tails import Tails, probe_tails

CORE_WIDTHS = 64  # +inf further than this from every peak is taken for overflow
_MIN_FLOATS_PER_WIDTH = 16
_MIN_FLOATS_PER_BOX = 1024
_RIDGE_FLOATS = 8  # a ridge that goes on until it is this few floats wide is taken to have no end
_MAX_WIDTH_OVER_CLEARANCE = 16
_POLE_GAP = 1e-18  # +inf this near a bound is taken for overflow


class Survey(Pytree):
    """What a search found."""

    target: Target  # with its core box set
    modes: Modes  # only those of any weight; the other slots repeat the first
    spilt: Modes
    tails: Tails
    points: Array  # (dim, count), the scan
    log_f: Array  # (count,)
    num_evals: Array
    verdict: Verdict
    has_poles: Array  # inside the domain
    unfinished: Array  # the search ended with reason to think that there are more modes

    def charge(self, sampler: Sampler) -> Sampler:
        """Enter the survey's cost and verdict on a sampler."""
        census = Census(modes=self.modes, spilt=self.spilt)
        sampler = sampler.replace(
            target=self.target, search_unfinished=self.unfinished, census=census
        )
        return self.verdict.pass_on(sampler.spend(self.num_evals))


def scan_size(dim: int) -> int:
    return 1024 if dim <= 2 else 4096


def survey(seed: Array, target: Target, thorough: bool = False) -> Survey:
    """Search the whole domain. In one dimension this takes about 1,400 evaluations.

    Its loops stop once they have passed the budget, and what it then says counts for nothing.
    """
    count = scan_size(target.dim)
    target, term_evals = with_term_starts(seed, target)
    target = target.after(term_evals)
    points, steps = unfused(scan_points(seed, target, count))
    points = jnp.concatenate([points, target.confine(target.starts)], 1)
    raw = target.raw(points, count + target.num_starts)
    hunt = find_modes(fold(seed, 1), target, points, raw, steps, thorough)
    close_up = texture.inspect(target.after(hunt.num_evals), hunt.modes)

    modes = close_up.modes
    weighty = modes.weighty
    modes = modes[jnp.where(weighty, np.arange(len(weighty)), 0)]
    modes = modes.replace(log_mass=jnp.where(weighty, modes.log_mass, -jnp.inf))
    main = modes[0].replace(peaks=target.confine(modes.peaks[:1].T)[:, 0])
    # A lane that has run up an improper pole has mass on the scale of its distance to the bound.
    clearance = jnp.minimum(main.peaks - target.lower, target.upper - main.peaks)
    width = jnp.minimum(jnp.diagonal(main.factors), _MAX_WIDTH_OVER_CLEARANCE * clearance)
    tails = probe_tails(target, main.peaks, main.log_f, width)

    target = _with_core(target, modes, tails.heavy, close_up.has_poles)
    seen = jnp.concatenate([points, tails.points], 1)
    log_f = target.clean(seen, jnp.concatenate([raw, tails.raw]))
    highest = log_f.max() == jnp.inf, seen[:, log_f.argmax()]
    return Survey(
        target=target,
        modes=modes,
        spilt=hunt.spilt,
        tails=tails,
        points=points[:, :count],
        log_f=log_f[:count],
        num_evals=term_evals + hunt.num_evals + close_up.num_evals + tails.num_evals,
        verdict=_judge(target, main, clearance, tails, close_up.verdict, *highest),
        has_poles=close_up.has_poles,
        unfinished=hunt.unfinished,
    )


def _judge(
    target: Target,
    main: Modes,
    clearance: Array,
    tails: Tails,
    close_up: Verdict,
    infinite: Array,
    infinite_at: Array,
) -> Verdict:
    """The first fault that holds is the one reported."""
    peak, widths, info = main.peaks, jnp.diagonal(main.factors), jnp.finfo(target.dtype)
    size = target.upper - target.lower
    cramped = (size < _MIN_FLOATS_PER_BOX * spacing(target.lower)).any()
    runaway = (main.log_f > 1e30) | ((abs(peak) > 1e34) & (abs(peak) > info.max * 1e-4)).any()
    # Or it was stopped on its way up by overflow.
    runaway |= (clearance < _POLE_GAP).any() & (tails.raw == jnp.inf).any()
    # On a slanted ridge with no end, a lane's steps lengthen until rounding knocks them off it.
    endless = widths < _RIDGE_FLOATS * info.eps * jnp.abs(main.factors).max(1)
    runaway |= (endless & ~tails.walled & ~jnp.isfinite(size)).any()
    coarse = too_large(main.log_f) | (widths < _MIN_FLOATS_PER_WIDTH * spacing(peak)).any()
    improper_at, lost_at = (tails.ends[:, f.argmax()] for f in (tails.improper, tails.out_of_range))
    return (
        Verdict.fine(target)
        .unless(main.live & cramped, Status.LOW_PRECISION, peak)
        .unless(main.live & runaway, Status.NOT_INTEGRABLE, peak)
        .unless(main.live & tails.improper.any(), Status.NOT_INTEGRABLE, improper_at)
        .unless(infinite, Status.INFINITE_DENSITY, infinite_at)
        .unless(~main.live, Status.NO_MASS, jnp.nan)
        .unless(close_up.status != int(Status.OK), close_up.status, close_up.point)
        .unless(coarse, Status.LOW_PRECISION, peak)
        .unless(tails.out_of_range.any(), Status.LOW_PRECISION, lost_at)
    )


def _with_core(target: Target, modes: Modes, heavy: Array, has_poles: Array) -> Target:
    """Mark off where +inf is an error: around the peaks, but not hard against a pole."""
    least, greatest = target.interior()
    whole = heavy | ~modes.live[0] | jnp.isfinite(target.upper - target.lower)
    lower = jnp.where(whole, least, (modes.peaks - CORE_WIDTHS * modes.reach).min(0))
    upper = jnp.where(whole, greatest, (modes.peaks + CORE_WIDTHS * modes.reach).max(0))
    lower = jnp.maximum(lower, least + jnp.maximum(4 * spacing(least), _POLE_GAP))
    return target.replace(
        # Proposals are bound to land on the very float of an inner pole.
        core_lower=jnp.where(has_poles, jnp.inf, lower),
        core_upper=jnp.minimum(upper, greatest - jnp.maximum(4 * spacing(greatest), _POLE_GAP)),
    )
