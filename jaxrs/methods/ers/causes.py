"""Explain a low acceptance rate, or mass above the bound, for error and warning messages.

A neck is a narrow region of high density and little volume, such as the tip of a funnel.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxrs.core.method import Sampler
from jaxrs.search.modes import NEGLIGIBLE, Modes

# Above this log acceptance rate, a failure is put down to the budget and not the density's shape.
_LOW_RATE = math.log(0.02)
_MANY_MODES = 8  # with at least this many, the modes are reported as the cause
# A point is in a neck if its log density exceeds the mean by this many standard deviations. For a
# normal distribution, the standard deviation of the log density is sqrt(dim / 2).
_NECK_DEVIATIONS = 3.0


def cause(sampler: Sampler, place: Callable[[np.ndarray], str]) -> str:
    """Describe what limited one run, or return an empty string if nothing is known.

    This runs on the host. `place` formats a point with the user's parameter names.
    """
    state = sampler.state
    log_rate = float(state.log_evidence - sampler.log_bound)
    if not math.isfinite(log_rate):
        return ""
    if sampler.ok:
        return _describe_shape(sampler, place)
    reached = f"The run had reached an acceptance rate of {math.exp(min(log_rate, 0)):.1g}"
    if not sampler.ready and sampler.num_evals >= state.max_evals:
        return f"{reached} when the budget ran out, and was still fitting its proposal."
    return f"{reached}. {_describe_shape(sampler, place) if log_rate < _LOW_RATE else ''}".strip()


def _describe_shape(sampler: Sampler, place: Callable[[np.ndarray], str]) -> str:
    """Name the likely obstacle and its remedy: many modes, a neck, or a ridge or tail."""
    listed, state = sampler.modes, sampler.state
    count = 0 if listed is None else int((listed.kept.heavy & listed.kept.settled).sum())
    if count >= _MANY_MODES:
        return (
            f"The search found {'more than ' * bool(listed.overflowed)}{count} modes, which the "
            "proposal could not cover closely. Narrow the bounds, or break any symmetry among them."
        )
    if not np.isfinite(rise := float(state.worst_rise)):
        return ""
    where = f"The proposal fell furthest short at {place(state.worst_point)}"
    # A proposal can be so deep in a neck that its batch misjudges the mean log density. A highest
    # peak of negligible mass reveals the neck in that case.
    massless = listed is not None and _top_mass(listed.kept) < state.log_evidence - NEGLIGIBLE
    if massless or rise > _NECK_DEVIATIONS * (sampler.target.dim / 2) ** 0.5:
        symptom = f"the log density there is {rise:.0f} above its usual value"
        symptom = "the density rises to a peak that holds next to no mass" if massless else symptom
        return (
            f"{where}, in a narrow neck: {symptom}. If this is where the scale of a "
            "hierarchical model is small, write the model in non-centred form, as "
            "mean + scale * z with a standard normal z."
        )
    return (
        f"{where}, on a ridge or tail that it did not follow: the density there is no higher "
        "than usual. Reparameterise so that it is straighter, or cut it off with bounds or a prior."
    )


def _top_mass(modes: Modes) -> float:
    """Return the log mass of the mode with the highest density."""
    return float(modes.log_mass[np.where(modes.live, modes.log_f, -np.inf).argmax()])
