"""Advancing a model in time."""
