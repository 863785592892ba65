"""Write the error message of a failed run, and the warnings of a doubtful one.

A run is doubtful if it made all its draws, but they may be wrong. `doubts` lists the reasons.
"""

import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.compiler import platform
from jaxrs.core.excess import MAX_CHANGED
from jaxrs.core.method import Method, Sampler
from jaxrs.core.pytree import Pytree, is_traced, static, without_gradient
from jaxrs.core.status import Status, for_precision
from jaxrs.domains.naming import given_args, given_naming, nan_flags
from jaxrs.domains.space import given_space
from jaxrs.result.wording import reworded
from jaxrs.runtime.phases import value
from jaxrs.runtime.settings import usual_settings

_UNSURE_OF_MODES = (
    "The density may have narrow modes that the search did not find, so the draws and the "
    "evidence may miss some. Give `starts`, raise `max_evals`, narrow the "
    "bounds, or in a few dimensions use OSStar."
)
_TOO_MANY_MODES = (
    "The density has more modes than the search can keep, and the proposal does not cover the "
    "rest, so the draws and the evidence miss some. Narrow the bounds, or break any symmetry."
)

_ON_CPU = (
    "This device rounds logs and exponentials far worse than a CPU does, so first run on that, "
    'inside `with jax.default_device(jax.devices("cpu")[0])`.'
)
_RESUME = (
    "To resume the run, call jaxrs.draw on error.result.sampler, outside jit and with a larger "
    "max_evals."
)
# The number of arguments containing NaN that a message lists by name.
_MAX_NAMES_LISTED = 3


class Diagnostics(Pytree):
    """The diagnostics of one run's sampler that its messages need.

    Attributes:
        method: the method that was run.
        problem: how the user stated the problem: "box", "domain" or "model".
        flaws: a flag for each labelled leaf of the data, which is true if it contains NaN.
        points: shape `(3, dim)`. The rows are where the run failed, where the density was NaN, and
            where the bound was last raised. A row is NaN if that did not happen.
        places: the same three points in the user's coordinates.
        unfinished: whether the mode search ended with signs that there are more modes.
        overflowed: whether the search found more modes than it can keep.
        least_evals: the smallest usable budget if the call's was too small to start, or else None.
    """

    method: Method = static()
    problem: str = static()
    flaws: dict[str, Any]
    points: Array
    places: Any
    unfinished: Array
    overflowed: Any
    least_evals: Any

    @classmethod
    @usual_settings()
    def of(cls, sampler: Sampler) -> "Diagnostics":
        points = jnp.stack([sampler.failure_point, sampler.nan_point, sampler.violation_point])
        target = sampler.target
        naming = given_naming(sampler.target)
        return cls(
            method=sampler.method,
            problem="model" if naming else "domain" if given_space(target) else "box",
            flaws=naming.flaws if naming else nan_flags("args", given_args(target)),
            points=points,
            places=in_user_terms(sampler, points),
            unfinished=sampler.search_unfinished,
            overflowed=np.False_ if sampler.modes is None else sampler.modes.overflowed,
            least_evals=sampler.least_evals,
        )

    def doubts(self, run: Any) -> list[Any]:
        """Return the flags of `doubts` for the run, or batch of runs, that these describe."""
        return doubts(run, self.points[..., 1, :], self.unfinished)

    def place(self, row: int) -> str | None:
        """Format one of the three points for a message, or return None if it was not recorded."""
        seen = not np.isnan(np.asarray(self.points)[row]).any()
        return place(self.places, row) if seen else None


class Notes(Pytree):
    """The messages and modes of a result that has no sampler to compute them from.

    Attributes:
        method: the name of the method's class.
        texts: the distinct messages of `Result.explain`. The first is empty.
        index: the index into `texts` for each run.
        modes: the `Modes` of a single run, or None.
    """

    method: str = static()
    texts: tuple[str, ...] = static()
    index: Any
    modes: Any = None

    @classmethod
    def of(cls, method: Method, texts: np.ndarray, modes: Any = None) -> "Notes":
        """Build the notes from an array of objects, which has the message of each run."""
        distinct, index = np.unique(np.append("", texts), return_inverse=True)
        index = index[1:].reshape(texts.shape).astype(np.int32)
        return cls(method=type(method).__name__, texts=tuple(distinct), index=index, modes=modes)


class Remarks(Pytree):
    """Text about a NumPyro model, to add to its result's messages and printed form.

    Attributes:
        integrated: the names of the sites that were integrated out.
        on_groups: where those sites are in the model's source.
        on_shape: which site to change if the shape of the posterior causes trouble.
        on_evidence: why the evidence cannot be used, or "" if it can.
    """

    integrated: tuple[str, ...] = static(())
    on_groups: str = static("")
    on_shape: str = static("")
    on_evidence: str = static("")

    def on(self, status: Status) -> str:
        """Return the remark that is relevant to a failure with this status."""
        if status in (Status.POOR_QUADRATURE, Status.TIED_GROUPS):
            return self.on_groups
        return self.on_shape * (status not in (Status.NO_MASS, Status.NOT_SEPARABLE))


def doubts(run: Any, nan_point: Any, unfinished: Any) -> list[Any]:
    """Return three flags for each run, one for each reason to doubt its draws.

    The reasons are a NaN density next to the mass, an unfinished mode search, and too much mass
    above the bound.
    """
    nan_point = value(nan_point)
    missing = value(run.mass_above_bound) * value(run.num_draws)
    return [(nan_point == nan_point).any(-1), value(unfinished), missing > MAX_CHANGED]


def warnings_of(run: Any, signs: Diagnostics, cause: str = "") -> list[str]:
    """Return one run's three warnings in the order of `doubts`, with "" for any that is not due."""
    texts = [
        f"{nan_data_sentence(signs.flaws)}The log density is NaN at {signs.place(1)}, next to its "
        "mass. NaN counts as zero density. If that is meant, return -inf there or set `lower` and "
        "`upper`.",
        _TOO_MANY_MODES
        if signs.overflowed
        else f"{_UNSURE_OF_MODES} {signs.method.hint(Status.OK)}",
        f"About {float(run.mass_above_bound):.1g} of the mass may lie above the bound, and be "
        f"missing from the draws and the evidence. {cause} {run._remarks.on_shape}",
    ]
    pairs = zip(texts, signs.doubts(run), strict=True)
    return [reworded(text.strip(), signs.problem) if holds else "" for text, holds in pairs]


def account(run: Any, signs: Diagnostics, cause: str = "") -> str:
    """Return the error message of one run if it failed, or else all its warnings as one string."""
    status = Status(int(run.status))
    if status == Status.OK:
        return " ".join(filter(None, warnings_of(run, signs, cause)))
    nan_data = nan_data_sentence(signs.flaws)
    remedy = "Remove the NaN from the data. " * (bool(nan_data) and status == Status.NO_MASS)
    parts = [f"{nan_data}{status.name}: {remedy}{status.message}", signs.method.hint(status)]
    if status == Status.LOW_PRECISION and platform.current().ulps:
        parts.append(_ON_CPU)
    if at := signs.place(0):
        parts.append(f"This was seen at {at}.")
    if status == Status.MAX_EVALS:
        parts += _on_the_budget(run, signs, cause)
    text = reworded(" ".join(filter(None, parts)), signs.problem)
    text = for_precision(text, signs.points.dtype)
    return f"{text} {run._remarks.on(status)}".strip()


def _on_the_budget(run: Any, signs: Diagnostics, cause: str) -> list[str]:
    """Return the sentences that a `MAX_EVALS` message adds: what was kept, and how to resume."""
    if signs.least_evals is not None:
        return [
            f"This call was refused: it needs a max_evals of at least {int(signs.least_evals):,}."
        ]
    evidence = " and the log evidence" * bool(np.isfinite(run.log_evidence))
    keeper = "error.result" if run.sampler else "It"
    # `jaxrs.draw` on a model's sampler gives unconstrained vectors, so it is not suggested there.
    resumes = bool(run.sampler) and signs.problem != "model"
    return [
        cause,
        f"{keeper} keeps the {int(run.num_draws):,} draws{evidence} from {int(run.num_evals):,} "
        "evaluations.",
        _RESUME * resumes,
    ]


def nan_data_sentence(flaws: dict[str, Any]) -> str:
    """Return an opening sentence that names the data known to contain NaN, or "" if none do."""
    labels = [label for label, flag in flaws.items() if not is_traced(flag) and flag]
    told = " and ".join(labels[:_MAX_NAMES_LISTED] + ["others"] * (len(labels) > _MAX_NAMES_LISTED))
    return f"{told} hold{'s' * (len(labels) == 1)} NaN. " if labels else ""


def in_user_terms(sampler: Sampler, points: Array) -> Any:
    """Map flat points of shape `(count, dim)` to the user's parameters or the model's sites."""
    target = without_gradient(sampler.target)
    space = given_space(target)
    naming = given_naming(target)
    x = space.chart.values(points) if space else points.reshape(len(points), *target.point_shape)
    return jax.vmap(naming.sites)(x) if naming else x


def place(values: Any, row: int) -> str:
    """Format one row of a pytree of values as "name = value" pairs."""
    return ", ".join(f"{name} = {_point(np.asarray(x)[row])}" for name, x in named(values).items())


def named(samples: Any) -> dict[str, Any]:
    """Flatten a pytree to a dict keyed by dotted paths, such as `group.rate`.

    A bare array is called x, and a path that starts with an index gets the prefix `x.`.
    """
    leaves = {}
    for path, leaf in jax.tree.leaves_with_path(samples):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        numbered = path and isinstance(path[0], jax.tree_util.SequenceKey)
        leaves[f"x.{name}" if numbered else name or "x"] = leaf
    return leaves


def _point(point: np.ndarray) -> str:
    text = ", ".join(format(x, ".7g" if point.dtype.kind == "f" else "d") for x in point.flat)
    return text if point.size == 1 else f"[{text}]"


def warn(message: str) -> None:
    # Attribute the warning to the first frame outside this package, which is the user's call.
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxrs.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
