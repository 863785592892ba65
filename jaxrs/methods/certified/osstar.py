"""OS*: rejection from a piecewise-constant envelope whose heights are proved."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxrs.core.arrays import masked, take
from jaxrs.core.bits import uniform
from jaxrs.core.method import Sampler, Trial
from jaxrs.core.squeeze import fill_in
from jaxrs.methods.certified.base import Partitioned
from jaxrs.methods.certified.sums import summed_as_trees
from jaxrs.proposals.cells import place


@dataclasses.dataclass(frozen=True, kw_only=True)
class OSStar(Partitioned):
    """OS*: exact draws under bounds that are proved from the density's own code.

    The domain is partitioned into boxes, and interval arithmetic gives a lower and an upper bound
    on the density in each. The upper bounds form the envelope, so no mode can be missed, however
    narrow. The lower bounds accept most proposals without evaluating the density, so
    `acceptance_rate`, the number of draws per evaluation, is often far above 1. The result's
    `log_evidence_bounds` is a proved interval for the log evidence.

    The bounds loosen quickly with dimension, so the method is best in one to three dimensions.

    Args:
        bound_fn: your own bounds, in place of the automatic ones. It maps a box's lower and upper
            corners, and the density's `args`, to a lower and an upper bound on the log density in
            the box. The guarantee is then "assumed" instead of "certified".
        max_boxes: the most boxes in the partition. The default is 4,096 in 1-D, 32,768 in 2-D and
            131,072 in more dimensions, or an eighth as many for a run of up to 1,000 draws.

    >>> import jax, jax.numpy as jnp, jaxrs
    >>> def needle(x):
    ...     return jnp.logaddexp(-x**2 / 2, -((x - 7) / 0.003) ** 2 / 2 - jnp.log(0.003))
    >>> result = jaxrs.sample(jax.random.key(0), needle, 100_000, method=jaxrs.OSStar())
    >>> print(result.guarantee, f"{(result.samples > 6).mean():.1f}")
    certified 0.5

    Reference: Dymetman, Bouchard and Carter, "The OS* algorithm: a Joint approach to Exact
    Optimization and Sampling", 2012.
    """

    def default_boxes(self, dim: int, planned: int) -> int:
        return {1: 2**12, 2: 2**15}.get(dim, 2**17) // (1 if planned else 8)

    def planned_draws(self, n: int | None) -> int:
        return 0 if n is not None and n <= 1000 else 100_000

    def trial(self, words: Array, sampler: Sampler) -> Trial:
        cells, state, target = sampler.proposal, sampler.state, summed_as_trees(sampler.target)
        cell = cells.table.pick(words[0])
        points = target.confine(place(words[1:-1], cells.lower, cells.upper, cell))
        missed = words[-1] >= take(state.squeeze, cell)

        def test(columns: tuple[Array, Array, Array]) -> Array:
            """Run the accept test on proposals that failed the squeeze test.

            Returns 0 to accept, -inf to reject, NaN where the density is NaN, and a positive number
            where the density is outside its box's bounds.
            """
            points, cell, word = columns
            raw = target.raw(points)
            log_f = masked(~jnp.isnan(raw), raw)
            log_ratio = log_f - take(cells.log_density, cell) - sampler.log_bound
            verdict = masked(uniform(word, raw.dtype) <= jnp.exp(log_ratio), 0.0)
            verdict = jnp.where(jnp.isnan(raw), raw, verdict)
            within = (log_f >= take(state.boxes.low, cell)) & (log_ratio <= 0)
            return jnp.where(within, verdict, jnp.maximum(log_ratio, 1.0))

        chunk = max(len(cell) // (128 if target.dim == 1 else 16), 4)
        passed = jnp.zeros(len(cell), target.dtype)
        verdict, num_evals = fill_in(test, (points, cell, words[-1]), passed, missed, chunk)
        return Trial(
            points=points,
            log_f=verdict,
            log_g=passed,
            log_ratio=masked(~jnp.isnan(verdict), verdict),
            num_evals=num_evals,
        )
