"""The derivatives of the evidence, of a mean, and of each draw.

With the draws held still, a change in the density reweighs them by f(new) / f(old). The evidence
and any mean are differentiated through those weights, which gives E[∂ log f] and Cov(fn, ∂ log f).
A draw of one real number moves so as to keep its quantile: by -∂F(x) / p(x).

Reference: Figurnov, Mohamed and Mnih, "Implicit Reparameterization Gradients", 2018.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.closure import Closure
from jaxrs.core.method import Sampler
from jaxrs.core.pieces import Piece
from jaxrs.core.pytree import is_traced
from jaxrs.derivatives import quadrature, walls
from jaxrs.derivatives.rule import attach, first_order, held, spoiled, undefined
from jaxrs.domains.real import Real
from jaxrs.domains.space import Space, given_space, is_blank


def evidence(log_evidence: Array, sampler: Sampler, x: Any) -> Array:
    """The log evidence of a run with the draws `x`, made differentiable."""
    return _attach(log_evidence, _evidence, sampler, x)


def draws(sampler: Sampler, x: Any) -> Any:
    """The draws, with their derivative if they are real scalars and with NaN for one if not."""
    if _is_scalar(Space.of(sampler.target)):
        return _attach(x, _draws, sampler, x)
    return unknown(x, sampler)


def unknown(tree: Any, sampler: Sampler) -> Any:
    """Floats that depend on the density in a way that has no rule: their derivative is NaN."""

    def mark(leaf: Array) -> Array:
        return undefined(leaf, _live(sampler)) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    return jax.tree.map(mark, tree)


def refused(samples: Any, sampler: Sampler) -> Any:
    """Integer draws have no NaN to give for a derivative, so to ask for one is an error."""

    def refuse(*_: Any) -> None:
        raise TypeError(
            "Integer draws have no derivative. Use result.expect(fn) for a mean over them, or "
            "jax.lax.stop_gradient(result).samples to hold them still."
        )

    space = given_space(sampler.target) if is_traced(sampler) else None
    return (
        attach(samples, refuse, _live(sampler)) if space and space.chart.has_integers else samples
    )


def mean(fn: Callable[[Any], Any], sampler: Sampler | None, x: Any) -> Any:
    """The mean of `fn` over the draws that are not blank, made differentiable."""
    x = held(x)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), x)
    # What `fn` closes over becomes data, which a rule may use after this trace has ended.
    closure, valid = Closure.of(fn, one), ~is_blank(x)
    means = [
        (jnp.where(valid, rows.T, 0).sum(-1) / valid.sum(dtype=rows.dtype)).T
        for rows in _values(closure, x)
    ]
    zeros = [np.zeros(m.shape, m.dtype) for m in means]
    shifts = zeros if sampler is None else _attach(zeros, _shifts, sampler, x, closure)
    return closure.code.results.unflatten(m + s for m, s in zip(means, shifts, strict=True))


def _values(fn: Closure, x: Any) -> list[Array]:
    rows = jax.tree.leaves(jax.vmap(fn)(x))
    return [leaf.astype(jnp.promote_types(leaf.dtype, jnp.result_type(float))) for leaf in rows]


def _live(sampler: Sampler) -> Any:
    return sampler.target.density, sampler.target.lower, sampler.target.upper


def _is_scalar(space: Space) -> bool:
    return space.chart.dim == 1 and isinstance(space.chart.parts[0], Real)


def _attach(value: Any, rule: Callable[..., Any], sampler: Sampler, x: Any, more: Any = ()) -> Any:
    if not len(jax.tree.leaves(x)[0]):
        return unknown(value, sampler)

    def surrogate(live: Any, moving: Any, fixed: Any) -> Any:
        (space, more), (sampler, x) = live, fixed
        try:
            return _apply(rule, space, moving[0], sampler, x, more)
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


def _apply_rule(
    rule: Callable[..., Any], space: Space, moving: Space, sampler: Sampler, x: Any, more: Any
) -> Any:
    found = rule(space, moving, sampler, x, more)
    return jax.tree.map(lambda v: first_order(spoiled(v, ~sampler.ok), space.chart), found)


_apply = Piece(_apply_rule, whole=True)


def _reweighed(space: Space, moving: Space, sampler: Sampler, x: Any) -> tuple[Array, Any, Array]:
    """How much each draw's weight grows, what the walls gain, and the new total: 0, 0 and 1."""
    growth = jnp.zeros(len(jax.tree.leaves(x)[0]), sampler.target.dtype)
    if any(jax.tree.leaves(moving.density)):
        log_f = space.over(x)
        growth = jnp.expm1(log_f - held(log_f))
    log_total = None
    if _is_scalar(space) and any(jax.tree.leaves(moving.chart)):
        log_total = quadrature.cover(sampler, jax.tree.leaves(x)[0].ravel()).log_total
    gains = walls.gains(space, moving, x, log_total)
    return growth, gains, 1 + growth.mean() + sum(gain.shares.sum() for gain in gains)


def _evidence(space: Space, moving: Space, sampler: Sampler, x: Any, _: Any) -> Array:
    return jnp.log(_reweighed(space, moving, sampler, x)[2])


def _shifts(space: Space, moving: Space, sampler: Sampler, x: Any, fn: Closure) -> list[Array]:
    """How far the new weights move each mean."""
    growth, gains, total = _reweighed(space, moving, sampler, x)
    on_walls, shifts = [_values(fn, gain.points) for gain in gains], []
    for index, rows in enumerate(_values(fn, x)):
        centre = rows.mean(0)
        shift = (growth * (rows - centre).T).sum(-1) / max(len(growth) - 1, 1)
        for gain, found in zip(gains, on_walls, strict=True):
            shift += (gain.shares * (found[index] - centre).T).sum(-1)
        if len(growth) == 1:  # which has no covariance
            shift = undefined(shift, space)
        shifts.append(shift.T / total)
    return shifts


def _draws(space: Space, moving: Space, sampler: Sampler, samples: Any, _: Any) -> Any:
    (leaf,) = jax.tree.leaves(samples)
    x, ends = leaf.ravel(), np.array([0, -1])
    panels = quadrature.cover(sampler, x)
    edges = panels.edges
    beyond = panels.slivers(space)
    for gain in walls.gains(space, moving, samples, panels.log_total):
        beyond = beyond.at[int(gain.inward < 0)].add(gain.shares.sum())
    masses = jnp.concatenate([beyond[:1], panels.masses(space, edges[:-1], edges[1:]), beyond[1:]])
    below, above = jnp.cumsum(masses), jnp.cumsum(masses[::-1])[::-1]

    # Each draw counts from its nearer end, or a far tail would be lost in rounding.
    panel = jnp.clip(jnp.searchsorted(edges, x, "right") - 1, 0, len(edges) - 2)
    low = held(below)[panel] < held(above)[panel + 2]
    x = jnp.clip(x, *edges[ends])
    part = panels.masses(
        space, jnp.where(low, edges[panel], x), jnp.where(low, x, edges[panel + 1])
    )
    tail = (jnp.where(low, below[panel], above[panel + 2]) + part) / below[-1]
    inverse_density = jnp.exp(panels.log_total - quadrature.log_density(held(space), x))
    moved = spoiled(jnp.where(low, -tail, tail) * inverse_density, ~panels.converged)
    return space.chart.join([first_order(moved, space).reshape(leaf.shape)])
