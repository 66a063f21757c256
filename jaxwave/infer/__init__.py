"""From observations to parameters, and from spikes to waves."""
