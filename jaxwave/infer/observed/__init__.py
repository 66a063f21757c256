"""A table as observations of one model: its arrivals, or its outputs."""
