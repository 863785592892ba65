"""The results that the entry points return, with their errors, warnings and printed form."""

from jaxrs.result.record import Batch, Result

__all__ = ["Batch", "Result"]
