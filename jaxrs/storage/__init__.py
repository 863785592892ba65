"""Save a sampler to a file and load it again."""

from jaxrs.storage.files import load, save

__all__ = ["load", "save"]
