"""Put a run's failure or doubts into words."""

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
from jaxrs.domains.naming import given_args, given_naming, holding_nan
from jaxrs.domains.space import given_space
from jaxrs.result.wording import reworded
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
_RESUME = "An eager draw on error.result.sampler, with a larger max_evals, takes the run up again."
_MOST_BLAMED = 3


class Signs(Pytree):
    """All that a message needs of one run's sampler."""

    method: Method = static()
    problem: str = static()  # "box", "domain" or "model"
    flaws: dict[str, Any]  # whether each piece of the data holds NaN
    points: Array  # (3, dim): where it failed, was NaN, and last raised its bound; or NaN
    places: Any  # the same in the user's terms
    unfinished: Array
    overflowed: Any
    least_evals: Any

    @classmethod
    @usual_settings()
    def of(cls, sampler: Sampler) -> "Signs":
        points = jnp.stack([sampler.failure_point, sampler.nan_point, sampler.violation_point])
        target, naming = sampler.target, given_naming(sampler.target)
        return cls(
            method=sampler.method,
            problem="model" if naming else "domain" if given_space(target) else "box",
            flaws=naming.flaws if naming else holding_nan("args", given_args(target)),
            points=points,
            places=in_user_terms(sampler, points),
            unfinished=sampler.search_unfinished,
            overflowed=np.False_ if sampler.modes is None else sampler.modes.overflowed,
            least_evals=sampler.least_evals,
        )

    def place(self, row: int) -> str | None:
        seen = not np.isnan(np.asarray(self.points)[row]).any()
        return place(self.places, row) if seen else None


class Notes(Pytree):
    """What a result that keeps no samplers has to say of each run."""

    method: str = static()
    texts: tuple[str, ...] = static()  # the first is empty
    index: Any  # into `texts`, for each run
    modes: Any = None


class Remarks(Pytree):
    """What a result has to say of the model that it came from."""

    integrated: tuple[str, ...] = static()  # the sites that were integrated out
    on_groups: str = static()  # where those are written
    on_shape: str = static()  # which site to change, if the posterior's shape defeats the sampler
    on_evidence: str = static("")  # why it cannot be used, if so

    def on(self, status: Status) -> str:
        if status in (Status.POOR_QUADRATURE, Status.TIED_GROUPS):
            return self.on_groups
        return self.on_shape * (status not in (Status.NO_MASS, Status.NOT_SEPARABLE))


NO_REMARKS = Remarks(integrated=(), on_groups="", on_shape="")


def doubts(nan_point: Any, unfinished: Any, mass_above: Any, num_draws: Any) -> list[Any]:
    """Flags for a NaN next to mass, an unfinished search and mass above the bound, in each run."""
    return [(nan_point == nan_point).any(-1), unfinished, mass_above * num_draws > MAX_CHANGED]


def warnings_of(run: Any, signs: Signs, cause: str = "") -> list[str]:
    """For one run's result, in the order of `doubts`. One that does not hold is empty."""
    texts = [
        f"{blamed(signs.flaws)}The log density is NaN at {signs.place(1)}, next to its mass. NaN "
        "counts as zero density. If that is meant, return -inf there or set `lower` and `upper`.",
        _TOO_MANY_MODES
        if signs.overflowed
        else f"{_UNSURE_OF_MODES} {signs.method.hint(Status.OK)}",
        f"About {float(run.mass_above_bound):.1g} of the mass may lie above the bound, and be "
        f"missing from the draws and the evidence. {cause} {run._remarks.on_shape}",
    ]
    figures = signs.points[1], signs.unfinished, run.mass_above_bound, run.num_draws
    pairs = zip(texts, doubts(*map(np.asarray, figures)), strict=True)
    return [reworded(text.strip(), signs.problem) if holds else "" for text, holds in pairs]


def account(run: Any, signs: Signs, cause: str = "") -> str:
    """Why one run failed, or else all that it would warn of."""
    status = Status(int(run.status))
    if status == Status.OK:
        return " ".join(filter(None, warnings_of(run, signs, cause)))
    parts = [f"{blamed(signs.flaws)}{status.name}: {status.message}", signs.method.hint(status)]
    if status == Status.LOW_PRECISION and platform.current().ulps:
        parts.append(_ON_CPU)
    if at := signs.place(0):
        parts.append(f"This was seen at {at}.")
    if status == Status.MAX_EVALS:
        parts += _on_the_budget(run, signs, cause)
    text = reworded(" ".join(filter(None, parts)), signs.problem)
    text = for_precision(text, signs.points.dtype)
    return f"{text} {run._remarks.on(status)}".strip()


def _on_the_budget(run: Any, signs: Signs, cause: str) -> list[str]:
    if signs.least_evals is not None:
        return [
            f"This call was refused: it needs a max_evals of at least {int(signs.least_evals):,}."
        ]
    evidence = " and the log evidence" * bool(np.isfinite(run.log_evidence))
    keeper, draws, evals = "error.result" if run.sampler else "It", run.num_draws, run.num_evals
    # `jaxrs.draw` on a model's sampler gives unconstrained vectors, so it is no way to resume.
    resumes = bool(run.sampler) and signs.problem != "model"
    return [
        cause,
        f"{keeper} keeps the {int(draws):,} draws{evidence} from {int(evals):,} evaluations.",
        _RESUME * resumes,
    ]


def blamed(flaws: dict[str, Any]) -> str:
    """A first sentence on the data that hold NaN, if any are known to."""
    labels = [label for label, flag in flaws.items() if not is_traced(flag) and flag]
    told = " and ".join(labels[:_MOST_BLAMED] + ["others"] * (len(labels) > _MOST_BLAMED))
    return f"{told} hold{'s' * (len(labels) == 1)} NaN. " if labels else ""


def in_user_terms(sampler: Sampler, points: Array) -> Any:
    """The values that rows of flat points stand for."""
    target = without_gradient(sampler.target)
    space, naming = given_space(target), given_naming(target)
    x = space.chart.values(points) if space else points.reshape(len(points), *target.point_shape)
    return jax.vmap(naming.sites)(x) if naming else x


def place(values: Any, row: int) -> str:
    return ", ".join(f"{name} = {_point(np.asarray(x)[row])}" for name, x in named(values).items())


def named(samples: Any) -> dict[str, Any]:
    """Each leaf under its path, as in `group.rate`. Where no name leads the path, x does."""
    leaves = {}
    for path, leaf in jax.tree.leaves_with_path(samples):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        numbered = path and isinstance(path[0], jax.tree_util.SequenceKey)
        leaves[f"x.{name}" if numbered else name or "x"] = leaf
    return leaves


def _point(point: np.ndarray) -> str:
    text = ", ".join(f"{value:{'.7g' if point.dtype.kind == 'f' else 'd'}}" for value in point.flat)
    return text if point.size == 1 else f"[{text}]"


def warn(message: str) -> None:
    # Point at the first frame outside the package: the user's own call.
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxrs.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
