"""The result of a run, and one block of a step."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree, is_traced
from jaxrs.core.status import SamplingError, Status
from jaxrs.core.travel import LeftBehind, copied
from jaxrs.derivatives import results as rules
from jaxrs.domains.space import Space, blanked
from jaxrs.drawing.run import Run
from jaxrs.result import export, modes, printing, verdicts
from jaxrs.result.bits import Bits
from jaxrs.result.verdicts import Notes, Signs, named
from jaxrs.result.view import View
from jaxrs.runtime.settings import usual_settings


class Batch(Pytree):
    """One block from `step`. `proposals[accepted]` are draws; `log_ratio` is log f/(Mg)."""

    proposals: Any
    accepted: Array
    log_ratio: Array


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """Draws, and how they were made.

    From `sample_many` or `vmap` it is a batch of runs, and every array has a leading axis of runs.

    Attributes:
        samples: shape `(n,) + x.shape`, independent and in random order; with a domain, a
            pytree of such arrays. After a failure, the slots past `num_draws` are NaN, or for
            integers the smallest value of their dtype.
        status: a `Status`; under `jit` or `vmap`, an integer array of its codes.
        num_draws: how many of `samples` are valid: `n` unless the run failed.
        num_evals: every point at which this call evaluated the density, set-up included.
        acceptance_rate: `num_draws / num_evals`.
        log_evidence: log of the density's integral over the domain. It is a random estimate, whose
            gradient suits stochastic descent. For a likelihood's normaliser, as under NUTS, use
            `jaxrs.Distribution`.
        log_evidence_se: the standard error of `log_evidence`.
        log_evidence_bounds: a proved lower and upper bound on the log evidence;
            infinite unless certified.
        num_bound_evals: boxes over which a certified method bounded the density.
        num_violations: how many batches of proposals had a point above the envelope. Each time the
            envelope was raised, and the earlier draws were corrected.
        guarantee: "certified" (bound proved), "assumed" (exact if the method's assumption holds),
            "empirical" (bound found by search) or "approximate", as when a model's groups were
            integrated out by quadrature.
        sampler: the adapted envelope, ready for `draw`; None from `sample_many`. It is the one
            part that `pickle` leaves behind: `save` writes it to a file.
        mass_above_bound: where the bound is the largest ratio seen, an estimate of the share of
            the mass that the envelope leaves out. It is 0 if the bound is certified or assumed,
            and NaN where it is not estimated.
        modes: the peaks that the search found, as `places` and their `shares` of the mass.
        doubtful: whether the run made all its draws, but `check` would give a warning.
    """

    samples: Any
    status: Status | Array
    num_draws: Array
    num_evals: Array
    acceptance_rate: Array
    log_evidence: Array
    log_evidence_se: Array
    log_evidence_bounds: Array
    num_bound_evals: Array
    num_violations: Array
    guarantee: str
    sampler: Sampler
    mass_above_bound: Any = np.nan
    _view: View | None = None  # where `samples` are a function of the draws
    _notes: Notes | None = None  # in place of the sampler
    _remarks: verdicts.Remarks = verdicts.NO_REMARKS

    _draw_more: ClassVar[Callable[..., "Result"]]  # set by `api`, which imports this module

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_remarks": verdicts.NO_REMARKS} | state)

    # Integer draws have no NaN to give as a derivative, so reading `samples` under `grad` must
    # raise instead. Flattening and `replace` use `vars`, and so do not come through here.
    def __getattribute__(self, name: str) -> Any:
        value = object.__getattribute__(self, name)
        if isinstance(value, Bits):
            return value.restored()
        if name != "samples":
            return value
        return rules.refused(self._view.refused(value) if self._view else value, self.sampler)

    def __copy__(self) -> "Result":
        return self.replace()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Result":
        return copied(self, memo)

    def __getstate__(self) -> dict[str, Any]:
        """Traced code cannot be pickled, so whatever needs it is worked out now."""
        if is_traced(self):
            raise TypeError("pickle needs the result's values: call it outside jit and vmap.")
        if self._notes:
            return vars(self)
        text_of, texts = np.zeros(np.shape(self.status), np.int32), {"": 0}
        for index in map(tuple, np.argwhere((np.asarray(self.status) != 0) | self.doubtful)):
            text_of[index] = texts.setdefault(self.explain(*index), len(texts))
        method, found = type(self.sampler.method).__name__, None if text_of.ndim else self.modes
        view = self._view and self._view.without_code(text_of.ndim)
        notes = Notes(method=method, texts=tuple(texts), index=text_of, modes=found)
        return vars(self) | {"sampler": LeftBehind(), "_view": view, "_notes": notes}

    def tree_flatten_with_keys(self) -> tuple[list[Any], str]:
        names = [field.name for field in dataclasses.fields(self) if field.name != "guarantee"]
        return [(jax.tree_util.GetAttrKey(n), vars(self)[n]) for n in names], self.guarantee

    @classmethod
    def tree_unflatten(cls, guarantee: str, children: Any) -> "Result":
        names = [field.name for field in dataclasses.fields(cls) if field.name != "guarantee"]
        return cls(guarantee=guarantee, **dict(zip(names, children, strict=True)))

    @classmethod
    def _of(cls, run: Run) -> "Result":
        sampler = run.sampler
        return cls(
            **vars(run),
            status=sampler.status if is_traced(run) else Status(int(sampler.status)),
            num_evals=sampler.num_evals,
            log_evidence_bounds=sampler.log_evidence_bounds,
            num_bound_evals=sampler.num_bound_evals,
            num_violations=sampler.num_violations,
            guarantee=sampler.method.guarantee,
        )

    def replace(self, **changes: Any) -> "Result":
        """A copy with some fields changed."""
        return Result(**vars(self) | changes)

    @property
    def modes(self) -> modes.Modes | None:
        """None if the method makes no search for modes. It is worked out on the host when read."""
        if is_traced(self):
            raise TypeError("modes needs the result's values: read it outside jit and vmap.")
        found = self._modes()
        if self._notes or found is None or self._view is None:
            return found
        places, completion = found.places, self.sampler.completion
        places = completion(np.zeros(2, np.uint32), places)[0] if completion else places
        return found._replace(places=self._view.at(places))

    def _modes(self) -> Any:
        """The modes in the sampler's coordinates, or for an unpickled result in the user's."""
        count, listed = self._single_count(), None if self._notes else self.sampler.modes
        if listed is None:
            return self._notes.modes if self._notes else None
        draws = jax.tree.map(lambda x: _valid_rows(x, count)[: modes.MOST_DRAWS], self._draws)
        with usual_settings(), jax.enable_x64(self.sampler.target.dtype == np.float64):
            chart = Space.of(self.sampler.target).chart
            return modes.found(listed, chart, draws, float(self.log_evidence))

    @property
    def doubtful(self) -> Any:
        flags = [self._notes.index > 0] if self._notes else self._doubts
        return functools.reduce(operator.or_, flags) & (self.status == int(Status.OK))

    def explain(self, *index: int) -> str:
        """Why the run failed or is doubtful, or "" if neither. For a batch, give a run's index."""
        if is_traced(self.status):
            raise TypeError("explain() needs the result's values: call it outside jit and vmap.")
        if len(index) != np.ndim(self.status):
            raise ValueError(
                f"Give the index of one run. This result's shape is {np.shape(self.status)}."
            )
        if self._notes:
            return self._notes.texts[np.asarray(self._notes.index)[index]]
        return verdicts.account(*self._diagnosis(index))

    def draw(self, key: Array, n: int | float, **options: Any) -> "Result":
        """Make `n` more draws, with no new fit. They are laid out like `samples`.

        For a NumPyro model they are named and constrained, and include every site that this result
        has. It works under `jit`. The options are those of `jaxrs.draw`.
        """
        if self.sampler is None:
            raise ValueError("sample_many keeps no samplers. Call it again with a larger n.")
        return Result._draw_more(self, key, n, **options)

    def expect(self, fn: Callable[[Any], Any]) -> Any:
        """The mean of `fn` over the valid draws. It maps one draw to an array or a pytree of them.

        Its derivative allows for how the draws depend on the density, in any dimension and for
        integers too, and `fn` need not be smooth.

        >>> import jax, jaxrs
        >>> def tail(rate):
        ...     key, method = jax.random.key(0), jaxrs.ARS()
        ...     result = jaxrs.sample(key, lambda x: -rate * x, 100_000, lower=0, method=method)
        ...     return result.expect(lambda x: x > 1)
        >>> print("{:.1f} {:.1f}".format(*jax.value_and_grad(tail)(1.2)))
        0.3 -0.3
        """
        if not callable(fn):
            raise TypeError(f"fn must be a function of one draw, not {type(fn).__name__}.")
        self._check_single()
        sampler = None if self._notes else self.sampler.as_written
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            if self._view:
                return self._view.mean(fn, vars(self)["samples"], sampler)
            return rules.mean(fn, sampler, self._draws)

    def check(self) -> "Result":
        """Raise `SamplingError` if the run, or any run of a batch, failed.

        Otherwise it gives any warnings, and returns the result. A call outside `jit` does this
        itself. Call it on a result that came out of `jit` or `vmap`.
        """
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("check() needs the status's value: call it outside jit and vmap.")
        if len(failed := np.argwhere(np.asarray(self.status) != Status.OK).tolist()):
            which = f" This is run {failed[0]}; {len(failed)} failed in all." * bool(failed[0])
            raise SamplingError(self.explain(*failed[0]) + which, self)
        for kind, flags in enumerate([self.doubtful] if self._notes else self._doubts):
            for index in np.argwhere(flags).tolist()[:1]:
                if self._notes:
                    text = self.explain(*index)
                else:
                    text = verdicts.warnings_of(*self._diagnosis(tuple(index)))[kind]
                which = f" This is run {index}; {np.sum(flags)} are doubtful in all." * bool(index)
                verdicts.warn(text + which)
        return self

    def to_arviz(self, *, coords: Any = None, dims: Any = None) -> Any:
        """The valid draws as one ArviZ chain, with the evidence in its `posterior.attrs`.

        From `sample_numpyro` it also has the observed data and their pointwise log likelihood,
        which `arviz.loo` needs, and the plates name the dimensions. A slash in a site's name
        becomes a dot, and a site called `draw` or `chain` gets an underscore after it.

        Args:
            coords: the labels along each named dimension, as in `arviz.from_dict`.
            dims: the names of each variable's dimensions, in place of its plates.
        """
        data = export.to_arviz(self._valid_sites(), self._view, coords or {}, dims or {})
        figures = ("log_evidence", "log_evidence_se", "num_evals", "acceptance_rate")
        data.posterior.attrs.update(
            {name: np.asarray(getattr(self, name)).item() for name in figures},
            guarantee=self.guarantee,
            inference_library="jaxrs",
        )
        if remark := self._remarks.on_evidence:
            data.posterior.attrs["log_evidence_remark"] = remark
        return data

    def _valid_sites(self) -> dict[str, np.ndarray]:
        """The valid draws by name, on the host. A plain array is called x."""
        count = self._single_count()
        return {name: _valid_rows(x, count) for name, x in named(self.samples).items()}

    @property
    def _draws(self) -> Any:
        """The draws as the sampler's density takes them."""
        return vars(self)["samples"] if self._view is None else self._view.draws

    def _judged(self, sampler: Sampler) -> "Result":
        """With the status and the evaluation count of a sampler that was checked after the run."""
        result, status = self, sampler.status
        if is_traced(status) or int(status) != self.status:
            invalid = status != self.status
            result = self.replace(
                samples=blanked(vars(self)["samples"], invalid),
                _view=self._view and self._view.blanked(invalid),
                status=status if is_traced(status) else Status(int(status)),
                num_draws=jnp.where(invalid, 0, self.num_draws),
            )
        rate = _rate(result.num_draws, sampler.num_evals)
        return result.replace(sampler=sampler, num_evals=sampler.num_evals, acceptance_rate=rate)

    @property
    def _doubts(self) -> list[Any]:
        watched = self.sampler.nan_point, self.sampler.search_unfinished
        figures = *watched, self.mass_above_bound, self.num_draws
        return verdicts.doubts(*(figures if is_traced(figures) else map(np.asarray, figures)))

    @usual_settings()
    def _diagnosis(self, index: tuple[int, ...]) -> tuple["Result", Signs, str]:
        """For one run: its result, its `Signs`, and the method's reason for a low rate."""
        one = jax.tree.map(lambda x: x[index], self) if index else self

        def place(point: Any) -> str:
            return verdicts.place(verdicts.in_user_terms(one.sampler, point[None]), 0)

        return one, Signs.of(one.sampler), one.sampler.method.cause(one.sampler, place)

    def _single_count(self) -> int:
        """`num_draws`. It raises an error for a batch of runs."""
        self._check_single()
        return int(self.num_draws)

    def _check_single(self) -> None:
        if np.ndim(self.num_draws):
            raise ValueError(
                "This result is a batch. Take run i with jax.tree.map(lambda a: a[i], result), "
                "or use jax.vmap over it."
            )

    def __repr__(self) -> str:
        if not isinstance(self.num_evals, Array | np.ndarray | np.integer) or isinstance(
            self.num_evals, jax.core.Tracer
        ):
            return f"Result(samples={vars(self)['samples']!r}, guarantee={self.guarantee!r})"
        return printing.summary(self)


def _valid_rows(samples: Any, count: int) -> np.ndarray:
    """The `count` valid draws. On a mesh, each shard may end in unfilled slots of its own."""
    x = np.asarray(samples)
    if count == len(x):
        return x
    sharding = getattr(samples, "sharding", None)
    shards = len(x) // sharding.shard_shape(x.shape)[0] if sharding else 1
    return x.reshape(shards, -1, *x.shape[1:])[:, : count // shards].reshape(-1, *x.shape[1:])


@jax.jit
def _rate(num_draws: Array, num_evals: Array) -> Array:
    return num_draws.astype(float) / jnp.maximum(num_evals, 1)
