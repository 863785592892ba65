"""The `Result` of a run, and the `Batch` that `step` returns."""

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
from jaxrs.result.verdicts import Diagnostics, Notes, Remarks, named
from jaxrs.result.view import View
from jaxrs.runtime.settings import usual_settings


class Batch(Pytree):
    """One block of proposals from `step`. The draws are `proposals[accepted]`.

    Attributes:
        proposals: the proposed points, one in each row. With a domain it is a pytree of arrays.
        accepted: a boolean for each proposal.
        log_ratio: log(f / (M g)) at each proposal, for the density f, the proposal density g and
            the bound M.
    """

    proposals: Any
    accepted: Array
    log_ratio: Array


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The draws of a run, with its estimate of the evidence and its diagnostics.

    A result from `sample_many` or `vmap` is a batch of runs, and every array then has a leading
    axis with one entry for each run.

    Attributes:
        samples: the draws, of shape `(n,) + x.shape`, independent and in random order. With a
            domain it is a pytree of such arrays. If the run failed, the entries after the first
            `num_draws` are NaN, or for integers the smallest value of their dtype.
        status: how the run ended, as a `Status`. Under `jit` or `vmap` it is an integer array of
            `Status` codes.
        num_draws: the number of valid draws in `samples`. It is `n` unless the run failed.
        num_evals: the number of points at which this call evaluated the density, including set-up.
        acceptance_rate: `num_draws / num_evals`, which includes the cost of set-up.
        log_evidence: an estimate of the log of the density's integral over the domain. For a
            likelihood times a normalised prior, that is the log marginal likelihood. The estimate
            is random, so its gradient suits stochastic gradient descent. To normalise a likelihood,
            as under NUTS, use `jaxrs.Distribution` instead.
        log_evidence_se: the standard error of `log_evidence`.
        log_evidence_bounds: a proved lower and upper bound on the log evidence. They are infinite
            unless the method is certified.
        num_bound_evals: the number of boxes over which a certified method bounded the density.
        num_violations: the number of batches of proposals that had a point above the envelope. Each
            time, the envelope was raised and the earlier draws were corrected.
        guarantee: the condition under which the draws are exact. "certified" means that the bound
            is proved. "assumed" means that they are exact if the method's assumption holds.
            "empirical" means that the bound was found by a search. "approximate" means that they
            are not exact, as when a model's groups were integrated out by quadrature.
        sampler: the fitted envelope, which can be passed to `draw`. It is None for `sample_many`.
            It is the only field that `pickle` omits, so use `save` to write it to a file.
        mass_above_bound: an estimate of the fraction of the mass that lies above the envelope, when
            the bound is the largest ratio of density to proposal that was seen. It is 0 if the
            bound is certified or assumed, and NaN if it is not estimated.
        modes: the modes that the search found, with their locations in `modes.places` and their
            fractions of the mass in `modes.shares`.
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
    _view: View | None = None  # Set if `samples` are a function of the sampler's draws.
    # Set if there is no sampler: after pickling, or from `sample_many`.
    _notes: Notes | None = None
    _remarks: Remarks = Remarks()  # noqa: RUF009 (it is frozen)

    # This is assigned by `api/sampling.py`, which cannot be imported here without a cycle.
    _draw_more: ClassVar[Callable[..., "Result"]]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_remarks": Remarks()} | state)  # Older pickles have no remarks.

    # Integer draws cannot have NaN as a derivative, so reading `samples` under `grad` must raise an
    # error instead. Flattening and `replace` use `vars`, which bypasses this method.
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
        """Replace the sampler, whose traced code cannot be pickled, by what is computed from it."""
        if is_traced(self):
            raise TypeError("pickle needs the result's values: call it outside jit and vmap.")
        if self._notes:
            return vars(self)
        texts = np.full(np.shape(self.status), "", object)
        for index in map(tuple, np.argwhere((np.asarray(self.status) != 0) | self.doubtful)):
            texts[index] = self.explain(*index)
        notes = Notes.of(self.sampler.method, texts, None if texts.ndim else self.modes)
        view = self._view and self._view.without_code(texts.ndim)
        return vars(self) | {"sampler": LeftBehind(), "_view": view, "_notes": notes}

    def tree_flatten_with_keys(self) -> tuple[list[Any], str]:
        return [(jax.tree_util.GetAttrKey(n), vars(self)[n]) for n in _CHILDREN], self.guarantee

    @classmethod
    def tree_unflatten(cls, guarantee: str, children: Any) -> "Result":
        return cls(guarantee=guarantee, **dict(zip(_CHILDREN, children, strict=True)))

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
        """Return a copy with the given fields changed."""
        return Result(**vars(self) | changes)

    @property
    def modes(self) -> modes.Modes | None:
        """The modes that the search found, or None if the method does not search for modes.

        They are computed on the host each time this is read, so read it outside `jit` and `vmap`.
        """
        if is_traced(self):
            raise TypeError("modes needs the result's values: read it outside jit and vmap.")
        found = self._modes()
        if self._notes or found is None or self._view is None:
            return found
        places = found.places
        completion = self.sampler.completion
        places = completion(np.zeros(2, np.uint32), places)[0] if completion else places
        return found._replace(places=self._view.at(places))

    def _modes(self) -> Any:
        """Return the modes in the sampler's coordinates, or in the user's after unpickling."""
        count = self._single_count()
        if self._notes:
            return self._notes.modes
        if self.sampler.modes is None:
            return None
        draws = jax.tree.map(lambda x: _valid_rows(x, count)[: modes.MOST_DRAWS], self._draws)
        with usual_settings(), jax.enable_x64(self.sampler.target.dtype == np.float64):
            chart = Space.of(self.sampler.target).chart
            return modes.found(self.sampler.modes, chart, draws, float(self.log_evidence))

    @property
    def doubtful(self) -> Any:
        return functools.reduce(operator.or_, self._doubts) & (self.status == int(Status.OK))

    def explain(self, *index: int) -> str:
        """Return a message that says why the run failed or is doubtful, or "" if it is neither.

        Args:
            index: for a batch of runs, the index of one run.
        """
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
        """Make `n` more draws from the fitted sampler, and return them as a new `Result`.

        They are laid out like `samples`. For a NumPyro model they are therefore named and
        constrained, and include every site that this result has. It works under `jit`. The options
        are those of `jaxrs.draw`.
        """
        if self.sampler is None:
            raise ValueError("sample_many keeps no samplers. Call it again with a larger n.")
        return Result._draw_more(self, key, n, **options)

    def expect(self, fn: Callable[[Any], Any]) -> Any:
        """Estimate the expectation of `fn` by its mean over the valid draws.

        The estimate can be differentiated. Its derivative accounts for how the distribution of the
        draws depends on the density's parameters. That holds in any dimension and for integer draws
        too, and `fn` need not be smooth.

        Args:
            fn: a function that maps one draw to an array or a pytree of arrays.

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

        Otherwise give any warnings, and return the result. `sample` and `draw` do this themselves
        outside `jit` and `vmap`, so call it on a result that came out of one of those.
        """
        if is_traced(self.status):
            raise TypeError("check() needs the status's value: call it outside jit and vmap.")
        if failed := np.argwhere(np.asarray(self.status) != Status.OK).tolist():
            which = f" This is run {failed[0]}; {len(failed)} failed in all." * bool(failed[0])
            raise SamplingError(self.explain(*failed[0]) + which, self)
        for kind, flags in enumerate(self._doubts):
            for index in np.argwhere(flags).tolist()[:1]:
                if self._notes:
                    text = self.explain(*index)
                else:
                    text = verdicts.warnings_of(*self._diagnosis(tuple(index)))[kind]
                which = f" This is run {index}; {np.sum(flags)} are doubtful in all." * bool(index)
                verdicts.warn(text + which)
        return self

    def to_arviz(self, *, coords: Any = None, dims: Any = None) -> Any:
        """Return the valid draws as one ArviZ chain, with the log evidence in `posterior.attrs`.

        For a result of `sample_numpyro` it also includes the observed data and their pointwise log
        likelihood, which `arviz.loo` needs, and the dimensions are named after the plates. A slash
        in a site's name becomes a dot, and a site called `draw` or `chain` gets a trailing
        underscore.

        Args:
            coords: the labels along each named dimension, as in `arviz.from_dict`.
            dims: the names of each variable's dimensions, to use instead of its plates' names.
        """
        data = export.to_arviz(self._valid_sites(), self._view, coords or {}, dims or {})
        figures = "log_evidence", "log_evidence_se", "num_evals", "acceptance_rate"
        data.posterior.attrs.update(
            {name: np.asarray(getattr(self, name)).item() for name in figures},
            guarantee=self.guarantee,
            inference_library="jaxrs",
        )
        if remark := self._remarks.on_evidence:
            data.posterior.attrs["log_evidence_remark"] = remark
        return data

    def _valid_sites(self) -> dict[str, np.ndarray]:
        """Return the valid draws as a dict of NumPy arrays. An unnamed array is called x."""
        count = self._single_count()
        return {name: _valid_rows(x, count) for name, x in named(self.samples).items()}

    @property
    def _draws(self) -> Any:
        """The draws in the coordinates of the sampler's density."""
        return vars(self)["samples"] if self._view is None else self._view.draws

    def _with_status_of(self, sampler: Sampler) -> "Result":
        """Return a copy with the status and evaluation count of `sampler`, after a later check.

        If the check changed the status, all the draws are marked as invalid.
        """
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
        """A flag for each kind of warning. Notes keep all of a run's warnings as one."""
        if self._notes:
            return [self._notes.index > 0]
        return verdicts.doubts(self, self.sampler.nan_point, self.sampler.search_unfinished)

    @usual_settings()
    def _diagnosis(self, index: tuple[int, ...]) -> tuple["Result", Diagnostics, str]:
        """Return one run's result, its `Diagnostics`, and the method's account of any poor fit."""
        one = jax.tree.map(lambda x: x[index], self) if index else self

        def place(point: Any) -> str:
            return verdicts.place(verdicts.in_user_terms(one.sampler, point[None]), 0)

        return one, Diagnostics.of(one.sampler), one.sampler.method.cause(one.sampler, place)

    def _single_count(self) -> int:
        """Return `num_draws` as an int, or raise `ValueError` for a batch of runs."""
        self._check_single()
        return int(self.num_draws)

    def _check_single(self) -> None:
        if np.ndim(self.num_draws):
            raise ValueError(
                "This result is a batch. Take run i with jax.tree.map(lambda a: a[i], result), "
                "or use jax.vmap over it."
            )

    def __repr__(self) -> str:
        is_array = isinstance(self.num_evals, Array | np.ndarray | np.integer)
        if not is_array or is_traced(self.num_evals):
            return f"Result(samples={vars(self)['samples']!r}, guarantee={self.guarantee!r})"
        return printing.summary(self)


# The fields of a `Result` that are its children as a pytree.
_CHILDREN = [field.name for field in dataclasses.fields(Result) if field.name != "guarantee"]


def _valid_rows(samples: Any, count: int) -> np.ndarray:
    """Return the `count` valid draws. On a mesh, each shard may end in its own unfilled rows."""
    x = np.asarray(samples)
    if count == len(x):
        return x
    sharding = getattr(samples, "sharding", None)
    shards = len(x) // sharding.shard_shape(x.shape)[0] if sharding else 1
    return x.reshape(shards, -1, *x.shape[1:])[:, : count // shards].reshape(-1, *x.shape[1:])


@jax.jit
def _rate(num_draws: Array, num_evals: Array) -> Array:
    return num_draws.astype(float) / jnp.maximum(num_evals, 1)
