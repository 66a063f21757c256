"""Models from cell files: their names, bad input, and their way through the rest of jaxwave."""

import json
import pickle
import socket
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from cell_files import SQUID, cellml, loaded, mmt, rates, squid_rates
from scipy.integrate import solve_ivp
from support import OUTSIDE, ROOT, approx, assert_identical, difference, sweep

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.errors import InputError
from jaxwave.media.paths import resolve
from jaxwave.sweeps.hosts.cluster import local_cluster

pytest.importorskip("myokit")

STATE = (-30.0, 0.2, 0.4, 0.5)
AXON = {"nodes": 40, "length": 8.0, "duration": 12.0}
LEAKY = mmt("dot(V) = -g * (V + 70)\ng = 0.5")
CELLS = OUTSIDE / "cell-models"
CABLES = json.loads((ROOT / "tests" / "reference" / "ionic-cables.json").read_text())
needs_outside = pytest.mark.skipif(not CELLS.exists(), reason="needs the published cell files")


def command(capsys, *words):
    with pytest.raises(SystemExit) as exit:
        main(list(map(str, words)))
    out, err = capsys.readouterr()
    return exit.value.code, err if exit.value.code else out


@pytest.mark.parametrize("name", ["na.g", "na_g", "na__g"])
def test_a_constant_answers_to_each_spelling(tmp_path, name):
    model = loaded(tmp_path, SQUID, "cable", **{name: 90, "leak.g_L": 0.3})
    np.testing.assert_allclose(rates(model, *STATE), squid_rates(STATE, g_na=90))
    assert model.replace(**{name: 80}).na_g == 80
    assert resolve(model, f"{name}.7")[:2] == (("na_g",), (7,))
    assert model.specs()["na_g"].unit == "mS/cm^2"


def test_a_derived_constant_follows_its_formula_until_it_is_given(tmp_path):
    model = loaded(tmp_path, SQUID, outside=400)
    np.testing.assert_allclose(rates(model, *STATE), squid_rates(STATE, E_K=0))
    with pytest.raises(InputError, match=r"k.E_K is computed from other constants.*E_K=-77"):
        resolve(model, "E_K")
    for given in (model.replace(E_K=-60), loaded(tmp_path, SQUID, **{"k.E_K": -60})):
        given = pickle.loads(pickle.dumps(given))
        np.testing.assert_allclose(rates(given, *STATE), squid_rates(STATE, E_K=-60))
        assert resolve(given, "k.E_K").steps == ("E_K",)
        with pytest.raises(InputError, match="can have no effect"):
            resolve(given, "outside")


def test_constants_take_no_name_of_ours_or_of_pythons(tmp_path):
    names = ["length", "D", "amplitude", "duration", "threshold", "name", "lambda", "cell"]
    names += ["seed", "variables", "self", "c_D"]
    body = f"dot(V) = {' + '.join(names)}\n" + "".join(f"{name} = 0\n" for name in names)
    values = {f"c.{name}": 2.0**k for k, name in enumerate(names)}
    cable = loaded(tmp_path, mmt(body), "cable", length=3, D=0.2, **values)
    assert rates(cable, 0.0) == 2 ** len(names) - 1
    assert (cable.length, cable.D, cable.c_length, cable.threshold) == (3, 0.2, 1, 0)
    cell = loaded(tmp_path, mmt(body), D=1, name=2, duration=9, **{"lambda": 4})
    assert (rates(cell, 0.0), cell.duration) == (7, 9)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"g": 1}, "g is ambiguous in squid:cell: say k.g or na.g"),
        ({"g_l": 1}, "Did you mean 'g_L'"),
        ({"na.gg": 1}, "'na.gg' of squid:cell. Did you mean 'na_g'"),
        ({"na.g": 1, "na_g": 2}, "na_g is given twice"),
        ({"every": 5}, "membrane.every belongs to the file's own pacing"),
        ({"m": 0.1}, "na.m is a state"),
        ({"g_L": np.nan}, "g_L must be finite"),
        ({"g_L": [1, 2]}, "one for each of the 1 nodes"),
    ],
)
def test_a_bad_constant_is_refused(tmp_path, values, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, SQUID, **values)


BAD_FILES = {
    "a.mmt": ("", "it is empty"),
    "b.mmt": ("[[script]]\nprint(1)", r"no \[\[model\]\] section"),
    "c.mmt": (mmt("dot(V) = 1 +* 2"), "line 6"),
    "d.mmt": (mmt("dot(V) = missing"), "line 6.*missing"),
    "e.mmt": (mmt("dot(V) = a\na = b\nb = a"), "Cyclical"),
    "f.mmt": (mmt("dot(x) = -x", "c.x = 1"), "no membrane potential"),
    "g.mmt": (mmt("dot(a) = b\ndot(b) = a", "c.a = 1 [mV]\nc.b = 1 [mV]"), "could be c.a or c.b"),
    "h.mmt": (mmt("dot(x) = -x\nV = exp(x)", "c.x = 1"), "c.V is a function of c.x"),
    "i.mmt": (mmt("dot(x) = V\nV = 3 label membrane_potential", "c.x = 1"), "fixed by the file"),
    "j.mmt": (mmt("dot(V) = 1\n in [mM]\n label membrane_potential"), r"c.V is in \[mM\]"),
    "k.mmt": (mmt("dot(V) = 1", time="t = 0 [m] bind time"), "no unit of time"),
    "l.mmt": (mmt("dot(V) = a\na = log(-1)"), "c.a is not a number"),
    "m.mmt": (mmt("dot(V) = 1", "c.V = 1 / 0"), "initial value of c.V"),
    "a.cellml": (cellml("1.0")[:600], "line 10"),
    "b.cellml": (b"\x89PNG\x00\x01", "line 1"),
    "c.cellml": ("<sbml/>", "not CellML"),
    "d.cellml": (cellml("1.0").replace("<divide/>", "<gcd/>"), "line 27.*gcd"),
    "e.cellml": (cellml("1.1", x_start=""), "gate.x has no initial value"),
    "f.cellml": (cellml("1.0", leak=""), "leak"),
    "g.cellml": (cellml("2.0", leak=""), "leak"),
    "h.cellml": (cellml("2.0", x_start=""), "initial value"),
}


@pytest.mark.parametrize("file", BAD_FILES)
def test_a_bad_file_is_refused_with_the_place_and_the_cause(tmp_path, file):
    text, cause = BAD_FILES[file]
    with pytest.raises(InputError, match=f"{file}: .*{cause}"):
        loaded(tmp_path, text, "cell", file)


def test_a_bad_reference_or_a_missing_extra_is_refused(tmp_path, monkeypatch):
    loaded(tmp_path, LEAKY)
    monkeypatch.chdir(tmp_path)
    for name, message in {
        "cell.mmt": "as in cell.mmt:cable or cell.mmt:cell",
        "cell.mmt:cabel": "Did you mean 'cable'",
        "other.cellml:cell": "There is no file other.cellml",
    }.items():
        with pytest.raises(InputError, match=message):
            jw.model(name)
    monkeypatch.setitem(sys.modules, "myokit", None)
    with pytest.raises(InputError, match=r"needs Myokit.*\[cells\]"):
        jw.model("cell.mmt:cell")


def test_a_potential_with_no_unit_that_is_hardly_in_mV_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="c.V has no unit and starts at -0.08"):
        loaded(tmp_path, mmt("dot(V) = -V", "c.V = -0.08"))


def test_reading_a_file_reaches_nothing_else_and_runs_nothing(tmp_path):
    (tmp_path / "number").write_text("1000")
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"http://127.0.0.1:{server.getsockname()[1]}/x"
        typed = cellml("1.0", f'<!DOCTYPE model SYSTEM "{address}" [<!ENTITY n "1000">]>')
        model = loaded(tmp_path, typed.replace(">1000<", ">&n;<"), "cell", "a.cellml")
        assert rates(model, 0.0, 0.0)[1] == pytest.approx(0.1)
        for place in (address, (tmp_path / "number").as_uri()):
            text = cellml("1.0", f'<!DOCTYPE model [<!ENTITY n SYSTEM "{place}">]>')
            with pytest.raises(InputError, match="Entity 'n' not defined"):
                loaded(tmp_path, text.replace(">1000<", ">&n;<"), "cell", "a.cellml")
        link = f'<import xmlns:x="http://www.w3.org/1999/xlink" x:href="{address}"/>'
        with pytest.raises(InputError, match="line 2 imports another file"):
            loaded(tmp_path, cellml("1.1", inside=link), "cell", "a.cellml")
        with pytest.raises(InputError, match="Nothing is downloaded"):
            jw.model(f"{address}.cellml:cell")
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    loaded(tmp_path, LEAKY + f"[[script]]\nopen({str(tmp_path / 'ran')!r}, 'w')\n")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_is_the_same_model(tmp_path, encoding):
    text = ("# in µA\n" + LEAKY).replace("\n", "\r\n").encode(encoding)
    assert type(loaded(tmp_path, text, "cell", "OTHER.MMT")) is type(loaded(tmp_path, LEAKY))


def test_the_command_line_lists_the_constants_with_their_units(tmp_path, capsys):
    loaded(tmp_path, SQUID)
    code, out = command(capsys, "models", tmp_path / "cell.mmt:cable", "--json")
    entry = json.loads(out)["parameters"]["na_g"]
    assert (code, entry["default"], entry["unit"]) == (0, 120, "mS/cm^2")
    assert "na.g, in mS/cm^2" in entry["meaning"]
    code, out = command(capsys, "run", tmp_path / "cell.mmt:cable", "g=1")
    assert code == 2 and "ambiguous" in out


@pytest.mark.slow
def test_a_cell_fires_when_scipy_says(tmp_path):
    def field(t, y):
        return squid_rates(y) + np.array([20, 0, 0, 0])

    model = loaded(tmp_path, SQUID, amplitude=20, pulse_width=30, duration=30)
    start = np.array(model.initial_state(None))
    events = solve_ivp(field, (0, 30), start, events=lambda t, y: y[0], rtol=1e-9).t_events[0]
    outputs = jw.measure(model)
    assert outputs.spike_count == len(events[::2]) == 3
    assert outputs.last_spike == pytest.approx(events[4], abs=5e-3)
    assert jw.measure(model.replace(amplitude=0)).spike_count == 0


@pytest.mark.slow
def test_constants_are_differentiated_varied_along_the_cable_and_fitted(tmp_path):
    model = loaded(tmp_path, SQUID, "cable", **AXON)

    def speed(g):
        return jw.measure(model.replace(**{"na.g": g})).speed

    assert jax.grad(speed)(120.0) == approx(difference(speed, 120.0, 1.0), rel=1e-3)
    assert speed(np.full(40, 100.0)) == pytest.approx(float(speed(100.0)), rel=1e-9)
    assert np.isnan(speed(np.where(np.arange(40) < 10, 120.0, 0.0)))
    assert not jw.measure(model.replace(amplitude=0)).propagates
    assert jw.measure(model.replace(D=np.full(40, 0.1))).speed == approx(speed(120.0), rel=1e-9)
    assert not jw.measure(model.replace(D=np.where(np.arange(40) == 9, 0, 0.1))).propagates
    made = sweep(model.replace(na_g=100), {"k.g": [30.0, 36.0]}).speed.values
    table = pd.DataFrame({"k.g (S/m^2)": [300.0, 360.0], "speed": made})
    assert jw.fit(model, table, ["na.g"]).estimate["na.g"] == pytest.approx(100, rel=1e-4)


@pytest.mark.slow
def test_a_cell_and_a_paced_cable_give_their_beats(tmp_path):
    def field(t, y):
        return squid_rates(y) + np.array([50 * (t < 1), 0, 0, 0])

    cell = loaded(tmp_path, SQUID, duration=10)
    levels = [lambda t, y: y[0], lambda t, y: y[0] + 52]
    start = np.array(cell.initial_state(None))
    firing, level = solve_ivp(field, (0, 10), start, events=levels, rtol=1e-10).t_events
    assert jw.measure(cell).apd == pytest.approx(level[1] - firing[0], abs=2e-3)

    pulses = jw.PulseTrain(amplitude=50, width=1, period=30, nodes=range(4), stop=50)
    cable = loaded(
        tmp_path, SQUID, "cable", **AXON | {"duration": 50}, amplitude=0, stimulus=pulses
    )
    curve = sweep(cable, {"stimulus.period": [5.0, 30.0]})
    assert curve.blocked_count[0] > 0 == curve.blocked_count[1]
    assert curve.cv[1].item() == pytest.approx(curve.speed[1].item(), rel=0.02)


@pytest.mark.slow
def test_the_command_line_runs_sweeps_and_fits(tmp_path, capsys):
    model = loaded(tmp_path, SQUID, "cable", na_g=100, **AXON)
    given = [tmp_path / "cell.mmt:cable", *(f"{name}={value}" for name, value in AXON.items())]
    code, out = command(capsys, "run", *given, "na.g=100", "--json")
    assert code == 0 and json.loads(out)["speed"] == pytest.approx(float(jw.measure(model).speed))
    table = tmp_path / "speeds.csv"
    assert not command(capsys, "sweep", *given, "na.g=100", "--over", "k.g=30,36", "--out", table)[
        0
    ]
    pd.read_csv(table)[["k.g", "speed"]].to_csv(table, index=False)
    code, out = command(capsys, "fit", *given, table, "--free", "na.g", "--json")
    assert code == 0 and json.loads(out)["estimate"]["na.g"] == pytest.approx(100, rel=1e-4)


@pytest.mark.slow
def test_a_store_knows_its_file_by_its_equations(tmp_path):
    def stored(text, file):
        model = loaded(tmp_path, text, "cell", file, duration=10)
        return sweep(model, {"na.g": [100.0, 120.0]}, store=tmp_path / "store.zarr")

    first = stored(SQUID, "cell.mmt")
    assert_identical(first, stored("# A remark\n" + SQUID, "moved.mmt"))
    script = (
        "import jaxwave as jw; jw.sweep(jw.model('moved.mmt:cell', duration=10), "
        "{'na.g': [100.0, 120.0]}, store='store.zarr')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for old, new, cause in [
        ("/ 18", "/ 19", "the cell file"),
        ("0.3177", "0.3", "the cell file"),
        ("g_L = 0.3", "g_L = 0.4", "g_L"),
    ]:
        with pytest.raises(InputError, match=cause):
            stored(SQUID.replace(old, new), "cell.mmt")


@pytest.mark.slow
def test_workers_need_neither_the_file_nor_the_class(tmp_path):
    pytest.importorskip("distributed")
    model = loaded(tmp_path, SQUID, duration=10, E_K=-75)

    class Slower(type(model)):
        def cell(self, state, coupled, drive):
            return [rate / 2 for rate in super().cell(state, coupled, drive)]

    (tmp_path / "cell.mmt").unlink()
    over = {"na.g": [100.0, 120.0]}
    with local_cluster(1) as client:
        for each in (model, Slower(duration=10)):
            assert_identical(sweep(each, over), sweep(each, over, client=client))
        assert not any(client.run(lambda: "myokit" in sys.modules).values())


@pytest.mark.slow
@needs_outside
@pytest.mark.parametrize("backend", ["xla", "native"])
@pytest.mark.parametrize("case", CABLES, ids=lambda case: case["file"])
def test_published_cells_conduct_as_in_myokit(case, backend):
    values = case["params"] | case["changed"] | {"stimulus": jw.PulseTrain(**case["pulses"])}
    model = jw.model(f"{CELLS / case['file']}:cable", amplitude=0, **values)
    times = np.asarray(jw.simulate(model, backend=backend).firing_times)[case["probes"]]
    expected = np.array(case["firing_times"])
    np.testing.assert_allclose(times[:, : expected.shape[1]], expected, atol=case["atol"], rtol=0)
    assert np.isnan(times[:, expected.shape[1] :]).all()


@pytest.mark.slow
@needs_outside
def test_the_ten_tusscher_cable_tends_to_the_speed_that_opencarp_gives():
    def speed(nodes):
        file = CELLS / "TenTusscher2006Epi.cellml"
        model = jw.model(f"{file}:cable", length=10, nodes=nodes, D=0.095298, duration=13)
        times = jw.simulate(model, dt=0.0025).firing_times[:, 0]
        return 2.5 / float(times[3 * nodes // 4] - times[nodes // 2])

    coarse, fine = speed(400), speed(800)
    # From Myokit's Simulation1d on the same 400 cells, with steps of 0.002 and 0.001 extrapolated.
    assert coarse == pytest.approx(0.61172, abs=1e-4)
    assert fine + (fine - coarse) / 3 == pytest.approx(0.607, rel=0.01)
