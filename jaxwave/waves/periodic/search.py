"""Finding periodic waves: from a run, on to the model itself, and round a fold to its partner."""

from collections.abc import Iterator

import numpy as np

from jaxwave.engine import kinds
from jaxwave.errors import InputError, NotConvergedError
from jaxwave.media.cable import Cable
from jaxwave.media.delay import Delay
from jaxwave.media.fields import REQUIRED
from jaxwave.media.flow import Flow
from jaxwave.media.lattice import Lattice
from jaxwave.media.parameters import as_arrays, brief
from jaxwave.runs.measure import measure
from jaxwave.waves.continuation import NoLongerAWaveError, carried, polished, same_outputs, walk
from jaxwave.waves.equations import Solution, unstimulated
from jaxwave.waves.periodic.collocation import Collocation
from jaxwave.waves.periodic.echoes import SIZE, STRENGTH, DelayEchoes, RingEchoes, require_symmetry
from jaxwave.waves.periodic.start import last_lap
from jaxwave.waves.wave import Wave, Waves

# A longer ring is run with fewer nodes, which the equations then take as a real number.
_MOST_NODES, _FEWER_NODES = 400, 250
# A run of more steps than this is the last resort.
_SHORT_RUN = 1_500_000
_GLANCE = 0.04
# A fold is sought until a knob is down to this share of its value.
_LEAST = {SIZE: 1e-16, STRENGTH: 1e-4}


def periodic_waves(model: Lattice | Delay, partner: bool) -> Waves:
    require_symmetry(model)
    found, search = _from_a_run(model)
    if found is None:
        return Waves([], model, search)
    solutions, complete = [found], True
    if partner:
        try:
            other = _partner(found)
        except NotConvergedError as error:
            search += f" There may be a partner beyond a fold, but {error}."
            complete = False
        else:
            solutions += [] if other is None else [other]
            search += (
                " No fold led to another wave."
                if other is None
                else " Its partner lies beyond a fold."
            )
    return Waves(map(Wave.of, solutions), model, search, complete=complete)


def _from_a_run(model: Lattice | Delay) -> tuple[Solution | None, str]:
    """Any doubt about the answer "none" is raised as an error."""
    endings, failures = [], []
    for source in _sources(model):
        changes = ", ".join(
            f"{name}={brief(value)}"
            for name, value in unstimulated(source).parameters().items()
            if not np.array_equal(value, getattr(unstimulated(model), name))
        )
        run = f"a run with {changes}" if changes else "the model's own run"
        try:
            start = _after_a_glance(source, model) or _solved_from(source, model)
            if start is None:
                endings.append(f"{run} does not keep firing")
                continue
            found = carried(start, start.equations.floats(unstimulated(model)), through_folds=True)
        except NoLongerAWaveError as ending:
            endings.append(f"the wave from {run} does not reach these parameters: {ending}")
        except (NotConvergedError, InputError) as error:
            failures.append(f"starting from {run}: {str(error).partition('. ')[0].rstrip('.')}")
        else:
            return found, f"Collocation, {'continued ' if changes else ''}from {run}."
    if failures and not any("does not reach" in ending for ending in endings):
        raise NotConvergedError(
            f"It is not known whether {model.title()} has a wave: {'; '.join(endings + failures)}. "
            "Try a longer run, or pass a wave at easier parameters as `near`."
        )
    text = "; ".join(endings)
    return None, f"{text[0].upper()}{text[1:]}."


def _sources(model: Flow) -> Iterator[Flow]:
    """Models whose runs may give a start, the likeliest cheap one first."""
    own = model
    if _resizable(model) and model.node_count() > _MOST_NODES:
        own = model.replace(nodes=_FEWER_NODES)
    usual = model.replace(start_state=None).at_defaults()
    if _resizable(usual) and (nodes := model.defaults()["nodes"]) is not REQUIRED:
        usual = usual.replace(nodes=min(nodes, _MOST_NODES))
    differ = repr(usual) != repr(own)
    if _is_short(own) or not differ:
        yield from [own, usual][: 1 + differ]
    else:
        yield from [usual, own]


def _resizable(model: Flow) -> bool:
    return "nodes" in model.specs() and not isinstance(model, Cable) and model.start_state is None


def _is_short(model: Flow) -> bool:
    try:
        settings = kinds.settings_for(model)
    except InputError:
        return False
    return as_arrays(settings).expected_steps(as_arrays(model)) <= _SHORT_RUN


def _after_a_glance(source: Flow, model: Lattice | Delay) -> Solution | None:
    """The wave from the first part of a run, if that is enough to find a stable one."""
    if "duration" not in source.specs():
        return None
    try:
        found = _solved_from(
            source.replace(duration=_GLANCE * source.parameters()["duration"]), model
        )
    except (NotConvergedError, InputError):
        return None
    if found is None or not Wave.of(found).stable:
        return None
    return found._replace(p=found.equations.floats(unstimulated(source)))


def _solved_from(source: Flow, model: Lattice | Delay) -> Solution | None:
    """The wave of `source`, in equations that have the structure of `model`."""
    lap = last_lap(source)
    if lap is None:
        return None
    (orbit, winding), bare = lap, unstimulated(model)
    echoes = (
        DelayEchoes(bare, np.zeros(1)) if isinstance(bare, Delay) else RingEchoes(bare, winding)
    )
    try:
        p = np.asarray(echoes.floats(unstimulated(source)))
        found = polished(Collocation.guess(echoes, orbit, p))
        if found.fault():
            raise NotConvergedError("Newton's method fell onto a steady state")
    except NotConvergedError:
        # A damped oscillation has laps too.
        outputs = measure(source)
        if outputs.status or "propagates" not in outputs or outputs.propagates:
            raise
        return None
    return found


def _partner(solution: Solution) -> Solution | None:
    """Shrink the ring or the delay until the wave folds, and come back; else weaken the echoes."""
    assert isinstance(solution.equations, Collocation)
    echoes, failure = solution.equations.echoes, None
    for knob, least in _LEAST.items():
        target = solution.p.copy()
        target[knob] *= least
        if knob == SIZE and isinstance(echoes, RingEchoes):
            target[knob] = min(2.0 * max(1, abs(echoes.winding)), solution.p[knob])
        try:
            end, t = walk(solution, target, lowest=0.0)
        except NotConvergedError as error:
            failure = error
        except NoLongerAWaveError:
            continue
        else:
            if t == 0 and not same_outputs(end.outputs(), solution.outputs(), 1e-6):
                return polished(end._replace(p=solution.p))
    if failure is not None:
        raise failure
    return None
