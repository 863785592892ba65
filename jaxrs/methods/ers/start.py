"""The first proposal of ERS: a warp that suits the tails, and a Gaussian or a map on every mode."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.compiler.marks import on_need, seldom
from jaxrs.core.arrays import fold_rows
from jaxrs.core.excess import RatioTail
from jaxrs.core.pytree import select
from jaxrs.methods.ers import flow_plan
from jaxrs.methods.ers import plan as limits
from jaxrs.methods.ers.autoregressive_fit import framed
from jaxrs.methods.ers.cache import Cache
from jaxrs.methods.ers.em import drop_idle_shear
from jaxrs.methods.ers.explore import widened
from jaxrs.methods.ers.modes import LIGHTEST, frame_tails, no_gaussians
from jaxrs.methods.ers.plan import Plan
from jaxrs.methods.ers.proposal import Kind, Warped
from jaxrs.methods.ers.refine import keep_in_range
from jaxrs.methods.ers.state import FlowState, Phase, State, Turns, Worst
from jaxrs.proposals.mixture import Gaussians, Mixture
from jaxrs.proposals.transport import Transport
from jaxrs.proposals.warp import Warp
from jaxrs.search.survey import Survey
from jaxrs.search.valleys import on_main_slope

_HEAVY = 3.0  # nats; 2 (dim - 1) modes, each this near the heaviest, go to the mixture first


def first_state(found: Survey, plan: Plan, draws: Any) -> tuple[Warped, State, Array]:
    """The first proposal, the state that goes with it, and the evaluations spent."""
    target, zero = found.target, jnp.zeros((), found.target.dtype)
    horizon = zero + limits.horizon(draws)
    proposal, cache, cost = _first_proposal(found, plan, horizon <= limits.SHORT_RUN)
    state = State(
        phase=jnp.int32(Phase.TRYING),
        cache=cache,
        checked_bound=zero + jnp.inf,
        rounds=jnp.int32(0),
        stalls=zero,
        horizon=horizon,
        brinks=found.tails.brinks,
        candidate=proposal.mixture and proposal.mixture.gaussians,
    )
    if proposal.transport is None:
        return proposal, state, cost
    flow = FlowState(
        tail=RatioTail.empty(zero + jnp.nan),
        log_volume=jnp.full(plan.witnesses, -jnp.inf, target.dtype),
        stale=jnp.asarray(True),
        effective=zero,
        polished=jnp.int32(0),
        best_progress=zero - jnp.inf,
        most_evidence=zero - jnp.inf,
        worst=Worst(y=jnp.zeros_like(target.lower), rise=zero + jnp.nan),
        draws=zero + draws,
        max_evals=zero + target.max_evals,
        eval_cost=zero + target.eval_cost,
    )
    warp = _walled_warp(found, proposal.warp)
    whole = target.integers & ~warp.heavy[:, 0]
    # It is framed when its turn comes.
    waiting = _blank(framed, cache.y, cache.log_f, target.interior(), whole).replace(whole=whole)
    turns = Turns(first=proposal.kind, log_rate=zero + jnp.inf, warp=warp)
    return proposal.replace(autoregressive=waiting), state.replace(flow=flow, turns=turns), cost


def _first_proposal(found: Survey, plan: Plan, short_run: Array) -> tuple[Warped, Cache, Array]:
    """The proposal, the survey's points, and the evaluations spent."""
    modes, dim, cost = found.modes, plan.dim, jnp.int32(0)
    log_shares, flowing = modes.log_mass - modes.log_mass[0], jnp.asarray(dim > flow_plan.MOST_DIMS)
    if dim >= flow_plan.FEWEST_DIMS:
        # One map follows a whole hill, and more on its slopes would only get in its way.
        spare, cost = on_main_slope(found.target, modes[: flow_plan.MAPS])
        spare |= ~(log_shares[: flow_plan.MAPS] > math.log(flow_plan.LIGHTEST_MODE))
        map_shares, mapped = lax.top_k(
            jnp.where(spare, -jnp.inf, log_shares[: flow_plan.MAPS]), len(spare)
        )
        few = ((map_shares > -_HEAVY).sum() < 2 * (dim - 1)) & (modes.live.sum() <= flow_plan.MAPS)
        flowing |= few & ~found.has_poles
    warp = _first_warp(found, flowing)
    box, peaks, log_slopes, cache = _warp_survey(found, warp, plan)
    slopes = jnp.exp(log_slopes).T
    factors, proposal = modes.factors * slopes[..., None], Warped(warp=warp)

    if dim >= flow_plan.FEWEST_DIMS:
        centres, whiten = peaks.T[mapped], (modes.whiten / slopes[:, None])[mapped]
        transport = Transport.of(centres, factors[mapped], whiten, map_shares, box)
        kind = jnp.where(flowing, np.int32(Kind.TRANSPORT), np.int32(Kind.MIXTURE))
        proposal = proposal.replace(transport=transport, kind=kind)
    if dim <= flow_plan.MOST_DIMS:
        gaussians = _on_modes(plan, peaks.T, factors, log_shares, short_run)
        if proposal.transport is None:
            gaussians = usable(gaussians, *box)
        else:
            gaussians = on_need(~flowing, usable, gaussians, *box)
        # The first round fills in the tables.
        mixture = _blank(Mixture.of, gaussians, *box)
        proposal = proposal.replace(
            mixture=mixture.replace(gaussians=gaussians, lower=box[0], upper=box[1])
        )
    return proposal, cache, cost


def _blank(function: Callable[..., Any], *args: Any) -> Any:
    """Zeros in the shape of its result."""
    return jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *args)
    )


def _walled_warp(found: Survey, first: Warp) -> Warp:
    """For a proposal that can stop at a wall. A logit would only bend its ridges and its cells."""
    target, tails = found.target, found.tails
    plain = target.integers | (jnp.isfinite(target.upper - target.lower) & ~tails.pole)
    return first.replace(
        from_lower=first.from_lower & ~plain[:, None],
        from_upper=first.from_upper & ~plain[:, None],
        heavy=first.heavy | (plain & tails.heavy)[:, None],
    )


def _first_warp(found: Survey, flowing: Any) -> Warp:
    modes, tails, target = found.modes, found.tails, found.target
    # A few more Gaussians cover exponential tails in one or two dimensions, but not in many.
    heavy, logged = tails.heavy | (tails.slow & (target.dim > 2) & ~flowing), tails.pole
    if target.dim >= flow_plan.FEWEST_DIMS:  # a flow cannot be truncated
        clearance = jnp.minimum(modes.peaks - target.lower, target.upper - modes.peaks)
        logged |= flowing & (clearance < flow_plan.NEAR_BOUND * modes.reach).any(0)
    joint = tails.joint & (tails.joint & heavy).any()
    scale = 2 * jnp.abs(modes.factors[0]).max(1)
    return Warp.for_target(target, logged, heavy, joint, modes.peaks[0], scale)


def _on_modes(
    plan: Plan, peaks: Array, factors: Array, log_shares: Array, short_run: Array
) -> Gaussians:
    def fitted(rows: Array, empty: Array) -> Array:
        return jnp.concatenate([rows, empty[len(rows) :]])[: plan.capacity]

    gaussians = no_gaussians(plan.capacity, plan.dim, plan.min_tail_share, peaks[0])
    gaussians = gaussians.replace(
        mean=fitted(peaks, gaussians.mean),
        factor=fitted(factors, gaussians.factor),
        count=jnp.clip((log_shares > -jnp.inf).sum(dtype=jnp.int32), 1, plan.slots),
    )
    gaussians = gaussians.weighted(
        fitted(jnp.fmax(jnp.exp(log_shares), LIGHTEST), gaussians.weights)
    )
    # Too wide a proposal is seldom so bad that a few draws would repay a fit.
    return select(short_run, widened(gaussians).replace(weights=gaussians.weights), gaussians)


def usable(gaussians: Gaussians, lower: Array, upper: Array) -> Gaussians:
    return frame_tails(tidied(gaussians, lower, upper), lower, upper)


def tidied(gaussians: Gaussians, lower: Array, upper: Array) -> Gaussians:
    """Make components that were measured at peaks fit to draw from."""
    return keep_in_range(drop_idle_shear(gaussians, 1e3, lower, upper), lower, upper)


def _warp_survey(found: Survey, warp: Warp, plan: Plan) -> tuple[Any, Array, Array, Cache]:
    """The box, the peaks and their log slopes, and a cache of every point, all warped."""
    modes, scanned = found.modes, len(found.log_f)
    x = jnp.concatenate([found.points, modes.peaks.T, found.tails.points], 1)
    heights = jnp.where(modes.live, modes.log_f, -jnp.inf)
    raw = jnp.concatenate([found.log_f, heights, found.tails.raw])
    plain = (x, jnp.zeros_like(x)), found.target.interior()
    (y, log_slopes), box = seldom(warp.bends, lambda w, x: (w.forward(x), w.box()), plain, warp, x)
    log_f = jnp.where(jnp.isfinite(raw), raw - fold_rows(jnp.add, log_slopes), -jnp.inf)
    size = plan.landmarks + -(-(len(raw) - scanned) // 64) * 64
    # The scan waits in the slots that the last batches will take.
    cache = Cache.empty(len(x), size, x.dtype)
    cache = cache.write(plan.witnesses - scanned, y[:, :scanned], log_f[:scanned])
    cache = cache.write(plan.landmarks, y[:, scanned:], log_f[scanned:])
    peaks = slice(scanned, scanned + len(heights))
    return box, y[:, peaks], log_slopes[:, peaks], cache
