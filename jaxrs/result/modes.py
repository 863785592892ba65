"""Report the modes that a run found in the user's coordinates, with the mass around each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrs.domains.space import Chart
from jaxrs.search.modes import ModeList

MOST_DRAWS = 4096  # The most draws that are used to estimate the modes' shares of the mass.


class Modes(NamedTuple):
    """The modes of the density, in decreasing order of mass.

    Attributes:
        places: the locations of the modes, laid out like `samples` with one row for each mode.
        shares: the estimated fraction of the mass around each mode.
        complete: False if the search found more modes than it can keep. The shares then add up to
            less than 1.
    """

    places: Any
    shares: np.ndarray
    complete: bool


def found(listed: ModeList, chart: Chart, draws: Any, log_evidence: float) -> Modes:
    """Return the modes in `listed`, each with its share of the mass.

    If the list is complete, each draw is divided among the modes in proportion to their Laplace
    approximations, and modes with a negligible share are dropped. If it is not, or there are no
    draws, the shares are the masses of those approximations relative to the evidence.
    """
    table = jax.tree.map(np.asarray, listed.kept)
    # An optimiser that did not converge stopped on a ridge or a plateau, which is not a mode.
    real = table.live & (table.settled | (not (table.live & table.settled).any()))
    table = jax.tree.map(lambda rows: rows[real], table)  # in NumPy, which compiles nothing
    with np.errstate(all="ignore"):
        columns = map(lambda part, rows: part.to_flat(rows), chart.parts, jax.tree.leaves(draws))
        points = np.concatenate([np.asarray(column, float) for column in columns], 1)
        points = np.asarray(chart.placed(points))
    points = points[np.isfinite(points).all(1)]
    complete = not listed.overflowed
    if complete and len(points):
        z = (points - table.peaks[:, None]) @ table.whiten.swapaxes(1, 2)
        shares = special.softmax(table.log_f[:, None] - (z**2).sum(2) / 2, 0).mean(1)
    else:
        shares = np.exp(table.log_mass - np.fmax(log_evidence, special.logsumexp(table.log_mass)))
    # A pole is stored as several normals at the same location, so their shares are merged.
    peaks, owner = np.unique(table.peaks, axis=0, return_inverse=True)
    shares = np.bincount(owner.ravel(), shares, len(peaks))
    order = np.argsort(-shares)[: (shares >= complete / max(len(points), MOST_DRAWS)).sum()]
    return Modes(chart.values(jnp.asarray(peaks[order])), shares[order], complete)
