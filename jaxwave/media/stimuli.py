"""What is done to a lattice: a bump at the start, or a signal fed to some of its nodes."""

import abc
from collections.abc import Callable, Iterable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.errors import InputError
from jaxwave.media.draws import scaled_normal
from jaxwave.media.fields import REQUIRED, Indices, Number, option, parameter, scalar
from jaxwave.media.parameters import Constraint, Parameters
from jaxwave.media.searching import last_where
from jaxwave.media.sine import sine

Piece = Callable[[Array], Array]

# The default step covers at most this phase of a signal, in radians.
_PHASE_PER_STEP = 0.25


class Stimulus(Parameters):
    """A `Bump` or a `Signal`, which on a sheet may be `At` a place."""


class Bump(Stimulus):
    """A Gaussian that is added to the first variable at time 0, to start a wave.

    Node n is raised by `height exp(-((n - centre) / width)^2 / 2)`. Width 0 raises one node.
    """

    height: Number = scalar(REQUIRED, "the rise at the centre")
    centre: Number = scalar(0.0, "in nodes")
    width: Number = scalar(0.0, "standard deviation, in nodes", at_least=0)

    def profile(self, nodes: int, periodic: bool) -> Array:
        distance = jnp.arange(nodes) - self.centre
        if periodic:
            distance -= nodes * jnp.round(distance / nodes)
        width = jnp.where(self.width > 0, self.width, 1.0)
        gaussian = jnp.exp(-0.5 * (distance / width) ** 2)
        nearest = (distance > -0.5) & (distance <= 0.5)
        return self.height * jnp.where(self.width > 0, gaussian, nearest)


class Signal(Stimulus):
    """A function of time that the cells at `nodes` receive as `drive`, from `start` to `stop`.

    It is smooth between its edges. Solvers end a step at each edge, so a jump costs no accuracy.
    """

    # How many of the run's random streams it passes over.
    streams_skipped: ClassVar[int] = 0

    nodes: Indices = option(0, "the node or nodes that are driven", Indices)
    start: Number = scalar(0.0, "when it is switched on")
    stop: Number = scalar(np.inf, "when it is switched off", infinite=True)

    def constraints(self) -> Iterable[Constraint]:
        yield self.stop >= self.start, "stop must be a time no earlier than start."

    @abc.abstractmethod
    def shape_at(self, within: Array, node: Array, key: Array) -> Piece:
        """The smooth function that holds between the edges on either side of time `within`."""

    @abc.abstractmethod
    def time_step(self) -> Array:
        """The longest step that resolves the signal."""

    @abc.abstractmethod
    def peak(self) -> Array:
        """The largest size that it reaches."""

    def inner_edge(self, t: Array) -> Array:
        """The first jump or kink of the shape after `t`."""
        return jnp.asarray(jnp.inf)

    def piece(self, within: Array, node: Array, key: Array) -> Piece:
        shape = self.shape_at(within, node, key)
        on = (within >= self.start) & (within < self.stop)
        return lambda t: jnp.where(on, shape(t), 0.0)

    def next_edge(self, t: Array) -> Array:
        inner = self.inner_edge(t)
        running = jnp.where(inner < self.stop, inner, self.stop)
        return jnp.where(t < self.start, self.start, jnp.where(t < self.stop, running, jnp.inf))


def _next_tick(t: Array, origin: Array, interval: Array) -> Array:
    tick = origin + (jnp.floor((t - origin) / interval) + 1) * interval
    # Rounding can give back the tick that `t` stands on.
    return jnp.where(tick > t, tick, tick + interval)


class Constant(Signal):
    """A steady signal: the cells at `nodes` get `drive = amplitude` from `start` to `stop`."""

    amplitude: Number = scalar(1.0, "its value while it is on")

    def shape_at(self, within: Array, node: Array, key: Array) -> Piece:
        return lambda t: self.amplitude

    def time_step(self) -> Array:
        return jnp.asarray(jnp.inf)

    def peak(self) -> Array:
        return jnp.abs(self.amplitude)


class Sine(Signal):
    """A sinusoidal signal: the cells at `nodes` get `drive = amplitude sin(omega t + phase)`.

    The time t counts from 0, and not from `start`. Lists give a sum of sinusoids.
    """

    amplitude: Number = parameter(1.0, "its peak", shape="array")
    omega: Number = parameter(REQUIRED, "angular frequency", shape="array")
    phase: Number = parameter(0.0, "at time 0, in radians", shape="array")

    def check_shapes(self) -> None:
        shapes = {self.amplitude.shape, self.omega.shape, self.phase.shape} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 or not shape[0] for shape in shapes):
            raise InputError("amplitude, omega and phase must be numbers or lists of one length.")

    def shape_at(self, within: Array, node: Array, key: Array) -> Piece:
        return lambda t: jnp.sum(self.amplitude * sine(self.omega * t + self.phase))

    def time_step(self) -> Array:
        return _PHASE_PER_STEP / jnp.max(jnp.abs(self.omega))

    def peak(self) -> Array:
        return jnp.abs(jnp.broadcast_arrays(self.amplitude, self.omega, self.phase)[0]).sum()


class Chirp(Signal):
    """A sinusoid whose frequency goes linearly from `omega` at `start` to `omega_end` at `stop`.

    The cells at `nodes` get it as `drive`. Its phase is 0 at `start`.
    """

    stop: Number = scalar(REQUIRED, "when it is switched off")
    amplitude: Number = scalar(1.0, "its peak")
    omega: Number = scalar(REQUIRED, "angular frequency at the start")
    omega_end: Number = scalar(REQUIRED, "angular frequency at the stop")

    def constraints(self) -> Iterable[Constraint]:
        yield self.stop > self.start, "stop must be later than start."

    def shape_at(self, within: Array, node: Array, key: Array) -> Piece:
        rate = (self.omega_end - self.omega) / (self.stop - self.start)

        def shape(t: Array) -> Array:
            age = t - self.start
            return self.amplitude * sine((self.omega + 0.5 * rate * age) * age)

        return shape

    def time_step(self) -> Array:
        return _PHASE_PER_STEP / jnp.maximum(jnp.abs(self.omega), jnp.abs(self.omega_end))

    def peak(self) -> Array:
        return jnp.abs(self.amplitude)


class PulseTrain(Signal):
    """Square pulses, the first at `start`. The cells at `nodes` get them as `drive`.

    A cable or a single cell that is paced by one also reports its beats: `apd`, `di` and others.
    """

    amplitude: Number = scalar(1.0, "height of a pulse")
    period: Number = scalar(REQUIRED, "time from one pulse to the next", above=0)
    width: Number = scalar(REQUIRED, "length of a pulse", above=0)

    def constraints(self) -> Iterable[Constraint]:
        yield from super().constraints()
        yield self.width <= self.period, "width must be at most period."

    def shape_at(self, within: Array, node: Array, key: Array) -> Piece:
        age = within - self.start
        high = age - self.period * jnp.floor(age / self.period) < self.width
        return lambda t: jnp.where(high, self.amplitude, 0.0)

    def inner_edge(self, t: Array) -> Array:
        rise = _next_tick(t, self.start, self.period)
        fall = _next_tick(t, self.start + self.width, self.period)
        return jnp.where(fall < rise, fall, rise)

    def time_step(self) -> Array:
        return self.period / 2

    def peak(self) -> Array:
        return jnp.abs(self.amplitude)


class Recorded(Signal):
    """A sampled signal, which the cells at `nodes` get as `drive`.

    It is `amplitude` times the straight lines through (`start + times`, `values`), and 0 outside
    them. `read_stimulus` makes one from a file.
    """

    times: Number = parameter(REQUIRED, "increasing times of the samples", shape="array")
    values: Number = parameter(REQUIRED, "the samples", shape="array")
    amplitude: Number = scalar(1.0, "a factor on the values")

    def check_shapes(self) -> None:
        if self.times.ndim != 1 or self.times.size < 2 or self.values.shape != self.times.shape:
            raise InputError(
                "times and values must be lists of one length, at least 2, "
                f"not shapes {self.times.shape} and {self.values.shape}."
            )

    def constraints(self) -> Iterable[Constraint]:
        yield from super().constraints()
        yield self.times[1:] > self.times[:-1], "times must increase."

    def _segment(self, t: Array) -> Array:
        return last_where(lambda index: self._time(index) <= t, self.times.size - 2)

    def _time(self, index: Array) -> Array:
        return self.start + _entry(self.times, index)

    def shape_at(self, within: Array, node: Array, key: Array) -> Piece:
        index = self._segment(within)
        t0, t1 = self._time(index), self._time(index + 1)
        v0, v1 = _entry(self.values, index), _entry(self.values, index + 1)
        gain = jnp.where((within >= t0) & (within < t1), self.amplitude, 0.0)
        return lambda t: gain * (v0 + (t - t0) * ((v1 - v0) / (t1 - t0)))

    def inner_edge(self, t: Array) -> Array:
        index = self._segment(t)
        t0, t1 = self._time(index), self._time(index + 1)
        return jnp.where(t < t0, t0, jnp.where(t < t1, t1, jnp.inf))

    def time_step(self) -> Array:
        return (self.times[-1] - self.times[0]) / (self.times.size - 1)

    def peak(self) -> Array:
        return jnp.abs(self.amplitude * self.values).max()


def _entry(table: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


class Noise(Signal):
    """Normal draws, each held for `interval`: white noise of strength `std sqrt(interval)`.

    Each cell at `nodes` gets its own as `drive`. A draw depends only on the model's `seed`, the
    realization, the node and the time. So a run meets the same noise with any step, solver and
    backend.
    """

    std: Number = scalar(REQUIRED, "standard deviation of a draw", at_least=0)
    interval: Number = scalar(0.01, "how long a draw is held", above=0)

    def shape_at(self, within: Array, node: Array, key: Array) -> Piece:
        tick = jnp.floor(jnp.maximum(within - self.start, 0.0) / self.interval)
        draw = scaled_normal(self.std, key, tick, node)
        return lambda t: draw

    def inner_edge(self, t: Array) -> Array:
        return jnp.where(self.std > 0, _next_tick(t, self.start, self.interval), jnp.inf)

    def time_step(self) -> Array:
        return jnp.where(self.std > 0, self.interval, jnp.inf)

    def peak(self) -> Array:
        return 4 * jnp.asarray(self.std)


def as_stimuli(name: str, value: object) -> tuple[Stimulus, ...]:
    stimuli = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(stimulus, Stimulus) for stimulus in stimuli):
        raise InputError(
            f"{name} must be a Bump, Constant, Sine, Chirp, PulseTrain, Recorded or Noise, or a "
            f"list of them, not {value!r:.60}."
        )
    return stimuli
