"""`jaxwave bench`: it times only right answers, and compares only what is comparable."""

import dataclasses
import json
import os
import types
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from support import ROOT, reference_cases
from test_cli import shell  # noqa: F401

from jaxwave.bench import places, timing
from jaxwave.bench.report import Machine, Report, Result, read
from jaxwave.bench.workloads import WORKLOADS
from jaxwave.engine.opencl import devices as opencl
from jaxwave.sweeps.hosts.devices import Hardware
from jaxwave.sweeps.jobs.checking import WrongDeviceError

pytestmark = pytest.mark.usefixtures("shell")


@pytest.fixture
def bench(request):
    return lambda line: request.getfixturevalue("shell")(f"bench {line}")


@pytest.fixture
def no_opencl(monkeypatch):
    monkeypatch.setattr(opencl, "obstacle", lambda: "install a driver")


@pytest.fixture
def small_event(monkeypatch, no_opencl):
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
    native, double, single = report.results
    assert [(r.backend, r.precision, r.outcome) for r in report.results] == [
        ("native", "double", "refused"),
        ("xla", "double", "ok"),
        ("xla", "single", "ok"),
    ]
    assert "event map" in native.reason
    assert report.missing == {"opencl": "OpenCL cannot run: install a driver."}
    assert double.error < 1e-12 < single.error < 1e-4
    assert double.runs == 4 * 8 * report.machine.count
    assert (report.machine.peak_of, report.machine.versions["jax"]) == ("process", jax.__version__)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_one_wrong_member_gives_no_time(bench, small_event):
    right = WORKLOADS["event"].cases

    def last_is_off(count):
        points, answers = right(count)
        return points, np.append(answers[:-1], 1.001 * answers[-1])

    small_event(cases=last_is_off)
    done = bench("--quick --only event --device cpu --backend xla --out a.json")
    assert done.code == 1
    assert "wrong. 1 of " in done.out
    assert "wrong answers in event" in done.err
    assert {(r.outcome, r.run_seconds) for r in read(Path("a.json")).results} == {("wrong", None)}


def test_a_refused_precision_is_shown_with_its_reason(bench, small_event, monkeypatch):
    monkeypatch.setattr(timing, "PRECISIONS", ["single"])
    small_event(model=WORKLOADS["event"].model.replace(nodes=300))
    done = bench("--quick --only event")
    assert done.code == 0
    assert "event, xla: refused. Single precision is too coarse" in done.out
    assert "opencl was not timed. OpenCL cannot run: install a driver." in done.out


@pytest.fixture
def gpu_owner(monkeypatch):
    """A machine on which only OpenCL has a GPU, and sweeps that give the known answers."""
    card = opencl.Device(0, "Card", "gpu", "Driver 1", False, 8, 256, 2**16, 2**32, 2**30, True)
    monkeypatch.setattr(opencl, "obstacle", lambda: None)
    monkeypatch.setattr(opencl, "listed", lambda: [card])
    if Hardware.here(None).platform != "cpu":
        pytest.skip("JAX has an accelerator")
    clock, errors = [0.0], {"native": 0, "xla": 0, "opencl": 0}
    monkeypatch.setattr(timing, "time", types.SimpleNamespace(perf_counter=lambda: clock[0]))

    def sweep(model, points, backend, device, precision, **_):
        if backend == "opencl":
            opencl.chosen(device, precision == "double")
        runs = len(points["J"])
        clock[0] += runs / {"native": 500, "xla": 100, "opencl": 9000}[backend]
        speeds = WORKLOADS["lattice"].cases(runs)[1] * (1 + errors[backend])
        return xr.Dataset({"speed": ("point", speeds), "status": ("point", np.zeros(runs, int))})

    monkeypatch.setattr(timing, "sweep", sweep)
    return errors


def test_one_command_names_the_fastest_backend(bench, gpu_owner):
    done = bench("--only lattice --out a.json --plot a.svg")
    assert done.code == 0
    assert [line.split() for line in done.out.splitlines()[-2:]] == [
        ["lattice", "double", "500", "100", "-", "native"],
        ["lattice", "single", "-", "100", "9,000", "opencl"],
    ]
    assert "lattice, opencl, double: refused. Card has no 64-bit floats" in done.out
    assert read(Path("a.json")).other_devices() == {"opencl": "Card"}
    assert "opencl on Card" in Path("a.svg").read_text()


def test_the_quick_form_has_opencl_in_doubles_only_if_it_is_named(bench, gpu_owner):
    for option, expected in (("", {"single"}), ("--backend opencl", {"single", "double"})):
        results = bench(f"--quick --only lattice --json {option}").json()["results"]
        assert {r["precision"] for r in results if r["backend"] == "opencl"} == expected


@pytest.mark.parametrize("backend", ["native", "xla", "opencl"])
def test_a_backend_with_wrong_answers_is_never_the_fastest(bench, gpu_owner, backend):
    gpu_owner[backend] = 2e-4
    done = bench("--quick --only lattice --out a.json")
    assert done.code == 1
    assert {r.backend for r in read(Path("a.json")).results if r.outcome == "wrong"} == {backend}
    assert backend not in done.out.partition("best batch size")[2]


def test_a_kernel_that_fails_its_check_against_xla_is_wrong(bench, gpu_owner, monkeypatch):
    def sweep(*_, **__):
        raise WrongDeviceError("Card does not compute what XLA does.")

    monkeypatch.setattr(timing, "sweep", sweep)
    done = bench("--quick --only lattice --backend opencl")
    assert done.code == 1
    assert "lattice, opencl: wrong. Card does not compute" in done.out


@pytest.mark.parametrize(
    ("backends", "device", "expected"),
    [
        (None, None, {"native": "cpu", "xla": "cpu", "opencl": None}),
        (None, "cpu", {"native": "cpu", "xla": "cpu"}),
        (None, "gpu", {"opencl": "gpu"}),
        (None, "opencl:0", {"native": "cpu", "xla": "cpu", "opencl": "opencl:0"}),
        (["opencl"], None, {"opencl": None}),
    ],
)
def test_a_device_leaves_the_backends_that_have_it(gpu_owner, backends, device, expected):
    found = places.survey(backends, device)
    assert {place.backend: place.device for place in found.places} == expected
    assert {*found.missing, *expected} == {*(backends or ["native", "xla", "opencl"])}


def test_the_native_path_is_timed_beside_xla_on_a_gpu(bench, gpu_owner, monkeypatch):
    cpu, describe = Hardware.here("cpu"), places.describe
    gpu = dataclasses.replace(describe(cpu), platform="gpu", device="Card", peak_of="device")
    card = cpu._replace(platform="gpu")
    monkeypatch.setattr(Hardware, "here", lambda wanted: cpu if wanted == "cpu" else card)
    monkeypatch.setattr(places, "describe", lambda found: gpu if found is card else describe(found))
    monkeypatch.setattr(timing, "peak_bytes", lambda machine: 1000)
    results = bench("--quick --only lattice --json").json()["results"]
    assert {(r["backend"], r["device"], r["peak_bytes"]) for r in results} == {
        ("native", describe(cpu).device, None),
        ("xla", None, 1000),
        ("opencl", "Card", None),
    }


def test_a_released_report_opens_and_compares(bench):
    old = ROOT / "tests" / "reference" / "bench-released.json"
    saved("b.json", [timed("opencl", 8, 1e-6, "event")])
    rows = bench(f"--compare {old} b.json --json --plot both.png").json()["rows"]
    (fastest,) = (row for row in rows if row["backend"] == "fastest")
    assert (fastest["a"]["backend"], fastest["b"]["backend"]) == ("xla", "opencl")
    assert fastest["b_over_a"] == pytest.approx(8e6 / fastest["a"]["runs_per_second"])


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
        (lambda text: text.replace('"0.10.2"', "[]"), "machine.versions.jax cannot be []"),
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
        ("--backend opncl", "Did you mean 'opencl'"),
        ("--backend xla,opencl", "install a driver"),
        ("--device opencl:0", "install a driver"),
        ("--backend native --device gpu", "only on a CPU"),
        ("--compare a.json a.json --backend xla", "--compare runs nothing"),
        ("--out a.json", "--force"),
        ("--out a.csv", "must end in .json"),
        ("--compare a.json a.json --quick", "--compare runs nothing"),
        ("--compare a.json b.json", "There is no file b.json"),
    ],
)
def test_bad_options_are_refused_before_any_work(bench, no_opencl, line, message):
    saved("a.json", [timed("xla", 8, 0.5)])
    done = bench(line)
    assert done.code == 2
    assert message in done.err


@pytest.mark.slow
def test_the_quick_form_gets_every_answer_right(bench):
    assert bench("--quick --device cpu --out a.json").code == 0
    report = read(Path("a.json"))
    backends = {"native", "xla", "opencl"} - set(report.missing)
    expected = {(name, backend, "ok") for name in WORKLOADS for backend in backends}
    expected -= {("event", backend, "ok") for backend in backends - {"xla"}}
    expected |= {("event", backend, "refused") for backend in backends - {"xla"}}
    assert {(r.workload, r.backend, r.outcome) for r in report.results} == expected
