"""The interface of a sampling method, and the sampler that a method builds.

Here f is the target density and g is the proposal density. The envelope is g times a bound, and a
violation is a proposal at which f exceeds the envelope. The proposals that are tested at once form
a block.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.core.arrays import masked
from jaxrs.core.excess import RatioTail
from jaxrs.core.pytree import Pytree, static
from jaxrs.core.status import Status
from jaxrs.core.target import Target

# The limits on the proposals in a block. An accelerator may ask for more than the upper limit.
LEAST_BLOCK, LARGEST_BLOCK = 64, 2**13


class Proposal(Protocol):
    """A pytree that turns random words into points."""

    @property
    def num_words(self) -> int:
        """How many uint32 words one point takes."""

    def propose(self, words: Array) -> tuple[Array, Array]:
        """Map `(num_words, count)` words to `(dim, count)` points and their normalised log density.

        Every point lies in the box. A point that must be rejected has log density +inf.
        """


class Trial(Pytree):
    """A block of proposals, evaluated and waiting for the accept test."""

    points: Array  # (dim, count)
    # (count,), as the user's function returned it. At a point that was not evaluated, it may be
    # anything but NaN.
    log_f: Array
    log_g: Array  # (count,), the log density of the proposal
    log_ratio: Array  # (count,), the log acceptance probability; above 0 at a violation
    num_evals: ArrayLike  # evaluations of the density that the block took
    # (count,), logs of unbiased estimates of the evidence. None means that these estimates are the
    # ratio times the bound.
    log_weight: Array | None = None
    num_bound_evals: ArrayLike = 0  # evaluations of interval bounds that the block took
    status: ArrayLike = 0  # a failure that only the method can detect, or 0

    @property
    def log_f_over_g(self) -> Array:
        """The log of f/g, not divided by the bound. It is -inf where a point cannot be accepted."""
        return masked(self.log_ratio > -jnp.inf, self.log_f - self.log_g)


class Sampler(Pytree):
    """An envelope adapted to one density. Make it with `fit` or `init`; pass it to `draw`.

    `status`, `num_evals` and `num_violations` describe the call that returned it. The other fields
    are internal.
    """

    method: "Method" = static()
    target: Target
    proposal: Any
    log_bound: Array  # the envelope is exp(log_bound) times the proposal's density
    state: Any  # whatever else the method keeps between calls
    ready: Array  # False asks for a round of `Method.adapt` before the next block
    status: Array  # a `Status` code
    num_evals: Array  # evaluations of the density
    num_bound_evals: Array  # evaluations of interval bounds on the density
    num_violations: Array  # blocks in which the density exceeded the envelope
    log_evidence_bounds: Array  # (2,), proved lower and upper bounds; infinite if there are none
    history: Array  # (rows,), the log bound after each step of adaptation; NaN in unused rows
    failure_point: Array  # (dim,), where the failure was seen; NaN if there is no such point
    violation_point: Array  # (dim,), where the bound was last raised; NaN if it never was
    nan_point: Array  # (dim,), where the density was NaN next to its mass; NaN if nowhere
    search_unfinished: Array  # whether the mode search ended with signs of further modes
    modes: Any = None  # a `ModeList`, if the method ran the mode search
    tail: RatioTail | None = None  # the largest ratios seen, if the bound rests only on those
    least_evals: Any = None  # the least `max_evals` needed, if the call's budget was refused
    # If the target is an easier form of the user's model, the `Completion` that maps its draws
    # back.
    completion: Any = None

    @property
    def ok(self) -> Array:
        return self.status == int(Status.OK)

    @property
    def as_written(self) -> "Sampler":
        """This sampler with the user's original target, if it samples an easier form of that."""
        if self.completion is None:
            return self
        return self.replace(target=self.completion.target, completion=None)

    def spend(self, num_evals: ArrayLike) -> "Sampler":
        """Add to the count of evaluations of the density."""
        return self.replace(num_evals=self.num_evals + jnp.asarray(num_evals, jnp.int32))

    def fail(self, when: ArrayLike, status: ArrayLike, point: ArrayLike = np.nan) -> "Sampler":
        """Record a failure if `when` holds, unless an earlier failure has been recorded."""
        when = self.ok & when
        return self.replace(
            status=jnp.where(when, jnp.asarray(status, jnp.int32), self.status),
            failure_point=jnp.where(when, point, self.failure_point),
        )

    def record_bound(self) -> "Sampler":
        """Append the log bound, if finite, to the history, or overwrite the last row if full."""
        rows = len(self.history)
        row = jnp.minimum((~jnp.isnan(self.history)).sum(dtype=jnp.int32), rows - 1)
        here = (np.arange(rows) == row) & jnp.isfinite(self.log_bound)
        return self.replace(history=jnp.where(here, self.log_bound, self.history))

    def __repr__(self) -> str:
        return f"Sampler(method={self.method!r}, status={self.status}, num_evals={self.num_evals})"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):
    """A way to build and tighten an envelope. Only `guarantee` and `init` have no default."""

    @property
    @abc.abstractmethod
    def guarantee(self) -> str:
        """One of "certified", "assumed", "empirical" and "approximate"."""

    @abc.abstractmethod
    def init(self, seed: Array, target: Target, planned: Any) -> Sampler:
        """Build the first envelope, for a run of about `planned` draws.

        Unless the method `reads_code`, an eager call runs this and `adapt` as plain Python. They
        should therefore be jitted, or be made of phases: see `runtime/phases.py`.
        """

    # `adapt(seed, sampler)` does one round of adaptation and makes no draws. The driver repeats it
    # until the sampler is `ready`.
    adapt: ClassVar[Callable[..., Sampler] | None] = None

    def propose(self, words: Array, sampler: Sampler) -> tuple[Array, Array]:
        """Return points and their log proposal density, as `Proposal.propose` does."""
        return sampler.proposal.propose(words)

    def trial(self, words: Array, sampler: Sampler) -> Trial:
        """Propose and evaluate one block, from words of shape `(num_words + 1, count)`.

        The last row of words is the one that the accept test will use. A method with a squeeze may
        decide a point without evaluating it, by giving it a ratio of 1 or 0.
        """
        points, log_g = self.propose(words[:-1], sampler)
        return self.judge(sampler, points, sampler.target.raw(points), log_g, len(log_g))

    def judge(
        self, sampler: Sampler, points: Array, log_f: Array, log_g: Array, count: Any
    ) -> Trial:
        """Build the default `Trial` from proposals, of which the first `count` were evaluated."""
        log_ratio = sampler.target.clean(points, log_f) - log_g - sampler.log_bound
        return Trial(points=points, log_f=log_f, log_g=log_g, log_ratio=log_ratio, num_evals=count)

    def observe(self, sampler: Sampler, trial: Trial, accepted: Array) -> tuple[Sampler, ArrayLike]:
        """Learn from a block, and return the new sampler and a restart flag.

        The flag discards all the call's draws, this block's included. The kernel has already
        handled any violation, by raising the bound or by failing.
        """
        return sampler, False

    @property
    def reads_code(self) -> bool:
        """Whether the method needs the density's code, and so is compiled anew for each density."""
        return False

    @property
    def takes_any_block(self) -> bool:
        """Whether an eager call may evaluate the density outside the loop, in blocks of any size.

        Such a call uses `propose` and `judge` in place of `trial`.
        """
        return False

    @property
    def raises_bound(self) -> bool:
        """Whether a ratio above the bound raises the bound. If not, it fails the run."""
        return self.guarantee == "empirical"

    @property
    def needs_finite_box(self) -> bool:
        return False

    def check(self, target: Target) -> None:  # noqa: B027 (an optional hook)
        """Raise TypeError or ValueError for an unsuitable target, before anything is compiled."""

    def hint(self, status: Status) -> str:
        """Return advice to append to the message for this status.

        For `Status.OK`, the advice is appended to the warning about an unfinished mode search.
        """
        return ""

    def replan(self, sampler: Sampler, n: Any, max_evals: Any) -> Sampler:
        """Prepare a fitted sampler for an eager `draw` of `n`, which may exceed the plan."""
        return sampler

    def cause(self, sampler: Sampler, place: Callable[[Any], str]) -> str:
        """Describe what a run saw that kept its acceptance rate or its bound too low.

        `place` formats a point for the message.
        """
        return ""

    def planned_draws(self, n: int | None) -> Any:
        """Return the number of draws to plan for. `n` is None in `fit`.

        If the result is a NumPy scalar, `init` receives it as data. If it is a Python number, it is
        static: it may set shapes, and each new value compiles `init` again.
        """
        return np.int32(100_000 if n is None else n)

    @property
    def training_draws(self) -> int:
        """How many draws `fit` makes and discards, for a method that learns as it draws."""
        return 0

    def least_evals(self, target: Target, planned: Any) -> int:
        """Return the number of evaluations that set-up spends on any density.

        The driver refuses a smaller budget before it evaluates anything. Any loop in set-up that
        spends more must stop once it has passed `target.max_evals`.
        """
        return 0

    def block_size(self, n: int, wanted: int = 0) -> int:
        """Return the number of proposals in a block, for a run of `n` draws.

        Within the limits on a block, it is small enough that the surplus of the last block is under
        1% of `n`. It is at least `wanted`, a power of two that suits an accelerator.
        """
        return max(min(2 ** (n.bit_length() - 8), LARGEST_BLOCK), LEAST_BLOCK, wanted)

    def new_sampler(
        self,
        target: Target,
        proposal: Any,
        log_bound: ArrayLike,
        state: Any = None,
        ready: ArrayLike = True,
        history: int = 64,
    ) -> Sampler:
        """Return a sampler with status OK, zero counters and an empty history of `history` rows."""
        zero = jnp.zeros((), jnp.int32)
        nowhere = jnp.full(target.dim, jnp.nan, target.dtype)
        return Sampler(
            method=self,
            target=target,
            proposal=proposal,
            log_bound=jnp.asarray(log_bound, target.dtype),
            state=state,
            ready=jnp.asarray(ready, bool),
            status=zero,
            num_evals=zero,
            num_bound_evals=zero,
            num_violations=zero,
            log_evidence_bounds=jnp.array([-jnp.inf, jnp.inf], target.dtype),
            history=jnp.full(history, jnp.nan, target.dtype),
            failure_point=nowhere,
            violation_point=nowhere,
            nan_point=nowhere,
            search_unfinished=jnp.zeros((), bool),
        )
