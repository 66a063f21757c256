import gc
import os

import matplotlib
import pytest

import jaxwave as jw  # This turns on 64-bit floats before any test imports JAX.

matplotlib.use("agg")
# Each traced operation would otherwise note the Python stack that led to it.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Tracing makes objects by the million, and collecting them at the usual rate is slow.
gc.set_threshold(200_000, 20, 100)


def missing_compiler():
    """Why no C can be compiled, or ""."""
    from jaxwave.engine.native.build import compiler

    try:
        compiler()
    except jw.NativeUnavailableError as error:
        return str(error)
    return ""


def pytest_configure(config):
    """Most tests compile for longer than they run, so XLA is told to compile in haste.

    With `XLA_FLAGS=""` in the environment, it compiles as it does for users.
    """
    runs_long = config.getoption("markexpr").startswith("slow") or missing_compiler()
    level = 1 if runs_long else 0
    flags = [
        f"--xla_backend_optimization_level={level}",
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """With no C compiler, a test skips if it asks for a compiled loop, or is marked `native`."""
    reason = missing_compiler()
    if not reason:
        return (yield)
    if item.get_closest_marker("native"):
        pytest.skip(reason)
    try:
        return (yield)
    except jw.NativeUnavailableError as error:
        if reason in str(error):
            pytest.skip(reason)
        raise


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """The workers of one run share the loops that they compile."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent
    os.environ["XDG_CACHE_HOME"] = str(folder / "cache")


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
