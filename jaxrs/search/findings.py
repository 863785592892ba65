"""Where a density's mass is, and whether it can be sampled at all.

1. Find the modes (`loop`).
2. Look closely at the top peaks and along the tails (`checks`).
3. Say what is wrong, if anything.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import spacing
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.runtime.phases import one_program_if_traced, phase, value
from jaxrs.search.checks import Checked, check
from jaxrs.search.config import SearchConfig
from jaxrs.search.design import Verdict, too_large
from jaxrs.search.loop import Search, find_modes
from jaxrs.search.modes import NEGLIGIBLE, ModeList, Modes
from jaxrs.search.stopping import HIDING_DIMS
from jaxrs.search.tails import Tails

_CORE_WIDTHS = 64  # +inf further than this from every peak is taken for overflow
_MIN_FLOATS_PER_WIDTH = 16
_MIN_FLOATS_PER_BOX = 1024
_RIDGE_FLOATS = 8  # a ridge that goes on until it is this few floats wide is taken to have no end
_POLE_GAP = 1e-18  # +inf this near a bound is taken for overflow


class Findings(Pytree):
    """What a search found."""

    target: Target  # with its core box set
    modes: Modes  # only those of any weight; the other slots repeat the first
    dropped: Modes  # the heaviest of those that the table had no room for
    tails: Tails
    points: Array  # (dim, count), the scan
    log_f: Array  # (count,)
    num_evals: Array
    verdict: Verdict
    has_poles: Array  # inside the domain
    unfinished: Array  # the search ended with reason to think that there are more modes

    def charge(self, sampler: Sampler) -> Sampler:
        """Enter the search's cost and verdict on a sampler."""
        modes = ModeList(kept=self.modes, dropped=self.dropped)
        sampler = sampler.replace(
            target=self.target, search_unfinished=self.unfinished, modes=modes
        )
        return self.verdict.pass_on(sampler.spend(self.num_evals))


def usual_config(target: Target) -> SearchConfig:
    return SearchConfig.of(target.dim, target.code.program.on_host)


@one_program_if_traced
def search(seed: Array, target: Target, config: SearchConfig) -> Findings:
    """Search the whole domain. In one dimension this takes about 1,800 evaluations.

    Its loops stop once they have passed the budget, and what it then says counts for nothing.
    """
    found = find_modes(seed, target, config)
    modes, distrust = found.modes.kept, value(found.progress.discounted)
    checked = check(target, modes, found.num_evals, distrust, config)
    hidden = config.thorough and target.dim >= HIDING_DIMS and target.code.program.hides_sums
    return _concluded(target, found, checked, hidden)


@phase
def _concluded(target: Target, found: Search, checked: Checked, hidden: bool) -> Findings:
    modes, tails = checked.modes, checked.tails
    significant = modes.significant
    modes = modes[jnp.where(significant, np.arange(len(significant)), 0)]
    modes = modes.replace(log_mass=jnp.where(significant, modes.log_mass, -jnp.inf))
    # No limit may cut off a mode that has mass.
    peaks = jnp.where(modes.heavy[:, None], modes.peaks, modes.peaks[0])
    ends, peaks = jnp.stack(target.interior()), jnp.stack([peaks.min(0), peaks.max(0)])
    inside = (peaks - tails.limits) * np.array([[1], [-1]], target.dtype) >= 0
    tails = tails.replace(limits=jnp.where(inside, tails.limits, ends))

    target = _with_core(target, modes, tails.heavy, checked.has_poles)
    (points, raw), count = found.scan, len(found.scan[1])
    seen = jnp.concatenate([points, tails.points], 1)
    log_f = target.clean(seen, jnp.concatenate([raw, tails.raw]))
    infinite = log_f.max() == jnp.inf, seen[:, log_f.argmax()]
    # Optimisers stop all around a pole, on peaks that hold none of its mass.
    of_weight = ~(found.modes.kept.log_mass[0] < modes.log_mass[0] - NEGLIGIBLE)
    return Findings(
        target=target,
        modes=modes,
        dropped=found.modes.dropped,
        tails=tails,
        points=points,
        log_f=log_f[:count],
        num_evals=checked.num_evals,
        verdict=_verdict(target, modes, tails, checked.verdict, *infinite),
        has_poles=checked.has_poles,
        unfinished=(found.progress.unfinished & of_weight) | hidden,
    )


def _verdict(
    target: Target, modes: Modes, tails: Tails, close_up: Verdict, infinite: Array, at: Array
) -> Verdict:
    """The first fault that holds is the one reported."""
    main, widths = modes[0], jnp.diagonal(modes.factors, 0, 1, 2)
    peak, info = main.peaks, jnp.finfo(target.dtype)
    size = target.upper - target.lower
    cramped = (size < _MIN_FLOATS_PER_BOX * spacing(target.lower)).any()
    runaway = (main.log_f > 1e30) | ((abs(peak) > 1e34) & (abs(peak) > info.max * 1e-4)).any()
    # Or it was stopped on its way up by overflow.
    gap = jnp.minimum(peak - target.lower, target.upper - peak)
    runaway |= (gap < _POLE_GAP).any() & (tails.raw == jnp.inf).any()
    coarse = too_large(main.log_f) | (widths[0] < _MIN_FLOATS_PER_WIDTH * spacing(peak)).any()
    # On a slanted ridge with no end, the optimiser's steps lengthen until rounding knocks them off.
    # Far along it, a single float can pass for the main peak.
    endless = widths < _RIDGE_FLOATS * info.eps * jnp.abs(modes.factors).max(2)
    on_top = (np.arange(len(widths)) == 0) | (coarse & (modes.log_f > main.log_f - 1))
    runaway |= (endless & on_top[:, None] & ~tails.walled & ~jnp.isfinite(size)).any()
    improper_at, lost_at = (tails.ends[:, f.argmax()] for f in (tails.improper, tails.out_of_range))
    return (
        Verdict.fine(target)
        .unless(main.live & cramped, Status.LOW_PRECISION, peak)
        .unless(main.live & runaway, Status.NOT_INTEGRABLE, peak)
        .unless(main.live & tails.improper.any(), Status.NOT_INTEGRABLE, improper_at)
        .unless(infinite, Status.INFINITE_DENSITY, at)
        .unless(~main.live, Status.NO_MASS, jnp.nan)
        .unless(close_up.status != int(Status.OK), close_up.status, close_up.point)
        .unless(coarse, Status.LOW_PRECISION, peak)
        .unless(tails.out_of_range.any(), Status.LOW_PRECISION, lost_at)
    )


def _with_core(target: Target, modes: Modes, heavy: Array, has_poles: Array) -> Target:
    """Mark off where +inf is an error: around the peaks, but not hard against a pole."""
    least, greatest = target.interior()
    whole = heavy | ~modes.live[0] | jnp.isfinite(target.upper - target.lower)
    lower = jnp.where(whole, least, (modes.peaks - _CORE_WIDTHS * modes.reach).min(0))
    upper = jnp.where(whole, greatest, (modes.peaks + _CORE_WIDTHS * modes.reach).max(0))
    lower = jnp.maximum(lower, least + jnp.maximum(4 * spacing(least), _POLE_GAP))
    return target.replace(
        # Proposals are bound to land on the very float of an inner pole.
        core_lower=jnp.where(has_poles, jnp.inf, lower),
        core_upper=jnp.minimum(upper, greatest - jnp.maximum(4 * spacing(greatest), _POLE_GAP)),
    )
