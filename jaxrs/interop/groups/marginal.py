"""Integrate out the groups, draw them given the shared sites, and measure the error of both.

One evaluation of the model gives the log density of every group, so a quadrature rule costs one
evaluation for each node.

To draw a group, a trapezoid rule is shifted at random, and one node is chosen with probability
proportional to its weight. The density of that draw is the unnormalised conditional, divided by the
shifted rule's estimate of its integral. So the draws are as accurate as the quadrature, and one
check covers both.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.compiler import jaxprs
from jaxrs.core.arrays import masked
from jaxrs.core.bits import random_words, uniform
from jaxrs.core.pytree import Pytree, loop, static, without_gradient
from jaxrs.derivatives.rule import attach
from jaxrs.interop.groups import newton, rules
from jaxrs.interop.groups.newton import NormalApproximation
from jaxrs.interop.groups.structure import MANY, NONE, Block, Reader, extent
from jaxrs.interop.models.joint import Sites
from jaxrs.runtime.closure import Closure
from jaxrs.search import rounding


class Check(NamedTuple):
    """The outcome of comparing the quadrature rules with the finest one.

    Attributes:
        level: the lowest level, no lower than the one in use, that integrates accurately enough.
        error: the root mean square error of that level, in the log density of the shared sites.
        draw_level: the lowest level that is accurate enough to draw the groups.
    """

    level: Any
    error: Any
    draw_level: Any


class Groups(Pytree):
    """A model's log density, arranged as a sum over groups.

    Attributes:
        terms: maps the inputs of all the sites to a list of vectors, whose entries are the terms.
        owners: the group that each term depends on, or `NONE` or `MANY`.
        used: a boolean array of shape `(width, groups)`, which marks the entries of z that belong
            to a site. The others are padding, and are given a standard normal density.
        level: the index of the quadrature rule in use.
        blocks: the position of each grouped site in z.
    """

    terms: Closure
    owners: Array
    used: Any
    level: Any
    blocks: tuple[Block, ...] = static()

    @classmethod
    def of(cls, reader: Reader, blocks: tuple[Block, ...], level: int) -> "Groups":
        used = np.zeros(extent(blocks), bool)
        for block in blocks:
            places = block.taken(np.arange(used.size).reshape(used.shape))
            used.flat[reader.sites[block.name].packed(places)] = True
        owners = reader.read(_labels(blocks))
        return cls(
            terms=reader.terms, owners=owners, used=used, level=np.int32(level), blocks=blocks
        )

    def are_tied(self, reader: Reader, pairs: tuple[Sites, Sites]) -> Array:
        """Return whether any term depends on a group not its own, between these pairs of points."""
        seen = reader.read(_labels(self.blocks), pairs=pairs)
        return ((self.owners == MANY) | ((seen != NONE) & (seen != self.owners))).any()

    def log_density(self, shared: Sites) -> Array:
        """Return the marginal log density of the shared sites.

        It is -inf where some group's conditional is too narrow for floating point.
        """
        # The rounding check sees only the one evaluation at the centres. That is enough to show the
        # effect of rounding, and perturbing the loops too would be slow to compile.
        centre, rest = rounding.undisturbed(Groups._integrated)(self, shared)
        value = sum(part.sum() for part in self.terms(shared | self._sites(centre))) + rest
        return jnp.where(rest == -jnp.inf, -jnp.inf, value)

    def _integrated(self, shared: Sites) -> tuple[Array, Array]:
        """Return the groups' centres, and the log ratio of the integral to the density there.

        The centres have shape `(width, groups)`. The log ratio is summed over the groups.
        """
        conditionals = self._conditionals(shared)
        frame = newton.fit(without_gradient(conditionals), self.used.shape)
        logs = _integrals(without_gradient(conditionals), frame, self.level)[0]
        value = attach(logs.sum(), _surrogate, conditionals, (frame, self.level, logs))
        value += (frame.top - conditionals(frame.centre) + frame.log_volume).sum()
        value += jnp.where(self.used, 0, jax.scipy.stats.norm.logpdf(frame.centre)).sum()
        return frame.centre, jnp.where(frame.is_void, -jnp.inf, value)

    def drawn(self, shared: Sites, seed: Array, level: Array) -> tuple[Sites, Array]:
        """Draw the grouped sites once, conditional on the shared sites.

        The second result is the minimum of `NormalApproximation.floats` over the groups.
        """
        conditionals = self._conditionals(shared)
        frame = newton.fit(conditionals, self.used.shape)
        return self._sites(_integrals(conditionals, frame, level, seed)[1]), frame.floats.min()

    def checked(self, rows: Sites, seeds: Array, tolerance: Any, draw_tolerance: Any) -> Check:
        """Try successive rules until they match the finest, at each row of shared sites.

        `tolerance` limits the root mean square error of the total log integral, and
        `draw_tolerance` the largest error for any one group. The finest rule is shifted at random,
        so that across all the groups it can detect even a narrow, distant mode.
        """
        last = rules.finest(len(self.used))

        def fitted(shared: Sites, seed: Array) -> tuple[Any, NormalApproximation, Array]:
            conditionals = self._conditionals(shared)
            frame = newton.fit(conditionals, self.used.shape)
            return conditionals, frame, _integrals(conditionals, frame, np.int32(last + 1), seed)[0]

        conditionals, frames, best = jax.vmap(fitted)(rows, seeds)
        wanted = jnp.array([tolerance, draw_tolerance], best.dtype)
        levels = np.arange(last + 1)

        def compare(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            level, errors = carry
            gaps = jax.vmap(lambda f, at: _integrals(f, at, level)[0])(conditionals, frames) - best
            worst = jnp.where(level < rules.FIRST_TRAPEZOID, jnp.inf, jnp.abs(gaps).max())
            found = jnp.stack([jnp.sqrt((gaps.sum(1) ** 2).mean()), worst])
            return level + 1, errors.at[level].set(jnp.fmin(found, jnp.inf))

        def going(carry: tuple[Array, Array]) -> Array:
            return (carry[0] <= last) & (carry[1].min(0) > wanted).any()

        start = jnp.asarray(self.level), jnp.full((len(levels), 2), jnp.inf, best.dtype)
        errors = loop(going, compare, start)[1]
        # If rounding puts a floor under the error, a finer rule would cost more and gain nothing.
        enough = errors <= jnp.maximum(wanted, 1.5 * errors.min(0))
        level, draw_level = enough.argmax(0).astype(jnp.int32)
        draw_level = jnp.maximum(draw_level, rules.FIRST_TRAPEZOID)
        return Check(jnp.maximum(level, self.level), errors[level, 0], draw_level)

    def _sites(self, z: Array) -> Sites:
        return {block.name: block.taken(z) for block in self.blocks}

    def _conditionals(self, shared: Sites) -> Closure:
        """Return a function from z to each group's unnormalised conditional log density.

        Work that does not depend on z is done once, here, and not in every call.
        """
        like = jax.ShapeDtypeStruct(self.used.shape, jnp.result_type(float))
        terms = Closure.of(lambda z: self.terms(shared | self._sites(z)), like)
        jaxpr, count = terms.code.jaxpr, self.used.shape[1]
        varying = jaxprs.dependents(jaxpr, jaxpr.invars[-1:])
        chosen = [i for i, var in enumerate(jaxpr.outvars) if varying & {*jaxprs.variables([var])}]

        def by_group(z: Array) -> Array:
            parts = terms(z)
            ends = np.cumsum([0, *map(len, parts)])
            owners = jnp.concatenate([self.owners[ends[i] : ends[i + 1]] for i in chosen])
            total = jax.ops.segment_sum(jnp.concatenate([parts[i] for i in chosen]), owners, count)
            total += jnp.where(self.used, 0, jax.scipy.stats.norm.logpdf(z)).sum(0)
            return masked(total < jnp.inf, total)

        return Closure.of(by_group, like).pruned().hoisted()


def _labels(blocks: tuple[Block, ...]) -> dict[str, np.ndarray]:
    """Label each scalar of each grouped site with the index of its group."""
    return {block.name: block.taken(np.indices(extent(blocks))[1]) for block in blocks}


def _weighted_node(
    conditionals: Closure, frame: NormalApproximation, *node: Array
) -> tuple[Array, Array]:
    """Return one node for each group, and its log weight times density, relative to the frame."""
    place, log_weight = rules.node(*node)
    z = frame.at(place)
    return z, conditionals(z) - frame.top + log_weight


def _num_nodes(frame: NormalApproximation, level: Array) -> Array:
    return jnp.asarray(rules.COUNTS)[level] ** len(frame.centre)


def _integrals(
    conditionals: Closure, frame: NormalApproximation, level: Any, seed: Array | None = None
) -> tuple[Array, Array]:
    """Return each group's log integral, and a draw of z if there is a seed.

    The integrals are relative to the frame: they omit `frame.top` and `frame.log_volume`. Without a
    seed the rule is not shifted, and the second result is the frame's centre.
    """
    width, count = frame.centre.shape
    dtype = frame.centre.dtype
    shifts = jnp.full((width, 1), 0.5, dtype)
    if seed is not None:
        shifts = uniform(random_words(seed, 0, (width, count)), dtype)

    def add(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, log_weight = _weighted_node(conditionals, frame, level, index, shifts)
        total, unit, chosen = carry
        # The sum is rescaled by the largest weight so far, because another mode may be far higher
        # than the centre.
        higher = jnp.maximum(unit, log_weight)
        weight = jnp.exp(log_weight - higher)
        total = total * jnp.exp(unit - higher) + weight
        if seed is not None:
            variate = uniform(random_words(seed, index + 1, (count,)), dtype)
            chosen = jnp.where(variate * total <= weight, z, chosen)
        return total, higher, chosen

    start = jnp.zeros(count, dtype), jnp.zeros(count, dtype), frame.centre
    total, unit, chosen = lax.fori_loop(np.int32(0), _num_nodes(frame, level), add, start)
    return unit + jnp.log(total), chosen


def _surrogate(
    conditionals: Closure, moving: Closure, fixed: tuple[NormalApproximation, Array, Array]
) -> Array:
    """Return a scalar with the same gradient as the sum of the log integrals.

    Reverse mode cannot differentiate the loop in `_integrals`, whose length is traced. The gradient
    is the mean of the conditionals' gradients over the nodes, under their normalised weights.
    """
    frame, level, logs = fixed
    constant = without_gradient(conditionals)
    wanted = {i: constant.constants[i] for i, moves in enumerate(moving.constants) if moves}
    shifts = jnp.full((len(frame.centre), 1), 0.5, logs.dtype)

    def add(index: Array, total: dict[int, Array]) -> dict[int, Array]:
        z, log_weight = _weighted_node(constant, frame, level, index, shifts)
        share = jnp.exp(log_weight - logs)
        # Nodes of negligible weight move to the centre, because their gradients may overflow.
        z = jnp.where(share > 1e-12, z, frame.centre)

        def weighted(values: dict[int, Array]) -> Array:
            constants = [values.get(i, x) for i, x in enumerate(constant.constants)]
            return (share * constant.replace(constants=constants)(z)).sum()

        return jax.tree.map(jnp.add, total, jax.grad(weighted)(wanted))

    zeros = jax.tree.map(jnp.zeros_like, wanted)
    gradient = lax.fori_loop(np.int32(0), _num_nodes(frame, level), add, zeros)
    return sum(((conditionals.constants[i] * gradient[i]).sum() for i in wanted), 0 * logs[0])
