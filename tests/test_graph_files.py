"""A matrix or a list of links means what its labels say, or is refused with the cause."""

import numpy as np
import pandas as pd
import pytest

import jaxwave as jw
from jaxwave.files.arrays import explained_array

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MATRIX = [[0, 1, 2], [3, 0, 4], [5, 6, 0]]
SYMMETRIC = [[0, 1, 2], [1, 0, 4], [2, 4, 0]]
AREAS = ("V1", "V2", "MT")
BODY = "V1,0,1,2/V2,3,0,4/MT,5,6,0"
SORTED = "MT,5,6,0/V1,0,1,2/V2,3,0,4"


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "w.csv").write_text(text.replace("/", "\n") + "\n")
        return tmp_path / "w.csv"

    return save


def dense(value):
    if isinstance(value, np.ndarray):
        return value.tolist()
    matrix = np.zeros((value.nodes, value.nodes))
    np.add.at(matrix, (value.receivers.array, value.senders.array), value.weights)
    return matrix.tolist()


def assert_read(path, options, expected, names, caution):
    value, account = explained_array(path, **options)
    assert (dense(value), getattr(value, "names", None)) == (expected, names)
    assert caution in " ".join(account.cautions) if caution else not account.cautions


@pytest.mark.parametrize(
    ("text", "names", "caution"),
    [
        (f",V1,V2,MT/{SORTED}", AREAS, ""),
        (f"area,V1,V2,MT/{SORTED}", AREAS, ""),
        (f"Unnamed: 0,V1,V2,MT/{SORTED}", AREAS, ""),
        (f"V1,V2,MT/{SORTED}", AREAS, ""),
        (f"V1,V2,MT,/{SORTED}", AREAS, ""),
        (f"V1,V2,MT/{SORTED}".replace(",", " "), AREAS, ""),
        (f"Macaque,,,/,V1,V2,MT/{SORTED}", AREAS, ""),
        (f"Run,3/,V1,V2,MT/{SORTED}", AREAS, "as a title"),
        (f"to\\from,V1,V2,MT/{SORTED}", AREAS, ""),
        (",V1,V2,MT/mt,5,6,0/v 1,0,1,2/V_2,3,0,4", AREAS, ""),
        (",a,A,b/b,5,6,0/A,3,0,4/a,0,1,2", ("a", "A", "b"), ""),
        (",V1,2,8l/V1,0,1,2/2,3,0,4/8l,5,6,0", ("V1", "2", "8l"), ""),
        ("2,V1,8l/8l,5,6,0/2,0,1,2/V1,3,0,4", ("2", "V1", "8l"), ""),
        (",V1,X2,X8l/8l,5,6,0/V1,0,1,2/2,3,0,4", ("V1", "2", "8l"), ""),
        (",17,18,46/46,5,6,0/17,0,1,2/18,3,0,4", ("17", "18", "46"), ""),
        ("area,17,18,46/46,5,6,0/17,0,1,2/18.0,3,0,4", ("17", "18", "46"), ""),
        ("17,18,46/46,5,6,0/17,0,1,2/18,3,0,4", ("17", "18", "46"), ""),
        (",0,1,2/2,5,6,0/0,0,1,2/1,3,0,4", None, ""),
        (",V1,V2,V3/3,5,6,0/1,0,1,2/2,3,0,4", ("1", "2", "3"), ""),
        (",V1,V2,MT/0,0,1,2/1,3,0,4/2,5,6,0", AREAS, ""),
        ("V1,V2,MT/1,0,1,2/2,3,0,4/3,5,6,0", AREAS, ""),
        (f",0,1,2/{BODY}", AREAS, ""),
        ("V1,V2,MT/0,1,2/3,0,4/5,6,0", AREAS, ""),
        ("node1,node2,node3/0,1,2/3,0,4/5,6,0", ("node1", "node2", "node3"), ""),
        (",pre,post,x/pre,0,1,2/post,3,0,4/x,5,6,0", ("pre", "post", "x"), ""),
        (BODY, AREAS, ""),
        ("V1,2,8l/0,1,2/3,0,4/5,6,0", ("V1", "2", "8l"), "taken for labels"),
        ("V1,0,1,2/2,3,0,4/8l,5,6,0", ("V1", "2", "8l"), "taken for labels"),
        ("0,1,2/0,1,2/3,0,4/5,6,0", None, "taken for labels"),
        (",V1,V2,MT/V1,,1,2/V2,3,-,4/MT,5,6,NA", AREAS, ""),
        (",V1,V2,SUM/V1,0,1,2/V2,3,0,4/SUM,5,6,0", ("V1", "V2", "SUM"), ""),
        (f",V1,V2,MT/{SORTED}/Total,8,7,6", AREAS, "row 'Total'"),
        (f",V1,V2,MT/{SORTED}/SD,2,3,2", AREAS, "row 'SD'"),
        (",V1,V2,MT,Sum/V1,0,1,2,3/V2,3,0,4,7/MT,5,6,0,11/Sum,8,7,6,", AREAS, "column 'Sum'"),
        (",1,2,3,All/1,0,1,2,3/2,3,0,4,7/3,5,6,0,11/All,8,7,6,21", ("1", "2", "3"), "'All'"),
        (f",V1,V2,MT/{SORTED}/From our own tracing", AREAS, "a note"),
        (f"weight (nS),V1,V2,MT/{SORTED}", AREAS, "unit"),
        (f",a,b,c/{BODY}", None, "share no label"),
        (",A,B,A/A,0,1,2/B,3,0,4/A,5,6,0", None, "repeated"),
        ("from\\to,V1,V2,MT/V1,0,3,5/V2,1,0,6/MT,2,4,0", AREAS, "transposed"),
        (",Target,,/,V1,V2,MT/V1,0,3,5/V2,1,0,6/MT,2,4,0", AREAS, "transposed"),
        ("target V1 V2 MT/source/V1 0 3 5/V2 1 0 6/MT 2 4 0", AREAS, "transposed"),
        (f"# rows are targets/{BODY}", AREAS, "direction"),
    ],
)
def test_a_matrix_follows_its_labels(saved, text, names, caution):
    assert_read(saved(text), {}, MATRIX, names, caution)


@pytest.mark.parametrize(
    "text",
    [
        ",V1,V2,MT/V1,0,1,2/V2,,0,4/MT,,,0",
        ",V1,V2,MT/V1,,1,2/V2,,,4/MT,,,",
        ",V1,V2,MT/V1,,,/V2,1,,/MT,2,4,",
        ",V1,V2,MT/V1,0/V2,1,0/MT,2,4,0",
        "V1 V2 MT/V1 0 1 2/V2 0 4/MT 0",
        "V1,0/V2,1,0/MT,2,4,0",
        "0,1,2/,0,4/,,0",
        "0/1,0/2,4,0",
    ],
)
def test_a_triangle_is_mirrored_only_when_asked(saved, text):
    with pytest.raises(jw.InputError, match="one triangle"):
        jw.read_array(saved(text))
    assert dense(jw.read_array(saved(text), undirected=True)) == SYMMETRIC
    one_way = np.asarray(jw.read_array(saved(text), undirected=False))
    assert dense(one_way + one_way.T) == SYMMETRIC


def test_a_triangle_of_zeros_and_the_direction_of_rows(saved):
    path = saved("0,1,2/0,0,4/0,0,0")
    with pytest.warns(UserWarning, match="triangle is all 0") as caught:
        assert type(jw.read_array(path)) is np.ndarray
    assert caught[0].filename == __file__
    assert dense(jw.read_array(path, undirected=True)) == SYMMETRIC
    assert dense(jw.read_array(saved(BODY), rows="senders").T) == MATRIX
    assert dense(jw.read_array(saved(f"source,V1,V2,MT/{BODY}"), rows="receivers")) == MATRIX


def test_a_workbook_with_totals(tmp_path):
    frame = pd.DataFrame(MATRIX, [17, "V2", 46], [17, "V2", 46]).iloc[::-1]
    frame.assign(Total=frame.sum(axis=1)).to_excel(tmp_path / "w.xlsx")
    assert_read(tmp_path / "w.xlsx", {}, MATRIX, ("17", "V2", "46"), "Total")


def test_lists_and_other_shapes(saved):
    assert_read(saved("area,a/V1,1.5/V2,2.5/Mean,2"), {}, [1.5, 2.5], ("V1", "V2"), "Mean")
    assert_read(saved("tau (s)/1/2"), {}, [1, 2], None, "unit")
    assert_read(saved(",0/0,1.5/1,2.5"), {}, [1.5, 2.5], None, "")
    assert_read(saved(",0,1,2/0,1,2,3/1,4,5,6"), {}, [[1, 2, 3], [4, 5, 6]], None, "")
    assert_read(saved("pre,post/0.5,1/1,2/2,3"), {}, [[0.5, 1], [1, 2], [2, 3]], None, "ignored")


LOOP = [[0, 0, 5], [3, 0, 0], [0, 6, 0]]
BOTH = [[0, 3, 5], [3, 0, 6], [5, 6, 0]]
ABC, NUMBERED, NAMED = ("A", "B", "C"), "0,1,3/1,2,6/2,0,5", "B,C,6/C,A,5/A,B,3"
FROM_1 = "source,target,weight/1,2,3/2,3,6/3,1,5"


@pytest.mark.parametrize(
    ("text", "options", "expected", "names", "caution"),
    [
        (f"pre,post,weight/{NUMBERED}", {}, LOOP, None, ""),
        (f"pre_root_id,post_root_id,syn_count/{NUMBERED}", {}, LOOP, None, ""),
        (f"# FromNodeId ToNodeId Weight/{NUMBERED}", {}, LOOP, None, ""),
        (f"Our graph/Source,Target,Weight/{NAMED}", {}, LOOP, ABC, ""),
        (f"source,target,weight (nS)/{NAMED}", {}, LOOP, ABC, "unit"),
        (f"source,target,weight_pA/{NAMED}", {}, LOOP, ABC, "unit"),
        (f"source,target,weight/,,nS/{NAMED}/Total,,14", {}, LOOP, ABC, "Total"),
        ("from,to,weight/A,B,3/b,C,6/C,A,5/B,C,0", {}, LOOP, ABC, "case or spacing"),
        ("from,to,w/V1,V2,3/V2,V10,6/V10,V1,5", {}, LOOP, ("V1", "V2", "V10"), ""),
        ("from,to,weight,delay/0,1,3,1/1,2,6,1/2,0,5,2", {}, LOOP, None, "'delay' is ignored"),
        ("from,to/pre,post/post,pre", {}, [[0, 1], [1, 0]], ("post", "pre"), ""),
        (FROM_1, {"first_node": 1}, LOOP, ("1", "2", "3"), ""),
        (FROM_1, {"named": True}, LOOP, ("1", "2", "3"), ""),
        (FROM_1, {}, np.pad(LOOP, (1, 0)).tolist(), None, "first_node=1"),
        (FROM_1, {"first_node": 0}, np.pad(LOOP, (1, 0)).tolist(), None, ""),
        (f"node1,node2,weight/{NUMBERED}", {"undirected": True}, BOTH, None, ""),
        (f"i,j,weight/{NUMBERED}", {"undirected": False}, LOOP, None, ""),
        (NAMED, {"columns": "source,target,weight"}, LOOP, ABC, ""),
        (f"x,y,z/{NAMED}", {"columns": ["source", "target", "weight"]}, LOOP, ABC, ""),
        ("from,to,d/0,1,7", {"columns": "target,source,-"}, [[0, 1], [0, 0]], None, ""),
        ("from,to/0,0/0,1", {"undirected": True}, [[1, 1], [1, 0]], None, ""),
        ("from,to/0,1/1,0", {"undirected": True}, [[0, 1], [1, 0]], None, "counts once"),
        (
            "pre,post/720575940600000001,720575940600000002",
            {},
            [[0, 0], [1, 0]],
            ("720575940600000001", "720575940600000002"),
            "",
        ),
        (
            "Source,Target,Type,Id,Label,Weight/A,B,Undirected,0,,3/B,C,Directed,1,,6",
            {},
            [[0, 3, 0], [3, 0, 0], [0, 6, 0]],
            ABC,
            "'Id' is ignored",
        ),
    ],
)
def test_a_list_of_links(saved, text, options, expected, names, caution):
    assert_read(saved(text), options, expected, names, caution)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (f",V1,V2,V4/{BODY}", {}, "only the rows have 'MT'"),
        (",A,A,B/B,0,1,2/A,3,0,4/A,5,6,0", {}, "'A' is repeated"),
        (",V1,V2,MT/2,5,6,0/0,0,1,2/1,3,0,4", {}, "out of order"),
        (",V1,V2,MT/V1,0,,2/V2,3,0,4/MT,5,6,0", {}, "line 2, value 2: the cell is empty"),
        (",5,7/5,,3/7,3,", {}, "the cell is empty"),
        ("1,2,3/,4,5/,,6", {"undirected": True}, "has the diagonal"),
        (BODY, {"undirected": True}, "not symmetric"),
        (BODY, {"first_node": 1}, "only to a list of links"),
        (BODY, {"rows": "up"}, "rows must be"),
        (NAMED, {}, "If it lists links"),
        (f"node1,node2,weight/{NUMBERED}", {}, "do not say the links' direction"),
        ("node1,node2/1,2/2,3", {}, "do not say the links' direction"),
        ("Neuron A,Neuron B/x,y/y,z", {}, "do not say the links' direction"),
        ("# Undirected graph/from,to/0,1", {}, "calls the graph undirected"),
        ("from,to,weight/0,1,3/1,0,4", {"undirected": True}, "listed the other way with 4"),
        ("from,to,type/0,1,Directed", {"undirected": True}, "contradicts"),
        ("from,to,type/0,1,Directed/1,2,", {}, "line 3: type '' is neither"),
        ("from,to,length/0,1,3", {}, "no single column is called weight"),
        ("from,to,weight,weight/0,1,3,4", {}, "no single column is called weight"),
        ("from,to,weight,sign/0,1,3,-1", {}, "signs"),
        ("from,to,weight,direction/0,1,3,back", {}, "direction"),
        ("from,to,weight,subject/0,1,3,1/0,1,4,2", {}, "added up"),
        ("from,to,source_population,target_population/0,1,E,I", {}, "populations"),
        ("from,to,from_side/V1,V2,L/V1,MT,R", {}, "taken for one"),
        ("from,to/0,1/1,x", {}, "line 3: 'x' is not a plain number"),
        ("from,to/0,1/1,2.5", {}, "line 3: a node must be a whole number"),
        ("from,to/0,1", {"first_node": 1}, "whole number from 1"),
        ("from,to/A,B/B,", {}, "line 3: a link needs both"),
        ("from,to,weight/A,B,1/B,C,", {}, "line 3, value 3: the cell is empty"),
        ("from,to/0,1,5", {}, "3 values, but 2 columns"),
        ("a b/type/0/B", {}, "no rows of numbers"),
        ("from,to", {}, "no rows"),
        (NAMED, {"columns": "a,b,c"}, "one source and one target"),
    ],
)
def test_what_is_unclear_is_refused(saved, text, options, cause):
    with pytest.raises(jw.InputError, match=cause):
        jw.read_array(saved(text), **options)


def test_random_layouts_give_the_same_graph(saved):
    random = np.random.default_rng(0)
    pool = ["V1", "2", "8l", "46", "MT", "9.46", "area 7", "N", "1", "TEO", "3"]
    for _ in range(150):
        names = list(map(str, random.permutation(pool)[: random.integers(2, 7)]))
        matrix = random.integers(1, 4, (len(names), len(names))).astype(float)
        frame = pd.DataFrame(matrix, names, names).iloc[random.permutation(len(names))]
        if random.random() < 0.3:
            frame["Total"] = frame.sum(axis=1)
        if random.random() < 0.3:
            frame.loc["Sum"] = frame.sum()
        corner, mark = [None, "area", False][random.integers(3)], str(random.choice(list(",;\t")))
        text = frame.to_csv(sep=mark, index_label=corner, float_format="%g")
        value, _ = explained_array(saved(text))
        assert (dense(value), value.names) == (matrix.tolist(), tuple(names)), text


def test_the_missing_value_of_pandas_is_no_node(saved):
    with pytest.raises(jw.InputError, match="line 3: a link needs both its ends"):
        jw.read_array(saved("source,target/V1,V2/V2,<NA>"))
