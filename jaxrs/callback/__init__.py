"""Densities that are not written in JAX."""

from jaxrs.callback.wrap import from_numpy

__all__ = ["from_numpy"]
