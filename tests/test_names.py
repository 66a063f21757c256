"""The names of nodes, from a file, a DataFrame or a NetworkX graph to a model."""

import copy
import pickle
import warnings

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxwave as jw
from jaxwave.cli.parsing import build_model
from jaxwave.media.names import NamedArray
from jaxwave.media.parameters import plain

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MATRIX = np.array([[0.0, 1, 2], [3, 0, 4], [5, 6, 0]])
AREAS = ("V1", "V2", "MT")
FRAME = pd.DataFrame(MATRIX, AREAS, AREAS).sort_index()


def test_an_array_keeps_its_names_only_while_the_nodes_stay_in_place():
    named = NamedArray.of(MATRIX.copy(), AREAS)
    named /= 2
    kept = [named, named / named.max(), named.T + named, np.log1p(named), named.astype(int)]
    kept += [named.copy(), copy.deepcopy(named), pickle.loads(pickle.dumps(named))]
    assert [each.names for each in kept] == [AREAS] * len(kept)
    moved = [named[::-1, ::-1], named[[1, 0, 2]], np.sort(named), np.roll(named, 1), named @ named]
    assert not any(jw.Graph(weights=each).names for each in moved)
    assert type(named.sum()) is np.float64
    assert jax.eval_shape(jax.jit(lambda x: x), named).shape == (3, 3)
    with pytest.warns(UserWarning, match="different names"):
        named * NamedArray.of(MATRIX, AREAS[::-1])


def test_a_frame_is_aligned_wherever_it_is_given():
    graph = jw.Graph(weights=FRAME)
    assert (graph.weights.tolist(), graph.names) == (MATRIX.tolist(), AREAS)
    kernel = jw.Kernel(nodes=3, offsets=[0, 1, 2], weights=FRAME)
    np.testing.assert_array_equal(kernel.weights, MATRIX)
    assert jw.Graph(weights=pd.DataFrame(MATRIX)).names is None
    with pytest.warns(UserWarning, match="transposed"):
        pivoted = jw.Graph(weights=FRAME.T.rename_axis(index="source", columns="target"))
    np.testing.assert_array_equal(pivoted.weights, FRAME[sorted(AREAS)])


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (FRAME.rename(index={"MT": "V4"}), "only the rows have 'V4'"),
        (FRAME.reset_index(), "set_index"),
        (FRAME.iloc[:2], "square"),
        (pd.DataFrame(MATRIX, columns=["source", "target", "weight"]), "lists links"),
    ],
)
def test_a_frame_that_is_no_matrix_is_refused(frame, cause):
    with pytest.raises(jw.InputError, match=cause):
        jw.FHNNetwork(weights=frame)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_a_networkx_graph_is_its_adjacency_matrix(kind):
    graph = kind()
    graph.add_weighted_edges_from([("b", "a", 2), ("b", "a", 3), ("a", 7, 1), (7, 7, 4)])
    graph.add_node("alone")
    expected, links = nx.to_numpy_array(graph).T, jw.FHNNetwork(weights=graph).weights
    found = np.zeros((4, 4))
    np.add.at(found, (links.receivers.array, links.senders.array), links.weights)
    np.testing.assert_array_equal([found, jw.Graph(weights=graph).weights], [expected] * 2)
    assert links.names == jw.Graph(weights=graph).names == ("b", "a", "7", "alone")


def test_networkx_numbers_and_missing_weights():
    graph = jw.Graph(weights=nx.DiGraph([(1, 0)]))
    assert (graph.weights.tolist(), graph.names) == ([[0, 1], [0, 0]], None)
    with pytest.warns(UserWarning, match="'strength' is ignored"):
        jw.Graph(weights=nx.DiGraph([(0, 1, {"strength": 2})]))
    with pytest.raises(jw.InputError, match="not a number"):
        jw.Graph(weights=nx.DiGraph([(0, 1, {"weight": "2"})]))


def test_names_stay_with_a_model_and_out_of_a_store():
    model = jw.FHNNetwork(weights=FRAME, source="MT")
    graph, seen = model.weights, []
    jax.eval_shape(lambda m: seen.append(m.replace(normalize=True).coupling().names), model)
    kept = [graph.replace(weights=MATRIX.T), graph.replace_unchecked(diffusive=False)]
    kept += [model.replace(J=0.1).coupling(), pickle.loads(pickle.dumps(model)).coupling()]
    assert seen + [each.names for each in kept] == [AREAS] * 5
    assert graph.replace(weights=np.eye(2)).names is graph.replace(names=None).names is None
    assert graph.replace(weights=FRAME.T).names == tuple(sorted(AREAS))
    assert plain(model) == plain(jw.FHNNetwork(weights=MATRIX, source=2))
    assert list(plain(graph)) == ["type", "weights", "diffusive"]


def test_any_coupling_may_have_names():
    assert (jw.Ring(nodes=3).names, jw.Ring(nodes=3, names=list(AREAS)).names) == (None, AREAS)
    for names, cause in [("abc", "a list"), (["a", "a", "b"], "all differ"), (["a"], "1 names")]:
        with pytest.raises(jw.InputError, match=cause):
            jw.Ring(nodes=3, names=names)


def test_a_subclass_may_have_its_own_use_for_names():
    class Counted(jw.Ring):
        names: int = 2

    class Described(jw.Ring):
        names = ("fast", "slow")

    assert Counted(nodes=3, names=5).replace(weights=2).names == 5
    assert Described(nodes=3).replace(weights=2).names == ("fast", "slow")


def test_a_source_by_name():
    model = jw.FHNNetwork(weights=FRAME, source="mt")
    assert (model.source, model.replace(source="V2").source) == (2, 1)
    with pytest.raises(jw.InputError, match="Did you mean 'MT'"):
        model.replace(source="MST")
    with pytest.raises(jw.InputError, match="no names"):
        jw.FHNNetwork(weights=MATRIX, source="V1")
    graph = jw.Graph(weights=MATRIX, names=[1, 2, 3])
    assert jw.FHNNetwork(weights=graph, source="2").replace(J=0.1).source == 1
    with pytest.warns(UserWarning, match="not the node named '2'"):
        assert jw.FHNNetwork(weights=graph, source=2).source == 2


def test_a_labelled_list_follows_the_nodes():
    a = pd.Series({"MT": 1.3, "V1": 1.1, "V2": 1.2})
    assert jw.FHNNetwork(weights=FRAME, a=a).a.tolist() == [1.1, 1.2, 1.3]
    with pytest.raises(jw.InputError, match="no value for 'V2'"):
        jw.FHNNetwork(weights=FRAME, a=a[:2])


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("w.csv")
    (tmp_path / "a.csv").write_text("MT,1.3\nV1,1.1\nV2,1.2\n")
    (tmp_path / "l.csv").write_text("from,to\n1,2\n2,3\n")
    model = build_model("fhn-network", {"weights": "w.csv", "source": "V2", "a": "a.csv"})
    assert (model.source, model.a.tolist()) == (1, [1.1, 1.2, 1.3])
    texts = {"weights": "l.csv:undirected:first_node=1", "source": "name:3"}
    model = build_model("fhn-network", texts)
    assert (model.source, model.weights.nodes, len(model.weights.senders)) == (2, 3, 4)
    for option, cause in [("undirectd", "'undirected'"), ("named=2", "true or"), ("rows", "value")]:
        with pytest.raises(jw.InputError, match=cause):
            build_model("fhn-network", {"weights": f"l.csv:{option}"})


def test_a_command_prints_a_warning_as_a_note(tmp_path, capsys):
    (tmp_path / "l.csv").write_text("from,to\n1,2\n")
    with warnings.catch_warnings(action="default"):
        build_model("fhn-network", {"weights": str(tmp_path / "l.csv")})
    assert capsys.readouterr().err.startswith(f"Note: {tmp_path / 'l.csv'}: No link has node 0")
