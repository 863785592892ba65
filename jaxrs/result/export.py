"""Hand a result to ArviZ."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrs import verdicts
from jaxrs.extras import require
from jaxrs.result.view import View

Axes = tuple[str | None, ...]


def to_arviz(
    sites: dict[str, np.ndarray], view: View | None, valid: Callable[[Any], np.ndarray]
) -> Any:
    """The data of one chain. `valid` picks the rows of an array that belong to valid draws."""
    arviz, plates = require("arviz", "to_arviz"), dict(view.dims) if view else {}
    chain = {name: x[None] for name, x in sites.items()}
    groups = {"posterior": (chain, {name: plates.get(name, ()) for name in chain}, {})}
    if view and view.observed:
        groups |= _data_groups(view, plates, valid)

    def group(kind: str, arrays: dict[str, Any], axes: dict[str, Axes], coords: Any) -> Any:
        dims = {name: _dims(name, axes[name], set(arrays)) for name in arrays if any(axes[name])}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**{kind: arrays}, dims=dims, coords=coords)
        return arviz.from_dict({kind: arrays}, dims=dims, coords=coords)

    data, *others = (group(kind, *parts) for kind, parts in groups.items())
    for other in others:
        (data.extend if arviz.__version__.startswith("0.") else data.update)(other)
    return data


def _data_groups(view: View, plates: dict[str, Axes], valid: Callable) -> dict[str, Any]:
    """Masked entries are left out: they are no data, and would count as points in `loo`."""
    pointwise = view.pointwise() or {}
    observed, likelihoods, data_axes, axes, coords = {}, {}, {}, {}, {}
    for name, value in view.observed.items():
        value, own = np.asarray(value), plates[name]
        observed[name], data_axes[name] = value, own
        if name not in pointwise:
            continue
        log_p, seen = map(valid, pointwise[name])
        seen = seen.any(0)
        likelihoods[name], axes[name] = log_p[None], own[: seen.ndim]
        if not seen.all():
            rows = f"{own[0]}_{name}" if seen.ndim == 1 and own[0] else f"{name}_entry"
            alone = sum(own[0] in plates[other] for other in view.observed) == 1 if own else False
            rows = own[0] if seen.ndim == 1 and own[0] and alone else rows
            likelihoods[name], axes[name] = log_p[:, seen][None], (rows,)
            observed[name], data_axes[name] = value[seen], (rows, *own[seen.ndim :])
            coords[rows] = np.flatnonzero(seen)
    groups = {"observed_data": (observed, data_axes, coords)}
    if not pointwise:
        verdicts.warn(
            "The log likelihood was too large to be pickled with this result. Call to_arviz() "
            "before pickling, and pickle what it returns."
        )
        return groups
    return groups | {"log_likelihood": (likelihoods, axes, coords)}


def _dims(name: str, axes: Axes, taken: set[str]) -> list[str]:
    """A plate cannot name an axis if a variable, or an axis of ArviZ's own, has its name."""
    taken = taken | {"chain", "draw"}
    return [
        f"{name}_dim_{i}" if plate is None else plate + "_dim" * (plate in taken)
        for i, plate in enumerate(axes)
    ]
