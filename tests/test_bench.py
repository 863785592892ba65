"""The benchmarks' bookkeeping. Nothing here is timed."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrs
from bench import papers, report, runtime, speed
from bench.experiments import ball, sine
from bench.merge import merge


def test_runs_on_different_backends_merge_into_one_table(tmp_path):
    here, there = tmp_path / "cpu.json", tmp_path / "tpu.json"
    report.write(here, [speed.row("draws", "a peer", 2.0, "fast")])
    other = json.loads(here.read_text())
    other["machine"]["backend"] = "tpu"
    other["rows"] = [speed.row("draws", "a peer", 3.0, "faster"), speed.row("more", "it", 1.0, "")]
    there.write_text(json.dumps(other))
    header, _, first, second = merge([here, there]).splitlines()
    assert "tpu (" in header
    assert first == "| draws | a peer | 2x (fast) | 3x (faster) |"
    assert second.startswith("| more | it |  | 1x")


def test_a_row_of_the_papers_table():
    row = papers.measure(list(sine())[1], "SRS", seeds=2)
    assert row["mean"] == pytest.approx(25, abs=1) and row["pvalue"] > papers.FALSE_ALARM


@pytest.mark.slow
@pytest.mark.parametrize("target", [list(sine())[2], list(ball())[1]], ids=lambda t: t.name)
def test_cramers_test_can_fail_a_row(target):
    right = target.exact(np.random.default_rng(1), 3000)
    assert min(target.pvalue(right), target.cramer_pvalue(right)) > papers.FALSE_ALARM
    assert target.cramer_pvalue(np.sort(right, axis=0)) < papers.FALSE_ALARM  # the same margins


def test_runtime_rows_are_saved_as_they_come(tmp_path):
    def interrupted():
        yield {"work": "draws", "against": "the clock", "text": "1 s"}
        raise KeyboardInterrupt

    log = runtime.Log(tmp_path / "runtime.json")
    with pytest.raises(KeyboardInterrupt):
        log.extend(interrupted())
    assert merge([log.path]).endswith("| draws | the clock | 1 s |")


def test_the_block_size_that_is_timed_is_the_one_used():
    key = jax.random.key(0)
    sampler = jaxrs.fit(key, lambda x: 0 * x, lower=0, upper=1, method=jaxrs.SRS(log_bound=0.1))
    draw = jax.jit(lambda sampler: jaxrs.draw(key, sampler, 10).num_evals)
    assert draw(runtime.with_block(sampler, 1000)) == 1000


def test_the_parent_process_stays_off_the_device():
    program = """
import jax, bench.speed
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[1])
