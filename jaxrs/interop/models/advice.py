"""Say which site of a model to change, and where it is written."""

import linecache
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxrs.core.pytree import is_traced
from jaxrs.interop.models.sites import SMALL_DIM, Latent


def statement(site: Latent) -> str:
    """The source of the call that makes it, on one line. It is empty if Python has no source."""
    (file, first), text = site.place, ""
    for line in linecache.getlines(file)[first - 1 : first + 7]:
        text = f"{text} {line.strip()}"
        if text.count("(") <= text.count(")"):
            break
    return text.strip()


def lines_of(sites: Iterable[Latent]) -> str:
    """A line of text for each place in the source at which these sites are made."""
    places = list({site.place: site for site in sites}.values())[:3]
    return "".join("\n  {}:{}: {}".format(*site.place, statement(site)) for site in places)


def check_data(sites: Iterable[Latent]) -> None:
    """Refuse a model with no data, if a large site has an `obs` that was left None."""
    for site in sites:
        meant = site.size <= SMALL_DIM or site.marked or not site.unobserved
        if not meant and re.search(r"\bobs ?=", statement(site)):
            raise ValueError(
                f"The site {site.name!r} has no data, so its {site.size:,} numbers would be drawn "
                f"as parameters. Pass them in `model_args` or `model_kwargs`:{lines_of([site])}"
            )


def names_of(sites: Iterable[Latent]) -> str:
    names = [repr(site.name) for site in sites]
    return ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)


def on_groups(sites: list[Latent]) -> str:
    return f"The groups are those of {names_of(sites)}:{lines_of(sites)}" if sites else ""


def on_improper(sites: list[Latent]) -> str:
    return f"arbitrary, so of no use in a Bayes factor: {names_of(sites)} has an improper prior"


def on_funnel(sites: list[Latent], scales: list[Latent], could_retry: bool) -> str:
    """For centred sites that were sampled as they are written."""
    eager = "" if could_retry else "A call outside jit, vmap and grad tries other forms itself. "
    return (
        f"The spread of {names_of(sites)} depends on {names_of(scales)}, which can make a funnel. "
        f"{eager}Write it as location + scale * z, with z in a site of its own that depends on "
        f"nothing, or give the scale a prior that keeps it from 0:{lines_of(sites)}"
    )


def on_outlier(sampler: Any, owners: list[Latent]) -> str:
    """For the site that lay furthest from the main mode where a run met trouble.

    `owners` has the site of each of the sampler's last coordinates.
    """
    if is_traced(sampler) or sampler.modes is None or sampler.least_evals or not owners:
        return ""
    point, main = np.asarray(sampler.failure_point), sampler.modes.kept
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
