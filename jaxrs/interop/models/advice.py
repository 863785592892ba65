"""Write the parts of messages that say which site of a model to change, and where it is."""

import linecache
import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from jaxrs.core.pytree import is_traced
from jaxrs.interop.models.sites import SMALL_DIM, Latent
from jaxrs.result.wording import listed


def statement(site: Latent) -> str:
    """Return the source of a site's `sample` statement on one line, or "" if it is unavailable."""
    (file, first), text = site.place, ""
    for line in linecache.getlines(file)[first - 1 : first + 7]:
        text = f"{text} {line.strip()}"
        if text.count("(") <= text.count(")"):
            break
    return text.strip()


def lines_of(sites: Iterable[Latent]) -> str:
    """Return "file:line: source" for each of up to three statements that make these sites."""
    places = list({site.place: site for site in sites}.values())[:3]
    return "".join("\n  {}:{}: {}".format(*site.place, statement(site)) for site in places)


def check_data(sites: Iterable[Latent]) -> None:
    """Raise `ValueError` if a model has no data, and a large site has an `obs` that is None."""
    for site in sites:
        meant = site.size <= SMALL_DIM or site.marked or not site.unobserved
        if not meant and re.search(r"\bobs ?=", statement(site)):
            raise ValueError(
                f"The site {site.name!r} has no data, so its {site.size:,} numbers would be drawn "
                f"as parameters. Pass them in `model_args` or `model_kwargs`:{lines_of([site])}"
            )


def names_of(sites: Iterable[Latent]) -> str:
    return listed([repr(site.name) for site in sites], 3)


def on_groups(sites: list[Latent]) -> str:
    return f"The groups are those of {names_of(sites)}:{lines_of(sites)}" if sites else ""


def on_evidence(sites: Collection[Latent]) -> str:
    """Say why the evidence of a model with these sites cannot be used, or return "" if it can."""
    if improper := [site for site in sites if site.improper]:
        names = names_of(improper)
        return f"arbitrary, so of no use in a Bayes factor: {names} has an improper prior"
    return "no site has data, so this is the prior" if any(s.unobserved for s in sites) else ""


def on_funnel(sites: list[Latent], scales: list[Latent], could_retry: bool) -> str:
    """Return advice for centred sites that were sampled as written, with `scales` as parents."""
    eager = "" if could_retry else "A call outside jit, vmap and grad tries other forms itself. "
    return (
        f"The spread of {names_of(sites)} depends on {names_of(scales)}, which can make a funnel. "
        f"{eager}Write it as location + scale * z, with z in a site of its own that depends on "
        f"nothing, or give the scale a prior that keeps it from 0:{lines_of(sites)}"
    )


def on_outlier(sampler: Any, owners: list[Latent]) -> str:
    """Name the site that was furthest from the main mode at the point where a run had trouble.

    `owners` gives the site of each continuous coordinate. Those are the sampler's last coordinates.
    Returns "" if there is no such point or mode.
    """
    if is_traced(sampler) or sampler.modes is None or sampler.least_evals or not owners:
        return ""
    point = np.asarray(sampler.failure_point)
    main = sampler.modes.kept
    point = np.where(np.isnan(point), getattr(sampler.state, "worst_point", np.nan), point)
    with np.errstate(all="ignore"):
        reach = np.abs(np.asarray(main.factors)[0]).sum(1)
        distances = np.abs(point - np.asarray(main.peaks)[0]) / reach + 1e-6 * np.abs(point)
    if np.isnan(distances := distances[-len(owners) :]).all():
        return ""
    site = owners[np.nanargmax(distances)]
    return (
        f"Where the sampler had most trouble, the site furthest from its mode was {site.name!r}:"
        + lines_of([site])
    )
