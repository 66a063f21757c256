"""The native path: a lattice's JAX functions, printed as C inside one generic RK4 loop.

`operations` and `printer` turn a jaxpr into C, `program` chooses what to print, `build` compiles
and caches it, and `kernel` calls it. `lattice.c` is the loop and `vectors.h` its arithmetic.
"""
