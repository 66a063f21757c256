"""Lattices whose links have delays."""
