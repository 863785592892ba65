"""The proposal of ERS: a mixture or a flow, in warped coordinates y."""

import enum
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler import platform
from jaxrs.compiler.marks import likely, on_need, routine
from jaxrs.core.arrays import fold_rows
from jaxrs.core.batches import in_batches
from jaxrs.core.pytree import Pytree
from jaxrs.proposals.autoregressive import Autoregressive
from jaxrs.proposals.cells import Cells
from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.tabulated import tabulate
from jaxrs.proposals.transport import Transport
from jaxrs.proposals.warp import Warp

T = TypeVar("T")


class Kind(enum.IntEnum):
    """Each names a field of `Warped`. Saved files hold these numbers."""

    MIXTURE = 0
    TRANSPORT = 1
    AUTOREGRESSIVE = 2


FLOWS = Kind.TRANSPORT, Kind.AUTOREGRESSIVE


class Flow(Protocol):
    """A proposal with a widened copy, whose bound is the largest ratio seen."""

    @property
    def lower(self) -> Array: ...

    @property
    def upper(self) -> Array: ...

    @property
    def home(self) -> Array:
        """A point of its own, which is safe to evaluate."""

    def draw(self, words: Array, widened: Array) -> Array:
        """One point for each column of `dim + 2` words: from the widened copy where asked."""

    def log_densities(self, y: Array) -> Array:
        """Its own and its widened copy's, `(2, count)`."""


class Carried(Pytree):
    """Points from a flow."""

    x: Array
    y: Array
    log_slopes: Array
    log_densities: Array  # of y
    inside: Array

    def __getitem__(self, lanes: slice) -> "Carried":
        return jax.tree.map(lambda leaf: leaf[..., lanes], self)


class Warped(Pytree):
    """It has only the kinds that suit its dimension, and `kind` says which is in use."""

    warp: Warp
    kind: Any = None  # None if there is only the mixture
    mixture: Mixture | None = None
    transport: Transport | None = None
    autoregressive: Autoregressive | None = None

    @property
    def num_words(self) -> int:
        return len(self.warp.lower) + (1 if self.transport is None else 2)

    @property
    def flowing(self) -> Any:
        return np.False_ if self.kind is None else self.kind != int(Kind.MIXTURE)

    def switch(self, work: dict[tuple[Kind, ...], Callable[..., T]], value: T, *rest: Any) -> T:
        """`function(value, *rest)`, by the function that is listed for the kind in use.

        Of those, an eager call compiles only the transport's before it is needed.
        """
        held = [kind for kind in Kind if getattr(self, kind.name.lower()) is not None]
        work = {kinds: function for kinds, function in work.items() if set(kinds) & set(held)}
        for kinds, function in work.items():
            if len(work) == 1:
                return function(value, *rest)
            mark: Any = likely if Kind.TRANSPORT in kinds else on_need
            chosen = fold_rows(jnp.logical_or, [self.kind == int(kind) for kind in kinds])
            value = mark(chosen, function, value, *rest)
        return value

    def propose(self, words: Array) -> tuple[Array, Array]:
        blank = jnp.zeros((len(self.warp.lower), words.shape[1]), self.warp.lower.dtype)
        work = {FLOWS: _from_flow, (Kind.MIXTURE,): _from_mixture}
        return self.switch(work, (blank, blank[0]), self, words)

    def carry(self, words: Array, widened: Any, instead: Array, count: int) -> Carried:
        """Draw the first `count` lanes from the flow. Where `instead` is not NaN, it is x."""
        dim = len(instead)
        work: dict[tuple[Kind, ...], Any] = {
            (Kind.TRANSPORT,): lambda _, own, *rest: _carry(own.transport, own.warp, *rest),
            (Kind.AUTOREGRESSIVE,): lambda _, own, *rest: _carry(
                own.autoregressive, own.warp, *rest
            ),
        }
        blank = jnp.zeros((3 * dim + 3, words.shape[1]), instead.dtype)
        lanes = words, jnp.asarray(widened), instead
        rows = self.switch(work, blank, self.replace(mixture=None), lanes, np.int32(count))
        x, y, log_slopes, log_densities, inside = jnp.split(
            rows, [dim, 2 * dim, 3 * dim, 3 * dim + 2]
        )
        return Carried(
            x=x, y=y, log_slopes=log_slopes, log_densities=log_densities, inside=inside[0] > 0
        )

    def tabulated(self) -> tuple[Cells, Array]:
        """For `Table`, in one dimension. Steps in y are no steps in x if the warp bends."""
        assert self.mixture is not None
        cells, log_slack = tabulate(self.mixture)
        return cells, jnp.where(self.warp.bends, jnp.inf, log_slack)


@routine
def _carry(flow: Flow, warp: Warp, lanes: tuple[Array, ...], count: Array) -> Array:
    def chunk(lanes: tuple[Array, ...]) -> Array:
        words, widened, instead = lanes
        y = flow.draw(words, widened)
        inside = ((y >= flow.lower[:, None]) & (y <= flow.upper[:, None])).all(0)
        x, y, log_slopes = warp.settle(jnp.where(inside, y, flow.home[:, None]), instead)
        return jnp.concatenate([x, y, log_slopes, flow.log_densities(y), inside[None]])

    size = lanes[0].shape[1]
    widest = platform.current().batch_width  # on a CPU, hidden layers then fit in a core's cache
    width = widest if size % widest == 0 else size
    return in_batches(chunk, lanes, -(-count // width) * width, width)


def _from_flow(blank: tuple[Array, Array], proposal: Warped, words: Array) -> tuple[Array, Array]:
    count = words.shape[1]
    found = proposal.carry(words, np.zeros(count, bool), blank[0] + jnp.nan, count)
    log_g = found.log_densities[0] + found.log_slopes.sum(0)
    return found.x, jnp.where(found.inside, log_g, jnp.inf)


def _from_mixture(_: Any, proposal: Any, words: Array) -> tuple[Array, Array]:
    y, inside = proposal.mixture.draw(words[: len(proposal.warp.lower) + 1])
    # g is taken at the rounded point, as f will be, so that their ratio is smooth.
    x, y, log_slopes = proposal.warp.settle(y)
    log_slope = fold_rows(jnp.add, log_slopes)
    return x, jnp.where(inside, proposal.mixture.log_density(y) + log_slope, jnp.inf)
