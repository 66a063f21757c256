"""Arrivals at x and y: reading them, the waves among them, and fits of a sheet."""
