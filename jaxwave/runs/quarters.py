"""The same sheet with each cell cut into four."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxwave.errors import InputError
from jaxwave.limits import MAX_NODES
from jaxwave.media import stimuli
from jaxwave.media.fields import Indices, Number, is_traced
from jaxwave.media.maps import blocks_on
from jaxwave.media.placing import At, LaidBump
from jaxwave.media.sheet import Sheet
from jaxwave.media.stimuli import Noise, Signal, Stimulus
from jaxwave.media.tensors import conduction
from jaxwave.observe import readout_of
from jaxwave.observe.own import WithOwn
from jaxwave.runs.meshes import refuse


def quartered(sheet: Sheet) -> Sheet:
    """What is given for a cell holds for its quarters. Masks and coarse maps fit as they are."""
    mesh = sheet.rows, sheet.columns
    changes = {name: _fourfold(x) for name, x in sheet._maps().items() if x.shape == mesh}
    if sheet.start_state is not None:
        rows = [_fourfold(row.reshape(mesh)).ravel() for row in sheet.start_state]
        changes["start_state"] = jnp.stack(rows)

    def on_quarters(written: Stimulus, laid: Stimulus) -> Stimulus:
        if not isinstance(written, Signal):
            return laid if isinstance(laid, LaidBump) else written
        cells = np.flatnonzero(_fourfold(_cells(written, sheet)))
        return written.replace_unchecked(nodes=Indices("nodes", cells))

    stimulus = tuple(map(on_quarters, sheet.stimulus, sheet._on_nodes()[1]))
    return sheet.replace_unchecked(
        **changes, rows=2 * sheet.rows, columns=2 * sheet.columns, stimulus=stimulus
    )


def _fourfold(values: Number) -> Number:
    return blocks_on("", values, (2 * values.shape[0], 2 * values.shape[1]))


def _cells(signal: Signal, sheet: Sheet) -> np.ndarray:
    return np.isin(np.arange(sheet.node_count()), signal.nodes.array).reshape(sheet.rows, -1)


def on_whole_cells(fine: Number, shape: tuple[int, ...]) -> Number:
    """An output of the quartered sheet. Of a map: the mean of the quarters that have a value."""
    if fine.shape == shape:
        return fine
    xp = jnp if is_traced(fine) else np
    blocks = fine.reshape(*shape[:-1], 2, shape[-1], 2)
    if fine.dtype == bool:
        return blocks.mean(axis=(-3, -1)) >= 0.5
    count = (~xp.isnan(blocks)).sum(axis=(-3, -1)).astype(fine.dtype)
    return xp.where(count > 0, xp.nansum(blocks, axis=(-3, -1)) / xp.maximum(count, 1), np.nan)


def require_quarterable(sheet: Sheet) -> None:
    """Refuse a sheet that would be another problem on another mesh."""
    if 4 * sheet.node_count() > MAX_NODES:
        refuse(sheet, f"it would have more than {MAX_NODES:,} cells")
    for given in (each.what if isinstance(each, At) else each for each in sheet.stimulus):
        if isinstance(given, Noise) or type(given).__module__ != stimuli.__name__:
            refuse(sheet, f"its stimulus {given.title()} may differ from cell to cell")
    _require_like_outputs(sheet, quartered(sheet))
    with jax.ensure_compile_time_eval():
        # What is hidden is not checked. A sheet that changes with its mesh gets large errors.
        if not is_traced(coarse := sheet.as_known()):
            _require_alike(coarse, quartered(coarse))


def _require_like_outputs(coarse: Sheet, fine: Sheet) -> None:
    one, other = readout_of(coarse), readout_of(fine)
    for name in one.dimensions:
        lengths, finer = (
            tuple(readout.extent(name, sheet.node_count()).values())
            for readout, sheet in ((one, coarse), (other, fine))
        )
        if finer != lengths and (lengths, finer) != (coarse._map_shape(), fine._map_shape()):
            refuse(coarse, f"the length of its output {name} depends on the cells")
    if isinstance(one, WithOwn) and (a := one.plan().sampling) and (b := other.plan().sampling):
        whole = (len(a.nodes), len(b.nodes)) == (coarse.node_count(), fine.node_count())
        places = np.divmod(a.nodes, coarse.columns), np.divide(np.divmod(b.nodes, fine.columns), 2)
        if not whole and not (len(a.nodes) == len(b.nodes) and np.allclose(*places, 0, 1)):
            refuse(coarse, "its trace_nodes are fixed numbers. Give a function of the mesh")


def _require_alike(coarse: Sheet, fine: Sheet) -> None:
    if any(isinstance(signal, Noise) and signal.std for signal in coarse.signals()):
        refuse(coarse, "its own Noise differs from cell to cell")
    before = _laid_out(coarse)
    try:
        after, fits = _laid_out(fine), bool(fine.valid())
    except (TypeError, ValueError, IndexError, InputError) as error:
        mesh = f"{fine.rows} by {fine.columns} cells"
        refuse(coarse, f"its start, its diffusion or its own stimuli do not fit {mesh}: {error}")
    for name, maps in before.items():
        if len(maps) != len(after[name]) or any(map(_moves, maps, after[name])):
            refuse(coarse, f"its {name} is given in cells. Write it in `positions()` or with `At`")
    if not fits:
        refuse(coarse, "it is not valid there. Write its own stimuli in lengths")


def _laid_out(sheet: Sheet) -> dict[str, list[np.ndarray]]:
    """The maps that the sheet's own methods make."""
    nodes, start = sheet.node_count(), list[Number]()
    own: list[Number] = [
        _cells(each, sheet) for each in sheet._on_nodes()[0] if isinstance(each, Signal)
    ]
    if sheet.start_state is None:
        start += sheet._own_start()
        own += [bump.profile(nodes, False).reshape(sheet.rows, -1) for bump in sheet.bumps()]
    tensors = [conduction(each, sheet.tissue()) for each in sheet._diffusions()]
    return {
        "initial_state": [np.broadcast_to(x, nodes).reshape(sheet.rows, -1) for x in start],
        "own_stimuli": [np.asarray(x, float) for x in own],
        "diffusion": [np.asarray(x) for tensor in tensors for x in tensor if x is not None],
    }


def _moves(coarse: np.ndarray, fine: np.ndarray) -> bool:
    """Whether a map moves by more than a cell, which a function of place does not."""
    moved = np.abs(_fourfold(coarse) - fine).sum() / 4
    edges = [sum(np.abs(np.diff(x, axis=k)).sum() for k in (0, 1)) for x in (coarse, fine)]
    return bool(moved > (edges[0] + edges[1] / 2) / 2 + 1e-5 * np.abs(coarse).sum())
