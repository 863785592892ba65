"""What ArviZ wants to know of a model: its data, their likelihood, and the names of its axes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Unit

from jaxrs.interop.models import supports
from jaxrs.interop.models.flat import FlatModel
from jaxrs.interop.models.joint import Sites
from jaxrs.interop.models.reading import Reading
from jaxrs.interop.models.running import Record
from jaxrs.interop.models.sites import Axes, axes_of
from jaxrs.result.view import Observations
from jaxrs.runtime.closure import Closure

_ARRAYS = jax.Array, np.ndarray, np.generic, int, float


def observations(flat: FlatModel) -> Observations:
    dims: dict[str, Axes] = {}
    rows: dict[str, Axes] = {}
    masked: list[str] = []

    def seen(point: Any) -> tuple[Sites, Sites]:
        inputs = flat.inputs(point)
        record = flat.joint.run(inputs)
        data, factors = _observed(record)
        names = data or factors
        summed = flat.left_out.left_one_out(inputs, names, record)
        for name, site in record.trace.items():
            if site["type"] in ("sample", "deterministic") and hasattr(site["value"], "shape"):
                shape, events = site["value"].shape, site["fn"].event_dim if "fn" in site else 0
                dims[name] = axes_of(record, name, shape[: len(shape) - events]) + (None,) * events
        for name in names:
            axes = axes_of(record, name, jnp.shape(record.log_probs[name]))
            rows[name] = tuple(filter(None, axes)) if name in summed else axes
            if any(supports.masks(record.trace[name]["fn"])):
                masked.append(name)
        values = {name: record.trace[name]["value"] for name in data}
        values = {name: jnp.asarray(x) for name, x in values.items() if isinstance(x, _ARRAYS)}
        return values, {name: summed.get(name, record.log_probs[name]) for name in names}

    both = Closure.of(seen, flat.like)
    reading = Reading(lambda inputs: both(inputs["point"])[0], {"point": flat.like})
    data = [name for name in reading.outputs if not reading.sources(name)]
    return Observations(
        data=Closure.of(lambda x: {name: both(x)[0][name] for name in data}, flat.like).pruned(),
        likelihood=Closure.of(lambda x: both(x)[1], flat.like).pruned(),
        dims=tuple(dims.items()),
        rows=tuple(rows.items()),
        masked=tuple(masked),
    )


def _observed(record: Record) -> tuple[list[str], list[str]]:
    """The sites that hold data, and the factors."""
    names = [name for name in record.log_probs if record.trace[name]["is_observed"]]
    factors = [n for n in names if isinstance(supports.unwrapped(record.trace[n]["fn"]), Unit)]
    return [name for name in names if name not in factors], factors
