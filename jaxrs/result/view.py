"""A model's sites, as a function of the draws that the sampler made."""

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

_MAX_NUMBERS = 2**24  # in any one array, while a batch of draws is worked on
_MOST_PICKLED = 2**25  # numbers in a pointwise log likelihood

Axes = tuple[str | None, ...]  # the plate or scan of each axis, if it has one


class Observations(Pytree):
    """A model's data, as functions of a draw; or once they are `evaluated`, as arrays."""

    data: Any
    likelihood: Any  # the log likelihood of each row of each site; None if it was left behind
    dims: tuple[tuple[str, Axes], ...] = static()  # of each site's values
    rows: tuple[tuple[str, Axes], ...] = static()  # of each site's likelihood
    masked: tuple[str, ...] = static()  # these sites' likelihoods are 0 where there is no datum
    counted: Any = None  # for each of those sites, which rows hold a datum
    deterministic: tuple[str, ...] = static(())  # the names of such sites

    def evaluated(self, draws: Any) -> "Observations":
        if not isinstance(self.data, Closure):
            return self
        likelihood = self.likelihood and _each(self.likelihood, draws)
        # The data are the same for every draw, and there may be no draw.
        point = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), draws)
        return self.replace(
            data=self.data(point), likelihood=likelihood, counted=self.counted(point)
        )


class View(Pytree):
    """Some sites may be left out of the density, and drawn afterwards given the rest."""

    draws: Any
    # From a draw and a seed to the sites, and the log chance of those that it drew itself.
    sites: Closure | None
    seed: Array | None  # None if it draws none
    observations: Observations
    whole: Any = None  # if the sampler had the model in easier coordinates, the completed draws

    @classmethod
    def of(cls, draws: Any, whole: Any = None) -> "View":
        """One whose sites are its `points` themselves."""
        nothing = Observations(data={}, likelihood={}, dims=(), rows=(), masked=())
        same = Closure.of(lambda x: (x[0], 0.0), (_one(draws if whole is None else whole), None))
        return cls(draws=draws, sites=same, seed=None, observations=nothing, whole=whole)

    @property
    def points(self) -> Any:
        """The draws as `sites` takes them."""
        return self.draws if self.whole is None else self.whole

    def blanked(self, when: Any) -> "View":
        return self.replace(draws=blanked(self.draws, when), whole=blanked(self.whole, when))

    def at(self, draws: Any) -> Any:
        """The sites for each row."""
        return _sites(self.sites, draws, self.seed)

    def without_code(self, batch_ndim: int) -> "View":
        """What can be pickled, for a view with this many leading batch axes."""

        def evaluated(view: View) -> Observations:
            return view.observations.evaluated(view.points)

        for _ in range(batch_ndim):
            evaluated = jax.vmap(evaluated)
        view, sizes = self, jax.tree.leaves(jax.eval_shape(evaluated, self).likelihood)
        if sum(array.size for array in sizes) > _MOST_PICKLED:
            view = self.replace(observations=self.observations.replace(likelihood=None))
        return self.replace(sites=None, observations=evaluated(view))

    def mean(self, fn: Callable[[Any], Any], samples: Any, sampler: Sampler | None) -> Any:
        sites = self.sites
        if sites is not None and self.seed is None:
            return rules.mean(lambda x: fn(sites((x, None))[0]), sampler, self.points)
        # The draws come first, since they say which slots are blank.
        value = rules.mean(lambda pair: fn(pair[1]), None, (self.points, samples))
        if sites is None or not is_traced((value, sampler)):
            return value
        centre, seed = without_gradient(value), jnp.asarray(self.seed)
        still, one = without_gradient(Closure.of(fn, _one(samples))), _one(self.points)

        def weighed(x: Any) -> Any:
            """Sites that are drawn afterwards add a score of their own to the derivative."""
            bits = lax.bitcast_convert_type(jax.tree.leaves(x)[-1].astype(np.float32), np.uint32)
            found, log_chance = sites((x, seed ^ bits.sum(dtype=np.uint32)))
            growth = jnp.expm1(log_chance - without_gradient(log_chance))
            return jax.tree.map(lambda f, c: f + (f - c) * growth, still(found), centre)

        # How the draws move, and then how the sites do at each draw. Jumps that move are looked for
        # apart and under one seed, or the jumps of a random draw would hide them.
        seeded = Closure.of(lambda x: still(sites((x, seed))[0]), one)
        jumps = rules.unless_jumps_move(seeded, without_gradient(self.points))
        by_draws = rules.mean(without_gradient(Closure.of(weighed, one)), sampler, self.points)
        rows, valid = jax.vmap(weighed)(without_gradient(self.points)), ~is_blank(self.points)
        by_sites = jax.tree.map(lambda x: jnp.where(valid, x.T, 0).sum(-1).T / valid.sum(), rows)
        moves = jax.tree.map(lambda a, b: a + b + jumps, by_draws, by_sites)
        return jax.tree.map(lambda v, move: v + (move - without_gradient(move)), value, moves)

    def refused(self, samples: Any) -> Any:
        """Sites that were drawn afterwards have no derivative, and integers no NaN to say so."""

        def refuse(*_: Any) -> None:
            raise TypeError(
                "The draws of a model with enumerated or imputed sites have no derivative. Use "
                "result.expect(fn) for a mean over them, or jax.lax.stop_gradient(result).samples "
                "to hold them still."
            )

        return samples if self.seed is None else attach(samples, refuse, self.sites)


def _one(rows: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)


def _in_batches(function: Callable[[Any], Any], code: Closure, rows: Any) -> Any:
    size = max(_MAX_NUMBERS // jaxprs.footprint(code.code.jaxpr.eqns), 1)
    if len(jax.tree.leaves(rows)[0]) <= size:
        return jax.vmap(function)(rows)
    return lax.map(function, rows, batch_size=size)


def _each_draws_sites(sites: Closure, draws: Any, seed: Array | None) -> Any:
    def one(row: tuple[Any, Array, Array]) -> Any:
        x, failed, index = row
        return blanked(sites((x, None if seed is None else seed.at[1].add(index)))[0], failed)

    failed = is_blank(draws)
    return _in_batches(one, sites, (draws, failed, lax.iota(np.uint32, len(failed))))


def _each_draw(function: Closure, draws: Any) -> Any:
    return _in_batches(function, function, draws)


_sites, _each = jit(_each_draws_sites), jit(_each_draw)
