"""Evaluate a batch from a flow and from its widened copy, with a few guests among them.

Guests are no fair draws, and say nothing of the evidence. They test the bound, and show a fit what
it lacks: the point that last broke the bound, and for the autoregressive proposal, which has no
part tied to any mode, scouts on each of those that the search found.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler import platform
from jaxrs.compiler.marks import on_need
from jaxrs.core.bits import scrambled
from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree
from jaxrs.core.target import Target
from jaxrs.methods.ers.explore import Exploration, evaluate, weigh
from jaxrs.methods.ers.proposal import Carried, Kind, Warped
from jaxrs.proposals.truncated_normal import normal_of
from jaxrs.search.modes import SPILT, Census

_SCOUTS = 256
_GUESTS = 2 + SPILT + _SCOUTS  # an even number, so that they displace both halves alike
_SPILT = slice(2, 2 + SPILT)


class Seen(Pytree):
    """What a batch showed."""

    batch: Exploration  # with `log_q` infinite at a point that no fit may see
    words: Array
    widened: Array
    own_ratio: Array  # log f/g of the flow's own proposals, and -inf at the other points
    own_count: Array
    log_share: Array  # of the mass, that each point speaks for
    log_evidence: Array

    @property
    def log_ratio(self) -> Array:
        return self.batch.log_f - self.batch.log_g

    @property
    def held_out(self) -> Array:
        """The log ratio at each spilt mode, if the scouts were sent."""
        return self.log_ratio[_SPILT]


class _Guests(Pytree):
    x: Array  # NaN in a lane that has none
    log_density: Array  # of the scouts that were sent to the same mode, times their number
    log_copies: Array  # that number


def explore(seed: Array, sampler: Sampler, count: int) -> Seen:
    target, proposal = sampler.target, sampler.proposal
    words = scrambled(seed, 0, proposal.num_words * count).reshape(-1, count)
    nothing = jnp.full(_GUESTS, -jnp.inf, target.dtype)
    x = jnp.full((target.dim, _GUESTS), jnp.nan, target.dtype)
    guests = _Guests(x=x, log_density=nothing, log_copies=nothing[0])
    if proposal.autoregressive is not None:
        wanted = proposal.kind == int(Kind.AUTOREGRESSIVE)
        guests = on_need(wanted, _scouts, guests, target, sampler.census, words[2:, :_GUESTS])
    instead = _padded(guests.x, count, jnp.nan).at[:, 0].set(sampler.violation_point)
    lane = np.arange(count)
    guest, widened = ~jnp.isnan(instead[0]), lane % 2 == 0

    found = _carry(target, proposal, words, widened, instead)
    batch = evaluate(target, found.x, found.y, found.log_slopes, found.inside & ~guest)
    fair = (~guest).sum(dtype=target.dtype)
    batch, log_evidence = weigh(batch, found.log_densities, fair)

    sent = _padded(guests.log_density, count, -jnp.inf) - found.log_slopes.sum(0) - jnp.log(fair)
    shown = batch.drawn | (sent > -jnp.inf) | (guest & (lane == 0))
    log_q = jnp.where(shown, jnp.logaddexp(batch.log_q, sent), jnp.inf)
    log_copies = jnp.where(sent > -jnp.inf, guests.log_copies, 0)
    log_share = batch.log_f - log_q - jnp.log(fair) - log_evidence + log_copies
    return Seen(
        batch=batch.replace(log_q=log_q),
        words=words,
        widened=jnp.asarray(widened),
        own_ratio=jnp.where(batch.drawn & ~widened, batch.log_f - batch.log_g, -jnp.inf),
        own_count=(~guest & ~widened).sum(dtype=target.dtype),
        log_share=jnp.where(guest & (lane == 0), 0, log_share),
        log_evidence=log_evidence,
    )


def evaluated(target: Target, proposal: Warped, words: Array, widened: Array) -> Exploration:
    """The points for these words, as if they were part of a batch."""
    found = _carry(target, proposal, words, widened, jnp.full_like(words[2:], np.nan, target.dtype))
    batch = evaluate(target, found.x, found.y, found.log_slopes, found.inside)
    return weigh(batch, found.log_densities, len(widened))[0]


def _carry(target: Target, proposal: Warped, *lanes: Array | np.ndarray) -> Carried:
    """An eager call pads to a slab, so that exploring and drawing share their compiled code."""
    count = lanes[0].shape[-1]
    size = platform.current().slab if target.asks_host else count
    words, widened, instead = (_padded(each, size, 0) for each in lanes)
    return proposal.carry(words, widened, instead, count)[:count]


def _scouts(_: _Guests, target: Target, census: Census, words: Array) -> _Guests:
    """Points from the normal on each mode in turn, and the peaks that the table had no room for."""
    lane, live = np.arange(_GUESTS, dtype=np.int32), census.modes.live.sum(dtype=jnp.int32)
    modes, z = census.modes[lane % live], normal_of(words, target.dtype)
    x = modes.peaks.T + (modes.factors * z.T[:, None]).sum(2).T
    log_copies = jnp.log(_SCOUTS / live.astype(target.dtype))
    log_density = log_copies - (z**2).sum(0) / 2 - modes.log_volume
    scout = (lane >= _SPILT.stop) & (x == target.confine(x)).all(0)
    x = target.confine(x.at[:, _SPILT].set(census.spilt.peaks.T))
    return _Guests(x=x, log_density=jnp.where(scout, log_density, -jnp.inf), log_copies=log_copies)


def _padded(lanes: Array | np.ndarray, size: int, value: float) -> Array:
    widths = [(0, 0)] * (lanes.ndim - 1) + [(0, size - lanes.shape[-1])]
    return jnp.pad(lanes, widths, constant_values=np.asarray(value, lanes.dtype))
