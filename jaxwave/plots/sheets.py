"""A sheet's run as maps: activation, snapshots, tips, and an animation."""

import os
from functools import partial

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from PIL import Image

from jaxwave.errors import InputError, unknown
from jaxwave.media.sheet import Sheet
from jaxwave.plots.style import COLOURS, DEAD, Panel
from jaxwave.runs.simulate import Run

KINDS = ("activation", "latest", "tips", "snapshots", "traces", "animation")
_SNAPSHOTS, _ISOCHRONES = 6, 14
_MOST_FRAMES, _FRAME_MS = 300, 70
# A sheet that is flatter or taller than this is stretched to be seen.
_SLIMMEST = 6
# A slope of so many isochrones a cell is a break between two waves.
_BREAK = 1.5


def panels(run: Run, kind: str | None, variable: str) -> list[Panel]:
    if kind is not None and kind not in KINDS:
        raise unknown("kind of picture", kind, KINDS, "a sheet")
    if kind in ("snapshots", "animation") and not _has_snapshots(run):
        raise InputError("This run kept no snapshots; use simulate(model, traces=True).")
    drawings = {
        "activation": partial(_activation, run, False),
        "latest": partial(_activation, run, True),
        "tips": partial(_tips, run, variable, kind == "tips"),
        "snapshots": partial(_snapshots, run, variable),
        "animation": partial(_first_frame, run, variable),
    }
    usual = ["activation"]
    if run.final is not None:
        usual += ["tips", *["snapshots"] * _has_snapshots(run)]
    return [drawings[name] for name in ([kind] if kind else usual)]


def page(sheet: Sheet, kind: str | None, count: int) -> list[Axes]:
    """One picture, or two side by side with any snapshots below."""
    tall = float(np.clip(sheet.rows / sheet.columns, 1 / _SLIMMEST, 1.5))
    if count == 1:
        size = (9.0, 1.2 + 5 * tall) if kind == "snapshots" else (6.4, 1.2 + 4.4 * tall)
        return [plt.figure(figsize=size, layout="constrained").subplots()]
    heights = [0.9 + 3.6 * tall, 0.6 + 1.5 * tall][: count - 1]
    figure = plt.figure(figsize=(10.5, sum(heights)), layout="constrained")
    mosaic = figure.subplot_mosaic(";".join(["ab", "cc"][: count - 1]), height_ratios=heights)
    return list(mosaic.values())


def _sheet(run: Run) -> Sheet:
    assert isinstance(run.model, Sheet)
    return run.model


def _has_snapshots(run: Run) -> bool:
    return run.traces is not None and run.trace_nodes == tuple(range(run.model.node_count()))


def _show(run: Run, values: np.ndarray, ax: Axes, colours: str, scale: Normalize) -> AxesImage:
    """Tissue with no value is grey, and what is not tissue is white."""
    sheet = _sheet(run)
    tissue, spacing = sheet.tissue(), float(sheet.spacing())
    slim = max(tissue.shape) > _SLIMMEST * min(tissue.shape)
    draw = partial(
        ax.imshow,
        origin="lower",
        extent=(0, spacing * sheet.columns, 0, spacing * sheet.rows),
        aspect="auto" if slim else "equal",
        interpolation="nearest",
    )
    ground = np.where(tissue[..., None], to_rgb(DEAD), 1.0)
    draw(ground)
    ax.set(xlabel="x", ylabel="y")
    return draw(_laid(run, values), colours, scale)


def _laid(run: Run, values: np.ndarray) -> np.ndarray:
    tissue = _sheet(run).tissue()
    return np.where(tissue, np.asarray(values).reshape(tissue.shape), np.nan)


def _with_bar(image: AxesImage, ax: Axes, label: str) -> None:
    ax.figure.colorbar(image, ax.inset_axes((1.03, 0, 0.04, 1)), label=label)


def _activation(run: Run, latest: bool, ax: Axes) -> None:
    firings = np.asarray(run.firing_times)
    times = _laid(run, np.fmax.reduce(firings, axis=1) if latest else firings[:, 0])
    if not np.isfinite(times).any():
        _show(run, times, ax, "viridis", Normalize(0, 1))
        ax.set_title(f"{run.model.title()}: no cell fired")
        return
    # A few stragglers, as in a spiral's core, must not take up the scale.
    low, high = np.nanquantile(times, [0.01, 1] if latest else [0, 0.995])
    image = _show(run, times, ax, "viridis", Normalize(low, high))
    _with_bar(image, ax, "time")
    title = f"{run.model.title()}: {'latest' if latest else 'first'} firings"
    if high > low and min(times.shape) > 1:
        levels = np.asarray(MaxNLocator(_ISOCHRONES, steps=[1, 2, 5]).tick_values(low, high))
        interval = levels[1] - levels[0]
        broken = np.hypot(*np.gradient(times)) > _BREAK * interval
        x, y = (np.asarray(each) for each in _sheet(run).positions())
        shown = np.where(broken, np.nan, times)
        ax.contour(x, y, shown, levels[levels > low], colors="white", linewidths=0.7)
        title += f", isochrones every {interval:g}"
    ax.set_title(title, fontsize="medium")


def _scale(run: Run, values: np.ndarray) -> Normalize:
    within = np.asarray(values)[..., _sheet(run).tissue().ravel()]
    return Normalize(within.min(), within.max())


def _tips(run: Run, variable: str, asked: bool, ax: Axes) -> None:
    """The state at the end, under the tips' paths if the run has what they need."""
    if run.final is None:
        raise InputError("This run failed, so it has no tips to draw.")
    final = np.asarray(run.final[variable])
    # A sheet at rest must not have its last ripples magnified.
    seen = run.traces[variable] if run.traces and _has_snapshots(run) else final[None]
    scale = _scale(run, np.vstack([seen, final]))
    if variable == run.model.variables[0]:
        threshold = float(getattr(run.model, "threshold", 0.0))
        scale = Normalize(min(scale.vmin or 0.0, threshold), max(scale.vmax or 0.0, threshold))
    _with_bar(_show(run, final, ax, "Oranges", scale), ax, variable)
    title = f"{variable} at t = {float(run.end):g}"
    if asked or run.fall_times is not None:
        paths = run.tips().groupby("tip")
        for k, (_, path) in enumerate(paths):
            x, y = path.x.to_numpy(), path.y.to_numpy()
            # No line goes back across a periodic sheet.
            wraps = np.abs(np.diff([x, y])) > np.array([[ax.get_xlim()[1]], [ax.get_ylim()[1]]]) / 2
            x, y = (np.insert(z, 1 + np.flatnonzero(wraps.any(axis=0)), np.nan) for z in (x, y))
            ax.plot(x, y, color=COLOURS[0 if k % 2 else -1], lw=0.8, scalex=False, scaley=False)
        title += f", and {len(paths) or 'no'} tip path{'' if len(paths) == 1 else 's'}"
    ax.set_title(title, fontsize="medium")


def _snapshots(run: Run, variable: str, ax: Axes) -> None:
    assert run.traces is not None and run.times is not None
    frames, box = np.asarray(run.traces[variable]), ax.get_window_extent()
    chosen = np.unique(np.linspace(0, len(frames) - 1, _SNAPSHOTS).round().astype(int))
    # A row below other pictures, and two rows on a page of its own.
    rows = 1 if len(ax.figure.axes) > 1 and box.width > 2.5 * box.height else 2
    columns, scale = -(-len(chosen) // rows), _scale(run, frames)
    ax.set_axis_off()
    for k, frame in enumerate(chosen):
        row, column = divmod(k, columns)
        place = (0.97 * column / columns, 1 - (row + 1) / rows, 0.92 / columns, 0.86 / rows)
        image = _show(run, frames[frame], small := ax.inset_axes(place), "Oranges", scale)
        small.set(xticks=[], yticks=[], xlabel="", ylabel="")
        small.set_title(f"t = {float(run.times[frame]):.3g}", fontsize="small")
    ax.figure.colorbar(image, ax.inset_axes((0.98, 0, 0.015, 1 - 0.14 / rows)), label=variable)


def _first_frame(run: Run, variable: str, ax: Axes) -> None:
    assert run.traces is not None and run.times is not None
    frames = np.asarray(run.traces[variable])
    _with_bar(_show(run, frames[0], ax, "Oranges", _scale(run, frames)), ax, variable)
    ax.set_title(f"{run.model.title()}: t = {float(run.times[0]):.4g}")


def animate(run: Run, variable: str, ax: Axes, figure: Figure, file: str | os.PathLike) -> None:
    """Writes a GIF, from axes that show the first frame."""
    kept = run if run.failure is None else run.failure
    assert kept.traces is not None and kept.times is not None
    frames, times = np.asarray(kept.traces[variable]), np.asarray(kept.times)
    digits = max(0, 1 - int(np.floor(np.log10(times[1] - times[0]))))
    # Only the image and the title are drawn again for each frame.
    width, height = map(round, figure.bbox.size)
    renderer, pages = RendererAgg(width, height, figure.dpi), []
    ax.title.set_alpha(0)
    figure.draw(renderer)
    ax.title.set_alpha(1)
    background = renderer.copy_from_bbox(figure.bbox)
    for k in range(0, len(frames), -(-len(frames) // _MOST_FRAMES)):
        ax.images[-1].set_data(_laid(run, frames[k]))
        ax.title.set_text(f"{run.model.title()}: t = {times[k]:.{digits}f}")
        renderer.restore_region(background)
        for artist in (ax.images[-1], ax.title, *ax.spines.values()):
            artist.draw(renderer)
        pages.append(Image.fromarray(np.array(renderer.buffer_rgba())).convert("RGB"))
    # The colour bar puts every colour into the first frame.
    palette = pages[0].quantize(dither=Image.Dither.NONE)
    first, *rest = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in pages)
    first.save(file, save_all=True, append_images=rest, duration=_FRAME_MS, loop=0, optimize=False)
