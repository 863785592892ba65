"""Format a result as the table that `print` shows."""

from typing import Any

import numpy as np

from jaxrs.core.status import Status
from jaxrs.result.verdicts import named
from jaxrs.result.wording import listed

_CONDITIONS = {
    "certified": "exact, by a proved bound",
    "assumed": "exact if the method's assumption holds",
    "empirical": "exact unless the search missed some mass",
    "approximate": "exact but for a small numerical error and any missed mass",
}


def summary(result: Any) -> str:
    """Return the table for a concrete `Result`. For a batch of runs it shows each value's range."""
    status = np.asarray(result.status)
    tally = {Status(code).name: (status == code).sum() for code in np.unique(status)}
    # Failed runs would distort the ranges, so they are left out unless all failed.
    shown = (status == Status.OK) | ("OK" not in tally)
    method = result._notes.method if result._notes else type(result.sampler.method).__name__

    def span(values: Any, spec: str) -> str:
        """Format one value, or the range of values over a batch of runs."""
        values = np.broadcast_to(values, status.shape)[shown]
        low = format(values.min().item(), spec)
        high = format(values.max().item(), spec)
        return low if low == high else f"{low} to {high}"

    rows = {
        "samples": _layout(vars(result)["samples"]),
        "status": ", ".join(
            name + f" in {count:,}" * (status.ndim > 0) for name, count in tally.items()
        ),
        "guarantee": f"{result.guarantee} ({method}): {_CONDITIONS[result.guarantee]}",
        "acceptance rate": span(result.acceptance_rate, ".1%"),
        "evaluations": span(result.num_evals, ","),
        "log evidence": (
            f"{span(result.log_evidence, '.5f')} +/- {span(result.log_evidence_se, '.2g')}"
        ),
        "bound violations": span(result.num_violations, ","),
    }
    if remark := result._remarks.on_evidence:
        rows["log evidence"] += f" ({remark})"
    if sites := result._remarks.integrated:
        names = listed(sites, 8)
        rows["integrated out"] = f"{names} (by quadrature, and then drawn given the other sites)"
    if status.ndim and (doubtful := np.sum(result.doubtful)):
        rows["status"] += f"; {doubtful:,} doubtful"
    if not status.ndim and (found := result._modes()) and len(found.shares):
        rows["modes"] = f"{'more than ' * (not found.complete)}{len(found.shares)}"
    if (np.broadcast_to(result.mass_above_bound, status.shape)[shown] > 0).all():
        rows["mass above bound"] = span(result.mass_above_bound, ".1g")
    if np.isfinite((bounds := np.asarray(result.log_evidence_bounds))[shown]).all():
        low, high = np.moveaxis(bounds, -1, 0)
        rows["proved bracket"] = f"[{span(low, '.5f')}, {span(high, '.5f')}]"
        rows["boxes bounded"] = span(result.num_bound_evals, ",")
    return "\n".join(["Result", *(f"  {name:17}{text}" for name, text in rows.items())])


def _layout(samples: Any) -> str:
    """Describe the dtype and shape of each array in `samples`."""
    if hasattr(samples, "dtype"):
        return f"{samples.dtype}{list(samples.shape)}"
    return ", ".join(f"{name}: {_layout(site)}" for name, site in named(samples).items())
