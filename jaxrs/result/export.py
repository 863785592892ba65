"""Convert a result to ArviZ's data structure."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrs.domains.space import is_blank
from jaxrs.extras import require
from jaxrs.result import verdicts
from jaxrs.result.view import Axes, View


class _Group(NamedTuple):
    """The contents of one ArviZ group, such as "posterior" or "observed_data".

    Attributes:
        arrays: the values of each variable.
        axes: the plate or scan that each axis of a variable belongs to.
    """

    arrays: dict[str, np.ndarray]
    axes: dict[str, Axes]


def to_arviz(
    sites: dict[str, np.ndarray], view: View | None, coords: dict[str, Any], dims: dict[str, Any]
) -> Any:
    """Return `sites` as one ArviZ chain, with a model's data and log likelihood if there are any.

    `coords` and `dims` come from the user, in the form that `arviz.from_dict` takes.
    """
    arviz = require("arviz", "to_arviz")
    old = arviz.__version__.startswith("0.")
    plates = dict(view.observations.dims) if view else {}
    groups = {"posterior": _Group({name: x[None] for name, x in sites.items()}, plates)}
    if view and view.observations.rows:
        coords = dict(coords)
        groups |= _data_groups(view, coords)
    if unknown := set(dims).difference(*(group.arrays for group in groups.values())):
        raise ValueError(f"dims names {sorted(unknown)}, but the variables are {sorted(sites)}.")

    def converted(kind: str, group: _Group) -> Any:
        arrays = {_usable(name): x for name, x in group.arrays.items()}
        named = {}
        for name, array in group.arrays.items():
            axes = group.axes.get(name, ())
            rank = array.ndim - (kind != "observed_data") * 2
            if name in dims and f"{_usable(name)}_entry" not in axes:
                named[_usable(name)] = list(dims[name])[:rank]
            elif any(axes):
                named[_usable(name)] = _dims(name, axes, set(arrays))
        if old:
            return arviz.from_dict(**{kind: arrays}, dims=named, coords=coords)
        return arviz.from_dict({kind: arrays}, dims=named, coords=coords)

    data, *others = (converted(kind, group) for kind, group in groups.items() if group.arrays)
    for other in others:
        (data.extend if old else data.update)(other)
    return data


def _data_groups(view: View, coords: dict[str, Any]) -> dict[str, _Group]:
    """Build the "observed_data" and "log_likelihood" groups, leaving out masked entries.

    The indices of the entries that remain are added to `coords`.
    """
    seen = view.observations.evaluated(view.points)
    data = _Group(jax.tree.map(np.asarray, seen.data), dict(seen.dims))
    likelihood = _Group({}, dict(seen.rows))
    if seen.likelihood is None:
        verdicts.warn(
            "The log likelihood was too large to be pickled with this result. Call to_arviz() "
            "before pickling, and pickle what it returns."
        )
    for name, rows in (seen.likelihood or {}).items():
        log_p = np.asarray(rows)[~np.asarray(is_blank(view.points))]
        # A masked entry is not an observation, but `arviz.loo` would count it as one.
        counts = log_p.any(0) | np.asarray((seen.counted or {}).get(name, False))
        if name in seen.masked and log_p.ndim > 1 and not counts.all():
            axis = f"{_usable(name)}_entry"
            log_p = log_p[:, counts]
            likelihood.axes[name] = (axis,)
            coords[axis] = np.flatnonzero(counts)
            if name in data.arrays and data.arrays[name].shape[: counts.ndim] == counts.shape:
                data.arrays[name] = data.arrays[name][counts]
                data.axes[name] = (axis,) + (None,) * (data.arrays[name].ndim - 1)
        likelihood.arrays[name] = log_p[None]
    return {"observed_data": data, "log_likelihood": likelihood}


def _usable(name: str) -> str:
    """Adapt a name for ArviZ, which rejects slashes and drops variables called chain or draw."""
    return name.replace("/", ".") + "_" * (name in ("chain", "draw"))


def _dims(name: str, axes: Axes, taken: set[str]) -> list[str]:
    """Name each axis of a variable after its plate, or by its position if it has no plate.

    A plate's name gets the suffix "_dim" if a variable or one of ArviZ's own axes has that name.
    """
    names = [plate and plate.replace("/", ".") for plate in axes]
    return [
        plate + "_dim" * (plate in {*taken, "chain", "draw"})
        if plate
        else f"{_usable(name)}_dim_{i}"
        for i, plate in enumerate(names)
    ]
