"""Evaluate a density on given points, and say whether they show it unfit to sample."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrs.core.arrays import spacing
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.runtime.phases import phase

_MAX_VALUE_SPACING = 0.0625  # floats this far apart put a visible staircase on the log density
MAX_FLOAT_MASS = 4e-4  # the mass on one float, as a root mean square, past which draws repeat


class Verdict(Pytree):
    """The first fault found, and where."""

    status: Array
    point: Array

    @classmethod
    def fine(cls, target: Target) -> "Verdict":
        return cls(status=jnp.zeros((), jnp.int32), point=jnp.full_like(target.lower, jnp.nan))

    def unless(self, fault: Array, status: Any, point: Any) -> "Verdict":
        fault &= self.status == int(Status.OK)
        return Verdict(
            status=jnp.where(fault, jnp.int32(status), self.status),
            point=jnp.where(fault, point, self.point),
        )

    def pass_on(self, sampler: Sampler) -> Sampler:
        return sampler.fail(self.status != int(Status.OK), self.status, self.point)


class Design(Pytree):
    """Points, the user's `starts` last, with the log density at each."""

    points: Array  # (dim, count)
    log_f: Array

    @classmethod
    def at(cls, target: Target, points: Array) -> "Design":
        points = _with_starts(target, points, target.starts)
        return cls(points=points, log_f=_cleaned(target, points, target.raw(points)))

    @phase
    def charge(self, sampler: Sampler) -> Sampler:
        """Enter the design's cost and verdict on a sampler."""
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
