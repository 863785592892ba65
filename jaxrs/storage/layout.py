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
PROBES = ("probes.points", "probes.log_f", "probes.log_masses")


class Part:
    """A description of how to store the instances of one class as named arrays.

    Args:
        kind: the class.
        arrays: the names of its array fields, separated by spaces.
        parts: a `Part` for each field that holds a nested object.

    A field that is None is not stored. A file may lack only a field that has a default.
    """

    def __init__(self, kind: type, arrays: str = "", **parts: "Part") -> None:
        self.kind, self._parts = kind, parts
        self._fields = {entry.split("=")[0]: entry.split("=")[-1] for entry in arrays.split()}

    def pack(self, value: Any, prefix: str = "") -> dict[str, np.ndarray]:
        """Return the arrays of `value` and of its nested parts, under dotted names."""
        if value is None:
            return {}
        arrays = {
            prefix + name: np.asarray(array)
            for name, field in self._fields.items()
            if (array := getattr(value, field)) is not None
        }
        for name, part in self._parts.items():
            arrays |= part.pack(getattr(value, name), f"{prefix}{name}.")
        return arrays

    def unpack(self, arrays: dict[str, np.ndarray], prefix: str = "", **given: Any) -> Any:
        """Rebuild an instance from `arrays`. `given` supplies the fields that are not stored."""
        for name, field in self._fields.items():
            if prefix + name in arrays or not hasattr(self.kind, field):
                given[field] = jnp.asarray(arrays[prefix + name])
        for name, part in self._parts.items():
            inner = f"{prefix}{name}."
            if any(key.startswith(inner) for key in arrays) or not hasattr(self.kind, name):
                given[name] = part.unpack(arrays, inner)
        return self.kind(**given)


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
    Bijector, "from_lower from_upper heavy centre scale lower upper least greatest joint"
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
    Proposal, "use_flow", flow=Part(Transformed, bijector=_BIJECTOR, family=_AUTOREGRESSIVE)
)
_ERS_STATE = Part(
    dict, "checked_bound log_evidence worst_point worst_rise overflow_at draws max_evals"
)
_SAMPLER = Part(
    Sampler,
    """
    log_bound ready status num_evals num_bound_evals num_violations log_evidence_bounds history
    failure_point violation_point nan_point search_unfinished
    """,
    modes=Part(ModeList, kept=_MODES, dropped=_MODES),
    tail=_TAIL,
)


def name_of(method: Any) -> str | None:
    """Return the file format's name for a method, or None if it is not one of jaxrs's own."""
    return next((name for name, kind in METHODS.items() if type(method) is kind), None)


def pack(sampler: Sampler) -> dict[str, np.ndarray]:
    """Return a sampler's arrays by name, leaving out its target."""
    proposal, state = _parts(sampler.method)
    arrays = _SAMPLER.pack(sampler) | state.pack(sampler.state, "state.")
    arrays |= proposal.pack(sampler.proposal, "proposal.")
    if isinstance(sampler.method, ERS):
        first = sampler.proposal.first
        name = next(name for name, part in _FAMILIES.items() if type(first.family) is part.kind)
        arrays |= _FAMILIES[name].pack(first.family, f"proposal.{name}.")
        arrays |= _BIJECTOR.pack(first.bijector, "proposal.bijector.")
        if name == "students":
            arrays["proposal.freedom"] = np.int32(first.family.freedom)  # type: ignore[assignment]
    return arrays


def unpack(arrays: dict[str, np.ndarray], method: Method, target: Target) -> Sampler:
    """Rebuild a sampler from its arrays, its method and its target. This inverts `pack`."""
    proposal_part, state_part = _parts(method)
    state = state_part.unpack(arrays, "state.")
    if isinstance(method, ERS):
        name = next(name for name in _FAMILIES if f"proposal.{name}.lower" in arrays)
        static = {"freedom": int(arrays["proposal.freedom"])} if name == "students" else {}
        family = _FAMILIES[name].unpack(arrays, f"proposal.{name}.", **static)
        first = Transformed(bijector=_BIJECTOR.unpack(arrays, "proposal.bijector."), family=family)
        proposal = _WITH_FLOW.unpack(arrays, "proposal.", first=first, num_words=family.num_words)
        # The cache of points and most other adaptation state are not saved. They are rebuilt if
        # adaptation resumes.
        known = state | {"eval_cost": eval_cost(target)}
        state = State.at_first(target, proposal, method.config(target), **known)
        state = state.replace(refitted=~jnp.isfinite(arrays["log_bound"]))
    else:
        proposal = proposal_part.unpack(arrays, "proposal.")
    return _SAMPLER.unpack(arrays, method=method, target=target, proposal=proposal, state=state)


def _parts(method: Method) -> tuple[Part, Part]:
    """Return the `Part` of a method's proposal, and that of its state."""
    if isinstance(method, ERS):
        return _WITH_FLOW, _ERS_STATE
    if isinstance(method, srs.SRS) and method.proposal_sample_fn is not None:
        return Part(srs.Keys), _NOTHING
    return _PROPOSAL_AND_STATE[str(name_of(method))]


def settings(method: Method) -> dict[str, Any]:
    """Return a method's arguments as plain values, with "function" in place of each callable."""

    def plain(value: Any) -> Any:
        if callable(value):
            return "function"
        return value.item() if isinstance(value, np.generic) else value

    return {field.name: plain(getattr(method, field.name)) for field in dataclasses.fields(method)}
