"""Build the mixture of Student t distributions on the modes, and refit it by weighted EM.

Component 0 is the defensive component, which has heavier tails and spans all the modes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.arrays import cholesky, diagonal, dot, invert_lower
from jaxrs.core.method import Sampler
from jaxrs.methods.ers.batch import OUTLIER_GAP
from jaxrs.methods.ers.config import Config
from jaxrs.methods.ers.points import Points
from jaxrs.methods.ers.tuning import StudentFit
from jaxrs.proposals.chunks import with_chunk
from jaxrs.proposals.students import CHUNK, Components, Students
from jaxrs.runtime.phases import phase


def on_modes(
    peaks: Array, factors: Array, log_shares: Array, box: tuple[Array, Array], config: Config
) -> Students:
    """Build the first mixture, with one component on each mode.

    Spare components are shared among the modes of substantial mass, at random offsets from their
    peaks. The quick effort gives components to those modes only. The arguments are as in
    `gaussian_fit.on_modes`.
    """
    dim, dtype, mass = peaks.shape[1], peaks.dtype, jnp.exp(log_shares)
    tuning = config.student_fit
    slot = np.arange(-(-(config.capacity + 1) // CHUNK) * CHUNK - 1, dtype=np.int32)
    heavy = jnp.clip((mass > tuning.light_mode).sum(dtype=jnp.int32), 1, config.capacity)
    own = heavy if config.quick else jnp.clip((mass > 0).sum(dtype=jnp.int32), 1, config.capacity)
    count = jnp.minimum(own + jnp.maximum(config.components - heavy, 0), config.capacity)
    mode = jnp.where(slot < own, slot, slot % heavy)
    copies = ((mode == mode[:, None]) & (slot < count)).sum(1, dtype=dtype)
    offsets = np.random.default_rng(0).normal(size=(len(slot), dim, 1)) * tuning.split / dim**0.5
    offsets = offsets.astype(dtype) * (copies > 1)[:, None, None]
    centres = peaks[mode] + dot(factors[mode], offsets)[..., 0]

    weights = jnp.sqrt(mass) / jnp.sqrt(mass).sum()
    mean = dot(weights, peaks)
    roots = (
        jnp.concatenate([factors, (peaks - mean)[..., None]], 2) * jnp.sqrt(weights)[:, None, None]
    )
    roots = roots.swapaxes(0, 1).reshape(dim, -1)
    overall_factor = cholesky(dot(roots, roots.T), factors[0])
    # A component that is too wide shrinks in one round, but one too narrow grows slowly.
    factors = jnp.concatenate([overall_factor[None], factors[mode]]) * (1 + min(0.4, 1.5 / dim))
    shares = jnp.where(slot < count, weights[mode] / copies + tuning.light_mode / count, 0)
    components = Components(
        centres=jnp.concatenate([mean[None], centres]),
        factors=factors,
        whiten=invert_lower(factors),
        shares=jnp.append(
            tuning.defence[0], (1 - tuning.defence[0]) * shares / shares.sum()
        ).astype(dtype),
    )
    return Students(
        components=components, count=count + 1, lower=box[0], upper=box[1], freedom=config.freedom
    )


def refit(sampler: Sampler, config: Config) -> Sampler:
    first = sampler.proposal.first
    family = _fit_mixture(sampler.replace(proposal=first), config)
    return sampler.replace(proposal=sampler.proposal.replace(first=first.replace(family=family)))


@phase
def _fit_mixture(sampler: Any, config: Config) -> Students:
    """Run EM with extra weight on points of high ratio, since the largest ratio sets the bound.

    If the highest ratio is an outlier, a component is then added at its point. `sampler.proposal`
    must be the first family's `Transformed`.
    """
    state, tail, bijector = sampler.state, sampler.tail, sampler.proposal.bijector
    points = Points.of(state.cache, bijector)
    weights = jnp.exp(points.log_weight - points.log_weight.max())
    max_log_tilt = jnp.maximum(tail.top[config.truncated // 2], 0)

    def step(_: Any, carry: tuple[Students, Array]) -> tuple[Students, Array]:
        log_g = carry[0].log_prob(points.y)[0]
        tilt = jnp.exp(jnp.clip(points.log_f - log_g - state.log_evidence, 0, max_log_tilt))
        return _em_step(carry[0], points.y, log_g, weights * tilt, config.student_fit)

    start = sampler.proposal.family, sampler.proposal.family.components.shares
    students, exclusivity = lax.fori_loop(0, config.em_steps, step, start)
    is_outlier = sampler.log_bound - tail.log_evidence > tail.top[8] + OUTLIER_GAP
    worst = bijector.forward(state.worst_point[:, None])[0][:, 0]
    return _with_component(students, worst, exclusivity, is_outlier, config)


def _em_step(
    old: Students, y: Array, log_g: Array, weights: Array, tuning: StudentFit
) -> tuple[Students, Array]:
    """Take one step of EM on the weighted points `y`, where the old log density is `log_g`.

    Also returns each component's exclusivity: its mean responsibility for the points assigned to
    it. A low value means that other components cover the same points.
    """
    dim, eye = len(y), np.eye(len(y), dtype=y.dtype)

    def add(first: Any, chunk: Components, carry: Any) -> Any:
        u = chunk.whitened(y)
        responsibility = chunk.shares[:, None] * jnp.exp(
            jnp.minimum(old.log_terms(first, chunk, u) - log_g, 60)
        )
        weighted = responsibility * weights
        u = jnp.concatenate([jnp.clip(u, -1e6, 1e6), jnp.ones_like(u[:, :1])], 1)
        moments = dot(u * weighted[:, None], u.mT)
        mass = jnp.maximum(moments[:, -1, -1], 1e-15)
        squares, exclusivity = (weighted * jnp.stack([weighted, responsibility])).sum(2)
        ess = (mass**2 / (squares + 1e-20))[:, None, None]

        moments /= mass[:, None, None]
        shift, trust = moments[:, :-1, -1:], ess / (ess + 4)
        covariance = moments[:, :-1, :-1] - trust * shift * shift.mT
        variance = diagonal(covariance)[..., None] + 1e-12
        # Shrink the correlations by the James-Stein rule. In many dimensions their sampling noise
        # would otherwise spoil a good initial fit.
        correlation = covariance * lax.rsqrt(variance * variance.mT) * (1 - eye)
        signal = (correlation**2).sum((1, 2), keepdims=True)
        kept = jnp.clip(1 - dim * (dim - 1) / (ess * signal + 1e-20), 0, ess / (ess + dim))
        defence = (first + np.arange(CHUNK) == 0)[:, None, None]
        variance = trust * variance * jnp.where(defence, 1 + min(1, 4 / dim), 1) + 1 - trust
        root = jnp.sqrt(variance) * cholesky(eye + kept * correlation, eye)
        factors = dot(chunk.factors, root)
        new = Components(
            centres=chunk.centres + dot(chunk.factors, trust * shift)[..., 0],
            factors=factors,
            whiten=invert_lower(factors),
            shares=mass,
        )
        return with_chunk(carry, first, (new, exclusivity / mass))

    components, exclusivity = old.fold(add, (old.components, jnp.ones_like(old.components.shares)))
    return _normalised(old.replace(components=components), tuning), exclusivity


def _normalised(students: Students, tuning: StudentFit) -> Students:
    """Normalise the weights, keeping a minimum weight for every component in use."""
    dtype = students.lower.dtype
    slot, count = np.arange(len(students.components.shares)), students.count
    mass = jnp.where(slot < count, students.components.shares, 0)
    least = jnp.where(
        slot == 0, tuning.defence[1], (slot < count) * tuning.even_share / (count - 1)
    ).astype(dtype)
    shares = least + (1 - least.sum()) * mass / mass.sum()
    return students.replace(components=students.components.replace(shares=shares))


def _with_component(
    old: Students, y: Array, exclusivity: Array, wanted: Array, config: Config
) -> Students:
    """If `wanted`, add a copy of the nearest component, centred at the point `y`.

    If there is no free slot, it replaces the component of lowest exclusivity.
    """
    parts, slot = old.components, np.arange(len(exclusivity))
    others, room = (slot > 0) & (slot < old.count), old.count <= config.capacity
    distance = jnp.where(others, (parts.whitened(y[:, None]) ** 2).sum((1, 2)), jnp.inf)
    here = wanted & (
        slot == jnp.where(room, old.count, jnp.where(others, exclusivity, jnp.inf).argmin())
    )
    new = jax.tree.map(lambda rows: rows[distance.argmin()], parts).replace(
        centres=y, shares=config.student_fit.new_share
    )
    parts = jax.tree.map(
        lambda new, old: jnp.where(here, jnp.asarray(new).T[..., None], old.T).T, new, parts
    )
    parts = parts.replace(shares=parts.shares / parts.shares.sum())
    return old.replace(components=parts, count=old.count + (wanted & room))
