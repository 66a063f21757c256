"""The same cable in cells of half the length."""

from collections.abc import Iterator
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxwave.errors import InputError
from jaxwave.limits import MAX_NODES
from jaxwave.media import stimuli
from jaxwave.media.cable import Cable, diffusion_profile
from jaxwave.media.fields import Indices, is_traced
from jaxwave.media.model import Model
from jaxwave.media.stimuli import Bump, Noise, Signal, Stimulus
from jaxwave.observe import readout_of
from jaxwave.observe.own import WithOwn

# Two doses or widths that differ by less than this share are the same one.
_ALIKE = 0.05
_OF_PLACE = "Write it in `positions()`, or as a parameter with a value for each node"


def halved(cable: Cable) -> Cable:
    """What is given for a cell holds for both its halves."""
    changes = {name: jnp.repeat(x, 2, axis=0) for name, x in cable.node_parameters().items()}
    if cable.start_state is not None:
        changes["start_state"] = jnp.repeat(cable.start_state, 2, axis=1)
    stimulus = tuple(part for each in cable.stimulus for part in _on_halves(each))
    return cable.replace_unchecked(**changes, nodes=2 * cable.nodes, stimulus=stimulus)


def _on_halves(stimulus: Stimulus) -> Iterator[Stimulus]:
    if isinstance(stimulus, Signal):
        halves = 2 * stimulus.nodes.array[:, None] + np.arange(2)
        yield stimulus.replace_unchecked(nodes=Indices("nodes", halves.ravel()))
        return
    assert isinstance(stimulus, Bump)
    height, centre, width = stimulus.height, stimulus.centre, stimulus.width
    # With no width it raises one cell, and so needs a bump for each half. Widths may be traced.
    for half in (0, 1):
        yield stimulus.replace_unchecked(
            height=jnp.where(width > 0, height / 2, height),
            centre=jnp.where(width > 0, 2 * centre + 0.5, 2 * jnp.floor(centre + 0.5) + half),
            width=2 * width,
        )


def require_halvable(cable: Cable) -> None:
    """Refuse a cable that would be another problem on another mesh."""
    if 2 * cable.nodes > MAX_NODES:
        refuse(cable, f"it would have more than {MAX_NODES:,} nodes")
    readout = readout_of(cable)
    for name in readout.dimensions:
        if readout.extent(name, cable.nodes) != readout.extent(name, 2 * cable.nodes):
            refuse(cable, f"its output {name} has a value for each cell")
    for stimulus in cable.stimulus:
        if isinstance(stimulus, Noise) or type(stimulus).__module__ != stimuli.__name__:
            refuse(cable, f"its stimulus {stimulus.title()} may differ from cell to cell")
    if diffusion_profile(cable) is not None:
        _require_finer_profile(cable)
    _require_like_outputs(cable)
    with jax.ensure_compile_time_eval():
        coarse = cable.as_known()
        # What is hidden is not checked. A cable that changes with its mesh gets large errors.
        if not is_traced(coarse):
            _require_alike(coarse, halved(coarse))


def _require_finer_profile(cable: Cable) -> None:
    try:
        fits = diffusion_profile(halved(cable)) is not None
    except (TypeError, ValueError, IndexError):
        fits = False
    if not fits:
        refuse(cable, f"its diffusion does not fit {2 * cable.nodes} nodes. {_OF_PLACE}")


def _require_like_outputs(cable: Cable) -> None:
    if not isinstance(coarse := readout_of(cable), WithOwn):
        return
    fine = readout_of(halved(cable))
    assert isinstance(fine, WithOwn)
    for output in (output for output in coarse.own if output not in fine.own):
        refuse(cable, f"the length of its output {output.name} depends on the cells")
    if (one := coarse.plan().sampling) and (other := fine.plan().sampling):
        whole = len(one.nodes) == cable.nodes and len(other.nodes) == 2 * cable.nodes
        alike = len(one.nodes) == len(other.nodes)
        if not whole and not (alike and np.allclose(one.nodes, np.divide(other.nodes, 2), 0, 1)):
            refuse(cable, "its trace_nodes are fixed numbers. Give a function of `self.nodes`")


def _require_alike(coarse: Cable, fine: Cable) -> None:
    try:
        own = list(zip(coarse.own_stimuli(), fine.own_stimuli(), strict=True))
        starts = [] if coarse.start_state is not None else [_start(coarse), _start(fine)]
    except (TypeError, ValueError, IndexError) as error:
        refuse(coarse, f"its start or its own stimuli do not fit {fine.nodes} nodes: {error}")
    for one, other in own:
        if (starts or not isinstance(one, Bump)) and not _follows(one, other):
            refuse(
                coarse,
                f"the {one.title()} in own_stimuli is given in cells, and not in lengths. "
                "Scale it by `spacing()`, or pass it as `stimulus`",
            )
    if starts and _moves(*starts):
        refuse(coarse, "its initial_state is given in cells. Write it in `positions()`")
    profile = diffusion_profile(coarse)
    if profile is not None and _moves(np.asarray(profile), np.asarray(diffusion_profile(fine))):
        refuse(coarse, f"its diffusion is given in cells. {_OF_PLACE}")


def _moves(coarse: np.ndarray, fine: np.ndarray) -> bool:
    """Whether any row moves by more than a cell, which a function of place does not."""
    moved = np.abs(np.repeat(coarse, 2, axis=1) - fine).sum(axis=1) / 2
    varies = sum(np.abs(np.diff(rows)).sum(axis=1) for rows in (coarse, fine)) / 2
    return bool((moved > varies + 1e-5 * np.abs(coarse).sum(axis=1)).any())


def _start(cable: Cable) -> np.ndarray:
    return np.stack([np.broadcast_to(value, cable.nodes) for value in cable._own_start()])


def _follows(coarse: Stimulus, fine: Stimulus) -> bool:
    """Whether both are at one place and of one strength, to within a cell."""
    if isinstance(coarse, Noise):
        return not coarse.std
    (place, dose, cells), (fine_place, fine_dose, _) = _footprint(coarse), _footprint(fine)
    slack = _ALIKE + (1 / cells if cells > 2 else 0.0)
    alike = abs(fine_dose / 2 - dose) <= slack * dose
    return not (dose or fine_dose) or (alike and abs(fine_place / 2 - place) <= 1)


def _footprint(stimulus: Stimulus) -> tuple[float, float, float]:
    """In cells: its middle, the sum of its strength, and how many it covers in whole."""
    if isinstance(stimulus, Bump):
        spread = float(stimulus.width) * np.sqrt(2 * np.pi) or 1.0
        return float(stimulus.centre) + 0.5, abs(float(stimulus.height)) * spread, 0.0
    assert isinstance(stimulus, Signal)
    nodes = stimulus.nodes.array
    strength = float(np.abs(getattr(stimulus, "amplitude", 1.0)).sum())
    return float(nodes.sum() / max(len(nodes), 1)) + 0.5, strength * len(nodes), len(nodes)


def refuse(model: Model, cause: str) -> NoReturn:
    raise InputError(f"The errors of {model.title()} need a finer mesh, but {cause}.") from None
