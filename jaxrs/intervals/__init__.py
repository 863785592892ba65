"""Lower and upper bounds of a JAX function over boxes, found by interpreting its jaxpr."""

from jaxrs.intervals.bounds import Bounds, bound

__all__ = ["Bounds", "bound"]
