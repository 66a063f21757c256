"""Tables as people keep them: with units, summaries, merged cells and columns that spaces align."""

import json
import subprocess
import sys

import numpy as np
import openpyxl
import pytest

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.infer.observed.observations import Reading, read_observations
from jaxwave.sweeps.points.samples import columns_of, read_points


class Warm(jw.TransmissionLine):
    gain: float = 1.0
    tau: float = 1.0
    u_th: float = 1.0
    density: float = jw.parameter(1.0, unit="mS/cm^2")
    temperature: float = jw.parameter(37.0, unit="degC")


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.txt").write_text(text, encoding="utf-8")
        return tmp_path / "table.txt"

    return save


def read(data, model=None):
    found = read_observations(model or Warm(), data, Reading())
    return found.frame, " ".join(found.notes)


@pytest.mark.parametrize(
    ("model", "header", "name", "value"),
    [
        *(
            (jw.AdExNeuron, h, "g_L", 2)
            for h in ("g_L (nS)", "g_L_nS", "g_L [nS]", "G_L / nS", "G_L (NS)")
        ),
        (jw.AdExNeuron, "g_L (µS)", "g_L", 2000),
        (jw.AdExNeuron, "I in nA", "I", 2000),
        (jw.AdExNeuron, "C (nF)", "C", 2000),
        (jw.AdExNeuron, "V_T (V)", "V_T", 2000),
        (jw.AdExNeuron, "TAU_W (S)", "tau_w", 2000),
        (jw.AdExNeuron, "Delta_T (mV)", "Delta_T", 2),
        (Warm, "density (S/cm2)", "density", 2000),
        (Warm, "density (S m⁻²)", "density", 0.2),
        (Warm, "temperature (K)", "temperature", -271.15),
        (Warm, "tau (s)", "tau", 2000),
        (Warm, "tau_um", "tau", 0.002),
        (Warm, "tau (h)", "tau", 7.2e6),
    ],
)
def test_a_unit_is_converted(saved, model, header, name, value):
    columns, _ = read_points(model(), saved(f"{header},remark\n2,x\n"))
    assert columns == {name: pytest.approx([value], rel=1e-12)}


@pytest.mark.parametrize(
    ("model", "header"),
    [
        (jw.AdExNeuron, "g_L (ns)"),
        (jw.AdExNeuron, "g_L (mS/cm2)"),
        (jw.AdExNeuron, "I_mV"),
        (jw.AdExNeuron, "C (furlongs a week)"),
        (jw.AdExNeuron, "C (9**9**9)"),
        (jw.PWLAdExNeuron, "Delta_T (mV)"),
        (Warm, "gain (%)"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused(saved, model, header):
    with pytest.raises(jw.InputError, match=r"does not fit|100 %"):
        read_points(model(), saved(f"{header},remark\n2,x\n"))


@pytest.mark.parametrize("header", ["gain (nS)", "gain_mS", "gain (mM)", "gain (pA)"])
def test_a_unit_of_a_parameter_that_has_none_is_reported(header):
    with pytest.warns(UserWarning, match="gain declares no unit"):
        assert columns_of(Warm(), {header: [2.0]}) == {"gain": [2]}


def test_pint_is_loaded_only_for_a_unit():
    code = (
        "import sys; from jaxwave.files.headers import Header, time_factor\n"
        "time_factor(Header.of('time'), None); assert 'pint' not in sys.modules\n"
        "assert time_factor(Header.of('time (s)'), None) == 1000 and 'pint' in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


SPEEDS = "rat,speed\n1,1.1\n2,1.2\n3,1.4\n4,1.3\n"


@pytest.mark.parametrize(
    "below",
    [
        "Mean,1.25\nSD,0.129\nn,4\n",
        "\nTotal:,5\n",
        "S.D.,0.129\n",
        "Mean ± SEM,1.25 ± 0.06\n",
        "min,1.1\nmax,1.4\n",
        ",1.25\n,0.129\n",
    ],
)
def test_summaries_are_not_data(saved, below):
    frame, notes = read(saved(SPEEDS + below))
    assert list(frame.observed) == [1.1, 1.2, 1.3, 1.4]
    assert "as summaries" in notes and "Ignored columns: 'rat'" in notes


@pytest.mark.parametrize(
    "table",
    [
        "strain,speed\nWistar,1.1\nSD,1.2\n",
        "channel,speed\nN,1.1\nN,1.2\n",
        "remark,speed\nmean of two poor traces,1.1\n,1.2\n",
        "statistic,speed\nmean,1.1\nSD,0.1\nmean,1.2\nSD,0.2\n",
    ],
)
def test_a_name_that_looks_like_one_stays(saved, table):
    assert list(read(saved(table))[0].observed) == [1.1, 1.2]


def test_a_condition_written_once_holds_for_its_group(saved):
    frame, notes = read(saved("gain,speed\n2,1.1\n,1.2\n3,1.3\n,1.4\n"))
    assert list(frame.gain) == [2, 2, 3, 3] and "lines 3, 5" in notes
    for table in ("gain,speed\n,1.1\n2,1.2\n", "gain,speed\n2,1.1\nn/a,1.2\n"):
        with pytest.raises(jw.InputError, match="'gain': the cell is empty"):
            read(saved(table))


@pytest.mark.parametrize("header", ["u_threshold", "uth", "gian", "temperatur"])
def test_a_misspelt_parameter_is_refused(header):
    with pytest.raises(jw.InputError, match="much like"):
        read({"speed": [1.1, 1.2], header: [1, 2]})


def test_labels_that_differ_in_case_or_spacing_are_one():
    table = {"trial": ["Wave 1", "wave1 ", "Wave 2"], "node": [0, 1, 0], "time": [0, 1, 5]}
    frame, notes = read(table)
    assert frame.clock.nunique() == 2 and "'wave1' is taken as 'Wave 1'" in notes


@pytest.mark.parametrize(
    "table",
    [
        "node   time s\n0   0.001\n1   0.002\n",
        "node  arrival time\n0     1\n1     2\n",
        "node   time\n       (s)\n0      0.001\n1      0.002\n",
        "depth  node  time\n   40     0     1\n          1     2\n",
        "node  depth  time\n0     40     1\n1            2\n2     50\n",
    ],
)
def test_spaces_do_not_shift_columns(saved, table):
    frame, _ = read(saved(table))
    assert (list(frame.node), list(frame.observed)) == ([0, 1], [1, 2])


def test_a_gap_that_spaces_do_not_place_is_refused(saved):
    with pytest.raises(jw.InputError, match="line 3: a value is missing"):
        read(saved("node depth time\n0 40 1.5\n1  2.5\n"))


TIME_UNITS = {"ms": 1, "s": 1e3, "µs": 1e-3, "sec": 1e3, "MS": 1}
DENSITY_UNITS = {"mS/cm^2": 1, "S/cm2": 1e3, "uS/mm2": 0.1, "S/m²": 0.1}


def random_sheet(rng, records):
    """Rows of text for (density, trial, node, time) records."""
    time, density = rng.choice(list(TIME_UNITS)), rng.choice(list(DENSITY_UNITS))
    names, units = ["density", "trial", "node", "time", "remark"], [density, "", "", time, ""]
    rows = [
        [f"{d / DENSITY_UNITS[density]:.8g}", f"w{k}", str(n), f"{t / TIME_UNITS[time]:.8g}", "ok"]
        for d, k, n, t in records
    ]
    for column in (0, 1) if rng.random() < 0.4 else ():
        for k in reversed(range(1, len(rows))):
            rows[k][column] *= rows[k][column] != rows[k - 1][column]
    if rng.random() < 0.3:
        rows += [["", word, "", "1.5", ""] for word in ("Mean", "SD", "n")]
    names = [rng.choice([str, str.title, str.upper])(name) for name in names]
    form = rng.choice(["{} ({})", "{} [{}]", "{}_{}", "{} {}", "below"])
    top = [names, units]
    if form != "below":
        top = [[form.format(*pair) if pair[1] else pair[0] for pair in zip(*top, strict=True)]]
    order = rng.permutation(5)
    return [[row[k] for k in order] for row in top + rows]


def write_sheet(rng, rows, folder):
    kind = rng.choice([",", ";", "\t", "left", "right", "xlsx"])
    if kind == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(folder / "sheet.xlsx")
        return folder / "sheet.xlsx"
    if kind in ("left", "right"):
        lines = ["".join(getattr(cell, f"{kind[0]}just")(22) for cell in row) for row in rows]
    else:
        lines = [kind.join(row).replace(".", "," if kind == ";" else ".") for row in rows]
    lines = ["Recorded in the spring", ""] * int(rng.integers(2)) + lines
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    (folder / "sheet.txt").write_text(rng.choice(["\n", "\r\n"]).join(lines), encoding, newline="")
    return folder / "sheet.txt"


@pytest.mark.slow
def test_any_layout_and_unit_gives_the_same_numbers_or_a_refusal(tmp_path):
    rng, refused = np.random.default_rng(15), []
    records = [(1.5 + k // 2, k, n, 0.25 + k + 0.8125 * n) for k in range(4) for n in range(3)]
    for _ in range(300):
        path = write_sheet(rng, random_sheet(rng, records), tmp_path)
        try:
            frame, _ = read(path)
        except jw.InputError as error:
            refused.append(str(error))
            continue
        found = np.c_[frame.density, frame.clock, frame.node, frame.observed]
        np.testing.assert_allclose(found, records, rtol=1e-7, err_msg=repr(path.read_bytes()[:400]))
    assert len(refused) < 15, refused[:5]


@pytest.mark.parametrize(
    ("text", "words", "row", "note"),
    [
        (SPEEDS + "Mean,1.25\n", "--model ei-chain", {"observed": 1.1}, "summaries"),
        ("I (nA),who\n1,me\n", "--model adex-neuron --as points", {"I": 1000}, "'who'"),
        ("node,time_s,who\n0,1,me\n1,2,me\n", "--as spikes", {"time_ms": 1000}, "'who'"),
        ("from,to,weight\nV1,V2,3\n", "--as array", {"sender": "V1", "weight": 3}, ""),
        (",V1,V2\nV2,5,0\nV1,0,3\n", "--as array", {"": "V1", "V2": 3}, ""),
    ],
)
def test_the_command_shows_how_a_file_is_understood(saved, capsys, text, words, row, note):
    for more in ([], ["--json"]):
        with pytest.raises(SystemExit) as exit:
            main(["read", str(saved(text)), *words.split(), *more])
        out = capsys.readouterr().out
        assert exit.value.code == 0 and note in out
    assert json.loads(out)["rows"][0].items() >= row.items()


def test_a_graphs_names_and_a_table_of_positions_reach_the_observations(saved):
    network = jw.FHNNetwork(weights=jw.read_array(saved(",V1,2,8l\nV1,0,1,0\n2,1,0,1\n8l,0,1,0")))
    frame, _ = read({"node": ["8L", "2", "V1"], "time": [3, 2, 1]}, network)
    assert (list(frame.node), list(frame.observed)) == ([0, 1, 2], [1, 2, 3])
    places = {"electrode": ["a", "b", "c"], "x_um": [0, 30, 60], "y_um": [0, 40, 80]}
    times = {"electrode": ["c", "a"], "time": [3, 1]}
    frame = read_observations(Warm(), times, Reading(positions=places, spacing="50um")).frame
    assert list(frame.node) == [0, 2]
    assert (
        "spacing has no effect"
        in read_observations(Warm(), {"speed": [1]}, Reading(spacing=2)).notes[0]
    )
