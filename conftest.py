"""Settings shared by the tests and the doctests. Nearly all of a test's time is compiling."""

import gc
import os
import re
from pathlib import Path

import jax
import pytest

from bench.traffic import standing_in
from jaxrs.compiler import platform
from jaxrs.runtime import jit
from tests.compiling import QUICK_FLAGS

MAPS = Path("/proc/self/maps")
MOST_MAPS = 30_000  # Linux allows a process 65,530, and each executable takes several

os.environ["XLA_FLAGS"] = QUICK_FLAGS
os.environ.setdefault("MPLBACKEND", "agg")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
# Tracing makes millions of objects that live on, and pytest's deep stack goes into each location.
gc.set_threshold(100_000, 10, 20)
jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture
def x64():
    # The setting is global, not a context, so that the threads that run callbacks see it too.
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def gpus():
    """Two virtual devices that jaxrs takes for GPUs. The first is the default."""
    with standing_in(platform.GPU) as devices:
        yield devices


@pytest.fixture
def compiled(caplog):
    """Run something, and list the names of the programs that it compiled."""

    def names(job):
        caplog.clear()
        with jax.log_compiles():
            job()
        return re.findall(r"Compiling jit\((\S+)\)", caplog.text)

    return names


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """Tests share compiled code for as long as the process has room for it."""
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
        jit.shared_code.clear()
        jit.density_code.clear()
