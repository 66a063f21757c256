"""A large file is read in another way, and must give the same."""

import numpy as np
import pandas as pd
import pytest

import jaxwave as jw
from jaxwave.files import bulk

ROWS = [
    f"{k // 400:02d},{100 * (k % 4)}.0,{10 * (k // 4) + 0.23 * (k % 4):.2f}" for k in range(1200)
]


def text(changes=(), header="channel,position_um,time_ms"):
    return "\n".join([header, *(dict(changes).get(k, row) for k, row in enumerate(ROWS))]) + "\n"


AXION = "".join(f",,{k // 4 / 100 + k % 4 / 5000:.5f},A1_1{k % 4 + 1},0.02\n" for k in range(1200))
READ = {
    "plain": text(),
    "whole numbers": text({800: "2,0.0,1", 1000: "2,1e2,9"})
    .replace(".0,", ",")
    .replace("\n0", "\n"),
    "no last newline": text().strip(),
    "titles and margins": "Run 3\n\n" + "".join(f",{row},\n" for row in text().split()),
    "german": text().replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
    "utf-16": text().replace(",", "\t").encode("utf-16"),
    "code page": text({800: "µ,0,1"}).encode("cp1252"),
    "spaces": text().replace(",", "  "),
    "quotes": "".join('"' + row.replace(",", '",', 1) + "\n" for row in text().split()),
    "two lines": text({800: '"a\nb",0,1'}),
    "comments and blanks": text({700: "# 1,2,3", 701: "", 900: ",,", 950: "02,0"}),
    "joined": text() + text().replace("\n0", "\n1"),
    "missing and never": text({700: "01,0,NaN", 801: "02,100,never", 902: "02,200,inf"}),
    "summary": text({800: "Mean,150,3"}) + "Total,1,2\n",
    "merged cells": text({k: ROWS[k][2:] for k in range(801, 1000)}),
    "all digits": text({k: ROWS[k] + "3456789012345678" for k in range(1200)}),
    "axion": "Investigator,Ada,Time (s),Electrode,Amplitude (mV)\n"
    + AXION
    + "\nWell Information,,,,\nWell,A1,A2,A3,B1,B2\n",
}
REFUSED = {
    "word": text({800: "02,0,late"}),
    "word among labels": text({800: "02,far,1"}),
    "no place": text({800: "02,,1"}),
    "long row": text({800: "02,0,1,4"}),
    "minus infinity": text({800: "02,0,-inf"}),
    "thousands": text({800: "02,0,1x250"}).replace(",", ";").replace(".", ",").replace("x", "."),
    "short row": text({800: "02, ,1"}).replace(",", "  "),
}


def both_ways(content, tmp_path, monkeypatch):
    path = tmp_path / "spikes.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    counts, merged = [], bulk.merged

    def counting(careful, blocks):
        counts.append(sum(len(block.lines) for block in blocks))
        return merged(careful, blocks)

    for name, value in {"_PIECE": 6000, "_SMALL": 600, "_HEAD_LINES": 60}.items():
        monkeypatch.setattr(bulk, name, value)
    monkeypatch.setattr(bulk, "merged", counting)
    results = []
    for size in (2**30, 0):
        monkeypatch.setattr(bulk, "LARGE_BYTES", size)
        try:
            results.append(jw.speeds(path))
        except jw.InputError as error:
            results.append(str(error))
    return results, counts


@pytest.mark.parametrize("content", READ.values(), ids=READ)
def test_the_same_waves_and_notes(content, tmp_path, monkeypatch):
    (careful, quick), counts = both_ways(content, tmp_path, monkeypatch)
    assert len(careful) > 290 and counts[0] == 0 and counts[1] > 900
    pd.testing.assert_frame_equal(quick, careful, check_exact=True)
    assert quick.attrs == careful.attrs


@pytest.mark.parametrize("content", REFUSED.values(), ids=REFUSED)
def test_the_same_refusal(content, tmp_path, monkeypatch):
    (careful, quick), _ = both_ways(content, tmp_path, monkeypatch)
    assert "line 802" in careful and quick == careful


def test_a_file_over_the_threshold(tmp_path):
    k = np.arange(80_000)
    spikes = pd.DataFrame({"node": k % 4, "time_ms": 10 * (k // 4) + k % 4 / 4})
    spikes.to_csv(path := tmp_path / "spikes.csv", index=False)
    assert path.stat().st_size > bulk.LARGE_BYTES
    pd.testing.assert_frame_equal(jw.speeds(path), jw.speeds(spikes))
