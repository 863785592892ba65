"""Panels that integrate a density of one real number, placed by its envelope and its draws."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import spacing
from jaxrs.core.bits import spread_words
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree
from jaxrs.domains.space import Space

# Lobatto's rule on [0, 1]. It sees the ends of a panel, where the mass in a gap between modes is.
_NODES = np.array([0, 0.5 - 21**0.5 / 14, 0.5, 0.5 + 21**0.5 / 14, 1])
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_SIMPSON = np.array([1, 0, 4, 0, 1]) / 6
_KNOTS = 256  # from the envelope, and at most as many from the draws
_OCTAVES = 128
_ROUNDS, _SPLITS = 32, 32
_MAX_ERROR = 1e-3
_NEGLIGIBLE = -46.0  # the log share of a node that is left out, since its slope may overflow
_PROBE_RATIO = 16


class Panels(Pytree):
    """Intervals in order. Beyond each end, a sliver runs on to a finite bound."""

    edges: Array
    gaps: Array  # (2,), the slivers' widths: 0 on an open side
    centre: Array  # a point at which the density is positive
    log_total: Array
    converged: Array

    def masses(self, space: Space, left: Array, right: Array) -> Array:
        """The share of the mass between each pair of points that lie in one panel."""
        x, log_widths = _nodes(left, right)
        log_weights = log_widths + np.log(_WEIGHTS).astype(x.dtype)[:, None] - self.log_total
        return self._terms(space, x, log_weights).sum(0)

    def slivers(self, space: Space) -> Array:
        """The share between each end and its bound, where the density follows a power law."""
        ends, inward = self.edges[np.array([0, -1])], np.array([1, -1], self.gaps.dtype)
        x = jnp.stack([ends, ends + inward * self.gaps * (_PROBE_RATIO - 1)])
        near, far = self._terms(space, x, jnp.log(self.gaps) - self.log_total)
        live = (near > 0) & (far > 0)
        power = jnp.log(jnp.where(live, near, 1)) - jnp.log(jnp.where(live, far, 1))
        return near / jnp.maximum(1 - power / np.log(_PROBE_RATIO).item(), 0.01)

    def _terms(self, space: Space, x: Array, log_weights: Array) -> Array:
        log_f = log_density(jax.tree.map(lax.stop_gradient, space), x)
        live = jnp.isfinite(log_f) & (log_f + log_weights > _NEGLIGIBLE)
        log_f = log_density(space, jnp.where(live, x, self.centre))
        return jnp.exp(log_f + jnp.where(live, log_weights, -jnp.inf))


def log_density(space: Space, x: Array) -> Array:
    shape = space.chart.parts[0].like.shape
    return space.over(space.chart.join([x.reshape(-1, *shape)])).reshape(x.shape)


def _nodes(left: Array, right: Array) -> tuple[Array, Array]:
    x = left + (right - left) * _NODES.astype(left.dtype)[:, None]
    return jnp.clip(x, left, right), jnp.log(right - left)


def cover(sampler: Sampler, draws: Array) -> Panels:
    """Lay out panels, and halve those whose error is largest."""
    space, (edges, gaps) = Space.of(sampler.target), _first_edges(sampler, draws)

    def log_heights(left: Array, right: Array) -> Array:
        x, log_widths = _nodes(left, right)
        log_f = log_density(space, x)
        return jnp.where(jnp.isfinite(log_f), log_f + log_widths, -jnp.inf)

    def measure(log_heights: Array) -> tuple[Array, Array]:
        """The log of the whole mass, and each panel's error as a share of it."""
        top = log_heights.max()
        heights = jnp.exp(log_heights - top)
        fine, coarse = (
            (heights * w.astype(top.dtype)[:, None]).sum(0) for w in (_WEIGHTS, _SIMPSON)
        )
        return top + jnp.log(fine.sum()), jnp.abs(fine - coarse) / fine.sum()

    def halve(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, right, heights = carry
        worst = lax.top_k(measure(heights)[1].astype(jnp.float32), _SPLITS)[1]
        slots = jnp.concatenate([worst, len(edges) - 1 + turn * _SPLITS + jnp.arange(_SPLITS)])
        middle = left[worst] + (right[worst] - left[worst]) / 2
        ends = jnp.concatenate([left[worst], middle]), jnp.concatenate([middle, right[worst]])
        heights = heights.at[:, slots].set(log_heights(*ends))
        return left.at[slots].set(ends[0]), right.at[slots].set(ends[1]), heights

    spare = 0, _ROUNDS * _SPLITS
    left, right = (
        jnp.pad(side, spare, constant_values=edges[-1]) for side in (edges[:-1], edges[1:])
    )
    heights = jnp.pad(log_heights(edges[:-1], edges[1:]), ((0, 0), spare), constant_values=-np.inf)
    left, _, heights = lax.fori_loop(0, _ROUNDS, halve, (left, right, heights))
    log_total, errors = measure(heights)
    panels = Panels(
        edges=jnp.append(jnp.sort(left), edges[-1]),
        gaps=gaps,
        centre=draws[0],
        log_total=log_total,
        converged=errors.sum() < _MAX_ERROR,
    )
    return panels.replace(log_total=log_total + jnp.log1p(panels.slivers(space).sum()))


def _first_edges(sampler: Sampler, draws: Array) -> tuple[Array, Array]:
    """Points where the mass is, and ladders of octaves from there out to both ends."""
    target = sampler.target
    words = spread_words(jnp.zeros(2, jnp.uint32), sampler.proposal.num_words, _KNOTS)
    proposals = target.confine(sampler.method.propose(words, sampler)[0])[0]
    extremes = jnp.stack([jnp.nanmin(draws), jnp.nanmax(draws)])
    knots = jnp.concatenate([proposals, draws[:_KNOTS], extremes])
    low, middle, high = jnp.nanquantile(knots, np.array([0.25, 0.5, 0.75], knots.dtype))

    bounds, inward = jnp.concatenate([target.lower, target.upper]), np.array([1, -1], knots.dtype)
    finite, room = jnp.isfinite(bounds), jnp.abs(middle - bounds)
    ends = jnp.concatenate(target.interior())
    # Not down to the very last float, where x * x in the density would underflow.
    clear = jnp.minimum(jnp.maximum(1e-17 * room, spacing(bounds)), jnp.abs(extremes - bounds))
    ends = jnp.where(finite, jnp.clip(bounds + inward * clear, *ends), ends)
    halves = (0.5 ** np.arange(_OCTAVES)).astype(knots.dtype)[:, None]
    outwards = middle - inward * ((high - low) / 256) / halves
    ladders = jnp.where(finite, bounds + inward * room * halves, outwards)
    edges = jnp.concatenate([knots, ladders.ravel(), jnp.where(finite, ends, middle)])
    edges = jnp.sort(jnp.fmin(jnp.fmax(edges, ends[0]), ends[1]))
    return edges, jnp.where(finite, jnp.abs(ends - bounds), 0)
