"""Stepping a lattice or a cable in time, in pure JAX."""
