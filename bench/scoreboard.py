"""Score the search alone, on a few hundred targets whose modes are known.

For each kind of target it gives the mean share of the mass that was missed with no warning, the
same with one, the false alarms, and the mean evaluations. Nothing is timed.
"""

import argparse
from typing import NamedTuple

import jax
import numpy as np

import jaxrs
from bench import report
from bench.search_targets import KINDS, Known, targets
from jaxrs.api import arguments
from jaxrs.core.bits import seed_from
from jaxrs.search.config import SearchConfig
from jaxrs.search.findings import Findings, search

NEAR = 2.0  # true widths, on every axis
MISSHAPEN = 10.0  # a mode that is this many times too wide or too narrow, any way, is not found


class Score(NamedTuple):
    missed: float
    alarm: bool
    num_evals: int


def searched(logdensity, seed=0, max_evals=None, effort="normal", **problem) -> Findings:
    """The search that an eager `sample` would make. It takes the same keywords for a problem."""
    given = {"lower": None, "upper": None, "dim": None, "args": (), "starts": None} | problem
    target = arguments.as_target(logdensity, **given, method=jaxrs.ERS())
    target = target.replace(max_evals=arguments.as_max_evals(max_evals, 0))
    config = SearchConfig.of(target.dim, target.code.program.on_host, effort)
    return search(seed_from(jax.random.key(seed)), target, config)


def missed_mass(known: Known, found: Findings) -> float:
    modes = jax.tree.map(lambda leaf: np.asarray(leaf, float), found.modes)
    modes = modes[modes.live]
    offsets = modes.peaks - known.peaks[:, None]
    if known.factors is None:
        return float(not (found.has_poles and (abs(offsets) < 1e-3).all(2).any()))
    whiten = np.linalg.inv(known.factors)
    missed = known.shares.copy()
    for true, mode in np.argwhere((abs(offsets @ whiten.mT) < NEAR).all(2)):
        stretch = np.linalg.svd(whiten[true] @ modes.factors[mode], compute_uv=False)
        missed[true] *= abs(np.log(stretch)).max() > np.log(MISSHAPEN)
    return float(missed.sum())


def score(known: Known, seed: int = 0, effort: str = "normal") -> Score:
    problem = {name: getattr(known, name) for name in ("lower", "upper", "args")}
    found = searched(known.logdensity, seed, None, effort, dim=known.peaks.shape[1], **problem)
    refused = int(found.verdict.status) != jaxrs.Status.OK
    alarm = bool(found.unfinished) or refused
    return Score(missed_mass(known, found), alarm, int(found.num_evals))


def row(name: str, scores: list[Score]) -> list[str]:
    missed, alarm, num_evals = map(np.array, zip(*scores, strict=True))
    shares = (f"{(missed * flags).mean():.2%}" for flags in (~alarm, alarm))
    false_alarms = (alarm & (missed == 0)).sum()
    return [name, str(len(scores)), *shares, str(false_alarms), f"{num_evals.mean():,.0f}"]


def scoreboard(
    kinds: list[str], seed: int = 0, verbose: bool = False, effort: str = "normal"
) -> str:
    scores: dict[str, list[Score]] = {kind: [] for kind in kinds}
    for kind in kinds:
        for index, known in enumerate(targets(kind, seed)):
            scores[kind].append(score(known, 1000 * seed + index, effort))
            if verbose:
                print(f"{kind} {index}, {known.peaks.shape[1]}-D: {scores[kind][-1]}", flush=True)
    scores["all"] = [one for each in scores.values() for one in each]
    header = [
        "kind",
        "targets",
        "missed, silently",
        "with a warning",
        "false alarms",
        "evaluations",
    ]
    return report.table(header, [row(*pair) for pair in scores.items()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--seed", type=int, default=0, help="for other targets and other keys")
    parser.add_argument("--effort", choices=["quick", "normal", "thorough"], default="normal")
    parser.add_argument("--verbose", action="store_true", help="print each target's score")
    print(scoreboard(**vars(parser.parse_args())))
