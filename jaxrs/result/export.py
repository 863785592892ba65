"""Hand a result to ArviZ."""

from typing import Any, NamedTuple

import numpy as np

from jaxrs.domains.space import is_blank
from jaxrs.extras import require
from jaxrs.result import verdicts
from jaxrs.result.view import Axes, View


class _Group(NamedTuple):
    arrays: dict[str, np.ndarray]
    axes: dict[str, Axes]
    coords: dict[str, np.ndarray]


def to_arviz(sites: dict[str, np.ndarray], view: View | None) -> Any:
    """The data of one chain."""
    arviz = require("arviz", "to_arviz")
    old, plates = arviz.__version__.startswith("0."), dict(view.observations.dims) if view else {}
    groups = {"posterior": _Group({name: x[None] for name, x in sites.items()}, plates, {})}
    if view and view.observations.rows:
        groups |= _data_groups(view)

    def converted(kind: str, group: _Group) -> Any:
        named = [name for name in group.arrays if any(group.axes.get(name, ()))]
        dims = {name: _dims(name, group.axes[name], set(group.arrays)) for name in named}
        if old:
            return arviz.from_dict(**{kind: group.arrays}, dims=dims, coords=group.coords)
        return arviz.from_dict({kind: group.arrays}, dims=dims, coords=group.coords)

    data, *others = (converted(kind, group) for kind, group in groups.items() if group.arrays)
    for other in others:
        (data.extend if old else data.update)(other)
    return data


def _data_groups(view: View) -> dict[str, _Group]:
    seen, coords = view.observations.evaluated(view.points), {}  # type: ignore[var-annotated]
    data = _Group({n: np.asarray(x) for n, x in seen.data.items()}, dict(seen.dims), coords)
    likelihood = _Group({}, dict(seen.rows), coords)
    if seen.likelihood is None:
        verdicts.warn(
            "The log likelihood was too large to be pickled with this result. Call to_arviz() "
            "before pickling, and pickle what it returns."
        )
    for name, rows in (seen.likelihood or {}).items():
        log_p = np.asarray(rows)[~np.asarray(is_blank(view.points))]
        # A masked entry is no datum, and `loo` would count it as one.
        if name in seen.masked and log_p.ndim > 1 and not (counts := log_p.any(0)).all():
            axis = f"{name}_entry"
            log_p, likelihood.axes[name] = log_p[:, counts], (axis,)
            coords[axis] = np.flatnonzero(counts)
            if name in data.arrays and data.arrays[name].shape[: counts.ndim] == counts.shape:
                data.arrays[name] = data.arrays[name][counts]
                data.axes[name] = (axis,) + (None,) * (data.arrays[name].ndim - 1)
        likelihood.arrays[name] = log_p[None]
    return {"observed_data": data, "log_likelihood": likelihood}


def _dims(name: str, axes: Axes, taken: set[str]) -> list[str]:
    """A plate cannot name an axis if a variable, or an axis of ArviZ's own, has its name."""
    taken = taken | {"chain", "draw"}
    return [
        f"{name}_dim_{i}" if plate is None else plate + "_dim" * (plate in taken)
        for i, plate in enumerate(axes)
    ]
