"""`jaxwave reproduce`: verdicts, resuming and the report."""

import ast
import json
import re

import numpy as np
import pytest
from support import ROOT

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.papers import claims, reproduction
from jaxwave.papers.study import Paper

YES, NO, MISPRINT = claims.REPRODUCED, claims.NOT_REPRODUCED, claims.MISPRINT


@pytest.mark.parametrize(
    ("claim", "verdict"),
    [
        (claims.near("", 2.0, 2.01, rtol=0.01), YES),
        (claims.near("", [2.0, 1.0], [2.0, 1.1], rtol=0.01), NO),
        (claims.near("", 2.0, np.nan, atol=1), NO),
        (claims.between("", "", [0.9, 0.95], low=0.8), YES),
        (claims.between("", "", [0.9, np.nan], low=0.8), NO),
        (claims.between("", "", [], low=0.8), NO),
        (claims.same("", True, np.False_), NO),
        (claims.corrected("", -1, 1, 1.0, rtol=0.01, remark=""), MISPRINT),
        (claims.corrected("", -1, 1, -1.0, rtol=0.01, remark=""), YES),
        (claims.corrected("", -1, 1, 3.0, rtol=0.01, remark=""), NO),
        (claims.mended([claims.same("", 1, 0), claims.same("", 1, 1)], ""), MISPRINT),
        (claims.mended([claims.same("", 1, 0), claims.same("", 1, 0)], ""), NO),
    ],
)
def test_a_verdict_follows_from_the_two_values(claim, verdict):
    assert claim.verdict == verdict


def reproduce(capsys, *words):
    with pytest.raises(SystemExit) as exit:
        main(["reproduce", *map(str, words), "--json"])
    printed = capsys.readouterr()
    return json.loads(printed.out)["claims"] if exit.value.code == 0 else printed.err


def assert_links_lead_somewhere(folder):
    links = re.findall(r"\]\(([^)]+)\)", (folder / "report.md").read_text())
    assert any(link.endswith(".png") for link in links)
    assert all((folder / link).stat().st_size for link in links)


def test_an_interrupted_run_resumes_and_a_full_one_replaces_a_quick_one(
    tmp_path, monkeypatch, capsys
):
    calls = []

    def first(study):
        """Fig. 1."""
        calls.append("first")
        grid = study.sweep(
            "one", jw.TransmissionLine(), {"weights.0": study.pick([1.2, 1.3], [1.2])}
        )
        with study.figure("one", "A caption.") as ax:
            ax.plot(grid.speed)
        yield claims.near("Speed", 2.8, grid.speed[0], rtol=1e-9)

    def second(study):
        """Fig. 2."""
        calls.append("second")
        if len(calls) == 2:
            raise OSError("stopped")
        yield claims.unchecked("The rest", "No values.")

    monkeypatch.setattr(
        reproduction, "PAPERS", {"toy": Paper(("toy",), "Toy.", ["a"], [first, second])}
    )
    assert "stopped" in reproduce(capsys, "--quick", "--out", tmp_path)
    assert "1 of 2 sections not run" in (tmp_path / "report.md").read_text()
    found = reproduce(capsys, "--quick", "--out", tmp_path)
    assert calls == ["first", "second", "second"]
    assert [claim["verdict"] for claim in found] == ["reproduced", "not checked"]
    assert "coarse grids" in (tmp_path / "report.md").read_text()

    reproduce(capsys, "toy", "--out", tmp_path)
    assert "coarse" not in (tmp_path / "report.md").read_text()
    assert len((tmp_path / "toy" / "data" / "one.csv").read_text().splitlines()) == 3
    assert_links_lead_somewhere(tmp_path)


def test_other_peoples_files_and_unknown_papers_are_refused(tmp_path, capsys):
    (tmp_path / "report.md").write_text("mine")
    assert "not from a reproduction" in reproduce(capsys, "--out", tmp_path)
    assert "Did you mean 'fhn-ring'" in reproduce(capsys, "fhn-rng", "--out", tmp_path / "new")
    assert [path.name for path in tmp_path.iterdir()] == ["report.md"]


def test_a_papers_file_uses_only_the_public_interface():
    for name in reproduction.PAPERS:
        tree = ast.parse((ROOT / "jaxwave" / "papers" / f"{name.replace('-', '_')}.py").read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxwave"):
                only_types = {alias.name for alias in node.names} <= {"Model", "State", "Wave"}
                assert only_types or node.module.startswith("jaxwave.papers."), name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "verdicts"),
    [
        (
            "fhn-chain",
            {"C_max at omega = 0.7": "reproduced", "Spikes arrive at D = 0.09": "not reproduced"},
        ),
        ("fhn-ring", {"k in T ~ J^-k": "misprint", "k in gap ~ eps^k": "reproduced"}),
        (
            "pwl-adex",
            {"Fig. 2b: speed and width": "reproduced", "Fig. 4a: speed": "not reproduced"},
        ),
        ("transmission-line", {"Stable waves that coexist at W = 2.1": "reproduced"}),
        ("ei-chain", {"Eq. (14), the time along five unequal links": "misprint"}),
    ],
)
def test_a_quick_reproduction(name, verdicts, tmp_path, capsys):
    found = reproduce(capsys, name, "--quick", "--out", tmp_path)
    assert {c["text"]: c["verdict"] for c in found if c["text"] in verdicts} == verdicts
    assert_links_lead_somewhere(tmp_path)
