"""Initialise the autoregressive flow from the first family's points, and fit it to the cache."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxrs.core.arrays import diagonal, dot, invert_lower, masked, spacing
from jaxrs.core.method import Sampler
from jaxrs.methods.ers.batch import truncated
from jaxrs.methods.ers.config import Config
from jaxrs.methods.ers.loss import MINIBATCH, train
from jaxrs.methods.ers.points import Points, written
from jaxrs.methods.ers.state import State, planned
from jaxrs.proposals.autoregressive import Autoregressive, log_density, mixtures
from jaxrs.proposals.conditioner import Network
from jaxrs.runtime.phases import phase

# A coordinate is whitened only if its standard deviation given the earlier coordinates is below
# this share of its marginal one. A weaker correlation may come from a few separate modes, or from
# one section of a curved ridge.
_MAX_RESIDUAL = 0.2
# The variance added to an integer coordinate, since all the points may share one value.
_CELL_VARIANCE = 0.1
# The mass added in training to each logistic's mass within the bounds, so that it cannot vanish.
_SLACK = 0.01
# Points more than this many standard deviations out are ignored, as they spoil float32 gradients.
_FAR = 1e4


def is_near(state: State, config: Config) -> Array:
    """Whether the last batch's effective sample size shows a proposal close to the target."""
    return state.effective > config.flow_fit.near * config.batch


def _step_cost(sampler: Sampler) -> Array:
    """Estimate the cost of one training step, in units of one evaluated proposal."""
    dim = sampler.target.dim
    return 30 * dim * MINIBATCH / (sampler.state.eval_cost + 100 * dim)


def _steps(sampler: Sampler, config: Config) -> Array:
    """Return the number of training steps for one fit.

    Expensive densities and long runs get more. The effective sample size caps the number, to avoid
    overfitting.
    """
    affordable = config.flow_fit.fitting_share * planned(sampler) / _step_cost(sampler)
    most = jnp.clip(50 + sampler.state.effective / 2, *config.flow_fit.steps)
    return jnp.asarray(
        config.refine_steps or jnp.clip(affordable, config.flow_fit.steps[0], most)
    ).astype(jnp.int32)


def cost_in_evals(sampler: Sampler, config: Config) -> Array:
    """Return the discounted cost of a fit, in evaluations, for the stopping rule."""
    return config.flow_fit.fitting_share * _steps(sampler, config) * _step_cost(sampler)


@phase
def take_over(sampler: Sampler, config: Config) -> Sampler:
    """Switch to the flow, and initialise it from the moments of the last batch.

    The batch's weights are tempered, so that every mode in it has some influence. The batch is
    moved to the start of the cache, and the statistics of the first family are reset.
    """
    state, proposal, flow = sampler.state, sampler.proposal, sampler.proposal.flow
    first = (state.written - 1) % config.batches * config.batch
    last = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, config.batch, -1), state.cache)
    log_weight = jnp.fmax(last.log_f + last.log_volume, -jnp.inf)
    log_tempered = 0.2 * (log_weight - log_weight.max())
    # Drop points of negligible weight. Their log f can be so far below zero that the tempered
    # weight would be lost to rounding in this difference.
    log_q = jnp.where(log_tempered > -30, last.log_f - log_tempered, jnp.inf)
    # Scale the weights down, so that the flow's own first batch outweighs this inherited one.
    last = last.replace(log_volume=truncated(last.log_f, log_q, config.truncated)[0] - 4)
    points = Points.of(last, flow.bijector)
    family = on_moments(points.y, points.log_weight, flow.bijector.box(), flow.family.whole)

    yes, unknown = jnp.ones((), bool), jnp.full_like(state.record, jnp.inf)
    state = state.replace(
        cache=written(state.cache, 0, last),
        written=jnp.ones_like(state.written),
        effective=jnp.zeros_like(state.effective),
        near_rounds=jnp.zeros_like(state.near_rounds),
        record=unknown,
        most_evidence=-unknown,
        flow_tried=yes,
    )
    proposal = proposal.replace(flow=flow.replace(family=family), use_flow=yes)
    return sampler.replace(proposal=proposal, state=state)


def on_moments(
    y: Array, log_weight: Array, box: tuple[Array, Array], whole: Array
) -> Autoregressive:
    """Return a flow that is roughly normal, with the weighted means and variances of `y`.

    It also reproduces their strong correlations. `y` has shape `(dim, count)`, and `whole`, of
    shape `(dim,)`, flags the integer coordinates.
    """
    weight, dim = jax.nn.softmax(log_weight), len(y)
    y = jnp.where(weight > 0, y, y[:, weight.argmax(), None])
    y = jnp.where(whole[:, None], jnp.floor(y) + 0.5, y)
    centre, eye = dot(y, weight), np.eye(dim, dtype=y.dtype)
    offset = y - centre[:, None]
    spread = jnp.sqrt(dot(offset**2, weight) + _CELL_VARIANCE * whole) + spacing(centre)
    z = offset / spread[:, None]
    correlation = jnp.where(eye, 1 + 8 * jnp.finfo(y.dtype).eps * dim, dot(z * weight, z.T))
    root = jnp.linalg.cholesky(correlation)
    whiten = jnp.where(diagonal(root)[:, None] < _MAX_RESIDUAL, invert_lower(root[None])[0], eye)
    return Autoregressive(
        centre=centre,
        factor=spread[:, None] * invert_lower(whiten[None])[0],
        whiten=whiten / spread,
        lower=box[0],
        upper=box[1],
        whole=whole,
        network=jax.tree.map(jnp.asarray, Network.initial(dim)),
    )


def refit(sampler: Sampler, config: Config) -> Sampler:
    flow = sampler.proposal.flow
    flow = flow.replace(family=_jitted_train_flow(sampler, config))
    return sampler.replace(proposal=sampler.proposal.replace(flow=flow))


def _train_flow(sampler: Any, config: Config) -> Autoregressive:
    """Train the flow's network on the cache, and return the new flow.

    The first fit keeps the coordinates independent, so that the flow proposes every combination of
    the marginal modes seen so far. A full fit would overfit to the few combinations in the cache.
    """
    state, flow = sampler.state, sampler.proposal.flow.family
    points = Points.of(state.cache, sampler.proposal.flow.bijector)
    dim, readings = len(flow.centre), flow.readings(points.y)
    # The inherited batch has tempered weights, so it is used only with the likelihood loss.
    tilted = is_near(state, config)
    inherited = (np.arange(config.cached) < config.batch) & (state.written <= config.batches)
    usable = (jnp.abs(readings[1]) < _FAR).all(0) & (points.log_weight > -jnp.inf)
    usable &= ~(tilted & inherited)
    log_f = points.log_f - state.log_evidence + flow.log_unit
    columns = jnp.fmax(jnp.stack([log_f, masked(usable, points.log_weight - log_f)]), -1e9)
    table = jnp.vstack([columns, jnp.where(usable, readings.reshape(4 * dim, -1), 0)])
    coupled, cells = (state.written > 1).astype(jnp.float32), flow.cells.astype(jnp.float32)
    # Scale the learning rates by 1/sqrt(fan-in), so that all layers take similar steps.
    direct = 0.25 * np.arange(1, dim + 1, dtype=np.float32)[:, None, None] ** -0.5
    relative = Network(
        local=0.5 * coupled,
        into=1.6 * dim**-0.5 * coupled,
        rest=coupled,
        direct=direct * coupled,
        out=coupled,
        parts=jnp.float32(2),
    )
    rates = ravel_pytree(jax.tree.map(lambda r, w: r + 0 * w, relative, flow.network))[0]
    rates *= jnp.maximum(
        config.flow_fit.learning_rate[0]
        * config.flow_fit.decay ** state.near_rounds.astype(jnp.float32),
        config.flow_fit.learning_rate[1],
    )

    def log_g(network: Network, rows: Array) -> Array:
        readings = rows.reshape(4, dim, -1)
        return log_density(mixtures(network, readings), readings, cells, _SLACK)

    # The learning rates warm up linearly, and then decay linearly to zero.
    def schedule(done: Array) -> Array:
        return rates * jnp.minimum(10 * done, 1 - done)

    count = jnp.minimum(state.written, config.batches) * config.batch
    steps = _steps(sampler, config)
    network = train(
        log_g,
        flow.network,
        table.astype(jnp.float32),
        count,
        steps,
        schedule,
        tilted,
        config.flow_fit,
    )
    return flow.replace(network=network)


_jitted_train_flow = phase(_train_flow, calls=100)
