"""The notebooks' set-up cell, with pip and git replaced by a record of their commands."""

import importlib.machinery
import importlib.metadata
import importlib.util
import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import jaxrs

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))
CELLS = ["".join(json.loads(path.read_text())["cells"][1]["source"]) for path in NOTEBOOKS]


@pytest.fixture
def set_up(tmp_path, monkeypatch):
    """Run the cell in an empty folder, where jaxrs is not installed. Returns its commands."""
    commands, find_spec = [], importlib.util.find_spec

    def find_here(name, *rest):
        if name != "jaxrs":
            return find_spec(name, *rest)
        return importlib.machinery.PathFinder.find_spec(name, [str(tmp_path)])

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(importlib.util, "find_spec", find_here)
    monkeypatch.setattr(subprocess, "run", lambda command, check: commands.append(command))
    monkeypatch.setitem(sys.modules, "jaxrs", jaxrs)  # so that it is put back

    def run(source="", packages=()):
        found = [SimpleNamespace(name=name) for name in packages]
        monkeypatch.setattr(importlib.metadata, "distributions", lambda: found)
        exec(CELLS[0].replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
        return commands

    return run


def make(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).touch()


def test_every_notebook_has_the_same_cell():
    assert len(CELLS) >= 5 and len(set(CELLS)) == 1


@pytest.mark.parametrize(
    ("file", "installed"),
    [("jaxrs/jaxrs/py.typed", "jaxrs"), ("jaxrs-0.1.0-py3-none-any.whl",) * 2],
    ids=["a clone named jaxrs", "a wheel"],
)
def test_an_upload_is_found_and_installed(set_up, file, installed, capsys):
    make(file)
    (pip,) = set_up()
    assert pip[-1] == f"{Path(installed).resolve()}[all]"
    assert " on cpu" in capsys.readouterr().out


def test_a_git_url_is_cloned(set_up):
    git, pip = set_up("git+file:///nowhere/jaxrs.git")
    assert git == ["git", "clone", "file:///nowhere/jaxrs.git", "jaxrs-source"]
    assert pip[-1].endswith("jaxrs-source[all]")


def test_with_no_source_it_says_what_it_needs(set_up):
    with pytest.raises(RuntimeError, match="Upload its wheel or a clone"):
        set_up()


@pytest.mark.parametrize(
    ("plugin", "extra"),
    [("jax_cuda12_plugin", "cuda12"), ("jax-cuda13-plugin", "cuda13"), ("libtpu", "tpu")],
)
def test_the_plugin_moves_with_jax(set_up, plugin, extra):
    make("jaxrs/jaxrs/py.typed")
    assert set_up(packages=["numpy", plugin])[0][-1] == f"jax[{extra}]"


def test_a_jax_upgraded_under_the_session_asks_for_a_restart(set_up, monkeypatch):
    make("jaxrs/jaxrs/py.typed")
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "99")
    with pytest.raises(RuntimeError, match="Restart"):
        set_up()
