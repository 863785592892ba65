"""Settings shared by the tests and the doctests."""

import os
from pathlib import Path

import jax
import pytest

from jaxrs.core import pieces

os.environ.setdefault("MPLBACKEND", "agg")
# Nearly all of a test's time is compiling, so a second run is far quicker with this.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture
def x64():
    # The setting is global, not a context, so that the threads that run callbacks see it too.
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """One process can map only so many executables, and the tests' own `jit`s are not bounded."""
    yield
    jax.clear_caches()
    pieces.shared_code.clear()
    pieces.density_code.clear()
