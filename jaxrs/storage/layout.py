"""The names under which a file holds each method's arrays.

The names are the format's own. When a class or a field is renamed, only this table changes:
`"name=field"` keeps the file's name for it.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrs.core.excess import RatioTail
from jaxrs.core.method import Method, Sampler
from jaxrs.methods import inverse_cdf, nnars, srs
from jaxrs.methods.ars import ARS, hull
from jaxrs.methods.certified import AStar, OSStar, base, partition
from jaxrs.methods.ers import ERS, cache, paper
from jaxrs.methods.ers.proposal import Warped
from jaxrs.methods.ers.quick import QuickERS, QuickState
from jaxrs.methods.ers.state import FlowState, State, Turns, Worst
from jaxrs.methods.prs import EPRS, PRS, proposal
from jaxrs.proposals import cells, mixture, piecewise_exponential, tails, truncated_normal, uniform
from jaxrs.proposals.autoregressive import Autoregressive
from jaxrs.proposals.conditioner import Network
from jaxrs.proposals.students import Students, WarpedStudents
from jaxrs.proposals.transport import Map, Transport
from jaxrs.proposals.warp import Warp
from jaxrs.search.modes import Census, Modes

METHODS: dict[str, type[Method]] = {
    "ERS": ERS,
    "ERS.paper": paper.PaperERS,
    "ERS.quick": QuickERS,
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
    """A class, the arrays that it is made of, and its parts. A name ending in ? may be absent."""

    def __init__(self, kind: type, arrays: str = "", **parts: "Part") -> None:
        self._kind, self._parts = kind, parts
        self._arrays = [(name.split("=")[0], name.split("=")[-1]) for name in arrays.split()]

    def pack(self, value: Any, prefix: str = "") -> dict[str, np.ndarray]:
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
        for name, field in self._arrays:
            if not name.endswith("?") or prefix + name[:-1] in arrays:
                given[field.rstrip("?")] = jnp.asarray(arrays[prefix + name.rstrip("?")])
        for name, part in self._parts.items():
            # A part whose field has a default may be absent as a whole.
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
_CACHE = Part(cache.Cache, "y log_f log_weight")
_GAUSSIANS = Part(mixture.Gaussians, "mean factor weights count tail_share tail_centre tail_scale")
# The tables are kept: made again on another device, they could round otherwise.
_MIXTURE = Part(
    mixture.Mixture,
    "log_tail_share thresholds lower upper",
    gaussians=_GAUSSIANS,
    components=Part(mixture.Components, "mean whiten log_height"),
    normals=_NORMALS,
    tails=Part(tails.HeavyTails, "centre scale below above"),
)
_WARP = Part(Warp, "from_lower from_upper heavy centre scale lower upper least greatest joint?")
_TRANSPORT = Part(
    Transport, "count lower upper", maps=Part(Map, "centre factor whiten weights ladder log_share")
)
_TAIL = Part(RatioTail, "log_evidence top count walked allowance log_evidence_se")
_FLOW_STATE = Part(
    FlowState,
    "log_volume stale effective polished best_progress most_evidence draws max_evals eval_cost",
    tail=_TAIL,
    worst=Part(Worst, "y rise"),
)
_AUTOREGRESSIVE = Part(
    Autoregressive,
    "centre factor whiten lower upper whole",
    network=Part(Network, "local into rest direct out parts"),
)
_MODES = Part(Modes, "peaks log_f factors whiten log_mass settled")
_PLIABLE = Part(
    proposal.Pliable,
    "centres heights bandwidth slack log_slab_factors",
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
    "ERS": (
        Part(
            Warped,
            "kind?",
            warp=_WARP,
            mixture=_MIXTURE,
            transport=_TRANSPORT,
            autoregressive=_AUTOREGRESSIVE,
        ),
        Part(
            State,
            "phase checked_bound rounds stalls horizon brinks",
            candidate=_GAUSSIANS,
            flow=_FLOW_STATE,
            turns=Part(Turns, "first log_rate", warp=_WARP),
            cache=_CACHE,
        ),
    ),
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
    "ERS.quick": (
        Part(
            WarpedStudents,
            "box",
            warp=_WARP,
            students=Part(Students, "centres factors whiten shares"),
        ),
        Part(QuickState, "draws least_cost stalls rounds checked_bound", tail=_TAIL),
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
_SHARED = """
    log_bound ready status num_evals num_bound_evals num_violations log_evidence_bounds history
    failure_point violation_point nan_point search_unfinished
"""


def name_of(method: Any) -> str | None:
    return next((name for name, kind in METHODS.items() if type(method) is kind), None)


def layout_of(method: Method) -> Part:
    proposal, state = _PROPOSAL_AND_STATE[str(name_of(method))]
    if isinstance(method, srs.SRS) and method.proposal_sample_fn is not None:
        proposal = Part(srs.Keys)
    census = Part(Census, modes=_MODES, spilt=_MODES)
    return Part(Sampler, _SHARED, proposal=proposal, state=state, census=census)


def settings(method: Method) -> dict[str, Any]:
    """A method's public arguments as plain values, with a marker in place of each function."""

    def plain(value: Any) -> Any:
        if callable(value):
            return "function"
        return value.item() if isinstance(value, np.generic) else value

    return {field.name: plain(getattr(method, field.name)) for field in dataclasses.fields(method)}
