"""What a model is made of: parameters, couplings, stimuli, and what a run records."""
