"""Repeat the papers' experiments: draws per evaluation, in percent, with all set-up counted.

As in their papers, SRS, PRS, EPRS and NNARS run until a budget of evaluations is spent, and the
others until they have their draws. Each row's draws are pooled over the seeds and tested.

Each row is saved in a file of its own, so several processes can share one folder.
"""

import argparse
import dataclasses
import re
import sys
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

import jaxrs
from bench import report, runtime
from bench.experiments import EXPERIMENTS, METHODS, SEEDS, Target, peakiness
from jaxrs.methods.ers.paper import PAPERS_CONSTANTS

FALSE_ALARM = 1e-5  # for each test of each row
PAGE = Path(__file__).parents[1] / "docs" / "papers.md"
_TESTS = ("pvalue", "cramer_pvalue")
_QUICK = {"sine-2d": ("ERS", "SRS", "PRS", "OSStar"), "poisson": ("ARS", "ARS, four knots")}
_BUDGETED = (jaxrs.SRS, jaxrs.PRS, jaxrs.EPRS, jaxrs.NNARS)
_PLOTTED = dict.fromkeys(["peakiness", "long_peakiness"], "a")
_PLOTTED |= dict.fromkeys(["sine", "clutter", "ball"], "dimension")
_SHARED_TABLES = {"long_sine": "sine", "poisson": "clutter"}
_FACTORS = {"halved": 0.5, "doubled": 2.0}
_CONSTANTS = {
    "batch": "batch size",
    "inflation": "inflation of the lowest supremum",
    "growth": "growth between refits",
    "accepted_weight": "weight of an accepted point",
    "draws_per_component": "draws for each component",
}


@dataclasses.dataclass(frozen=True)
class Job:
    """A row to measure."""

    experiment: str
    target: Target
    method: str
    seeds: int
    change: tuple[str, ...] = ()  # in the ablation: a constant, and what is done to it

    @property
    def name(self) -> str:
        return re.sub(r"\W+", "-", " ".join([self.target.name, self.method, *self.change]))

    def path(self, folder: Path) -> Path:
        return folder / "papers" / f"{self.name}.json"


def every_job() -> Iterator[Job]:
    for experiment, targets in EXPERIMENTS.items():
        for target in targets():
            for method in target.methods:
                yield Job(experiment, target, method, target.seeds(method))
    target = dataclasses.replace(list(peakiness())[-1], name="ablation")
    for change in [(), *product(_CONSTANTS, _FACTORS)]:
        yield Job("ablation", target, "ERS.paper", 1, change)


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
    rates, draws, refusals = [], [], []
    for seed in range(seeds):
        result = run_once(target, name, seed)
        if result.num_draws > 0:
            rates.append(100 * float(result.acceptance_rate))
            draws.append(np.asarray(result.samples)[: int(result.num_draws)])
        else:
            refusals.append(result.status.name)
    row = {"seeds": seeds, "rates": rates, "refusals": refusals}
    if draws:
        row["pvalue"] = target.pvalue(np.concatenate(draws))
        if target.exact is not None:
            row["cramer_pvalue"] = target.cramer_pvalue(np.concatenate(draws))
    return row


def ablate(target: Target, change: tuple[str, ...]) -> dict:
    """The ERS paper's Section 4.3: always the same key, with one constant scaled."""
    init_key, draw_key = jax.random.split(jax.random.key(0))
    sampler = jaxrs.init(init_key, target.logdensity, **target.problem, method=METHODS["ERS.paper"])
    if change:
        name, how = change
        value = np.asarray(PAPERS_CONSTANTS[name] * _FACTORS[how], sampler.target.dtype)
        constants = sampler.state.constants.replace(**{name: value})
        sampler = sampler.replace(state=sampler.state.replace(constants=constants))
    result = jaxrs.draw(draw_key, sampler, target.size)
    rate = 100 * target.size / int(sampler.num_evals + result.num_evals)
    pvalue = target.pvalue(np.asarray(result.samples))
    return {"seeds": 1, "rates": [rate], "refusals": [], "pvalue": pvalue}


def run(job: Job, folder: Path) -> None:
    began = time.process_time()
    if job.experiment == "ablation":
        row = ablate(job.target, job.change)
    else:
        row = measure(job.target, job.method, job.seeds)
    row["cpu_seconds"] = time.process_time() - began
    report.write(job.path(folder), [row])
    tests = ", ".join(f"{test} {row[test]:.2g}" for test in _TESTS if test in row)
    print(f"{job.name}: {cell(row)}; {tests}; {row['cpu_seconds']:.1f} s", file=sys.stderr)


def is_wrong(row: dict) -> bool:
    return any(not row.get(test, 1) >= FALSE_ALARM for test in _TESTS)


def cell(row: dict, published: float | None = None) -> str:
    rates, refusals, parts = row["rates"], row["refusals"], []
    if rates:
        digits = 1 if np.mean(rates) < 200 else 0
        figures = [np.mean(rates), np.std(rates)][: len(rates)]
        parts.append(" ± ".join(f"{figure:,.{digits}f}" for figure in figures))
    if row["seeds"] != SEEDS:
        parts.append(f"{row['seeds']} seed{'s' * (row['seeds'] > 1)}")
    if refusals:
        parts.append(f"{len(refusals)} refused with {' or '.join(sorted(set(refusals)))}")
    return ", ".join(parts) + ("" if published is None else f" ({published:.3g})")


def rate_tables(measured: list[tuple[Job, dict]]) -> dict[str, str]:
    """A line for each method and a column for each target."""
    grids: dict[str, dict[tuple[str, str], str]] = {}
    for job, row in measured:
        if job.experiment != "ablation":
            grid = grids.setdefault(_SHARED_TABLES.get(job.experiment, job.experiment), {})
            grid[job.method, job.target.heading] = cell(row, job.target.published.get(job.method))
        else:
            for constant, how in [job.change] if job.change else product(_CONSTANTS, ["unchanged"]):
                line = f"{_CONSTANTS[constant]}, {PAPERS_CONSTANTS[constant]:g}"
                grids.setdefault("ablation", {})[line, how] = f"{row['rates'][0]:.1f}"
    return {name: _table_of(grid) for name, grid in grids.items()}


def _table_of(grid: dict[tuple[str, str], str]) -> str:
    lines, columns = (dict.fromkeys(names) for names in zip(*grid, strict=True))
    rows = [[line, *(grid.get((line, column), "—") for column in columns)] for line in lines]
    return report.table(["", *columns], rows)


def runtime_table(rows: list[dict]) -> str:
    ours = {row["method"]: row for row in rows if "seconds" in row}
    lines = [
        [name, f"{ours[name]['seconds']:.2g}", f"{ours[name]['first_seconds']:.1f}", published]
        for name, published in runtime.TABLE_2.items()
    ]
    return report.table(["", "ours", "ours, with compiling", "the paper's"], lines)


def machine_table(rows: list[dict]) -> str:
    columns = {"backend": "backend", "device": "device", "python": "Python", "jax": "JAX"}
    machines = {tuple(row["machine"][key] for key in columns) for row in rows}
    return report.table([*columns.values()], [*map(list, sorted(machines))])


def rewrite_page(folder: Path, page: Path = PAGE) -> None:
    """Put the saved rows in the page, but only if all are there and none is wrong."""
    jobs, timings = list(every_job()), folder / runtime.file_name()
    paths = [*(job.path(folder) for job in jobs), timings]
    if missing := [path.stem for path in paths if not path.exists()]:
        sys.exit(f"Not measured yet: {', '.join(missing)}")
    measured, times = load(jobs, folder), report.read(timings)
    machines = machine_table([*(row for _, row in measured), *times])
    tables = rate_tables(measured) | {"runtime": runtime_table(times), "machine": machines}
    page.write_text(report.with_tables(page.read_text("utf-8"), tables), "utf-8")
    plot_all(measured, folder)


def load(jobs: list[Job], folder: Path) -> list[tuple[Job, dict]]:
    """The jobs' saved rows. It exits if any has wrong draws."""
    measured = [(job, report.read(job.path(folder))[0]) for job in jobs]
    if wrong := [job.name for job, row in measured if is_wrong(row)]:
        sys.exit(f"Wrong draws: {', '.join(wrong)}")
    return measured


def plot_all(measured: list[tuple[Job, dict]], folder: Path) -> None:
    for experiment in _PLOTTED:
        if own := [(j, row) for j, row in measured if j.experiment == experiment and row["rates"]]:
            plot(own, experiment, folder / f"papers-{experiment}.png")


def plot(measured: list[tuple[Job, dict]], experiment: str, path: Path) -> None:
    figure, axes = pyplot.subplots(figsize=(7, 4.2), layout="constrained")
    for index, name in enumerate(METHODS):
        if own := [(job.target, row["rates"]) for job, row in measured if job.method == name]:
            x, mean, sd, paper = np.transpose(
                [
                    (target.setting, np.mean(r), np.std(r), target.published.get(name, np.nan))
                    for target, r in own
                ]
            )
            axes.errorbar(x, mean, sd, marker="o", markersize=4, color=f"C{index}", label=name)
            axes.plot(x, paper, "x", markersize=9, color=f"C{index}")
    axes.plot([], "kx", label="the paper's")
    axes.set(title=experiment, xlabel=_PLOTTED[experiment], ylabel="draws per evaluation, %")
    axes.set(yscale="log", xticks=sorted({job.target.setting for job, _ in measured}))
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)
    pyplot.close(figure)


def chosen_jobs(options: argparse.Namespace) -> Iterator[Job]:
    methods = set(options.methods) - set(options.without)
    for job in every_job():
        wanted = job.experiment in options.only and job.target.dim in options.dims
        if not (wanted and job.method in methods):
            continue
        if options.quick:
            if job.method in _QUICK.get(job.target.name, ()):
                yield dataclasses.replace(job, seeds=2)
        elif options.seeds and job.experiment != "ablation":
            yield dataclasses.replace(job, seeds=options.seeds)
        else:
            yield job


def main(arguments: list[str] | None = None) -> None:
    parser, names = argparse.ArgumentParser(description=__doc__), [*EXPERIMENTS, "ablation"]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--without", nargs="+", choices=METHODS, default=[], metavar="METHOD")
    parser.add_argument("--dims", nargs="+", type=int, default=range(1, 9))
    parser.add_argument("--seeds", type=int, help="for every row; otherwise dear rows take fewer")
    parser.add_argument("--quick", action="store_true", help="two targets and two seeds")
    parser.add_argument("--resume", action="store_true", help="keep the rows already saved")
    parser.add_argument("--page", action="store_true", help="only rewrite docs/papers.md's tables")
    parser.add_argument("--output", type=Path, default=report.OUT, help="a folder")
    options = parser.parse_args(arguments)
    if options.page:
        return rewrite_page(options.output)
    jobs = list(chosen_jobs(options))
    # In this order, each method's code for a dimension is used up before the cache drops it.
    for job in sorted(jobs, key=lambda job: (job.target.dim, job.method)):
        path = job.path(options.output)
        if not (options.resume and path.exists() and report.read(path)[0]["seeds"] == job.seeds):
            run(job, options.output)
    measured = load(jobs, options.output)
    plot_all(measured, options.output)
    for name, table in rate_tables(measured).items():
        print(f"\n{name}\n\n{table}")


if __name__ == "__main__":
    main()
