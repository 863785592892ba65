"""Convert the contents of an older file to the current format, one version at a time."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrs.core.excess import WALKED
from jaxrs.methods.ers.paper import PAPERS_CONSTANTS
from jaxrs.storage.encoding import decode, encode
from jaxrs.storage.layout import PROBES

Contents = tuple[dict[str, Any], dict[str, np.ndarray]]

# Prefixes of array names in version 3, and their replacements in version 4.
_VERSION_3_NAMES = {
    "census.modes.": "modes.kept.",
    "census.spilt.": "modes.dropped.",
    "proposal.autoregressive.": "proposal.flow.family.",
    "proposal.warp.": "proposal.bijector.",
    "state.brinks": "state.overflow_at",
    "state.flow.draws": "state.draws",
    "state.flow.max_evals": "state.max_evals",
    "state.flow.tail.": "tail.",
    "state.tail.": "tail.",
}


def migrated(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Return the contents of a file of any version, in the current format."""
    for version, convert in enumerate((_from_version_1, _from_version_2, _from_version_3), 1):
        if header["version"] <= version:
            header, arrays = convert(header, arrays)
    return header, arrays


def _from_version_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Convert version 1 to 2. It stored trees of classes, named by module, over numbered arrays."""
    # It stored bfloat16 as raw two-byte values.
    named = {name: x.view(jnp.bfloat16) for name, x in arrays.items() if x.dtype == "V2"}

    def gather(node: Any, path: str) -> None:
        if isinstance(node, dict) and "array" in node:
            named[path[:-1]] = arrays[node["array"]]
        elif isinstance(node, dict):
            for name, child in node.get("fields", node)["dict"]:
                gather(child, f"{path}{name}.")

    gather(header["sampler"], "")
    gather(header["box"], "box.")
    named |= zip(PROBES, decode(header["probes"], arrays), strict=True)
    named["search_unfinished"] = np.zeros((), bool)
    method = header["method"]["class"].rpartition(".")[2].replace("PaperERS", "ERS.paper")
    if method == "ERS.paper":
        real = named["log_bound"].dtype.type
        named |= {f"state.constants.{name}": real(x) for name, x in PAPERS_CONSTANTS.items()}
        named |= {"state.batch_supremum": real(-np.inf), "state.lowest_supremum": real(np.inf)}
        named["state.batch_blocks"] = np.zeros((), np.int32)
    return header | {"method": method, "settings": header["method"]["fields"]}, arrays | named


def _from_version_2(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Convert version 2 to 3.

    Version 2 had no particles for estimating the mass above the bound, and used a flag to choose
    between the transport and the mixture.
    """
    if "state.flow.draws" not in arrays:
        return header, arrays
    zero = np.zeros_like(arrays["log_bound"])
    return header, arrays | {
        "proposal.kind": np.asarray(arrays.get("proposal.flowing", True), np.int32),
        "state.flow.tail.walked": np.full((2, WALKED), -np.inf, np.float32),
        "state.flow.tail.log_evidence_se": np.full_like(zero, np.nan),
        "state.flow.tail.allowance": zero,
    }


def _from_version_3(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Convert version 3 to 4.

    Version 3 stored every proposal family of ERS and all its state, and had the quick effort as a
    separate method.
    """
    arrays = _renamed(arrays, _VERSION_3_NAMES)
    if header["method"] not in ("ERS", "ERS.quick"):
        return header, arrays
    lower, unknown = arrays["box.lower"], np.full_like(arrays["log_bound"], np.nan)
    defaults: dict[str, Any] = {
        "state.checked_bound": arrays["log_bound"],
        "state.log_evidence": arrays.get("tail.log_evidence", unknown),
        "state.worst_point": lower + unknown,
        "state.worst_rise": unknown,
        "state.overflow_at": np.outer([-np.inf, np.inf], np.ones_like(lower))[..., None],
        "state.draws": -1,
        "state.max_evals": 10**7,
    }
    arrays = defaults | arrays
    if header["method"] == "ERS.quick":
        students = "proposal.students."
        # Move the defensive component from last to first.
        for name in ("centres", "factors", "whiten", "shares"):
            arrays[f"{students}components.{name}"] = np.roll(arrays[students + name], 1, 0)
        arrays[students + "lower"], arrays[students + "upper"] = arrays["proposal.box"].T
        arrays[students + "count"] = arrays["proposal.freedom"] = np.asarray(8, np.int32)
        return header | {"method": "ERS", "settings": encode({"effort": "quick"}, {}, "")}, arrays

    # Kinds 0, 1 and 2 are a mixture, a transport and a flow. "proposal.bijector." held the bijector
    # of the family in use.
    kind, own = int(arrays.get("proposal.kind", 0)), "proposal.bijector."
    unused = ("proposal.mixture.",) if kind else ("proposal.transport.", "proposal.flow.", "tail.")
    arrays = {name: x for name, x in arrays.items() if not name.startswith(unused)}
    if "proposal.flow.family.lower" in arrays:
        other = "state.turns.warp."
        first, flow = (other, own) if kind == 2 else (own, other)
        arrays = _renamed(arrays, {first: own, flow: "proposal.flow.bijector."})
        arrays["proposal.use_flow"] = np.asarray(kind == 2)
    return header, arrays


def _renamed(arrays: dict[str, np.ndarray], prefixes: dict[str, str]) -> dict[str, np.ndarray]:
    """Return the arrays with each old prefix of their names replaced by its new one."""

    def renamed(name: str) -> str:
        old = next(filter(name.startswith, prefixes), "")
        return prefixes.get(old, "") + name.removeprefix(old)

    return {renamed(name): array for name, array in arrays.items()}
