"""Numerical inversion of the CDF, on nodes between which the log density is taken as linear."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import spacing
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

_BATCH = 256  # intervals halved in a round
_OFFSETS = np.array([-32, -8, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 8, 32])  # widths from each peak


class Nodes(Pytree):
    """Points in order, with the log density at each. Spare slots repeat the last point."""

    x: Array
    log_f: Array
    count: Array

    def with_more(self, x: Array, log_f: Array) -> "Nodes":
        slot = np.arange(len(self.x))
        x = jnp.concatenate([jnp.where(slot < self.count, self.x, jnp.inf), x])
        x, log_f = lax.sort_key_val(x, jnp.concatenate([self.log_f, log_f]))
        x = jnp.where(x == jnp.roll(x, 1), jnp.inf, x)
        x, log_f = lax.sort_key_val(x, log_f)
        count = jnp.minimum((x < jnp.inf).sum(dtype=jnp.int32), len(slot))
        kept = jnp.minimum(slot, count - 1)
        return Nodes(x=x[kept], log_f=log_f[kept], count=count)

    def log_masses(self, stride: int) -> Array:
        """The interpolant's log mass between each node and the one `stride` after it."""
        left, right = self.log_f[:-stride], self.log_f[stride:]
        fall = jnp.maximum(jnp.abs(left - right), 1e-6)
        width = self.x[stride:] - self.x[:-stride]
        log_mass = jnp.maximum(left, right) + jnp.log(width) + jnp.log(-jnp.expm1(-fall) / fall)
        return jnp.where(jnp.minimum(left, right) > -jnp.inf, log_mass, -jnp.inf)

    def errors(self) -> tuple[Array, Array]:
        """Each interval's share of the u-error, judged by leaving out a node, and of the mass."""
        log_mass = self.log_masses(1)
        log_total = jax.nn.logsumexp(log_mass)
        mass, coarse = jnp.exp(log_mass - log_total), jnp.exp(self.log_masses(2) - log_total)
        pair, width = mass[1:] + mass[:-1], jnp.diff(self.x)
        noise = 4 * spacing(jnp.abs(log_total) + 8) * pair
        change = jnp.pad(jnp.maximum(jnp.abs(pair - jnp.minimum(coarse, 2.0)) - noise, 0), 1)
        error = (change[1:] + change[:-1]) / 4
        # Where the density drops to nothing, or nearly, all the interval's mass is in doubt.
        left, right = self.log_f[:-1], self.log_f[1:]
        doubt = jnp.exp(jnp.minimum(jnp.maximum(left, right) + jnp.log(width) - log_total, 0.0))
        error = jnp.where(jnp.abs(left - right) < 1, error, doubt)
        middle = self.x[:-1] + width / 2
        return jnp.where((middle > self.x[:-1]) & (middle < self.x[1:]), error, 0.0), mass


@dataclasses.dataclass(frozen=True, kw_only=True)
class InverseCDF(Method):
    """Draw by inverting a table of the CDF, in one dimension. Drawing evaluates nothing.

    It finds mass by the same search as ERS and can miss the same spikes. Unlike ERS it makes no
    later check, and its draws are approximate.

    Args:
        u_error: the largest gap allowed between the table's CDF and the true one. The table is
            refined until an estimate of that gap, which errs on the high side, is below it.
        max_nodes: the table's capacity.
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
        """The first nodes, `(1, size)`, and how many of them are on a mode that was found."""
        target, modes = found.target, found.modes[: self.max_nodes // (2 * len(_OFFSETS))]
        points = modes.peaks + modes.factors[:, 0] * _OFFSETS.astype(target.dtype)
        return target.confine(points.reshape(1, -1)), modes.live.sum(dtype=jnp.int32) * len(
            _OFFSETS
        )

    @phase
    def _build(self, found: Findings, points: Array, count: Array, raw: Array) -> Sampler:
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
        target, nodes = sampler.target, sampler.state
        log_f = target.clean(x, raw)
        nodes = nodes.with_more(x[0], log_f)
        errors, mass = nodes.errors()
        ready = errors.sum() <= self.u_error
        pieces, log_mass = _interpolant(nodes)

        # The halving closes in on any border of the support, so a NaN there has a live neighbour.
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
            return "Or the table is full: raise `max_nodes` or `u_error`."
        if status == Status.LOW_PRECISION:
            return "If the mass lost is that next to a pole, a larger `u_error` allows for it."
        return ""


@phase
def _midpoints(nodes: Nodes) -> tuple[Array, Array]:
    """The intervals with the largest errors, and their middles, `(1, count)`."""
    worst = lax.top_k(nodes.errors()[0].astype(jnp.float32), _BATCH)[1]
    return worst, (nodes.x[worst] + (nodes.x[worst + 1] - nodes.x[worst]) / 2)[None]


def _interpolant(nodes: Nodes) -> tuple[PiecewiseExponential, Array]:
    left, right = nodes.log_f[:-1], nodes.log_f[1:]
    slope = (right - left) / jnp.diff(nodes.x)
    live = jnp.isfinite(slope)
    anchor = jnp.where(live & (right > left), nodes.x[1:], nodes.x[:-1])
    value = jnp.where(live, jnp.maximum(left, right), -jnp.inf)
    return PiecewiseExponential.of(nodes.x, anchor, value, jnp.where(live, slope, 0.0))
