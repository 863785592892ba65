"""Evaluate a density at a fixed set of points, and check the values for signs of failure."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrs.core.arrays import spacing
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.runtime.phases import phase

# If floats are this many nats apart, the log density has steps that show in the draws.
_MAX_VALUE_SPACING = 0.0625
# The largest share of the mass that one float may hold, as a root mean square over the draws. Above
# it, draws repeat.
MAX_FLOAT_MASS = 4e-4


class Verdict(Pytree):
    """The first failure that a sequence of checks found."""

    status: Array  # a `Status` code
    point: Array  # (dim,), where the failure was seen; NaN if there is no such point

    @classmethod
    def fine(cls, target: Target) -> "Verdict":
        return cls(status=jnp.zeros((), jnp.int32), point=jnp.full_like(target.lower, jnp.nan))

    def unless(self, fault: Array, status: Any, point: Any) -> "Verdict":
        """Record a failure if `fault` holds, unless an earlier failure has been recorded."""
        fault &= self.status == int(Status.OK)
        return Verdict(
            status=jnp.where(fault, jnp.int32(status), self.status),
            point=jnp.where(fault, point, self.point),
        )

    def pass_on(self, sampler: Sampler) -> Sampler:
        """Record this failure, if there is one, on the sampler."""
        return sampler.fail(self.status != int(Status.OK), self.status, self.point)


class Design(Pytree):
    """A set of points with the log density at each. The user's `starts` come last."""

    points: Array  # (dim, count)
    log_f: Array  # (count,), never NaN

    @classmethod
    def at(cls, target: Target, points: Array) -> "Design":
        """Evaluate the density at these points and at the user's `starts`."""
        points = _with_starts(target, points, target.starts)
        return cls(points=points, log_f=_cleaned(target, points, target.raw(points)))

    @phase
    def charge(self, sampler: Sampler) -> Sampler:
        """Add the evaluations to the sampler's count, and record any failure that they show."""
        top, peak = self.log_f.max(), self.points[:, self.log_f.argmax()]
        span = self.points.max(1) - self.points.min(1)
        coarse = too_large(top) | (spacing(peak) > MAX_FLOAT_MASS * span).any()
        sampler = sampler.spend(len(self.log_f))
        sampler = sampler.fail(top == jnp.inf, Status.INFINITE_DENSITY, peak)
        sampler = sampler.fail(top == -jnp.inf, Status.NO_MASS)
        return sampler.fail(coarse, Status.LOW_PRECISION, peak)


@phase
def _with_starts(target: Target, points: Array, starts: Array) -> Array:
    return target.confine(jnp.concatenate([points, starts], 1))


_cleaned = phase(Target.clean)


def too_large(log_f: Array) -> Array:
    """Whether floats are too coarse for a log density of this size."""
    return spacing(log_f) >= _MAX_VALUE_SPACING
