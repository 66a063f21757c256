"""A pulse on a directed FitzHugh-Nagumo ring, and the delay equation that it obeys."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.optimize import curve_fit

import jaxwave as jw
from jaxwave.media.flow import State
from jaxwave.papers.claims import Claim, between, corrected, mended, near, same, shown, unchecked
from jaxwave.papers.study import Paper, Study

# (nodes, J): T - tau and T / N
TABLE_2 = {
    (250, 0.5): (0.0134, 0.0139),
    (250, 1.5): (0.0057, 0.0060),
    (500, 0.5): (0.0125, 0.0119),
    (500, 1.5): (0.0053, 0.0053),
}
# nodes: slope and intercept of the speed against J
TABLE_1 = {
    100: (86.67, 12.87),
    325: (94.18, 31.55),
    550: (95.15, 47.06),
    725: (94.49, 64.76),
    1000: (94.75, 77.64),
}
# Eq. (16) prints the first, and calls it normalised; the second has unit area.
AMPLITUDES = [1.261566, 3.989423]


class RingAsPrinted(jw.FHNRing):
    def initial_state(self, key: Array) -> State:
        return -self.a, self.a - self.a**3 / 3


class DelayAsPrinted(jw.FHNDelay):
    def history(self, t: Array) -> State:
        pulse = self.amplitude * jnp.exp(-0.5 * ((t - self.tau / 2) / self.sigma) ** 2)
        return pulse - self.a, self.a**3 / 3 - self.a


def exponent(x: ArrayLike, y: ArrayLike) -> float:
    """k in y = A x^-k, by least squares on y itself."""
    x, y = np.asarray(x), np.asarray(y)
    known = np.isfinite(y)
    return curve_fit(lambda x, A, k: A * x**-k, x[known], y[known], [y[known].mean(), 1])[0][1]


def twins(study: Study) -> Iterator[Claim]:
    """Table 2 and Fig. 7: a ring and its delay twin."""
    rows = []
    with study.figure(
        "fig7", "Fig. 7: the ring's nodes on the delay equation's orbit.", 2, 2
    ) as axes:
        for ax, ((nodes, J), (printed_gap, printed_hop)) in zip(
            axes.flat, TABLE_2.items(), strict=True
        ):
            ring = jw.model("fhn-ring", nodes=nodes, J=J, height=2.5)
            (wave,) = jw.find_waves(ring, partner=False)
            delay = jw.FHNDelay(J=J, tau=wave.period - wave.hop, amplitude=12.5, duration=80)
            (twin,) = jw.find_waves(delay, partner=False)
            early = study.sweep(f"table2-run-N{nodes}-J{J}", delay).gap.item()
            rows.append([nodes, J, wave.period, delay.tau, wave.hop, twin.gap, early])

            orbit = study.table(
                f"fig7-orbit-N{nodes}-J{J}", twin.profile(np.linspace(0, twin.period, 4000))
            )
            u, v = wave.stimulus["start_state"]
            study.table(f"fig7-nodes-N{nodes}-J{J}", {"u": u, "v": v})
            ax.plot(orbit.u, orbit.v, label="delay equation")
            ax.plot(u, v, "o", ms=3, label="ring")
            ax.set(xlabel="u", ylabel="v", title=f"N = {nodes}, J = {J}")
            ax.legend(loc="center")

            where = f"N = {nodes}, J = {J}"
            remark = (
                "This is the converged gap. A run that is still in its transient at t = 80 gives "
                f"{early:.5f}."
            )
            hint = "The row's other entry fits." * (abs(printed_gap / wave.hop - 1) < 0.01)
            yield near(
                f"T / N at {where}",
                printed_hop,
                wave.hop,
                rtol=0.01,
                remark=hint * (printed_gap != printed_hop),
            )
            yield near(f"T - tau at {where}", printed_gap, twin.gap, rtol=0.01, remark=remark)
            if (nodes, J) == (250, 0.5):
                leading = wave.multipliers[0], twin.multipliers[0].real
                yield same(
                    "Ring and delay equation share their multipliers", True,
                    bool(np.isclose(*leading, rtol=0.01)),
                    f"The leading ones are {leading[0].real:.4f} ± {leading[0].imag:.4f}i and "
                    f"{leading[1]:.4f}.",
                )  # fmt: skip
    names = ["nodes", "J", "period", "tau", "hop", "gap", "gap at t=80"]
    study.table("table2", dict(zip(names, np.transpose(rows), strict=True)))


def speeds(study: Study) -> Iterator[Claim]:
    """Figs. 2, 3 and 8, and Table 1: speed against coupling."""
    sizes, J = [100, 325, 550, 725, 775, 1000], np.linspace(0.05, 4.2, study.pick(167, 84))
    grid = study.sweep("fig2", jw.model("fhn-ring", duration=25), {"nodes": sizes, "J": J})
    for name, caption, curves in [
        (
            "fig2",
            "Fig. 2: frequency and speed.",
            {"1 / T": 1 / grid.period, "speed N / T": grid.speed},
        ),
        ("fig3", "Fig. 3: period.", {"T": grid.period}),
        ("fig8", "Fig. 8: the time of one hop.", {"T / N": grid.hop}),
    ]:
        with study.figure(
            name, f"{caption} A curve ends where the stimulus launches nothing.", 1, len(curves)
        ) as axes:
            for ax, (label, values) in zip(np.ravel(axes), curves.items(), strict=True):
                for nodes, style in zip(
                    [100, 325, 550, 775, 1000], ["-", "--", "-.", ":", "-"], strict=True
                ):
                    ax.plot(grid.J, values.sel(nodes=nodes), style, label=f"N = {nodes}")
                ax.set(xlabel="J", ylabel=label, yscale="linear" if name == "fig2" else "log")
                ax.legend()

    def line(nodes: int, share: float = 1.0) -> np.ndarray:
        curve = grid.speed.sel(nodes=nodes).dropna("J")
        curve = curve[: round(share * len(curve))]
        tail = curve[-max(2, len(curve) // 4) :]
        return np.polyfit(tail.J, tail, 1)

    lines = {nodes: line(nodes) for nodes in grid.nodes.values}
    study.table("table1", [{"nodes": n, "slope": s, "intercept": i} for n, (s, i) in lines.items()])
    for nodes, printed in TABLE_1.items():
        text = f"Slope and intercept for N = {nodes}"
        if nodes == 725:
            both = (near(text, printed, lines[n], rtol=0.03) for n in (725, 775))
            yield mended(both, remark="N should be 775, which also spaces the sizes evenly.")
        else:
            remark = f"The range is inferred. One a tenth shorter gives {shown(line(nodes, 0.9))}."
            yield near(text, printed, lines[nodes], rtol=0.03, remark=remark)


def existence(study: Study) -> Iterator[Claim]:
    """Where the wave exists, and how it is launched."""
    ring = jw.model("fhn-ring", nodes=100, duration=25)
    branch = jw.follow(ring, "J", bounds=(0.04, study.pick(2, 0.06)))
    study.table("branch", branch.to_dataframe())
    with study.figure("branch", "Not in the paper: the branch of waves on 100 nodes.") as ax:
        jw.plot(branch, ax=ax)
    yield near(
        "The least J that carries a wave",
        0.05,
        branch.J[branch.fold].item(),
        rtol=0.05,
        remark="It is a fold.",
    )

    launch = study.sweep("launch", ring, boundary={"J": (0.3, 2)}).J.item()
    stable = [wave for wave in jw.find_waves(ring.replace(J=2), partner=False) if wave.stable]
    yield same(
        "A wave exists at large J (2, on 100 nodes)", False, bool(stable),
        f"Only the launch fails, from J = {launch:.3f}. The stable period at J = 2 is "
        f"{[round(wave.period, 6) for wave in stable]}.",
    )  # fmt: skip

    over = {"J": np.linspace(0.1, 0.5, 8)}
    for text, printed, model, remark in [
        (
            "(A.1)",
            RingAsPrinted(nodes=100, duration=25),
            ring,
            "v(0) should be the rest value, a^3/3 - a.",
        ),
        (
            "(16)",
            DelayAsPrinted(tau=2, duration=60),
            jw.FHNDelay(tau=2, duration=60),
            "The centre should be -tau/2.",
        ),
    ]:
        counts = (
            study.sweep(f"start-{m.title()}", m, over).propagates.sum() for m in (printed, model)
        )
        both = (
            between(f"Waves launched by {text}, in 8 runs", "some", count, low=0)
            for count in counts
        )
        yield mended(both, remark=remark)

    hops = study.sweep(
        "a", jw.model("fhn-ring", nodes=500, duration=25), {"a": [1.25, 1.3, 1.35]}
    ).hop
    yield near(
        "T / N for N = 500, J = 0.5 with our a = 1.3", 0.0119, hops.sel(a=1.3), rtol=0.01,
        remark=(
            f"This is how a was inferred: 1.25 gives {hops[0]:.5f}, and 1.35 gives {hops[2]:.5f}."
        ),
    )  # fmt: skip
    yield unchecked(
        "The printed forms of (14), and of the output current",
        "Their misprints are matters of derivation.",
    )


def period_law(study: Study) -> Iterator[Claim]:
    """Fig. 4: the period of a long ring."""
    grid = study.sweep(
        "fig4", jw.model("fhn-ring", nodes=1000), {"J": np.linspace(0.2, 5, study.pick(97, 25))}
    )
    k = exponent(grid.J, grid.period)
    with study.figure("fig4", "Fig. 4: the period on 1,000 nodes.") as ax:
        ax.plot(grid.J, grid.period, "o", ms=3, label="runs")
        scale = np.linalg.lstsq(grid.J.values[:, None] ** -k, grid.period.values)[0]
        ax.plot(grid.J, scale * grid.J**-k, label=f"J^-k, k = {k:.4f}")
        ax.set(xlabel="J", ylabel="T")
        ax.legend()
    yield corrected(
        "k in T ~ J^-k",
        -0.8296,
        0.8296,
        k,
        rtol=0.01,
        remark="The sign is wrong, since T falls as J grows.",
    )


def areas(study: Study) -> Iterator[Claim]:
    """Figs. 5 and 6: the area of the delay equation's orbit."""
    count = study.pick(46, 16)
    J, tau = np.linspace(0.2, 2, count), np.linspace(0.5, 2, count)
    plane = (
        study.sweep(
            "fig5",
            jw.model("fhn-delay"),
            {"amplitude": AMPLITUDES, "J": J},
            points={"tau": tau, "duration": 30 * tau},
        )
        .swap_dims(point="tau")
        .drop_vars(["point", "duration"])
        .transpose("amplitude", "J", "tau")
    )
    with study.figure(
        "fig5", "Fig. 5: the area after 30 delays, for both readings of (16).", 1, 2
    ) as axes:
        for ax, amplitude in zip(axes, AMPLITUDES, strict=True):
            jw.plot(plane.sel(amplitude=amplitude), "map", output="area", ax=ax)
            ax.set_title(f"amplitude {amplitude:.2f}", loc="left")
    over = {"sigma": np.geomspace(0.02, 1, count), "amplitude": np.geomspace(0.5, 10, count)}
    stimuli = study.sweep("fig6", jw.model("fhn-delay", duration=30), over)
    with study.figure("fig6", "Fig. 6: the area against the stimulus, at J = 1 and tau = 1.") as ax:
        jw.plot(stimuli, "map", output="area", ax=ax)
    shortest = plane.tau.where(plane.propagates).min("tau").isel(amplitude=0, J=[0, -1])
    yield unchecked(
        "Fig. 5",
        "No values are printed. These are the least tau with a wave, at J = 0.2 and 2.",
        shortest,
    )
    yield unchecked(
        "Fig. 6",
        "No values are printed. This is the range of the area.",
        [stimuli.area.min(), stimuli.area.max()],
    )


def gaps(study: Study) -> Iterator[Claim]:
    """Figs. 9 and 10: the gap T - tau."""
    tau, printed = np.array([1, 1.5, 2]), [1.092, 1.038, 0.999]
    over = {"J": np.linspace(0.5, 2, study.pick(31, 16))}
    grid = study.sweep(
        "fig9", jw.model("fhn-delay"), over, points={"tau": tau, "duration": 100 * tau}
    )
    with study.figure("fig9", "Fig. 9: the gap after 100 delays.") as ax:
        for k, marker in enumerate("os^"):
            gap = grid.gap.sel(point=k)
            ax.plot(grid.J, gap, marker, ms=4, ls="-", lw=1, label=f"tau = {tau[k]:g}")
            yield near(
                f"k in gap ~ J^-k, tau = {tau[k]:g}", printed[k], exponent(grid.J, gap), atol=0.01
            )
        ax.set(xlabel="J", ylabel="T - tau")
        ax.legend()

    model = jw.model("fhn-delay", J=1.5, duration=100)
    runs = study.sweep("fig10-runs", model, {"eps": np.geomspace(study.pick(1e-4, 1e-3), 1e-2, 8)})
    branch = jw.follow(model, "eps", bounds=(1e-12, 1e-2))
    study.table("fig10-solved", branch.to_dataframe())
    with study.figure("fig10", "Fig. 10: the gap at J = 1.5 and tau = 1.", 1, 2) as (a, b):
        for found, style, label in [(branch, "-", "solved"), (runs, "o", "runs of 100 delays")]:
            a.loglog(found.eps, found.gap, style, ms=4, label=label)
            b.semilogx(found.eps, found.gap / found.eps, style, ms=4)
        a.set(xlabel="eps", ylabel="T - tau")
        b.set(xlabel="eps", ylabel="(T - tau) / eps")
        a.legend()
    slopes = [np.polyfit(np.log(found.eps), np.log(found.gap), 1)[0] for found in (branch, runs)]
    yield near(
        "k in gap ~ eps^k",
        1.002,
        slopes[0],
        atol=0.008,
        remark=f"From solved waves; the runs give {slopes[1]:.3f}.",
    )
    yield same("A stable wave at eps = 1e-12", True, bool(branch.stable[branch.eps == 1e-12].any()))


PAPER = Paper(
    ("fhn-ring", "fhn-delay", "fhn-network"),
    "Colombini, Guglielmi and Bazzani, on a directed chain and its equivalent delay equation.",
    [
        "a = 1.3, which is never given.",
        "The ranges of J and tau in all figures, and both ranges of Fig. 6.",
        "Lines are fitted to the last quarter of each curve, and powers by least squares on the "
        "values.",
        "The amplitude in (16) is 1.26 as printed, or 3.99 for unit area; which was used is "
        "unsettled.",
    ],
    [twins, speeds, existence, period_law, areas, gaps],
)
