"""The first proposal of ERS: a bijector that suits the tails, and a component on every mode."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.excess import RatioTail
from jaxrs.core.method import Method, Sampler
from jaxrs.core.status import Status
from jaxrs.methods.ers import flow_fit, gaussian_fit, student_fit
from jaxrs.methods.ers.config import Config
from jaxrs.methods.ers.proposal import Proposal, Transformed
from jaxrs.methods.ers.state import RATIO_PEAKS, State
from jaxrs.proposals.bijector import Bijector
from jaxrs.runtime.phases import phase
from jaxrs.search.findings import Findings


@phase
def first_sampler(
    method: Method, found: Findings, draws: Array, eval_cost: Array, config: Config
) -> Sampler:
    target, modes = found.target, found.modes
    bijector, box = _bijector(found, config)
    y, log_jacobians = bijector.forward(target.confine(modes.peaks.T))
    peaks = (
        y.T,
        modes.factors * jnp.exp(log_jacobians).T[..., None],
        modes.log_mass - modes.log_mass[0],
    )
    if config.gaussians:
        family = gaussian_fit.on_modes(*peaks, box, draws, config)
    else:
        family = student_fit.on_modes(*peaks, box, config)  # type: ignore[assignment]
    first = Transformed(bijector=bijector, family=family)
    proposal = Proposal(first=first, num_words=family.num_words)
    if config.flow:
        flow = _unfitted_flow(found, config)
        proposal = proposal.replace(flow=flow, use_flow=jnp.zeros((), bool))

    given = {"draws": draws, "max_evals": target.max_evals, "eval_cost": eval_cost}
    state = State.at_first(target, proposal, config, overflow_at=found.tails.overflow_at, **given)
    state = _with_test_points(state, found, config) if config.gaussians else state
    sampler = found.charge(method.new_sampler(target, proposal, np.inf, state, ready=False))
    sampler = sampler.replace(
        tail=None if config.gaussians else RatioTail.empty(state.log_evidence)
    )
    return as_quick(sampler) if config.quick else sampler


@phase
def as_quick(sampler: Sampler) -> Sampler:
    """The quick effort looks too little to be sure of what is wrong with a density."""
    plain = (sampler.status <= int(Status.MAX_EVALS)) | (sampler.status == int(Status.NO_MASS))
    return sampler.replace(status=jnp.where(plain, sampler.status, int(Status.NEEDS_EFFORT)))


def _plain_bijector(found: Findings, logged: Array, heavy: Array, joint: bool) -> Bijector:
    tails, main = found.tails, found.modes[0]
    shared = tails.joint & (tails.joint & heavy).any() if joint else None
    scale = 2 * jnp.abs(main.factors).max(1)
    return Bijector.for_target(found.target, tails.limits, logged, heavy, shared, main.peaks, scale)


def _bijector(found: Findings, config: Config) -> tuple[Bijector, tuple[Array, Array]]:
    """For the first family, with the range of y.

    Students cannot be truncated, so a coordinate with a bound near is taken to its log or logit. If
    the density ends at a wall, that would stretch out a long tail and bend any ridge that runs into
    it. So there the log is counted from some way behind the wall, and what falls outside is lost.
    """
    target, tails, modes = found.target, found.tails, found.modes
    if config.gaussians:
        bijector = _plain_bijector(found, tails.pole, tails.heavy, True)
        return bijector, bijector.box()
    gaps = jnp.minimum(modes.peaks - target.lower, target.upper - modes.peaks)
    logged = tails.pole | (gaps < config.near_bound * modes.reach).any(0)
    bijector = _plain_bijector(found, logged, tails.heavy, not config.quick)
    # If the density is high straight across to the wall, no ridge need bend on the way.
    walls = jnp.isfinite(tails.wall_heights)
    multiples = jnp.clip(-tails.wall_heights, *config.setback)
    setback = jnp.where(walls, multiples * gaps[0], 0)[..., None]
    bijector = bijector.replace(
        lower=bijector.lower - setback[0], upper=bijector.upper + setback[1]
    )
    return bijector, bijector.box(exact=walls)


def _unfitted_flow(found: Findings, config: Config) -> Transformed:
    """The flow can stop at a wall. A logit would only bend its ridges and its integers' cells."""
    target, tails = found.target, found.tails
    gaps = jnp.minimum(found.modes.peaks - target.lower, target.upper - found.modes.peaks)
    plain = target.integers | (jnp.isfinite(target.upper - target.lower) & ~tails.pole)
    logged = (tails.pole | (gaps < config.near_bound * found.modes.reach).any(0)) & ~plain
    bijector = _plain_bijector(found, logged, tails.heavy, True)
    whole = target.integers & ~bijector.heavy[:, 0]
    shapes = jax.eval_shape(flow_fit.on_moments, gaps.T, gaps[:, 0], target.interior(), whole)
    flow = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    return Transformed(bijector=bijector, family=flow.replace(whole=whole))


def _with_test_points(state: State, found: Findings, config: Config) -> State:
    """The modes and the tails' probes stay for good. The scan waits where the last batches go."""
    modes, tails, cache = found.modes, found.tails, state.cache
    unused = jnp.full(RATIO_PEAKS, -jnp.inf, cache.x.dtype)
    x = jnp.hstack([found.points, cache.x[:, :RATIO_PEAKS], modes.peaks.T, tails.points])
    log_f = jnp.hstack(
        [found.log_f, unused, jnp.where(modes.live, modes.log_f, -jnp.inf), tails.raw]
    )
    inside = ((x >= tails.limits[0, :, None]) & (x <= tails.limits[1, :, None])).all(0)
    log_f, first = jnp.where(inside & jnp.isfinite(log_f), log_f, -jnp.inf), -len(found.log_f)
    x, log_f = (
        lax.dynamic_update_slice_in_dim(store, new, config.cached + first, -1)
        for store, new in ((cache.x, found.target.confine(x)), (cache.log_f, log_f))
    )
    return state.replace(cache=cache.replace(x=x, log_f=log_f))
