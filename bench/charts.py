"""Draw the plots of `docs/performance.md` from its tables, so that each figure stands once."""

import re
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
Pairs = dict[str, tuple[float, float]]  # for each label, jaxrs's figure and the peer's


def rows(page: str, heading: str) -> list[list[str]]:
    """The cells of the table under a heading."""
    section = page.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines[2:]]


def pair(cell: str) -> tuple[float, float]:
    """From `2x (1 and 2 s)`, or from `1, 2`."""
    ours, theirs = re.search(r"([\d.]+)(?: and|,) ([\d.]+)", cell).groups()
    return float(ours), float(theirs)


def bars(axes: Axes, pairs: Pairs, peer: str, unit: str, log: bool = False) -> None:
    places = np.arange(len(pairs))
    for side, (name, colour) in enumerate((("jaxrs", "#2962ff"), (peer, "#b0b7c3"))):
        lengths = [both[side] for both in pairs.values()]
        drawn = axes.barh(places + 0.4 * side - 0.2, lengths, 0.38, label=name, color=colour)
        axes.bar_label(drawn, fmt="%.3g", padding=2, fontsize=8)
    axes.set(yticks=places, yticklabels=pairs, xlabel=unit, xscale="log" if log else "linear")
    axes.invert_yaxis()
    axes.margins(x=0.12)
    axes.spines[["top", "right"]].set_visible(False)


def charts(page: str) -> dict[str, Figure]:
    figures = {
        name: Figure((8, 3.4), layout="constrained") for name in ("warm", "posteriors", "repeated")
    }
    warm = {
        f"{work.removeprefix('warm ERS, ')}, against {peer.split(',')[0]}": pair(cells[-1])
        for work, peer, *cells in rows(page, "Once fitted")
        if work.startswith("warm ERS") and "categorical" not in peer
    }
    unit = "million draws a second (longer is better)"
    bars(figures["warm"].subplots(), warm, "the peer", unit, log=True)

    models, (left, right) = rows(page, "Posteriors"), figures["posteriors"].subplots(1, 2)
    bars(left, {row[0]: pair(row[1]) for row in models}, "NUTS", "seconds for 10,000, from cold")
    bars(right, {row[0]: pair(row[2]) for row in models}, "NUTS", "µs for each further draw")
    right.set(yticklabels=[])

    later = {
        re.sub(r"then a new density: |,.*", "", row[0]): pair(row[-1])
        for row in rows(page, "From cold")
        if row[0].startswith(("first", "then a new"))
    }
    lanes = {row[0]: pair(row[2]) for row in rows(page, "Many data sets") if row[1] == "NUTS"}
    left, right = figures["repeated"].subplots(1, 2)
    bars(left, later, "NUTS", "seconds for 100,000, one density after another")
    bars(right, lanes, "NUTS", "seconds from cold")
    for figure in figures.values():
        legend = figure.axes[0].get_legend_handles_labels()
        figure.legend(*legend, loc="outside upper right", ncols=2, frameon=False)
    return figures


if __name__ == "__main__":
    for name, figure in charts(PAGE.read_text()).items():
        figure.savefig(PAGE.with_name(f"{name}.png"), dpi=120)
