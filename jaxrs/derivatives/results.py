"""The derivatives of the log evidence, of a mean over the draws, and of each draw.

With the draws treated as constants, a change in the density gives them the importance weights
f(new) / f(old). The evidence and any mean are differentiated through those weights, which gives
E[∂ log f] and Cov(fn, ∂ log f). A draw of one real number moves so as to keep its quantile, at the
rate -∂F(x) / p(x).

The weights do not account for a jump that moves with the parameters. In one dimension quadrature is
then used instead, and in more the derivative is NaN.

Reference: Figurnov, Mohamed and Mnih, "Implicit Reparameterization Gradients", 2018.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.bits import low_discrepancy_words
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import is_traced, without_gradient
from jaxrs.derivatives import probes, walls
from jaxrs.derivatives.motion import Jumps, MovingPanels, follow, may_move
from jaxrs.derivatives.rule import (
    any_moves,
    attach,
    compiled,
    first_order,
    nan_derivative_where,
    undefined,
)
from jaxrs.domains.real import Real
from jaxrs.domains.space import Space, given_space, is_blank
from jaxrs.quadrature.line import Line
from jaxrs.quadrature.table import Table, tabulate
from jaxrs.runtime.closure import Closure

_KNOTS = 256  # the number of quadrature knots from the proposal, and the most from the draws


def evidence(log_evidence: Array, sampler: Sampler, x: Any) -> Array:
    """Attach its derivative to the log evidence of a run whose draws are `x`."""
    return _attach(log_evidence, _Run.evidence, sampler, x)


def draws(sampler: Sampler, x: Any) -> Any:
    """Attach derivatives to the draws: implicit ones for real scalars, and NaN otherwise."""
    if _is_scalar(Space.of(sampler.target)):
        return _attach(x, _Run.draws, sampler, x)
    return unknown(x, sampler)


def unknown(tree: Any, sampler: Sampler) -> Any:
    """Give every float in `tree` a NaN derivative with respect to the density and its bounds."""

    def mark(leaf: Array) -> Array:
        return undefined(leaf, _live(sampler)) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    return jax.tree.map(mark, tree)


def refused(samples: Any, sampler: Sampler) -> Any:
    """Make differentiating `samples` raise `TypeError` if the domain has an `Integer`.

    An integer has no NaN with which to mark an undefined derivative.
    """

    def refuse(*_: Any) -> None:
        raise TypeError(
            "Integer draws have no derivative. Use result.expect(fn) for a mean over them, or "
            "jax.lax.stop_gradient(result).samples to treat them as constants."
        )

    space = given_space(sampler.target) if is_traced(sampler) else None
    has_integers = space and space.chart.has_integers
    return attach(samples, refuse, _live(sampler)) if has_integers else samples


def mean(fn: Callable[[Any], Any], sampler: Sampler | None, x: Any) -> Any:
    """Compute the mean of `fn` over the valid draws in `x`, with its derivative.

    Without a sampler, the derivative covers only the values that `fn` closes over.
    """
    x = without_gradient(x)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), x)
    # The values that `fn` closes over become data, so that a rule can use them after this trace has
    # ended.
    closure, valid = Closure.of(fn, one), ~is_blank(x)
    means = [
        (jnp.where(valid, rows.T, 0).sum(-1) / valid.sum(dtype=rows.dtype)).T
        for rows in _values(closure, x)
    ]
    zeros = [np.zeros(m.shape, m.dtype) for m in means]
    shifts = zeros if sampler is None else _attach(zeros, _Run.shifts, sampler, x, closure)
    unknown = unless_jumps_move(closure, x)
    pairs = zip(means, shifts, strict=True)
    return closure.code.results.unflatten(m + s + unknown for m, s in pairs)


def unless_jumps_move(fn: Closure, x: Any) -> Any:
    """Return zero, with a NaN derivative for any input that moves a jump of `fn` near the draws."""
    return attach(np.zeros((), jnp.result_type(float)), probes.of_function, fn, x)


def _values(fn: Closure, x: Any) -> list[Array]:
    """Evaluate `fn` at each draw, and return its leaves as floats with the draws on axis 0."""
    rows = jax.tree.leaves(jax.vmap(fn)(x))
    return [leaf.astype(jnp.promote_types(leaf.dtype, jnp.result_type(float))) for leaf in rows]


def _live(sampler: Sampler) -> Any:
    return sampler.target.density, sampler.target.lower, sampler.target.upper


def _is_scalar(space: Space) -> bool:
    return space.chart.dim == 1 and isinstance(space.chart.parts[0], Real)


def _attach(value: Any, rule: Callable[..., Any], sampler: Sampler, x: Any, *more: Any) -> Any:
    """Give `value` the derivative of `rule(run, *more)`, a method of `_Run`.

    With no draws, the derivative is NaN.
    """
    if not len(jax.tree.leaves(x)[0]):
        return unknown(value, sampler)

    def surrogate(live: Any, flags: Any, fixed: Any) -> Any:
        (space, more), (moving, _) = live, flags
        try:
            followed: tuple = ()
            if rule is _Run.draws or (_is_scalar(space) and may_move(space, moving)):
                followed = follow(space, moving, *_tabulated(without_gradient(space), *fixed))
            return _apply(rule, _Run(space, moving, *fixed, *followed), *more)
        except ValueError as error:
            if "callback" not in str(error).lower():
                raise
            raise TypeError(
                "A density that runs on the host, as from_numpy's does, has no derivative. Write "
                "it in JAX, or give it one with jax.custom_jvp."
            ) from error

    if not is_traced(space := Space.of(sampler.target)):
        return value
    return attach(value, surrogate, (space, more), (sampler, x))


@compiled
def _apply(rule: Callable[..., Any], run: "_Run", *more: Any) -> Any:
    """Evaluate a rule, with NaN for the derivatives that it cannot give.

    Those are all derivatives of a failed run, and second derivatives with respect to a bound or to
    anything that moves a jump or a kink.
    """
    # A kink is a jump in the gradient, so it affects a second derivative as a jump affects a first.
    kinks = functools.partial(probes.of_density, order=2)

    def checked(value: Array) -> Array:
        value = first_order(nan_derivative_where(value, ~run.sampler.ok), run.space.chart)
        return first_order(value, run.space, kinks, (run.sampler.target, run.x))

    return jax.tree.map(checked, rule(run, *more))


@compiled
def _tabulated(space: Space, sampler: Sampler, x: Any) -> tuple[Table, Array, Array]:
    """Build a quadrature table with knots at proposals and draws, where the mass should be.

    Returns the table, its anchors (an empty array) and its knots.
    """
    draws, target = jax.tree.leaves(x)[0].ravel(), sampler.target
    words = low_discrepancy_words(jnp.zeros(2, jnp.uint32), sampler.proposal.num_words, _KNOTS)
    proposals = target.confine(sampler.method.propose(words, sampler)[0])[0]
    extremes = jnp.stack([jnp.nanmin(draws), jnp.nanmax(draws)])
    marks = draws[:0], jnp.concatenate([proposals, draws[:_KNOTS], extremes])
    return tabulate(Line(space=space), *marks), *marks


class _Run(NamedTuple):
    """A run that is being differentiated. Its public methods are the surrogates for its results."""

    space: Space
    moving: Space
    sampler: Sampler
    x: Any  # the draws
    table: Any = None  # None unless quadrature may be needed
    jumps: Jumps | None = None  # None if no bound or jump of a real scalar moves

    def evidence(self) -> Array:
        """The surrogate for the log evidence."""
        return self._either(lambda: jnp.log(self._reweighted()[2]), MovingPanels.log_total)

    def shifts(self, fn: Closure) -> list[Array]:
        """The surrogate for the change that the density and its bounds make in `fn`'s means."""

        def by_weights() -> list[Array]:
            growth, gains, total = self._reweighted()

            def shift(rows: Array, *on_bounds: Array) -> Array:
                centre = rows.mean(0)
                found = (growth * (rows - centre).T).sum(-1) / max(len(growth) - 1, 1)
                for gain, values in zip(gains, on_bounds, strict=True):
                    found += (gain.shares * (values - centre).T).sum(-1)
                if len(growth) == 1:  # a single draw gives no estimate of the covariance
                    found = undefined(found, self.space)
                return found.T / total

            return jax.tree.map(shift, _values(fn, self.x), *(_values(fn, g.points) for g in gains))

        def by_quadrature(frame: MovingPanels) -> list[Array]:
            chart = without_gradient(self.space.chart)
            return frame.means(lambda y: _values(fn, chart.values(y[:, None])))

        return self._either(by_weights, by_quadrature)

    def draws(self) -> Any:
        """The surrogate for draws of a real scalar, each of which keeps its quantile."""

        def moved(leaf: Array) -> Array:
            found = self._frame().quantiles(leaf.ravel())
            return first_order(found, self.space).reshape(leaf.shape)

        return jax.tree.map(moved, self.x)

    def _frame(self) -> MovingPanels:
        return MovingPanels.of(self.space, self.moving, self.table, self.jumps)

    def _either(self, by_weights: Callable[[], Any], by_quadrature: Callable[..., Any]) -> Any:
        """Use quadrature if a bound or a jump of a real scalar moves, and the weights otherwise.

        On any other domain, a derivative with respect to something that moves a jump is NaN.
        """
        if not _is_scalar(self.space):
            unknown = probes.of_density(self.space, self.moving, (self.sampler.target, self.x))
            return jax.tree.map(lambda value: value + unknown, by_weights())
        if self.jumps is None:
            return by_weights()
        frame = self._frame()
        if self.jumps.moves is True or any_moves(self.moving.chart):
            return by_quadrature(frame)
        return lax.cond(self.jumps.moves, lambda: by_quadrature(frame), by_weights)

    def _reweighted(self) -> tuple[Array, Any, Array]:
        """Return the changes in the draws' weights, the gains at the bounds, and the total weight.

        The first has shape `(n,)`. Their values are 0, 0 and 1: only their derivatives matter.
        """
        growth = jnp.zeros(len(jax.tree.leaves(self.x)[0]), self.sampler.target.dtype)
        if any_moves(self.moving.density):
            log_f = self.space.over(self.x)
            growth = jnp.expm1(log_f - without_gradient(log_f))
        gains = walls.gains(self.space, self.moving, self.x)
        return growth, gains, 1 + growth.mean() + sum(gain.shares.sum() for gain in gains)
