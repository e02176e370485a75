"""Settings and fixtures for every test."""

import gc
import os
from pathlib import Path

import hypothesis
import jax
import pytest

from jaxrel.methods import _route

hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("quick")

gc.set_threshold(100_000)  # tracing makes many lasting objects, which are slow to search for garbage

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session", autouse=True)
def compiled_code(tmp_path_factory):
    """A folder in which the workers of one run share the programs that take long to compile."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "compiled"
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 2.0)
    return folder


@pytest.fixture
def quick_to_compile():
    """For tests that spend their time compiling, not running: skip LLVM's optimisations."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def every_call_is_a_first(monkeypatch):
    """For tests that end before compiling has paid. `test_routes.py` shows that both routes agree."""
    monkeypatch.setattr(_route, "_account", lambda *identity: _route._Account())


@pytest.fixture(scope="session")
def shared_data():
    """Third-party inspection lists and burst tests, which are not part of the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the third-party data folder is absent")
    return SHARED / "data"
