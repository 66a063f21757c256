"""The Rallpack 3 axon in NEURON and in Jaxley, each with its own built-in channels."""

import math
import os

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.equal_error import rises

DURATION = 250


class Neuron:
    """Crank-Nicolson with staggered gates, in C++, with no interpreter between the steps."""

    def __init__(self) -> None:
        os.environ["NEURON_MODULE_OPTIONS"] = "-nogui"
        from neuron import h

        self.h, self.axon = h, h.Section()
        self.axon.L, self.axon.diam, self.axon.nseg, self.axon.Ra = 1000, 1, 1000, 100
        self.axon.insert("hh")
        self.axon.gl_hh, self.axon.el_hh, self.axon.ena, self.axon.ek = 25e-6, -65, 50, -77
        self.clamp = h.IClamp(self.axon(0.0005))
        self.clamp.amp, self.clamp.dur = 0.1, 1e9
        self.far = h.Vector().record(self.axon(0.9995)._ref_v)
        self.runner = h.ParallelContext()
        self.runner.set_maxstep(10)
        h.secondorder = 2

    def spikes(self, dt: float, g_Na: float = 120.0, *, tables: bool) -> np.ndarray:
        self.h.dt, self.h.usetable_hh, self.axon.gnabar_hh = dt, tables, g_Na / 1000
        self.h.finitialize(-65)
        self.runner.psolve(DURATION)
        return rises(self.far.as_numpy(), dt)


class Jaxley:
    """Crank-Nicolson on XLA. Its default solve is faster on a CPU than its `jaxley.stone`."""

    def __init__(self) -> None:
        import jaxley
        from jaxley.channels import HH

        self.integrate = jaxley.integrate
        self.axon = jaxley.Branch(jaxley.Compartment(), ncomp=1000)
        self.axon.insert(HH())
        fixed = {"radius": 0.5, "axial_resistivity": 100.0, "HH_gLeak": 25e-6, "HH_eLeak": -65.0}
        for name, value in (fixed | {"v": -65.0}).items():
            self.axon.set(name, value)
        self.axon.init_states()
        self.axon.comp(999).record("v", verbose=False)
        for name in ("length", "HH_gNa", "HH_gK"):
            self.axon.make_trainable(name, verbose=False)

    def far_end(self, values: dict[str, float], dt: float) -> jax.Array:
        """The potential at every step, for values with the names and units of the manual's axon."""
        steps = round(DURATION / dt)
        # The axon's length in mm is a compartment's in micrometres.
        trained = {
            "length": values["length"],
            "HH_gNa": values["g_Na"] / 1000,
            "HH_gK": values["g_K"] / 1000,
        }
        return self.integrate(
            self.axon,
            [{name: jnp.atleast_1d(value)} for name, value in trained.items()],
            data_stimuli=self.axon.comp(0).data_stimulate(jnp.full(steps, values["current"])),
            delta_t=dt,
            solver="crank_nicolson",
            # Without checkpoints a gradient takes gigabytes.
            checkpoint_lengths=[math.ceil(steps / 50), 50],
        )[0]

    def last_spike(self, values: dict[str, float], dt: float) -> jax.Array:
        V = self.far_end(values, dt)
        k = jnp.where((V[:-1] < 0) & (V[1:] >= 0), jnp.arange(len(V) - 1), 0).max()
        return dt * (k + V[k] / (V[k] - V[k + 1]))
