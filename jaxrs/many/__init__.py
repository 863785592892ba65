"""One model on many data sets."""

from jaxrs.many.lanes import sample_many

__all__ = ["sample_many"]
