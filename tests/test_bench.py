"""`jaxwave bench`: it times only right answers, and compares only what is comparable."""

import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from support import reference_cases
from test_cli import shell  # noqa: F401

from jaxwave.bench import timing
from jaxwave.bench.report import Machine, Report, Result, read
from jaxwave.bench.workloads import WORKLOADS

pytestmark = pytest.mark.usefixtures("shell")


@pytest.fixture
def bench(request):
    return lambda line: request.getfixturevalue("shell")(f"bench {line}")


@pytest.fixture
def small_event(monkeypatch):
    """Puts a changed event workload, at one small batch size, in place of the real one."""
    monkeypatch.setattr(timing, "QUICK", timing.Form(sizes=1, rounds=1))
    small = WORKLOADS["event"]._replace(smallest_batch=4)
    return lambda **changes: monkeypatch.setitem(WORKLOADS, "event", small._replace(**changes))


def timed(backend, batch, seconds, workload="lattice"):
    return Result(
        workload, backend, "double", batch, batch, "ok", None, 1e-6, 2.0, seconds, batch / seconds
    )


def saved(name, results, version=1):
    machine = Machine("cpu", name, 2, "some processor", "Linux", "process", {"jax": "0.10.2"})
    Report(version, True, machine, results).write(Path(name))
    return Path(name)


def test_right_answers_are_timed_saved_and_drawn(bench, small_event):
    small_event()
    done = bench("--quick --only event --device cpu --json --out a.json --plot a.png")
    assert done.code == 0
    report = read(Path("a.json"))
    assert report.document() == done.json()
    assert [(r.precision, r.outcome) for r in report.results] == [
        ("double", "ok"),
        ("single", "ok"),
    ]
    assert report.results[0].error < 1e-12 < report.results[1].error < 1e-4
    assert report.results[0].runs == 4 * 8 * report.machine.count
    assert (report.machine.peak_of, report.machine.versions["jax"]) == ("process", jax.__version__)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_one_wrong_member_gives_no_time(bench, small_event):
    right = WORKLOADS["event"].cases

    def last_is_off(count):
        points, answers = right(count)
        return points, np.append(answers[:-1], 1.001 * answers[-1])

    small_event(cases=last_is_off)
    done = bench("--quick --only event --device cpu --out a.json")
    assert done.code == 1
    assert "wrong. 1 of " in done.out
    assert "wrong answers in event" in done.err
    assert {(r.outcome, r.run_seconds) for r in read(Path("a.json")).results} == {("wrong", None)}


def test_a_refused_precision_is_shown_with_its_reason(bench, small_event, monkeypatch):
    monkeypatch.setattr(timing, "PRECISIONS", ["single"])
    small_event(model=WORKLOADS["event"].model.replace(nodes=300))
    done = bench("--quick --only event")
    assert done.code == 0
    assert "event, xla, single: refused. Single precision is too coarse" in done.out


def test_both_caches_are_off_while_it_runs_and_come_back(small_event):
    def caches():
        return jax.config.jax_enable_compilation_cache, os.environ["XDG_CACHE_HOME"]

    small_event()
    before, during = caches(), []
    timing.run(["event"], "cpu", True, lambda _: during.append(caches()))
    assert during[0][0] is False
    assert during[0][1] != before[1]
    assert caches() == before


@pytest.mark.parametrize(
    ("seconds", "last"),
    [
        (lambda batch: batch / 100, 64),
        (lambda batch: max(2, batch / 100), 1024),
        (lambda batch: 30, 4),
        (lambda batch: 0.01, 4096),
    ],
    ids=["full", "idle at first", "too slow", "out of sizes"],
)
def test_batches_rise_until_the_device_is_full(seconds, last):
    sizes = iter([4, 16, 64, 256, 1024, 4096])
    results = timing._rising(lambda n, _: timed("xla", n, seconds(n)), sizes, timing.FULL)
    assert list(results)[-1].batch == last


@pytest.mark.parametrize(("name", "file"), [("lattice", "fhn-ring"), ("delay", "fhn-delay")])
def test_the_known_answers_are_the_reference_cases(name, file):
    workload = WORKLOADS[name]
    points, answers = workload.cases(2)
    cases = {case["expect"].get(workload.checked): case for case in reference_cases(file, "run")}
    for k, answer in enumerate(answers):
        model = workload.model.replace(**{key: column[k] for key, column in points.items()})
        theirs = {key: v for key, v in cases[answer]["params"].items() if key != "duration"}
        assert {key: getattr(model, key) for key in theirs} == theirs


def test_compare_takes_each_machines_best_batch_and_backend(bench):
    saved("a.json", [timed("native", 8, 0.1), timed("xla", 8, 1), timed("xla", 32, 2)])
    wrong = Result("cable", "xla", "double", 32, 32, "wrong", "1 of 32 runs are wrong.")
    path = saved("b.json", [timed("xla", 800, 2), timed("xla", 8, 1, "cable"), wrong])
    # As PowerShell redirects it.
    path.write_text(path.read_text(), "utf-16")
    rows = bench("--compare a.json b.json --json").json()["rows"]
    ratios = [(row["backend"], row["b_over_a"]) for row in rows]
    assert ratios == [("native", None), ("xla", 25), ("fastest", 5), ("xla", None)]
    done = bench("--compare a.json b.json --plot both.svg")
    assert done.code == 0
    assert done.out.splitlines()[-1].split() == ["cable", "xla", "double", *"---", "wrong", *"---"]
    assert "B: b.json, 2 cores" in Path("both.svg").read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "b.json is damaged, or is not JSON"),
        (lambda text: "[1, 2]", "b.json is not a result of"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "b.json version 2"),
        (lambda text: text.replace('"batch": 8,', ""), "results.0.batch is missing"),
        (lambda text: text.replace("2.0", "NaN"), "compile_seconds cannot be NaN"),
        (lambda text: text.replace('"count": 2', '"count": "2"'), 'machine.count cannot be "2"'),
        (lambda text: text.replace('"ok"', '"wrong"'), "has a time, though"),
        (lambda text: text.replace("16.0", "160.0"), "is not runs / run_seconds"),
        (lambda text: text.replace("lattice", "cable"), "no workload in common"),
        (lambda text: text.replace("lattice", "Lattice"), "Unknown workload 'Lattice' of b.json"),
        (lambda text: json.dumps(json.loads(text) | {"results": []}), "has no results"),
    ],
)
def test_compare_names_what_is_wrong_with_a_file(bench, change, message):
    Path("b.json").write_text(change(saved("a.json", [timed("xla", 8, 0.5)]).read_text()))
    done = bench("--compare a.json b.json")
    assert (done.code, done.out) == (2, "")
    assert message in done.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--only latice", "Did you mean 'lattice'"),
        ("--device quantum", "Unknown device"),
        ("--out a.json", "--force"),
        ("--out a.csv", "must end in .json"),
        ("--compare a.json a.json --quick", "--compare runs nothing"),
        ("--compare a.json b.json", "There is no file b.json"),
    ],
)
def test_bad_options_are_refused_before_any_work(bench, line, message):
    saved("a.json", [timed("xla", 8, 0.5)])
    done = bench(line)
    assert done.code == 2
    assert message in done.err


@pytest.mark.slow
def test_the_quick_form_gets_every_answer_right(bench):
    assert bench("--quick --device cpu --out a.json").code == 0
    results = read(Path("a.json")).results
    assert {(r.workload, r.outcome) for r in results} == {(name, "ok") for name in WORKLOADS}
    assert len({r.series for r in results}) == 13
