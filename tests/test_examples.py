"""Every example in the README, the docs and the notebooks runs. Doctests cover the docstrings."""

import re
import runpy
from pathlib import Path

import jax
import nbclient
import nbformat
import pytest

import jaxrs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": "example"})


@pytest.mark.slow
def test_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples/demo.py"))
    assert (tmp_path / "out/clutter.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch, users_compiler):
    monkeypatch.setenv("CI", "true")
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)
    assert [cell for cell in notebook.cells if cell.cell_type == "code"][-1].outputs


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def undocumented(text):
    """The public names that do not stand whole in code type, alone or with their arguments."""
    listed = set(re.findall(r"`(\w+)(?:`|\()", text))
    modules = (
        jaxrs,
        jaxrs.densities,
        jaxrs.diagnostics,
        jaxrs.domains,
        jaxrs.interop,
        jaxrs.intervals,
    )
    listed |= set(re.findall(r"`jaxrs\.(\w+)`", text))
    return [name for module in modules for name in module.__all__ if name not in listed]


def test_the_reference_covers_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    assert undocumented(text) == []
    assert undocumented(text.replace("`plot(", "`(")) == ["plot"]  # though `plot_adaptation` stays
