import gc
import os

import matplotlib
import pytest

import jaxwave  # noqa: F401  (turns on 64-bit floats before any test imports JAX)

matplotlib.use("agg")
# Most of the tests' time goes into compiling.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
# Tracing makes objects by the million, and collecting them at the usual rate is slow.
gc.set_threshold(200_000, 20, 100)


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def compilations():
    """A list that gains an entry each time XLA compiles."""
    from jax import monitoring

    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    monitoring.register_event_duration_secs_listener(listen)
    yield seen
    monitoring.unregister_event_duration_listener(listen)
