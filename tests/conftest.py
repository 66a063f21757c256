import os

import matplotlib
import pytest

import jaxwave  # noqa: F401  (turns on 64-bit floats before any test imports JAX)

matplotlib.use("agg")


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
