"""Signals that coexist on an excitable transmission line."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpy.typing as npt

import jaxwave as jw
from jaxwave.papers.claims import Claim, between, corrected, near, same, unchecked
from jaxwave.papers.study import Paper, Study, edge
from jaxwave.waves.wave import Wave

SHAPE = np.array([4, 2, 1]) / 7
NAMES = ["1-signal", "2-signal", "3-signal", "doublet"]
STYLES = dict(zip(NAMES, ["-", "--", "-.", ":"], strict=True))


def signals(weights: npt.ArrayLike) -> dict[str, Wave]:
    """The stable waves of period 1 and 2. A k-signal is fired by the nearest k links."""
    waves = jw.find_waves(jw.model("transmission-line", weights=weights), max_period=2)
    return {
        f"{min(3, int(wave.speed + 1e-9))}-signal" if wave.period == 1 else "doublet": wave
        for wave in waves
        if wave.period <= 2 and wave.stable
    }


def signals_at(table: Iterable[npt.ArrayLike]) -> list[dict[str, Wave]]:
    """For each row of weights. About half of a search is in XLA, which lets another thread run."""
    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(signals, table))


def coexistence(study: Study) -> Iterator[Claim]:
    """Fig. 1: weights in the ratio 4 : 2 : 1."""
    totals = np.linspace(1.7, 2.5, study.pick(161, 41))
    found = [
        {"W": W} | {name: wave.speed for name, wave in waves.items()}
        for W, waves in zip(totals, signals_at(np.outer(totals, SHAPE)), strict=True)
    ]
    branches, waves = study.table("fig1a", found), signals(2.1 * SHAPE)
    w1, w2, _ = weights = 2.4 * SHAPE
    line = jw.model("transmission-line", weights=weights, start=np.arange(3) / (w1 + 2 * w2))
    run = study.simulate("fig1c", line)

    x, y = np.meshgrid(np.linspace(0.25, 0.9, 500), np.linspace(-0.4, 0.4, 500))
    ages = np.array([x - y, 2 * x, 3 * x - y])
    heard = np.tensordot(2.1 * SHAPE, np.where((ages >= 0) & (ages <= 1), ages, 0), 1)
    # The ramp's cut-off is a jump, and no part of a level curve.
    heard = np.ma.masked_where((np.abs(ages - 1) < 0.006).any(axis=0), heard)
    with study.figure(
        "fig1", "Fig. 1: the waves at W = 2.1, and a 2-signal that is overtaken at 2.4.", 2, 3
    ) as axes:
        (a, b, c), profiles = axes
        for name in NAMES:
            a.plot(branches.W, branches[name], STYLES[name], lw=2, label=name)
        a.set(xlabel="total weight W", ylabel="speed", title="(a)")
        a.legend(loc="center right", bbox_to_anchor=(1, 0.33), ncols=2)
        b.contour(x, y, heard, [1], colors="C0")
        b.contour(x, -y, heard, [1], colors="C1", linestyles="--")
        b.plot(
            [1 / w.speed for w in waves.values()],
            [w.offsets[-1] for w in waves.values()],
            "ko",
            label="waves",
        )
        b.set(xlabel="1 / c", ylabel="s", title="(b) eq. (4) at y = s and at y = -s")
        b.legend()
        c.plot(np.arange(1, 25), np.diff(run.firing_times[:25, 0]), "o-", ms=4)
        c.set(xlabel="node", ylabel="interval since the node before", title="(c) W = 2.4")
        xi = np.linspace(-2.6, 0, 2000)
        for ax, letter, names in zip(
            profiles, "def", [NAMES[:2], NAMES[2:3], NAMES[3:]], strict=True
        ):
            curves = {
                name + f", node {k}" * (name == "doublet"): row
                for name in names
                for k, row in enumerate(np.atleast_2d(waves[name].profile(xi)["s"]))
            }
            study.table(f"fig1{letter}", {"xi": xi, **curves})
            for (label, values), style in zip(curves.items(), ["-", "--"], strict=False):
                ax.plot(xi, values, style, label=label)
            ax.set(xlabel="time since firing", ylabel="input", title=f"({letter})")
            ax.legend()

    yield same("Stable waves that coexist at W = 2.1", 4, len(waves))
    yield near(
        "Speeds of the simple ones, by eq. (8)",
        np.cumsum(np.arange(1, 4) * 2.1 * SHAPE),
        [waves[k].speed for k in NAMES[:3]],
        rtol=1e-9,
    )

    def end(name: str) -> float:
        return edge(lambda W: name in signals(W * SHAPE), 2.1, 2.5)

    for name, printed in [("2-signal", 2.2), ("1-signal", 2.35)]:
        yield near(f"The {name} ends at about W", printed, end(name), rtol=0.03)
    yield near(
        "At W = 2.4 the 2-signal turns into the 3-signal",
        11 * 2.4 / 7,
        jw.measure(line).speed,
        rtol=1e-6,
    )


def doublets(study: Study) -> Iterator[Claim]:
    """Fig. 2, and the closed forms of doublets."""
    box = {"w1": (0, 2), "w2": (0, 2.5), "w3": (0, 1)}
    sample = jw.sobol(box, study.pick(4096, 1024))
    waves = [each.get("doublet") for each in signals_at(sample.to_numpy())]
    found = sample[[wave is not None for wave in waves]]
    found = study.table(
        "fig2",
        found.assign(x=[1 / w.speed for w in waves if w], s=[w.offsets[1] for w in waves if w]),
    )
    corners = np.array([(1 / 3, 0), (1 / 2, 1 / 2), (1 / 4, 3 / 4), (1 / 6, 1 / 2), (1 / 3, 0)])
    kinds = {"A: w1 < w3": found[found.w1 < found.w3], "B: w1 > w3": found[found.w1 > found.w3]}
    with study.figure(
        "fig2", "Fig. 2: the doublets of a sample of weights, and the region that holds them."
    ) as ax:
        ax.plot(*corners.T, "k", lw=1)
        ax.plot([1 / 4, 1 / 2], [1 / 4, 1 / 2], "k:", label="s = x")
        for (label, part), marker in zip(kinds.items(), "o^", strict=True):
            ax.plot(part.x, part.s, marker, ms=3, label=label)
        ax.set(xlabel="x = 1 / c", ylabel="s")
        ax.legend()
    A, B = kinds.values()
    yield same(
        "s = x divides A from B",
        True,
        bool((A.s > A.x).all() and (B.s < B.x).all()),
        f"Of {len(found)} doublets.",
    )
    lowest, highest = found.w1 + 2 * found.w2, found.w1 + 2 * found.w2 + 3 * found.w3
    yield same(
        "Their speeds lie between c_2 and c_3",
        True,
        bool((1 / found.x).between(lowest, highest).all()),
    )

    w1, w2, w3, x, s = A.iloc[0]
    d = 2 * (w1 * w2 + w2 * w3 + 2 * w1 * w3)
    yield corrected(
        "Eq. (9), the speed of one such doublet",
        (w1 + w3) / d,
        d / (w1 + w3),
        1 / x,
        rtol=1e-9,
        remark="The formula is for 1 / c.",
    )
    w1, w2, w3, x, s = B.iloc[0]
    d = 2 * ((w1 + w2) * (w1 + w3) + w1 * (w2 + w3))
    yield corrected(
        "Eq. (10), c and s of another",
        [3 * w3 / d, (2 * w1 + w3) / d],
        [d / (2 * w1 + w3), 3 * w3 / d],
        [1 / x, s],
        rtol=1e-9,
        remark="The two are swapped, and the second is for 1 / c.",
    )
    yield corrected(
        "Appendix A, the 2-signal at W = 2.1",
        1.2 + 0.6,
        1.2 + 2 * 0.6,
        signals(2.1 * SHAPE)["2-signal"].speed,
        rtol=1e-9,
        remark="c is w1 + 2 w2.",
    )
    yield same(
        "The printed condition w1 + w2 > 2 w3 admits a 2-signal at W = 2.4",
        True,
        "2-signal" in signals(2.4 * SHAPE),
        "Link 3 fires the node earlier, as in Fig. 1c.",
    )
    neutral = jw.find_waves(
        jw.model("transmission-line", weights=[0.2, 1.2, 0.2], start=[0, 2, 5 / 6])
    )
    yield between(
        "The largest multiplier at weights 0.2, 1.2, 0.2",
        "composite waves are always stable",
        max(w.multiplier for w in neutral),
        high=1 - 1e-6,
        remark="Odd and even nodes decouple, and s is free.",
    )
    triplet = jw.measure(
        jw.model("transmission-line", weights=[0.1, 0.3, 1.1], start=[0, 0.8, 1.5])
    )
    yield between(
        "The period at weights 0.1, 0.3, 1.1",
        "triplets need a longer range",
        triplet.period,
        high=3,
    )
    yield unchecked(
        "Appendix B's first polynomial, and the wave coordinate",
        "Their misprints are matters of derivation.",
    )


def pairs(study: Study) -> Iterator[Claim]:
    """Fig. 3: w1 = w3, where pairs fire together."""
    count = study.pick(60, 20)
    w1, w2 = (np.arange(count) + 0.5) / count, 1.6 * (np.arange(count) + 0.31) / count
    weights = [[a, b, a] for b in w2 for a in w1]
    rows = [
        {"w1": a, "w2": b} | dict.fromkeys(NAMES, False) | dict.fromkeys(waves, True)
        for (a, b, _), waves in zip(weights, signals_at(weights), strict=True)
    ]
    plane = study.table("fig3", rows)
    with study.figure("fig3", "Fig. 3: where each wave exists (blue) when w1 = w3.", 1, 3) as axes:
        for ax, name in zip(axes, NAMES[1:], strict=True):
            ax.pcolormesh(
                w1, w2, plane[name].to_numpy().reshape(count, count), cmap="Blues", vmin=0, vmax=1.3
            )
            ax.set(
                xlabel="w1 = w3",
                ylabel="w2",
                title="synchronous pair" if name == "doublet" else name,
            )

    def onset(name: str, inside: float) -> float:
        return edge(lambda w: name in signals([w, 0.8, w]), inside, 0.1)

    onsets = [onset("doublet", 0.3), onset("3-signal", 0.5), onset("2-signal", 0.5)]
    yield near(
        "At w2 = 0.8, w1 where the pair, the 3-signal and the 2-signal appear",
        [0.2, 0.35, 0.4],
        onsets,
        atol=1e-5,
    )
    yield corrected(
        "The caption's edge of the 3-signal, 2 (w1 + w2) = 3",
        3 / 2 - 0.8,
        (3 - 2 * 0.8) / 4,
        onsets[1],
        rtol=1e-5,
        remark="The edge is 4 w1 + 2 w2 = 3.",
    )
    yield same("Any 1-signal", False, bool(plane["1-signal"].any()))
    yield same(
        "A 2-signal always has a pair beside it", True, bool(plane.doublet[plane["2-signal"]].all())
    )


PAPER = Paper(
    ("transmission-line",),
    "Tonnelier (2024), *Exact solutions for signal propagation along an excitable transmission "
    "line*.",
    ["The ranges of all figures, and which profile is in which panel of Fig. 1."],
    [coexistence, doublets, pairs],
)
