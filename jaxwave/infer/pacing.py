"""Trials that each have a stimulus of their own.

The model gets them all, and in each trial a condition turns off the others'. So all trials are one
family of runs, and are compiled once.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxwave.errors import InputError
from jaxwave.files.table import listed
from jaxwave.files.text import is_number
from jaxwave.infer.observed.observations import Observations
from jaxwave.infer.recordings.sites import key_of
from jaxwave.infer.result import Fit
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.placing import At
from jaxwave.media.stimuli import Bump, Stimulus, as_stimuli

_Own: TypeAlias = Stimulus | Sequence[Stimulus]
Stimuli: TypeAlias = Mapping[str, _Own] | Mapping[int, _Own] | Sequence[_Own]


def paced(model: Model, observations: Observations, stimuli: Stimuli) -> tuple[Model, Observations]:
    if not (isinstance(model, Lattice) and observations.are_arrivals):
        raise InputError("stimuli applies to the trials of arrivals on a sheet, cable or lattice.")
    frame, conditions, every = observations.frame.copy(), list[str](), list(model.stimulus)
    for trial, own in _by_trial(stimuli, list(frame.trial.unique())).items():
        for stimulus in as_stimuli(f"The stimulus of trial {trial!r}", own):
            name, on, off = _switch(stimulus)
            conditions.append(f"stimulus.{len(every)}.{name}")
            frame[conditions[-1]] = np.where(frame.trial == trial, on, off)
            every.append(stimulus)
    conditions = observations.conditions + conditions
    return model.replace(stimulus=every), observations._replace(frame=frame, conditions=conditions)


def unpaced(fit: Fit, model: Model) -> Fit:
    """As if the fit's model had only the stimuli of `model`."""
    assert isinstance(model, Lattice) and isinstance(fit.model, Lattice)
    own, every = len(model.stimulus), fit.model.stimulus
    switches = [f"stimulus.{k}.{_switch(every[k])[0]}" for k in range(own, len(every))]
    table = fit.table.drop(columns=switches)
    return dataclasses.replace(fit, model=fit.model.replace(stimulus=every[:own]), table=table)


def _by_trial(stimuli: Stimuli, trials: list[str]) -> dict[str, _Own]:
    if isinstance(stimuli, Mapping):
        given = {key_of(str(name)): own for name, own in stimuli.items()}
        if set(given) == set(map(key_of, trials)):
            return {trial: given[key_of(trial)] for trial in trials}
        raise InputError(
            f"stimuli has the trials {listed([repr(str(name)) for name in stimuli])}, "
            f"but the data have {listed([repr(trial) for trial in trials])}."
        )
    if not isinstance(stimuli, list | tuple):
        raise InputError(f"stimuli must be a dict with one for each trial, not {stimuli!r:.60}.")
    if len(stimuli) != len(trials):
        raise InputError(f"There are {len(stimuli)} stimuli for {len(trials)} trials.")
    if len(trials) > 1 and not all(map(is_number, trials)):
        raise InputError(f"Give stimuli as a dict, since the trials have names: {listed(trials)}.")
    order = sorted(trials, key=lambda trial: float(key_of(trial) or 0)) if trials[1:] else trials
    return dict(zip(order, stimuli, strict=True))


def _switch(stimulus: Stimulus) -> tuple[str, float, float]:
    """A parameter, with its value and one that turns the stimulus off."""
    what = stimulus.what if isinstance(stimulus, At) else stimulus
    name = "height" if isinstance(what, Bump) else "amplitude"
    if name in what.specs() and not np.ndim(value := getattr(what, name)):
        return name, float(value), 0.0
    return "stop", float(what.stop), float(what.start)  # type: ignore[attr-defined]
