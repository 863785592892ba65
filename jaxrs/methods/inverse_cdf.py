"""Numerical inversion of the CDF, with the log density interpolated linearly between nodes.

The u-error is the largest difference between the interpolant's CDF and the true one. The intervals
that add most to it are bisected until its estimate is small enough.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import masked, spacing
from jaxrs.core.method import Method, Sampler, Trial
from jaxrs.core.pytree import Pytree
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.drawing.kernel import nan_beside_mass
from jaxrs.methods.constants import check_count, check_number, check_one_dimension
from jaxrs.proposals.piecewise_exponential import PiecewiseExponential
from jaxrs.runtime.phases import phase
from jaxrs.search.design import MAX_FLOAT_MASS
from jaxrs.search.findings import Findings, search, usual_config

_BATCH = 256  # the number of intervals that are bisected in each round
# The positions of the first nodes around each mode, in units of the mode's width.
_OFFSETS = np.array([-32, -8, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 8, 32])


class Nodes(Pytree):
    """Sorted points, with the log density at each. Unused slots repeat the last point."""

    x: Array  # (max_nodes,)
    log_f: Array  # (max_nodes,)
    count: Array  # the number of slots in use

    def with_more(self, x: Array, log_f: Array) -> "Nodes":
        """Merge in new points, dropping duplicates and any at +inf."""
        slot = np.arange(len(self.x))
        x = jnp.concatenate([jnp.where(slot < self.count, self.x, jnp.inf), x])
        x, log_f = lax.sort_key_val(x, jnp.concatenate([self.log_f, log_f]))
        x = jnp.where(x == jnp.roll(x, 1), jnp.inf, x)
        x, log_f = lax.sort_key_val(x, log_f)
        count = jnp.minimum((x < jnp.inf).sum(dtype=jnp.int32), len(slot))
        kept = jnp.minimum(slot, count - 1)
        return Nodes(x=x[kept], log_f=log_f[kept], count=count)

    def log_masses(self, stride: int) -> Array:
        """Return the interpolant's log mass between each node and the one `stride` after it."""
        left, right = self.log_f[:-stride], self.log_f[stride:]
        fall = jnp.maximum(jnp.abs(left - right), 1e-6)
        width = self.x[stride:] - self.x[:-stride]
        log_mass = jnp.maximum(left, right) + jnp.log(width) + jnp.log(-jnp.expm1(-fall) / fall)
        return masked(jnp.minimum(left, right) > -jnp.inf, log_mass)

    def errors(self) -> tuple[Array, Array]:
        """Return each interval's estimated contribution to the u-error, and its share of the mass.

        The error is estimated from the change in mass when a node is left out. It is 0 for an
        interval that is too narrow to bisect.
        """
        log_mass = self.log_masses(1)
        log_total = jax.nn.logsumexp(log_mass)
        mass, coarse = jnp.exp(log_mass - log_total), jnp.exp(self.log_masses(2) - log_total)
        pair, width = mass[1:] + mass[:-1], jnp.diff(self.x)
        noise = 4 * spacing(jnp.abs(log_total) + 8) * pair
        change = jnp.pad(jnp.maximum(jnp.abs(pair - jnp.minimum(coarse, 2.0)) - noise, 0), 1)
        error = (change[1:] + change[:-1]) / 4
        # Where the log density changes by 1 or more across an interval, as at the boundary of the
        # support, count the interval's largest possible mass as error.
        left, right = self.log_f[:-1], self.log_f[1:]
        doubt = jnp.exp(jnp.minimum(jnp.maximum(left, right) + jnp.log(width) - log_total, 0.0))
        error = jnp.where(jnp.abs(left - right) < 1, error, doubt)
        middle = self.x[:-1] + width / 2
        return jnp.where((middle > self.x[:-1]) & (middle < self.x[1:]), error, 0.0), mass


@dataclasses.dataclass(frozen=True, kw_only=True)
class InverseCDF(Method):
    """Approximate sampling in one dimension, by inverting a table of the CDF.

    Once the table is built, drawing needs no evaluations of the density. The mass is found by the
    same mode search as in `ERS`, which can miss a narrow mode. Unlike `ERS`, it has no accept test
    that could reveal the mode later, and its guarantee is "approximate".

    Args:
        u_error: the largest difference allowed between the table's CDF and the true one. The table
            is refined until a conservative estimate of that difference is below it.
        max_nodes: the most nodes that the table can hold.
    """

    u_error: float = 1e-5
    max_nodes: int = 16_384

    def __post_init__(self) -> None:
        check_number("u_error", self.u_error, 0, 0.1)
        check_count("max_nodes", self.max_nodes, 4096, 2**22)

    @property
    def guarantee(self) -> str:
        return "approximate"

    def check(self, target: Target) -> None:
        check_one_dimension(self, target)

    def planned_draws(self, n: int | None) -> int:
        return 0

    def least_evals(self, target: Target, planned: int) -> int:
        return usual_config(target).scan + _BATCH

    def init(self, seed: Array, target: Target, planned: int) -> Sampler:
        found = search(seed, target, usual_config(target))
        points, count = self._around_peaks(found)
        return self._build(found, points, count, found.target.raw(points, count))

    @phase
    def _around_peaks(self, found: Findings) -> tuple[Array, Array]:
        """Return nodes around the modes, `(1, size)`, and how many leading ones are in use."""
        target, modes = found.target, found.modes[: self.max_nodes // (2 * len(_OFFSETS))]
        points = modes.peaks + modes.factors[:, 0] * _OFFSETS.astype(target.dtype)
        count = modes.live.sum(dtype=jnp.int32) * len(_OFFSETS)
        return target.confine(points.reshape(1, -1)), count

    @phase
    def _build(self, found: Findings, points: Array, count: Array, raw: Array) -> Sampler:
        """Start the table from the points of the mode search and the nodes around the modes."""
        target = found.target
        fresh = jnp.concatenate([points, found.tails.points], 1)
        raw = jnp.concatenate([raw, found.tails.raw])
        unused = jnp.pad(np.arange(points.size) >= count, (0, len(found.tails.raw)))
        empty = jnp.zeros(self.max_nodes, target.dtype)
        nodes = Nodes(x=empty, log_f=empty, count=jnp.zeros((), jnp.int32)).with_more(
            jnp.concatenate([found.points[0], jnp.where(unused, jnp.inf, fresh[0])]),
            jnp.concatenate([found.log_f, target.clean(fresh, raw)]),
        )
        unset = jax.tree.map(jnp.zeros_like, jax.eval_shape(_interpolant, nodes)[0])
        sampler = self.new_sampler(target, unset, jnp.inf, nodes, ready=False)
        left_out = found.modes.live.sum() * len(_OFFSETS) > count
        return found.charge(sampler.spend(count)).fail(left_out, Status.MAX_EVALS)

    def adapt(self, seed: Array, sampler: Sampler) -> Sampler:
        worst, x = _midpoints(sampler.state)
        return self._refined(sampler, worst, x, sampler.target.raw(x))

    @phase
    def _refined(self, sampler: Sampler, worst: Array, x: Array, raw: Array) -> Sampler:
        """Add the midpoints `x` of the intervals `worst`, and check for convergence or failure."""
        target, nodes = sampler.target, sampler.state
        log_f = target.clean(x, raw)
        nodes = nodes.with_more(x[0], log_f)
        errors, mass = nodes.errors()
        ready = errors.sum() <= self.u_error
        pieces, log_mass = _interpolant(nodes)

        # Bisection converges on any boundary of the support, so a NaN at the boundary has a
        # neighbouring node of positive density.
        beside = jnp.maximum(sampler.state.log_f[worst], sampler.state.log_f[worst + 1])
        nan_point = nan_beside_mass(x, raw, jnp.where(beside > nodes.log_f.max() - 9, 0, jnp.inf))
        on_one_float = mass * jnp.minimum(spacing(nodes.x[1:]) / jnp.diff(nodes.x), 1)
        coarse = (mass * on_one_float**2).sum() > MAX_FLOAT_MASS**2
        gaps = jnp.concatenate([nodes.x[:1] - target.lower, target.upper - nodes.x[-1:]])
        log_lost = nodes.log_f[np.array([0, -1])] + jnp.log(gaps) - log_mass
        coarse |= (jnp.isfinite(gaps) & (jnp.exp(log_lost) > self.u_error)).any()
        sampler = sampler.spend(_BATCH)
        sampler = sampler.fail(
            log_f.max() == jnp.inf, Status.INFINITE_DENSITY, x[:, log_f.argmax()]
        )
        sampler = sampler.fail(ready & coarse, Status.LOW_PRECISION)
        sampler = sampler.fail(~ready & (nodes.count + _BATCH > len(nodes.x)), Status.MAX_EVALS)
        return sampler.replace(
            proposal=pieces,
            log_bound=log_mass,
            state=nodes,
            ready=ready,
            nan_point=jnp.where(jnp.isnan(sampler.nan_point), nan_point, sampler.nan_point),
        )

    def trial(self, words: Array, sampler: Sampler) -> Trial:
        points, log_g = self.propose(words[:-1], sampler)
        zeros = jnp.zeros_like(log_g)
        return Trial(points=points, log_f=zeros, log_g=log_g, log_ratio=zeros, num_evals=0)

    def hint(self, status: Status) -> str:
        if status == Status.MAX_EVALS:
            return "The table of the CDF may be full instead: raise `max_nodes` or `u_error`."
        if status == Status.LOW_PRECISION:
            return "If the mass lost is that next to a pole, a larger `u_error` allows for it."
        return ""


@phase
def _midpoints(nodes: Nodes) -> tuple[Array, Array]:
    """Return the indices of the intervals with the largest errors, and midpoints `(1, count)`."""
    worst = lax.top_k(nodes.errors()[0].astype(jnp.float32), _BATCH)[1]
    return worst, (nodes.x[worst] + (nodes.x[worst + 1] - nodes.x[worst]) / 2)[None]


def _interpolant(nodes: Nodes) -> tuple[PiecewiseExponential, Array]:
    """Return the piecewise-exponential proposal through the nodes, and its log mass."""
    left, right = nodes.log_f[:-1], nodes.log_f[1:]
    slope = (right - left) / jnp.diff(nodes.x)
    live = jnp.isfinite(slope)
    anchor = jnp.where(live & (right > left), nodes.x[1:], nodes.x[:-1])
    value = masked(live, jnp.maximum(left, right))
    return PiecewiseExponential.of(nodes.x, anchor, value, jnp.where(live, slope, 0.0))
