"""Record where a benchmark ran, and write tables."""

import importlib.metadata
import json
import os
import platform
import re
from pathlib import Path

import jax

OUT = Path("out")


def machine() -> dict[str, str]:
    device = jax.devices()[0]
    name = device.device_kind
    if device.platform == "cpu":
        cpuinfo = Path("/proc/cpuinfo")
        lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
        models = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
        name = f"{models[0] if models else platform.machine()}, {os.cpu_count()} cores"
    packages = {"jaxrs", "jax", "jaxlib", "blackjax", "numpyro", "scipy"}
    installed = (found for found in importlib.metadata.distributions() if found.name in packages)
    versions = {found.name: found.version for found in installed}
    return {
        "backend": device.platform,
        "device": name,
        "python": platform.python_version(),
    } | versions


def write(path: Path, rows: list[dict]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".part")  # so that an interruption leaves no half of a file
    draft.write_text(json.dumps({"machine": machine(), "rows": rows}, indent=1))
    draft.replace(path)


def read(path: Path) -> list[dict]:
    """The saved rows, each with its machine."""
    saved = json.loads(path.read_text())
    return [row | {"machine": saved["machine"]} for row in saved["rows"]]


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def with_tables(page: str, tables: dict[str, str]) -> str:
    """The page, with each table in place of the one under its `<!-- table: name -->`."""
    for name, text in tables.items():
        marker = f"<!-- table: {name} -->\n"
        before, after = page.split(marker)
        page = f"{before}{marker}\n{text}\n" + re.sub(r"\A\n(\|.*\n)+", "", after)
    return page
