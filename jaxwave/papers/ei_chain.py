"""Fronts and pulses on a chain of excitatory and inhibitory populations."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

import jaxwave as jw
from jaxwave.media.model import Model
from jaxwave.papers.claims import Claim, corrected, near, same, unchecked
from jaxwave.papers.study import Paper, Study

# (c_r, c_ee, c_ie, c_ei), and the wave that is drawn
FIGURE_2 = {
    "a": ((1, 0.4, 0.4, 0.4), "front"),
    "b": ((1, 0.4, 0.4, 0.4), "unstable pulse"),
    "c": ((1, 1, 1, 1), "front"),
    "d": ((1, 1, 0.3, 1), "front"),
    "e": ((4, 0.5, 15, 3), "stable pulse"),
    "f": ((10, 2, 15, 3), "stable pulse"),
}
U_TH, U_EE = 30, 100


def chain(couplings: Sequence[float], **parameters: object) -> Model:
    c_r, c_ee, c_ie, c_ei = couplings
    return jw.model("ei-chain", coupling=[c_r], c_ee=c_ee, c_ie=c_ie, c_ei=c_ei, **parameters)


def equation_7(c_r: float | np.ndarray) -> np.ndarray:
    return (1 + c_r) / np.log(c_r * U_EE / (c_r * (U_EE - U_TH) - U_TH))


def draw(
    study: Study, name: str, ax: Axes, xi: np.ndarray, profile: Mapping[str, ArrayLike], title: str
) -> None:
    curves = study.table(name, {"xi": xi, **{k: np.ravel(v) for k, v in profile.items()}})
    ax.plot(curves.xi, curves.v, label="v, excitatory")
    ax.plot(curves.xi, curves.u, "--", label="u, inhibitory")
    ax.axhline(U_TH, color="0.5", lw=0.8, ls=":", label="threshold")
    ax.set(xlabel="xi", ylabel="v, u", title=title)
    ax.margins(y=0.3)
    ax.set_ylim(bottom=min(0, curves.v.min()) - 2)
    ax.legend(loc="upper center", ncols=3, fontsize="small", columnspacing=1)


def draw_node(
    study: Study, name: str, ax: Axes, model: Model, node: int, behind: float, title: str
) -> None:
    """One node of a run, against xi = -speed (t - its first firing)."""
    firings = jw.simulate(model).firing_times[:, 0]
    speed = 1 / float(firings[node] - firings[node - 1])
    span = (firings[node] - 3 / speed, firings[node] + behind / speed)
    run = jw.simulate(model, traces=2000, trace_nodes=[node], trace_span=span)
    assert run.times is not None and run.traces is not None
    draw(study, name, ax, speed * np.asarray(firings[node] - run.times), run.traces, title)


def profiles(study: Study) -> Iterator[Claim]:
    """Fig. 2: fronts and pulses."""
    with study.figure(
        "fig2", "Fig. 2: exact profiles. Titles give (c_r, c_ee, c_ie, c_ei).", 2, 3
    ) as axes:
        for ax, (letter, (couplings, wanted)) in zip(axes.flat, FIGURE_2.items(), strict=True):
            model = chain(couplings)
            waves = {
                wave.kind
                if wave.kind != "pulse"
                else f"{'' if wave.stable else 'un'}stable pulse": wave
                for wave in jw.find_waves(model)
            }
            yield same(
                f"Fig. 2{letter}: the wave exists", wanted, wanted if wanted in waves else "none"
            )
            wave = waves[wanted]
            xi = np.linspace(-min(30, 3 * wave.speed + 2), 2, 2000)
            draw(
                study,
                f"fig2{letter}",
                ax,
                xi,
                wave.profile(-xi / wave.speed),
                f"({letter}) {couplings}: {wanted}",
            )
            # Rounding would carry a longer chain off the unstable pulse.
            run = jw.measure(model.replace(**wave.stimulus, nodes=6))
            remark = (
                ""
                if wanted == "front"
                else f"Width {wave.width:.6f}, multiplier {wave.multiplier:.6g}."
            )
            yield near(
                f"Fig. 2{letter}: a run's speed, against eq. (7)",
                equation_7(couplings[0]),
                run.speed,
                rtol=1e-9,
                remark=remark,
            )


def formulas(study: Study) -> Iterator[Claim]:
    """The closed forms."""
    threshold = study.sweep(
        "threshold", chain((1, 0.4, 0.4, 0.4)), boundary={"coupling.0": (0.1, 1)}, tolerance=1e-7
    )
    yield near(
        "The least coupling, eq. (6)", U_TH / (U_EE - U_TH), threshold["coupling.0"], atol=1e-6
    )

    v_a, v_c = 1.4 * U_EE / 2.4, 0.4 * U_EE / 1.4
    wake = jw.measure(chain((1, 0.4, 0.4, 0.4), pulse=20)).wake_speed
    yield near(
        "The wake of a long pulse, eq. (10)",
        1.4 / np.log((v_a - v_c) / (U_TH - v_c)),
        wake,
        rtol=1e-6,
    )

    links = np.array([0.5, 0.3, 0.2])
    speed = jw.measure(jw.model("ei-chain", coupling=links, nodes=200)).speed
    S = 1 + np.cumsum(np.r_[links, 0][::-1])[::-1]
    left = np.sum(links / (S[:-1] * S[1:]) * np.exp(-np.cumsum(S[:-1]) / speed))
    yield near(
        "Eq. (17) at a run's speed, for three links", 1 - 1 / S[0] - U_TH / U_EE, left, rtol=1e-6
    )

    unequal = np.array([1, 2, 0.7, 3, 1.5])
    times = jw.simulate(jw.model("ei-chain", coupling=unequal[:, None], nodes=5)).firing_times[:, 0]
    hops = 1 / equation_7(unequal)
    yield corrected(
        "Eq. (14), the time along five unequal links",
        hops[:-1].sum(),
        hops[1:].sum(),
        times[-1] - times[0],
        rtol=1e-9,
        remark="The sum runs from k = 2 to n.",
    )

    pulses = [wave for wave in jw.find_waves(chain((1.9, 0.2, 0.6, 5.2))) if wave.kind == "pulse"]
    yield same(
        "A pulse with inhibition is always stable, here at (1.9, 0.2, 0.6, 5.2)",
        True,
        all(w.stable for w in pulses),
        f"Its multiplier is {[round(w.multiplier, 6) for w in pulses]}.",
    )
    weak = jw.find_waves(chain((0.6, 0.1, 0.4, 0.4)))
    yield same(
        "Prop. 3's pulse always exists, here at (0.6, 0.1, 0.4, 0.4)",
        True,
        any(w.kind == "pulse" for w in weak),
        "It needs a wake that is slower than the front.",
    )
    yield unchecked(
        "The printed forms of (23), (24) and the halving time",
        "Their misprints are matters of derivation.",
    )


def sigmoid(study: Study) -> Iterator[Claim]:
    """Fig. 3: a sigmoid in place of the step."""
    cases = [("a", (5, 6, 10, 10), 1.0, "pulse"), ("b", (1, 0.4, 0.4, 0.4), np.inf, "front")]
    with study.figure("fig3", "Fig. 3: node 45 of 60.", 1, 2) as axes:
        for ax, (letter, (c_r, c_ee, c_ie, c_ei), pulse, wanted) in zip(axes, cases, strict=True):
            model = jw.model(
                "ei-sigmoid", weights=[c_r], c_ee=c_ee, c_ie=c_ie, c_ei=c_ei, pulse=pulse
            )
            draw_node(
                study, f"fig3{letter}", ax, model, 45, 20, f"({letter}) {(c_r, c_ee, c_ie, c_ei)}"
            )
            out = jw.measure(model)
            found = "none" if not out.propagates else "pulse" if np.isfinite(out.width) else "front"
            yield same(f"Fig. 3{letter}: the wave", wanted, found, f"Its speed is {out.speed:.5g}.")


def patterns(study: Study) -> Iterator[Claim]:
    """Fig. 4: several crossings."""
    cases = [("a", (1.5, 1, 4, 0.43), 8.2, "u", 36), ("b", (3, 1, 10, 1.5), 2.5, "v", 30)]
    with study.figure("fig4", "Fig. 4: the last of 20 nodes.", 1, 2) as axes:
        for ax, (letter, couplings, pulse, name, behind) in zip(axes, cases, strict=True):
            model = chain(couplings, pulse=pulse, nodes=20, max_events=256)
            draw_node(study, f"fig4{letter}", ax, model, 19, behind, f"({letter}) {couplings}")
            crossings = jw.simulate(model.replace(nodes=400)).crossings
            assert crossings is not None
            counts = np.isfinite(crossings[name]).sum(axis=1)[np.array([19, 399])]
            yield unchecked(
                f"Fig. 4{letter}",
                f"No stimulus or values are printed. These are the crossings of {name} at nodes "
                "19 and 399; a rigid wave would keep them.",
                counts,
            )


PAPER = Paper(
    ("ei-chain", "ei-sigmoid"),
    "Tonnelier (2002), *Wave propagation in discrete media*.",
    [
        "All stimuli and lengths. Those of Fig. 4 were chosen to show several crossings.",
        "The sigmoid rises. The paper prints the opposite sign, with which a resting node is "
        "fully on.",
        "Where a claim is a formula, the published value is that formula at parameters of our "
        "choice.",
    ],
    [profiles, formulas, sigmoid, patterns],
)
