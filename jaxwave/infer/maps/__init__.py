"""Fitting smooth maps of a sheet's parameters to the arrivals of its waves."""
