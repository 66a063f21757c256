"""Results and users' models in another process, which lacks their files."""

import copy
import pickle
import shutil
import subprocess
import sys

import cloudpickle
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import sweep

import jaxwave as jw
from jaxwave.sweeps.hosts import cluster
from jaxwave.sweeps.hosts.packing import packed
from jaxwave.sweeps.user_code import packages_of

HELPERS = """
import abc, collections, dataclasses, enum, functools, logging, threading, typing
import equinox as eqx, jax, jax.numpy as jnp, numpy as np
import far_circle

LOG, LOCK, TWO = logging.getLogger("far"), threading.Lock(), 2.0

def doubled(function):
    @functools.wraps(function)
    def wrapper(*arguments):
        return TWO * function(*arguments)
    return wrapper

@functools.cache
def cached(): return TWO
@functools.lru_cache(maxsize=8)
def recursive(n): return 1.0 if n < 2 else recursive(n - 1) + recursive(n - 2)
@jax.jit
def jitted(x): return x * cached()
@functools.partial(jax.jit, static_argnums=1)
def powered(x, n): return x * TWO**n
@eqx.filter_jit
def filtered(x): return x * TWO
@doubled
def decorated(x): return x
@jax.custom_jvp
def custom(x): return x * TWO
custom.defjvp(lambda primals, tangents: (custom(*primals), TWO * tangents[0]))
@jax.custom_vjp
def backward(x): return x * TWO
backward.defvjp(lambda x: (backward(x), None), lambda _, g: (TWO * g,))
@jax.checkpoint
def saved(x): return x * TWO
@np.vectorize
def vectorized(x): return x * TWO
@jnp.vectorize
def mapped(x): return x * TWO
@functools.singledispatch
def dispatched(x): return 0.0
@dispatched.register
def _(x: int): return TWO
partial = functools.partial(powered, n=1)

class Gain:
    @functools.cached_property
    def value(self): return TWO
    @staticmethod
    @functools.cache
    def static(): return TWO
    @classmethod
    def made(cls): return cls()
    def times(self, x, by): return x * by
    twice = functools.partialmethod(times, by=2)

@dataclasses.dataclass(frozen=True)
class Table:
    value: float = 2.0
    rows: list = dataclasses.field(default_factory=list)

class Pair(typing.NamedTuple):
    value: float

class Level(enum.Enum):
    HIGH = 2.0

class Layer(eqx.Module):
    weight: float
    @jax.jit
    def __call__(self, x): return self.weight * x

class Built(eqx.Module):
    weight: float
    def __init__(self, half): self.weight = 2 * half

class Finished(eqx.Module):
    weight: float
    def __post_init__(self): self.weight = 2 * self.weight

@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Leaves:
    value: float

GAIN, LAYER, LEAVES = Gain(), Layer(2.0), Leaves(2.0)
"""

OWN = """
import functools
import jax
import jaxwave as jw
import far_helpers as h, far_late, far_package.inner, far_space.inner
from far_helpers import cached
del far_late

@functools.cache
def own(): return 2.0

def late():
    import far_late
    from far_package.inner import relative
    return far_late.TWO, relative()

def twos(x):
    value = jax.jit(lambda tree: tree.value)
    return [
        own(), cached(), h.recursive(2), h.jitted(x), h.partial(x), h.filtered(x), h.decorated(x),
        h.custom(x), h.backward(x), h.saved(x), h.vectorized(1.0), h.mapped(x), h.dispatched(1),
        h.GAIN.value, h.Gain.made().static(), h.GAIN.twice(x), h.Table().value, value(h.Pair(2.0)),
        h.Level.HIGH.value, h.LAYER(x), h.Layer(2.0)(x), h.Built(1.0).weight, value(h.LEAVES),
        h.Finished(1.0).weight, h.far_circle.two(), far_package.inner.TWO, far_space.inner.TWO,
        *late(),
    ]

class Short:
    duration = 2.0

class Push(jw.Constant):
    amplitude = 0.0

class Base(jw.Lattice):
    variables: tuple = ("u",)
    a: float = [1.0]
    duration: float = 0.1
    def initial_state(self, key): return (-1.0,)
    def time_step(self): return 0.3

class Cell(Short, Base):
    stimulus = Push()
    def cell(self, state, coupled, drive):
        found = twos(1.0)
        return (self.a * sum(found) / len(found) + drive,)
"""

FILES = {
    "far_helpers.py": HELPERS,
    "far_circle.py": "import far_helpers\ndef two(): return far_helpers.TWO",
    "far_late.py": "TWO = 2.0",
    "far_package/__init__.py": "",
    "far_package/inner.py": "TWO = 2.0\ndef relative(): from . import last; return last.TWO",
    "far_package/last.py": "TWO = 2.0",
    "far_space/inner.py": "TWO = 2.0",
    "own.py": OWN,
}


@pytest.fixture(scope="module")
def far(tmp_path_factory):
    """u' = 2 a from -1, where each sort of helper gives the 2."""
    folder = tmp_path_factory.mktemp("far")
    for name, text in FILES.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return jw.model(f"{folder}/own.py:Cell", a=4.0)


def elsewhere(code, parcel):
    """What `code` prints in a new process, with the unpickled parcel as `it`."""
    start = "import pickle, sys, jaxwave as jw; it = pickle.load(sys.stdin.buffer)\n"
    run = subprocess.run([sys.executable, "-c", start + code], input=parcel, capture_output=True)
    assert not run.returncode, run.stderr.decode()
    return run.stdout.decode().strip()


def test_every_sort_of_helper_travels_with_a_model(far):
    code = "print(jw.measure(it, backend='xla').first_spike)"
    assert float(elsewhere(code, packed(far, packages_of(far)))) == pytest.approx(1 / 8)


@pytest.mark.slow
def test_every_sort_of_helper_reaches_a_worker(far):
    with cluster.local_cluster(1) as client:
        grid = sweep(far, {"a": [1, 2]}, client=client)
    np.testing.assert_allclose(grid.first_spike, [0.5, 0.25])


RELAY = """
import jaxwave as jw
class Relay(jw.EventLine):
    nodes: int = 20
    hop: float = 1.0
    def launch(self): return [0.0]
    def respond(self, heard): return heard[0] + self.hop
"""


def test_the_run_of_a_model_from_a_file_outlives_the_file(tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "relay.py").write_text(RELAY)
    run = jw.simulate(jw.model(f"{tmp_path}/own/relay.py", hop=0.25))
    shutil.rmtree(tmp_path / "own")
    assert type(pickle.loads(pickle.dumps(run)).model) is type(run.model)
    assert float(elsewhere("print(jw.measure(it.model).speed)", pickle.dumps(run))) == 4


def test_a_class_that_cloudpickle_rebuilds_keeps_its_parameters():
    names = {"__name__": "notebook"}
    exec(RELAY, names)
    code = "print(jw.measure(it).speed, jw.measure(type(it)(hop=0.5)).speed)"
    assert elsewhere(code, cloudpickle.dumps(names["Relay"](hop=0.25))) == "4.0 2.0"
    # A copy that comes home overwrites the attributes of the class.
    assert type(pickle.loads(cloudpickle.dumps(names["Relay"]())))().hop == 1


def test_two_models_each_get_the_helper_beside_them(tmp_path):
    for hop in (2, 3):
        (folder := tmp_path / str(hop)).mkdir()
        (folder / "far_beside.py").write_text(f"HOP = {hop}")
        (folder / "own.py").write_text("import far_beside" + RELAY.replace("1.0", "far_beside.HOP"))
        assert jw.model(f"{folder}/own.py").hop == hop


def copies(value):
    return pickle.loads(pickle.dumps(value)), copy.deepcopy(value)


def assert_equal_trees(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    np.testing.assert_equal(*(list(map(np.asarray, jax.tree.leaves(x))) for x in (one, other)))


@pytest.mark.parametrize(
    "model",
    [
        jw.TransmissionLine(),
        jw.EIChain(),
        pytest.param(jw.McKean(), marks=pytest.mark.slow),
        pytest.param(jw.PWLAdEx(), marks=pytest.mark.slow),
        pytest.param(jw.FHNRing(nodes=100), marks=pytest.mark.slow),
        pytest.param(jw.FHNDelay(), marks=pytest.mark.slow),
    ],
    ids=lambda model: model.title(),
)
def test_waves_can_be_copied(model):
    waves = jw.find_waves(model)
    if waves[-1].solution is not None:
        waves[-1].at(model)
    for others in copies(waves):
        assert (others.search, repr(others.facts)) == (waves.search, repr(waves.facts))
        for wave, other in zip(waves, others, strict=True):
            places = np.linspace(*wave.extent, 5)
            assert repr(other) == repr(wave)
            assert_equal_trees(
                (other.stimulus, other.profile(places)), (wave.stimulus, wave.profile(places))
            )
        if waves[-1].solution is not None:
            assert_equal_trees(others[-1].at(model), waves[-1].at(model))


@pytest.mark.slow
def test_other_results_can_be_copied(tmp_path, monkeypatch):
    line = jw.TransmissionLine()
    graph = jw.EdgeList(nodes=2, senders=[0], receivers=[1])
    network = jw.FHNNetwork(weights=graph, stimulus=jw.Noise(std=1, nodes=[0, 1]))
    for result in (jw.measure(line), jw.simulate(line), network, jw.backend_for(line)):
        for other in copies(result):
            assert type(other) is type(result)
            assert_equal_trees(other, result)
    for error in (jw.InputError, jw.NotConvergedError, jw.NativeUnavailableError):
        assert {repr(other) for other in copies(error("why"))} == {repr(error("why"))}
    monkeypatch.setattr("jaxwave.sweeps.store.reading._LOADED_BYTES", 0)
    grid = sweep(line, {"weights.0": [1.2, 1.4]}, store=tmp_path / "s.zarr")
    for other in copies(grid):
        xr.testing.assert_identical(other, grid)


@pytest.mark.slow
def test_fits_and_branches_can_be_copied():
    table = pd.DataFrame({"weights.1": [0.5, 0.6], "speed": [3.1, 3.3]})
    fit = jw.fit(jw.TransmissionLine(), table, ["weights.0"])
    assert {other.report() for other in copies(fit)} == {fit.report()}
    branch = jw.follow(jw.McKean(), "duration", (1, 1000), max_points=2)
    for other in copies(branch):
        xr.testing.assert_identical(other, branch)
