"""Ready-made log densities: the papers' benchmarks, and densities from data or tables."""

from jaxrs.densities.benchmarks import banana, clutter, peakiness, sine
from jaxrs.densities.grids import histogram, tabulated
from jaxrs.densities.kernels import kde

__all__ = ["banana", "clutter", "histogram", "kde", "peakiness", "sine", "tabulated"]
