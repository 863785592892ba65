"""The first proposal of ERS: a warp that suits the tails, and a component on every mode."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler.stages import seldom
from jaxrs.core.arrays import fold_rows
from jaxrs.core.pytree import select
from jaxrs.methods.ers.cache import Cache
from jaxrs.methods.ers.em import drop_idle_shear
from jaxrs.methods.ers.explore import widened
from jaxrs.methods.ers.modes import LIGHTEST, frame_tails, no_gaussians
from jaxrs.methods.ers.plan import Plan
from jaxrs.methods.ers.proposal import WarpedMixture
from jaxrs.methods.ers.refine import keep_in_range
from jaxrs.proposals.mixture import Gaussians, Mixture
from jaxrs.proposals.warp import Warp
from jaxrs.search.survey import Survey


def first_proposal(found: Survey, plan: Plan, short_run: Array) -> tuple[WarpedMixture, Cache]:
    """The proposal, whose tables the first round fills in, and the survey's points."""
    modes, tails = found.modes, found.tails
    # A few more components cover exponential tails in one or two dimensions, but not in many.
    heavy = tails.heavy | (tails.slow & (plan.dim > 2))
    joint = tails.joint & (tails.joint & heavy).any()
    scale = 2 * jnp.abs(modes.factors[0]).max(1)
    warp = Warp.for_target(found.target, tails.pole, heavy, joint, modes.peaks[0], scale)
    box, peaks, log_slopes, cache = _warp_survey(found, warp, plan)

    def fitted(rows: Array, empty: Array) -> Array:
        return jnp.concatenate([rows, empty[len(rows) :]])[: plan.capacity]

    gaussians = no_gaussians(plan.capacity, plan.dim, plan.min_tail_share, peaks[:, 0])
    gaussians = gaussians.replace(
        mean=fitted(peaks.T, gaussians.mean),
        factor=fitted(modes.factors * jnp.exp(log_slopes).T[..., None], gaussians.factor),
        count=jnp.clip(modes.live.sum(dtype=jnp.int32), 1, plan.slots),
    )
    shares = jnp.fmax(jnp.exp(modes.log_mass - modes.log_mass[0]), LIGHTEST)
    gaussians = gaussians.weighted(fitted(shares, gaussians.weights))
    # Too wide a proposal is seldom so bad that a few draws would repay a fit.
    gaussians = select(short_run, widened(gaussians).replace(weights=gaussians.weights), gaussians)
    gaussians = frame_tails(tidied(gaussians, *box), *box)

    tables = jax.eval_shape(Mixture.of, gaussians, *box)
    mixture = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), tables)
    mixture = mixture.replace(gaussians=gaussians, lower=box[0], upper=box[1])
    return WarpedMixture(warp=warp, mixture=mixture), cache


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
