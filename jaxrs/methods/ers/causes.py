"""Say what kept the rate low, or the bound short, from what a run saw."""

import math
from collections.abc import Callable

import numpy as np

from jaxrs.core.method import Sampler
from jaxrs.search.modes import NEGLIGIBLE, Modes

_LOW_RATE = math.log(0.02)  # above this, only the budget is to blame
_MANY_MODES = 8
_DEVIATIONS = 3.0  # of a normal's log density, by which a neck must stand above the rest


def cause(sampler: Sampler, place: Callable[[np.ndarray], str]) -> str:
    """For one run, on the host. `place` names a point in the user's terms."""
    state = sampler.state
    log_rate = float(state.log_evidence - sampler.log_bound)
    if not math.isfinite(log_rate):
        return ""
    if sampler.ok:
        return _shape(sampler, place)
    reached = f"It had reached a rate of {math.exp(min(log_rate, 0)):.1g}"
    if not sampler.ready and sampler.num_evals >= state.max_evals:
        return f"{reached} when the budget ran out, and was still fitting its proposal."
    return f"{reached}. {_shape(sampler, place) if log_rate < _LOW_RATE else ''}".strip()


def _shape(sampler: Sampler, place: Callable[[np.ndarray], str]) -> str:
    listed, state = sampler.modes, sampler.state
    count = 0 if listed is None else int((listed.kept.heavy & listed.kept.settled).sum())
    if count >= _MANY_MODES:
        return (
            f"The search found {'more than ' * bool(listed.overflowed)}{count} modes, which the "
            "proposal could not cover closely. Narrow the bounds, or break any symmetry among them."
        )
    if not np.isfinite(rise := float(state.worst_rise)):
        return ""
    seen = f"The proposal fell furthest short at {place(state.worst_point)}"
    # A fit can sit so deep in a neck that its own batch says nothing of what is usual.
    massless = listed is not None and _top_mass(listed.kept) < state.log_evidence - NEGLIGIBLE
    if massless or rise > _DEVIATIONS * (sampler.target.dim / 2) ** 0.5:
        sign = f"the log density there is {rise:.0f} above its usual value"
        sign = "the density rises to a peak that holds next to no mass" if massless else sign
        return (
            f"{seen}, in a narrow neck: {sign}. If that is where a hierarchy's scale is small, "
            "write it non-centred, as mean + scale * z with a standard normal z."
        )
    return (
        f"{seen}, on a ridge or tail that it did not follow: the density there is no higher than "
        "usual. Reparameterise so that it is straighter, or cut it off with bounds or a prior."
    )


def _top_mass(modes: Modes) -> float:
    """The log mass of the highest peak."""
    return float(modes.log_mass[np.where(modes.live, modes.log_f, -np.inf).argmax()])
