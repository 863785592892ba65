"""The derivatives of the log evidence, of a mean over the draws, and of each draw.

With the draws treated as constants, a change in the density gives them the importance weights
f(new) / f(old). The evidence and any mean are differentiated through those weights, which gives
E[∂ log f] and Cov(fn, ∂ log f). A draw of one real number moves so as to keep its quantile, at the
rate -∂F(x) / p(x).

The weights do not account for a jump that moves with the parameters. In one dimension quadrature is
then used instead, and in more the derivative is NaN.

Reference: Figurnov, Mohamed and Mnih, "Implicit Reparameterization Gradients", 2018.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.bits import low_discrepancy_words
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import is_traced, without_gradient
from jaxrs.derivatives import probes, walls
from jaxrs.derivatives.motion import Layout, MovingPanels, may_move
from jaxrs.derivatives.rule import attach, compiled, first_order, nan_derivative_where, undefined
from jaxrs.domains.real import Real
from jaxrs.domains.space import Space, given_space, is_blank
from jaxrs.quadrature.line import Line
from jaxrs.quadrature.table import Table, tabulate
from jaxrs.runtime.closure import Closure

_KNOTS = 256  # the number of quadrature knots from the proposal, and the most from the draws


def evidence(log_evidence: Array, sampler: Sampler, x: Any) -> Array:
    """Attach its derivative to the log evidence of a run whose draws are `x`."""
    return _attach(log_evidence, _evidence, sampler, x)


def draws(sampler: Sampler, x: Any) -> Any:
    """Attach derivatives to the draws: implicit ones for real scalars, and NaN otherwise."""
    if _is_scalar(Space.of(sampler.target)):
        return _attach(x, _draws, sampler, x)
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
    return (
        attach(samples, refuse, _live(sampler)) if space and space.chart.has_integers else samples
    )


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
    shifts = zeros if sampler is None else _attach(zeros, _shifts, sampler, x, closure)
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


def _attach(value: Any, rule: Callable[..., Any], sampler: Sampler, x: Any, more: Any = ()) -> Any:
    """Give `value` the derivative of `rule(space, moving, sampler, x, layout, more)`.

    `layout` is None unless quadrature may be needed. With no draws, the derivative is NaN.
    """
    if not len(jax.tree.leaves(x)[0]):
        return unknown(value, sampler)

    def surrogate(live: Any, moving: Any, fixed: Any) -> Any:
        (space, more), (sampler, x) = live, fixed
        try:
            layout = None
            if rule is _draws or (_is_scalar(space) and may_move(space, moving[0])):
                layout = Layout.of(
                    space, moving[0], *_tabulated(without_gradient(space), sampler, x)
                )
            return _apply(rule, space, moving[0], sampler, x, layout, more)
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
def _apply(
    rule: Callable[..., Any], space: Space, moving: Space, sampler: Sampler, x: Any, *more: Any
) -> Any:
    """Evaluate a rule, with NaN for the derivatives that it cannot give.

    Those are all derivatives of a failed run, and second derivatives with respect to a bound or to
    anything that moves a jump or a kink.
    """

    def checked(value: Array) -> Array:
        value = first_order(nan_derivative_where(value, ~sampler.ok), space.chart)
        return first_order(
            value, (space, without_gradient((sampler.target, x))), _unless_kinks_move
        )

    return jax.tree.map(checked, rule(space, moving, sampler, x, *more))


def _unless_kinks_move(live: Any) -> Any:
    """Return 1, with a NaN derivative for any input that moves a jump or a kink.

    A kink is a jump in the gradient, so it affects a second derivative as a jump affects a first.
    """

    def surrogate(space: Space, moving: Space, run: Any) -> Array:
        return probes.of_density(space, moving, run[0], run[1], order=2)

    return attach(np.ones((), jnp.result_type(float)), surrogate, *live)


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


def _either(
    by_weights: Callable[[], Any],
    by_quadrature: Callable[[MovingPanels], Any],
    space: Space,
    moving: Space,
    sampler: Sampler,
    x: Any,
    layout: Layout | None,
) -> Any:
    """Use quadrature if a bound or a jump of a real scalar moves, and the weights otherwise.

    On any other domain, a derivative with respect to something that moves a jump is NaN.
    """
    if not _is_scalar(space):
        unknown = probes.of_density(space, moving, sampler.target, x)
        return jax.tree.map(lambda value: value + unknown, by_weights())
    if layout is None or layout.moves is False:
        return by_weights()
    frame = MovingPanels.of(space, moving, layout)
    if layout.moves is True or any(jax.tree.leaves(moving.chart)):
        return by_quadrature(frame)
    return lax.cond(layout.moves, lambda: by_quadrature(frame), by_weights)


def _reweighted(space: Space, moving: Space, sampler: Sampler, x: Any) -> tuple[Array, Any, Array]:
    """Return the changes in the draws' weights, the gains at the bounds, and the total weight.

    The first has shape `(n,)`. Their values are 0, 0 and 1: only their derivatives matter.
    """
    growth = jnp.zeros(len(jax.tree.leaves(x)[0]), sampler.target.dtype)
    if any(jax.tree.leaves(moving.density)):
        log_f = space.over(x)
        growth = jnp.expm1(log_f - without_gradient(log_f))
    gains = walls.gains(space, moving, x)
    return growth, gains, 1 + growth.mean() + sum(gain.shares.sum() for gain in gains)


def _evidence(space: Space, moving: Space, sampler: Sampler, x: Any, layout: Any, _: Any) -> Array:
    """The surrogate for the log evidence."""

    def by_weights() -> Array:
        return jnp.log(_reweighted(space, moving, sampler, x)[2])

    return _either(by_weights, MovingPanels.log_total, space, moving, sampler, x, layout)


def _shifts(
    space: Space, moving: Space, sampler: Sampler, x: Any, layout: Any, fn: Closure
) -> list[Array]:
    """The surrogate for the change that the density and its bounds make in each mean of `fn`."""

    def by_weights() -> list[Array]:
        growth, gains, total = _reweighted(space, moving, sampler, x)
        on_bounds, shifts = [_values(fn, gain.points) for gain in gains], []
        for index, rows in enumerate(_values(fn, x)):
            centre = rows.mean(0)
            shift = (growth * (rows - centre).T).sum(-1) / max(len(growth) - 1, 1)
            for gain, found in zip(gains, on_bounds, strict=True):
                shift += (gain.shares * (found[index] - centre).T).sum(-1)
            if len(growth) == 1:  # a single draw gives no estimate of the covariance
                shift = undefined(shift, space)
            shifts.append(shift.T / total)
        return shifts

    def by_quadrature(frame: MovingPanels) -> list[Array]:
        return frame.means(lambda y: _values(fn, without_gradient(space.chart).values(y[:, None])))

    return _either(by_weights, by_quadrature, space, moving, sampler, x, layout)


def _draws(
    space: Space, moving: Space, sampler: Sampler, samples: Any, layout: Layout, _: Any
) -> Any:
    """The surrogate for draws of a real scalar, each of which keeps its quantile."""
    (leaf,) = jax.tree.leaves(samples)
    moved = MovingPanels.of(space, moving, layout).quantiles(leaf.ravel())
    return space.chart.join([first_order(moved, space).reshape(leaf.shape)])
