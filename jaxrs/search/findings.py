"""The entry point of the search: where a density's mass is, and whether it can be sampled at all.

1. Find the modes (`loop.py`).
2. Examine the heaviest peaks and the tails (`checks.py`).
3. Decide which failure to report, if any.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.arrays import diagonal, masked, spacing
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.runtime.phases import one_program_if_traced, phase, value
from jaxrs.search.checks import Checked, check
from jaxrs.search.config import SearchConfig
from jaxrs.search.design import Verdict, too_large
from jaxrs.search.loop import find_modes
from jaxrs.search.modes import NEGLIGIBLE, ModeList, Modes
from jaxrs.search.passes import Search
from jaxrs.search.stopping import HIDING_DIMS
from jaxrs.search.tails import Tails

_CORE_WIDTHS = 64  # the core box, in which +inf is an error, extends this many widths from a mode
_MIN_FLOATS_PER_WIDTH = 16  # a main mode fewer floats wide than this fails with LOW_PRECISION
_MIN_FLOATS_PER_BOX = 1024  # so does a box with fewer floats than this along some axis
_RIDGE_FLOATS = 8  # a ridge that continues until it is this few floats wide is treated as endless
_POLE_GAP = 1e-18  # +inf within this distance of a bound is treated as overflow


class Findings(Pytree):
    """The result of a search."""

    target: Target  # the target, with its core box set
    # The significant modes. The other slots repeat the first, with no mass.
    modes: Modes
    dropped: Modes  # the heaviest of the modes that did not fit in the table
    tails: Tails
    points: Array  # (dim, count), the points of the scan
    log_f: Array  # (count,), the log density at those points
    num_evals: Array
    verdict: Verdict
    has_poles: Array  # whether there is a pole inside the domain, as opposed to at a bound
    unfinished: Array  # whether the search ended with signs of further modes

    def charge(self, sampler: Sampler) -> Sampler:
        """Record the search's target, modes, evaluations and any failure on a sampler."""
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

    The loops stop once they have passed `target.max_evals`. If that happens, the findings are
    incomplete and must not be relied on.
    """
    found = find_modes(seed, target, config)
    modes, distrust = found.modes.kept, value(found.progress.discounted)
    checked = check(target, modes, found.num_evals, distrust, config)
    hidden = config.thorough and target.dim >= HIDING_DIMS and target.code.program.hides_sums
    return _conclude(target, found, checked, hidden, config.direct)


@phase
def _conclude(
    target: Target, found: Search, checked: Checked, hidden: bool, direct: bool
) -> Findings:
    """Combine the results of the mode search and of the checks.

    `hidden` marks the search as unfinished whatever it found, because the density may contain a sum
    whose terms cannot be read. `direct` says whether the effort has direct search.
    """
    modes, tails = checked.modes, checked.tails
    modes = modes if direct else _measured_by_mass(modes, tails)
    significant = modes.significant
    modes = modes[jnp.where(significant, np.arange(len(significant)), 0)]
    modes = modes.replace(log_mass=masked(significant, modes.log_mass))
    # Drop any limit on a tail that would cut off a heavy mode.
    peaks = jnp.where(modes.heavy[:, None], modes.peaks, modes.peaks[0])
    ends, peaks = jnp.stack(target.interior()), jnp.stack([peaks.min(0), peaks.max(0)])
    inside = (peaks - tails.limits) * np.array([[1], [-1]], target.dtype) >= 0
    tails = tails.replace(limits=jnp.where(inside, tails.limits, ends))

    target = _with_core(target, modes, tails.heavy, checked.has_poles)
    (points, raw), count = found.scan, len(found.scan[1])
    seen = jnp.concatenate([points, tails.points], 1)
    log_f = target.clean(seen, jnp.concatenate([raw, tails.raw]))
    # If the main peak is the float next to a pole, a probe may land on the pole, which has no mass.
    peak = modes.peaks[:1].T
    infinite = (log_f == jnp.inf) & ~(abs(seen - peak) <= spacing(peak)).all(0)
    # Local optimisation stops at many peaks around a pole, which hold none of its mass. If the
    # checks found far more mass than the search did, the search's doubts are about such peaks.
    search_found_mass = ~(found.modes.kept.log_mass[0] < modes.log_mass[0] - NEGLIGIBLE)
    return Findings(
        target=target,
        modes=modes,
        dropped=found.modes.dropped,
        tails=tails,
        points=points,
        log_f=log_f[:count],
        num_evals=checked.num_evals,
        verdict=_verdict(
            target, modes, tails, checked.verdict, infinite.any(), seen[:, infinite.argmax()]
        ),
        has_poles=checked.has_poles,
        unfinished=(found.progress.unfinished & search_found_mass) | hidden,
    )


def _measured_by_mass(modes: Modes, tails: Tails) -> Modes:
    """Widen the main mode to the mass along its axes, if BFGS did not converge on it.

    BFGS follows a weak pole until it is a few floats away, and the curvature there says nothing
    about where the mass is. Direct search and `poles.py` deal with that, if the effort has them.
    """
    stalled = (np.arange(len(modes.log_f)) == 0) & ~modes.settled
    growth = jnp.where(stalled[:, None], jnp.fmax(tails.mass_widths / math.sqrt(2 * math.pi), 1), 1)
    return modes.replace(
        factors=modes.factors * growth[..., None],
        whiten=modes.whiten / growth[:, None],
        log_mass=modes.log_mass + jnp.log(growth).sum(1),
    )


def _verdict(
    target: Target, modes: Modes, tails: Tails, close_up: Verdict, infinite: Array, at: Array
) -> Verdict:
    """Test for each failure in order of precedence, and return the first that holds.

    `close_up` is the verdict of the checks. `infinite` says whether the density was +inf inside the
    core box, and `at` is where.
    """
    main, widths = modes[0], diagonal(modes.factors)
    peak, info = main.peaks, jnp.finfo(target.dtype)
    size = target.upper - target.lower
    narrow_box = (size < _MIN_FLOATS_PER_BOX * spacing(target.lower)).any()
    diverged = (main.log_f > 1e30) | ((abs(peak) > 1e34) & (abs(peak) > info.max * 1e-4)).any()
    # The optimiser may also have been stopped by overflow on its way up to a bound.
    gap = jnp.minimum(peak - target.lower, target.upper - peak)
    diverged |= (gap < _POLE_GAP).any() & (tails.raw == jnp.inf).any()
    coarse = too_large(main.log_f) | (widths[0] < _MIN_FLOATS_PER_WIDTH * spacing(peak)).any()
    # On an endless diagonal ridge, the optimiser's steps grow until rounding takes them off the
    # ridge. Far along it, a single float can look like the main mode.
    endless = widths < _RIDGE_FLOATS * info.eps * jnp.abs(modes.factors).max(2)
    on_top = (np.arange(len(widths)) == 0) | (coarse & (modes.log_f > main.log_f - 1))
    diverged |= (endless & on_top[:, None] & ~tails.walled & ~jnp.isfinite(size)).any()
    improper_at, lost_at = (tails.ends[:, f.argmax()] for f in (tails.improper, tails.out_of_range))
    return (
        Verdict.fine(target)
        .unless(main.live & narrow_box, Status.LOW_PRECISION, peak)
        .unless(main.live & diverged, Status.NOT_INTEGRABLE, peak)
        .unless(main.live & tails.improper.any(), Status.NOT_INTEGRABLE, improper_at)
        .unless(infinite, Status.INFINITE_DENSITY, at)
        .unless(~main.live, Status.NO_MASS, jnp.nan)
        .unless(close_up.status != int(Status.OK), close_up.status, close_up.point)
        .unless(coarse, Status.LOW_PRECISION, peak)
        .unless(tails.out_of_range.any(), Status.LOW_PRECISION, lost_at)
    )


def _with_core(target: Target, modes: Modes, heavy: Array, has_poles: Array) -> Target:
    """Set the target's core box, in which +inf is an error and not overflow.

    The box surrounds the modes, and spans any axis that is bounded or has a heavy tail. It stops
    just short of the bounds, where there may be a pole.
    """
    least, greatest = target.interior()
    whole = heavy | ~modes.live[0] | jnp.isfinite(target.upper - target.lower)
    lower = jnp.where(whole, least, (modes.peaks - _CORE_WIDTHS * modes.reach).min(0))
    upper = jnp.where(whole, greatest, (modes.peaks + _CORE_WIDTHS * modes.reach).max(0))
    lower = jnp.maximum(lower, least + jnp.maximum(4 * spacing(least), _POLE_GAP))
    return target.replace(
        # Some proposals will land exactly on an interior pole, so then the box is empty.
        core_lower=jnp.where(has_poles, jnp.inf, lower),
        core_upper=jnp.minimum(upper, greatest - jnp.maximum(4 * spacing(greatest), _POLE_GAP)),
    )
