"""Adapters for other libraries. Each imports its library only when it is called."""

from jaxrs.interop.blackjax import as_blackjax
from jaxrs.interop.numpyro import numpyro_gibbs_fn, sample_numpyro, sample_numpyro_many
from jaxrs.interop.numpyro_distribution import as_numpyro

__all__ = ["as_blackjax", "as_numpyro", "numpyro_gibbs_fn", "sample_numpyro", "sample_numpyro_many"]
