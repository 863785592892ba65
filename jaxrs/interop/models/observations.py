"""Extract what ArviZ needs from a model: its data, their log likelihood and its axes' names."""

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
    """Trace a model, and return its data and pointwise log likelihood as functions of a point.

    If the model has no observed site, its factors are used as the likelihood. Observed values that
    depend on a latent site are not counted as data.
    """
    dims: dict[str, Axes] = {}
    rows: dict[str, Axes] = {}
    masked: list[str] = []
    deterministic: list[str] = []

    def seen(point: Any) -> tuple[Sites, Sites, Sites]:
        """Return the observed values, their log likelihoods, and the unmasked rows, by site.

        Tracing this also fills in `dims`, `rows`, `masked` and `deterministic`.
        """
        inputs = flat.inputs(point)
        record = flat.joint.run(inputs)
        data, factors = _observed(record)
        names = data or factors
        summed = flat.left_out.left_one_out(inputs, names, record)
        for name, site in record.trace.items():
            if site["type"] in ("sample", "deterministic") and hasattr(site["value"], "shape"):
                shape = site["value"].shape
                events = site["fn"].event_dim if "fn" in site else 0
                named = (*site.get("infer", {}).get("event_dims", ()), *[None] * events)[:events]
                dims[name] = axes_of(record, name, shape[: len(shape) - events]) + named
            if site["type"] == "deterministic":
                deterministic.append(name)
        counted = {}
        for name in names:
            fn = record.trace[name]["fn"]
            shape = jnp.shape(record.log_probs[name])
            axes = axes_of(record, name, shape)
            rows[name] = tuple(filter(None, axes)) if name in summed else axes
            if any(supports.masks(fn)):
                masked.append(name)
                entries = fn.event_shape[: fn.event_dim - supports.support_of(fn).event_dim]
                kept = supports.counted(fn, shape + entries).reshape(*shape, -1).any(-1)
                counted[name] = kept.any(
                    [i for i, axis in enumerate(axes) if name in summed and not axis]
                )
        values = {name: record.trace[name]["value"] for name in data}
        values = {name: jnp.asarray(x) for name, x in values.items() if isinstance(x, _ARRAYS)}
        return values, {name: summed.get(name, record.log_probs[name]) for name in names}, counted

    both = Closure.of(seen, flat.like)
    reading = Reading(lambda inputs: both(inputs["point"])[0], {"point": flat.like})
    data = [name for name in reading.outputs if not reading.sources(name)]
    return Observations(
        data=Closure.of(lambda x: {name: both(x)[0][name] for name in data}, flat.like).pruned(),
        likelihood=Closure.of(lambda x: both(x)[1], flat.like).pruned(),
        dims=tuple(dims.items()),
        rows=tuple(rows.items()),
        masked=tuple(masked),
        counted=Closure.of(lambda x: both(x)[2], flat.like).pruned(),
        deterministic=tuple(deterministic),
    )


def _observed(record: Record) -> tuple[list[str], list[str]]:
    """Return the names of the observed sites, and separately those of the `factor` sites."""
    names = [name for name in record.log_probs if record.trace[name]["is_observed"]]
    factors = [n for n in names if isinstance(supports.unwrapped(record.trace[n]["fn"]), Unit)]
    return [name for name in names if name not in factors], factors
