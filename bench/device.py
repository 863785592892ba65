"""Time jaxrs on JAX's default device, beside this machine's CPU and beside peers on the device.

    python -m bench.device [--jobs NAME ...]

It prints one table, writes it as JSON, and exits with 1 if any job's draws fail their check.
"""

import argparse
import contextlib
import statistics
import sys
import time
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bench import device_jobs, report
from bench.device_jobs import JOBS, Job, Sizes
from bench.timing import Row, forget_compiled_code

FALSE_ALARM = 1e-5  # for each check
_TIME_LIMIT = 420.0  # seconds, after which no comparison on the CPU is begun
_WARM_TURNS, _SLOW_CALL = 3, 3.0  # a call that takes more seconds than this is timed once


def _timed(run: Callable[[jax.Array], Any], seed: int) -> tuple[float, Any]:
    key, began = jax.random.key(seed), time.perf_counter()
    output = jax.block_until_ready(run(key))
    return time.perf_counter() - began, output


def _cold_and_warm(run: Callable[[jax.Array], Any]) -> tuple[float, float, Any]:
    """Seconds for a first call, the median for later ones with new keys, and the last output."""
    cold = _timed(run, 0)[0]
    warm, output = _timed(run, 1)
    turns = range(2, _WARM_TURNS + 1) if warm < _SLOW_CALL else ()
    return cold, statistics.median([warm, *(_timed(run, seed)[0] for seed in turns)]), output


def _measure(job: Job) -> Row:
    """From an empty cache of compiled code, with a check of the draws."""
    forget_compiled_code()
    cold, warm, result = _cold_and_warm(job.run)
    pvalue = job.pvalue(np.asarray(result.samples))
    passed = bool(pvalue > FALSE_ALARM and not np.any(result.status))
    return {"amount": job.amount, "cold": cold, "warm": warm, "pvalue": pvalue, "passed": passed}


def _on_device(name: str, sizes: Sizes) -> Row:
    job, peers = JOBS[name][0](sizes), {}
    row = _measure(job)
    for peer in job.peers:
        cold, warm, output = _cold_and_warm(peer.run)
        scaled = warm * peer.scale(output)
        peers[peer.name] = {"cold": cold - warm + scaled, "warm": scaled}
    return row | {"work": f"{job.work}; {job.amount:,} {JOBS[name][1]}", "peers": peers}


def _on_cpu(name: str, sizes: Sizes, amount: int) -> Row:
    """Warm time is scaled up to the device's `amount`, and the time to compile is added to that."""
    with jax.default_device(jax.devices("cpu")[0]):
        row = _measure(JOBS[name][0](sizes))
    warm = row["warm"] * amount / row["amount"]
    return row | {"cold": row["cold"] - row["warm"] + warm, "warm": warm}


@contextlib.contextmanager
def _recording(row: Row, rows: list[Row], path: Path) -> Any:
    """Save all rows afterwards. A job that raises fails its row, and the others still run."""
    try:
        yield
    except Exception as error:
        traceback.print_exc()
        row["error"] = f"{type(error).__name__}: {error}"
    report.write(path, rows)
    print(f"{row['job']}: {_check(row)}", file=sys.stderr, flush=True)


def run(
    names: Iterable[str] = JOBS, path: Path | None = None, sizes: Sizes | None = None
) -> list[Row]:
    """Measure these jobs on the default device, and then on the CPU if that is another device."""
    began, accelerated = time.perf_counter(), jax.default_backend() != "cpu"
    path = path or report.OUT / f"device-{jax.default_backend()}-{jax.__version__}.json"
    own_sizes = sizes or (device_jobs.ACCELERATOR if accelerated else device_jobs.CPU)
    rows: list[Row] = []
    for name in names:
        rows.append(row := {"job": name})
        with _recording(row, rows, path):
            row |= _on_device(name, own_sizes)
    for row in rows if accelerated else ():
        if "error" not in row and time.perf_counter() - began < _TIME_LIMIT:
            with _recording(row, rows, path):
                row["cpu"] = _on_cpu(row["job"], sizes or device_jobs.CPU, row["amount"])
    return rows


def passed(row: Row) -> bool:
    return "error" not in row and row["passed"] and row.get("cpu", row)["passed"]


def _check(row: Row) -> str:
    if "error" in row:
        return f"FAILED: {row['error'][:60]}"
    pvalue = min(row["pvalue"], row.get("cpu", row)["pvalue"])
    return f"{'passed' if passed(row) else 'FAILED'}, p = {pvalue:.2g}"


def _times(row: Row) -> str:
    return f"{row['cold']:.1f}, {row['warm']:.3g}"


def _beside(row: Row, other: Row) -> str:
    return f"{_times(other)} ({other['warm'] / row['warm']:.2g}x)"


def table(rows: list[Row]) -> str:
    """Times are in seconds, cold and then warm. A bracket gives the warm time over the device's."""
    lines = []
    for row in rows:
        if "warm" not in row:
            lines.append([row["job"], "", "", "", _check(row)])
            continue
        cpu = "the same" if jax.default_backend() == "cpu" else "out of time"
        if "cpu" in row:
            scaled = row["cpu"]["amount"] != row["amount"]
            cpu = _beside(row, row["cpu"]) + f", scaled from {row['cpu']['amount']:,}" * scaled
        peers = "; ".join(f"{name} {_beside(row, peer)}" for name, peer in row["peers"].items())
        lines.append([row["work"], _times(row), cpu, peers, _check(row)])
    device = report.machine()["device"]
    return report.table(["work", f"{device}: cold, warm s", "CPU", "peers", "draws"], lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--output", type=Path, help="the JSON file; by default in out/")
    options = parser.parse_args()
    measured = run(options.jobs, options.output)
    print(table(measured))
    sys.exit(not all(map(passed, measured)))
