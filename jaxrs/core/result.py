"""What the entry points return."""

import inspect
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrs.core.method import Sampler
from jaxrs.core.pytree import Pytree, static
from jaxrs.core.status import SamplingError, Status
from jaxrs.extras import require


class Batch(Pytree):
    """One block from `step`. `proposals[accepted]` are draws; `log_ratio` is log f/(Mg)."""

    proposals: Array
    accepted: Array
    log_ratio: Array


class Result(Pytree):
    """Draws, and how they were made.

    Attributes:
        samples: shape `(n,) + x.shape`, independent and in random order. After a failure, the
            slots past `num_draws` are NaN.
        status: a `Status`; under `jit` or `vmap`, an integer array of its codes.
        num_draws: how many of `samples` are valid: `n` unless the run failed.
        num_evals: every point at which this call evaluated the density, set-up included.
        acceptance_rate: `num_draws / num_evals`.
        log_evidence: log of the density's integral over the box.
        log_evidence_se: the standard error of `log_evidence`.
        log_evidence_bounds: a proved lower and upper bound on it; infinite unless certified.
        num_bound_evals: boxes over which a certified method bounded the density.
        num_violations: blocks in which a ratio rose above the bound. Each was corrected for.
        guarantee: "certified" (bound proved), "assumed" (exact if the method's assumption holds),
            "empirical" (bound found by search) or "approximate".
        sampler: the adapted envelope, ready for `draw`.
    """

    samples: Array
    status: Status | Array
    num_draws: Array
    num_evals: Array
    acceptance_rate: Array
    log_evidence: Array
    log_evidence_se: Array
    log_evidence_bounds: Array
    num_bound_evals: Array
    num_violations: Array
    guarantee: str = static()
    sampler: Sampler

    def check(self) -> "Result":
        """Raise `SamplingError` if the run, or any lane of it, failed; else return the result.

        Eager calls do this themselves. Call it on a result that came out of `jit` or `vmap`.
        """
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("check() needs the status's value: call it outside jit and vmap.")
        status = np.asarray(self.status)
        failed = np.argwhere(status != Status.OK)
        if len(failed):
            raise SamplingError(self._explain(tuple(failed[0].tolist()), len(failed)), self)
        nan_points = np.asarray(self.sampler.nan_point).reshape(status.size, -1)
        nan_points = nan_points[~np.isnan(nan_points).any(axis=1)]
        if len(nan_points):
            _warn(
                f"The log density is NaN at x = {_point(nan_points[0])}, next to its mass. NaN "
                "counts as zero density. If that is meant, return -inf there or set `lower` and "
                "`upper`."
            )
        if np.asarray(self.sampler.search_unfinished).any():
            _warn(
                "The density has many narrow modes, and new ones were still turning up when the "
                "search had to stop, so the draws and the evidence may miss some. Raise "
                "`max_evals`, narrow the bounds, give `starts`, or use OSStar, which misses none."
            )
        return self

    def to_arviz(self) -> Any:
        """The valid draws as one chain of an ArviZ posterior, with the evidence in its `attrs`."""
        arviz = require("arviz", "to_arviz")
        posterior = {name: x[None] for name, x in self._valid_sites().items()}
        if arviz.__version__.startswith("0."):
            data = arviz.from_dict(posterior=posterior)
        else:
            data = arviz.from_dict({"posterior": posterior})
        figures = ("log_evidence", "log_evidence_se", "num_evals", "acceptance_rate")
        data.posterior.attrs.update(
            {name: np.asarray(getattr(self, name)).item() for name in figures},
            guarantee=self.guarantee,
            inference_library="jaxrs",
        )
        return data

    def _valid_sites(self) -> dict[str, np.ndarray]:
        """The valid draws by name, on the host. A plain array is called x."""
        count = self._single_count()
        sites = self.samples if isinstance(self.samples, dict) else {"x": self.samples}
        return {name: _valid_rows(x, count) for name, x in sites.items()}

    def _single_count(self) -> int:
        """`num_draws`, for whatever takes one run and not a batch."""
        if np.ndim(self.num_draws):
            raise ValueError(
                "This result is a batch. Take lane i with jax.tree.map(lambda a: a[i], result)."
            )
        return int(self.num_draws)

    def _explain(self, lane: tuple[int, ...], num_failed: int) -> str:
        status = Status(int(np.asarray(self.status)[lane]))
        parts = [f"{status.name}: {status.message}", self.sampler.method.hint(status)]
        point = np.asarray(self.sampler.failure_point)[lane]
        if not np.isnan(point).any():
            parts.append(f"This was seen at x = {_point(point)}.")
        if status == Status.MAX_EVALS:
            parts.append(
                f"error.result keeps the {np.asarray(self.num_draws)[lane]:,} draws made in "
                f"{np.asarray(self.num_evals)[lane]:,} evaluations."
            )
        if lane:
            parts.append(f"This is lane {list(lane)}; {num_failed} failed in all.")
        return " ".join(filter(None, parts))

    def __repr__(self) -> str:
        if not isinstance(self.num_evals, Array | np.ndarray | np.integer) or isinstance(
            self.num_evals, jax.core.Tracer
        ):
            return f"Result(samples={self.samples!r}, guarantee={self.guarantee!r})"
        names = [Status(code).name for code in np.unique(np.asarray(self.status))]
        rows = {
            "samples": _layout(self.samples),
            "status": ", ".join(names),
            "guarantee": f"{self.guarantee} ({type(self.sampler.method).__name__})",
            "acceptance rate": _span(self.acceptance_rate, ".1%"),
            "evaluations": _span(self.num_evals, ","),
            "log evidence": (
                f"{_span(self.log_evidence, '.5f')} +/- {_span(self.log_evidence_se, '.2g')}"
            ),
            "bound violations": _span(self.num_violations, ","),
        }
        if np.isfinite(self.log_evidence_bounds).all():
            low, high = np.moveaxis(np.asarray(self.log_evidence_bounds), -1, 0)
            rows["proved bracket"] = f"[{_span(low, '.5f')}, {_span(high, '.5f')}]"
            rows["boxes bounded"] = _span(self.num_bound_evals, ",")
        return "\n".join(["Result", *(f"  {name:17}{text}" for name, text in rows.items())])


def _valid_rows(samples: Any, count: int) -> np.ndarray:
    """On a mesh, each shard may end in blank slots of its own."""
    x = np.asarray(samples)
    if count == len(x):
        return x
    sharding = getattr(samples, "sharding", None)
    shards = len(x) // sharding.shard_shape(x.shape)[0] if sharding else 1
    return x.reshape(shards, -1, *x.shape[1:])[:, : count // shards].reshape(-1, *x.shape[1:])


def _layout(samples: Any) -> str:
    if isinstance(samples, dict):
        return ", ".join(f"{name}: {_layout(site)}" for name, site in samples.items())
    return f"{samples.dtype}{list(samples.shape)}"


def _span(values: Any, spec: str) -> str:
    """One value, or the range over the lanes of a vmapped result."""
    low, high = (format(end(np.asarray(values)).item(), spec) for end in (np.min, np.max))
    return low if low == high else f"{low} to {high}"


def _point(point: np.ndarray) -> str:
    text = ", ".join(f"{value:.7g}" for value in point)
    return text if len(point) == 1 else f"[{text}]"


def _warn(message: str) -> None:
    # Point at the first frame outside the package: the user's own call.
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxrs.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
