"""Pulses and fronts in a piecewise-linear AdEx medium."""

import functools
from collections.abc import Iterator

import numpy as np

import jaxwave as jw
from jaxwave.papers.claims import Claim, mended, near, same, unchecked
from jaxwave.papers.study import Paper, Study
from jaxwave.waves.wave import Wave

# D, a, eps, alpha, beta, b; then the printed speed and width
PULSES = {
    "2a": (0.7692, 0.98, 0.3009, 4.2871, 21.86, -12.06, 1.3425, 1.9),
    "2b": (0.78, 1.5, 0.23, 5.67, 66.9, -62.37, 3.578, 3.1),
    "2c": (0.912, 2.8, 0.316, 9.723, 113.62, -166.64, 2.913, 1.5),
    "3a": (1.1, 0.5, 0.1, 0.1, 7.26, -3.52, 1.5, 5),
    "3b": (1, 0.1, 0.1, 0.4, 5.46, -0.496, 1.9, 8),
    "3c": (1.2, 1, 0.4, 6.57, 14, 1, 0.629, 2.75),
}
# h_v, a, alpha, beta, b; then the printed speed
CROSS = {
    "4a": (0.01, 0.3, 1.8, 5.8, 0.5, 0.332),
    "4b": (0.05, 0.3, 1.9, 3.5, 0.5, 1.441),
    "4c": (0.1, 1.5, 1.8, 2.5, 1.5, 2.207),
}


def medium(figure: str) -> jw.PWLAdEx:
    D, a, eps, alpha, beta, b = PULSES[figure][:6]
    return jw.PWLAdEx(D_u=D, D_v=D, a=a, eps=eps, alpha=alpha, beta=beta, b=b)


@functools.cache
def roots_of(figure: str) -> list[Wave]:
    """False ones included. A search takes seconds, and several claims need the same one."""
    return jw.find_waves(medium(figure), inadmissible=True)


def waves_of(figure: str) -> list[Wave]:
    return [root for root in roots_of(figure) if root.admissible]


def nearest(roots: list[Wave], figure: str) -> Wave | None:
    printed = np.array(PULSES[figure][6:])
    pulses = (root for root in roots if root.kind == "pulse")
    return min(
        pulses, key=lambda root: np.abs([root.speed, root.width] / printed - 1).max(), default=None
    )


def speed_and_width(wave: Wave | None) -> list[float]:
    return [np.nan] * 2 if wave is None or wave.fault else [wave.speed, wave.width]


def pulses(study: Study) -> Iterator[Claim]:
    """Figs. 2 and 3: pulses under self-diffusion."""
    for number in "23":
        caption = (
            f"Fig. {number}: the root of the matching conditions nearest to each printed pulse."
        )
        with study.figure(f"fig{number}", caption, 1, 3) as axes:
            for ax, figure in zip(axes, (number + letter for letter in "abc"), strict=True):
                model = medium(figure)
                root = nearest(roots_of(figure), figure)
                assert root is not None
                xi = np.linspace(-4 * root.width, 1.5 * root.width, 1500)
                profile = study.table(f"fig{figure}", {"xi": xi, **root.profile(xi)})
                state = "a false root" if root.fault else "stable" if root.stable else "unstable"
                ax.plot(xi, profile.u, label="u")
                ax.plot(xi, profile.v, "--", label="v")
                ax.axhline(model.a, color="0.5", lw=0.8, ls=":", label="switch")
                ax.set(
                    xlabel="x - c t",
                    ylabel="u, v",
                    title=f"({figure}) c = {root.speed:.4f}, {state}",
                )
                ax.legend()

                remark = (
                    f"It is unstable, and disturbances grow at the rate {root.growth_rate:.2f}."
                )
                if root.fault:
                    remark = (
                        f"The nearest root, {root.speed:.5f} and {root.width:.5f}, is no wave: "
                        f"{root.fault}."
                    )
                yield near(
                    f"Fig. {figure}: speed and width",
                    PULSES[figure][6:],
                    speed_and_width(root),
                    rtol=0.002,
                    remark="It is stable." if root.stable else remark,
                )

    model, printed = medium("2b"), PULSES["2b"][6:]
    ours = speed_and_width(nearest(waves_of("2b"), "2b"))
    for text, reading, remark in [
        ("the switch at u = 0, as in eq. (8)", {"a": 0}, "The switch must be at u = a."),
        (
            "the upper branch lowered by a, as in the caption",
            {"shift": model.a},
            "It must not be lowered.",
        ),
    ]:
        found = speed_and_width(nearest(jw.find_waves(model.replace(**reading)), "2b"))
        both = (near(f"Fig. 2b with {text}", printed, one, rtol=0.002) for one in (found, ours))
        yield mended(both, remark=remark)
    yield same(
        "Fig. 2b: the pulse is unique",
        True,
        len(waves_of("2b")) == 1,
        f"The speeds are {[round(w.speed, 5) for w in waves_of('2b')]}.",
    )


def runs(study: Study) -> Iterator[Claim]:
    """Runs that start on those pulses."""
    with study.figure(
        "runs", "Not in the paper: runs from each profile, scaled about rest.", 2, 2
    ) as axes:
        for ax, figure in zip(axes.flat, ["2a", "2b", "2c", "3a"], strict=True):
            model = medium(figure)
            wave = nearest(waves_of(figure), figure)
            assert wave is not None
            stimulus = wave.stimulus
            start = stimulus["start_state"]
            rest, speeds = start[:, -1:], []
            for scale, style in [(0.98, "--"), (1.02, "-")]:
                scaled = model.replace(**stimulus | {"start_state": rest + scale * (start - rest)})
                run = jw.simulate(scaled)
                x, arrivals = np.asarray(scaled.positions()), np.asarray(run.firing_times[:, 0])
                ahead = (x > x[start[0] > model.a].max()) & (arrivals > 0)
                path = study.table(
                    f"runs-{figure}-{scale}", {"time": arrivals[ahead], "x": x[ahead]}
                )
                late = path[len(path) * 3 // 4 :]
                lasts = path.time.max() > 0.95 * scaled.duration or path.x.max() > 0.99 * x[-1]
                speeds.append(np.polyfit(late.time, late.x, 1)[0] if lasts else np.nan)
                ax.plot(
                    path.time,
                    path.x,
                    style,
                    label=f"scaled by {scale}" + ("" if lasts else ": dies"),
                )
            ax.set(xlabel="time", ylabel="leading edge", title=f"({figure})")
            ax.legend()
            yield near(
                f"Fig. {figure}: speeds of runs from the profile, scaled by 0.98 and 1.02",
                [PULSES[figure][6]] * 2,
                speeds,
                rtol=0.01,
                remark="" if wave.stable else "An unstable pulse dies, or turns into the fast one.",
            )


def cross_diffusion(study: Study) -> Iterator[Claim]:
    """Fig. 4: single cross-diffusion."""
    caption = (
        "Fig. 4 has no waves to draw. The nullclines meet only once, so a front has no second "
        "state."
    )
    with study.figure("fig4", caption, 1, 3) as axes:
        for ax, (figure, (h_v, a, alpha, beta, b, speed)) in zip(axes, CROSS.items(), strict=True):
            model = jw.model(
                "pwl-adex", D_u=0, D_v=0, h_v=h_v, a=a, alpha=alpha, beta=beta, b=b, eps=1
            )
            u = np.r_[np.linspace(-1.5, a, 50), np.nan, np.linspace(a + 1e-9, a + 1.5, 50)]
            lines = study.table(
                f"fig{figure}",
                {"u": u, "f=0": np.where(u > a, alpha, -alpha) * u, "v'=0": beta * u + b},
            )
            ax.plot(u, lines["f=0"], label="u nullcline")
            ax.plot(u, lines["v'=0"], "--", label="v nullcline")
            ax.set(xlabel="u", ylabel="v", title=f"({figure})")
            ax.legend()
            found = [wave.speed for wave in jw.find_waves(model)]
            yield near(
                f"Fig. {figure}: speed",
                speed,
                min(found, key=lambda c: abs(c - speed), default=np.nan),
                rtol=0.01,
                remark=(
                    f"The upper state, {-b / (beta - alpha):.3f}, is below the switch, and the "
                    f"signal speed is only {np.sqrt(beta * h_v):.3f}."
                ),
            )
    yield unchecked(
        "Eqs. (31), (52), (53), (58) and (59) as printed",
        "Their misprints are matters of derivation.",
    )


PAPER = Paper(
    ("pwl-adex", "mckean", "adex-neuron", "pwl-adex-neuron"),
    "Chakraborty et al. (2025), on travelling waves in a piecewise-linear AdEx medium.",
    [
        "The reaction switches at u = a, with no shift of its upper branch. The printed speeds "
        "need this."
    ],
    [pulses, runs, cross_diffusion],
)
