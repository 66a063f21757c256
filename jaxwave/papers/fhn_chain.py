"""A sinusoid that drives one end of a FitzHugh-Nagumo chain: does the other end follow?"""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import jaxwave as jw
from jaxwave.media.model import Model
from jaxwave.papers.claims import Claim, between, near, same, unchecked
from jaxwave.papers.study import Paper, Study

# C_max above the first counts as passing, and below the second as not.
PASSES, BLOCKED = 0.8, 0.5
OMEGAS = np.arange(1, 31) / 10


def chain(study: Study, **parameters: object) -> Model:
    return jw.model("fhn-chain", realizations=study.pick(100, 8), **parameters)


def draw_run(
    study: Study, name: str, model: Model, title: str, raster: Axes, traces: Axes
) -> tuple[np.ndarray, np.ndarray]:
    """One realization: x throughout, and at both ends. Returns the ends within the window."""
    run = study.simulate(name, model, traces=10_000, trace_span=(0, 999.9))
    assert run.times is not None and run.traces is not None
    x = np.asarray(run.traces["x"])
    image = raster.imshow(
        x.T,
        "Greys",
        aspect="auto",
        interpolation="nearest",
        origin="lower",
        extent=(0, 1000, -0.5, 19.5),
        vmin=0,
        vmax=x[1000:].max(),
    )
    raster.figure.colorbar(image, ax=raster, label="x")
    raster.set(yticks=[0, 10, 19], xlabel="time", ylabel="node", title=title)
    for node in (0, 19):
        traces.plot(run.times[8000:9000], x[8000:9000, node], lw=1.2, label=f"node {node}")
    traces.set(xlabel="time", ylabel="x")
    traces.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
    return x[8000:, 0], x[8000:, -1]


def draw_scan(
    ax: Axes, grid: xr.Dataset, along: str, title: str, each: str = "", log: bool = False
) -> None:
    for k, value in enumerate(grid[each].values if each else [None]):
        line = grid.sel({each: value}) if each else grid
        ax.errorbar(
            line[along], line.c_max, line.c_max_std, marker="osD^vP"[k], ms=4, capsize=2, lw=1,
            label=f"{each} = {value:g}" if each else None,
        )  # fmt: skip
    ax.set(
        xlabel=along,
        ylabel="C_max",
        ylim=(-0.1, 1.15),
        title=title,
        xscale="log" if log else "linear",
    )
    if each:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def first_passing(grid: xr.Dataset, along: str) -> np.ndarray:
    return grid[along].where(grid.c_max > PASSES).min(along).values


def undriven(study: Study) -> Iterator[Claim]:
    """Fig. 1: no drive."""
    model = chain(study, amplitude=0)
    with study.figure("fig1", "Fig. 1: the undriven chain.", 1, 2) as axes:
        draw_run(study, "fig1", model, "amplitude = 0", *axes)
    grid = study.sweep("fig1", model.replace(realizations=100), {"amplitude": [0.0]})
    yield near(
        "Mean C_max, and its spread", [0.61, 0.14], [grid.c_max.item(), grid.c_max_std.item()],
        atol=0.05, remark="The range of lags was chosen to match this, so it is a calibration.",
    )  # fmt: skip

    alone = jw.simulate(model.replace(D=0), traces=10_000, trace_span=(0, 999.9))
    assert alone.times is not None and alone.traces is not None
    times, x = np.asarray(alone.times[8000:]), np.asarray(alone.traces["x"][8000:, 0])
    x = x - x.mean()
    up = np.flatnonzero((x[:-1] < 0) & (x[1:] >= 0))
    rises = times[up] + 0.1 * x[up] / (x[up] - x[up + 1])
    yield near(
        "Angular frequency of an isolated neuron", 0.75, 2 * np.pi / np.diff(rises).mean(),
        atol=0.05,
        remark="The first pass band lies at 0.75. The neuron is close to a canard explosion.",
    )  # fmt: skip


def frequency(study: Study) -> Iterator[Claim]:
    """Figs. 2 and 3: the frequency of the drive."""
    lags, curves = range(-500, 501), {}
    with study.figure("fig2", "Fig. 2: the chain, both ends, and their correlation.", 4, 3) as rows:
        for omega, (raster, traces, ax) in zip([0.4, 0.7, 1.5, 1.8], rows, strict=True):
            model, title = chain(study, omega=omega), f"omega = {omega}"
            first, last = draw_run(study, f"fig2-omega{omega}", model, title, raster, traces)
            overlaps = (
                (first[max(0, -k) : 2000 - max(0, k)], last[max(0, k) : 2000 + min(0, k)])
                for k in lags
            )
            curves[f"omega={omega}"] = [np.corrcoef(*pair)[0, 1] for pair in overlaps]
            ax.plot(np.divide(lags, 10), curves[f"omega={omega}"], lw=1)
            ax.set(xlabel="lag", ylabel="C", ylim=(-1, 1))
    study.table("fig2-correlation", {"lag": np.divide(lags, 10), **curves})

    short = study.sweep("fig3a", chain(study), {"omega": OMEGAS})
    long = study.sweep("fig3b", chain(study, nodes=100, D=0.1), {"omega": OMEGAS})
    with study.figure("fig3", "Fig. 3: pass bands. Bars are standard deviations.", 1, 2) as (a, b):
        draw_scan(a, short, "omega", "(a) 20 nodes, D = 0.04")
        draw_scan(b, long, "omega", "(b) 100 nodes, D = 0.1")
    c_max = short.c_max
    yield between("C_max at omega = 0.4", "below 0.5", c_max.sel(omega=0.4), high=0.5)
    yield near("C_max at omega = 0.7", 0.96, c_max.sel(omega=0.7), atol=0.01)
    yield between("C_max at omega = 1.5", "the signal arrives", c_max.sel(omega=1.5), low=PASSES)
    yield between("C_max at omega = 1.8", "it does not", c_max.sel(omega=1.8), high=BLOCKED)
    best = [c_max.where(abs(c_max.omega - 0.75 * k) < 0.11).max().item() for k in (1, 2, 3, 4)]
    yield between("Best C_max within 0.1 of each multiple of 0.75", "pass bands", best, PASSES)
    bands = (np.diff((long.c_max > PASSES).astype(int), prepend=0) == 1).sum()
    yield between("Separate pass bands on 100 nodes", "similar bands", bands, low=2)


def coupling(study: Study) -> Iterator[Claim]:
    """Fig. 4: the coupling and the length of the chain."""
    nodes = study.pick([5, 10, 20, 50, 100], [5, 20, 100])
    over = {
        "omega": [0.7, 0.4],
        "nodes": nodes,
        "D": study.pick(np.arange(1, 21), np.r_[1:11, 20]) / 100,
    }
    grid = study.sweep("fig4", chain(study), over)
    with study.figure("fig4", "Fig. 4: C_max against the coupling.", 1, 2) as axes:
        for ax, letter, omega in zip(axes, "ab", over["omega"], strict=True):
            draw_scan(ax, grid.sel(omega=omega), "D", f"({letter}) omega = {omega}", "nodes")
    least = first_passing(grid.sel(omega=0.7), "D")
    yield same(
        "At omega = 0.7, a longer chain needs more coupling", True,
        bool((np.diff(least) >= 0).all() and least[-1] > least[0]),
        f"The least D that passes is {least.tolist()} for {nodes} nodes.",
    )  # fmt: skip
    slow = grid.c_max.sel(omega=0.4)
    yield between(
        "At omega = 0.4, C_max of 5 nodes with D = 0.1", "passes", slow.sel(nodes=5, D=0.1), PASSES
    )
    yield between(
        "The same, best of the chains of 20 nodes or more",
        "blocked",
        slow.sel(nodes=slice(20, None), D=slice(0, 0.1)).max(),
        high=BLOCKED,
    )


def amplitude(study: Study) -> Iterator[Claim]:
    """Figs. 5 and 6: the amplitude of the drive."""
    with study.figure(
        "fig5", "Fig. 5: drives below, near and far above the threshold.", 3, 2
    ) as rows:
        for value, axes in zip([0.05, 0.1, 3], rows, strict=True):
            draw_run(
                study,
                f"fig5-amplitude{value}",
                chain(study, amplitude=value),
                f"amplitude = {value}",
                *axes,
            )
    values = np.union1d(
        np.arange(1, 11) / 100, study.pick([0.15, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3], [0.3, 1, 3])
    )
    grid = study.sweep("fig6", chain(study), {"omega": [0.7, 0.4], "amplitude": values})
    fast, slow = grid.sel(omega=0.7), grid.sel(omega=0.4)
    with study.figure("fig6", "Fig. 6: C_max against the amplitude.", 1, 2) as (a, b):
        draw_scan(a, fast, "amplitude", "(a) omega = 0.7", log=True)
        draw_scan(b, slow, "amplitude", "(b) omega = 0.4", log=True)
    yield near(
        "The least amplitude that passes", 0.08, first_passing(fast, "amplitude"), atol=0.015
    )
    for text, line, pair in [
        ("Below the threshold, C_max(0.07) - C_max(0.01)", fast, [0.01, 0.07]),
        ("Above it, C_max(3) - C_max(0.1)", fast, [0.1, 3]),
        ("At omega = 0.4, C_max(1) - C_max(0.01)", slow, [0.01, 1]),
    ]:
        yield between(text, "it declines", np.diff(line.c_max.sel(amplitude=pair)), high=0)


def noise(study: Study) -> Iterator[Claim]:
    """Figs. 7 to 9: noise."""
    bands = study.sweep("fig7-omega", chain(study, noise=0.3), {"omega": OMEGAS})
    levels = study.pick(np.r_[0:2:0.125, 2:5.5:0.5], [0, 0.5, 0.75, 1, 1.5, 2, 5])
    grid = study.sweep("fig7-noise", chain(study), {"amplitude": [0.3, 0], "noise": levels})
    driven, alone = grid.sel(amplitude=0.3, noise=slice(0, 2)), grid.sel(amplitude=0)
    with study.figure("fig7", "Fig. 7: a drive with noise.", 1, 2) as (a, b):
        draw_scan(a, bands, "omega", "noise = 0.3")
        draw_scan(b, driven, "noise", "omega = 0.7")
    with study.figure("fig8", "Fig. 8: noise alone.", 2, 2) as rows:
        for level, axes in zip([2, 5], rows, strict=True):
            draw_run(
                study,
                f"fig8-noise{level}",
                chain(study, amplitude=0, noise=level),
                f"noise = {level}",
                *axes,
            )
    with study.figure("fig9", "Fig. 9: C_max under noise alone.") as ax:
        draw_scan(ax, alone, "noise", "amplitude = 0")
    yield between(
        "With noise 0.3, C_max at omega = 0.7 and 1.5",
        "passes",
        bands.c_max.sel(omega=[0.7, 1.5]),
        PASSES,
    )
    yield between(
        "The same at 0.4 and 1.8", "blocked", bands.c_max.sel(omega=[0.4, 1.8]), high=BLOCKED
    )
    held = driven.noise.where(abs(driven.c_max - 0.96) < 0.03).max().item()
    yield near(
        "C_max at noise 2, flat from no noise", 0.96, driven.c_max.sel(noise=2), atol=0.03,
        remark=f"It holds up to noise {held:g}. The paper does not give the noise's time scale.",
    )  # fmt: skip
    yield between(
        "Noise alone, of 2 and 5", "no lasting signal", alone.c_max.sel(noise=[2, 5]), high=BLOCKED
    )


def subcritical(study: Study) -> Iterator[Claim]:
    """Figs. 10 and 11: neurons that rest."""
    model = chain(study, I_ext=0.05)
    with study.figure("fig10", "Fig. 10: I_ext = 0.05.", 3, 2) as rows:
        for D, axes in zip([0.08, 0.09, 0.12], rows, strict=True):
            draw_run(study, f"fig10-D{D}", model.replace(D=D), f"D = {D}", *axes)
    grid = study.sweep("fig11", model, {"D": np.arange(20, 151, 5) / 1000})
    with study.figure(
        "fig11", "Fig. 11: I_ext = 0.05. C_max also scores a faint ripple.", 1, 2
    ) as (a, b):
        draw_scan(a, grid, "D", "correlation")
        b.semilogy(grid.D, grid.far_range, "o-", ms=4)
        b.set(xlabel="D", ylabel="range of x at the far end", title="size")
    yield same("Spikes arrive at D = 0.08", False, grid.propagates.sel(D=0.08))
    least = grid.D.where(grid.propagates).min().item()
    yield same(
        "Spikes arrive at D = 0.09", True, grid.propagates.sel(D=0.09),
        f"They arrive from D = {least:g}, and lock from {first_passing(grid, 'D'):g}.",
    )  # fmt: skip


def transient(study: Study) -> Iterator[Claim]:
    """Fig. 12: how long to wait."""
    over: dict[str, Sequence[float]] = {
        "omega": [0.7, 0.4],
        "nodes": study.pick([5, 10, 20, 30, 50, 100], [5, 20, 100]),
        "window_start": study.pick([400, 800, 1200, 1600, 2000, 2500], [400, 800, 1600, 2500]),
    }
    grid = study.sweep("fig12", chain(study), over)
    with study.figure("fig12", "Fig. 12: C_max against the start of the window.", 1, 2) as axes:
        for ax, letter, omega in zip(axes, "ab", over["omega"], strict=True):
            draw_scan(
                ax, grid.sel(omega=omega), "window_start", f"({letter}) omega = {omega}", "nodes"
            )
    c_max = grid.c_max.sel(omega=0.7)
    yield between(
        "C_max of 20 nodes from t = 800",
        "long enough",
        c_max.sel(nodes=20, window_start=800),
        PASSES,
    )
    yield between(
        "Of 100 nodes from t = 1600",
        "too early",
        c_max.sel(nodes=100, window_start=1600),
        high=PASSES,
    )
    yield between(
        "Of 100 nodes from t = 2500", "long enough", c_max.sel(nodes=100, window_start=2500), PASSES
    )
    yield unchecked(
        "Fig. 12b",
        "The text gives no values. This is the best C_max of 20 nodes.",
        grid.c_max.sel(omega=0.4, nodes=20).max(),
    )


PAPER = Paper(
    ("fhn-chain",),
    "Messee Goulefack, Masoller, Yamapi and Anteneodo, on quantifying wave propagation in a chain "
    "of FitzHugh-Nagumo neurons.",
    [
        "Initial states are uniform on [0, 1]; there are 100 of them, or 8 in a quick run.",
        "C is Pearson's coefficient on the overlap, over lags up to 50.",
        "Noise is one draw for each 0.01 of time, from the drive's onset.",
        "The ranges of all scans, and the values in Figs. 5, 8 and 10.",
    ],
    [undriven, frequency, coupling, amplitude, noise, subcritical, transient],
)
