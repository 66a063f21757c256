"""Sweeps over several devices, in little memory, and on a cluster."""

import os
import pickle
import signal
import subprocess
import sys

import jax
import numpy as np
import psutil
import pytest
import xarray as xr
from support import ROOT, MorrisLecar, assert_identical, assert_same, sweep

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.sweeps.hosts import cluster, devices
from jaxwave.sweeps.hosts.packing import packed
from jaxwave.sweeps.jobs import measuring
from jaxwave.sweeps.user_code import packages_of

LINE = jw.TransmissionLine()
WEIGHTS = {"weights.0": np.linspace(0.1, 2, 64)}

ON_FOUR_DEVICES = """
import sys, threading
import jaxwave as jw, jax, numpy as np
from jaxwave.sweeps.jobs import measuring

used, together, values = set(), threading.Barrier(4, timeout=120), measuring.values_of

def watched(*arguments):
    found = values(*arguments)
    # No batch ends until each device has one.
    together.wait()
    used.update(found["status"].devices())
    return found

measuring.values_of = watched
ring = jw.FHNRing(nodes=100, duration=3)
grid = jw.sweep(ring, {"J": np.linspace(0.1, 0.4, 8)}, backend="xla", batch_size=2)
assert len(used) == len(jax.devices()) == 4
grid.to_netcdf(sys.argv[1])
"""


@pytest.mark.slow
def test_four_devices_each_get_batches_and_agree_with_one(tmp_path):
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run(
        [sys.executable, "-c", ON_FOUR_DEVICES, tmp_path / "4.nc"], env=settings, check=True
    )
    one = sweep(jw.FHNRing(nodes=100, duration=3), {"J": np.linspace(0.1, 0.4, 8)}, backend="xla")
    assert one.propagates.any()
    assert_same(one, xr.load_dataset(tmp_path / "4.nc"), 1e-12)


def with_room_for(monkeypatch, most):
    sizes, values = [], measuring.values_of

    def limited(family, members):
        sizes.append(len(members.points))
        if sizes[-1] > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying")
        return values(family, members)

    monkeypatch.setattr(measuring, "values_of", limited)
    return sizes


def test_a_batch_that_runs_out_of_memory_is_halved(monkeypatch):
    whole = sweep(LINE, WEIGHTS)
    sizes = with_room_for(monkeypatch, 20)
    assert_same(whole, sweep(LINE, WEIGHTS, batch_size=64), 1e-13)
    assert sizes == [64, 32, 16, 16, 16, 16]


def test_no_memory_at_all_is_an_error(monkeypatch):
    with_room_for(monkeypatch, 0)
    with pytest.raises(MemoryError, match="even with a batch of 1"):
        sweep(LINE, WEIGHTS)


def test_batches_are_sized_from_an_accelerators_free_memory(monkeypatch):
    class Card:
        platform, device_kind = "gpu", "a mock"

        def __init__(self, in_use):
            self.memory_stats = lambda: {"bytes_limit": 2**30, "bytes_in_use": in_use}

    monkeypatch.setattr(jax, "local_devices", lambda backend: [Card(0), Card(2**29)])
    assert devices.Hardware.here("gpu") == ("gpu", "a mock", 2, 2**28)


class Sharper(MorrisLecar):
    gain: float = jw.parameter(1.0, above=0)
    level: float = jw.parameter()

    @property
    def threshold(self):
        return self.level

    def emit(self, state):
        return super().emit((self.gain * state[0],))


def test_a_users_class_travels_with_its_parameters_as_leaves():
    model = Sharper(gain=2.0, level=0.1, nodes=5, current=0.02, stimulus=jw.Sine(omega=2.0))
    copy = pickle.loads(packed(model, packages_of(model)))
    assert type(copy) is not Sharper
    copy = jax.tree.map(lambda leaf: leaf, copy)
    assert jax.tree.leaves(copy) == jax.tree.leaves(model)
    assert (repr(copy), copy.emit((0.01,))) == (repr(model), model.emit((0.01,)))
    with pytest.raises(jw.InputError, match="above 0"):
        copy.replace(gain=-1)


@pytest.fixture(scope="module")
def client():
    with cluster.local_cluster(2) as client:
        yield client


@pytest.mark.slow
def test_a_users_model_survives_a_killed_worker_bit_for_bit(client, tmp_path, monkeypatch):
    # Local workers inherit the path to this class's module, which remote ones would lack.
    folder = str(ROOT / "tests")
    client.run(lambda: setattr(sys, "path", [entry for entry in sys.path if entry != folder]))
    model, over = MorrisLecar(duration=2000, current=0.01), {"g": np.linspace(0.5, 2, 160)}
    workers, submit, sent = client.run(os.getpid), cluster.Cluster.submit, []
    for pid in [os.getpid(), *workers.values()]:
        ports = [c for c in psutil.Process(pid).net_connections() if c.status == "LISTEN"]
        assert {port.laddr.ip for port in ports} == {"127.0.0.1"}

    def submit_and_kill(self, job, units):
        sent.append(units)
        if len(sent) == 10:
            busy = client.processing()
            os.kill(workers[max(busy, key=lambda address: len(busy[address]))], signal.SIGKILL)
        return submit(self, job, units)

    monkeypatch.setattr(cluster.Cluster, "submit", submit_and_kill)
    spread = sweep(model, over, client=client, store=tmp_path / "ml.zarr")
    assert len(sent) == 20
    assert not any(client.run(lambda: "support" in sys.modules).values())
    assert set(workers) - set(client.nthreads())
    assert_identical(spread, sweep(model, over))


@pytest.mark.slow
def test_gradients_boundaries_and_errors_on_a_cluster(client):
    for options in ({"gradient": "speed"}, {"boundary": {"weights.1": (0, 2)}}):
        assert_identical(
            sweep(LINE, WEIGHTS, client=client, **options), sweep(LINE, WEIGHTS, **options)
        )
    with pytest.raises(jw.NativeUnavailableError, match="event map"):
        sweep(LINE, WEIGHTS, client=client, backend="native")


@pytest.mark.slow
def test_the_command_line_starts_or_joins_a_cluster(client, tmp_path):
    (tmp_path / "slope.py").write_text("def scaled(x):\n    return 2 * x\n")
    (tmp_path / "own.py").write_text(
        "import jaxwave as jw\nimport slope\n"
        "class Twice(jw.FHNRing):\n"
        "    def cell(self, state, coupled, drive):\n"
        "        return super().cell(state, slope.scaled(coupled), drive)\n"
    )
    expected = sweep(jw.FHNRing(nodes=100, duration=6), {"J": [0.2, 0.4]}, dt=5e-4).speed
    for k, option in enumerate([["--workers", "1"], ["--scheduler", client.scheduler.address]]):
        line = f"sweep {tmp_path}/own.py nodes=100 duration=6 --over J=0.1,0.2 --dt 5e-4"
        with pytest.raises(SystemExit) as exit:
            main([*line.split(), *option, "--out", str(tmp_path / f"{k}.nc")])
        assert exit.value.code == 0
        np.testing.assert_allclose(xr.load_dataset(tmp_path / f"{k}.nc").speed, expected, rtol=1e-9)
