"""Travelling waves, solved for directly."""
