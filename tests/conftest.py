import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxrecon.kernels import compile_sooner

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
MAPS = Path("/proc/self/maps")


def pytest_configure(config):
    """Nearly all of the suite's time goes on tracing and compiling."""
    compile_sooner()
    gc.set_threshold(50_000)
    if hasattr(config, "workerinput"):  # the workers fill the cores, and XLA's threads only contend
        os.environ.setdefault("PJRT_NPROC", "1")
    if hasattr(config, "cache") and not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="session")
def real_data():
    """The folder of archived flight data. The reference cases lie beside it, in `cases`."""
    folder = Path(os.environ.get("JAXRECON_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no archived data in {folder}; set JAXRECON_DATA")
    return folder.resolve()


@pytest.fixture(scope="module")
def unoptimised():
    """Halves the time to compile, and slows loops a great deal: for modules of short records."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def unoptimised_once():
    """The same for one test, whose programs run only once."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"A skip is a failure in CI. {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    """A whole suite's compiled programs would exhaust the process's memory maps."""
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()
