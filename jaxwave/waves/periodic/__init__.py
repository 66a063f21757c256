"""Periodic waves of rings and delay equations, by collocation."""
