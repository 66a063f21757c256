"""What `fit` makes of each column and row of its table."""

import numpy as np
import pandas as pd
import pytest

import jaxwave as jw
from jaxwave.infer.forward.unknowns import Unknowns
from jaxwave.infer.observed.observations import Reading, read_observations
from jaxwave.infer.reporting.names import entry_names, with_node_names

LINE, CHAIN = jw.TransmissionLine(weights=[1.0], nodes=8), jw.EIChain(nodes=8)


class Relay(jw.EventLine):
    nodes: int = 8

    def launch(self):
        return [0.0]

    def respond(self, heard):
        return heard[0] + 1


@pytest.fixture
def read(tmp_path):
    def read(text, model=LINE, **reading):
        (tmp_path / "t.csv").write_text(text.replace("|", "\n"))
        found = read_observations(model, tmp_path / "t.csv", Reading(**reading))
        return found.frame, " ".join(found.notes)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "u_th,speed|20,3.9|55,0|60,",
        "u_th,speed,speed_sd|20,3.9,0.1|55,Blocked,x|60,NaN,",
        "u_th,speed,width|20,3.9,|55,0,0",
        "u_th,speed,width|20,3.9,|55,,-1",
        "u_th,speed,propagates|20,3.9,True|55,,False|60,,",
        "u_th,speed,Propagated|20,3.9,y|55,0,N",
        "u_th,speed,blocked|20,3.9,0|55,,1",
        "u_th,speed,block|20,3.9,1|55,0,1",
    ],
)
def test_ways_to_say_that_the_wave_failed(read, text):
    frame, _ = read(text, CHAIN)
    rows = frame[["quantity", "u_th", "observed"]].to_numpy().tolist()
    assert rows == [["propagates", 55, 0], ["speed", 20, 3.9]]


def test_a_moment_that_never_came(read):
    frame, _ = read("id,first_firing.3|a,2.5|b,-1|c,never|d,inf|e,", Relay())
    assert list(frame.observed) == [2.5, np.inf, np.inf, np.inf]


@pytest.mark.parametrize(
    ("text", "quantity", "note"),
    [
        ("cell,time,speed|1,0.5,1.2|2,1.0,1.3|3,1.5,1.25", "speed", "is read for 'speed'"),
        ("cell,time,speed|a,10:05,1.2|b,10:20,1.3", "speed", "is read for 'speed'"),
        ("node,time,speed|1,0.5,|2,1.0,2|3,1.6,1.67", "time", "and not 'speed'"),
        ("t0,t1,speed|0,0.5,7", "time", "and not 'speed'"),
        ("drug,speed|none,1.2|TTX,1.1", "speed", "'drug' varies (none, TTX)"),
        ("t0,t1,propagates|0,1,yes|0,,no", "time", "'propagates' is not used"),
        ("temp,speed|20,1.2|20,1.1|37,1.5|37,1.6", "speed", "'temp' varies (20, 37)"),
        ("id,speed|a,1.2|b,|c,1.3", "speed", "Ignored as empty: line 3"),
        ("node,time|0,1|1,|2,2", "time", "having no time: line 3"),
    ],
)
def test_choices_are_noted(read, text, quantity, note):
    frame, notes = read(text)
    assert set(frame.quantity) == {quantity} and note in notes


def test_channels_that_share_nodes_are_recordings_of_their_own(read):
    frame, notes = read("channel,node,time|A,0,1|,1,2|B,0,5|,1,6")
    assert (list(frame.clock), list(frame.firing)) == (
        [0, 0, 1, 1],
        [0] * 4,
    ) and "another run" in notes
    frame, _ = read("channel,node,time|A,0,1|B,1,2")
    assert list(frame.clock) == [0, 0]


def test_errors_in_percent_and_other_units(read):
    frame, _ = read("speed (1/s),speed error (%)|1500,10|2500,2")
    np.testing.assert_allclose(frame.error, [0.15, 0.05])
    frame, notes = read("far_range (mV),far_range_sd (V)|3,0.002", jw.FHNChain())
    assert (frame.observed[0], frame.error[0]) == (3, 2) and "as if the model were in mV" in notes


def test_a_direction_written_once_holds_for_its_group(read):
    text = "direction,speed|forward,1.2|,1.3|Backward,-1.5|,-1.6"
    frame, notes = read(text, direction="backward")
    assert list(frame.observed) == [1.5, 1.6] and "not backward: lines 2, 3" in notes
    frame, _ = read("direction,speed|,1.2|backward,1.5|,1.3", direction="forward")
    assert list(frame.observed) == [1.2, 1.3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("speed,propagates|1.2,false", "line 2: the row says both"),
        ("speed,propagates|0,true", "line 2: the row says both"),
        ("speed,propagates|1.2,true|1.3,perhaps", "neither true nor false"),
        ("speed|1.2|-1", "or 0 where the wave failed"),
        ("x,y,time|0,0,1|1,1,2|2,0,3", "position 1.41421 lies between nodes"),
        ("population,node,time|E,0,1|I,0,1.2|E,1,2", "population"),
    ],
)
def test_refusal(read, text, cause):
    with pytest.raises(jw.InputError, match=cause):
        read(text)


def test_links_and_nodes_show_their_names(monkeypatch):
    monkeypatch.setattr("jaxwave.infer.reporting.names.node_names", lambda _: ("V1", "V2", "MT"))
    matrix = np.array([[0, 0, 0.6], [0.9, 0, 0], [0, 1.2, 0]])
    network = jw.FHNNetwork(weights=matrix, a=np.full(3, 1.3))
    found = entry_names(Unknowns(network, ["weights", "a.2", "J"], None))
    assert found == ["MT -> V1", "V1 -> V2", "V2 -> MT", "MT", ""]
    assert entry_names(Unknowns(network, "weights.1.0", None)) == ["V1 -> V2"]
    assert list(with_node_names(network, pd.DataFrame({"node": [2, 0]})).node_name) == ["MT", "V1"]


def test_a_distance_along_the_path_may_have_coordinates_beside_it(read):
    frame, notes = read("distance_um,x_um,y_um,time_ms|0,0,0,0|100,60,80,1|200,60,180,2")
    assert list(frame.node) == [0, 1, 2] and frame.clock.nunique() == 1
    assert "Ignored columns: 'x_um', 'y_um'" in notes


@pytest.mark.parametrize("bounds", [5, (0, 1), np.array([0, 1])])
def test_bounds_go_by_name(bounds):
    with pytest.raises(jw.InputError, match="bounds must go by name"):
        Unknowns(LINE, "weights", bounds)


def test_a_couplings_own_use_of_names_does_not_name_its_nodes():
    class Credited(jw.Ring):
        names = ("Hodgkin", "Huxley")

    class Coupled(jw.FHNRing):
        def coupling(self):
            return Credited(nodes=self.nodes)

    assert list(with_node_names(Coupled(), pd.DataFrame({"node": [0, 1]}))) == ["node"]
