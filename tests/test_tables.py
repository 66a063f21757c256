"""Tables as people have them, spikes into waves, and the commands that read both."""

import json

import numpy as np
import pandas as pd
import pytest
from support import OUTSIDE, line_firings

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.infer.observed.observations import Reading, read_observations

LINE = jw.TransmissionLine(nodes=8)
TIMES = [[0.0, 0.25, 1.5], [0.5, 1.75, 2.125]]
LONG = "trial,node,time\n0,0,0.0\n0,1,0.25\n0,2,1.5\n1,0,0.5\n1,1,1.75\n1,2,2.125\n"
BODY = LONG.partition("\n")[2]
GERMAN = LONG.replace(",", ";").replace(".", ",")
FORMS = {
    "plain": LONG,
    "bom": LONG.encode("utf-8-sig"),
    "utf-16": LONG.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": ("Meßreihe für Jürgen\n" + GERMAN).encode("cp1252"),
    "headers": " Trial , NODE ,Arrival Time (ms)\n" + BODY,
    "titles": "Arrival time of wave 3, node by node\nDate:,2026\n\n# note\n" + LONG + "\n,,\n",
    "spaces": "Run 3 time list\ntrial  node   Time (ms)\n" + BODY.replace(",", "   "),
    "units twice": "trial,node,time_ms\n,,ms\n" + BODY,
    "two lines": "note,trial,node,time,time_error\n"
    + "".join(f'"a\nb, c",{row},\n' for row in BODY.split()),
    "numpy": "# trial node time\n" + BODY.replace(",", " "),
    "units row": "trial,node,time\n,,ms\n" + BODY,
    "untidy": "note,time,node,trial\nx,2.125,2,1\n,,2,0\n,1.5,2,0\n\n"
    ",0.5,0,1\n,0.0,0,0\n,1.75,1,1\n,.25,1,0\n",
    "seconds": "trial,node,time_s\n0,0,0\n0,1,25e-5\n0,2,15e-4\n"
    "1,0,5e-4\n1,1,175e-5\n1,2,2125e-6\n",
    "nest": "# NEST\ntrial\tsender\ttime_ms\n0\t1\t0.0\n0\t2\t0.25\n0\t3\t1.5\n"
    "1\t1\t0.5\n1\t2\t1.75\n1\t3\t2.125\n",
    "wide": "node_0,node_1,node_2\n0.0,0.25,1.5\n0.5,1.75,2.125\n",
    "wide numbers": "wave,0,1,2\n0,0.0,0.25,1.5\n1,0.5,1.75,2.125\n",
    "wide pandas": pd.DataFrame(TIMES).to_csv(),
    "wide places": "t_0um_ms,t_100µm_ms,T 200 um (ms)\n0.0,0.25,1.5\n0.5,1.75,2.125\n",
}


def observed(data, **reading):
    frame = read_observations(LINE, data, Reading(**reading)).frame
    return frame.pivot(index="trial", columns="node", values="observed").to_numpy()


def written(tmp_path, content, name="table.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_arrivals(content, tmp_path):
    np.testing.assert_allclose(observed(written(tmp_path, content)), TIMES)


def test_workbooks_arrays_and_frames(tmp_path):
    frame = pd.read_csv(written(tmp_path, LONG))
    frame.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1, index=False)
    np.save(tmp_path / "named.npy", frame.to_records(index=False))
    np.save(tmp_path / "bare.npy", TIMES)
    for data in (
        tmp_path / "a.xlsx",
        tmp_path / "named.npy",
        frame.set_index("node"),
        pd.DataFrame(TIMES),
    ):
        np.testing.assert_allclose(observed(data), TIMES)
    np.testing.assert_allclose(observed(tmp_path / "bare.npy", columns="wide"), TIMES)
    bare = written(tmp_path, BODY)
    np.testing.assert_allclose(
        observed(bare, columns="trial,node,time", time_unit="s") / 1e3, TIMES
    )
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        frame.to_excel(book, sheet_name="a", index=False)
        frame.assign(time=0).to_excel(book, sheet_name="b", index=False)
    np.testing.assert_allclose(observed(tmp_path / "two.xlsx", sheet="a"), TIMES)
    with pytest.raises(jw.InputError, match="--sheet"):
        observed(tmp_path / "two.xlsx")


@pytest.mark.parametrize(
    "text", ["Speed\n1,2\n2,4\n3\n", "Speed;\n1,2;\n2,4;\n3;\n", "My speeds\nspeed\n1.2\n2.4\n3"]
)
def test_one_column_of_speeds(text, tmp_path):
    frame = read_observations(LINE, written(tmp_path, text), Reading()).frame
    assert list(frame.observed) == [1.2, 2.4, 3]


@pytest.mark.parametrize(
    ("text", "reading", "cause"),
    [
        (BODY, {}, "no header. Name its columns with --columns"),
        ("", {}, "is empty"),
        ("node,time\n", {}, "no rows of data"),
        ("node,when\n1,2\n", {}, "needs the columns node .* but its columns are 'node', 'when'"),
        ("node,time\n1,2\n2,late\n3,4\n", {}, "line 3, column 'time': 'late' is not a plain"),
        ("node,time\n1,soon\n2,3\n", {}, "line 2, column 'time': 'soon'"),
        ("node,time\n1,2\n,3\n", {}, "line 3, column 'node': the cell is empty"),
        ("node,time\n1,2\n8,3\n", {}, "line 3: node 8 is outside the model's nodes, 0 to 7"),
        ("node,time\n1,2\n2,3,4\n", {}, "line 3: 3 values"),
        ("node,time (frames)\n1,2\n", {}, "not a known time"),
        ("node,time_ms,time_s\n1,2,3\n", {}, "could each be the time"),
        ("node;time\n1;1.250\n2;2.500\n", {}, "may group thousands"),
        ("node,time_s\n1,2\n", {"time_unit": "ms"}, "says s, not ms"),
        ("position_um,time\n0,1\n100,2\n300,3\n", {}, "--spacing"),
    ],
)
def test_refusal(text, reading, cause, tmp_path):
    with pytest.raises(jw.InputError, match=cause):
        observed(written(tmp_path, text), **reading)


def test_a_parameters_name_is_not_taken_for_a_unit():
    class Timed(jw.TransmissionLine):
        tau_s: float = 1.0
        gain: float = 1.0

    table = {"Speed": [1.2, 2.4], "tau_s": [2, 3], "GAIN": [5, None]}
    frame = read_observations(Timed(), table, Reading()).frame
    assert (list(frame.tau_s), list(frame.gain)) == ([2, 3], [5, 5])


def test_a_file_over_the_limit_is_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(jw.InputError, match="over the limit of 1 GiB"):
        observed(tmp_path / "huge.csv")


def test_matrices_and_stimuli_use_the_same_reader(tmp_path):
    pd.DataFrame(np.eye(3), list("abc"), list("abc")).to_excel(tmp_path / "w.xlsx")
    np.testing.assert_array_equal(jw.read_array(tmp_path / "w.xlsx"), np.eye(3))
    text = "Trace\nTime (s);Current\n0,002;1,5\n0;0\n0,001;\n".encode("utf-16")
    signal = jw.read_stimulus(written(tmp_path, text), nodes=3)
    assert (list(signal.times), list(signal.values)) == ([0, 2], [0, 1.5])


def command(capsys, *words):
    with pytest.raises(SystemExit) as exit:
        main(list(map(str, words)))
    return exit.value.code, *capsys.readouterr()


def test_spikes_become_waves_that_feed_a_fit(tmp_path, capsys):
    places = np.arange(5) * 100
    waves = [10 + places / 400, 30 + places / 400, 50 - places / 400, 70 + places / 50]
    spikes = pd.DataFrame({"position_um": np.tile(places, 4), "time_ms": np.ravel(waves)})
    spikes.loc[len(spikes)] = 200, 31.5  # spoils the second wave
    spikes.assign(channel="=cmd()").sample(frac=1, random_state=0).to_csv(
        tmp_path / "s.csv", index=False
    )
    out, picture = tmp_path / "waves.csv", tmp_path / "waves.png"
    code, text, _ = command(
        capsys, "speeds", tmp_path / "s.csv", "--json", "--out", out, "--plot", picture
    )
    assert code == 0 and picture.exists()
    np.testing.assert_allclose([w["speed_m_per_s"] for w in json.loads(text)["waves"]], [0.4, -0.4])
    assert list(pd.read_csv(out).channel) == ["'=cmd()"] * 2
    code, text, _ = command(
        capsys, "fit", "transmission-line", out, "weights=1", "--free", "weights", "--json"
    )
    assert (code, json.loads(text)["estimate"]["weights"]) == (0, [pytest.approx(4)])
    with pytest.raises(jw.InputError, match="--time-unit"):
        jw.speeds(spikes.rename(columns={"time_ms": "time"}))


def test_the_fit_command_reports_draws_and_refuses(tmp_path, capsys):
    times = line_firings([1.2, 0.6, 0.3], [0, 0, 0], 8)
    pd.DataFrame({"node": range(8), "time": times}).to_csv(tmp_path / "t.csv", index=False)
    words = ["fit", "transmission-line", tmp_path / "t.csv", "weights=1,1,1", "nodes=8"]
    files = ["--plot", tmp_path / "fit.png", "--out", tmp_path / "residuals.csv"]
    code, text, _ = command(capsys, *words, "--free", "weights", "--bounds", "weights=0:", *files)
    assert code == 0 and "identifiable: yes" in text and (tmp_path / "fit.png").exists()
    assert pd.read_csv(tmp_path / "residuals.csv").residual.abs().max() < 1e-9
    code, _, message = command(capsys, *words, "--free", "J")
    assert code == 2 and "Unknown parameter 'J'" in message


def recorded_spikes():
    folder = OUTSIDE / "axon-microchannels"
    if not folder.exists():
        pytest.skip("the recordings are not here")
    with np.load(folder / "spikes.npz") as file:
        names, ticks = np.repeat(file["electrode"], file["count"]), file["tick"]
    names = pd.Series(names.astype(str))
    spikes = pd.DataFrame(
        {"channel": names.str[0], "position_um": 100 * (names.str[1:].astype(int) - 9)}
    )
    return spikes.assign(time_ms=0.02 * ticks).query("0 <= position_um <= 600")


def test_the_axon_recordings_and_their_link_weights():
    waves = jw.speeds(recorded_spikes())
    by_direction = waves.groupby("direction")
    assert by_direction.size().to_dict() == {"forward": 29, "backward": 20}
    np.testing.assert_allclose(by_direction.speed_m_per_s.median(), [-0.3530, 0.4478], atol=1e-4)
    np.testing.assert_allclose(by_direction.slope_m_per_s.median(), [-0.3344, 0.3744], atol=1e-4)

    links = [f"weights.{node}.0" for node in range(1, 7)]
    result = jw.fit(
        jw.TransmissionLine(weights=np.ones((7, 1)), nodes=7), waves, links, progress=False
    )
    steps = waves[waves.direction == "forward"].filter(like="um_ms").diff(axis=1).mean()[1:]
    np.testing.assert_allclose(list(result.estimate.values()), 1 / steps, rtol=1e-5)
    assert result.identifiable and len(result.residuals) == 29 * 7
