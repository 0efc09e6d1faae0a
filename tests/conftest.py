import os
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import blackjax_mfm as bm

settings.register_profile(
    "fixed", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck), database=None
)
settings.load_profile("fixed")


def pytest_configure(config):
    """Most of the suite's time is compilation, so workers share one cache of it."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # Quick tests run their programs once or twice, so optimising them is wasted.
    if config.option.markexpr == "not slow":
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


@pytest.fixture(autouse=True)
def float32_by_default():
    """PyTensor turns x64 on for the whole process."""
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Each compiled program takes memory maps, and XLA crashes at Linux's limit of 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 40_000:
        jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def two_modes():
    return bm.targets.gaussian_mixture([[-4, 0], [5, 2]], [[0.5], [1.0]], [0.7, 0.3])


@pytest.fixture(scope="session")
def two_modes_result(two_modes):
    return bm.sample(jax.random.key(0), two_modes.logdensity_fn, np.zeros(2))
