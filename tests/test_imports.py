"""Imports run downwards through the layers of `docs/architecture.md`, and never in a circle."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# From the bottom up. A part may import its own layer, and those before it.
LAYERS = [
    "compiler extras",
    "core runtime",
    "drawing",
    "proposals",
    "search intervals",
    "methods",
    "domains quadrature derivatives",
    "result",
    "api many distribution",
    "interop densities storage diagnostics plotting callback selftest",
]
HEIGHTS = {part: height for height, layer in enumerate(LAYERS) for part in layer.split()}


def import_graph(root, package):
    """What each module imports from its package, at the top or inside a function."""
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (root / package).rglob("*.py")
    }

    def imported(node):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in paths else node.module for name in names)

    return {
        module: {name for node in ast.walk(ast.parse(path.read_text())) for name in imported(node)}
        & paths.keys()
        for module, path in paths.items()
    }


def upward(graph):
    def height(module):
        return HEIGHTS[module.split(".")[1]] if "." in module else len(LAYERS)

    return [(a, b) for a, names in graph.items() for b in names if height(b) > height(a)]


def test_no_import_runs_upwards():
    assert upward(import_graph(ROOT, "jaxrs")) == []


@pytest.mark.parametrize("package", ["jaxrs", "bench"])
def test_no_modules_import_each_other_in_a_circle(package):
    graph = import_graph(ROOT, package)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 10


def test_both_faults_are_seen_even_inside_a_function(tmp_path):
    (tmp_path / "jaxrs").mkdir()
    (tmp_path / "jaxrs/api.py").write_text("from jaxrs import core")
    (tmp_path / "jaxrs/core.py").write_text("def late():\n    from jaxrs.api import sample")
    graph = import_graph(tmp_path, "jaxrs")
    assert upward(graph) == [("jaxrs.core", "jaxrs.api")]
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()
