"""List the forms in which a model can be sampled, in the order in which to try them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jaxrs.interop.groups import structure
from jaxrs.interop.models import noncentred
from jaxrs.interop.models.flat import FlatModel
from jaxrs.interop.models.joint import Sites
from jaxrs.interop.models.reading import Reading
from jaxrs.interop.models.reduced import Reduced, reader_of
from jaxrs.interop.models.sites import SMALL_DIM


class Centred(NamedTuple):
    """A site whose spread depends on other continuous sites.

    Attributes:
        scales: the names of those sites.
        parents: the names of all the sites that its distribution depends on.
        has_form: whether `NonCentred` can reparameterise it.
    """

    scales: set[str]
    parents: set[str]
    has_form: bool


def centred_sites(flat: FlatModel) -> dict[str, Centred]:
    """Find a model's centred sites, by name.

    The result is empty if they have fewer than three dimensions in total, because so small a funnel
    is easy to sample.
    """
    forms: dict[str, bool] = {}

    def parameters(inputs: Sites) -> dict[Any, Any]:
        trace, found = flat.joint.run(inputs).trace, {}
        for site in flat.free:
            fn = trace[site.name]["fn"]
            scale = trace[site.name]["scale"]
            forms[site.name] = noncentred.has_form(fn) and scale is None
            found[site.name, "spread"] = noncentred.spread_of(fn)
            found[site.name, "all"] = jax.tree.leaves(fn)
        return found

    if len(flat.free) < 2 or flat.dim < 4:
        return {}
    reading = Reading(parameters, jax.eval_shape(flat.inputs, flat.like))
    centred = {
        site.name: Centred(scales, reading.sources((site.name, "all")), forms[site.name])
        for site in flat.free
        if (scales := reading.sources((site.name, "spread")) - {*flat.integers, site.name})
    }
    return centred if sum(flat.joint.latents[name].size for name in centred) > 2 else {}


def forms(
    whole: FlatModel, centred: dict[str, Centred], written_first: bool, may_retry: bool
) -> Iterator[Reduced | None]:
    """Yield the forms that are within the limit on the dimension. None is the model as written.

    A small model is usually quickest as it is written, and `written_first` puts that form first. If
    the run cannot be repeated, as under `jit`, its centred groups are integrated out instead,
    because that works for any data. `may_retry` says whether a run can be repeated.
    """
    small = whole.size <= SMALL_DIM
    written_first &= small
    if written_first:
        yield None
    reader = reader_of(whole)
    blocks = structure.find_groups(reader)
    if small and not any(block.name in centred for block in blocks):
        blocks = ()
    grouped = {block.name for block in blocks}

    def movable(without: set[str]) -> frozenset[str]:
        """Return the sites that can be non-centred if the sites in `without` are integrated out."""
        return frozenset(
            name
            for name, site in centred.items()
            if site.has_form and without.isdisjoint({name, *site.parents})
        )

    plain: list[tuple[Any, frozenset[str]]] = [((), frozenset()), ((), movable(set()))]
    options = [(blocks, movable(grouped)), (blocks, frozenset())] if blocks else []
    options += plain if small or may_retry else plain[::-1]
    fitting = [x for x in dict.fromkeys(options) if whole.without([b.name for b in x[0]]).fits]
    if not fitting:
        whole.without(grouped).check_dimension()
    for blocks, moved in fitting:
        if blocks or moved:
            yield Reduced(whole, reader, blocks, moved, may_retry)
        elif not written_first:
            yield None
