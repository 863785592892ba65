"""Repeat the papers' experiments: draws per evaluation, in percent, with all set-up counted.

As in their papers, SRS, PRS, EPRS and NNARS run until a budget of evaluations is spent, and the
others until they have their draws. Each row's draws are pooled over the seeds and tested.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

import jaxrs
from bench import report
from bench.experiments import EXPERIMENTS, METHODS, Target, peakiness
from jaxrs.methods.ers.paper import PAPERS_CONSTANTS

FALSE_ALARM = 1e-5  # for each test of each row
_TESTS = ("pvalue", "cramer_pvalue")
_QUICK = {"sine-2d": None, "poisson": 5}  # how many methods, if not all
_BUDGETED = (jaxrs.SRS, jaxrs.PRS, jaxrs.EPRS, jaxrs.NNARS)
_PLOTTED = dict.fromkeys(["peakiness", "long_peakiness"], "a")
_PLOTTED |= dict.fromkeys(["sine", "clutter", "ball"], "dimension")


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
    row |= {"paper": target.published.get(name), "seeds": seeds}
    if drew:
        rates = [100 * float(result.acceptance_rate) for result in drew]
        pooled = np.concatenate([np.asarray(r.samples)[: int(r.num_draws)] for r in drew])
        row |= {"mean": np.mean(rates), "sd": np.std(rates), "pvalue": target.pvalue(pooled)}
        if target.exact is not None:
            row["cramer_pvalue"] = target.cramer_pvalue(pooled)
    return row


def ablation(factors: list[float]) -> Iterator[dict]:
    """The ERS paper's Section 4.3: one key on peakiness-20, with each constant scaled in turn."""
    target = list(peakiness())[-1]
    init_key, draw_key = jax.random.split(jax.random.key(0))
    start = jaxrs.init(init_key, target.logdensity, **target.problem, method=METHODS["ERS.paper"])
    changes = [{name: x * factor} for name, x in PAPERS_CONSTANTS.items() for factor in factors]
    for change in [{}, *changes]:
        constants = start.state.constants.replace(**jax.tree.map(np.float32, change))
        sampler = start.replace(state=start.state.replace(constants=constants))
        result = jaxrs.draw(draw_key, sampler, target.size)
        yield {
            "target": target.name,
            "method": ", ".join(["ERS.paper", *(f"{name} {x:g}" for name, x in change.items())]),
            "mean": 100 * target.size / int(start.num_evals + result.num_evals),
            "pvalue": target.pvalue(np.asarray(result.samples)),
            "paper": target.published["ERS.paper"],
            "refusals": [],
            "seeds": 1,
        }


def cells(row: dict) -> list[str]:
    figures = [f"{row[key]:.1f}" for key in ("mean", "sd") if key in row]
    ours = [" ± ".join(figures)] if figures else []
    if row["refusals"]:
        ours.append(f"{len(row['refusals'])} refused: {', '.join(sorted(set(row['refusals'])))}")
    paper = "" if row["paper"] is None else f"{row['paper']:.3g}"
    pvalues = [f"{row[test]:.2g}" if test in row else "" for test in _TESTS]
    return [row["target"], row["method"], "; ".join(ours), paper, *pvalues]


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


def rows_of(experiment: str, options: argparse.Namespace) -> Iterator[dict]:
    if experiment == "ablation":
        if "ERS.paper" in options.methods and not options.quick:
            yield from ablation(options.factors)
        return
    for target in EXPERIMENTS[experiment]():
        count = _QUICK.get(target.name, 0) if options.quick else None
        for name in filter(options.methods.__contains__, target.methods[:count]):
            yield measure(target, name, 2 if options.quick else options.seeds)


def main() -> int:
    parser, names = argparse.ArgumentParser(description=__doc__), [*EXPERIMENTS, "ablation"]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument(
        "--factors", nargs="+", type=float, default=[0.5, 2], help="for the ablation"
    )
    parser.add_argument("--quick", action="store_true", help="two targets and two seeds")
    parser.add_argument("--output", type=Path, default=report.OUT, help="a folder")
    options, everything = parser.parse_args(), []
    for experiment in options.only:
        rows = []
        for row in rows_of(experiment, options):
            rows.append(row)
            print("  ".join(cells(row)), file=sys.stderr, flush=True)
            report.write(options.output / f"papers-{experiment}.json", rows)
        if rows and experiment in _PLOTTED:
            plot(rows, experiment, options.output / f"papers-{experiment}.png")
        everything += rows
        jax.clear_caches()
    header = ["target", "method", "ours, %", "paper, %", "p", "Cramér's p"]
    print(report.table(header, [*map(cells, everything)]))
    return int(any(not row.get(test, 1) >= FALSE_ALARM for row in everything for test in _TESTS))


if __name__ == "__main__":
    sys.exit(main())
