"""Compute a NumPyro model's sites and observations from the flat draws that the sampler made."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.compiler import jaxprs
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree, is_traced, static, without_gradient
from jaxrs.derivatives import results as rules
from jaxrs.derivatives.rule import attach
from jaxrs.domains.space import blanked, is_blank
from jaxrs.runtime.closure import Closure
from jaxrs.runtime.jit import jit

# The most elements in any one intermediate array while a batch of draws is processed.
_MAX_BATCH_ELEMENTS = 2**24
# The most elements in a pointwise log likelihood that is pickled with its result.
_MAX_PICKLED_ELEMENTS = 2**25

Axes = tuple[str | None, ...]  # The name of the plate or scan of each axis, or None.


class Observations(Pytree):
    """A model's observed data and pointwise log likelihood, for export to ArviZ.

    `data`, `likelihood` and `counted` start as closures that map one draw to a dict by site.
    `evaluated` replaces them by dicts of arrays.

    Attributes:
        data: the observed values of each site.
        likelihood: the log likelihood of each row of each site, or None if it was too large to
            pickle.
        dims: the axes of each site's values.
        rows: the axes of each site's log likelihood.
        masked: the sites with a mask, whose log likelihood is 0 where there is no observation.
        counted: for each masked site, which rows hold an observation.
        deterministic: the names of the deterministic sites.
    """

    data: Any
    likelihood: Any
    dims: tuple[tuple[str, Axes], ...] = static()
    rows: tuple[tuple[str, Axes], ...] = static()
    masked: tuple[str, ...] = static()
    counted: Any = None
    deterministic: tuple[str, ...] = static(())

    def evaluated(self, draws: Any) -> "Observations":
        """Return a copy that holds arrays. The likelihood has a leading axis of draws."""
        if not isinstance(self.data, Closure):
            return self
        likelihood = self.likelihood and _each(self.likelihood, draws)
        # The data do not depend on the draw, and there may be no draws, so a zero point is used.
        point = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), draws)
        return self.replace(
            data=self.data(point), likelihood=likelihood, counted=self.counted(point)
        )


class View(Pytree):
    """The sampler's draws, with the function that maps them to a model's sites.

    Enumerated and imputed sites are left out of the sampler's density. That function draws them
    afterwards, conditional on the other sites.

    Attributes:
        draws: the draws in the coordinates of the sampler's density.
        sites: maps `(point, seed)` to the values of the sites, and the log probability of those
            that it drew itself. It is None after pickling.
        seed: the seed for the sites that are drawn afterwards, or None if there are none.
        observations: the model's data and log likelihood.
        whole: if a reduced form of the model was sampled, the draws completed to the whole model.
    """

    draws: Any
    sites: Closure | None
    seed: Array | None
    observations: Observations
    whole: Any = None

    @classmethod
    def of(cls, draws: Any, whole: Any) -> "View":
        """Return the view of a reduced form's draws whose sites are the points in `whole`."""
        nothing = Observations(data={}, likelihood={}, dims=(), rows=(), masked=())
        same = Closure.of(lambda x: (x[0], 0.0), (_one(whole), None))
        return cls(draws=draws, sites=same, seed=None, observations=nothing, whole=whole)

    @property
    def points(self) -> Any:
        """The draws in the coordinates that `sites` takes."""
        return self.draws if self.whole is None else self.whole

    def blanked(self, when: Any) -> "View":
        return self.replace(draws=blanked(self.draws, when), whole=blanked(self.whole, when))

    def at(self, draws: Any) -> Any:
        """Return the values of the sites for each row of `draws`."""
        return _sites(self.sites, draws, self.seed)

    def without_code(self, batch_ndim: int) -> "View":
        """Return a copy that can be pickled. The view has `batch_ndim` leading axes of runs."""

        def evaluated(view: View) -> Observations:
            return view.observations.evaluated(view.points)

        for _ in range(batch_ndim):
            evaluated = jax.vmap(evaluated)
        view = self
        sizes = jax.tree.leaves(jax.eval_shape(evaluated, self).likelihood)
        if sum(array.size for array in sizes) > _MAX_PICKLED_ELEMENTS:
            view = self.replace(observations=self.observations.replace(likelihood=None))
        return self.replace(sites=None, observations=evaluated(view))

    def mean(self, fn: Callable[[Any], Any], samples: Any, sampler: Sampler | None) -> Any:
        """Implement `Result.expect`: return the differentiable mean of `fn` over the sites."""
        sites = self.sites
        if sites is not None and self.seed is None:
            return rules.mean(lambda x: fn(sites((x, None))[0]), sampler, self.points)
        # The points come first in the pair, because the first leaf marks the invalid rows.
        value = rules.mean(lambda pair: fn(pair[1]), None, (self.points, samples))
        if sites is None or not is_traced((value, sampler)):
            return value
        centre = without_gradient(value)
        seed = jnp.asarray(self.seed)
        constant = without_gradient(Closure.of(fn, _one(samples)))
        one = _one(self.points)

        def weighed(x: Any) -> Any:
            """Evaluate `fn` at one point, with a score-function term for the sites drawn here."""
            bits = lax.bitcast_convert_type(jax.tree.leaves(x)[-1].astype(np.float32), np.uint32)
            found, log_chance = sites((x, seed ^ bits.sum(dtype=np.uint32)))
            growth = jnp.expm1(log_chance - without_gradient(log_chance))
            return jax.tree.map(lambda f, c: f + (f - c) * growth, constant(found), centre)

        # The derivative has two parts: the change in the distribution of the points, and the change
        # in the sites at each point. Moving discontinuities are detected separately and with a
        # fixed seed, because the jumps between random draws would otherwise hide them.
        seeded = Closure.of(lambda x: constant(sites((x, seed))[0]), one)
        jumps = rules.unless_jumps_move(seeded, without_gradient(self.points))
        by_draws = rules.mean(without_gradient(Closure.of(weighed, one)), sampler, self.points)
        rows = jax.vmap(weighed)(without_gradient(self.points))
        valid = ~is_blank(self.points)

        def with_derivative(value: Array, by_draws: Array, rows: Array) -> Array:
            by_sites = jnp.where(valid, rows.T, 0).sum(-1).T / valid.sum()
            move = by_draws + by_sites + jumps
            return value + (move - without_gradient(move))

        return jax.tree.map(with_derivative, value, by_draws, rows)

    def refused(self, samples: Any) -> Any:
        """Return `samples`, set to raise when differentiated if any site is drawn afterwards.

        Such sites have no derivative, and integer ones cannot signal that with NaN.
        """

        def refuse(*_: Any) -> None:
            raise TypeError(
                "The draws of a model with enumerated or imputed sites have no derivative. Use "
                "result.expect(fn) for a mean over them, or jax.lax.stop_gradient(result).samples "
                "to treat them as constants."
            )

        return samples if self.seed is None else attach(samples, refuse, self.sites)


def _one(rows: Any) -> Any:
    """Return the shapes and dtypes of a single row."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)


def _in_batches(function: Callable[[Any], Any], code: Closure, rows: Any) -> Any:
    """Map `function` over rows, in batches whose size is set by the memory that `code` needs."""
    size = max(_MAX_BATCH_ELEMENTS // jaxprs.footprint(code.code.jaxpr.eqns), 1)
    if len(jax.tree.leaves(rows)[0]) <= size:
        return jax.vmap(function)(rows)
    return lax.map(function, rows, batch_size=size)


@jit
def _sites(sites: Closure, draws: Any, seed: Array | None) -> Any:
    """Evaluate `sites` at each draw with its own seed, and mark the rows of invalid draws."""

    def one(row: tuple[Any, Array, Array]) -> Any:
        x, failed, index = row
        return blanked(sites((x, None if seed is None else seed.at[1].add(index)))[0], failed)

    failed = is_blank(draws)
    return _in_batches(one, sites, (draws, failed, lax.iota(np.uint32, len(failed))))


@jit
def _each(function: Closure, draws: Any) -> Any:
    return _in_batches(function, function, draws)
