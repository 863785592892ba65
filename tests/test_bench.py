"""The benchmarks' bookkeeping. Nothing here is timed."""

import json

import pytest

from bench import papers, report, speed
from bench.experiments import sine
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
