"""What the entry points return."""

from jaxrs.result.record import Batch, Result

__all__ = ["Batch", "Result"]
