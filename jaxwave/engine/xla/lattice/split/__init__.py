"""The split solver: diffusing variables and the others take turns, half a step apart."""
