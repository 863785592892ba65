"""Put a run's failure or doubts into words."""

import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.core.excess import MAX_CHANGED
from jaxrs.core.method import Method, Sampler
from jaxrs.core.pytree import Pytree, static
from jaxrs.core.settings import usual_settings
from jaxrs.core.status import Status
from jaxrs.derivatives.rule import held
from jaxrs.domains.space import given_space

_UNSURE_OF_MODES = (
    "The density may have narrow modes that the search did not find, so the draws and the "
    "evidence may miss some. Give `starts`, raise `max_evals`, narrow the "
    "bounds, or in a few dimensions use OSStar."
)
_TOO_MANY_MODES = (
    "The density has more modes than the search can keep, and the proposal does not cover the "
    "rest, so the draws and the evidence miss some. Narrow the bounds, or break any symmetry."
)


class Signs(Pytree):
    """All that a message needs of one run's sampler."""

    method: Method = static()
    points: Array  # (3, dim): where it failed, was NaN, and last raised its bound; or NaN
    places: Any  # the same in the user's terms
    unfinished: Array
    crammed: Any

    @classmethod
    @usual_settings()
    def of(cls, sampler: Sampler) -> "Signs":
        points = jnp.stack([sampler.failure_point, sampler.nan_point, sampler.violation_point])
        return cls(
            method=sampler.method,
            points=points,
            places=in_user_terms(sampler, points),
            unfinished=sampler.search_unfinished,
            crammed=np.False_ if sampler.census is None else sampler.census.crammed,
        )

    def place(self, row: int) -> str | None:
        seen = not np.isnan(np.asarray(self.points)[row]).any()
        return place(self.places, row) if seen else None


class Notes(Pytree):
    """What a result that keeps no samplers has to say of each lane."""

    method: str = static()
    texts: tuple[str, ...] = static()  # the first is empty
    index: Array


def doubts(nan_point: Any, unfinished: Any, mass_above: Any, num_draws: Any) -> list[Any]:
    """Flags for a NaN next to mass, an unfinished search and mass above the bound, in each lane."""
    return [(nan_point == nan_point).any(-1), unfinished, mass_above * num_draws > MAX_CHANGED]


def warnings_of(run: Any, signs: Signs, cause: str = "") -> list[str]:
    """For one run's result, in the order of `doubts`. One that does not hold is empty."""
    nan = (
        f"The log density is NaN at {signs.place(1)}, next to its mass. NaN counts as zero "
        "density. If that is meant, return -inf there or set `lower` and `upper`."
    )
    unsure = f"{_UNSURE_OF_MODES} {signs.method.hint(Status.OK)}".strip()
    above = (
        f"About {float(run.mass_above_bound):.1g} of the mass may lie above the bound, and be "
        f"missing from the draws and the evidence. {cause}"
    )
    return [
        nan * bool(signs.place(1)),
        (_TOO_MANY_MODES if signs.crammed else unsure) * bool(signs.unfinished),
        above.strip() * (float(run.mass_above_bound) * int(run.num_draws) > MAX_CHANGED),
    ]


def account(run: Any, signs: Signs, cause: str = "") -> str:
    """Why one run failed, or else all that it would warn of."""
    status = Status(int(run.status))
    if status == Status.OK:
        return " ".join(filter(None, warnings_of(run, signs, cause)))
    parts = [f"{status.name}: {status.message}", signs.method.hint(status)]
    if at := signs.place(0):
        parts.append(f"This was seen at {at}.")
    if status == Status.MAX_EVALS:
        evidence = " and the log evidence" * bool(np.isfinite(run.log_evidence))
        keeper, draws, evals = "error.result" if run.sampler else "It", run.num_draws, run.num_evals
        parts += [
            cause,
            f"{keeper} keeps the {int(draws):,} draws{evidence} from {int(evals):,} evaluations.",
        ]
    return " ".join(filter(None, parts))


def in_user_terms(sampler: Sampler, points: Array) -> Any:
    """The values that rows of flat points stand for."""
    if space := given_space(held(sampler.target)):
        return space.chart.values(points)
    return points.reshape(len(points), *sampler.target.point_shape)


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
