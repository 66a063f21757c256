"""Pickles from the first release look for `FHNDelay` here."""

from jaxwave.models.fhn_ring import FHNDelay

__all__ = ["FHNDelay"]
