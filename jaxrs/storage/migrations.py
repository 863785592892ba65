"""Bring the contents of an older file up to the present format."""

from typing import Any

import numpy as np

from jaxrs.core.excess import WALKED
from jaxrs.methods.ers.paper import PAPERS_CONSTANTS
from jaxrs.methods.ers.proposal import Kind
from jaxrs.storage.encoding import decode

Contents = tuple[dict[str, Any], dict[str, np.ndarray]]


def from_version_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Version 1 held trees of classes, named by module, over numbered arrays."""
    named: dict[str, np.ndarray] = {}

    def gather(node: Any, path: str) -> None:
        if isinstance(node, dict) and "array" in node:
            named[path[:-1]] = arrays[node["array"]]
        elif isinstance(node, dict):
            for name, child in node.get("fields", node)["dict"]:
                gather(child, f"{path}{name}.")

    def with_bfloat16(node: Any) -> Any:
        """It was written as two raw bytes."""
        if isinstance(node, list):
            return list(map(with_bfloat16, node))
        if not isinstance(node, dict):
            return node
        if "array" in node and arrays[node["array"]].dtype == "V2":
            return {"bits": [node["array"], "bfloat16"]}
        return {kind: with_bfloat16(content) for kind, content in node.items()}

    gather(header["sampler"], "")
    gather(header["box"], "box.")
    probes = zip(("points", "log_f", "log_masses"), decode(header["probes"], arrays), strict=True)
    named |= {f"probes.{name}": array for name, array in probes}
    named["search_unfinished"] = np.zeros((), bool)
    method = header["method"]["class"].rpartition(".")[2].replace("PaperERS", "ERS.paper")
    if method == "ERS":
        lower = named["box.lower"]
        no_brinks = np.stack([np.full_like(lower, -np.inf), np.full_like(lower, np.inf)])
        named.setdefault("state.brinks", no_brinks[..., None])
        named["state.phase"] = named["state.rechecking"].astype(np.int32)
    if method == "ERS.paper":
        added = {f"constants.{name}": value for name, value in PAPERS_CONSTANTS.items()}
        added |= {"batch_supremum": -np.inf, "lowest_supremum": np.inf}
        named |= {
            f"state.{name}": np.asarray(x, named["log_bound"].dtype) for name, x in added.items()
        }
        named["state.batch_blocks"] = np.zeros((), np.int32)
    changes = {"method": method, "settings": header["method"]["fields"]}
    return header | changes | {"args": with_bfloat16(header["args"])}, arrays | named


def from_version_2(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Version 2 had no walkers, and a flag that chose between the transport and the mixture."""
    if "state.flow.draws" not in arrays:
        return arrays
    flowing, zero = arrays.get("proposal.flowing", True), np.zeros_like(arrays["log_bound"])
    count = arrays["state.flow.tail.count"]
    flow = {
        "tail.count": np.where(flowing, count, zero),
        "tail.walked": np.full((2, WALKED), -np.inf, np.float32),
        "tail.log_evidence_se": np.full_like(zero, np.nan),
        "tail.allowance": zero,
        "stale": np.asarray(count == 0),
        "effective": zero,
        "polished": np.zeros((), np.int32),
        "most_evidence": arrays["state.flow.tail.log_evidence"],
        "worst.y": np.zeros_like(arrays["box.lower"]),
        "worst.rise": np.full_like(zero, np.nan),
    }
    kind = np.asarray(Kind.TRANSPORT if flowing else Kind.MIXTURE, np.int32)
    return arrays | {"proposal.kind": kind} | {f"state.flow.{name}": x for name, x in flow.items()}
