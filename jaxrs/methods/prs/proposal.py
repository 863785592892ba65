"""The proposal of PRS and EPRS.

Within an inner box it is a mixture of Gaussian kernels and a uniform component, the slack. Outside
that box it is proportional to one Gaussian. Unit coordinates map the inner box to the unit cube.
"""

import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import clipped, fold_rows, masked, take
from jaxrs.core.bits import uniform
from jaxrs.core.pytree import Pytree
from jaxrs.proposals.cells import TOTAL_COUNT, AliasTable, apportion
from jaxrs.proposals.truncated_normal import LOG_SQRT_2PI, TruncatedNormal
from jaxrs.proposals.uniform import Uniform

_CHUNK = 8  # the number of kernels that are summed in one pass over the points


def kernel_sum(unit: Array, centres: Array, heights: Array, bandwidth: Array) -> Array:
    """Sum `heights * exp(-|x - centre|^2 / (2 bandwidth^2))` over the kernels, at each point x.

    `unit` has shape `(dim, count)`, `centres` `(dim, kernels)`, and the result `(count,)`. No array
    of shape `(kernels, count)` is stored.
    """
    scale = 0.5**0.5 / bandwidth
    rows = list(unit * scale)
    table = jnp.concatenate([centres * scale, heights[None]]).T
    table = jnp.pad(table, ((0, -len(table) % _CHUNK), (0, 0))).reshape(-1, _CHUNK, len(unit) + 1)

    def add(total: Array, chunk: Array) -> tuple[Array, None]:
        for *centre, height in chunk:
            squares = [(row - at) ** 2 for row, at in zip(rows, centre, strict=True)]
            total += height * jnp.exp(-fold_rows(operator.add, squares))
        return total, None

    return lax.scan(add, jnp.zeros_like(rows[0]), table)[0]


class Gaussian(Pytree):
    """The initial proposal g, with independent coordinates. Fields have shape `(dim,)`."""

    centre: Array
    scale: Array

    def log_density(self, x: Array) -> Array:
        z = (x - self.centre[:, None]) / self.scale[:, None]
        return -fold_rows(jnp.add, z * z) / 2 - (jnp.log(self.scale) + LOG_SQRT_2PI).sum()

    def at(self, z: Array) -> Array:
        """Return the points that have the standardised coordinates `z`, `(dim, count)`."""
        return self.centre[:, None] + self.scale[:, None] * z

    def on(self, lower: Array, upper: Array) -> TruncatedNormal:
        """Return g truncated to a box, in standardised coordinates."""
        ends = (jnp.clip((end - self.centre) / self.scale, -1e4, 1e4) for end in (lower, upper))
        return TruncatedNormal.on(*ends)


class Pliable(Pytree):
    """A mixture of the kernels, 2 * dim regions that tile the outside, and the slack.

    These components, in that order, are the entries of `table`. `heights` and `slack` are values of
    the normalised proposal density in unit coordinates.
    """

    inner: Uniform  # the box that the kernels and the slack cover
    domain: Uniform  # the target's whole box
    centres: Array  # (dim, kernels), in unit coordinates
    heights: Array  # (kernels,), the value of each kernel at its centre
    bandwidth: Array  # the kernels' standard deviation, in unit coordinates
    slack: Array
    outer: Gaussian  # the shape of the proposal outside the inner box
    log_outer_factors: Array  # (2 * dim,), in each region, log(proposal density / outer density)
    normals: TruncatedNormal  # (entries - 1, dim), for drawing from each kernel and region
    table: AliasTable

    @classmethod
    def of(
        cls,
        inner: Uniform,
        domain: Uniform,
        centres: Array,
        weights: Array,
        bandwidth: Array,
        slack: Array,
        outer: Gaussian,
        log_outer_weight: Array,
    ) -> tuple["Pliable", Array]:
        """Return the normalised proposal, and the log mass of the mixture before normalising."""
        dim = len(centres)
        kernels = TruncatedNormal.on(-centres.T / bandwidth, (1 - centres.T) / bandwidth)
        # Regions 2j and 2j + 1 hold the points whose first coordinate outside the inner box is j.
        region, axis = np.indices((2 * dim, dim))
        before, below, above = axis < region // 2, region == 2 * axis, region == 2 * axis + 1
        lower = jnp.where(before, inner.lower, jnp.where(above, inner.upper, domain.lower))
        upper = jnp.where(before, inner.upper, jnp.where(below, inner.lower, domain.upper))
        # The mass of a very thin region cannot be computed accurately, so it is widened. `propose`
        # rejects the draws that fall outside the true region.
        regions = outer.on(lower, jnp.maximum(upper, lower + 0.01 * outer.scale))
        normals = jax.tree.map(lambda *parts: jnp.concatenate(parts), kernels, regions)

        log_kept = normals.log_mass.sum(1)
        log_regions = masked((lower < upper).all(1), log_outer_weight)
        log_weights = jnp.concatenate([jnp.log(weights), log_regions]) + log_kept
        counts, log_unit = apportion(jnp.append(log_weights, jnp.log(slack)))
        chance = counts.astype(slack.dtype) / float(TOTAL_COUNT)
        log_factors = jnp.log(chance[:-1]) - log_kept
        log_peak = -dim * (jnp.log(bandwidth) + LOG_SQRT_2PI)
        return cls(
            inner=inner,
            domain=domain,
            centres=centres,
            heights=jnp.exp(log_factors[: len(weights)] + log_peak),
            bandwidth=bandwidth,
            slack=chance[-1],
            outer=outer,
            log_outer_factors=log_factors[len(weights) :],
            normals=normals,
            table=AliasTable.of(counts),
        ), log_unit + math.log(TOTAL_COUNT)

    @property
    def num_words(self) -> int:
        return self.centres.shape[-2] + 1

    def propose(self, words: Array) -> tuple[Array, Array]:
        (dim, kernels), inner = self.centres.shape, self.inner
        entry, last = self.table.pick(words[0]), kernels + 2 * dim
        from_region = (entry >= kernels) & (entry < last)
        row = jnp.minimum(entry, last - 1)
        z = jax.tree.map(lambda table: take(table, row).T, self.normals).draw(words[1:])
        unit = take(self.centres, (..., jnp.minimum(entry, kernels - 1))) + self.bandwidth * z
        unit = jnp.where(entry == last, uniform(words[1:], z.dtype), jnp.maximum(unit, 0))
        x = jnp.where(from_region, self.outer.at(z), inner.from_unit(unit))
        points = clipped(x, self.domain.lower, self.domain.upper)

        beyond = points < inner.lower[:, None], points > inner.upper[:, None]
        faces = jnp.stack(beyond, 1).reshape(2 * dim, -1)
        outside, region = faces.any(0), faces.argmax(0)
        estimate = kernel_sum(inner.to_unit(points), self.centres, self.heights, self.bandwidth)
        log_inner = jnp.log(estimate + self.slack) - inner.log_volume
        log_outer = take(self.log_outer_factors, region) + self.outer.log_density(points)
        strayed = (points != x).any(0) | (from_region & ~(outside & (region == entry - kernels)))
        return points, jnp.where(strayed, jnp.inf, jnp.where(outside, log_outer, log_inner))
