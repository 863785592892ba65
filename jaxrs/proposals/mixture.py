"""A Gaussian mixture truncated to a box, with a heavy-tailed defensive component.

Component k draws z from independent truncated normals and returns `mean[k] + factor[k] @ z`, where
the factor is lower triangular. If a row of the factor has only its diagonal entry, that coordinate
is truncated to the box exactly. Any other row is called sheared: it models a correlation, and its
points outside the box are rejected.

Arrays have a fixed capacity, but loops run over only the live components, which are those in use.
So unused slots cost nothing.
"""

import math
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import LOG_ZERO, diagonal, fold_rows, invert_lower, take, unfused
from jaxrs.core.pytree import Pytree
from jaxrs.proposals import chunks
from jaxrs.proposals.tails import HeavyTails
from jaxrs.proposals.truncated_normal import TruncatedNormal

Carry = TypeVar("Carry")

# The number of components that are handled at once. The capacity is a multiple of it.
CHUNK = 4
_MIN_WEIGHT = 1e-8
_FAR = 1e4  # a standardised distance at which a Gaussian's density is zero in floating point


class Gaussians(Pytree):
    """The parameters that are fitted. The first `count` components are live."""

    mean: Array  # (capacity, dim)
    factor: Array  # (capacity, dim, dim)
    weights: Array  # (capacity,), summing to 1; 0 in an unused slot
    count: Array  # the number of live components
    tail_share: Array  # the defensive component's share of the total weight
    tail_centre: Array  # (dim,), the defensive component's centre
    tail_scale: Array  # (dim,), the defensive component's scale

    @property
    def live(self) -> Array:
        return self.count > np.arange(len(self.mean))

    @property
    def widths(self) -> Array:
        """Each coordinate's standard deviation given those before it."""
        return diagonal(self.factor)

    @property
    def sheared(self) -> Array:
        """Which rows of each factor have an entry off the diagonal, `(capacity, dim)`."""
        return ((self.factor != 0) & ~np.eye(self.mean.shape[1], dtype=bool)).any(-1)

    def widened(self) -> "Gaussians":
        """Return a copy for exploring, with larger scales, more even weights and heavier tails."""
        return self.weighted(self.weights**0.3).replace(
            factor=self.factor * (1 + 1.2 / self.mean.shape[1] ** 0.5),
            tail_share=jnp.maximum(self.tail_share, 0.15),
        )

    def weighted(self, weights: Array) -> "Gaussians":
        """Return a copy with these weights, normalised, and floored so that each can grow back."""
        weights = jnp.where(self.live, jnp.maximum(weights, _MIN_WEIGHT), 0.0)
        return self.replace(weights=weights / weights.sum())


class Components(Pytree):
    """Gaussians in the form that evaluates fastest."""

    mean: Array  # (components, dim)
    whiten: Array  # (components, dim, dim), the inverse of the factor
    log_height: Array  # (components,), the log of the weighted density at the mean

    def standardise(self, y: Array) -> Array:
        """Whiten `(dim, count)` points by each component, giving z, `(components, dim, count)`."""
        offsets = y - self.mean[..., None]
        if len(y) == 1:
            z = self.whiten * offsets
        else:
            z = jnp.einsum("kij,kjn->kin", self.whiten, offsets, precision=lax.Precision.HIGHEST)
        return jnp.where(jnp.abs(z) < _FAR, z, _FAR)

    def log_terms(self, z: Array) -> Array:
        """Return each component's weighted log density at z, `(components, count)`."""
        return self.log_height[:, None] - 0.5 * (z * z).sum(1)


@jax.jit
def _log_term(mean: Array, whiten: Array, log_height: Array, y: Array) -> Array:
    """Return one component's weighted log density at the points y, `(count,)`.

    The matrix product is written out entry by entry, so that it compiles to one vectorised loop.
    """
    offsets = [row - centre for row, centre in zip(y, mean, strict=True)]
    z = [
        fold_rows(
            operator.add,
            [slope * offset for slope, offset in zip(row, offsets[: j + 1], strict=False)],
        )
        for j, row in enumerate(whiten)
    ]
    square = fold_rows(operator.add, [row * row for row in z])
    return log_height - 0.5 * jnp.where(square < _FAR**2, square, _FAR**2)


class Mixture(Pytree):
    """`Gaussians` on a box, with the quantities that drawing and evaluating need precomputed."""

    gaussians: Gaussians
    components: Components
    normals: TruncatedNormal  # (capacity, dim), the distribution of each z
    tails: HeavyTails  # the defensive component
    log_tail_share: Array  # the log of its weight
    thresholds: Array  # (capacity,), cumulative weights in units of 2^-32
    lower: Array  # (dim,), the box
    upper: Array

    @classmethod
    def of(cls, gaussians: Gaussians, lower: Array, upper: Array) -> "Mixture":
        dim, dtype = len(lower), lower.dtype
        # Round the weights to integer counts, so that evaluating and drawing use the same ones.
        shares = gaussians.weights * (1 - jnp.maximum(gaussians.tail_share, 2.0**-19))
        counts = (shares * 2.0**32).astype(jnp.uint32)
        thresholds = jnp.cumsum(counts, dtype=jnp.uint32)
        normals = TruncatedNormal.on(*standard_box(gaussians, lower, upper))
        log_height = (
            jnp.log(counts.astype(dtype) * 2.0**-32)
            - (jnp.log(gaussians.widths) + normals.log_mass).sum(1)
            - dim / 2 * math.log(2 * math.pi)
        )
        components = Components(
            mean=gaussians.mean,
            whiten=invert_lower(gaussians.factor),
            log_height=jnp.where(counts > 0, log_height, LOG_ZERO),
        )
        return cls(
            gaussians=gaussians,
            components=components,
            normals=normals,
            tails=HeavyTails.on(gaussians.tail_centre, gaussians.tail_scale, lower, upper),
            log_tail_share=jnp.log(((~thresholds[-1]).astype(dtype) + 1) * 2.0**-32),
            thresholds=thresholds,
            lower=lower,
            upper=upper,
        )

    @property
    def box(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    @property
    def num_words(self) -> int:
        return len(self.lower) + 1

    def sample(self, words: Array, widened: Array | None = None) -> Array:
        """Draw a point for each column of words, from the widened copy where `widened` is set."""
        if widened is None:
            return self.draw(words)
        own, wide = jax.vmap(Mixture.draw, (0, None))(self._pair(), words)
        return jnp.where(widened, wide, own)

    def log_prob(self, y: Array, both: bool = False) -> Array:
        """Return the log density, `(1, count)`. With `both`, row 1 has the widened copy's."""
        if not both:
            return self.log_density(y)[None]
        return jax.vmap(Mixture.log_density, (0, None))(self._pair(), y)

    def _pair(self) -> "Mixture":
        """Stack this mixture and its widened copy on a new leading axis."""
        both = self, Mixture.of(self.gaussians.widened(), *self.box)
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *both)

    def fold_chunks(self, add: Callable[[Array, Components, Carry], Carry], start: Carry) -> Carry:
        """Fold `add(first index, chunk, carry)` over the live components."""
        return chunks.fold(add, start, self.components, self.gaussians.count, CHUNK)

    def log_tail(self, y: Array) -> Array:
        """Return the defensive component's weighted log density, `(count,)`."""
        return jnp.maximum(self.log_tail_share + self.tails.log_density(y), LOG_ZERO)

    def log_density(self, y: Array) -> Array:
        def add(_: Array, chunk: Components, total: Array) -> Array:
            rows = zip(chunk.mean, chunk.whiten, chunk.log_height, strict=True)
            terms = [total, *(_log_term(*row, y) for row in rows)]
            top = fold_rows(jnp.maximum, terms)
            return top + jnp.log(fold_rows(jnp.add, [jnp.exp(term - top) for term in terms]))

        return self.fold_chunks(add, self.log_tail(y))

    def draw(self, words: Array) -> Array:
        """Map `dim + 1` rows of words to points, of which some may lie outside the box."""
        dim, last = len(self.lower), self.gaussians.count - 1

        def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            stride, index = carry
            probe = jnp.minimum(index + stride, last)
            return stride >> 1, jnp.where(
                words[0] >= take(self.thresholds, probe - 1), probe, index
            )

        widest = (1 << (32 - lax.clz(last))) >> 1
        start = widest, jnp.zeros(words.shape[1], jnp.int32)
        index = lax.while_loop(lambda carry: carry[0] > 0, halve, start)[1]

        def picked(table: Array) -> Array:
            return take(table, index)

        z = [
            jax.tree.map(lambda table, j=j: picked(table[:, j]), self.normals).draw(words[j + 1])
            for j in range(dim)
        ]
        z = unfused(z) if dim > 1 else z
        mean, factor = self.gaussians.mean, self.gaussians.factor
        y = jnp.stack(
            [
                picked(mean[:, j]) + sum(picked(factor[:, j, i]) * z[i] for i in range(j + 1))
                for j in range(dim)
            ]
        )
        return jnp.where(words[0] < self.thresholds[-1], y, self.tails.draw(words[1:]))


def standard_box(gaussians: Gaussians, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the ends of the interval to which each z is truncated, each `(capacity, dim)`."""
    ends = (jnp.stack([lower, upper])[:, None] - gaussians.mean) / gaussians.widths
    return (
        jnp.where(gaussians.sheared, -_FAR, jnp.clip(ends[0], -_FAR, _FAR)),
        jnp.where(gaussians.sheared, _FAR, jnp.clip(ends[1], -_FAR, _FAR)),
    )
