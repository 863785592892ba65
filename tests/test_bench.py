"""The benchmarks' bookkeeping. Nothing here is timed."""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrs
from bench import (
    device,
    device_jobs,
    hard_targets,
    models,
    papers,
    posteriors,
    report,
    runtime,
    speed,
)
from bench.experiments import ball, sine
from bench.merge import merge
from tests.checks import assert_follows, assert_within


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
    assert row["rates"] == pytest.approx([25, 25], abs=1) and not papers.is_wrong(row)


def test_a_resumed_run_measures_only_what_is_missing(tmp_path, monkeypatch):
    measured = []

    def measure(target, name, seeds):
        measured.append(name)
        return {"seeds": seeds, "rates": [50.0] * seeds, "refusals": []}

    monkeypatch.setattr(papers, "measure", measure)
    common = ["--only", "long_sine", "--output", str(tmp_path), "--resume"]
    papers.main([*common, "--methods", "SRS"])
    papers.main([*common, "--without", "PRS"])
    papers.main([*common, "--methods", "SRS", "--seeds", "2"])
    assert measured == ["SRS", "NNARS", "SRS"]


@pytest.fixture
def page(tmp_path):
    """A copy of the page, beside a saved row for every job."""
    for job in papers.every_job():
        row = {"seeds": job.seeds, "rates": [12.3] * job.seeds, "refusals": [], "pvalue": 0.5}
        report.write(job.path(tmp_path), [row])
    times = [{"method": name, "seconds": 1.0, "first_seconds": 2.0} for name in runtime.TABLE_2]
    report.write(tmp_path / runtime.file_name(), times)
    return Path(shutil.copy(papers.PAGE, tmp_path))


def test_the_page_gets_new_tables_and_keeps_its_prose(page, monkeypatch):
    def prose(text):
        return [line for line in text.splitlines() if line and not line.startswith("|")]

    monkeypatch.setattr(papers, "plot_all", lambda *_: None)
    papers.rewrite_page(page.parent, page)
    text = page.read_text()
    assert prose(text) == prose(papers.PAGE.read_text())
    assert "| 12.3 ± 0.0, 3 seeds (75.7) |" in text and "| 12.3, 1 seed |" in text
    assert " |  |" not in text
    papers.rewrite_page(page.parent, page)
    assert page.read_text() == text


def test_the_page_takes_no_wrong_or_missing_row(page):
    job = next(papers.every_job())
    report.write(job.path(page.parent), [{"pvalue": float("nan")}])
    with pytest.raises(SystemExit, match=f"Wrong draws: {job.name}"):
        papers.rewrite_page(page.parent, page)
    job.path(page.parent).unlink()
    with pytest.raises(SystemExit, match=f"Not measured yet: {job.name}"):
        papers.rewrite_page(page.parent, page)
    assert page.read_text() == papers.PAGE.read_text()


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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["clutter", "fitted-2d", "many", "regression"])
def test_a_device_job_passes_its_draws_and_fails_spoiled_ones(name):
    job = device_jobs.JOBS[name][0](device_jobs.TINY)
    x = np.asarray(job.run(jax.random.key(0)).samples)
    centre = x.mean(-2 if x.ndim > 1 else 0, keepdims=True)
    assert job.pvalue(x) > device.FALSE_ALARM > job.pvalue(centre + 1.3 * (x - centre))


def test_a_device_job_that_raises_fails_its_row_alone(tmp_path, monkeypatch):
    def job(sizes):
        result = SimpleNamespace(samples=np.zeros(3), status=0)
        peer = device_jobs.Peer("a peer", lambda key: key)
        return device_jobs.Job("work", 3, lambda key: result, lambda x: 0.5, (peer,))

    monkeypatch.setattr(device, "JOBS", {"broken": (None, ""), "sound": (job, "draws")})
    monkeypatch.setattr(device, "forget_compiled_code", lambda: None)
    rows = device.run(device.JOBS, tmp_path / "device.json")
    assert list(map(device.passed, rows)) == [False, True]
    assert len(report.read(tmp_path / "device.json")) == 2
    broken, sound = device.table(rows).splitlines()[2:]
    assert "FAILED: TypeError" in broken and "a peer" in sound and "passed" in sound


def test_the_block_size_that_is_timed_is_the_one_used():
    key = jax.random.key(0)
    sampler = jaxrs.fit(key, lambda x: 0 * x, lower=0, upper=1, method=jaxrs.SRS(log_bound=0.1))
    draw = jax.jit(lambda sampler: jaxrs.draw(key, sampler, 10).num_evals)
    assert draw(runtime.with_block(sampler, 1000)) == 1000


def test_the_reference_evidence_counts_both_modes():
    def logdensity(x):
        return jax.numpy.logaddexp(-((x - 5) ** 2).sum() / 2, 1 - ((x + 5) ** 2).sum() / 2)

    draws = np.random.default_rng(0).normal(size=(1000, 2))
    found, error = posteriors.reference(logdensity, [draws + 5, draws - 5], size=2**14)
    assert error < 0.01
    assert_within(found, np.log(2 * np.pi * (1 + np.e)), error)


def test_every_sampler_is_given_the_same_model(x64):
    model = models.two_groups()
    unit = np.random.default_rng(0).random(model.dim)
    y = stats.norm.ppf(unit, model.centre, model.spread)
    x = np.where(model.positive, np.exp(y), y)
    joint = stats.norm.logpdf(y, model.centre, model.spread).sum() + jax.jit(model.log_likelihood)(
        x
    )
    assert jax.jit(model.unconstrained)(y) == pytest.approx(joint)
    assert jax.jit(model.logdensity)(x) + y[model.positive].sum() == pytest.approx(joint)


def test_the_hard_targets_agree_with_their_own_densities():
    """Exact draws are uniform under the transform, and weights give the evidence."""
    rng, ridge = np.random.default_rng(0), hard_targets.rosenbrock(3)
    assert_follows(ridge.draw(rng, 2000), ridge.to_uniform)
    for target in (ridge, hard_targets.Shells(3), hard_targets.tilted_wells(3, 0.8)):
        lower, upper = target.box
        x = rng.uniform(lower, upper, (10**6, 3))
        weights = np.exp(jax.jit(jax.vmap(target.logdensity))(x)) * np.prod(upper - lower)
        assert_within(weights.mean(), np.exp(target.log_evidence), stats.sem(weights))


@pytest.mark.slow
def test_the_parent_process_stays_off_the_device():
    program = """
import jax, bench.speed
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[1])
