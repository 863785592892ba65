"""The modes that a run found, in the user's terms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrs.domains.space import Chart
from jaxrs.search.modes import ModeList

MOST_DRAWS = 4096  # that are shared out among the modes


class Modes(NamedTuple):
    """Peaks of the density, heaviest first.

    Attributes:
        places: laid out like `samples`, with one row for each mode.
        shares: the estimated share of the mass around each.
        complete: False if there were more than the search keeps. The shares then fall short of 1.
    """

    places: Any
    shares: np.ndarray
    complete: bool


def found(listed: ModeList, chart: Chart, draws: Any, log_evidence: float) -> Modes:
    """Share out the draws by the normal on each peak. A peak that gets under one is left out."""
    table = jax.tree.map(np.asarray, listed.kept)
    # An optimiser that did not converge stopped on a ridge or a plateau, which is not a mode.
    table = table[table.live & (table.settled | (not (table.live & table.settled).any()))]
    with np.errstate(all="ignore"):
        columns = map(lambda part, rows: part.to_flat(rows), chart.parts, jax.tree.leaves(draws))
        points = np.concatenate([np.asarray(column, float) for column in columns], 1)
        points = np.asarray(chart.placed(points))
    points, complete = points[np.isfinite(points).all(1)], not listed.overflowed
    if complete and len(points):
        z = (points - table.peaks[:, None]) @ table.whiten.swapaxes(1, 2)
        shares = special.softmax(table.log_f[:, None] - (z**2).sum(2) / 2, 0).mean(1)
    else:
        shares = np.exp(table.log_mass - np.fmax(log_evidence, special.logsumexp(table.log_mass)))
    # A pole is held as several normals in one place.
    peaks, owner = np.unique(table.peaks, axis=0, return_inverse=True)
    shares = np.bincount(owner.ravel(), shares, len(peaks))
    order = np.argsort(-shares)[: (shares >= complete / max(len(points), MOST_DRAWS)).sum()]
    return Modes(chart.values(jnp.asarray(peaks[order])), shares[order], complete)
