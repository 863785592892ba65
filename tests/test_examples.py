"""Every example in the docs runs. Doctests cover the docstrings, and `make docs` the notebooks."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxrs

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page) and page != TUTORIAL],
    ids=lambda page: page.name,
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": "example"})


@pytest.mark.slow
def test_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples/demo.py"))
    assert (tmp_path / "out/clutter.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_wheel_runs_the_tutorial_outside_the_checkout(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT / "jaxrs", source / "jaxrs")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", installed, source], check=True)
    where = f"assert jaxrs.__file__.startswith({str(installed)!r})"
    settings = {
        "PYTHONPATH": str(installed),
        "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir,
    }
    command = [sys.executable, "-c", "\n".join([*examples(TUTORIAL), where])]
    subprocess.run(command, cwd=tmp_path, env=os.environ | settings, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"\.\. auto\w+:: ([\w.]+)", (ROOT / "docs/api.md").read_text())
    parts = jaxrs.densities, jaxrs.diagnostics, jaxrs.domains, jaxrs.interop, jaxrs.intervals
    public = {f"{part.__name__}.{name}" for part in (jaxrs, *parts) for name in part.__all__}
    assert public <= set(listed)
