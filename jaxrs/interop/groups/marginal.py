"""Integrate the groups out, draw them given the shared sites, and measure the error of both.

One evaluation of the model gives the log density of every group, so each node of a rule costs one.

To draw a group, shift a trapezoid rule at random, and pick one node by its weight. The result has
the conditional's density, divided by that shifted rule's estimate of its integral. So the draws are
as accurate as the quadrature, and one check covers both.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.compiler import jaxprs
from jaxrs.core.bits import random_words, uniform
from jaxrs.core.pytree import Pytree, loop, static, without_gradient
from jaxrs.derivatives.rule import attach
from jaxrs.interop.groups import newton, rules
from jaxrs.interop.groups.newton import Frame
from jaxrs.interop.groups.structure import MANY, NONE, Block, Reader, extent
from jaxrs.interop.models.joint import Sites
from jaxrs.runtime.closure import Closure
from jaxrs.search import rounding


class Check(NamedTuple):
    """What a comparison with the finest rule showed."""

    level: Any  # the lowest, from the one in use up, that integrates well enough
    error: Any  # of that level, in the log density of the shared sites: a root mean square
    draw_level: Any  # the lowest that draws well enough


class Groups(Pytree):
    """A model's log density as a sum over groups."""

    terms: Closure  # from all the sites to a list of vectors
    owners: Array  # the group that each entry of those reads, or `NONE` or `MANY`
    used: Any  # (width, groups); the rest of z is padding, which is standard normal
    level: Any  # of the rule
    blocks: tuple[Block, ...] = static()

    @classmethod
    def of(cls, reader: Reader, blocks: tuple[Block, ...], level: int) -> "Groups":
        used, kept = np.zeros(extent(blocks), bool), {s.name: s.kept for s in reader.sites}
        for block in blocks:
            places = block.taken(np.arange(used.size).reshape(used.shape))
            used.flat[places if kept[block.name] is None else places[kept[block.name]]] = True
        owners = reader.read(_labels(blocks))
        return cls(
            terms=reader.terms, owners=owners, used=used, level=np.int32(level), blocks=blocks
        )

    def are_tied(self, reader: Reader, pairs: tuple[Sites, Sites]) -> Array:
        """Whether, between these points, some term reads a group that is not its own."""
        seen = reader.read(_labels(self.blocks), pairs=pairs)
        return ((self.owners == MANY) | ((seen != NONE) & (seen != self.owners))).any()

    def log_density(self, shared: Sites) -> Array:
        """That of the shared sites: -inf where a conditional is too narrow for floats."""
        # One evaluation shows what rounding does. The loops would only compile slowly.
        centre, rest = rounding.undisturbed(Groups._integrated)(self, shared)
        value = sum(part.sum() for part in self.terms(shared | self._sites(centre))) + rest
        return jnp.where(rest == -jnp.inf, -jnp.inf, value)

    def _integrated(self, shared: Sites) -> tuple[Array, Array]:
        """The centre of each group, and the log of the integral over the density there."""
        conditionals = self._conditionals(shared)
        frame = newton.fit(without_gradient(conditionals), self.used.shape)
        logs = _integrals(without_gradient(conditionals), frame, self.level)[0]
        value = attach(logs.sum(), _surrogate, conditionals, (frame, self.level, logs))
        value += (frame.top - conditionals(frame.centre) + frame.log_volume).sum()
        value += jnp.where(self.used, 0, jax.scipy.stats.norm.logpdf(frame.centre)).sum()
        return frame.centre, jnp.where(frame.is_void, -jnp.inf, value)

    def drawn(self, shared: Sites, seed: Array, level: Array) -> tuple[Sites, Array]:
        """One draw of the grouped sites, and the fewest floats in any standard deviation."""
        conditionals = self._conditionals(shared)
        frame = newton.fit(conditionals, self.used.shape)
        return self._sites(_integrals(conditionals, frame, level, seed)[1]), frame.floats.min()

    def checked(self, rows: Sites, seeds: Array, tolerance: Any, draw_tolerance: Any) -> Check:
        """Go up through the rules until they match the finest, at these values of the shared sites.

        The finest is shifted at random, so over all groups it sees even a narrow, distant peak.
        """
        last = rules.finest(len(self.used))

        def fitted(shared: Sites, seed: Array) -> tuple[Any, Frame, Array]:
            conditionals = self._conditionals(shared)
            frame = newton.fit(conditionals, self.used.shape)
            return conditionals, frame, _integrals(conditionals, frame, np.int32(last + 1), seed)[0]

        conditionals, frames, best = jax.vmap(fitted)(rows, seeds)
        wanted, levels = jnp.array([tolerance, draw_tolerance], best.dtype), np.arange(last + 1)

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
        # Where rounding sets a floor, a finer rule would cost more and gain nothing.
        enough = errors <= jnp.maximum(wanted, 1.5 * errors.min(0))
        level, draw_level = enough.argmax(0).astype(jnp.int32)
        draw_level = jnp.maximum(draw_level, rules.FIRST_TRAPEZOID)
        return Check(jnp.maximum(level, self.level), errors[level, 0], draw_level)

    def _sites(self, z: Array) -> Sites:
        return {block.name: block.taken(z) for block in self.blocks}

    def _conditionals(self, shared: Sites) -> Closure:
        """From z to each group's log density, with all work that needs no z done already."""
        like = jax.ShapeDtypeStruct(self.used.shape, jnp.result_type(float))
        terms = Closure.of(lambda z: self.terms(shared | self._sites(z)), like)
        jaxpr, count = terms.code.jaxpr, self.used.shape[1]
        varying = jaxprs.dependents(jaxpr, jaxpr.invars[-1:])
        chosen = [i for i, var in enumerate(jaxpr.outvars) if varying & {*jaxprs.variables([var])}]
        ends = np.cumsum([0] + [jaxprs.shape_of(var.aval).size for var in jaxpr.outvars])

        def by_group(z: Array) -> Array:
            parts = terms(z)
            owners = jnp.concatenate([self.owners[ends[i] : ends[i + 1]] for i in chosen])
            total = jax.ops.segment_sum(jnp.concatenate([parts[i] for i in chosen]), owners, count)
            total += jnp.where(self.used, 0, jax.scipy.stats.norm.logpdf(z)).sum(0)
            return jnp.where(total < jnp.inf, total, -jnp.inf)

        return Closure.of(by_group, like).pruned().hoisted()


def _labels(blocks: tuple[Block, ...]) -> dict[str, np.ndarray]:
    return {block.name: block.taken(np.indices(extent(blocks))[1]) for block in blocks}


def _weighed(conditionals: Closure, frame: Frame, *node: Array) -> tuple[Array, Array]:
    """One node of each group, and its log weight in the units of the frame."""
    place, log_weight = rules.node(*node)
    z = frame.at(place)
    return z, conditionals(z) - frame.top + log_weight


def _num_nodes(frame: Frame, level: Array) -> Array:
    return jnp.asarray(rules.COUNTS)[level] ** len(frame.centre)


def _integrals(
    conditionals: Closure, frame: Frame, level: Any, seed: Array | None = None
) -> tuple[Array, Array]:
    """Each group's log integral in the units of its frame, and with a seed, a draw of z."""
    (width, count), dtype = frame.centre.shape, frame.centre.dtype
    shifts = jnp.full((width, 1), 0.5, dtype)
    if seed is not None:
        shifts = uniform(random_words(seed, 0, (width, count)), dtype)

    def add(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, log_weight = _weighed(conditionals, frame, level, index, shifts)
        total, unit, chosen = carry
        # The unit follows the largest weight, since another peak may stand far above the centre.
        higher = jnp.maximum(unit, log_weight)
        weight = jnp.exp(log_weight - higher)
        total = total * jnp.exp(unit - higher) + weight
        if seed is not None:
            lot = uniform(random_words(seed, index + 1, (count,)), dtype)
            chosen = jnp.where(lot * total <= weight, z, chosen)
        return total, higher, chosen

    start = jnp.zeros(count, dtype), jnp.zeros(count, dtype), frame.centre
    total, unit, chosen = lax.fori_loop(np.int32(0), _num_nodes(frame, level), add, start)
    return unit + jnp.log(total), chosen


def _surrogate(conditionals: Closure, moving: Closure, fixed: tuple[Frame, Array, Array]) -> Array:
    """It has the gradient of the log integrals, which reverse mode cannot take through their loop.

    That is the mean gradient of the conditionals, over the nodes and by their weights.
    """
    (frame, level, logs), still = fixed, without_gradient(conditionals)
    wanted = [i for i, moves in enumerate(moving.constants) if moves]
    shifts = jnp.full((len(frame.centre), 1), 0.5, logs.dtype)

    def add(index: Array, total: list[Array]) -> list[Array]:
        z, log_weight = _weighed(still, frame, level, index, shifts)
        share = jnp.exp(log_weight - logs)
        z = jnp.where(share > 1e-12, z, frame.centre)  # further out, a gradient may overflow

        def weighted(values: list[Array]) -> Array:
            constants = dict(enumerate(still.constants)) | dict(zip(wanted, values, strict=True))
            return (share * still.replace(constants=list(constants.values()))(z)).sum()

        return jax.tree.map(
            jnp.add, total, jax.grad(weighted)([still.constants[i] for i in wanted])
        )

    zeros = [jnp.zeros_like(still.constants[i]) for i in wanted]
    gradient = lax.fori_loop(np.int32(0), _num_nodes(frame, level), add, zeros)
    pairs = zip(wanted, gradient, strict=True)
    return sum(((conditionals.constants[i] * part).sum() for i, part in pairs), 0 * logs[0])
