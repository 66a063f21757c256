"""The search for a lattice's firings, which may be many, and on a graph may jump."""
