import gc
import os
from pathlib import Path

import jax
import pytest
import scipy.linalg  # noqa: F401
from hypothesis import settings
from threadpoolctl import threadpool_limits

from jaxbed._cli.compiled import favour_quick_compilation

# Most of the time goes into compiling. Each core has a worker, so BLAS's threads would only wait.
favour_quick_compilation()
threadpool_limits(1)
# Tracing makes millions of objects that stay alive, which the collector would walk again and again.
gc.set_threshold(200_000)
jax.config.update("jax_enable_x64", True)
os.environ["JAXBED_PROGRESS"] = "0"
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.register_profile(
    "wide", database=None, deadline=None, max_examples=2000, phases=["generate"]
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))


def pytest_configure(config):
    """The quick tests run each program so seldom that to optimise it costs more than it saves."""
    level = "--xla_backend_optimization_level"
    if config.option.markexpr == "not slow and not long" and level not in os.getenv(
        "XLA_FLAGS", ""
    ):
        os.environ["XLA_FLAGS"] = f"{os.getenv('XLA_FLAGS', '')} {level}=0".strip()


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each kernel is mapped into memory, and Linux ends a process that has 65,530 such maps."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """Commands and tests share compiled code, and leave the user's cache alone."""
    folder = tmp_path_factory.getbasetemp().parent / "compiled"
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def single():
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def published():
    """Other people's files, which are not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXBED_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("the published vectors, meshes and ensembles are not in JAXBED_TEST_DATA")
    return folder
