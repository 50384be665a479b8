import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import zoquasar as zq

jax.config.update("jax_enable_x64", True)
# Compiling takes most of the time. Subprocesses must do likewise, to round alike.
unoptimised = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
jax.config.update("jax_disable_most_optimizations", unoptimised)
if unoptimised and jax.__version_info__ < (0, 11):  # a later XLA has no such flag
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

settings.register_profile(
    "quick", deadline=None, derandomize=True, database=None, max_examples=25
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """Files with long subprocesses go first, so that no core is idle at the end."""
    slow = ("test_devices.py", "test_defaults.py", "test_global.py")
    items.sort(key=lambda item: item.path.name not in slow)


@pytest.fixture
def float32():
    """JAX as it comes, with float64 off."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def without_compiling(monkeypatch):
    """The default methods and `Global` stay on NumPy, however long they run."""
    for method in (zq.methods.Adaptive, zq.methods.GaussNewton, zq.methods.Global):
        monkeypatch.setattr(method, "numpy_steps", 10**9)


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("ZOQUASAR_DATA")
    if not folder:
        pytest.skip("set ZOQUASAR_DATA to the folder of measured records")
    return Path(folder)


@pytest.fixture
def compilations():
    """The names of the events in which XLA has compiled something."""
    events = []

    def listen(event, *args, **kwargs):
        if "backend_compile" in event:
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    if hasattr(jax.monitoring, "unregister_event_duration_listener"):  # not in JAX 0.8
        jax.monitoring.unregister_event_duration_listener(listen)
