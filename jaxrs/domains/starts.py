"""Convert `starts` from a domain's structure to flat points."""

from typing import Any

import jax
import numpy as np

from jaxrs.core.pytree import is_traced
from jaxrs.domains.base import as_real, numpy_for
from jaxrs.domains.space import Chart


def as_flat_starts(starts: Any, chart: Chart, lower: Any, upper: Any) -> Any:
    """Validate `starts`, and return them in the parts' flat coordinates, with shape `(k, dim)`.

    Each leaf is one value or `k` rows of values. `lower` and `upper` are the flat box.
    """
    structure: Any = jax.tree.structure(chart.like)
    try:
        leaves = structure.flatten_up_to(starts)
    except (TypeError, ValueError):
        form = jax.tree.map(lambda like: like.shape, chart.like)
        raise ValueError(f"starts must have the structure of the domain: {form}.") from None
    columns = []
    named = jax.tree.leaves_with_path(chart.like)
    for (path, like), part, span, leaf in zip(named, chart.parts, chart.spans, leaves, strict=True):
        name = f"starts{jax.tree_util.keystr(path)}"
        rounded = as_real(name, leaf)
        if like.shape not in (rounded.shape, rounded.shape[1:]):
            raise ValueError(
                f"{name} must have shape (k,) + {like.shape}, one row for each point, not "
                f"{rounded.shape}."
            )
        rows = numpy_for(leaf).asarray(leaf).reshape(-1, *like.shape)
        with np.errstate(all="ignore"):
            flat = Chart(domain=part).wrapped(part.to_flat(rows)).astype(rounded.dtype)
        if not is_traced((flat, lower, upper)):
            inside = (np.isfinite(flat) & (lower[span] <= flat) & (flat <= upper[span])).all(1)
            if not inside.all():
                raise ValueError(f"{name} must lie in its domain, but {rows[~inside][0]} does not.")
        columns.append(flat)
    if len({len(column) for column in columns}) > 1:
        raise ValueError("starts must have the same number of rows for every parameter.")
    return numpy_for(columns).concatenate(columns, 1)
