"""The first proposal of ERS: a bijector that suits the tails, and a component on every mode."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import masked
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
    """Build the sampler from the results of the mode search, with an infinite bound.

    `draws` is the number of draws requested, which is negative in `fit`.
    """
    target, modes = found.target, found.modes
    bijector, box = _first_bijector(found, config)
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
    """Replace any failure other than `MAX_EVALS` and `NO_MASS` with `NEEDS_EFFORT`.

    The quick effort examines a density too little to diagnose it reliably.
    """
    keep = (sampler.status <= int(Status.MAX_EVALS)) | (sampler.status == int(Status.NO_MASS))
    return sampler.replace(status=jnp.where(keep, sampler.status, int(Status.NEEDS_EFFORT)))


def _make_bijector(found: Findings, logged: Array) -> Bijector:
    """Build a bijector that is centred on the main mode and scaled to its width.

    `logged`, `(dim,)`, flags the coordinates that get a log or logit. Those with a heavy tail get
    an asinh, of their joint radius if they share that tail.
    """
    tails, main = found.tails, found.modes[0]
    heavy, shared = tails.heavy, tails.joint & (tails.joint & tails.heavy).any()
    scale = 2 * jnp.abs(main.factors).max(1)
    return Bijector.for_target(found.target, tails.limits, logged, heavy, shared, main.peaks, scale)


def _near_bounds(found: Findings, config: Config) -> tuple[Array, Array]:
    """Flag the coordinates that have a pole at a bound or a mode near one, `(dim,)`.

    Also returns each mode's distance to the nearer bound, `(slots, dim)`.
    """
    target, modes = found.target, found.modes
    gaps = jnp.minimum(modes.peaks - target.lower, target.upper - modes.peaks)
    return found.tails.pole | (gaps < config.near_bound * modes.reach).any(0), gaps


def _first_bijector(found: Findings, config: Config) -> tuple[Bijector, tuple[Array, Array]]:
    """Return the bijector for the first family, and the lower and upper bounds of y.

    Student t components cannot be truncated, so a coordinate with a bound near a mode is mapped to
    its log or logit. If the density does not vanish at the bound, that map would create a long tail
    and bend any ridge that meets the bound. So the origin of the log is then moved outside the
    domain, and draws that fall beyond the bound are rejected.
    """
    tails = found.tails
    if config.gaussians:
        bijector = _make_bijector(found, tails.pole)
        return bijector, bijector.box()
    logged, gaps = _near_bounds(found, config)
    bijector = _make_bijector(found, logged)
    # The origin moves least if the density stays high all the way from the mode to the bound, since
    # no ridge then needs to bend.
    nonzero_at_bound = jnp.isfinite(tails.wall_heights)
    multiples = jnp.clip(-tails.wall_heights, *config.setback)
    setback = jnp.where(nonzero_at_bound, multiples * gaps[0], 0)[..., None]
    bijector = bijector.replace(
        lower=bijector.lower - setback[0], upper=bijector.upper + setback[1]
    )
    return bijector, bijector.box(exact=nonzero_at_bound)


def _unfitted_flow(found: Findings, config: Config) -> Transformed:
    """Return the flow's bijector with a placeholder flow, which `flow_fit.take_over` replaces.

    The flow can be truncated at the bounds. So integers get no log or logit, and nor do coordinates
    with two finite bounds and no pole: it would only distort ridges and the integers' unit cells.
    """
    target, tails = found.target, found.tails
    logged, gaps = _near_bounds(found, config)
    no_log = target.integers | (jnp.isfinite(target.upper - target.lower) & ~tails.pole)
    bijector = _make_bijector(found, logged & ~no_log)
    whole = target.integers & ~bijector.heavy[:, 0]
    shapes = jax.eval_shape(flow_fit.on_moments, gaps.T, gaps[:, 0], target.interior(), whole)
    flow = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    return Transformed(bijector=bijector, family=flow.replace(whole=whole))


def _with_test_points(state: State, found: Findings, config: Config) -> State:
    """Put the points that the search evaluated into the cache, to test the bound.

    The modes and the tail probes stay there permanently. The points of the search's first scan go
    in the slots of the last batches, until those overwrite them.
    """
    modes, tails, cache = found.modes, found.tails, state.cache
    unused = jnp.full(RATIO_PEAKS, -jnp.inf, cache.x.dtype)
    x = jnp.hstack([found.points, cache.x[:, :RATIO_PEAKS], modes.peaks.T, tails.points])
    log_f = jnp.hstack([found.log_f, unused, masked(modes.live, modes.log_f), tails.raw])
    inside = ((x >= tails.limits[0, :, None]) & (x <= tails.limits[1, :, None])).all(0)
    log_f, first = masked(inside & jnp.isfinite(log_f), log_f), -len(found.log_f)
    x, log_f = (
        lax.dynamic_update_slice_in_dim(store, new, config.cached + first, -1)
        for store, new in ((cache.x, found.target.confine(x)), (cache.log_f, log_f))
    )
    return state.replace(cache=cache.replace(x=x, log_f=log_f))
