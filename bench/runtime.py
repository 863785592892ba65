"""Time the ERS paper's Table 2, and each method's throughput against its block size.

Rows are printed and saved as they come. `bench.merge` puts several runs in one table.
"""

import argparse
import dataclasses
import functools
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import jax
from matplotlib import pyplot

import jaxrs
from bench import report
from bench.experiments import METHODS
from bench.merge import merge
from jaxrs import densities

Row = dict[str, object]

TABLE_2 = {  # the paper's seconds
    "ERS": "—",
    "ERS.paper": "1,148.5 on CPU, 634.2 on GPU, 1,398.6 on TPU",
    "AStar": "2,631.5",
    "OSStar": "3,348.4",
}
_EVERY_METHOD = (*TABLE_2, "SRS", "ARS", "PRS", "EPRS", "NNARS", "InverseCDF")
_SIZES = (2**8, 2**12, 2**16, 2**20)
_LONGEST_CALL = 4.0  # seconds; a block size that would take longer is not tried
_TURNS = 3


def file_name() -> str:
    return f"runtime-{jax.default_backend()}-{jax.__version__}.json"


class Log:
    """Rows, and the file that always holds all of them so far."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path or report.OUT / file_name()
        self.rows: list[Row] = []

    def extend(self, rows: Iterable[Row]) -> None:
        for row in rows:
            self.rows.append(row)
            report.write(self.path, self.rows)
            print("{work}, {against}: {text}".format(**row), flush=True)


def _seconds(job: Callable[[jax.Array], object], seed: int) -> float:
    key, began = jax.random.key(seed), time.perf_counter()
    jax.block_until_ready(job(key))
    return time.perf_counter() - began


def _warm_seconds(job: Callable[[jax.Array], object]) -> float:
    """The median of a few calls, or of one if that is slow."""
    times = [_seconds(job, 1)]
    if times[0] < _LONGEST_CALL:
        times += [_seconds(job, seed) for seed in range(2, _TURNS + 1)]
    return statistics.median(times)


def clutter(methods: Iterable[str] = TABLE_2, n: int = 100_000) -> Iterator[Row]:
    """Seconds for `n` draws from 1-D clutter, set-up included."""
    for name in methods:
        job = functools.partial(
            jaxrs.sample, logdensity_fn=densities.clutter, n=n, method=METHODS[name]
        )
        first, later = _seconds(job, 0), _warm_seconds(job)
        yield {
            "work": f"{name}, {n:,} clutter-1d draws",
            "against": "the clock",
            "text": f"{later:.2g} s ({first:.1f} s with compiling)",
            "method": name,
            "seconds": later,
            "first_seconds": first,
        }


def _normal(x: jax.Array) -> jax.Array:
    return -(x**2) / 2


def with_block(sampler: jaxrs.Sampler, size: int) -> jaxrs.Sampler:
    """The same envelope, drawn from `size` proposals at a time."""
    method = sampler.method
    kind = type(type(method).__name__, (type(method),), {"block_size": lambda *_: size})
    return sampler.replace(method=kind(**dataclasses.asdict(method)))


def blocks(methods: Sequence[str] = _EVERY_METHOD, sizes: Sequence[int] = _SIZES) -> Iterator[Row]:
    """Draws a second from a frozen envelope, on a density that every method can take."""
    for name in methods:
        # ERS.paper adapts as it draws, and a few rounds of that are enough here.
        fitted = jaxrs.sample(
            jax.random.key(0), _normal, 10_000, lower=-4, upper=4, method=METHODS[name]
        ).sampler
        # Each of A*'s lanes holds a queue of boxes, which larger blocks would have no room for.
        rate, largest = float("inf"), 2**12 if name == "AStar" else max(sizes)
        for size in sizes:
            n = 8 * max(size, 2**12)  # the last block's surplus is then under an eighth
            if size > largest or n / rate > _LONGEST_CALL:
                break
            draw = jax.jit(functools.partial(jaxrs.draw, n=n))
            job = functools.partial(draw, sampler=with_block(fitted, size))
            job(jax.random.key(0)).check()
            rate = n / _warm_seconds(job)
            yield {
                "work": f"{name}, blocks of {size:,}",
                "against": "the clock",
                "text": f"{rate / 1e6:.3g} M draws/s",
                "method": name,
                "block": size,
                "rate": rate,
            }


def plot(rows: list[Row]) -> pyplot.Figure:
    figure, axes = pyplot.subplots(figsize=(7, 4.2), layout="constrained")
    rows = [row for row in rows if "block" in row]
    for name in dict.fromkeys(row["method"] for row in rows):
        own = [(row["block"], row["rate"]) for row in rows if row["method"] == name]
        axes.loglog(*zip(*own, strict=True), marker="o", markersize=4, label=name)
    axes.set(xlabel="proposals in a block", ylabel="draws a second")
    figure.legend(loc="outside right center", frameon=False)
    return figure


if __name__ == "__main__":
    parts = {part.__name__: part for part in (clutter, blocks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--output", type=Path)
    options = parser.parse_args()
    log = Log(options.output)
    for part in options.parts:
        log.extend(parts[part]())
    print(f"\n{merge([log.path])}\n\nWrote {log.path}")
