"""Outputs that a model defines, against closed forms and what `simulate` keeps."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from kernels import needs_a_device
from paced import Fibre, pulses
from support import approx, assert_same, sweep

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.infer.observed.observations import read_observations
from jaxwave.infer.recordings.reading import Reading
from jaxwave.observe import readout_of
from jaxwave.runs.identity.known import settings_for

slow = pytest.mark.slow
GAIN = 2.0


class Spring(jw.Lattice):
    """x = -cos(omega t)."""

    variables = ("x", "v")
    omega: float = jw.parameter(2.0, above=0)
    mark: float = 0.5
    duration: float = 10.0

    def cell(self, state, coupled, drive):
        return state[1], -(self.omega**2) * state[0]

    def initial_state(self, key):
        return -1.0, 0.0

    def time_step(self):
        return 0.005


class Timed(Spring):
    @jw.outputs(level=lambda self: self.mark, traces=3, trace_span=(1, 3))
    def timing(self, run):
        """
        APD50: how long x first stays above the mark
        """
        return {
            "APD50": run.level_fall_times[0, 0] - run.level_rise_times[0, 0],
            "velocity": run.final["v"][0],
            "fell": run.fall_times[0, 0] - run.outputs.first_spike,
            "often": run.firing_counts[0] > 2,
            "t1": run.traces["x"][:, 0],
            "signs": run.traces["x"][:, 0] > 0,
        }


def exact(omega, mark=0.5):
    samples = -np.cos(omega * np.arange(1, 4))
    return {
        "APD50": 2 * np.arccos(mark) / omega,
        "velocity": omega * np.sin(10 * omega),
        "fell": np.pi / omega,
        "often": 10 * omega > 4.5 * np.pi,
        "t1": samples,
        "signs": samples > 0,
    }


def having(base, method, **options):
    return type("Mine", (base,), {"mine": jw.outputs(**options)(method)})


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "native"},
        pytest.param({"backend": "xla"}, marks=slow),
        pytest.param({"solver": "tsit5", "rtol": 1e-10, "atol": 1e-10}, marks=slow),
    ],
    ids=str,
)
def test_outputs_match_closed_forms(options):
    found = jw.measure(Timed(), **options)
    assert list(found) == [*readout_of(Spring()).meanings, *exact(2), "status"]
    assert_same(exact(2.0), found, 1e-7)
    assert found.often.dtype == found.signs.dtype == bool
    assert found.last_spike == approx(4.5 * np.pi / 2, rel=1e-8)


@slow
@pytest.mark.parametrize("backend", ["native", "xla", pytest.param("opencl", marks=needs_a_device)])
def test_a_sweep_has_them_with_gradients_and_voids_failures(backend):
    grid = sweep(
        Timed(),
        {"omega": [1.0, 2.0, -1.0]},
        gradient="APD50",
        wrt=["omega", "mark"],
        backend=backend,
    )
    for k, omega in enumerate((1.0, 2.0)):
        assert_same(exact(omega), grid.isel(omega=k), 1e-7)
        assert grid.dAPD50_domega[k] == approx(-2 * np.pi / 3 / omega**2, rel=1e-6)
        assert grid.dAPD50_dmark[k] == approx(-2 / np.sqrt(0.75) / omega, rel=1e-6)
    assert np.isnan(grid.t1[2]).all() and not grid.signs[2].any()
    assert grid.t1.dims == ("omega", "t1_index")
    assert grid.APD50.description == "how long x first stays above the mark"


@slow
def test_reverse_derivatives_are_not_spoilt_by_another_output():
    def mine(self, run):
        return {
            "first": run.firing_times[0, 0] * self.omega**2,
            "none": run.firing_times[0, 9] ** 2,
        }

    slope = jax.grad(lambda omega: jw.measure(having(Spring, mine)(omega=omega)).first)(2.0)
    assert slope == approx(np.pi / 2, rel=1e-7)


CHAIN = {"I_ext": 0.05, "noise": 0.3, "realizations": 3, "window_start": 160, "window": 60}
BUILT_IN = [
    (jw.FHNRing, {"nodes": 100, "duration": 30}),
    (jw.FHNDelay, {"duration": 20}),
    (jw.McKean, {"nodes": 300, "length": 60, "duration": 30}),
    (jw.PWLAdExNeuron, {"duration": 200}),
    (jw.FHNChain, CHAIN),
    (jw.TransmissionLine, {"weights": [1.0, 1.0], "nodes": 80}),
    (jw.EIChain, {}),
]


@slow
@pytest.mark.parametrize(("base", "values"), BUILT_IN, ids=[base.name for base, _ in BUILT_IN])
def test_every_kind_sees_what_simulate_keeps_and_keeps_its_usual_outputs(base, values):
    def mine(self, run):
        return {"total": jnp.nansum(run.firing_times, axis=1), "counts": run.firing_counts}

    found, model = jw.measure(having(base, mine)(**values)), base(**values)
    assert_same(jw.measure(model), found, 1e-12)
    runs = [jw.simulate(model, realization=k) for k in range(values.get("realizations", 1))]
    expected = jax.tree.map(lambda *each: np.mean(each, axis=0), *(mine(model, r) for r in runs))
    assert found.status == 0 and found.counts.any()
    assert_same(expected, found, 1e-12)


@slow
def test_a_paced_cable_keeps_its_beats_beside_a_level_of_ones_own():
    def mine(self, run):
        spans = run.level_fall_times[20, :3] - run.level_rise_times[20, :3]
        return {"APD30": spans[0], "spans": spans, "per_beat": 2 * run.outputs.beat_apd}

    values = {"stimulus": pulses(500, [0, 1, 2]), "duration": 1400}
    model, usual = having(Fibre, mine, level=0.7)(**values), jw.measure(Fibre(**values))
    found, run = jw.measure(model), jw.simulate(Fibre(**values), level=0.7)
    assert_same(usual, found, 1e-12)
    spans = (run.level_fall_times - run.level_rise_times)[20, :3]
    assert_same({"spans": spans, "per_beat": 2 * usual.beat_apd}, found, 1e-12)
    assert (found.spans < found.beat_apd[:3]).all()
    frame = read_observations(model, {"APD30": [1.0], "APD90": [2.0]}, Reading()).frame
    assert frame.quantity.tolist() == ["APD30", "apd"]


@slow
def test_realizations_are_read_alone_and_then_combined():
    def mine(self, run):
        far = run.traces[self.variables[0]][:, 1]
        return {"swing": jnp.ptp(far), "alike": run.outputs.c_max, "went": run.outputs.propagates}

    grid = sweep(having(jw.FHNChain, mine)(**CHAIN), {"D": [0.01, 0.15]})
    assert_same({"swing": grid.far_range, "alike": grid.c_max, "went": grid.propagates}, grid)
    assert grid.c_max_std.all() and grid.went.values.tolist() == [False, True]


@slow
def test_an_event_line_has_traces_within_a_span():
    def mine(self, run):
        return {"peak": run.traces[self.variables[0]].max(), "last": run.crossings["v"][-1, 0]}

    options = {"traces": 50, "trace_nodes": [3], "trace_span": (0, 9)}
    expected = mine(jw.EIChain, jw.simulate(jw.EIChain(), **options))
    assert_same(expected, jw.measure(having(jw.EIChain, mine, **options)()))


@slow
def test_the_room_for_firings_matters_only_if_their_times_are_read():
    def last(self, run):
        return {"latest": jnp.nanmax(run.firing_times)}

    grid = sweep(having(Spring, last, max_firings=3)(), {"duration": [10, 11]})
    assert grid.status.values.tolist() == [0, jw.Status.TOO_MANY_EVENTS]
    counted = having(Spring, lambda self, run: {"n": run.firing_counts[0]}, max_firings=3)
    assert jw.measure(counted(duration=11)).n == 4


def test_what_is_not_read_is_not_kept():
    idle = having(Spring, lambda self, run: {"x": run.final["x"][0]}, traces=True, level=0.3)
    assert readout_of(idle()).plan() == readout_of(Spring()).plan()


@slow
def test_fit_takes_columns_by_their_names(tmp_path):
    marks = np.array([0.1, 0.4, 0.7])
    table = {"mark": marks, "apd50": 2 * np.arccos(marks) / 1.9, "apd50 sd": 0.01}
    table |= {"Velocity": exact(1.9)["velocity"], "velocity_err": 0.1, "often": True}
    table |= {"t1.2": exact(1.9)["t1"][2], "t1.2_error": 0.1}
    pd.DataFrame(table).to_csv(tmp_path / "table.csv", index=False)
    fit = jw.fit(Timed(), tmp_path / "table.csv", free=["omega"])
    assert fit.estimate["omega"] == approx(1.9, rel=1e-6)
    assert set(fit.table.quantity) == {"APD50", "velocity", "t1.2"}
    with pytest.raises(jw.InputError, match=r"no output t1\.3"):
        jw.fit(Timed(), {"t1.3": [0.1]}, free=["omega"])


def test_a_column_is_not_read_as_the_usual_output_of_that_name():
    model = having(Spring, lambda self, run: {"gap": run.end, "cv": run.end, "lag_ms": run.end})()
    table = {"gap": [-1.0], "CV": [0.2], "lag_ms": [3.0]}
    frame = read_observations(model, table, Reading(time_unit="s")).frame
    assert frame.set_index("quantity").observed.to_dict() == {"gap": -1, "cv": 0.2, "lag_ms": 3}


@slow
def test_errors_cover_them_and_a_flag_spoils_no_other():
    def mine(self, run):
        x = run.final["x"][0]
        return {"x": x, "close": jnp.abs(x + np.cos(20)) < jnp.array([1e-4, 1])}

    found = jw.measure(having(Spring, mine)(), dt=0.1, errors=True)
    assert 0.7 < found.x_error / abs(found.x + np.cos(20)) < 2
    assert found.close_error.tolist() == [1, 0] and found.first_spike_error < 1e-3


@slow
def test_errors_on_a_cable_follow_places_and_refuse_cells():
    def at_end(self, run):
        return {"peaks": run.traces["u"].max(axis=0)}

    sizes = {"nodes": 150, "length": 30, "duration": 30}
    placed = having(jw.McKean, at_end, trace_nodes=lambda self: [self.nodes - 1])
    assert 0 < jw.measure(placed(**sizes), errors=True).peaks_error[0] < 0.01
    for options, cause in [({"trace_nodes": [149]}, "trace_nodes"), ({"traces": 9}, "length of")]:
        with pytest.raises(jw.InputError, match=cause):
            jw.measure(having(jw.McKean, at_end, **options)(**sizes), errors=True)


@slow
def test_lists_may_change_their_length_in_a_sweep():
    def mine(self, run):
        first = run.firing_times[:, 0]
        return {"each": first, "gaps": jnp.diff(first), "three": first[:3]}

    grid = sweep(having(jw.TransmissionLine, mine)(weights=[1.5]), {"nodes": [3, 6]})
    assert [grid[name].dims[1] for name in ("each", "gaps", "three")] == [
        *("node", "gaps_index", "three_index")
    ]
    assert np.isfinite(grid.gaps).sum("gaps_index").values.tolist() == [2, 5]

    named = having(jw.TransmissionLine, lambda self, run: {f"of_{self.nodes}": 1.0})
    with pytest.raises(jw.InputError, match="same outputs"):
        sweep(named(weights=[1.5]), {"nodes": [3, 6]})


@slow
def test_an_edit_is_noticed_by_caches_and_stores(tmp_path, monkeypatch):
    model = having(Spring, lambda self, run: {"scaled": GAIN * run.outputs.first_spike})()
    over, store = {"omega": [1.0, 2.0]}, tmp_path / "own.zarr"
    grid = sweep(model, over, store=store)
    assert_same(grid, sweep(model, over, store=store))
    assert jw.measure(model).scaled == approx(np.pi / 2, rel=1e-8)
    monkeypatch.setitem(globals(), "GAIN", 4.0)
    assert jw.measure(model).scaled == approx(np.pi, rel=1e-8)
    with pytest.raises(jw.InputError, match="GAIN"):
        sweep(model, over, store=store)


@slow
def test_the_identity_tells_apart_what_is_read_and_what_is_kept():
    variants = [
        having(Spring, lambda self, run: {"t": run.level_rise_times[0, 0]}, level=0.1),
        having(Spring, lambda self, run: {"t": run.level_rise_times[0, 0]}, level=0.2),
        having(Spring, lambda self, run: {"t": run.level_fall_times[0, 0]}, level=0.1),
        having(Spring, lambda self, run: {"s": run.level_rise_times[0, 0]}, level=0.1),
        having(Spring, lambda self, run: {"t": run.level_rise_times[0, 0]}, level=0.1),
    ]
    *others, again = (settings_for(kind()).identity for kind in variants)
    assert len(set(others)) == 4 and again == others[0]


SCRIPT = '''
import jaxwave as jw

class Line(jw.TransmissionLine):
    example = {"weights": [1.5]}

    @jw.outputs
    def more(self, run):
        """crossing: the time from end to end"""
        return {"crossing": run.firing_times[-1, 0] - run.firing_times[0, 0]}
'''


@slow
def test_the_command_line_and_dask_take_a_file(tmp_path, capsys):
    from distributed import Client, LocalCluster

    (tmp_path / "line.py").write_text(SCRIPT)
    name = f"{tmp_path / 'line.py'}:Line"

    def command(*words):
        with pytest.raises(SystemExit) as exit:
            main([*words, "--json"])
        assert exit.value.code == 0
        return json.loads(capsys.readouterr().out)

    assert command("models", name)["outputs"]["crossing"] == "the time from end to end"
    found = command("run", name, "weights=1.5", "nodes=11")
    assert found["crossing"] == approx(10 / found["speed"])
    model = pickle.loads(pickle.dumps(jw.model(name, weights=[1.5], nodes=11)))
    places = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, **places) as cluster, Client(cluster) as client:
        grid = sweep(model, {"weights.0": [1.5, 2.0]}, client=client)
    np.testing.assert_allclose(grid.crossing, 10 / grid.speed)


def test_subclasses_add_override_and_remove():
    class More(Timed):
        outputs = "a name that a subclass may have had"

        def timing(self, run):
            return super().timing(run) | {"twice": 2 * run.end}

        @jw.outputs
        def others(self, run):
            return {"one": 1}

    class Fewer(More):
        timing = None

    usual = list(readout_of(Spring()).meanings)
    meanings = readout_of(More()).meanings
    assert list(meanings) == [*usual, *exact(1), "twice", "one"]
    assert meanings["APD50"].startswith("how long")
    assert list(readout_of(Fewer()).meanings) == [*usual, "one"]


@pytest.mark.parametrize(
    ("returned", "cause"),
    [
        (lambda run: None, "must return a dict.*not nothing"),
        (lambda run: run.end, "must return a dict"),
        (lambda run: {"a.b": 1}, "letters, digits"),
        (lambda run: {"x": run.firing_times}, r"x as a real number.*shape \(1, 256\)"),
        (lambda run: {"x": []}, r"shape \(0,\)"),
        (lambda run: {"x": "high"}, "not this str"),
        (lambda run: {"x": None}, "not this NoneType"),
        (lambda run: {"x": run.final}, "not this dict"),
        (lambda run: {"x": 1j}, "complex"),
        (lambda run: {"Omega": 1}, "the parameter omega"),
        (lambda run: {"first_spike": 1}, "the usual output first_spike"),
        (lambda run: {"status": 1}, "something else in the results"),
        (lambda run: {"x": 1, "x_error": 1}, "the error of x"),
        (lambda run: {"x": [1, 2], "x_index": 1}, "a dimension"),
        (lambda run: {"x": 1, "X": 1}, "an output of mine"),
        (lambda run: {"propagates": 1.0}, "must be one flag"),
        (lambda run: {"x": run.traces}, r"traces=True"),
        (lambda run: {"x": run.fall_times}, r"falls=True"),
        (lambda run: {"x": run.firing_time}, "Did you mean 'firing_times'"),
        (lambda run: {"x": run.first_spike}, "run.outputs.first_spike"),
        (lambda run: {"x": run.outputs.speed}, "Unknown usual output 'speed'"),
    ],
)
def test_a_wrong_return_is_refused(returned, cause):
    with pytest.raises(jw.InputError, match=cause):
        readout_of(having(Spring, lambda self, run: returned(run))())


@pytest.mark.parametrize(
    ("base", "options", "cause"),
    [
        (Spring, {"trace_nodes": [1]}, "names node 1"),
        (Spring, {"trace_span": (0, 11)}, "trace_span"),
        (Spring, {"max_firings": 0}, "max_firings"),
        (Timed, {"level": 0.1}, "only one of them"),
        (jw.FHNDelay, {"falls": True}, "lattices, cables and single cells"),
        (jw.EIChain, {"traces": 5}, "need a trace_span"),
        (jw.EIChain, {"max_firings": 5}, "keeps every event"),
        (jw.FHNChain, {"traces": 5}, "only one set"),
    ],
)
def test_a_wrong_request_is_refused(base, options, cause):
    with pytest.raises(jw.InputError, match=cause):
        readout_of(having(base, lambda self, run: {"x": 1}, **options)())


def test_a_wrong_mark_is_refused():
    with pytest.raises(jw.InputError, match="marks a method"):
        jw.outputs(True)
    with pytest.raises(jw.InputError, match="hides the method"):
        jw.measure(type("Mine", (Spring,), {"readout": jw.outputs(lambda self, run: {})})())
