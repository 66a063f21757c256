"""Cell files as sheets."""

import json
import pickle

import numpy as np
import pytest
from cell_files import SQUID, loaded
from support import OUTSIDE, ROOT, assert_same, sweep

import jaxwave as jw
from jaxwave.media.paths import resolve
from jaxwave.sweeps.hosts.cluster import local_cluster

pytest.importorskip("myokit")

CELLS = OUTSIDE / "cell-models"
CABLES = json.loads((ROOT / "tests" / "reference" / "ionic-cables.json").read_text())


def test_a_cell_file_makes_a_sheet(tmp_path):
    mask, across = np.indices((2, 20))[1] >= 5, np.full((2, 20), 0.05)
    sheet = loaded(tmp_path, SQUID, "sheet", rows=2, columns=20, mask=mask)
    assert sheet.default_solver() == "split"
    assert sheet.signals()[0].nodes.array.tolist() == [5, 6, 25, 26]
    assert resolve(sheet, "na.g.1.7")[:2] == (("na_g",), (1, 7))
    fibres = pickle.loads(pickle.dumps(sheet.replace(D_across=across, angle=0.3)))
    assert fibres.coupling().corners and not sheet.coupling().corners
    assert list(fibres.node_parameters()) == ["D_across"]
    with pytest.raises(jw.InputError, match="give D_across too"):
        sheet.replace(angle=0.3)
    with pytest.raises(jw.InputError, match="no fibres without D_across"):
        resolve(sheet, "angle")
    with pytest.raises(jw.InputError, match="D_across must be one number, or a map of 2 rows"):
        sheet.replace(D_across=across.T)


@pytest.mark.slow
@pytest.mark.skipif(not CELLS.exists(), reason="needs the published cell files")
@pytest.mark.parametrize("case", CABLES, ids=lambda case: case["file"])
def test_a_plane_wave_conducts_as_on_a_cable_in_myokit(case):
    values, pulses = case["params"] | case["changed"], dict(case["pulses"])
    columns = values.pop("nodes")
    depth = len(pulses.pop("nodes")) * values["length"] / columns
    values["stimulus"] = jw.At(jw.PulseTrain(**pulses), edge="left", depth=depth)
    if case is CABLES[0]:
        # Across fibres, the diffusion along them plays no part.
        values |= {"D": 0.3, "D_across": np.full((2, columns), values["D"]), "angle": np.pi / 2}
    sheet = jw.model(
        f"{CELLS / case['file']}:sheet", amplitude=0, rows=2, columns=columns, **values
    )
    times = np.asarray(jw.simulate(sheet).firing_times).reshape(2, columns, -1)[:, case["probes"]]
    expected = np.array([case["firing_times"]] * 2)
    np.testing.assert_allclose(times[..., : expected.shape[2]], expected, atol=case["atol"], rtol=0)
    assert np.isnan(times[..., expected.shape[2] :]).all()


@pytest.mark.slow
def test_its_own_pulse_starts_a_wave_here_and_on_a_cluster(tmp_path):
    sheet = loaded(tmp_path, SQUID, "sheet", rows=2, columns=80, length=4, duration=8)
    extra = jw.At(jw.Constant(amplitude=0), edge="right", depth=0.1)
    sheet, over = sheet.replace(mask=np.ones((1, 40)), stimulus=extra), {"amplitude": [0, 50]}
    here = sweep(sheet, over)
    assert here.propagates.values.tolist() == [False, True]
    with local_cluster(1) as client:
        assert_same(sweep(sheet, over, client=client), here)
