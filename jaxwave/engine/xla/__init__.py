"""The solvers in pure JAX. They run everywhere, and are the reference for the other backends."""
