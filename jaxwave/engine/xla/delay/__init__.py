"""Stepping a delay equation, in pure JAX."""
