import os
import tempfile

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
    """Quick tests run their programs once or twice, so optimising them is wasted."""
    if config.option.markexpr == "not slow":
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache():
    """Most of the suite's time is compilation, and many tests compile the same programs."""
    with tempfile.TemporaryDirectory() as folder:
        if jax.config.jax_compilation_cache_dir is None:
            jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        yield


@pytest.fixture(autouse=True)
def float32_by_default():
    """PyTensor turns x64 on for the whole process."""
    yield
    jax.config.update("jax_enable_x64", False)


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
