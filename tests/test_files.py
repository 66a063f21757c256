"""Reading a matrix however it was saved, and writing without loss."""

import numpy as np
import pytest

import jaxwave as jw
from jaxwave.files.arrays import read_array
from jaxwave.files.writing import replacing

MATRIX = [[0, 1.5, 0], [0.25, 0, 2], [3, 0, 0]]
PLAIN = "0,1.5,0\n0.25,0,2\n3,0,0\n"
SAVED = {
    "plain": PLAIN.encode(),
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "tabs": PLAIN.replace(",", "\t").encode(),
    "spaces": PLAIN.replace(",", "   ").encode(),
    "padded": PLAIN.replace(",", " , ").encode(),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ",").encode(),
    "comments": f"# weights\n\n{PLAIN},,\n".encode(),
    "title": f"Poids synaptiques mesurés\n{PLAIN}".encode("cp1252"),
    "labels": b",V1,V2,V4\nV1,0,1.5,0\nV2,0.25,0,2\nV4,3,0,0\n",
    "pandas": b",0,1,2\n0,0,1.5,0\n1,0.25,0,2\n2,3,0,0\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_the_same_matrix_comes_from_every_form(tmp_path, form):
    (tmp_path / "w.csv").write_bytes(SAVED[form])
    np.testing.assert_array_equal(read_array(tmp_path / "w.csv"), MATRIX)


def test_npy_and_lists_and_links(tmp_path):
    np.save(tmp_path / "w.npy", MATRIX)
    np.testing.assert_array_equal(read_array(tmp_path / "w.npy"), MATRIX)
    (tmp_path / "a.txt").write_text("a\n1.1\n1.2\n")
    np.testing.assert_array_equal(read_array(tmp_path / "a.txt"), [1.1, 1.2])
    (tmp_path / "links.csv").write_text("Weight,Target,Source\n0.5,1,0\n2,2,1\n1,0,2\n")
    senders, receivers, weights = read_array(tmp_path / "links.csv").links()
    assert (list(senders), list(receivers), list(weights)) == ([0, 1, 2], [1, 2, 0], [0.5, 2, 1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows of numbers"),
        ("0,1\n1,x\n", "line 2, value 2: 'x' is not"),
        ("0,nan\n1,0\n", "line 1, value 2: 'nan' is not"),
        ("0,,1\n1,0,1\n1,1,0\n", "line 1, value 2: the cell is empty"),
        ("#DIV/0!,1\n1,0\n", "line 1, value 1"),
        ("0,1\n1,0,2\n", "line 2: 3 values"),
        ("0;1.234\n2.500;0\n", "may group thousands"),
        ("PK\x03\x04\0\0", "not a text file"),
    ],
)
def test_a_bad_file_is_refused_with_the_place(tmp_path, text, cause):
    (tmp_path / "w.csv").write_text(text)
    with pytest.raises(jw.InputError, match=cause):
        read_array(tmp_path / "w.csv")


def write(path, force, meanwhile):
    with replacing(path, force) as scratch:
        scratch.write_text("new")
        meanwhile()


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(ZeroDivisionError):
        write(path, True, lambda: 1 / 0)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_file_that_appears_during_the_run_is_kept_beside_the_result(tmp_path):
    path = tmp_path / "out.csv"
    with pytest.raises(jw.InputError, match="appeared during the run"):
        write(path, False, lambda: path.write_text("old"))
    assert path.read_text() == "old"
    assert sorted(file.read_text() for file in tmp_path.iterdir()) == ["new", "old"]
