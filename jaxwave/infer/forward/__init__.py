"""From the unknowns to what the model predicts for each observation."""
