"""Repeat the papers' experiments: draws per evaluation, in percent, with all set-up counted.

As in their papers, SRS, PRS, EPRS and NNARS run until a budget of evaluations is spent, and the
others until they have their draws. Each row's draws are pooled over the seeds and tested.
"""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

import jaxrs
from bench import report
from bench.experiments import EXPERIMENTS, METHODS, Target

FALSE_ALARM = 1e-5  # for each row
_QUICK = {"sine-2d": None, "poisson": 3}  # how many methods, if not all
_BUDGETED = (jaxrs.SRS, jaxrs.PRS, jaxrs.EPRS, jaxrs.NNARS)
_PLOTTED = {"peakiness": "a", "sine": "dimension", "clutter": "dimension", "ball": "dimension"}


def run_once(target: Target, name: str, seed: int) -> jaxrs.Result:
    method = METHODS[name]
    problem = target.problem | (target.box if method.needs_finite_box else {})
    # A* has next to no set-up, so a shorter run shows its rate just as well.
    n = target.size // 10 if isinstance(method, jaxrs.AStar) else target.size
    budget = n if isinstance(method, _BUDGETED) else None
    try:
        key = jax.random.key(seed)
        return jaxrs.sample(key, target.logdensity, n, **problem, method=method, max_evals=budget)
    except jaxrs.SamplingError as error:
        return error.result


def measure(target: Target, name: str, seeds: int) -> dict:
    results = [run_once(target, name, seed) for seed in range(seeds)]
    drew = [result for result in results if result.num_draws > 0]
    refusals = [result.status.name for result in results if result.num_draws == 0]
    row = {"target": target.name, "setting": target.setting, "method": name, "refusals": refusals}
    row["paper"] = target.published.get(name)
    if drew:
        rates = [100 * float(result.acceptance_rate) for result in drew]
        pooled = np.concatenate([np.asarray(r.samples)[: int(r.num_draws)] for r in drew])
        row |= {"mean": np.mean(rates), "sd": np.std(rates), "pvalue": target.pvalue(pooled)}
    return row


def cells(row: dict) -> list[str]:
    ours = [f"{row['mean']:.1f} ± {row['sd']:.1f}"] if "mean" in row else []
    if row["refusals"]:
        ours.append(f"{len(row['refusals'])} refused: {', '.join(sorted(set(row['refusals'])))}")
    paper = "" if row["paper"] is None else f"{row['paper']:.3g}"
    pvalue = f"{row['pvalue']:.2g}" if "pvalue" in row else ""
    return [row["target"], row["method"], "; ".join(ours), paper, pvalue]


def plot(rows: list[dict], experiment: str, path: Path) -> None:
    figure, axes = pyplot.subplots(figsize=(7, 4.2), layout="constrained")
    for index, name in enumerate(METHODS):
        own = [row for row in rows if row["method"] == name and "mean" in row]
        if own:
            x, mean, sd, paper = (
                np.array([row[key] for row in own], float)
                for key in ("setting", "mean", "sd", "paper")
            )
            axes.errorbar(x, mean, sd, marker="o", markersize=4, color=f"C{index}", label=name)
            axes.plot(x, paper, "x", markersize=9, color=f"C{index}")
    axes.plot([], "kx", label="the paper's")
    axes.set(title=experiment, xlabel=_PLOTTED[experiment], ylabel="draws per evaluation, %")
    axes.set(yscale="log", xticks=sorted({row["setting"] for row in rows}))
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)
    pyplot.close(figure)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--quick", action="store_true", help="two targets and two seeds")
    parser.add_argument("--output", type=Path, default=report.OUT, help="a folder")
    options, everything = parser.parse_args(), []
    for experiment in options.only:
        rows = []
        for target in EXPERIMENTS[experiment]():
            count = _QUICK.get(target.name, 0) if options.quick else None
            for name in filter(options.methods.__contains__, target.methods[:count]):
                rows.append(measure(target, name, 2 if options.quick else options.seeds))
                print("  ".join(cells(rows[-1])), file=sys.stderr, flush=True)
        if rows:
            report.write(options.output / f"papers-{experiment}.json", rows)
        if rows and experiment in _PLOTTED:
            plot(rows, experiment, options.output / f"papers-{experiment}.png")
        everything += rows
        jax.clear_caches()
    print(report.table(["target", "method", "ours, %", "paper, %", "p"], [*map(cells, everything)]))
    return int(any(not row.get("pvalue", 1) >= FALSE_ALARM for row in everything))


if __name__ == "__main__":
    sys.exit(main())
