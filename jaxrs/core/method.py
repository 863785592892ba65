"""What a method is, and the sampler it builds."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.core.excess import RatioTail
from jaxrs.core.pytree import Pytree, static
from jaxrs.core.status import Status
from jaxrs.core.target import Target

LEAST_BLOCK, LARGEST_BLOCK = 64, 2**13  # unless the device wants wider ones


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
    log_f: Array  # (count,), as the user's function returned it; anything but NaN if not asked
    log_g: Array  # (count,)
    log_ratio: Array  # (count,), log of the chance to accept: above 0 if the bound is too low
    num_evals: ArrayLike
    # Logs of unbiased estimates of the evidence, where these are not ratio times bound.
    log_weight: Array | None = None
    num_bound_evals: ArrayLike = 0
    status: ArrayLike = 0  # a failure that only the method can see

    @property
    def log_f_over_g(self) -> Array:
        """With no bound in it, and -inf at a point that cannot be accepted."""
        return jnp.where(self.log_ratio > -jnp.inf, self.log_f - self.log_g, -jnp.inf)


class Sampler(Pytree):
    """An envelope adapted to one density. Make it with `fit` or `init`; pass it to `draw`.

    `status`, `num_evals` and `num_violations` describe the call that returned it. The other fields
    are internal.
    """

    method: "Method" = static()
    target: Target
    proposal: Any
    log_bound: Array  # the envelope is exp(log_bound) times the proposal's density
    state: Any  # the method's own
    ready: Array  # False asks for a round of `Method.adapt` before the next block
    status: Array
    num_evals: Array
    num_bound_evals: Array
    num_violations: Array
    log_evidence_bounds: Array  # (2,), proved; infinite where nothing is
    history: Array  # (rows,), the log bound as adaptation went on; NaN in unused rows
    failure_point: Array  # (dim,), NaN if there is none
    violation_point: Array  # (dim,), where the bound was last raised; NaN if it never was
    nan_point: Array  # (dim,), where the density was NaN next to its mass; NaN if nowhere
    search_unfinished: Array  # the search ended with reason to think that there are more modes
    modes: Any = None  # a `ModeList`, if the method made the search for them
    tail: RatioTail | None = None  # if the bound is only the largest ratio seen, the largest ratios
    least_evals: Any = None  # if the call was refused for its budget, the least that it needs
    completion: Any = None  # if the target is a model in easier coordinates, the way back

    @property
    def ok(self) -> Array:
        return self.status == int(Status.OK)

    @property
    def as_written(self) -> "Sampler":
        """With the target of the draws that the user gets."""
        if self.completion is None:
            return self
        return self.replace(target=self.completion.target, completion=None)

    def spend(self, num_evals: ArrayLike) -> "Sampler":
        """Count evaluations of the density."""
        return self.replace(num_evals=self.num_evals + jnp.asarray(num_evals, jnp.int32))

    def fail(self, when: ArrayLike, status: ArrayLike, point: ArrayLike = np.nan) -> "Sampler":
        """Record a failure if `when` holds. The first failure stands."""
        when = self.ok & when
        return self.replace(
            status=jnp.where(when, jnp.asarray(status, jnp.int32), self.status),
            failure_point=jnp.where(when, point, self.failure_point),
        )

    def remember(self) -> "Sampler":
        """Add the log bound to the history, if it is finite. The last row is always the latest."""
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

        Unless the method `reads_code`, an eager call runs this and `adapt` as they are written.
        They should be jitted, or be made of phases: see `runtime/phases.py`.
        """

    # `adapt(seed, sampler)` is one round of work that makes no draws. It runs until `ready`.
    adapt: ClassVar[Callable[..., Sampler] | None] = None

    def propose(self, words: Array, sampler: Sampler) -> tuple[Array, Array]:
        """Points and their log density, as in `Proposal.propose`."""
        return sampler.proposal.propose(words)

    def trial(self, words: Array, sampler: Sampler) -> Trial:
        """Propose and evaluate one block. A squeeze may settle a point with ratio 1 or 0.

        The last row of words is the one that the accept test will use.
        """
        points, log_g = self.propose(words[:-1], sampler)
        return self.judge(sampler, points, sampler.target.raw(points), log_g, len(log_g))

    def judge(
        self, sampler: Sampler, points: Array, log_f: Array, log_g: Array, count: Any
    ) -> Trial:
        """The plain trial, of proposals of which the first `count` have been evaluated."""
        log_ratio = sampler.target.clean(points, log_f) - log_g - sampler.log_bound
        return Trial(points=points, log_f=log_f, log_g=log_g, log_ratio=log_ratio, num_evals=count)

    def observe(self, sampler: Sampler, trial: Trial, accepted: Array) -> tuple[Sampler, ArrayLike]:
        """Learn from a block. The flag throws away all the call's draws, this block's included.

        The kernel has already met any violation by raising the bound or by failing.
        """
        return sampler, False

    @property
    def reads_code(self) -> bool:
        """Whether it needs more of the density than values, and so is compiled whole for each."""
        return False

    @property
    def takes_any_block(self) -> bool:
        """Whether an eager call may evaluate the plain trial apart, in blocks of any size.

        It then calls `propose` and `judge`, and not `trial`.
        """
        return False

    @property
    def raises_bound(self) -> bool:
        """Whether a ratio above the bound raises the bound. If not, it fails the run."""
        return self.guarantee == "empirical"

    @property
    def violation_status(self) -> Status:
        return Status.BOUND_VIOLATED

    @property
    def needs_finite_box(self) -> bool:
        return False

    def check(self, target: Target) -> None:  # noqa: B027 (an optional hook)
        """Raise TypeError or ValueError, before any compile, for a target this cannot take."""

    def hint(self, status: Status) -> str:
        """What to add to a failure's message. For OK, to the warning of an unfinished search."""
        return ""

    def replan(self, sampler: Sampler, n: Any, max_evals: Any) -> Sampler:
        """Tell a sampler of an eager `draw`, which may be longer than the run it was made for."""
        return sampler

    def cause(self, sampler: Sampler, place: Callable[[Any], str]) -> str:
        """What one run saw that kept its rate low or its bound short. `place` names a point."""
        return ""

    def planned_draws(self, n: int | None) -> Any:
        """The run length to plan for; `n` is None in `fit`.

        A NumPy number is data. A Python one may set shapes, and each value compiles `init` anew.
        """
        return np.int32(100_000 if n is None else n)

    @property
    def training_draws(self) -> int:
        """How many draws `fit` makes and discards, for a method that learns as it draws."""
        return 0

    def least_evals(self, target: Target, planned: Any) -> int:
        """What set-up spends whatever it finds. A smaller budget is refused unspent.

        Any loop beyond that must stop once it has passed `target.max_evals`.
        """
        return 0

    def block_size(self, n: int, wanted: int = 0) -> int:
        """Proposals per block: few enough that the last block's surplus stays under 1% of `n`.

        An accelerator would rather have as many as `wanted`, a power of two.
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
        """A sampler with nothing spent and nothing wrong."""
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
