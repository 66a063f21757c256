"""Tables of arrivals: places, names, errors, and nodes that never fired."""

import numpy as np
import pandas as pd
import pytest

import jaxwave as jw
from jaxwave.files.table import read_table
from jaxwave.infer.recordings import places
from jaxwave.infer.recordings.arrivals import is_known, read_arrivals

LINE = jw.TransmissionLine(nodes=8)
K = np.arange(4)


def read(data, names=None, positions=None):
    table = read_table(data, is_known)
    return table, read_arrivals(table, None, set(), positions, names)


def nodes(data, model=LINE, spacing=None, first=None, positions=None):
    table, times = read(data, places.node_names(model), positions)
    found = places.as_nodes(model, table, times, spacing, first, notes := [])[1]
    return list(found), " ".join(notes + table.account())


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ([0, 1, -1, -1], [0, 1, np.inf, np.inf]),
        ([0, 1, -999, -1], [0, 1, np.inf, np.inf]),
        ([0, 1, np.inf, -9999], [0, 1, np.inf, np.inf]),
        (["0", "1", "Never", "inf"], [0, 1, np.inf, np.inf]),
        ([-2, -1, 0, 1], [-2, -1, 0, 1]),
        ([-0.5, 0, 1, 2], [-0.5, 0, 1, 2]),
        ([-2, -1, 0, -999], [-2, -1, 0, np.inf]),
        ([-999, -998, -997, 0], [-999, -998, -997, 0]),
    ],
)
def test_a_node_that_never_fired(given, meant):
    for data in ({"node": K, "time_s": given}, {f"t{k}_s": [t] for k, t in enumerate(given)}):
        table, times = read(data)
        np.testing.assert_array_equal(times.time, 1000 * np.array(meant))
        np.testing.assert_array_equal(times.never, np.isinf(meant))
        assert any("never" in note for note in table.notes) == times.never.any()


def test_errors():
    times = read({"node": K, "time_s": [0, 2, 4, -1], "time_error (%)": [5, 5, 10, None]})[1]
    np.testing.assert_allclose(times.error[:3], [100, 100, 400])
    assert times.error[3] > 0
    wide = {"t0": [1, 2], "t1": [3, 4], "t0_sd": [0.1, 0.2], "t1_sd": [0.3, 0.4]}
    np.testing.assert_allclose(read(wide)[1].error, [0.1, 0.3, 0.2, 0.4])
    with pytest.raises(jw.InputError, match="for each column of times"):
        read(pd.DataFrame(wide).drop(columns="t1_sd"))


def test_positions_without_units_pass_through_speeds():
    waves = jw.speeds({"position": 10 * K, "time_ms": K / 1.5})
    assert nodes(waves, spacing=10)[0] == [0, 1, 2, 3]
    assert read(waves)[1].measure == "position"
    assert nodes({"t0": [0], "t10": [1]}, spacing=10)[0] == [0, 1]


@pytest.mark.parametrize("data", [{"node": [0, 2], "time": [0, 1]}, {"node_0": [0], "node_2": [1]}])
def test_a_spacing_without_effect_is_noted(data):
    found, notes = nodes(data, spacing=2)
    assert found == [0, 2] and "spacing of 2 has no effect" in notes


def test_coordinates_beside_nodes():
    slanted = {"x_um": 30 * K, "y_um": 40 * K, "time": K}
    assert nodes(slanted, spacing="25um")[0] == [0, 2, 4, 6]
    found, notes = nodes(slanted | {"node": K + 2})
    assert found == [2, 3, 4, 5] and "positions agree" in notes
    shuffled = slanted | {"node": [2, 0, 3, 1]}
    with pytest.raises(jw.InputError, match="do not follow their numbers"):
        nodes(shuffled)
    assert nodes(shuffled, spacing="50um")[0] == [0, 1, 2, 3]
    np.testing.assert_allclose(nodes(shuffled, jw.PWLAdEx())[0], 0.05 * K)
    with pytest.raises(jw.InputError, match="one path"):
        nodes({"x": [0, 1, 0, 1], "y": [0, 0, 1, 1], "time": K})
    layout = {"electrode": list("dcba"), "x_um": 30 * K, "y_um": 40 * K}
    assert nodes({"electrode": list("abcd"), "time": K}, positions=layout)[0] == [3, 2, 1, 0]


def test_wells_are_trials_and_populations_are_refused():
    data = {"node": [0, 1, 0, 1], "time": K}
    assert list(read(data | {"well": list("aabb")})[1].trial) == list("aabb")
    both = data | {"well": list("aabb"), "trial": [1] * 4}
    assert list(read(both)[1].trial) == ["1 a", "1 a", "1 b", "1 b"]
    with pytest.raises(jw.InputError, match="populations exc, inh"):
        nodes(data | {"population": ["exc", "exc", "inh", "inh"]})


def test_an_electrode_and_a_time_of_day_are_no_arrivals():
    table, times = read({"electrode": ["a", "b"], "time": ["9:30", "9:40"], "unit": ["ms", "ms"]})
    assert times is None and not table.used


@pytest.mark.parametrize(
    ("names", "text", "meant"),
    [
        (("V1", "Area 46", "MT"), "node,time\nmt,1\narea46,2\nV1,never\n", [2, 1, 0]),
        (("V1", "Area 46", "MT"), "area,time\nmt,1\nV1,2\n", [2, 0]),
        (("V1", "Area 46", "MT"), "t_MT (ms),area 46 (ms),v1_ms\n1,2,3\n", [2, 1, 0]),
        (("N2", "N1", "tau_s"), "N1,N2,tau_s\n1,2,3\n", [1, 0, 2]),
        (("2", "1", "46"), "node,time\n1,1\n2.0,2\n46,3\n", [1, 0, 2]),
        (("2", "1", "9m"), "trial,1,2,9m\n0,1,2,3\n", [1, 0, 2]),
        (("2", "1", "46"), "t46,t1\n1,2\n", [2, 1]),
        (("V1", "V2", "MT"), "node,time\n2,1\n0,2\n", [2, 0]),
        (("V1", "V2", "MT"), "node,time\nV1,1\nV3,2\n", "line 3: 'V3' is none of the nodes V1"),
        (("1", "2", "3"), "node,time\n0,1\n1,2\n", "'0' is none of .* --first-node"),
        (None, "node,time\n0,1\nV3,2\n", "line 3: 'V3' is not the number of a node"),
    ],
)
def test_nodes_by_name(names, text, meant, tmp_path, monkeypatch):
    monkeypatch.setattr(places, "node_names", lambda model: names)
    (path := tmp_path / "times.csv").write_text(text)
    if isinstance(meant, str):
        with pytest.raises(jw.InputError, match=meant):
            nodes(path)
    else:
        assert nodes(path)[0] == meant
