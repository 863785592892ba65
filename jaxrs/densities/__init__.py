"""Ready-made log densities."""

from jaxrs.densities.benchmarks import banana, clutter, peakiness, sine

__all__ = ["banana", "clutter", "peakiness", "sine"]
