"""Bad input is refused at once, with its cause."""

import diffrax
import jax
import numpy as np
import pytest
from support import Integrator, sweep

import jaxwave as jw

RING = jw.FHNRing(nodes=100, duration=6)


class TwoRates(Integrator):
    def cell(self, state, coupled, drive):
        return drive, drive


REFUSALS = [
    (lambda: jw.model("fhn-rnig"), "Did you mean 'fhn-ring'"),
    (lambda: jw.model("fhn-ring", j=1), "Did you mean 'J'"),
    (lambda: jw.FHNChain(omgea=1), "Did you mean 'omega'"),
    (lambda: jw.FHNRing(J=np.nan), "J must be finite"),
    (lambda: jw.FHNRing(duration=np.inf), "duration must be finite"),
    (lambda: jw.FHNRing(eps=0), "eps must be above 0"),
    (lambda: jw.FHNRing(J=-0.1), "J must be at least 0"),
    (lambda: jw.FHNRing(J="0.5"), "J must be a real number"),
    (lambda: jw.FHNRing(J=1j), "J must be a real number"),
    (lambda: jw.FHNRing(J=None), "J must be a real number"),
    (lambda: jw.FHNRing(nodes=True), "nodes must be a real number"),
    (lambda: jw.FHNRing(nodes=100.5), "nodes must be a whole number"),
    (lambda: jw.FHNRing(nodes=10**12), "nodes must be at most 10,000,000"),
    (lambda: jw.FHNRing(nodes=3, a=[1, 1, np.inf]), "a.2 must be finite"),
    (lambda: jw.FHNRing(a=[1, 2]), "one for each of the 250 nodes"),
    (lambda: jw.FHNRing(duration=[1, 2]), "duration must be one number"),
    (lambda: jw.FHNChain(weights=np.ones(20)), "each of the 19 links"),
    (lambda: jw.FHNChain(seed=0.5), "seed must be a whole number"),
    (lambda: jw.FHNNetwork(), "needs a value for weights"),
    (lambda: jw.FHNNetwork(weights=[[0, 1]]), "square matrix"),
    (lambda: jw.FHNNetwork(weights=[[0, 1], [1]]), "rows of equal length"),
    (lambda: jw.FHNNetwork(weights=[[0, -1], [1, 0]]), "not be negative"),
    (lambda: jw.FHNNetwork(weights=np.eye(2), source=2), "source must be one of the nodes"),
    (lambda: jw.EdgeList(nodes=2, senders=[0], receivers=[2]), "names node 2"),
    (lambda: jw.EdgeList(nodes=2, senders=[0], receivers=[1, 0]), "1 senders but 2"),
    (lambda: jw.Kernel(nodes=5, offsets=[0.5]), "whole number"),
    (lambda: RING.replace(stimulus=jw.Noise(std=1, nodes=100)), "names node 100"),
    (lambda: RING.replace(stimulus=np.sin), "must be a Bump"),
    (lambda: jw.Sine(omega=[1, 2], amplitude=[1, 2, 3]), "one length"),
    (lambda: jw.Sine(omega=1, stop=np.nan), "stop must be"),
    (lambda: jw.PulseTrain(period=1, width=2), "at most period"),
    (lambda: jw.Recorded(times=[0, 0], values=[1, 2]), "times must increase"),
    (lambda: jax.vmap(lambda n: jw.FHNRing(nodes=n))(np.arange(3)), "sets a size"),
    (lambda: jw.TransmissionLine(weights=[]), "weights must not be empty"),
    (lambda: jw.TransmissionLine(weights=[1, -1]), "weights.1 must be at least 0"),
    (lambda: jw.TransmissionLine(weights=np.ones((5, 3))), "one list or one for each of the 200"),
    (lambda: jw.TransmissionLine(start=[0, 1]), "start must have 3 times"),
    (lambda: jw.TransmissionLine(start=[0, 1, np.nan]), "start must be finite"),
    (lambda: jw.TransmissionLine(nodes=3), "nodes must be more than"),
    (lambda: jw.TransmissionLine(shape="alfa"), "Did you mean 'alpha'"),
    (lambda: jw.EIChain(u_th=100), "reversal potential u_ee"),
    (lambda: jw.EIChain(u_ie=40), "reversal potential u_ie"),
    (lambda: jw.EIChain(pulse=np.nan), "pulse must be a number"),
    (lambda: jw.measure(jw.EIChain(), dt=0.1), "solved exactly"),
    (lambda: jw.find_waves(jw.FHNChain()), "Cannot solve for the waves"),
    (lambda: jw.find_waves(jw.TransmissionLine(), max_period=20), "too long"),
    (lambda: jw.measure("fhn-ring"), "Expected a model"),
    (lambda: jw.measure(TwoRates()), "one value for each of x"),
    (lambda: jw.measure(RING, solver="tsit"), "Did you mean 'tsit5'"),
    (lambda: jw.measure(RING, solver=diffrax.EulerHeun()), "stochastic or split"),
    (lambda: jw.measure(RING, solver=diffrax.Kvaerno5), "a solver object of diffrax"),
    (lambda: jw.measure(RING, solver=diffrax.Euler(), rtol=1e-3), "euler has a fixed step"),
    (lambda: jw.measure(RING, solver="kvaerno5", rtol=1e-17), "floats in use cannot meet"),
    (lambda: RING.replace(start_state=np.zeros((2, 7))), "a row of 100 nodes"),
    (lambda: jw.FHNDelay(tau=0), "tau must be above 0"),
    (lambda: jw.measure(jw.FHNDelay(eps=1e-12)), "limit is 100,000,000. The step is"),
    (lambda: jw.measure(jw.FHNDelay(tau=1e-9)), "1/32 of the shortest delay"),
    (lambda: jw.measure(jw.FHNDelay(), dt=0.03), "beyond the stability limit"),
    (lambda: jw.measure(jw.FHNDelay(), solver="kvaerno5"), "has one solver"),
    (lambda: jw.measure(jw.FHNDelay(), rtol=1e-6), "give dt, not a tolerance"),
    (lambda: jw.FHNDelay().continued("run"), "needs a run from"),
    (lambda: jw.PWLAdEx(h_u=2, h_v=2), "ill-posed: it has an eigenvalue"),
    (lambda: jw.PWLAdEx(D_u=0, D_v=0, h_v=-1), "ill-posed: with no self-diffusion"),
    (lambda: jw.PWLAdEx(D_u=-1), "D_u must be at least 0"),
    (lambda: jw.measure(jw.PWLAdEx(alpha=2, a=0)), "no rest to start from"),
    (lambda: jw.measure(jw.PWLAdEx(), solver="rk4", dt=0.05), "0.05 is beyond"),
    (lambda: jw.AdExNeuron(V_r=10), "V_r must be below V_peak"),
    (lambda: jw.measure(jw.AdExNeuron(), solver="rk4"), "has no time_step"),
    (lambda: jw.measure(jw.AdExNeuron(), solver="rk4", dt=0.01), "cannot be solved at a fixed"),
    (lambda: jw.measure(RING, solver="rk4", rtol=1e-3), "fixed step"),
    (lambda: jw.measure(RING, rtol=1e-18), "cannot meet"),
    (lambda: jw.measure(RING, dt=0), "dt must be above 0"),
    (lambda: jw.measure(RING.replace(J=1.5), dt=0.0057), "stability limit"),
    (lambda: jw.measure(RING.replace(eps=1e-12)), "steps, and the limit is 100,000,000"),
    (lambda: jw.measure(jw.FHNChain(nodes=10**6, realizations=10**6)), "GB of memory"),
    (lambda: jw.simulate(RING, traces=10**12), "GB of memory"),
    (lambda: jw.simulate(RING, trace_span=(0, 7)), "from 0 to 6"),
    (lambda: jw.simulate(RING, trace_nodes=[100]), "names node 100"),
    (lambda: sweep(RING, {"epsilon": [1]}), "Did you mean 'eps'"),
    (lambda: sweep(RING, [("J", [1])]), "over must map"),
    (lambda: sweep(RING, {"J": []}), "list of numbers"),
    (lambda: sweep(RING, {"J": np.eye(2)}), "list of numbers"),
    (lambda: sweep(RING, {"J": ["a"]}), "real number"),
    (lambda: sweep(RING, {"nodes": [100, 100.5]}), "whole number"),
    (lambda: sweep(RING, {"nodes": [0]}), "at least 2"),
    (lambda: sweep(RING, {"a.100": [1]}), "no entry 'a.100'"),
    (lambda: sweep(RING, {"a": [1], "a.3": [1]}), "same number"),
    (lambda: sweep(RING, {"stimulus.omega": [1]}), "one of 0 stimuli"),
    (lambda: sweep(jw.FHNNetwork(weights=np.eye(2)), {"weights": [1]}), "weights.0.0"),
    (lambda: sweep(RING, dict.fromkeys(["J", "a", "eps"], np.ones(1000))), "1,000,000,000 points"),
    (lambda: sweep(RING, backend="gpu"), "Unknown backend"),
    (lambda: sweep(RING, batch_size=0), "batch_size must be at least 1"),
]


@pytest.mark.parametrize(("attempt", "cause"), REFUSALS, ids=[cause for _, cause in REFUSALS])
def test_refusal(attempt, cause):
    with pytest.raises(jw.InputError, match=cause):
        attempt()


def test_a_model_is_immutable_and_keeps_its_own_copy():
    a = np.full(100, 1.3)
    ring = RING.replace(a=a)
    a[0] = 0
    assert ring.a[0] == 1.3
    with pytest.raises(AttributeError):
        ring.J = 1


def test_a_misspelt_output_names_the_nearest():
    with pytest.raises(AttributeError, match="Did you mean 'speed'"):
        _ = jw.measure(RING).sped
