"""The cost of a fit, and the search for its least."""
