"""The names under which a file stores each method's arrays.

The names belong to the file format, and must not change. When a class or a field is renamed, update
only these tables: an entry `"name=field"` stores the attribute `field` under `name`.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrs.core.excess import RatioTail
from jaxrs.core.method import Method, Sampler
from jaxrs.core.target import Target
from jaxrs.methods import inverse_cdf, nnars, srs
from jaxrs.methods.ars import ARS, hull
from jaxrs.methods.certified import AStar, OSStar, base, partition
from jaxrs.methods.ers import ERS, paper
from jaxrs.methods.ers.method import eval_cost
from jaxrs.methods.ers.points import Points
from jaxrs.methods.ers.proposal import Proposal, Transformed
from jaxrs.methods.ers.state import State
from jaxrs.methods.prs import EPRS, PRS, proposal
from jaxrs.proposals import (
    cells,
    mixture,
    piecewise_exponential,
    students,
    tails,
    truncated_normal,
    uniform,
)
from jaxrs.proposals.autoregressive import Autoregressive
from jaxrs.proposals.bijector import Bijector
from jaxrs.proposals.conditioner import Network
from jaxrs.search.modes import ModeList, Modes
from jaxrs.storage.transport import Map, Transport

METHODS: dict[str, type[Method]] = {
    "ERS": ERS,
    "ERS.paper": paper.PaperERS,
    "SRS": srs.SRS,
    "ARS": ARS,
    "PRS": PRS,
    "EPRS": EPRS,
    "NNARS": nnars.NNARS,
    "InverseCDF": inverse_cdf.InverseCDF,
    "OSStar": OSStar,
    "AStar": AStar,
}


class Part:
    """A description of how to store the instances of one class as named arrays.

    Args:
        kind: the class.
        arrays: the names of its array fields, separated by spaces. A name that ends in ? is
            optional.
        parts: a `Part` for each field that holds a nested object.
    """

    def __init__(self, kind: type, arrays: str = "", **parts: "Part") -> None:
        self._kind, self._parts = kind, parts
        self._arrays = [(name.split("=")[0], name.split("=")[-1]) for name in arrays.split()]

    def holds(self, value: Any) -> bool:
        return isinstance(value, self._kind)

    def pack(self, value: Any, prefix: str = "") -> dict[str, np.ndarray]:
        """Return the arrays of `value` and of its nested parts, under dotted names."""
        arrays = {
            prefix + name.rstrip("?"): np.asarray(array)
            for name, field in self._arrays
            if (array := getattr(value, field.rstrip("?"))) is not None
        }
        for name, part in self._parts.items():
            if getattr(value, name) is not None:
                arrays |= part.pack(getattr(value, name), f"{prefix}{name}.")
        return arrays

    def unpack(self, arrays: dict[str, np.ndarray], prefix: str = "", **given: Any) -> Any:
        """Rebuild an instance from `arrays`. `given` supplies the fields that are not stored."""
        for name, field in self._arrays:
            if not name.endswith("?") or prefix + name[:-1] in arrays:
                given[field.rstrip("?")] = jnp.asarray(arrays[prefix + name.rstrip("?")])
        for name, part in self._parts.items():
            # A nested part may be missing altogether if its field has a default.
            if not hasattr(self._kind, name) or any(
                k.startswith(f"{prefix}{name}.") for k in arrays
            ):
                given[name] = part.unpack(arrays, f"{prefix}{name}.")
        return self._kind(**given)


_NOTHING = Part(type(None))
_BOX = Part(uniform.Uniform, "lower upper")
_TABLE = Part(cells.AliasTable, "slots")
_CELLS = Part(cells.Cells, "lower upper log_density", table=_TABLE)
_NORMALS = Part(truncated_normal.TruncatedNormal, "log_mass below above")
_PIECES = Part(
    piecewise_exponential.PiecewiseExponential, "start scale kept log_start firsts lower upper"
)
_CACHE = Part(Points, "y log_f log_weight")
_GAUSSIANS = Part(mixture.Gaussians, "mean factor weights count tail_share tail_centre tail_scale")
# The mixture's derived tables are stored too, since another device could round them differently.
_MIXTURE = Part(
    mixture.Mixture,
    "log_tail_share thresholds lower upper",
    gaussians=_GAUSSIANS,
    components=Part(mixture.Components, "mean whiten log_height"),
    normals=_NORMALS,
    tails=Part(tails.HeavyTails, "centre scale below above"),
)
_BIJECTOR = Part(
    Bijector, "from_lower from_upper heavy centre scale lower upper least greatest joint?"
)
_TRANSPORT = Part(
    Transport,
    "count lower upper",
    maps=Part(Map, "centre factor whiten weights ladder=logits log_share"),
)
_TAIL = Part(RatioTail, "log_evidence top count walked allowance log_evidence_se")
_COMPONENTS = Part(students.Components, "centres factors whiten shares")
_AUTOREGRESSIVE = Part(
    Autoregressive,
    "centre factor whiten lower upper whole",
    network=Part(Network, "local into rest direct out parts"),
)
_MODES = Part(Modes, "peaks log_f factors whiten log_mass settled")
_PLIABLE = Part(
    proposal.Pliable,
    "centres heights bandwidth slack log_slab_factors=log_outer_factors",
    inner=_BOX,
    domain=_BOX,
    outer=Part(proposal.Gaussian, "centre scale"),
    normals=_NORMALS,
    table=_TABLE,
)
_PARTITION = Part(
    base.State, "rounds squeeze", boxes=Part(partition.Boxes, "lower upper low high splits")
)
_KNOTS = Part(hull.Knots, "x value slope")
_PROPOSAL_AND_STATE = {
    "ERS.paper": (
        Part(paper.Proposal, mixture=_MIXTURE),
        Part(
            paper.State,
            "batches=blocks accepted accepted_at_fit batch_blocks batch_supremum lowest_supremum",
            constants=Part(
                paper.Constants, "batch inflation growth accepted_weight draws_per_component"
            ),
            cache=_CACHE,
        ),
    ),
    "SRS": (_BOX, _NOTHING),
    "ARS": (Part(hull.Hull, "count chords log_mass top", knots=_KNOTS, pieces=_PIECES), _NOTHING),
    "PRS": (_PLIABLE, _NOTHING),
    "EPRS": (_PLIABLE, _NOTHING),
    "NNARS": (
        _CELLS,
        Part(nnars.State, "unit values count log_mean next_round holder_constant smoothness stale"),
    ),
    "InverseCDF": (_PIECES, Part(inverse_cdf.Nodes, "x log_f count")),
    "OSStar": (_CELLS, _PARTITION),
    "AStar": (_CELLS, _PARTITION),
}
_FAMILIES = {
    "mixture": _MIXTURE,
    "students": Part(students.Students, "count lower upper", components=_COMPONENTS),
    "transport": _TRANSPORT,
}
_WITH_FLOW = Part(
    Proposal, "use_flow?", flow=Part(Transformed, bijector=_BIJECTOR, family=_AUTOREGRESSIVE)
)
_ERS_STATE = Part(
    dict, "checked_bound log_evidence worst_point worst_rise overflow_at draws max_evals"
)
_DIAGNOSTICS = {"modes": Part(ModeList, kept=_MODES, dropped=_MODES), "tail": _TAIL}
_SHARED = """
    log_bound ready status num_evals num_bound_evals num_violations log_evidence_bounds history
    failure_point violation_point nan_point search_unfinished
"""


def name_of(method: Any) -> str | None:
    """Return the file format's name for a method, or None if it is not one of jaxrs's own."""
    return next((name for name, kind in METHODS.items() if type(method) is kind), None)


def pack(sampler: Sampler) -> dict[str, np.ndarray]:
    """Return a sampler's arrays by name, leaving out its target."""
    if not isinstance(sampler.method, ERS):
        return _layout(sampler.method).pack(sampler)
    first, state = sampler.proposal.first, sampler.state
    name = next(name for name, part in _FAMILIES.items() if part.holds(first.family))
    arrays = Part(Sampler, _SHARED, **_DIAGNOSTICS).pack(sampler) | _ERS_STATE.pack(state, "state.")
    arrays |= _FAMILIES[name].pack(first.family, f"proposal.{name}.")
    arrays |= _BIJECTOR.pack(first.bijector, "proposal.bijector.")
    if isinstance(first.family, students.Students):
        arrays["proposal.freedom"] = np.int32(first.family.freedom)  # type: ignore[assignment]
    return arrays | _WITH_FLOW.pack(sampler.proposal, "proposal.")


def unpack(arrays: dict[str, np.ndarray], method: Method, target: Target) -> Sampler:
    """Rebuild a sampler from its arrays, its method and its target. This inverts `pack`."""
    given: dict[str, Any] = {"method": method, "target": target}
    if not isinstance(method, ERS):
        return _layout(method).unpack(arrays, **given)
    name = next(name for name in _FAMILIES if f"proposal.{name}.lower" in arrays)
    static = {"freedom": int(arrays["proposal.freedom"])} if name == "students" else {}
    family = _FAMILIES[name].unpack(arrays, f"proposal.{name}.", **static)
    first = Transformed(bijector=_BIJECTOR.unpack(arrays, "proposal.bijector."), family=family)
    proposal = _WITH_FLOW.unpack(arrays, "proposal.", first=first, num_words=family.num_words)
    # The cache of points and most other adaptation state are not saved. They are rebuilt if
    # adaptation resumes.
    known = _ERS_STATE.unpack(arrays, "state.") | {"eval_cost": eval_cost(target)}
    state = State.at_first(target, proposal, method.config(target), **known)
    state = state.replace(refitted=~jnp.isfinite(arrays["log_bound"]))
    return Part(Sampler, _SHARED, **_DIAGNOSTICS).unpack(
        arrays, proposal=proposal, state=state, **given
    )


def _layout(method: Method) -> Part:
    """Return the `Part` for a sampler of any method other than `ERS`."""
    proposal, state = _PROPOSAL_AND_STATE[str(name_of(method))]
    if isinstance(method, srs.SRS) and method.proposal_sample_fn is not None:
        proposal = Part(srs.Keys)
    return Part(Sampler, _SHARED, proposal=proposal, state=state, **_DIAGNOSTICS)


def settings(method: Method) -> dict[str, Any]:
    """Return a method's arguments as plain values, with "function" in place of each callable."""

    def plain(value: Any) -> Any:
        if callable(value):
            return "function"
        return value.item() if isinstance(value, np.generic) else value

    return {field.name: plain(getattr(method, field.name)) for field in dataclasses.fields(method)}
