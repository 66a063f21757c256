"""Recordings: where the electrodes are, makers' formats, and the waves in a list of spikes."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.infer.spikes import read_spikes

K = np.arange(4)
TIMES = 5 + K / 10
AXION = """Investigator,Ada,Time (s),Electrode,Amplitude (mV)
Recording Name,Run 3,0.01000,A1_11,0.02
   Maximum Spikes,80,0.01005,B2_41,0.03
Total,7,0.01025,B2_31,0.03
,,0.01040,A1_12,0.02
,,0.01045,B2_21,0.03
,,0.01080,A1_13,0.02
Plate Type,CytoView MEA 24,,,

Well Information,,,,
Well,A1,A2,A3,B1,B2,B3
Active,TRUE,TRUE,TRUE,TRUE,TRUE,TRUE
Concentration,1,2,3,4,5,6
"""
MCS = (
    "Channel ID,Channel Label,Well ID,Well Label,Compound ID,Compound Name,Experiment,Dose [pM],"
    "Dose Label,Timestamp [µs]\n"
) + "".join(
    f"{k + 12 * well},{21 + 10 * k},{well},A{well + 1},0,,Day 9,0,Control,{5000 + step * k}\n"
    for well, step in enumerate((200, 500))
    for k in range(3)
)


@pytest.fixture
def saved(tmp_path):
    def save(text, name="spikes.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def notes(waves):
    return " ".join(waves.attrs["notes"])


@pytest.mark.parametrize(
    "places",
    [
        {"x_um": 30 * K, "y_um": 40 * K},
        {"X (mm)": 0 * K, "Y (um)": 50 * K},
        {"pos_x_um": 30 * K, "pos_y_um": 0 * K + 7, "pos_z_um": -40 * K},
        {"x_um": [0, 50, 100, 100], "y_um": [0, 0, 0, 50]},
        {"x_um": [0, 40, 40, 10], "y_um": [0, -30, -80, -120]},
        {"node": [7, 2, 9, 4], "position_um": 50 * K},
        {"distance_um": 50 * K, "x_um": [0, 9, 0, 9], "y_um": [0, 0, 9, 9]},
        {"x": 50 * K, "unit": ["µm"] * 4},
    ],
)
def test_a_speed_is_along_the_path(places):
    spikes = pd.DataFrame(places | {"time_ms": TIMES})
    np.testing.assert_allclose(jw.speeds(spikes.iloc[[2, 0, 3, 1]]).speed_m_per_s, [0.5])


@pytest.mark.parametrize(
    ("places", "cause"),
    [
        ({"x_um": [0, 9, 0, 9], "y_um": [0, 0, 9, 9]}, "do not lie along one path"),
        ({"x_um": [0, 9, -8, 0], "y_um": [0, 0, 0, 7]}, "do not lie along one path"),
        ({"x_um": K, "y": K}, "some coordinates have units"),
        ({"x_um": K, "y_mV": K, "Y (mV)": K}, "not a known length"),
        ({"x_um": K, "y_um": [0, None, 2, 3]}, "row 1, column 'y_um': the cell is empty"),
        ({"electrode": list("abcd")}, "--positions"),
        ({"node": list("abcd")}, "where a, b, c, d are"),
        ({"node": K, "x_um": [0, 0, 9, 9]}, "0 and 1 are at the same position"),
        ({"node": K, "population": list("abcd")}, "each population has only one place"),
        ({"node": K, "unit": ["s"] * 4}, "'time_ms' is not in s"),
    ],
)
def test_places_that_are_refused(places, cause):
    with pytest.raises(jw.InputError, match=cause):
        jw.speeds(places | {"time_ms": TIMES})


def test_a_table_of_positions():
    spikes = {"channel": ["e 1", "E2", "E3", "ref"], "time_ms": TIMES}
    layout = {"name": ["E3", "E1", "E2"], "x_um": [60, 0, 30], "y_um": [80, 0, 40], "kohm": K[:3]}
    waves = jw.speeds(spikes, positions=layout)
    np.testing.assert_allclose(waves.speed_m_per_s, [0.5])
    assert "ref, which have no position" in notes(waves) and "'kohm'" in notes(waves)
    wide = jw.speeds({"E1 (ms)": [5], "E2 (ms)": [5.1], "E3 (ms)": [5.2]}, positions=layout)
    np.testing.assert_allclose(wide.speed_m_per_s, [0.5])
    for wrong, cause in [
        (layout | {"name": ["E3", "E1", "e1"]}, "twice"),
        (layout | {"name": list("abc")}, "but the times are from"),
        ({"x_um": K}, "needs the columns electrode"),
    ]:
        with pytest.raises(jw.InputError, match=cause):
            jw.speeds(spikes, positions=wrong)
    with pytest.raises(jw.InputError, match="positions of its own"):
        jw.speeds(spikes | {"x": K}, positions=layout)


def test_the_positions_may_say_which_line_an_electrode_is_on():
    layout = {
        "electrode": K,
        "x_um": [0, 50, 0, 50],
        "y_um": [0, 0, 50, 50],
        "channel": list("aabb"),
    }
    waves = jw.speeds({"electrode": K, "time_ms": [5, 5.1, 5.3, 5.05]}, positions=layout)
    assert list(waves.channel) == ["a", "b"]
    np.testing.assert_allclose(waves.speed_m_per_s, [0.5, -0.2])


@pytest.mark.parametrize("column", ["population", "Well", "unit", "channel", "trial", "dose"])
def test_groups_are_not_merged(column):
    spikes = {column: [1] * 4 + [2] * 4, "node": [*K, *K], "time_ms": [*K / 2, *0.2 + 0.8 * K]}
    np.testing.assert_allclose(jw.speeds(spikes).speed_nodes_per_ms, [2, 1.25])


def test_sonata_and_brian(saved):
    rows = "".join(f"{10 + 0.5 * k} exc {k}\n{10.2 + 0.8 * k:.1f} inh {k}\n" for k in K)
    waves = jw.speeds(saved("timestamps population node_ids\n" + rows))
    assert list(waves.population) == ["exc", "inh"] and "SONATA" in notes(waves)
    np.testing.assert_allclose(waves.speed_nodes_per_ms, [2, 1.25])
    brian = saved(pd.DataFrame({"i": K, "t": TIMES / 1000}).to_csv())
    np.testing.assert_allclose(jw.speeds(brian, time_unit="s").speed_nodes_per_ms, [10])
    np.testing.assert_allclose(jw.speeds({"i": K, "t/ms": TIMES}).speed_nodes_per_ms, [10])
    with pytest.raises(jw.InputError, match=r"--time-unit\. Brian2's"):
        jw.speeds(brian)


def test_axion(saved):
    waves = jw.speeds(saved(AXION))
    assert list(waves.well) == ["A1", "B2"]
    np.testing.assert_allclose(waves.speed, [2.5, -5])
    assert all(word in notes(waves) for word in ("footer", "settings", "Amplitude", "the grid"))
    column, row = np.mgrid[1:5, 1:5].reshape(2, -1)
    layout = {"electrode": 10 * column + row, "x_um": 350 * column, "y_um": 350 * row}
    waves = jw.speeds(saved(AXION), positions=layout)
    np.testing.assert_allclose(waves.speed_m_per_s, [0.875, -1.75])
    with pytest.raises(jw.InputError, match="line 10: more data follow the footer"):
        jw.speeds(saved(AXION * 2))


def test_multi_channel_systems(saved):
    waves = jw.speeds(saved(MCS))
    assert list(waves.well) == ["A1", "A2"]
    np.testing.assert_allclose(waves.speed, [5, 2])
    layout = {"electrode": [21, 31, 41], "x_um": [0, 300, 600]}
    np.testing.assert_allclose(jw.speeds(saved(MCS), positions=layout).speed_m_per_s, [1.5, 0.6])
    frame, said = read_spikes(saved(MCS), positions=layout)
    assert frame.iloc[-1].to_dict() == {
        "well": "A2",
        "electrode": "41",
        "position_mm": 0.6,
        "time_ms": 6,
    }
    assert "'Channel ID'" in said[-1]


@pytest.mark.parametrize("source", [3, 3.3, 3.5, 3.8])
def test_a_wave_that_spreads_from_mid_line(source):
    nodes = np.arange(8)
    waves = jw.speeds({"node": nodes, "time_ms": 5 + abs(nodes - source) / 2})
    np.testing.assert_allclose(waves.speed_nodes_per_ms, [2, -2])
    np.testing.assert_allclose(waves.slope_nodes_per_ms, [2, -2])
    assert "mid-line: 2" in notes(waves)


def test_one_way_waves_from_mid_line_and_the_rest_of_a_broken_one():
    nodes = np.arange(7)
    broken = np.delete(nodes, 2)
    spikes = pd.DataFrame(
        {
            "node": [*nodes, *nodes[3:], *nodes[:4], *broken],
            "time_ms": [*nodes / 2, *20 + nodes[3:] / 4, *40 - nodes[:4] / 5, *60 + broken / 2],
        }
    )
    waves = jw.speeds(spikes)
    np.testing.assert_allclose(waves.speed_nodes_per_ms, [2, 4, -5])
    assert list(waves.filter(regex="^t_").count(axis=1)) == [7, 4, 4]
    assert len(jw.speeds(spikes, mid_line=False)) == 1
    noise = pd.DataFrame({"node": 1, "time_ms": 100 + 10 * np.arange(200)})
    waves = jw.speeds(noisy := pd.concat([spikes, noise]))
    assert len(waves) == 1 and "Left out waves that start mid-line (2)" in notes(waves)
    assert len(jw.speeds(noisy, mid_line=True)) == 3


def test_recordings_read_together_are_as_each_alone():
    random = np.random.default_rng(0)
    spikes = pd.DataFrame(
        {
            "trial": random.choice(list("abc"), 1500),
            "node": random.integers(4, size=1500),
            "time_ms": random.integers(2000, size=1500) / 10,
        }
    )
    rule = {"isolation": 0.3, "mid_line": True}
    alone = pd.concat([jw.speeds(part, **rule) for _, part in spikes.groupby("trial")])
    together = jw.speeds(spikes, **rule)
    assert len(together) > 30
    pd.testing.assert_frame_equal(together.iloc[:, 1:], alone.iloc[:, 1:].reset_index(drop=True))


@pytest.mark.parametrize(
    ("nodes", "times", "cause"),
    [
        (K, 2.5 * K, "within max_step, 1 ms (most at node 1, where the median step is 2.5 ms)"),
        (K, [0, 0.1, 0.1, 0.2], "1 as the step took no time (most at node 2)"),
        (
            [*K, 3],
            [*TIMES, 6],
            "1 as another spike was nearer than isolation, 3 ms (most at node 3)",
        ),
        (K, [5, 5.1, 5.2, -1], "within max_step, 1 ms (most at node 3)"),
    ],
)
def test_no_wave_comes_with_the_rule_that_lost_the_spikes(nodes, times, cause):
    waves = jw.speeds({"node": nodes, "time_ms": times})
    assert waves.empty and cause in notes(waves)


def test_the_command_takes_positions_and_prints_its_notes(saved, capsys):
    layout = saved("electrode;x (µm)\n11;0\n12;200\n13;400\n", "layout.csv")
    words = ["speeds", str(saved(AXION)), "--positions", str(layout)]
    for more in ([], ["--json"]):
        with pytest.raises(SystemExit, match="0"):
            main(words + more)
        text = capsys.readouterr().out
        assert "Ignored the times at B2_41" in text
    assert json.loads(text)["forward"] == {"count": 1, "median_speed_m_per_s": pytest.approx(0.5)}
    assert len(json.loads(text)["notes"]) > 3
