"""Support for densities that are written in NumPy or SciPy, and so run on the host."""

from jaxrs.callback.wrap import from_numpy

__all__ = ["from_numpy"]
