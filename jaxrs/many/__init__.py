"""Sample one model on many data sets."""

from jaxrs.many.sampling import sample_many

__all__ = ["sample_many"]
