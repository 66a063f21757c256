"""Following spikes from place to place along one line, as Costa et al. do (eLife, 2020)."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# A wave that starts mid-line must pass this many places, since pairs of spikes are common.
FEWEST_PLACES = 3


class Rule(NamedTuple):
    max_step: float
    isolation: float
    # Times lie on a sampling grid, so a step may equal a limit but for rounding.
    slack: float


class Train(NamedTuple):
    """A place's spikes, sorted by recording and then by time. `run` is None if there is one."""

    time: np.ndarray
    run: np.ndarray | None

    @classmethod
    def of(cls, time: np.ndarray, run: np.ndarray | None) -> "Train":
        if run is None:
            return cls(np.sort(time), None)
        # Complex numbers sort by their real parts first.
        keys = np.sort(run + 1j * time, kind="stable")
        return cls(keys.imag.copy(), keys.real.astype(run.dtype))

    def pick(self, spikes: np.ndarray) -> "Train":
        return Train(self.time[spikes], None if self.run is None else self.run[spikes])

    def reversed(self) -> "Train":
        return Train(-self.time[::-1], None if self.run is None else -self.run[::-1])

    def after(self, others: "Train", lead: float) -> tuple[np.ndarray, np.ndarray]:
        """For each of the others, the first spike from `lead` before it on, and the step there."""
        if not len(self.time):
            return np.zeros(len(others.time), int), np.full(len(others.time), np.inf)
        if self.run is None or others.run is None:
            found = np.searchsorted(self.time, others.time - lead)
        else:
            keys = others.run + 1j * (others.time - lead)
            found = np.searchsorted(self.run + 1j * self.time, keys)
        missing = found == len(self.time)
        found[missing] = 0
        if self.run is not None:
            missing |= self.run[found] != others.run
        step = self.time[found] - others.time
        step[missing] = np.inf
        return found, step

    def alone(self, rule: Rule) -> np.ndarray:
        apart = np.ones(len(self.time) + 1, bool)
        apart[1:-1] = np.diff(self.time) >= rule.isolation - rule.slack
        if self.run is not None:
            apart[1:-1] |= np.diff(self.run) != 0
        return apart[:-1] & apart[1:]


class Waves(NamedTuple):
    """Some waves that pass the same places, from the one numbered `first` on."""

    is_backward: bool
    first: int
    # [places, waves]
    times: np.ndarray
    run: np.ndarray | None


def whole_waves(trains: list[Train], rule: Rule) -> Iterator[Waves]:
    """The published rule. A backward wave is a forward one with time reversed."""
    for is_backward in (False, True):
        own = [train.reversed() for train in trains] if is_backward else trains
        chain = _Chain(own, rule)
        times, run = chain.followed(0, np.flatnonzero(chain.arrives[0]))
        if is_backward:
            times, run = -times[:, ::-1], None if run is None else -run[::-1]
        yield Waves(is_backward, 0, times, run)


def mid_line_waves(trains: list[Train], places: np.ndarray, rule: Rule) -> Iterator[Waves]:
    """Those that start at an inner place and reach an end. One that spreads both ways is two."""
    for is_backward, order in ((False, slice(None)), (True, slice(None, None, -1))):
        own, gaps = trains[order], np.abs(np.diff(places[order]))
        chain = _Chain(own, rule)
        for k in range(1, len(trains) - FEWEST_PLACES + 1):
            if not len(starts := chain.starts(k)):
                continue
            times, run = chain.followed(k, starts)
            # If the other side hears it later, the source lies within the first step, which is
            # then too short to say anything of the speed.
            behind = own[k - 1].after(own[k].pick(starts), rule.slack)[1]
            lead = (times[1] - times[0] + 4 * rule.slack) * gaps[k - 1] / gaps[k]
            within = (behind < rule.max_step) & (lead < behind)
            for skip, some in enumerate((~within, within)):
                first = 0 if is_backward else k + skip
                part = times[skip:, some][order]
                yield Waves(is_backward, first, part, None if run is None else run[some])


class Loss(NamedTuple):
    is_backward: bool
    rule: str
    # The number of the place at which they were lost.
    place: int
    steps: np.ndarray


def losses(trains: list[Train], rule: Rule) -> Iterator[Loss]:
    """Where the published rule loses the spikes of the first place."""
    for is_backward in (False, True):
        own = [train.reversed() for train in trains] if is_backward else trains
        left = own[0]
        for k, train in enumerate(own[1:], start=1):
            if not len(left.time):
                break
            found, step = train.after(left, rule.slack)
            far, tied = step >= rule.max_step - rule.slack, step <= rule.slack
            crowded = ~far & ~tied
            crowded[crowded] = ~train.alone(rule)[found[crowded]]
            for name, lost in (("max_step", far), ("tie", tied), ("isolation", crowded)):
                if lost.any():
                    yield Loss(is_backward, name, k, step[lost])
            left = train.pick(found[~(far | tied | crowded)])


class _Chain:
    """Each spike's successor at the next place, and whether these lead on to the last place."""

    def __init__(self, trains: list[Train], rule: Rule) -> None:
        self.trains, self.rule = trains, rule
        self.arrives = [np.full(len(train.time), train is trains[-1]) for train in trains]
        self.next = [np.zeros(0, int)] * len(trains)
        for k in reversed(range(len(trains) - 1)):
            if not self.arrives[k + 1].any():
                break
            self.next[k], step = trains[k + 1].after(trains[k], rule.slack)
            fit = (self.arrives[k + 1] & trains[k + 1].alone(rule))[self.next[k]]
            self.arrives[k] = fit & (step > rule.slack) & (step < rule.max_step - rule.slack)

    def starts(self, place: int) -> np.ndarray:
        """The spikes that lead to the end, and are not the rest of a wave from further back."""
        rule, train, found = self.rule, self.trains[place], self.arrives[place].copy()
        if self.arrives[place - 1].any():
            found[self.next[place - 1][self.arrives[place - 1]]] = False
        if not found.any():
            return np.zeros(0, int)
        starts = np.flatnonzero(found & train.alone(rule))
        # Two places back too, since an electrode may miss a spike.
        for back in range(1, min(place, 2) + 1):
            quiet = max(rule.max_step, rule.isolation) + (back - 1) * rule.max_step
            step = self.trains[place - back].after(train.pick(starts), quiet)[1]
            starts = starts[step >= (-rule.slack if back == 1 else rule.slack)]
        return starts

    def followed(self, place: int, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        spikes = itertools.accumulate(self.next[place:-1], lambda at, to: to[at], initial=starts)
        times = [train.time[at] for train, at in zip(self.trains[place:], spikes, strict=True)]
        return np.stack(times), self.trains[place].pick(starts).run
