"""The site: `make docs`. Its pages are the repository's own Markdown files and notebooks."""

import os
import re
import shutil
from pathlib import Path

SECTIONS = {
    "Start": "docs/tutorial",
    "Guides": """
        docs/guarantees docs/search docs/errors docs/methods docs/domains docs/many docs/interop
        docs/multilevel docs/slow docs/distribution docs/gradients docs/certified docs/saving
        docs/scale docs/platforms
    """,
    "Notebooks": "notebooks/*",
    "Reference": "docs/api docs/performance docs/papers",
    "Development": "CONTRIBUTING docs/architecture docs/ers docs/extending",
}

project = html_title = "jaxrs"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "notebooks/*.ipynb"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
html_static_path = html_css_files = ["site.css"]
myst_heading_anchors = 3

default_role = "code"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_member_order = "bysource"
napoleon_use_ivar, napoleon_attr_annotations = True, False

nb_execution_mode = "force"
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
nb_execution_timeout = 1800
os.environ["JAXRS_SHORT_BENCHMARK"] = "1"
# Each notebook is a process of its own, and they compile much the same code.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # XLA logs a long line for each cache hit


def prepare(app, name, source):
    if name == root_doc:
        for caption, pages in SECTIONS.items():
            listed = "\n".join(pages.split())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n{listed}\n```\n"
    if name == "docs/tutorial":  # run it as a notebook, to show its output and pictures
        header = "---\nfile_format: mystnb\nkernelspec:\n  name: python3\n---\n"
        source[0] = header + re.sub(r"(?m)^```python$", "```{code-cell}", source[0])


def add_index(app, error):
    if not error:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", prepare)
    app.connect("build-finished", add_index)
